"""One worker process: the store, the two ports and the jobs, on one event loop."""

import asyncio
import signal
from collections.abc import Callable

from strew.auth import Access
from strew.objects import Store
from strew.s3.app import S3App
from strew.server.http import HttpServer
from strew.server.listeners import Listeners
from strew.server.root_key import root_key
from strew.server.settings import Settings
from strew.server.wiring import store_options


async def run_gateway(
    settings: Settings, listeners: Listeners, on_ready: Callable[[Store], None]
) -> None:
    """Serve until SIGTERM or SIGINT, then finish the requests in flight."""
    store = await Store.open(store_options(settings))
    try:
        access = Access(store, *root_key(settings))
        s3 = S3App(
            store,
            access,
            region=settings.region,
            domain=settings.domain,
            body_timeout=settings.body_timeout,
        )
        servers = {HttpServer(s3, settings): listeners.s3}
        _stop_on_signals(list(servers))
        on_ready(store)
        await asyncio.gather(*(server.serve([socket]) for server, socket in servers.items()))
    finally:
        await store.close()


def _stop_on_signals(servers: list[HttpServer]) -> None:
    def stop(number: int) -> None:
        for server in servers:
            server.force_exit = server.should_exit and number == signal.SIGINT
            server.should_exit = True

    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop, number)
