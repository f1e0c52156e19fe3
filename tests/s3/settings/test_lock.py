from datetime import UTC, datetime, timedelta

import pytest

from tests.support.access import User, policy, s3_error, statement

SOON = datetime.now(UTC).replace(microsecond=0) + timedelta(days=2)
LATER = SOON + timedelta(days=30)


@pytest.fixture
def bucket(owner):
    return owner.bucket(ObjectLockEnabledForBucket=True)


def put(s3, bucket, mode=None, **options):
    if mode:
        options |= {"ObjectLockMode": mode, "ObjectLockRetainUntilDate": SOON}
    version_id = s3.put_object(Bucket=bucket, Key="k", Body=b"x", **options)["VersionId"]
    return {"Bucket": bucket, "Key": "k", "VersionId": version_id}


def retention(mode, until):
    return {"Retention": {"Mode": mode, "RetainUntilDate": until}}


def configuration(**default):
    return {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": default}}


def set_versioning(s3, bucket, status):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status})


def test_lock_needs_versioning_and_then_keeps_it_on(s3, owner):
    bucket, wanted = owner.bucket(), configuration(Mode="GOVERNANCE", Years=1)
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)
    with s3_error("InvalidRequest"):
        put(s3, bucket, "GOVERNANCE")
    set_versioning(s3, bucket, "Suspended")
    assert s3.get_bucket_versioning(Bucket=bucket)["Status"] == "Suspended"
    with s3_error("InvalidBucketState"):
        s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration=wanted)
    set_versioning(s3, bucket, "Enabled")
    s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration=wanted)
    assert s3.get_object_lock_configuration(Bucket=bucket)["ObjectLockConfiguration"] == wanted
    with s3_error("InvalidBucketState"):
        set_versioning(s3, bucket, "Suspended")


def test_the_default_retention_binds_and_can_be_put_back_unchanged(s3, bucket):
    wanted = configuration(Mode="COMPLIANCE", Days=2)
    s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration=wanted)
    version = put(s3, bucket)
    shown = s3.get_object_retention(**version)["Retention"]
    assert abs(shown["RetainUntilDate"] - SOON) < timedelta(hours=1)
    s3.put_object_retention(**version, Retention=shown)
    with s3_error("AccessDenied"):
        s3.delete_object(**version)


def test_compliance_binds_even_root(server, s3, bucket):
    root, version = User.root(server).s3, put(s3, bucket, "COMPLIANCE")
    bypass = version | {"BypassGovernanceRetention": True}
    s3.put_object_retention(**version, **retention("COMPLIANCE", LATER))
    for weaker in (
        retention("COMPLIANCE", SOON),
        retention("GOVERNANCE", LATER),
        {"Retention": {}},
    ):
        with s3_error("AccessDenied"):
            root.put_object_retention(**bypass, **weaker)
    with s3_error("AccessDenied"):
        root.delete_object(**bypass)
    head = s3.head_object(**version)
    assert (head["ObjectLockMode"], head["ObjectLockRetainUntilDate"]) == ("COMPLIANCE", LATER)


def test_only_an_owner_who_asks_bypasses_governance(server, s3, bucket):
    writer = User.new(server, grants={bucket: "write"}).s3
    version = put(writer, bucket, "GOVERNANCE")
    bypass = version | {"BypassGovernanceRetention": True}
    for client, request in ((s3, version), (writer, bypass)):
        with s3_error("AccessDenied"):
            client.delete_object(**request)
        with s3_error("AccessDenied"):
            client.put_object_retention(**request, Retention={})
    s3.put_object_retention(**bypass, Retention={})
    with s3_error("NoSuchObjectLockConfiguration"):
        s3.get_object_retention(**version)
    writer.delete_object(**version)


def test_a_legal_hold_binds_until_it_is_lifted(s3, bucket):
    version = put(s3, bucket, ObjectLockLegalHoldStatus="ON")
    assert s3.get_object_legal_hold(**version)["LegalHold"] == {"Status": "ON"}
    with s3_error("AccessDenied", "legal hold"):
        s3.delete_object(**version, BypassGovernanceRetention=True)
    s3.put_object_legal_hold(**version, LegalHold={"Status": "OFF"})
    assert s3.head_object(**version)["ObjectLockLegalHoldStatus"] == "OFF"
    s3.delete_object(**version)


def test_a_policy_can_cap_the_retention(s3, bucket):
    too_long = {"NumericGreaterThan": {"s3:object-lock-remaining-retention-days": "10"}}
    cap = statement("Deny", "*", "s3:PutObjectRetention", f"{bucket}/*", Condition=too_long)
    s3.put_bucket_policy(Bucket=bucket, Policy=policy(cap))
    version = put(s3, bucket, "GOVERNANCE")
    with s3_error("AccessDenied"):
        s3.put_object_retention(**version, **retention("GOVERNANCE", LATER))
    with s3_error("AccessDenied"):
        put(s3, bucket, ObjectLockMode="GOVERNANCE", ObjectLockRetainUntilDate=LATER)


@pytest.mark.parametrize(
    ("mode", "until"),
    [
        ("GOVERNANCE", None),
        (None, "2140-01-01T00:00:00Z"),
        ("governance", "2140-01-01T00:00:00Z"),
        ("GOVERNANCE", "2001-01-01T00:00:00Z"),
        ("GOVERNANCE", "01/02/2140"),
        ("GOVERNANCE", "9999-12-31T23:59:59-12:00"),
    ],
)
def test_a_lock_that_cannot_be_set_stores_nothing(owner, s3, bucket, mode, until):
    headers = {"x-amz-object-lock-mode": mode, "x-amz-object-lock-retain-until-date": until}
    sent = {name: value for name, value in headers.items() if value}
    assert owner.send("PUT", f"/{bucket}/k", b"x", sent).status_code == 400
    assert "Versions" not in s3.list_object_versions(Bucket=bucket)


@pytest.mark.parametrize("period", [{"Days": 0}, {"Years": -1}, {"Years": 101}, {"Days": 10**9}])
def test_the_default_period_is_bounded(s3, bucket, period):
    wanted = configuration(Mode="GOVERNANCE", **period)
    with s3_error("InvalidRetentionPeriod"):
        s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration=wanted)
