"""A store of each released format opens whole: as it is, and from its backends alone."""

import json
import shutil
import tarfile
from pathlib import Path

import pytest

from tests.formats.contents import contents, settings
from tests.support.rest import run_cli
from tests.support.server import Server

ARCHIVES = sorted(Path(__file__).parent.glob("*.tar.xz"))


def test_the_first_format_is_kept():
    assert {"v1-plain.tar.xz", "v1-encrypted.tar.xz"} <= {archive.name for archive in ARCHIVES}


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda archive: archive.name)
def test_an_old_store_opens_whole(archive, tmp_path):
    with tarfile.open(archive) as opened:
        opened.extractall(tmp_path, filter="data")
    expected = json.loads((tmp_path / "contents.json").read_text())
    server = Server(tmp_path, settings(archive.name.split("-")[1].split(".")[0]))
    shutil.copytree(server.data / "backends", tmp_path / "untouched")
    with server:
        assert contents(server) == expected
        assert "Safe" in run_cli(server, "status").stdout

    shutil.rmtree(server.data)
    shutil.copytree(tmp_path / "untouched", server.data / "backends")
    shutil.rmtree(server.backend_folder("disk1"))
    server.cli("recover", "--data", server.data, "--config", server.config).check_returncode()
    with server:
        assert contents(server) == expected
