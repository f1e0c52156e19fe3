"""Identifiers that need no coordination: microseconds, then random bits, in hex."""

import random
import time

_TIME_DIGITS = 14
_random = random.Random()


def new_id(after: str = "0") -> str:
    """32 digits that sort after `after`, whatever the clock says."""
    moment = max(time.time_ns() // 1000, int(after[:_TIME_DIGITS], 16) + 1)
    return f"{moment:014x}{_random.getrandbits(72):018x}"


def new_attempt() -> str:
    """22 digits that tell one try at writing a shard from every other."""
    return new_id()[:22]


def time_of(identifier: str) -> float:
    return int(identifier[:_TIME_DIGITS], 16) / 1e6


def is_id(text: str) -> bool:
    return len(text) == 32 and not text.strip("0123456789abcdef")
