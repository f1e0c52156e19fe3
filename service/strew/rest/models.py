"""What the bodies of all requests and answers have in common."""

from datetime import UTC, datetime

from pydantic import BaseModel, ConfigDict


class Answer(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, from_attributes=True)


class Wish(BaseModel):
    """A request's body. A misspelt field is refused, or its setting would silently not hold."""

    model_config = ConfigDict(use_attribute_docstrings=True, extra="forbid", strict=True)


def moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
