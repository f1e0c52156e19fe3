"""Works through many files or objects, several at once."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

from strew.cli.arguments import Remote
from strew.cli.client import Api, Refusal, Unreachable
from strew.cli.output import Failure, complain
from strew.cli.progress import progress_bar

Advance = Callable[[int], None]

_AT_ONCE = 8
_PAGE = 1000


class Task(NamedTuple):
    name: str
    size: int | None
    run: Callable[[Advance], None]


class Outcome(NamedTuple):
    done: int
    failed: int
    moved: int


class _Stopped(Exception):
    pass


def run_all(label: str, tasks: Sequence[Task], *, of_bytes: bool = True) -> Outcome:
    """One that fails is reported, and the others go on."""
    waiting, lock, stop = iter(tasks), threading.Lock(), threading.Event()
    sizes = [task.size for task in tasks if task.size is not None]
    finished: list[int] = []

    def attempt(task: Task) -> None:
        moved = 0

        def advance(steps: int) -> None:
            nonlocal moved
            if stop.is_set():
                raise _Stopped
            moved += steps
            bar.advance(steps)

        try:
            task.run(advance)
            finished.append(moved)
        except (Unreachable, BrokenPipeError):
            stop.set()
            raise
        except (Failure, OSError) as error:
            complain(error, task.name)
        except _Stopped:
            pass

    def work() -> None:
        while not stop.is_set():
            with lock:
                task = next(waiting, None)
            if task is None:
                return
            attempt(task)

    total = sum(sizes) if len(sizes) == len(tasks) else None
    with _tidy_on_sigterm(), progress_bar(label, total, of_bytes=of_bytes) as bar:
        _on_threads(work, min(len(tasks), _AT_ONCE), stop)
    return Outcome(len(finished), len(tasks) - len(finished), sum(finished))


@contextmanager
def _tidy_on_sigterm() -> Iterator[None]:
    """Take it as Ctrl-C, so that half-written files are removed."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _on_threads(work: Callable[[], None], count: int, stop: threading.Event) -> None:
    if count <= 1:
        work()  # Here Ctrl-C reaches it, even while it waits for standard input.
        return
    with ThreadPoolExecutor(count) as pool:
        try:
            for worker in [pool.submit(work) for _ in range(count)]:
                worker.result()
        finally:
            stop.set()


def pages(api: Api, remote: Remote, listing: str, delimiter: str = "") -> Iterator[dict[str, Any]]:
    """`listing` is "objects" or "versions"."""
    query = {"prefix": remote.key, "delimiter": delimiter, "limit": _PAGE}
    while True:
        page = api.call("GET", remote.route(f"/{listing}"), params=query)
        yield page
        if page["next"] is None:
            return
        query |= {"after": page["next"], "after_version": page.get("next_version")}


def everything(api: Api, folder: Remote, listing: str = "objects") -> list[dict[str, Any]]:
    return [entry for page in pages(api, folder, listing) for entry in page[listing]]


def check_bucket(api: Api, remote: Remote) -> None:
    """Meet a wrong name once, and before any file is read."""
    if not api.has_key:
        return  # A public bucket need not show its settings.
    try:
        api.call("GET", remote.route())
    except Refusal as refusal:
        if refusal.code == "NoSuchBucket":
            raise Failure(f"There is no bucket {remote.bucket}. `strew ls` lists them.") from None
