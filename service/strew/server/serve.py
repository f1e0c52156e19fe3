"""`strew serve`: one gateway in this process, or several under its care."""

import asyncio
import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess

import uvloop

from strew.objects import Store
from strew.server.gateway import run_gateway
from strew.server.listeners import Listeners, address_of, listen
from strew.server.logs import start_logging
from strew.server.root_key import root_key
from strew.server.settings import Settings
from strew.server.tuning import tune_process
from strew.server.wiring import store_options

log = logging.getLogger(__name__)

_RESTART_DELAY = 1.0


def serve(settings: Settings) -> None:
    """Returns after SIGTERM or SIGINT. A store that cannot be opened is a StartupError."""
    start_logging(settings)
    listeners = listen(settings)

    def announce(store: Store) -> None:
        s3, api = (address_of(listener, settings) for listener in listeners[0])
        log.info("Serving S3 on %s, and the console and REST API on %s", s3, api)

    if settings.workers == 1:
        _work(settings, listeners[0], announce)
        return
    asyncio.run(_open_once(settings, announce))
    _supervise(settings, listeners)


async def _open_once(settings: Settings, announce: Callable[[Store], None]) -> None:
    """Meet any fault here, once, and not in every worker."""
    store = await Store.open(store_options(settings))
    try:
        root_key(settings)
        announce(store)
    finally:
        await store.close()


def _work(settings: Settings, listeners: Listeners, on_ready: Callable[[Store], None]) -> None:
    tune_process()
    uvloop.run(run_gateway(settings, listeners, on_ready))


def _work_for_parent(settings: Settings, listeners: Listeners) -> None:
    parent = multiprocessing.parent_process()
    assert parent

    def end_with_parent() -> None:
        parent.join()
        os.kill(os.getpid(), signal.SIGKILL)

    threading.Thread(target=end_with_parent, daemon=True).start()
    start_logging(settings)
    _work(settings, listeners, lambda store: None)


def _supervise(settings: Settings, listeners: list[Listeners]) -> None:
    workers: dict[BaseProcess, Listeners] = {}
    stopping = False

    def start(pair: Listeners) -> None:
        context = multiprocessing.get_context("spawn")
        worker = context.Process(target=_work_for_parent, args=(settings, pair))
        worker.start()
        workers[worker] = pair
        if stopping:
            worker.terminate()

    def stop(*_: object) -> None:
        nonlocal stopping
        stopping = True
        for worker, pair in workers.items():
            worker.terminate()
            for listener in pair:
                listener.close()

    signal.signal(signal.SIGTERM, stop)
    signal.signal(signal.SIGINT, stop)
    for pair in listeners:
        start(pair)
    while workers:
        wait([worker.sentinel for worker in workers])
        for worker in [worker for worker in workers if not worker.is_alive()]:
            pair = workers.pop(worker)
            if not stopping:
                log.error("A worker ended with status %s. Starting another.", worker.exitcode)
                time.sleep(_RESTART_DELAY)
            if not stopping:
                start(pair)
