import re
import uuid

import pytest

from tests.support.wire import fails_with

KEYS = ["a", "a/", "a/1", "a/b/2", "a b+c/3", "a0", "b|x/y", "z", "é/1", "\uff5e", "\U0001f600"]


@pytest.fixture(scope="module")
def filled(s3):
    name = f"listed-{uuid.uuid4().hex[:8]}"
    s3.create_bucket(Bucket=name)
    for key in KEYS:
        s3.put_object(Bucket=name, Key=key)
    return name


def model(prefix, delimiter):
    def entry(key):
        cut = key.find(delimiter, len(prefix)) if delimiter else -1
        return key if cut < 0 else key[: cut + len(delimiter)]

    return sorted({entry(key) for key in KEYS if key.startswith(prefix)}, key=str.encode)


@pytest.mark.parametrize("operation", ["list_objects", "list_objects_v2", "list_object_versions"])
@pytest.mark.parametrize(
    ("prefix", "delimiter", "size"),
    [("", "", 4), ("", "/", 1), ("a/", "/", 2), ("a b+", "/", 1), ("", "|x", 1000), ("\1", "", 1)],
)
def test_pages_agree_with_a_model(s3, filled, operation, prefix, delimiter, size):
    found = []
    for page in s3.get_paginator(operation).paginate(
        Bucket=filled, Prefix=prefix, Delimiter=delimiter, MaxKeys=size
    ):
        names = [item["Key"] for item in page.get("Contents", page.get("Versions", []))]
        names += [item["Prefix"] for item in page.get("CommonPrefixes", [])]
        assert len(names) == page.get("KeyCount", len(names)) <= size
        found += sorted(names, key=str.encode)
    assert found == model(prefix, delimiter)


def test_the_edges_of_version_2(s3, filled):
    empty = s3.list_objects_v2(Bucket=filled, MaxKeys=0)
    assert (empty["KeyCount"], empty["IsTruncated"]) == (0, False)
    first = s3.list_objects_v2(Bucket=filled, MaxKeys=1, StartAfter="a0", FetchOwner=True)
    assert first["Contents"][0]["Owner"]["DisplayName"] == "root"
    token = first["NextContinuationToken"]
    assert re.fullmatch(r"[\w-]+", token)
    rest = s3.list_objects_v2(Bucket=filled, ContinuationToken=token, StartAfter="é", MaxKeys=5000)
    assert (rest["Contents"][0]["Key"], rest["MaxKeys"]) == ("z", 1000)
    assert "NextContinuationToken" not in rest
    with fails_with("InvalidArgument"):
        s3.list_objects_v2(Bucket=filled, ContinuationToken="not ours")


def test_versions_and_markers_are_listed_in_one_order(s3, wire, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    steps = (s3.put_object, s3.delete_object, s3.put_object)
    made = [step(Bucket=bucket, Key="k")["VersionId"] for step in steps]
    document = wire.request("GET", f"/{bucket}/?versions").body.decode()
    assert re.findall("<VersionId>(.*?)<", document) == made[::-1]
    pages = s3.get_paginator("list_object_versions").paginate(Bucket=bucket, MaxKeys=1)
    entries = [(page.get("Versions") or page["DeleteMarkers"])[0] for page in pages]
    assert [(e["VersionId"], e["IsLatest"]) for e in entries] == [
        (version, version == made[-1]) for version in made[::-1]
    ]
