"""schemathesis drives every operation of the OpenAPI description, with good and bad input."""

import subprocess
import sys

import pytest

from tests.support.fuzz import SCALE
from tests.support.rest import new_bucket
from tests.support.server import Server

CHECKS = "not_a_server_error,content_type_conformance,response_schema_conformance"
PHASES = "fuzzing" if SCALE == 1 else "examples,coverage,fuzzing,stateful"


@pytest.mark.fuzz
def test_no_request_gets_a_500_or_an_undescribed_answer(tmp_path):
    with Server(tmp_path, "[jobs]\nenabled = false") as server, server.api() as api:
        bucket = new_bucket(api, versioning="enabled")
        api.put(f"/v1/buckets/{bucket}/objects/k", content=b"data")
        # Or nearly every request would end at NoSuchBucket.
        (tmp_path / "schemathesis.toml").write_text(
            f'[parameters]\n"path.bucket" = "{bucket}"\n"path.name" = "disk1"\n'
        )
        command = [
            sys.executable,
            "-m",
            "schemathesis.cli",
            "run",
            f"{server.api_url}/openapi.json",
        ]
        command += ["--auth", f"{server.access_key}:{server.secret_key}", "--checks", CHECKS]
        command += ["--seed", "1", "--max-examples", str(2 * SCALE), "--phases", PHASES]
        result = subprocess.run(
            command, cwd=tmp_path, env={"no_proxy": "*"}, capture_output=True, text=True
        )
    assert "Traceback" not in server.log.read_text()
    assert result.returncode == 0, result.stdout + result.stderr
