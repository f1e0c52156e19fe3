"""What an operation answers with."""

from collections.abc import AsyncGenerator, Mapping
from dataclasses import dataclass, field

from strew.errors import ConditionFailed, StrewError
from strew.s3 import xml


@dataclass(slots=True)
class Response:
    """Header names are lower case."""

    status: int = 200
    headers: dict[str, str] = field(default_factory=dict)
    body: bytes | AsyncGenerator[bytes, None] = b""


def xml_response(
    root: str, content: Mapping[str, object] | str, headers: Mapping[str, str] | None = None
) -> Response:
    """See `xml.render` for the shape of the content."""
    return plain_xml_response(200, root, {"@xmlns": xml.NAMESPACE, "": content}, headers or {})


def error_response(error: StrewError, resource: str, request_id: str) -> Response:
    fields = {
        "Code": error.code,
        "Message": error.message,
        "Condition": error.condition if isinstance(error, ConditionFailed) else None,
        "Resource": resource,
        "RequestId": request_id,
    }
    return plain_xml_response(error.status, "Error", fields, error.headers)


def plain_xml_response(
    status: int, root: str, content: Mapping[str, object], headers: Mapping[str, str]
) -> Response:
    """One of the few documents that S3 gives no namespace."""
    body = xml.DECLARATION + xml.render(root, content).encode(errors="replace")
    return Response(status, {"content-type": "application/xml", **headers}, body)
