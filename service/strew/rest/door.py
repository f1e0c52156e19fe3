"""What every request on the API port passes through, before and after its route."""

from urllib.parse import unquote_to_bytes

from fastapi import Request

from strew.errors import StrewError
from strew.rest.problems import problem_response
from strew.web.asgi import App, Message, Receive, Scope, Send
from strew.web.exchange import Exchange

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
        exchange = Exchange(scope, receive, send, self._body_timeout)
        scope["body"] = exchange.body
        request = Request(scope)

        async def answer(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = _with_defaults(list(message.get("headers", ())))
            await exchange.send(message)

        try:
            _refuse_bad_text(scope)
            _refuse_other_origins(request)
            await self._app(scope, receive, answer)
        except Exception as error:
            if refusal := exchange.refusal(error):
                await problem_response(request, refusal)(scope, receive, answer)


def _with_defaults(headers: list[tuple[bytes, bytes]]) -> list[tuple[bytes, bytes]]:
    given = {name for name, _ in headers}
    return headers + [pair for pair in _DEFAULT_HEADERS.items() if pair[0] not in given]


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
