"""Keys, buckets and raw requests on a running server."""

import json
import secrets
from contextlib import contextmanager
from functools import cached_property

import httpx
import pytest
from botocore import UNSIGNED
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from botocore.exceptions import ClientError

_http = httpx.Client(trust_env=False, timeout=60)


class User:
    """Somebody with a key, or with none."""

    def __init__(self, server, key_id=None, secret=None):
        self.server, self.key_id, self.secret = server, key_id, secret

    @classmethod
    def root(cls, server):
        return cls(server, server.access_key, server.secret_key)

    @classmethod
    def new(cls, server, **fields):
        key = cls.root(server).rest("POST", "/v1/keys", json=fields).raise_for_status().json()
        return cls(server, key["id"], key["secret"])

    @cached_property
    def id(self):
        """The canonical id of a key that can create buckets."""
        return self.s3.list_buckets()["Owner"]["ID"]

    @cached_property
    def s3(self):
        if self.key_id is None:
            return self.server.s3(signature_version=UNSIGNED)
        return self.server.s3(self.key_id, self.secret)

    def bucket(self, **options):
        name = unique("bucket")
        self.s3.create_bucket(Bucket=name, **options)
        return name

    def send(self, method, path, body=b"", headers=None):
        """A request to the S3 port."""
        request = AWSRequest(method, self.server.endpoint + path, headers or {}, body)
        if self.key_id:
            S3SigV4Auth(Credentials(self.key_id, self.secret), "s3", "us-east-1").add_auth(request)
        return _http.request(method, request.url, content=body, headers=dict(request.headers))

    def rest(self, method, path, **options):
        auth = self.key_id and (self.key_id, self.secret)
        return _http.request(method, self.server.api_url + path, auth=auth, **options)


def unique(kind):
    return f"{kind}-{secrets.token_hex(6)}"


def policy(*statements):
    return json.dumps({"Version": "2012-10-17", "Statement": statements})


def statement(effect, who, action, resource, **more):
    principal = {"AWS": f"arn:aws:iam:::user/{who.key_id}"} if isinstance(who, User) else who
    arn = f"arn:aws:s3:::{resource}"
    return {"Effect": effect, "Principal": principal, "Action": action, "Resource": arn, **more}


@contextmanager
def s3_error(code, match=None):
    with pytest.raises(ClientError, match=match) as caught:
        yield
    assert caught.value.response["Error"]["Code"] == code
