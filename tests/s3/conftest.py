import os
import uuid

import pytest

from tests.support.tls import tls_server
from tests.support.wire import Wire


def new_bucket(client):
    name = f"b-{uuid.uuid4().hex[:12]}"
    client.create_bucket(Bucket=name)
    return name


@pytest.fixture(scope="session")
def s3(server):
    return server.s3(retries={"total_max_attempts": 1})


@pytest.fixture
def bucket(s3):
    return new_bucket(s3)


@pytest.fixture
def wire(server):
    return Wire(server)


@pytest.fixture(scope="session")
def secure_server(tmp_path_factory):
    """With TLS, encryption at rest, a domain and a region."""
    folder = tmp_path_factory.mktemp("secure")
    key_file = folder / "master.key"
    key_file.write_text(os.urandom(32).hex())
    settings = f'domain = "s3.test"\nregion = "home-1"\n[encryption]\nkey_file = "{key_file}"'
    with tls_server(folder, settings) as running:
        yield running


@pytest.fixture(scope="session")
def secure_s3(secure_server):
    return secure_server.s3(retries={"total_max_attempts": 1})


@pytest.fixture
def secure_bucket(secure_s3):
    return new_bucket(secure_s3)
