import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from strew.errors import StartupError
from strew.server.root_key import find_root_key, root_key
from strew.server.settings import Settings


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.delenv("STREW_ACCESS_KEY", raising=False)
    monkeypatch.delenv("STREW_SECRET_KEY", raising=False)
    return tmp_path / "data"


def test_racing_starts_agree_on_one_private_key(data):
    with ThreadPoolExecutor(8) as pool:
        keys = set(pool.map(root_key, [Settings(data=data)] * 16))
    assert keys == {find_root_key(data)}
    assert [(f.name, f.stat().st_mode & 0o777) for f in data.iterdir()] == [("root.key", 0o600)]


def test_each_store_gets_its_own_key(data):
    assert root_key(Settings(data=data / "a"))[1] != root_key(Settings(data=data / "b"))[1]


def test_a_key_that_is_given_writes_nothing(data, monkeypatch):
    assert find_root_key(data) is None
    assert root_key(Settings(data=data, access_key="me", secret_key="mine")) == ("me", "mine")
    monkeypatch.setenv("STREW_ACCESS_KEY", "you")
    with pytest.raises(StartupError, match="set both"):
        find_root_key(data)
    monkeypatch.setenv("STREW_SECRET_KEY", "yours")
    assert root_key(Settings(data=data)) == find_root_key(data) == ("you", "yours")
    assert not data.exists()


def test_a_shell_can_source_the_file_and_an_editor_can_save_it(data):
    key = root_key(Settings(data=data))
    script = '. ./root.key; echo "$STREW_ACCESS_KEY $STREW_SECRET_KEY"'
    assert tuple(subprocess.check_output(["sh", "-c", script], cwd=data, text=True).split()) == key
    file = data / "root.key"
    file.write_text(file.read_text(), encoding="utf-16", newline="\r\n")
    assert find_root_key(data) == key


def test_a_damaged_file_is_not_replaced(data):
    data.mkdir()
    (data / "root.key").write_bytes(b"\xff")
    with pytest.raises(StartupError, match="holds no root key"):
        root_key(Settings(data=data))
    assert (data / "root.key").read_bytes() == b"\xff"


def test_finding_the_key_imports_nothing_heavy():
    program = "import sys, strew.server.root_key; assert 'pydantic' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)
