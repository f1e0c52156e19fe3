"""uvicorn, with the limits on a request's head that it lacks."""

import asyncio
import contextlib
from collections.abc import Iterator

import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from strew.server.settings import Settings
from strew.web.asgi import App

_MAX_HEAD_BYTES = 256 << 10
_MAX_CONNECTIONS = 4096
_SHUTDOWN_PATIENCE = 60


class _Protocol(HttpToolsProtocol):
    """Drops a client whose request head never ends, in bytes or in time."""

    _head_bytes: int | None = 0
    _head_deadline: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._head_deadline = self.loop.call_later(self.timeout_keep_alive, transport.abort)

    def connection_lost(self, exc: Exception | None) -> None:
        self._cancel_deadline()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        was_in_head = self._head_bytes is not None
        super().data_received(data)
        if not self._head_bytes:
            return
        self._head_bytes += len(data) * was_in_head
        if self._head_bytes > _MAX_HEAD_BYTES:
            self.send_400_response(f"The request's head is over {_MAX_HEAD_BYTES:,} bytes.")
        elif self._head_deadline is None:
            self._head_deadline = self.loop.call_later(
                self.timeout_keep_alive, self.transport.abort
            )

    def on_message_begin(self) -> None:
        self._head_bytes = 1
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._head_bytes = None
        self._cancel_deadline()
        super().on_headers_complete()

    def _cancel_deadline(self) -> None:
        if self._head_deadline:
            self._head_deadline.cancel()
            self._head_deadline = None


class HttpServer(uvicorn.Server):
    def __init__(self, app: App, settings: Settings) -> None:
        tls = settings.tls
        config = uvicorn.Config(
            app,
            http=_Protocol,
            interface="asgi3",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            limit_concurrency=_MAX_CONNECTIONS,
            timeout_keep_alive=max(1, round(settings.idle_timeout)),
            timeout_graceful_shutdown=_SHUTDOWN_PATIENCE,
            ssl_certfile=tls.cert_file if tls else None,
            ssl_keyfile=tls.key_file if tls else None,
        )
        super().__init__(config)

    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The gateway has two of these, and handles signals for both."""
        yield
