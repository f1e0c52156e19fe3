"""What holds on every route."""

import json

import pytest

from tests.support.rest import problem


def test_unknown_routes_and_methods_are_problems(api, url):
    assert problem(api.get("/v1/nothing")) == (404, "NotFound")
    assert problem(api.get("/v1/buckets/")) == (404, "NotFound")
    refusal = api.post(url)
    assert problem(refusal) == (405, "MethodNotAllowed")
    assert refusal.headers["allow"] == "GET, PUT, PATCH, DELETE"
    assert refusal.json()["request_id"] == refusal.headers["x-request-id"]


@pytest.mark.parametrize("auth", [None, ("testroot", "wrong")])
def test_only_people_are_asked_for_a_key(api, auth):
    refusal = api.get("/v1/status", auth=auth)
    assert problem(refusal) == (401, "Unauthorized")
    assert refusal.headers["www-authenticate"].startswith("Basic ")
    scripted = api.get("/v1/status", auth=auth, headers={"x-requested-with": "fetch"})
    assert scripted.status_code == 401 and "www-authenticate" not in scripted.headers


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/openapi.json"])
def test_what_needs_no_key(api, path):
    assert api.get(path, auth=None).status_code == 200


def test_other_origins_change_nothing(server, api, url):
    for headers in [
        {"origin": server.endpoint},
        {"origin": "null"},
        {"sec-fetch-site": "same-site"},
        {"sec-fetch-site": "cross-site"},
    ]:
        assert problem(api.delete(url, headers=headers)) == (403, "AccessForbidden")
    assert api.patch(url, json={}, headers={"sec-fetch-site": "same-origin"}).status_code == 200
    assert api.delete(url, headers={"origin": server.api_url}).status_code == 204


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_json_as_people_save_it(api, url, encoding):
    body = '{\r\n"quota": 7}\r\n'.encode(encoding)
    headers = {"content-type": "application/x-www-form-urlencoded"}
    assert api.patch(url, content=body, headers=headers).json()["quota"] == 7


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b'{"qouta": 1}', "qouta: unknown field"),
        (b'{"quota": "1"}', "quota: Input should be a valid integer"),
        (b'{"quota": 1, "quota": 2}', "twice"),
        (b'{"quota": NaN}', "not valid JSON"),
        (b'{"scheme": "\\ud800"}', "not valid JSON"),
        (b'{"scheme": "\xe9"}', "save it as UTF-8"),
        (b"{", "not valid JSON"),
        (b"", "required"),
        pytest.param(b"[" * 33 + b"]" * 33, "over 32 deep", id="deep"),
        pytest.param(b"[" * 100_000, "over 32 deep", id="bottomless"),
        pytest.param(b" " * (4 << 20) + b"{}", "over 4,194,304 bytes", id="long"),
        pytest.param([b" " * (4 << 20), b"{}"], "over 4,194,304 bytes", id="chunked"),
    ],
)
def test_bad_json_names_its_cause(api, url, body, cause):
    refusal = api.patch(url, content=body if isinstance(body, bytes) else iter(body))
    assert problem(refusal)[0] == 400
    assert cause in refusal.json()["detail"]


def test_a_policy_opens_and_closes_doors_as_on_s3(server, api, bucket, url):
    def statement(effect, action, prefix):
        resource = f"arn:aws:s3:::{bucket}/{prefix}*"
        return {"Effect": effect, "Principal": "*", "Action": action, "Resource": resource}

    rules = [statement("Allow", "s3:GetObject", "open/"), statement("Deny", "s3:DeleteObject", "")]
    policy = json.dumps({"Version": "2012-10-17", "Statement": rules})
    server.s3().put_bucket_policy(Bucket=bucket, Policy=policy)
    for key in ("open/k", "shut/k"):
        api.put(f"{url}/objects/{key}", content=b"x")
    assert api.get(f"{url}/objects/open/k", auth=None).content == b"x"
    for tail in ("/objects/shut/k", "/objects/open/absent", "/objects", "", "-absent"):
        assert problem(api.get(url + tail, auth=None)) == (401, "Unauthorized")
    assert problem(api.delete(f"{url}/objects/open/k")) == (403, "AccessDenied")


def test_every_operation_is_described(api):
    paths = api.get("/openapi.json").json()["paths"]
    operations = [operation for methods in paths.values() for operation in methods.values()]
    assert len({operation["operationId"] for operation in operations}) == len(operations)
    for operation in operations:
        assert operation["description"] and operation["tags"]
        assert "4XX" in operation["responses"] and "422" not in operation["responses"]
