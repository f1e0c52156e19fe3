from functools import partial

import pytest

from tests.support.rest import new_bucket, run_cli


@pytest.fixture
def strew(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return partial(run_cli, server)


@pytest.fixture
def bucket(api):
    return new_bucket(api)
