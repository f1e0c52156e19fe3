"""Single transfers by presigned URL, with a client that costs little CPU."""

from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

from tests.benchmarks.harness import MIB, presigning_client


def presigned(server, bucket):
    """Creates the bucket, and returns a function from "get" or "put" and a key to a URL."""
    s3 = presigning_client(server)
    s3.create_bucket(Bucket=bucket)
    return lambda verb, key: s3.generate_presigned_url(
        f"{verb}_object", {"Bucket": bucket, "Key": key}
    )


def upload(url, size, pieces):
    with closing(_request("PUT", url, iter(pieces), {"content-length": size})) as connection:
        response = connection.getresponse()
        assert response.status == 200, response.read()


def download(url, consume, piece_size=MIB):
    buffer = memoryview(bytearray(piece_size))
    with closing(_request("GET", url)) as connection:
        response = connection.getresponse()
        assert response.status == 200, response.read()
        while count := response.readinto(buffer):
            consume(buffer[:count])
        assert response.length == 0, "the download was cut"


def _request(method, url, body=None, headers=None):
    parts = urlsplit(url)
    connection = HTTPConnection(parts.netloc, timeout=300)
    connection.request(method, f"{parts.path}?{parts.query}", body, headers or {})
    return connection
