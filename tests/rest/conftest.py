import pytest

from tests.support.rest import new_bucket


@pytest.fixture
def bucket(api):
    return new_bucket(api)


@pytest.fixture
def url(bucket):
    return f"/v1/buckets/{bucket}"
