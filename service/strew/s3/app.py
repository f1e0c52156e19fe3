"""The S3 port: takes each request from its bytes to its operation, and sends the answer."""

import asyncio
import importlib
import logging
import pkgutil
from contextlib import ExitStack, suppress

from strew.auth import Access
from strew.catalog.records import Bucket
from strew.errors import StrewError
from strew.objects import Store
from strew.s3 import operations
from strew.s3.call import Call
from strew.s3.operations.cors import cors_headers
from strew.s3.request import Request
from strew.s3.response import Response, error_response
from strew.s3.routing import find_operation
from strew.web.asgi import Receive, Scope, Send
from strew.web.body import RequestBody
from strew.web.stream import send_stream

log = logging.getLogger(__name__)

_LINGER_SECONDS = 5

for _family in pkgutil.iter_modules(operations.__path__):
    importlib.import_module(f"{operations.__name__}.{_family.name}")


class S3App:
    """Leaves the name of the `operation`, and the `key_id` that signed, in a request's scope."""

    def __init__(
        self, store: Store, access: Access, *, region: str, domain: str | None, body_timeout: float
    ) -> None:
        self._store = store
        self._access = access
        self._region = region
        self._domain = domain and domain.lower()
        self._body_timeout = body_timeout

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        exchange = _Exchange(scope, receive, send, self._body_timeout)
        try:
            with ExitStack() as held:
                await exchange.answer(await self._respond(exchange, scope, held))
        except StrewError as error:
            await exchange.refuse(error)
        except Exception:
            log.exception("A request failed")
            await exchange.refuse(StrewError("InternalError", "The server's log has the cause."))

    async def _respond(self, exchange: "_Exchange", scope: Scope, held: ExitStack) -> Response:
        request = Request(scope, self._domain)
        exchange.begin(request)
        directory = await self._store.directory()
        exchange.allow_origin(directory.buckets.get(request.bucket), request)
        call = Call(
            self._store,
            self._access,
            self._region,
            directory,
            scope,
            request,
            exchange.request_id,
            exchange.body,
            held,
        )
        # A preflight repeats a presigned URL, whose signature is for another method.
        if request.method != "OPTIONS":
            call.authenticate()
        operation = find_operation(request)
        scope["operation"] = operation.name
        return await call.run(operation)


class _Exchange:
    """Sends one answer, and leaves the connection either fit for the next request or closed."""

    def __init__(self, scope: Scope, receive: Receive, send: Send, body_timeout: float) -> None:
        self.request_id: str = scope.get("request_id", "")
        self.body = RequestBody(receive, body_timeout)
        self._scope = scope
        self._receive = receive
        self._send = send
        self._headers: dict[str, str] = {}
        self._has_body = True
        self._expects_continue = False

    def begin(self, request: Request) -> None:
        headers = request.headers
        self._has_body = "transfer-encoding" in headers or headers.get("content-length", "0") != "0"
        self._expects_continue = "expect" in headers

    def allow_origin(self, bucket: Bucket | None, request: Request) -> None:
        if bucket:
            self._headers |= cors_headers(bucket, request)

    async def refuse(self, error: StrewError) -> None:
        resource = self._scope["raw_path"][:4096].decode("latin-1")
        await self.answer(error_response(error, resource, self.request_id))

    async def answer(self, response: Response) -> None:
        if self._expects_continue and not self._has_body and response.status < 300:
            # Reading sends the "100 Continue", without which botocore misreads its next answer.
            await self._discard_body()
        headers, status, body = self._headers | response.headers, response.status, response.body
        unread = (self._has_body or self._expects_continue) and not self.body.finished
        if unread:
            headers["connection"] = "close"
        if isinstance(body, bytes) and status not in (204, 304):
            headers.setdefault("content-length", str(len(body)))
        encoded = [(name.encode(), value.encode("latin-1")) for name, value in headers.items()]
        if not isinstance(body, bytes):
            await send_stream(self._receive, self._send, status, encoded, body)
            return
        await self._send({"type": "http.response.start", "status": status, "headers": encoded})
        await self._send({"type": "http.response.body", "body": body, "more_body": unread})
        if unread:
            # Closing on a client that is still sending would reset it before it read the answer.
            await self._discard_body()
            await self._send({"type": "http.response.body"})

    async def _discard_body(self) -> None:
        with suppress(StrewError, TimeoutError):
            async with asyncio.timeout(_LINGER_SECONDS):
                async for _ in self.body:
                    pass
