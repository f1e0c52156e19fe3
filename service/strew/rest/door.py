"""What every request on the API port passes through, before and after its route."""

import asyncio
import logging
from contextlib import suppress
from urllib.parse import unquote_to_bytes

from fastapi import Request

from strew.errors import StrewError
from strew.rest.problems import problem_response
from strew.web.asgi import App, Message, Receive, Scope, Send
from strew.web.body import RequestBody

log = logging.getLogger(__name__)

_LINGER_SECONDS = 5
_SAFE_METHODS = ("GET", "HEAD", "OPTIONS")
_DEFAULT_HEADERS = {
    b"cache-control": b"no-store",
    b"content-security-policy": b"default-src 'none'; frame-ancestors 'none'; sandbox",
    b"cross-origin-resource-policy": b"same-origin",
    b"x-content-type-options": b"nosniff",
}


class Door:
    """Leaves the `body` in each request's scope."""

    def __init__(self, app: App, body_timeout: float) -> None:
        self._app = app
        self._body_timeout = body_timeout

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope["body"] = RequestBody(receive, self._body_timeout)
        request = Request(scope)
        answer = _Answer(request, send)
        try:
            _refuse_bad_text(scope)
            _refuse_other_origins(request)
            await self._app(scope, receive, answer.send)
            return
        except StrewError as error:
            refusal = error
        except Exception:
            log.exception("The request failed")
            refusal = StrewError("InternalError", "The server's log has the cause.")
        if not answer.begun:
            await problem_response(request, refusal)(scope, receive, answer.send)


class _Answer:
    """Adds the common headers, and closes a connection whose request was not read to its end."""

    def __init__(self, request: Request, send: Send) -> None:
        self.begun = False
        self._request = request
        self._body: RequestBody = request.scope["body"]
        self._send = send

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self.begun = True
            message["headers"] = self._completed(list(message.get("headers", ())))
        elif not message.get("more_body") and self._unread:
            await self._send({**message, "more_body": True})
            await self._linger()
            message = {"type": "http.response.body"}
        await self._send(message)

    @property
    def _unread(self) -> bool:
        headers = self._request.headers
        has_body = "transfer-encoding" in headers or headers.get("content-length", "0") != "0"
        return has_body and not self._body.finished

    def _completed(self, headers: list[tuple[bytes, bytes]]) -> list[tuple[bytes, bytes]]:
        added = _DEFAULT_HEADERS | ({b"connection": b"close"} if self._unread else {})
        given = {name for name, _ in headers}
        return headers + [pair for pair in added.items() if pair[0] not in given]

    async def _linger(self) -> None:
        """Closing on a client that is still sending would reset it before it read the answer."""
        with suppress(StrewError, TimeoutError):
            async with asyncio.timeout(_LINGER_SECONDS):
                async for _ in self._body:
                    pass


def _refuse_bad_text(scope: Scope) -> None:
    """The framework would put U+FFFD for bad bytes, and so make two keys one."""
    try:
        unquote_to_bytes(scope["raw_path"]).decode()
        unquote_to_bytes(scope["query_string"].decode("ascii")).decode()
    except UnicodeDecodeError:
        raise StrewError("InvalidURI", "A URL must be percent-encoded UTF-8.") from None


def _refuse_other_origins(request: Request) -> None:
    """A browser adds the Basic credentials that it has cached to any page's requests."""
    if request.method in _SAFE_METHODS:
        return
    headers = request.headers
    if site := headers.get("sec-fetch-site"):
        foreign = site not in ("same-origin", "none")
    else:
        origin = headers.get("origin")
        foreign = origin is not None and origin.partition("://")[2] != headers.get("host")
    if foreign:
        raise StrewError("AccessForbidden", "A page from another origin may change nothing here.")
