"""A condition holds by whichever request the same thing is done."""

import pytest

from tests.support.access import User, policy, s3_error, statement


@pytest.fixture(scope="module")
def owner(server):
    return User.new(server, can_create=True)


@pytest.fixture
def bucket(owner):
    return owner.bucket(ObjectLockEnabledForBucket=True)


@pytest.fixture
def deny(owner, bucket):
    def put(action, **condition):
        denial = statement("Deny", "*", action, f"{bucket}/*", Condition=condition)
        owner.s3.put_bucket_policy(Bucket=bucket, Policy=policy(denial))

    return put


@pytest.mark.parametrize("action", ["s3:GetObjectVersion", "s3:GetObjectVersionTagging"])
def test_a_denied_version_can_be_neither_copied_nor_restored(owner, bucket, deny, action):
    denied, free = (
        owner.s3.put_object(Bucket=bucket, Key="k", Tagging="a=1")["VersionId"] for _ in range(2)
    )
    deny(action, StringEquals={"s3:VersionId": denied})
    for version, allowed in ((denied, False), (free, True)):
        source = {"x-amz-copy-source": f"{bucket}/k?versionId={version}"}
        assert owner.send("PUT", f"/{bucket}/copy", headers=source).is_success == allowed
        restore = f"/v1/buckets/{bucket}/restore/k?version={version}"
        assert owner.rest("POST", restore).is_success == allowed


@pytest.mark.parametrize("action", ["s3:PutObject", "s3:PutObjectTagging"])
def test_a_restore_is_judged_by_the_tags_that_it_sets(owner, bucket, deny, action):
    versions = {
        team: owner.s3.put_object(Bucket=bucket, Key="k", Tagging=f"team={team}")["VersionId"]
        for team in "ab"
    }
    deny(action, StringNotEquals={"s3:RequestObjectTag/team": "a"})
    for team, status in (("a", 201), ("b", 403)):
        restore = f"/v1/buckets/{bucket}/restore/k?version={versions[team]}"
        assert owner.rest("POST", restore).status_code == status


def test_a_policy_against_overwrites_is_met_only_by_a_star(owner, bucket, deny):
    deny("s3:PutObject", Null={"s3:if-none-match": "true"})
    for send, path in (
        (owner.send, f"/{bucket}/s3"),
        (owner.rest, f"/v1/buckets/{bucket}/objects/rest"),
    ):
        assert send("PUT", path, headers={"if-none-match": "*"}).is_success
        assert send("PUT", path, headers={"if-none-match": "*"}).status_code == 412
        assert send("PUT", path, headers={"if-none-match": '"another"'}).status_code == 403


def test_a_bulk_delete_is_judged_by_each_entrys_own_etag(owner, bucket, deny):
    etag = owner.s3.put_object(Bucket=bucket, Key="k")["ETag"]
    deny("s3:DeleteObject", Null={"s3:if-match": "true"})
    document = "<Delete><Object><Key>k</Key></Object></Delete>"
    assert owner.send("POST", f"/{bucket}?delete", document, {"if-match": etag}).status_code == 403
    entries = {"Objects": [{"Key": "k", "ETag": etag}]}
    assert owner.s3.delete_objects(Bucket=bucket, Delete=entries)["Deleted"]


def test_a_directive_has_one_spelling(owner, bucket, deny):
    owner.s3.put_object(Bucket=bucket, Key="k")
    deny("s3:PutObject", StringEquals={"s3:x-amz-metadata-directive": "REPLACE"})
    for directive, code in (("REPLACE", "AccessDenied"), ("replace", "InvalidArgument")):
        with s3_error(code):
            owner.s3.copy_object(
                Bucket=bucket, Key="copy", CopySource=f"{bucket}/k", MetadataDirective=directive
            )
