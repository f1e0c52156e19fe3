"""What an operation answers with."""

from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass, field

from strew.errors import StrewError
from strew.s3 import xml


@dataclass(slots=True)
class Response:
    """Header names are lower case. A streamed body brings its own content-length."""

    status: int = 200
    headers: dict[str, str] = field(default_factory=dict)
    body: bytes | AsyncIterator[bytes | memoryview] = b""


def xml_response(
    root: str, content: Mapping[str, object] | str, headers: Mapping[str, str] | None = None
) -> Response:
    """See `xml.render` for the shape of the content."""
    document = xml.render(root, {"@xmlns": xml.NAMESPACE, "": content})
    return _document(200, document, headers or {})


def error_response(error: StrewError, resource: str, request_id: str) -> Response:
    fields = {
        "Code": error.code,
        "Message": error.message,
        "Resource": resource,
        "RequestId": request_id,
    }
    return _document(error.status, xml.render("Error", fields), error.headers)


def _document(status: int, document: str, headers: Mapping[str, str]) -> Response:
    body = xml.DECLARATION + document.encode(errors="replace")
    return Response(status, {"content-type": "application/xml", **headers}, body)
