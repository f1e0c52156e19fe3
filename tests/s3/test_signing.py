"""Signatures, checked against botocore's signers."""

import time
from urllib.parse import quote, urlencode, urlsplit

import pytest
from botocore import auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from hypothesis import strategies as st

from strew.errors import StrewError
from strew.s3 import signing
from strew.s3.request import Request
from tests.support.fuzz import fuzzed, mangle, seeds

KEY = Credentials("id", "secret")
SIGNERS = {
    "v4": auth.S3SigV4Auth(KEY, "s3", "any-region"),
    "v4-url": auth.S3SigV4QueryAuth(KEY, "s3", "us-east-1", expires=3600),
    "v2": auth.HmacV1Auth(KEY),
    "v2-url": auth.HmacV1QueryAuth(KEY, expires=3600),
}
TEXT = st.text(st.characters(codec="utf-8"), min_size=1, max_size=20)
every_signer = pytest.mark.parametrize("signer", SIGNERS)


def signed(signer, target="/b/k", headers=None, host="s3.test", auth_path=None):
    request = AWSRequest("GET", f"http://{host}{target}", headers, auth_path=auth_path)
    SIGNERS.get(signer, signer).add_auth(request)
    url = urlsplit(request.url)
    pairs = [("host", host), *request.headers.items()]
    return {
        "method": "GET",
        "scheme": "http",
        "raw_path": url.path.encode(),
        "query_string": url.query.encode(),
        "headers": [(name.lower().encode(), value.encode()) for name, value in pairs],
    }


def secret_of(key_id):
    if key_id != "id":
        raise StrewError("InvalidAccessKeyId", "unknown")
    return "secret"


def verified(scope):
    request = Request(scope, "s3.test")
    proof = signing.verify(request, secret_of)
    return request if proof else None


def refusal(scope):
    with pytest.raises(StrewError) as caught:
        verified(scope)
    return caught.value.code


@every_signer
@fuzzed(TEXT, TEXT, examples=30)
def test_any_key_and_query_verify(signer, key, value):
    query = urlencode({"response-content-type": value, "prefix": ""}, quote_via=quote)
    request = verified(signed(signer, f"/b/{quote(key)}?{query}"))
    assert (request.key, request.query["response-content-type"]) == (key, value)


@every_signer
@pytest.mark.parametrize("key", ["/k", "a/../c", "dir/", "a%20b", "a+b", "a\nb"])
def test_keys_are_decoded_once_and_never_normalised(signer, key):
    assert verified(signed(signer, f"/b/{quote(key)}")).key == key


@pytest.mark.parametrize("sent", [b"/b/it's+a/b", b"/b/it%27s%2ba%2Fb"])
def test_a_path_may_be_signed_as_sent_or_encoded_afresh(sent):
    assert verified(signed("v4", sent.decode())).key == "it's+a/b"
    assert verified(signed("v4", "/b/it%27s%2Ba/b") | {"raw_path": sent}).key == "it's+a/b"


def test_a_plus_in_the_query_is_a_space():
    scope = signed("v4", "/b?prefix=a%20b&a-=1&a=2") | {"query_string": b"prefix=a+b&a=2&a-=1"}
    assert verified(scope).query["prefix"] == "a b"


def test_repeated_spaced_and_raw_headers():
    scope = signed("v4", headers={"x-amz-meta-a": "é  à,two"})
    others = [(n, v.replace(b", ", b",")) for n, v in scope["headers"] if n != b"x-amz-meta-a"]
    scope["headers"] = [(b"x-amz-meta-a", "é   à".encode()), *others, (b"x-amz-meta-a", b"two")]
    assert verified(scope)


@every_signer
def test_virtual_hosts(signer):
    request = verified(signed(signer, "/k", host="my.b.s3.test:9000", auth_path="/my.b/k"))
    assert (request.bucket, request.key) == ("my.b", "k")


@every_signer
def test_what_is_signed_cannot_be_changed(signer):
    scope = signed(signer)
    for change in (
        {"method": "DELETE"},
        {"raw_path": b"/b/other"},
        {"query_string": scope["query_string"] + b"&versionId=1"},
        {"query_string": scope["query_string"] + b"&x-amz-acl=public-read"},
    ):
        assert refusal(scope | change) == "SignatureDoesNotMatch"
    scope["headers"].append((b"x-amz-acl", b"public-read"))
    assert refusal(scope) == ("AccessDenied" if "4" in signer else "SignatureDoesNotMatch")


@every_signer
def test_the_clock(signer, monkeypatch):
    scope, now = signed(signer), time.time()
    late, code = (3600, "AccessDenied") if "url" in signer else (900, "RequestTimeTooSkewed")
    monkeypatch.setattr(time, "time", lambda: now + late - 30)
    assert verified(scope)
    monkeypatch.setattr(time, "time", lambda: now + late + 30)
    assert refusal(scope) == code


def test_date_serves_where_x_amz_date_is_absent():
    scope = signed("v4", headers={"Date": "set by the signer"})
    assert b"x-amz-date" not in dict(scope["headers"])
    assert verified(scope)


def test_a_url_lasts_seven_days_at_most():
    signer = auth.S3SigV4QueryAuth(KEY, "s3", "us-east-1", expires=604801)
    assert refusal(signed(signer)) == "AuthorizationQueryParametersError"


def test_the_query_stands_in_for_headers():
    request = verified(signed("v4-url", "/b/k?X-Amz-Meta-A=1&x-amz-checksum-crc32=AAAAAA%3D%3D"))
    assert request.headers == {"host": "s3.test", "x-amz-meta-a": "1"}
    assert refusal(signed("v4-url", "/b/k?x-amz-meta-a=1%0D%0Ab")) == "InvalidArgument"


@every_signer
@fuzzed(seeds, examples=150)
def test_a_mangled_request_never_verifies_as_another(signer, rng):
    scope = signed(signer, "/b/k?versionId=7", {"x-amz-meta-a": "1"})
    part = rng.choice(["raw_path", "query_string", "headers"])
    if part == "headers":
        name, value = scope[part].pop(rng.randrange(len(scope[part])))
        scope[part].append((name, mangle(rng, value)))
    else:
        scope[part] = b"/"[: part == "raw_path"] + mangle(rng, scope[part].lstrip(b"/"))
    try:
        request = verified(scope)
    except StrewError as error:
        assert error.status in (400, 403)
    else:
        assert not request or (request.key, request.query["versionId"]) == ("k", "7")


@pytest.mark.parametrize("signer", ["v2", "v2-url"])
@pytest.mark.parametrize(
    "folded", [b"response-expires=0%26versionId%3D1", b"response-expires%3D0%26versionId=1"]
)
def test_a_signed_parameter_cannot_be_folded_into_another(signer, folded):
    scope = signed(signer, "/b/k?response-expires=0&versionId=1")
    assert verified(scope).query["versionId"] == "1"
    scope["query_string"] = scope["query_string"].replace(b"response-expires=0&versionId=1", folded)
    assert refusal(scope) in ("InvalidArgument", "SignatureDoesNotMatch")


@every_signer
def test_a_signed_value_may_hold_an_ampersand(signer):
    name = quote('attachment; filename="R&D=acl&acl.pdf"')
    assert verified(signed(signer, f"/b/k?response-content-disposition={name}"))
