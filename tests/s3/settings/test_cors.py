import pytest

from tests.support.access import s3_error

RULES = [
    {
        "ID": "app",
        "AllowedOrigins": ["https://*.example.com"],
        "AllowedMethods": ["PUT", "GET"],
        "AllowedHeaders": ["Content-Type", "x-amz-*"],
        "ExposeHeaders": ["ETag"],
        "MaxAgeSeconds": 0,
    },
    {"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]},
]
APP = "https://app.example.com"


@pytest.fixture(scope="module")
def bucket(owner):
    name = owner.bucket()
    owner.s3.put_bucket_cors(Bucket=name, CORSConfiguration={"CORSRules": RULES})
    return name


def preflight(user, path, origin, method, headers=""):
    asked = {"origin": origin, "access-control-request-method": method}
    return user.send("OPTIONS", path, headers=asked | {"access-control-request-headers": headers})


def cors(response):
    headers = response.headers.items()
    return {name[15:]: value for name, value in headers if name.startswith("access-control-")}


def test_the_rules_come_back(s3, bucket):
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == RULES


def test_a_presigned_upload_passes_its_preflight(s3, bucket, nobody):
    url = s3.generate_presigned_url("put_object", {"Bucket": bucket, "Key": "k"})
    path = url.removeprefix(nobody.server.endpoint)
    assert cors(preflight(nobody, path, APP, "PUT", "X-Amz-Meta-A,content-type")) == {
        "allow-origin": APP,
        "allow-credentials": "true",
        "allow-methods": "PUT, GET",
        "allow-headers": "x-amz-meta-a, content-type",
        "expose-headers": "ETag",
        "max-age": "0",
    }
    response = nobody.send("PUT", path, b"x", {"origin": APP})
    assert (response.status_code, cors(response)["allow-origin"]) == (200, APP)


@pytest.mark.parametrize(
    "asked",
    [
        (APP, "DELETE"),
        (APP, "PUT", "authorization"),
        (APP + ".other.net", "PUT"),
        ("http://app.example.com", "PUT"),
    ],
)
def test_a_preflight_that_no_rule_allows_is_refused(bucket, nobody, asked):
    response = preflight(nobody, f"/{bucket}/k", *asked)
    assert (response.status_code, cors(response)) == (403, {})


def test_errors_carry_the_headers_and_caches_are_told(bucket, nobody):
    response = nobody.send("GET", f"/{bucket}/k", headers={"origin": "https://other.net"})
    assert response.status_code == 403
    assert cors(response) == {"allow-origin": "*", "allow-methods": "GET"}
    plain = nobody.send("GET", f"/{bucket}/k")
    assert cors(plain) == {} and "Origin" in plain.headers["vary"]


def test_deleted_rules_allow_nothing(s3, owner, nobody):
    bucket = owner.bucket()
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": RULES})
    s3.delete_bucket_cors(Bucket=bucket)
    assert preflight(nobody, f"/{bucket}", APP, "GET").status_code == 403
    with s3_error("NoSuchCORSConfiguration"):
        s3.get_bucket_cors(Bucket=bucket)


@pytest.mark.parametrize(
    "change",
    [
        {"AllowedMethods": ["PATCH"]},
        {"AllowedOrigins": ["https://*.*.com"]},
        {"ExposeHeaders": ["a\r\nset-cookie:b"]},
        {"ExposeHeaders": ["€"]},
    ],
)
def test_a_bad_rule_is_refused(s3, bucket, change):
    with s3_error("InvalidRequest"):
        s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [RULES[1] | change]})
