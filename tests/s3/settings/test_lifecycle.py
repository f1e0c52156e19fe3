from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import pytest

from strew.errors import StrewError
from strew.objects.lifecycle import Rule, stored_form
from strew.s3 import xml
from strew.s3.operations.lifecycle import read_rules
from tests.support.access import s3_error
from tests.support.fuzz import fuzzed, mangle, seeds

TAGS = [{"Key": "a", "Value": "1"}, {"Key": "b", "Value": ""}]
RULES = [
    {"ID": "older form", "Prefix": "logs/", "Status": "Enabled", "Expiration": {"Days": 3}},
    {
        "ID": "tagged",
        "Filter": {"And": {"Prefix": "tmp/", "Tags": TAGS, "ObjectSizeGreaterThan": 0}},
        "Status": "Enabled",
        "Expiration": {"Date": datetime(2140, 1, 1, tzinfo=UTC)},
    },
    {"ID": "off", "Filter": {"Tag": TAGS[0]}, "Status": "Disabled", "Expiration": {"Days": 1}},
    {
        "ID": "tidy",
        "Filter": {"Prefix": ""},
        "Status": "Enabled",
        "Expiration": {"ExpiredObjectDeleteMarker": True},
        "NoncurrentVersionExpiration": {"NoncurrentDays": 9, "NewerNoncurrentVersions": 2},
        "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 7},
    },
]


def document(inside):
    rule = f"<ID>r</ID><Status>Enabled</Status><Expiration><Days>1</Days></Expiration>{inside}"
    return f"<LifecycleConfiguration><Rule>{rule}</Rule></LifecycleConfiguration>".encode()


def read(raw):
    return read_rules(xml.parse(raw, "LifecycleConfiguration"))


def test_rules_come_back_and_are_announced(s3, bucket):
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": RULES})
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == RULES

    announced = s3.put_object(Bucket=bucket, Key="logs/a")["Expiration"]
    head = s3.head_object(Bucket=bucket, Key="logs/a")
    midnight = datetime.combine(head["LastModified"] + timedelta(days=4), datetime.min.time(), UTC)
    expected = f'expiry-date="{format_datetime(midnight, usegmt=True)}", rule-id="older%20form"'
    assert announced == head["Expiration"] == expected
    tagged = s3.put_object(Bucket=bucket, Key="tmp/a", Body=b"x", Tagging="a=1&b=")
    assert "01 Jan 2140" in tagged["Expiration"]
    assert "Expiration" not in s3.put_object(Bucket=bucket, Key="tmp/a", Body=b"x", Tagging="a=1")
    assert s3.create_multipart_upload(Bucket=bucket, Key="k")["AbortRuleId"] == "tidy"

    s3.delete_bucket_lifecycle(Bucket=bucket)
    assert "Expiration" not in s3.head_object(Bucket=bucket, Key="logs/a")
    with s3_error("NoSuchLifecycleConfiguration"):
        s3.get_bucket_lifecycle_configuration(Bucket=bucket)


def test_transitions_are_not_implemented(s3, bucket):
    rules = {"Rules": [RULES[0] | {"Transitions": [{"Days": 1, "StorageClass": "GLACIER"}]}]}
    with s3_error("NotImplemented"):
        s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration=rules)


@pytest.mark.parametrize(
    ("inside", "cause"),
    [
        ("<filter><Prefix>a/</Prefix></filter>", "cannot hold <filter>"),
        ("<Filter><prefix>a/</prefix></Filter>", "cannot hold <prefix>"),
        ("<Filter>a/</Filter>", "stray text 'a/'"),
        ("<Filter><Prefix><Value>a/</Value></Prefix></Filter>", "cannot hold <Value>"),
        ('<Filter Prefix="a/"/>', "attribute"),
        ("<Filter><Prefix/><Prefix>a/</Prefix></Filter>", "more than once"),
        ("<Filter/><Prefix>a/</Prefix>", "not both"),
        ("<Filter><Prefix>a/</Prefix><And/></Filter>", "inside it"),
        ("<Filter><And><Tags><Key>a</Key></Tags></And></Filter>", "cannot hold <Tags>"),
        ("<Filter><ObjectSizeGreaterThan>1,000</ObjectSizeGreaterThan></Filter>", "whole number"),
    ],
)
def test_a_filter_that_would_be_lost_is_refused(inside, cause):
    with pytest.raises(StrewError, match=cause):
        read(document(inside))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_rules_are_read_as_people_save_them(encoding):
    text = document("<Filter><!-- old --><Prefix>café/</Prefix></Filter>").decode()
    text = text.replace("><", ">\r\n\t<").replace(">1<", "> 1 <")
    assert read(text.encode(encoding)) == [Rule("r", prefix="café/", days=1)]


@fuzzed(seeds, examples=300)
def test_mangled_rules_are_refused_or_valid(rng):
    original = document(
        "<Filter><And><Prefix>a/</Prefix><Tag><Key>a</Key><Value>1</Value></Tag></And></Filter>"
    ).replace(b"<Days>1</Days>", b"<Date>2030-01-01T00:00:00Z</Date>")
    try:
        rules = read(mangle(rng, original))
        assert [Rule(**stored) for stored in stored_form(rules)] == rules
    except StrewError as refusal:
        assert refusal.status == 400
