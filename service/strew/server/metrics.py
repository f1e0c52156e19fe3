"""Answers /metrics on the API port, with or without the catalog."""

import asyncio
import contextlib
from collections.abc import Iterable

from prometheus_client import generate_latest
from prometheus_client.core import Metric

from strew.auth import Access
from strew.errors import StrewError
from strew.objects import Store
from strew.server.metrics_store import StoreMetrics
from strew.server.metrics_workers import WorkerMetrics
from strew.web.asgi import App, Receive, Scope, Send

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_DIRECTORY_PATIENCE = 2.0


class MetricsEndpoint:
    """Takes any valid key, so that a scraper's needs no grant. Other requests go on to `app`."""

    def __init__(
        self, app: App, store: Store, access: Access, workers: WorkerMetrics, state: StoreMetrics
    ) -> None:
        self._app = app
        self._store = store
        self._access = access
        self._workers = workers
        self._state = state

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"] != "/metrics" or scope["method"] not in ("GET", "HEAD"):
            await self._app(scope, receive, send)
            return
        scope["operation"] = "metrics"
        try:
            scope["key_id"] = await self._authenticate(scope)
        except StrewError as error:
            await _answer(send, error.status, error.headers, f"{error.message}\n".encode())
            return
        families = [*await self._state.collect(), *self._workers.collect()]
        await _answer(send, 200, {}, generate_latest(_Collected(families)))

    async def _authenticate(self, scope: Scope) -> str:
        # An outage is when metrics matter most, so the keys as last seen will do.
        with contextlib.suppress(StrewError, TimeoutError):
            async with asyncio.timeout(_DIRECTORY_PATIENCE):
                await self._store.directory()
        authorization = dict(scope["headers"]).get(b"authorization", b"").decode("latin-1")
        return self._access.check_basic(self._store.last_directory, authorization).key_id


class _Collected:
    def __init__(self, families: list[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families


async def _answer(send: Send, status: int, extra: dict[str, str], body: bytes) -> None:
    headers = {"content-type": _CONTENT_TYPE, "content-length": str(len(body)), **extra}
    encoded = [(name.encode(), value.encode()) for name, value in headers.items()]
    await send({"type": "http.response.start", "status": status, "headers": encoded})
    await send({"type": "http.response.body", "body": body})
