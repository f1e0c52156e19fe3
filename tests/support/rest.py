"""Clients of a real server's API port: httpx, and the CLI in the test's own process."""

import uuid

from typer.testing import CliRunner

from strew.cli.main import app


def new_bucket(api, **settings):
    name = f"b-{uuid.uuid4().hex[:12]}"
    api.put(f"/v1/buckets/{name}", json=settings).raise_for_status()
    return name


def problem(response):
    """The status and code of a refusal, which must be problem JSON."""
    assert response.headers["content-type"] == "application/problem+json"
    document = response.json()
    assert document["status"] == response.status_code
    assert document["detail"] and document["title"]
    return response.status_code, document["code"]


def run_cli(server, *args, expect=0, input=None, env=None):
    """In `env`, None unsets a variable."""
    ours = {name: value for name, value in server.environment.items() if name.startswith("STREW_")}
    result = CliRunner().invoke(
        app, list(map(str, args)), input, ours | (env or {}), catch_exceptions=False
    )
    assert result.exit_code == expect, result.output
    return result


def lose_backends(server, *names):
    """Each folder goes in one step: deleting it file by file would race with the journal."""
    for name in names:
        server.backend_folder(name).rename(server.folder / f"lost-{uuid.uuid4().hex}")
