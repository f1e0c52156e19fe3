"""One worker process: the store, the two ports and the jobs, on one event loop."""

import asyncio
from collections.abc import Callable

from strew.auth import Access
from strew.objects import Store
from strew.s3.app import S3App
from strew.server.http import HttpServer
from strew.server.listeners import Listeners
from strew.server.metrics_ledger import Ledger
from strew.server.metrics_workers import WorkerMetrics
from strew.server.observed import Observed
from strew.server.root_key import root_key
from strew.server.settings import Settings
from strew.server.wiring import store_options
from strew.web.asgi import App


async def run_gateway(
    settings: Settings, listeners: Listeners, ledger: Ledger, on_ready: Callable[[Store], None]
) -> None:
    """Serve until asked to stop, then finish the requests in flight."""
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
        metrics = WorkerMetrics(store, ledger)
        on_ready(store)
        await _serve({"s3": s3}, settings, listeners, metrics)
    finally:
        await store.close()


async def _serve(
    apps: dict[str, App], settings: Settings, listeners: Listeners, metrics: WorkerMetrics
) -> None:
    serving = []
    for port, app in apps.items():
        observed = Observed(app, port, log_access=settings.access_log)
        metrics.ports.append(observed)
        serving.append(HttpServer(observed, settings).serve([getattr(listeners, port)]))
    publishing = asyncio.create_task(metrics.keep_publishing())
    try:
        await asyncio.gather(*serving)
    finally:
        publishing.cancel()
