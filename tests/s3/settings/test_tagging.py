import pytest

from tests.support.access import s3_error

TAGS = [{"Key": "a b&c=<d>", "Value": "é+ü"}, {"Key": "empty", "Value": ""}]


def test_bucket_tags(s3, bucket):
    s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": TAGS})
    assert s3.get_bucket_tagging(Bucket=bucket)["TagSet"] == TAGS
    s3.delete_bucket_tagging(Bucket=bucket)
    with s3_error("NoSuchTagSet"):
        s3.get_bucket_tagging(Bucket=bucket)


def test_each_version_has_its_own_tags(s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    key = {"Bucket": bucket, "Key": "k"}
    old = s3.put_object(**key, Tagging="empty&a+b%26c%3D%3Cd%3E=%C3%A9%2B%C3%BC")["VersionId"]
    new = s3.put_object(**key)["VersionId"]
    assert s3.get_object_tagging(**key)["TagSet"] == []
    assert s3.get_object_tagging(**key, VersionId=old)["TagSet"] == TAGS
    assert s3.put_object_tagging(**key, Tagging={"TagSet": TAGS[:1]})["VersionId"] == new
    s3.delete_object_tagging(**key, VersionId=old)
    assert s3.get_object(**key)["TagCount"] == 1
    assert "TagCount" not in s3.get_object(**key, VersionId=old)


def test_a_copy_keeps_or_replaces_the_tags(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Tagging="from=source")
    copy = {"Bucket": bucket, "Key": "copy", "CopySource": f"{bucket}/k", "Tagging": "from=header"}
    for directive, expected in (("COPY", "source"), ("REPLACE", "header")):
        s3.copy_object(**copy, TaggingDirective=directive)
        tags = s3.get_object_tagging(Bucket=bucket, Key="copy")["TagSet"]
        assert tags == [{"Key": "from", "Value": expected}]


@pytest.mark.parametrize(
    "header", ["a=1&a=2", "=1", "a=%FF", "k" * 129, "&".join(map(str, range(11)))]
)
def test_bad_tags_store_nothing(s3, bucket, header):
    with s3_error("InvalidTag"):
        s3.put_object(Bucket=bucket, Key="k", Tagging=header)
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0
