import pytest

from tests.support.rest import new_bucket


@pytest.fixture(scope="session")
def api(server):
    with server.api() as client:
        yield client


@pytest.fixture
def bucket(api):
    return new_bucket(api)


@pytest.fixture
def url(bucket):
    return f"/v1/buckets/{bucket}"
