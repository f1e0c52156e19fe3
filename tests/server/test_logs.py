"""The log: request ids, both formats, no secrets, and no forged lines."""

import json
import logging
import sys
from urllib.parse import parse_qs, urlsplit

import httpx
import pytest

from strew.server.logs import JsonFormatter, TextFormatter
from tests.support.server import Server
from tests.support.wire import Wire

FORGERY = "a\n2030-01-01T00:00:00.000Z INFO forged\r\x1b[2J\u2028\u202e\udc80"


def record(message, **attributes):
    return logging.makeLogRecord({"msg": message, "levelname": "INFO", **attributes})


def failure(text):
    try:
        raise ValueError(text)
    except ValueError:
        return sys.exc_info()


def test_a_server_logs_each_request_under_its_id_and_no_secret(tmp_path, postgres_url):
    catalog = postgres_url.replace("strew@", "strew:catalog-password@")
    settings = f'catalog = "{catalog}"\nlog_format = "json"\nlog_level = "debug"\naccess_log = true'
    with Server(tmp_path, settings) as server, server.api() as api:
        s3 = server.s3(signature_version="s3v4")
        s3.create_bucket(Bucket="bucket")
        url = s3.generate_presigned_url("put_object", {"Bucket": "bucket", "Key": 'a\n"b'})
        put = httpx.put(url, content=b"12345", trust_env=False)
        made = api.post("/v1/keys", json={"name": "new"})
        missing = api.get("/v1/buckets/missing")
        refusal = Wire(server).request("GET", "/bucket/missing")

    text = server.log.read_text()
    entries = {entry.get("request_id"): entry for entry in map(json.loads, text.splitlines())}
    assert entries[put.headers["x-amz-request-id"]].items() >= {
        ("port", "s3"),
        ("client", "127.0.0.1"),
        ("key_id", server.access_key),
        ("path", "/bucket/a%0A%22b"),
        ("operation", "PutObject"),
        ("status", 200),
        ("received", 5),
    }
    assert missing.json()["request_id"] == missing.headers["x-request-id"]
    assert entries[missing.headers["x-request-id"]].items() >= {("port", "api"), ("status", 404)}
    assert f"<RequestId>{refusal.headers['x-amz-request-id']}<".encode() in refusal.body
    [signature] = parse_qs(urlsplit(url).query)["X-Amz-Signature"]
    basic = made.request.headers["authorization"].split()[1]
    for secret in (signature, basic, server.secret_key, made.json()["secret"], "catalog-password"):
        assert secret not in text


def test_a_catalog_that_is_away_at_the_start_shows_no_password(tmp_path, postgres):
    catalog = postgres.url("absent").replace("strew@", "strew:catalog-password@")
    server = Server(tmp_path, f'catalog = "{catalog}"')
    assert server.launch().process.wait(60) == 1
    assert "Cannot open the catalog" in server.log.read_text()
    assert "catalog-password" not in server.log.read_text()


def test_users_text_cannot_forge_a_record():
    forged = record(FORGERY, fields={"path": FORGERY}, exc_info=failure(FORGERY))
    first, *rest = TextFormatter().format(forged).splitlines()
    assert first.isprintable() and r"a\n2030" in first
    assert all(line.startswith("    ") and line.isprintable() for line in rest)

    line = JsonFormatter().format(forged)
    assert line.isascii() and line.isprintable()
    assert json.loads(line)["message"] == json.loads(line)["path"] == FORGERY


@pytest.mark.parametrize("formatter", [TextFormatter(), JsonFormatter()])
@pytest.mark.parametrize(
    "quoted",
    [
        "postgresql://strew:hunter2@db/strew",
        "postgresql://strew:a@hunter2@db/strew",
        "host=db password=hunter2 user=strew",
        "https://s3.example.net/b/k?X-Amz-Signature=hunter2&X-Amz-Security-Token=hunter2",
    ],
)
def test_a_secret_that_a_library_quotes_is_masked(formatter, quoted):
    text = formatter.format(record(quoted, exc_info=failure(quoted)))
    assert "hunter2" not in text and "***" in text
