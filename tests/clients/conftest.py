import json
import shutil

import pytest

from tests.support.server import Server
from tests.support.tls import tls_server

# With jobs off, no repair can mend a loss before a client meets it.
SETTINGS = 'log_format = "json"\naccess_log = true\n[jobs]\nenabled = false\n'


@pytest.fixture(scope="session")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clients")
    with Server(folder / "http", SETTINGS) as http, tls_server(folder / "tls", SETTINGS) as tls:
        yield {"http": http, "tls": tls}
    shutil.rmtree(folder)


@pytest.fixture(params=["http", "tls"])
def store(request, servers):
    """A server that must answer without a 500 or 503, which a client would hide by retrying."""
    server = servers[request.param]
    start = server.log.stat().st_size
    yield server
    records = map(json.loads, server.log.read_bytes()[start:].splitlines())
    assert not [r for r in records if r["level"] == "error" or r.get("status") in (500, 503)]


@pytest.fixture
def home(tmp_path):
    yield tmp_path
    shutil.rmtree(tmp_path)
