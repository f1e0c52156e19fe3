"""Sends files, so that what is stored is what was read."""

import base64
import hashlib
import mimetypes
import os
import stat
import sys
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

from strew.cli.arguments import Remote
from strew.cli.batches import Advance, Task
from strew.cli.client import Api, Refusal
from strew.cli.output import Failure

CHUNK_BYTES = 1 << 20
_CHANGED = "It changed while it was being sent, so nothing was stored."


def upload_tasks(api: Api, source: str, remote: Remote) -> list[Task]:
    if source == "-":
        return [Task("standard input", None, partial(_send_stream, api, sys.stdin.buffer, remote))]
    facts = os.stat(source)
    name = os.path.basename(source.rstrip("/"))
    if stat.S_ISDIR(facts.st_mode):
        inside = remote.is_folder and name not in ("", ".", "..")
        return list(_walk(api, source, (remote.child(name) if inside else remote).as_folder()))
    target = remote.child(name) if remote.is_folder else remote
    size = facts.st_size if stat.S_ISREG(facts.st_mode) else None
    return [Task(source, size, partial(_send, api, source, target))]


def _walk(api: Api, folder: str, remote: Remote) -> Iterator[Task]:
    try:
        with os.scandir(folder) as scan:
            entries = sorted(scan, key=lambda entry: entry.name)
    except OSError as error:
        yield _failing(folder, error)
        return
    for entry in entries:
        try:
            if entry.is_dir(follow_symlinks=False):
                yield from _walk(api, entry.path, remote.child(entry.name + "/"))
            elif entry.is_file():
                send = partial(_send, api, entry.path, remote.child(entry.name))
                yield Task(entry.path, entry.stat().st_size, send)
            else:
                yield _failing(entry.path, Failure("It is not a file, nor a link to one."))
        except OSError as error:
            yield _failing(entry.path, error)


def _failing(name: str, error: Exception) -> Task:
    def fail(_: Advance) -> None:
        raise error

    return Task(name, 0, fail)


def _send(api: Api, path: str, remote: Remote, advance: Advance) -> None:
    with open(path, "rb") as file:
        if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
            _send_file(api, file, remote, advance)
        else:
            _send_stream(api, file, remote, advance)


def _send_file(api: Api, file: BinaryIO, remote: Remote, advance: Advance) -> None:
    """Hashed first, so the server refuses a body that differs before it replaces anything."""
    md5 = hashlib.md5(usedforsecurity=False)
    while chunk := file.read(CHUNK_BYTES):
        md5.update(chunk)
        advance(0)
    size = file.tell()
    file.seek(0)

    def chunks() -> Iterator[bytes]:
        while left := size - file.tell():
            if not (chunk := file.read(min(left, CHUNK_BYTES))):
                raise Failure(_CHANGED)
            yield chunk
            advance(len(chunk))

    headers = {"content-length": str(size), "content-md5": base64.b64encode(md5.digest()).decode()}
    try:
        _put(api, remote, chunks(), headers)
    except Refusal as refusal:
        raise Failure(_CHANGED) if refusal.code == "BadDigest" else refusal from None


def _send_stream(api: Api, stream: BinaryIO, remote: Remote, advance: Advance) -> None:
    md5 = hashlib.md5(usedforsecurity=False)

    def chunks() -> Iterator[bytes]:
        # Whatever has come is sent on, or a slow pipe would look like a stalled client.
        while chunk := stream.read1(CHUNK_BYTES):  # type: ignore[attr-defined]
            md5.update(chunk)
            yield chunk
            advance(len(chunk))

    if _put(api, remote, chunks(), {}) != md5.hexdigest():
        raise Failure(f"{remote} was stored with other bytes than were sent. Send it again.")


def _put(api: Api, remote: Remote, chunks: Iterator[bytes], headers: dict[str, str]) -> str:
    kind, compression = mimetypes.guess_type("file" + os.path.splitext(remote.key)[1])
    if kind and not compression:
        headers = {**headers, "content-type": kind}
    query = {"key": remote.key}
    stored = api.call("PUT", remote.route("/object"), params=query, content=chunks, headers=headers)
    return str(stored["etag"])
