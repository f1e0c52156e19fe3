"""Tells the names that Strew makes from all others."""

import re

_PART = r"[A-Za-z0-9-][A-Za-z0-9.-]*"
_NAME = re.compile(rf"{_PART}(?:/{_PART})*")


def is_name(text: str) -> bool:
    return _NAME.fullmatch(text) is not None


def checked(name: str) -> str:
    """Refuse a name that could reach outside the backend, or that a listing would not show."""
    if not is_name(name):
        raise ValueError(f"{name!r} is not a name that a backend can hold")
    return name
