import pytest

from tests.support.access import User


@pytest.fixture(scope="session")
def owner(server):
    return User.new(server, name="Owner", can_create=True)


@pytest.fixture(scope="session")
def other(server):
    return User.new(server, name="Other", can_create=True)


@pytest.fixture(scope="session")
def nobody(server):
    return User(server)


@pytest.fixture
def s3(owner):
    return owner.s3


@pytest.fixture
def bucket(owner):
    return owner.bucket()
