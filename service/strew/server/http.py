"""uvicorn, with the limits that it lacks."""

import asyncio
import contextlib
import ssl
import time
from collections import deque
from collections.abc import Iterator
from typing import NoReturn, cast

import httptools
import uvicorn
from uvicorn.protocols.http.flow_control import HIGH_WATER_LIMIT
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from strew.errors import StartupError
from strew.server import stopping
from strew.server.long_body import LOOP_PIECE, LongBody
from strew.server.settings import Settings, TlsSettings
from strew.web.asgi import App, Scope

_MAX_HEAD_BYTES = 256 << 10
_MAX_CONNECTIONS = 4096
_SHUTDOWN_PATIENCE = 60


class _Protocol(HttpToolsProtocol):
    """Drops a client that sends without getting anywhere, whether in bytes or in time.

    It notes in a request's scope when the `head_arrived`, and that the whole `body_arrived`.
    """

    _bytes_since_progress = 0
    _deadline: asyncio.TimerHandle | None = None
    _unparsed_body = 0
    _long_body: LongBody | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._overtaken: deque[RequestResponseCycle] = deque()
        self._expect_request()

    def connection_lost(self, exc: Exception | None) -> None:
        self._cancel_deadline()
        self._unset_keepalive_if_required()
        super().connection_lost(exc)
        for cycle in self._overtaken:  # uvicorn tells only the last of pipelined requests.
            cycle.disconnected = True
            cycle.message_event.set()
        if self.cycle:
            self.cycle.body = bytearray()  # Unread for good, and part of a reference cycle.

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        if self._long_body:
            data = self._take_long_body(self._long_body, data)
        self._bytes_since_progress += len(data)
        try:
            self._parse(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self.send_400_response("The request is not valid HTTP/1.1.")
            return
        if self._bytes_since_progress > _MAX_HEAD_BYTES:
            self.send_400_response(f"The head or trailer is over {_MAX_HEAD_BYTES:,} bytes.")
        elif self.cycle is None or self.cycle.response_complete:
            self._expect_request()
        elif self._unparsed_body > LOOP_PIECE and self.scheme == "http":
            # Not under TLS, where the socket holds ciphertext.
            self._long_body = LongBody(self.cycle, self._unparsed_body, self.tasks)
            self._unparsed_body = 0
            self._restart_parser()

    def on_headers_complete(self) -> None:
        if self.parser.should_upgrade():
            return
        self._bytes_since_progress = 0
        self._cancel_deadline()
        if self.cycle is None or self.cycle.response_complete:
            # Not for a pipelined request, which must also see what those before it have yet to do.
            cast(Scope, self.scope)["head_arrived"] = time.monotonic_ns()
        else:
            self._overtaken.append(self.cycle)
        super().on_headers_complete()
        # The parser has checked it, and refused a second one or one beside Transfer-Encoding.
        length = dict(self.headers).get(b"content-length", b"")
        self._unparsed_body = int(length.lstrip(b"0") or 0)
        self.headers = []  # Trailers would otherwise join the headers of a running request.

    def on_body(self, body: bytes) -> None:
        self._bytes_since_progress = 0
        self._unparsed_body -= len(body)
        if len(body) > HIGH_WATER_LIMIT and not (self.cycle.body or self.cycle.response_complete):
            # Gathering it would copy it in, and then out again.
            self.cycle.body = body  # type: ignore[assignment]
            body = b""
        super().on_body(body)

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            cast(Scope, self.scope)["body_arrived"] = True
            super().on_message_complete()

    def on_response_complete(self) -> None:
        if self._overtaken:
            self._overtaken.popleft()
        super().on_response_complete()

    def _take_long_body(self, body: LongBody, data: bytes) -> bytes:
        """Returns what is for the parser: the start of the next request, if one may follow."""
        piece = data[: body.left]
        if piece:
            body.left -= len(piece)
            self.on_body(piece)
            if not body.left:
                super().on_message_complete()
        if body.left or not self.cycle.keep_alive:
            return b""
        self._long_body = None
        return data[len(piece) :]

    def _restart_parser(self) -> None:
        self.parser = httptools.HttpRequestParser(self)
        # As uvicorn's own: what follows "Connection: close" is ignored, and spoils no answer.
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)

    def _parse(self, data: bytes) -> None:
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as offer:
            # Java and curl offer HTTP/2 like this, and the parser then skips the request's body.
            head = self._head_without_upgrade()
            self._restart_parser()
            self.parser.feed_data(head + data[offer.args[0] :])

    def _head_without_upgrade(self) -> bytes:
        version = self.parser.get_http_version().encode()
        lines = [b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, version)]
        lines += [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
        return b"\r\n".join(lines) + b"\r\n\r\n"

    def _expect_request(self) -> None:
        if self._deadline is None:
            self._deadline = self.loop.call_later(self.timeout_keep_alive, self.transport.abort)

    def _cancel_deadline(self) -> None:
        if self._deadline:
            self._deadline.cancel()
            self._deadline = None


class HttpServer(uvicorn.Server):
    """Serves until the process is asked to stop, then finishes the requests in flight."""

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
            proxy_headers=bool(settings.trusted_proxies),
            forwarded_allow_ips=list(settings.trusted_proxies),
            server_header=False,
            limit_concurrency=_MAX_CONNECTIONS,
            timeout_keep_alive=max(1, round(settings.idle_timeout)),
            timeout_graceful_shutdown=_SHUTDOWN_PATIENCE,
            ssl_certfile=tls.cert_file if tls else None,
            ssl_keyfile=tls.key_file if tls else None,
        )
        super().__init__(config)

    async def on_tick(self, counter: int) -> bool:
        return await super().on_tick(counter) or stopping.asked()

    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """They are the whole process's, and not one port's."""
        yield


def check_tls(tls: TlsSettings) -> None:
    def refuse_passphrase() -> NoReturn:
        raise StartupError(f"[tls] key_file {tls.key_file} has a passphrase; remove it.")

    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(tls.cert_file, tls.key_file, refuse_passphrase)
    except OSError as error:
        mismatched = "MISMATCH" in str(error)
        cause = "the key is not that certificate's" if mismatched else "both must be PEM files"
        raise StartupError(
            f"Cannot use [tls] cert_file {tls.cert_file} with key_file {tls.key_file}: {cause}."
        ) from None
