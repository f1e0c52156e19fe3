"""Over TLS, where boto3 sends trailers and customer keys; and virtual hosts."""

import io
import ssl
from base64 import b64encode
from hashlib import sha1, sha256

import boto3
import httpx
import pytest
from awscrt.checksums import crc32, crc32c, crc64nvme
from botocore.config import Config

from tests.support.store import noise
from tests.support.wire import fails_with

DATA = noise(1_500_000)
DIGESTS = {
    "CRC32": crc32(DATA).to_bytes(4),
    "CRC32C": crc32c(DATA).to_bytes(4),
    "CRC64NVME": crc64nvme(DATA).to_bytes(8),
    "SHA1": sha1(DATA).digest(),
    "SHA256": sha256(DATA).digest(),
}


def customer(letter, prefix=""):
    return {f"{prefix}SSECustomerAlgorithm": "AES256", f"{prefix}SSECustomerKey": letter * 32}


@pytest.mark.parametrize("algorithm", DIGESTS)
def test_trailing_checksums(secure_s3, secure_bucket, algorithm):
    where, field = {"Bucket": secure_bucket, "Key": "k"}, f"Checksum{algorithm}"
    put = secure_s3.put_object(
        Body=io.BytesIO(DATA), ChecksumAlgorithm=algorithm, ContentEncoding="gzip", **where
    )
    got = secure_s3.get_object(**where)
    assert put[field] == got[field] == b64encode(DIGESTS[algorithm]).decode()
    assert (got["Body"].read(), got["ContentEncoding"]) == (DATA, "gzip")
    with fails_with("BadDigest"):
        secure_s3.put_object(Body=b"other", **{field: put[field]}, **where)


def test_an_empty_upload_leaves_the_connection_usable(secure_s3, secure_bucket):
    for key in "ab":
        secure_s3.put_object(Bucket=secure_bucket, Key=key, Body=io.BytesIO())
    assert "ContentEncoding" not in secure_s3.head_object(Bucket=secure_bucket, Key="b")


def test_encryption_by_the_server(secure_s3, secure_bucket, s3, bucket):
    asked = {"Key": "k", "ServerSideEncryption": "AES256"}
    assert secure_s3.put_object(Bucket=secure_bucket, **asked)["ServerSideEncryption"] == "AES256"
    assert secure_s3.head_object(Bucket=secure_bucket, Key="k")["ServerSideEncryption"] == "AES256"
    with fails_with("InvalidRequest"):
        s3.put_object(Bucket=bucket, **asked)


def test_customer_keys(secure_s3, secure_bucket):
    s3, where = secure_s3, {"Bucket": secure_bucket, "Key": "k"}
    assert s3.put_object(Body=DATA, **customer("a"), **where)["SSECustomerAlgorithm"] == "AES256"
    with fails_with("400"):
        s3.head_object(**where)
    with fails_with("InvalidArgument"):
        s3.get_object(**customer("b"), **where)
    with fails_with("InvalidArgument"):
        s3.put_object(ServerSideEncryption="AES256", **customer("a"), **where)
    s3.copy_object(CopySource=where, **customer("a", "CopySource"), **customer("b"), **where)
    assert s3.get_object(Range="bytes=17-", **customer("b"), **where)["Body"].read() == DATA[17:]


def test_completion_refuses_a_wrong_customer_key(secure_s3, secure_bucket):
    s3, where = secure_s3, {"Bucket": secure_bucket, "Key": "k"}
    upload = where | {"UploadId": s3.create_multipart_upload(**customer("a"), **where)["UploadId"]}
    etag = s3.upload_part(PartNumber=1, Body=b"secret", **customer("a"), **upload)["ETag"]
    upload["MultipartUpload"] = {"Parts": [{"PartNumber": 1, "ETag": etag}]}
    with fails_with("InvalidArgument"):
        s3.complete_multipart_upload(**customer("b"), **upload)
    s3.complete_multipart_upload(**upload)
    assert s3.get_object(PartNumber=1, **customer("a"), **where)["Body"].read() == b"secret"


def test_the_region(secure_s3, secure_bucket):
    assert secure_s3.get_bucket_location(Bucket=secure_bucket)["LocationConstraint"] == "home-1"


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_a_presigned_url_for_a_virtual_host(secure_server, secure_s3, secure_bucket, version):
    secure_s3.put_object(Bucket=secure_bucket, Key="a/b", Body=b"hosted")
    signer = boto3.client(
        "s3",
        "us-east-1",
        endpoint_url="https://s3.test",
        aws_access_key_id=secure_server.access_key,
        aws_secret_access_key=secure_server.secret_key,
        config=Config(signature_version=version, s3={"addressing_style": "virtual"}),
    )
    url = httpx.URL(
        signer.generate_presigned_url("get_object", {"Bucket": secure_bucket, "Key": "a/b"})
    )
    assert url.host == f"{secure_bucket}.s3.test"
    trust = ssl.create_default_context(cafile=secure_server.certificate)
    with httpx.Client(base_url=secure_server.endpoint, verify=trust, trust_env=False) as browser:
        assert browser.get(url.raw_path.decode(), headers={"host": url.host}).content == b"hosted"
