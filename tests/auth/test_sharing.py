"""What policies and ACLs allow, which must be the same on both ports."""

import pytest

from strew.auth.acl import AUTHENTICATED_USERS
from tests.support.access import User, policy, statement, unique

# Each request: its method, its key or else the query of a listing.
REQUESTS = {
    "list": ("GET", "?"),
    "list-open": ("GET", "?prefix=open/"),
    "get": ("GET", "open/a"),
    "head": ("HEAD", "open/a"),
    "get-closed": ("GET", "closed"),
    "get-absent": ("GET", "open/absent"),
    "put": ("PUT", "open/new"),
    "delete": ("DELETE", "open/gone"),
}
LISTING = "list list-open get-absent"
READING = "get head"
WRITING = "put delete"
EVERYTHING = " ".join(REQUESTS)
GUEST = {"AWS": "GUEST"}


def allow(who, action, resource="BUCKET*", **more):
    return statement("Allow", who, action, resource, **more)


def deny(who, action, resource="BUCKET*", **more):
    return statement("Deny", who, action, resource, **more)


def without(name, element, **instead):
    return {key: value for key, value in element.items() if key != name} | instead


def case(name, anonymous="", guest=None, writer=EVERYTHING, **settings):
    """The guest has a key and no grant. It may what the anonymous may, unless the case says."""
    expected = {
        "anonymous": anonymous,
        "guest": anonymous if guest is None else guest,
        "writer": writer,
    }
    return pytest.param(settings, expected, id=name)


CASES = [
    case("nothing shared"),
    case("public bucket", LISTING, bucket_acl={"x-amz-acl": "public-read"}),
    case("public object", READING, object_acl={"x-amz-acl": "public-read"}),
    case("writable bucket", f"{LISTING} {WRITING}", bucket_acl={"x-amz-acl": "public-read-write"}),
    case("any key", "", READING, object_acl={"x-amz-grant-read": f"uri={AUTHENTICATED_USERS}"}),
    case("one key writes", "", WRITING, bucket_acl={"x-amz-grant-write": "id=GUEST"}),
    case("only its ACL", object_acl={"x-amz-grant-read-acp": "id=GUEST"}),
    case(
        "public ACLs ignored",
        "",
        READING,
        bucket_acl={"x-amz-acl": "public-read-write"},
        object_acl={"x-amz-grant-full-control": "id=GUEST"},
        block="IgnorePublicAcls",
    ),
    case("public prefix", READING, policy=[allow("*", "s3:GetObject", "BUCKET/open/*")]),
    case("objects are not the bucket", policy=[allow("*", "s3:ListBucket", "BUCKET/*")]),
    case("the bucket is not its objects", LISTING, policy=[allow("*", "s3:*", "BUCKET")]),
    case("one key", "", EVERYTHING, policy=[allow(GUEST, "s3:*")]),
    case("public policy restricted", policy=[allow("*", "s3:*")], block="RestrictPublicBuckets"),
    case(
        "private policy not restricted",
        "",
        EVERYTHING,
        policy=[allow(GUEST, "s3:*")],
        block="RestrictPublicBuckets",
    ),
    case(
        "listing one prefix",
        "list-open get-absent",
        policy=[allow("*", "s3:ListBucket", Condition={"StringLike": {"s3:prefix": "open/*"}})],
    ),
    case(
        "by tag",
        READING,
        policy=[allow("*", "s3:Get*", Condition={"StringEquals": {"s3:ExistingObjectTag/a": "1"}})],
    ),
    case(
        "by network",
        EVERYTHING,
        policy=[allow("*", "s3:*", Condition={"IpAddress": {"aws:SourceIp": "127.0.0.0/8"}})],
    ),
    case(
        "TLS only",
        writer="",
        policy=[deny("*", "s3:*", Condition={"Bool": {"aws:SecureTransport": "false"}})],
    ),
    case(
        "a Deny beats an Allow, an ACL and a grant",
        f"{LISTING} get-closed",
        writer=f"{LISTING} get-closed",
        object_acl={"x-amz-acl": "public-read"},
        policy=[allow("*", "s3:*"), deny("*", "s3:*Object", "BUCKET/open/*")],
    ),
    case(
        "NotPrincipal",
        "",
        EVERYTHING,
        writer="",
        policy=[allow("*", "s3:*"), without("Principal", deny("", "s3:*"), NotPrincipal=GUEST)],
    ),
    case(
        "NotAction",
        writer=f"put {LISTING}",
        policy=[without("Action", deny("*", "", "BUCKET/*"), NotAction="s3:PutObject")],
    ),
    case(
        "NotResource",
        writer=f"{READING} {WRITING}",
        policy=[without("Resource", deny("*", "s3:*"), NotResource="arn:aws:s3:::BUCKET/open/*")],
    ),
]


@pytest.fixture(scope="module")
def users(server):
    return {
        "anonymous": User(server),
        "guest": User.new(server),
        "writer": User.new(server, grants={"*": "write"}),
    }


def prepare(root, guest, settings):
    bucket = unique("bucket")

    def put(path, body="", headers=()):
        named = {
            name: value.replace("GUEST", guest.key_id) for name, value in dict(headers).items()
        }
        body = body.replace("GUEST", guest.key_id).replace("BUCKET", bucket)
        root.send("PUT", f"/{bucket}{path}", body, named).raise_for_status()

    put("", headers=settings.get("bucket_acl", {}))
    put("/open/a", "a", {"x-amz-tagging": "a=1", **settings.get("object_acl", {})})
    put("/closed", "b")
    if block := settings.get("block"):
        root_tag = "PublicAccessBlockConfiguration"
        put("?publicAccessBlock", f"<{root_tag}><{block}>true</{block}></{root_tag}>")
    if "policy" in settings:
        put("?policy", policy(*settings["policy"]))
    return bucket


def through_s3(user, bucket, method, target):
    return user.send(method, f"/{bucket}/{target}")


def through_rest(user, bucket, method, target):
    joint = "" if target.startswith("?") else "/"
    return user.rest(method, f"/v1/buckets/{bucket}/objects{joint}{target}")


@pytest.mark.parametrize(("settings", "expected"), CASES)
def test_both_ports_allow_exactly_this(server, users, settings, expected):
    bucket = prepare(User.root(server), users["guest"], settings)
    for port in (through_s3, through_rest):
        for who, user in users.items():
            statuses = {
                name: port(user, bucket, *sent).status_code for name, sent in REQUESTS.items()
            }
            allowed = {name for name, status in statuses.items() if status not in (401, 403)}
            assert allowed == set(expected[who].split()), (port.__name__, who, statuses)
            for name in allowed:
                assert statuses[name] in ((404,) if name == "get-absent" else (200, 201, 204))
