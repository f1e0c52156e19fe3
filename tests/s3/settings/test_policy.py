import pytest

from tests.support.access import User, policy, s3_error, statement


@pytest.fixture
def put_policy(s3, bucket):
    return lambda *statements: s3.put_bucket_policy(Bucket=bucket, Policy=policy(*statements))


def tagging(**tags):
    return {"TagSet": [{"Key": name, "Value": value} for name, value in tags.items()]}


def test_a_policy_comes_back_as_it_was_put_and_a_bad_one_leaves_it(s3, bucket, owner):
    text = policy(statement("Allow", "*", "s3:GetObject", f"{bucket}/*")).replace(",", ",\r\n")
    assert owner.send("PUT", f"/{bucket}?policy", text.encode("utf-16")).status_code == 204
    with s3_error("MalformedPolicy", "statement 1, the condition key 'aws:SourceVpc'"):
        condition = {"StringEquals": {"aws:SourceVpc": "vpc-1"}}
        bad = policy(statement("Deny", "*", "s3:*", bucket, Condition=condition))
        s3.put_bucket_policy(Bucket=bucket, Policy=bad)
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == text
    s3.delete_bucket_policy(Bucket=bucket)
    with s3_error("NoSuchBucketPolicy"):
        s3.get_bucket_policy(Bucket=bucket)


def test_no_policy_locks_out_the_owner_or_root(server, bucket, owner, put_policy):
    delegate = User.new(server, grants={bucket: "owner"})
    for user in (owner, User.root(server)):
        put_policy(statement("Deny", "*", "s3:*", f"{bucket}*"))
        assert user.send("GET", f"/{bucket}").status_code == 403
        assert delegate.send("DELETE", f"/{bucket}?policy").status_code == 403
        assert user.send("GET", f"/{bucket}?policy").status_code == 200
        assert user.send("DELETE", f"/{bucket}?policy").status_code == 204
        assert user.send("GET", f"/{bucket}").status_code == 200


def test_a_copy_needs_its_source(s3, bucket, other, put_policy):
    mine = other.bucket()
    for key in ("open", "closed"):
        s3.put_object(Bucket=bucket, Key=key, Body=b"x")
    put_policy(statement("Allow", other, "s3:GetObject", f"{bucket}/open"))
    upload = other.s3.create_multipart_upload(Bucket=mine, Key="k")["UploadId"]
    part = {"UploadId": upload, "PartNumber": 1}
    for copy, options in ((other.s3.copy_object, {}), (other.s3.upload_part_copy, part)):
        copy(Bucket=mine, Key="k", CopySource=f"{bucket}/open", **options)
        for key in ("closed", "absent"):
            with s3_error("AccessDenied"):
                copy(Bucket=mine, Key="k", CopySource=f"{bucket}/{key}", **options)


def test_a_bulk_delete_is_decided_key_by_key(s3, bucket, put_policy):
    for key in ("keep/a", "b"):
        s3.put_object(Bucket=bucket, Key=key)
    put_policy(statement("Deny", "*", "s3:DeleteObject", f"{bucket}/keep/*"))
    answer = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "keep/a"}, {"Key": "b"}]})
    assert [(error["Key"], error["Code"]) for error in answer["Errors"]] == [
        ("keep/a", "AccessDenied")
    ]
    assert [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket)["Contents"]] == ["keep/a"]


def test_conditions_see_the_tags_being_set(s3, bucket, other, put_policy):
    condition = {"StringEquals": {"s3:RequestObjectTag/team": "a"}}
    put_policy(statement("Allow", other, "s3:PutObject*", f"{bucket}/*", Condition=condition))
    s3.put_object(Bucket=bucket, Key="k")
    other.s3.put_object_tagging(Bucket=bucket, Key="k", Tagging=tagging(team="a"))
    with s3_error("AccessDenied"):
        other.s3.put_object_tagging(Bucket=bucket, Key="k", Tagging=tagging(team="b"))
    other.s3.put_object(Bucket=bucket, Key="new", Tagging="team=a")
    with s3_error("AccessDenied"):
        other.s3.put_object(Bucket=bucket, Key="new")


def test_a_multipart_upload_is_judged_by_how_it_began(s3, bucket, put_policy):
    untagged = {"Null": {"s3:RequestObjectTag/team": "true"}}
    put_policy(statement("Deny", "*", "s3:PutObject", f"{bucket}/*", Condition=untagged))
    with s3_error("AccessDenied"):
        s3.create_multipart_upload(Bucket=bucket, Key="k")
    upload = {"Bucket": bucket, "Key": "k"}
    upload["UploadId"] = s3.create_multipart_upload(**upload, Tagging="team=a")["UploadId"]
    etag = s3.upload_part(**upload, PartNumber=1, Body=b"x")["ETag"]
    parts = {"Parts": [{"PartNumber": 1, "ETag": etag}]}
    s3.complete_multipart_upload(**upload, MultipartUpload=parts)
    assert s3.get_object_tagging(Bucket=bucket, Key="k")["TagSet"] == tagging(team="a")["TagSet"]
