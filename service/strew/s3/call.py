"""What an operation is given."""

from dataclasses import dataclass

from strew.s3.request import Request


@dataclass(slots=True)
class Call:
    request: Request
