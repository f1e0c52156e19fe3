import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

from tests.support.ports import free_port
from tests.support.rest import lose_backends, run_cli
from tests.support.server import Server
from tests.support.store import noise
from tests.support.tls import tls_server

NO_KEY = {"STREW_ACCESS_KEY": None, "STREW_SECRET_KEY": None}


class FirstRun(Server):
    """As `make run` starts it: in ./strew-data, with a root key of its own making."""

    def __init__(self, folder):
        super().__init__(folder, '[jobs]\nrepair = "off"')
        self.data = folder / "strew-data"

    @property
    def environment(self):
        return {name: value for name, value in super().environment.items() if name not in NO_KEY}


def test_the_first_run_survives_two_lost_disks_and_heals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    photo = noise(1_000_000)
    Path("cat.jpg").write_bytes(photo)
    with FirstRun(tmp_path) as server:
        strew = partial(run_cli, server, env=NO_KEY)
        strew("bucket", "create", "photos")
        strew("put", "cat.jpg", "photos/")
        assert strew("status").stdout.startswith("Safe. ")
        what_if = strew("status", *(f"--without=disk{n}" for n in (1, 2, 3)), expect=1).stdout
        assert what_if.startswith("If disk1, disk2, disk3 died now:\nUnreadable.")

        lose_backends(server, "disk1", "disk2")
        strew("get", "photos/cat.jpg", "copy")
        assert Path("copy").read_bytes() == photo
        status = strew("status").stdout
        assert status.startswith("At risk. ") and "strew backend replace disk1" in status
        assert "do not survive that device" in status
        assert server.log.read_text().count("do not survive that device") == 1

        assert "incomplete" in strew("repair", expect=1).stdout
        strew("backend", "replace", "disk1", expect=1)
        strew("backend", "replace", "disk2")
        for job in (["scrub", "--deep"], ["gc"], ["rebalance"], ["lifecycle"], ["repair"]):
            assert json.loads(strew(*job, "--json", "--rate", "1 GB/s").stdout)["kind"] == job[0]
        assert json.loads(strew("status", "--json").stdout)["verdict"] == "safe"

        assert "strew recode" in strew("bucket", "set", "photos", "--scheme", "2+2").stdout
        assert "to read: " in strew("recode", "--dry-run").stdout
        assert "1 segment to recode" in strew("status").stdout
        strew("recode")
        strew("backend", "drain", "disk3")
        assert "draining" in strew("backend", "list").stdout
        strew("backend", "drain", "disk3", "--undo")
        assert "draining" not in strew("backend", "list").stdout
        assert "not changed" in strew("backend", "reload").stdout
        last = strew("job", "list").stdout.splitlines()[1].split()[0]
        strew("job", "wait", last)
        strew("job", "cancel", last, expect=1)

        lose_backends(server, "disk1", "disk2", "disk3", "disk4", "disk5")
        strew("get", "photos/cat.jpg", "copy", expect=1)
        assert Path("copy").read_bytes() == photo


def test_bucket_settings(strew, api):
    flags = ["--scheme", "3+1", "--code", "XOR", "--ecc", "burst", "--quota", "2 GiB"]
    made = strew("bucket", "create", "cli-settings", *flags, "--versioning").stdout
    assert "3+1 xor, ecc burst, versioning enabled, quota 2.0 GiB" in made
    flags = ["--ecc", "off", "--quota", "off", "--object-lock", "--retention", "governance:3d"]
    strew("bucket", "set", "cli-settings", *flags, "--backends", "disk1,disk2,disk3,disk4")
    shown = api.get("/v1/buckets/cli-settings").json()
    assert (shown["ecc"], shown["quota"], len(shown["backends"])) == (None, None, 4)
    assert shown["retention"] == {"mode": "governance", "days": 3, "years": 0}
    assert "retention governance:3d" in strew("bucket", "list").stdout
    assert "cli-settings" in strew("ls").stdout


def test_keys(strew, bucket):
    made = strew("key", "create", "camera", "--grant", f"{bucket}=read", "--grant", "other:write")
    env = dict(line.split("=") for line in made.stdout.splitlines())
    key_id = env["STREW_ACCESS_KEY"]
    assert "may not" in strew("put", "-", f"{bucket}/k", input=b"", env=env, expect=1).stderr
    assert "other=write" in strew("key", "set", key_id, "--grant", f"{bucket}=write").stdout
    assert "other" not in strew("key", "set", key_id, "--grant", "other=none").stdout
    strew("put", "-", f"{bucket}/k", input=b"", env=env)
    listed = strew("key", "list").stdout
    assert key_id in listed and env["STREW_SECRET_KEY"] not in listed
    strew("key", "revoke", key_id)
    assert "refused the key" in strew("ls", bucket, env=env, expect=1).stderr


def test_each_failure_is_one_line_that_names_its_cause(strew, server, bucket):
    nowhere = f"http://127.0.0.1:{free_port()}"
    for command, env, cause in [
        (["status"], {"STREW_API": nowhere}, f"No server answers at {nowhere}"),
        (["status"], {"STREW_API": server.endpoint}, "speaks S3"),
        (["status"], {"STREW_API": "localhost:9001"}, "must be a URL"),
        (["status"], {"STREW_SECRET_KEY": "wrong"}, "refused the key"),
        (["status"], {"STREW_SECRET_KEY": None}, "set both"),
        (["status"], NO_KEY, "no key in strew-data/root.key"),
        (["status", "--without", "moon"], {}, "No backend or zone is named 'moon'"),
        (["put", "absent", bucket], {}, "absent: No such file"),
        (["put", ".", "no-bucket"], {}, "no bucket no-bucket"),
        (["get", "no-bucket/k"], {}, "no bucket no-bucket"),
        (["get", f"{bucket}/k"], {}, f"nothing at {bucket}/k"),
        (["rm", f"{bucket}/k"], {}, f"nothing at {bucket}/k"),
        (["ls", f"{bucket}/k"], {}, f"nothing at {bucket}/k"),
        (["bucket", "create", "Photos"], {}, "lower-case"),
    ]:
        (line,) = strew(*command, env=env, expect=1).output.splitlines()
        assert line.startswith("Error: ") and cause in line
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    "command",
    [
        "put a b bucket/key",
        "put x/a y/a bucket/",
        "put - bucket/",
        "get /key",
        "get bucket/ -",
        "rm bucket/a bucket/b --version 1",
        "gc --rate fast",
        "bucket set bucket",
        "bucket delete bucket/key",
        "key create --grant photos",
        "key revoke ..",
    ],
)
def test_usage_mistakes_exit_with_2(strew, command):
    strew(*command.split(), expect=2)


def test_tls_needs_the_ca_file(tmp_path):
    with tls_server(tmp_path) as server:
        assert "STREW_CA_FILE" in run_cli(server, "ls", expect=1).stderr
        run_cli(server, "ls", env={"STREW_CA_FILE": str(server.certificate)})


def test_a_client_command_loads_no_server_and_uses_no_proxy(server):
    proxy = f"http://127.0.0.1:{free_port()}"
    env = {**server.environment, "http_proxy": proxy, "ALL_PROXY": proxy, "no_proxy": ""}
    command = [sys.executable, "-X", "importtime", "-m", "strew", "bucket", "list"]
    result = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "httpx" in loaded
    assert not loaded & {"numpy", "sqlalchemy", "fastapi", "boto3"}


def test_version(strew):
    assert strew("--version").stdout.startswith("strew 0.")
