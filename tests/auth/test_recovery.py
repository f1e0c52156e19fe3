"""Who may do what, and every bucket setting, are the same after `strew recover`."""

from datetime import UTC, datetime, timedelta

from tests.support.access import User, policy, s3_error, statement

VAULT = {"Bucket": "vault"}
TAGS = {"TagSet": [{"Key": "team", "Value": "é"}]}
SETTINGS = {
    "bucket_tagging": {"Tagging": TAGS},
    "bucket_cors": {
        "CORSConfiguration": {"CORSRules": [{"AllowedMethods": ["GET"], "AllowedOrigins": ["*"]}]}
    },
    "bucket_lifecycle_configuration": {
        "LifecycleConfiguration": {
            "Rules": [{"Status": "Enabled", "Filter": {"Prefix": "t/"}, "Expiration": {"Days": 9}}]
        }
    },
    "bucket_ownership_controls": {
        "OwnershipControls": {"Rules": [{"ObjectOwnership": "BucketOwnerPreferred"}]}
    },
    "public_access_block": {"PublicAccessBlockConfiguration": {"BlockPublicAcls": True}},
    "object_lock_configuration": {
        "ObjectLockConfiguration": {
            "ObjectLockEnabled": "Enabled",
            "Rule": {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 1}},
        }
    },
}


def described(s3):
    of_bucket = [*SETTINGS, "bucket_policy", "bucket_acl", "bucket_versioning"]
    answers = [getattr(s3, f"get_{name}")(**VAULT) for name in of_bucket]
    answers.append(s3.list_object_versions(**VAULT))
    for name in ("acl", "tagging", "retention", "legal_hold"):
        answers.append(getattr(s3, f"get_object_{name}")(**VAULT, Key="held"))
    return [answer | {"ResponseMetadata": None} for answer in answers]


def test_rights_and_settings_are_recovered_and_still_enforced(own_server):
    server, root = own_server, User.root(own_server)
    owner, guest = User.new(server, can_create=True), User.new(server)
    s3 = owner.s3
    s3.create_bucket(**VAULT, ObjectLockEnabledForBucket=True, GrantRead=f"id={guest.key_id}")
    reader, revoked = (User.new(server, grants={"vault": "read"}) for _ in range(2))
    root.rest("DELETE", f"/v1/keys/{revoked.key_id}").raise_for_status()
    held = s3.put_object(**VAULT, Key="held", Body=b"x", GrantRead=f"id={guest.key_id}")
    s3.put_object_tagging(**VAULT, Key="held", Tagging=TAGS)
    s3.put_object_legal_hold(**VAULT, Key="held", LegalHold={"Status": "ON"})
    until = datetime.now(UTC) + timedelta(days=1)
    lock = {"Mode": "GOVERNANCE", "RetainUntilDate": until}
    s3.put_object_retention(**VAULT, Key="held", Retention=lock)
    for name, document in SETTINGS.items():
        getattr(s3, f"put_{name}")(**VAULT, **document)
    retained = s3.put_object(**VAULT, Key="secret", Body=b"old")
    s3.delete_object(**VAULT, Key="secret")
    s3.put_object(**VAULT, Key="secret", Body=b"new")
    denial = statement("Deny", reader, "s3:GetObject", "vault/secret")
    s3.put_bucket_policy(**VAULT, Policy=policy(denial))
    root.rest("PATCH", "/v1/buckets/vault", json={"quota": 10}).raise_for_status()
    before = described(s3)

    server.stop()
    for path in server.data.glob("catalog.db*"):
        path.unlink()
    server.cli("recover", "--data", server.data, "--config", server.config).check_returncode()
    server.start()

    assert described(s3) == before
    for user, statuses in (
        (owner, [200, 200, 200]),
        (reader, [200, 200, 403]),
        (guest, [200, 200, 403]),
        (revoked, [403, 403, 403]),
        (User(server), [403, 403, 403]),
    ):
        answers = [user.send("GET", f"/vault/{key}") for key in ("", "held", "secret")]
        assert [answer.status_code for answer in answers] == statuses
    with s3_error("AccessDenied", "legal hold"):
        s3.delete_object(**VAULT, Key="held", VersionId=held["VersionId"])
    with s3_error("AccessDenied", "object lock"):
        s3.delete_object(**VAULT, Key="secret", VersionId=retained["VersionId"])
    with s3_error("QuotaExceeded"):
        s3.put_object(**VAULT, Key="more", Body=b"four")
