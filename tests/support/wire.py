"""S3 requests byte by byte, for what no SDK will send."""

import re
import socket
import time
from hashlib import sha256
from http.client import HTTPResponse
from typing import NamedTuple

import pytest
from botocore.exceptions import ClientError

from strew.s3.signing.v4 import ALGORITHM, EMPTY_SHA256, sign, signing_key


def fails_with(code):
    """For boto3 calls. An answer to HEAD has no body, so its code is its status."""
    return pytest.raises(ClientError, check=lambda e: e.response["Error"]["Code"] == code)


class Answer(NamedTuple):
    status: int
    headers: dict
    body: bytes

    @property
    def code(self):
        found = re.search(rb"<Code>(\w+)</Code>", self.body)
        return found and found[1].decode()


class Head(NamedTuple):
    """A signed request up to its body, and what its chunks' signatures start from."""

    raw: bytes
    key: bytes
    context: str
    signature: str

    def signed_chunks(self, *chunks, trailer=""):
        body, previous = b"", self.signature
        for chunk in (*chunks, b""):
            previous = self._sign("PAYLOAD", f"{previous}\n{EMPTY_SHA256}", chunk)
            body += f"{len(chunk):x};chunk-signature={previous}\r\n".encode()
            body += chunk + b"\r\n" * bool(chunk)
        if trailer:
            signature = self._sign("TRAILER", previous, f"{trailer}\n".encode())
            body += f"{trailer}\r\nx-amz-trailer-signature:{signature}\r\n".encode()
        return body + b"\r\n"

    def _sign(self, kind, previous, data):
        text = f"{ALGORITHM}-{kind}\n{self.context}\n{previous}\n{sha256(data).hexdigest()}"
        return sign(self.key, text)


class Wire:
    """Text is Latin-1: each character is one byte. A header set to None is left out."""

    def __init__(self, server):
        self.server = server

    def head(self, method, target, headers=None):
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        usual = {"host": "127.0.0.1", "x-amz-date": stamp}
        usual["x-amz-content-sha256"] = "UNSIGNED-PAYLOAD"
        headers = {n: str(v) for n, v in sorted((usual | (headers or {})).items()) if v is not None}
        path, _, query = target.partition("?")
        pairs = sorted(pair.partition("=")[::2] for pair in query.split("&") if pair)
        canonical = [method, path, "&".join(map("=".join, pairs))]
        canonical += [f"{n}:" + re.sub("[ \t]+", " ", v).strip(" ") for n, v in headers.items()]
        canonical += ["", ";".join(headers), headers.get("x-amz-content-sha256", EMPTY_SHA256)]
        scope = f"{stamp[:8]}/us-east-1/s3/aws4_request"
        key, context = signing_key(self.server.secret_key, scope), f"{stamp}\n{scope}"
        digest = sha256("\n".join(canonical).encode("latin-1")).hexdigest()
        signature = sign(key, f"{ALGORITHM}\n{context}\n{digest}")
        headers["authorization"] = (
            f"{ALGORITHM} Credential={self.server.access_key}/{scope},"
            f"SignedHeaders={';'.join(headers)},Signature={signature}"
        )
        lines = [f"{method} {target} HTTP/1.1", *map(": ".join, headers.items()), "", ""]
        return Head("\r\n".join(lines).encode("latin-1"), key, context, signature)

    def request(self, method, target, headers=None, body=b""):
        head = self.head(method, target, {"content-length": len(body), **(headers or {})})
        return self.send(head.raw + body)

    def send(self, raw):
        with self.connect() as connection:
            connection.sendall(raw)
            return read_answer(connection, raw.partition(b" ")[0].decode("latin-1"))

    def connect(self):
        return socket.create_connection(("127.0.0.1", self.server.port), timeout=60)


def read_answer(connection, method="GET"):
    with HTTPResponse(connection, method=method) as response:
        response.begin()
        return Answer(response.status, dict(response.getheaders()), response.read())
