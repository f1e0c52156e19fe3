"""Seeded property tests for parsers. `make fuzz` runs the same tests for much longer."""

import asyncio
import os
import random

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

SCALE = int(os.environ.get("FUZZ_SCALE", "1"))
seeds = st.integers(0, 2**32).map(random.Random)

_AWKWARD = [
    *(bytes([byte]) for byte in b"\0\r\n\t\x7f\x80\xb2\xff \"%&'+,-./0:;<=>?\\"),
    *(b"\r\n", b"--", b"%00", b"%0A", b"%ff", b"%ED%A0%80", b"-1", b"1e999", b"9" * 30),
    *(b"9" * 5000, b"&#0;", b"&#xD800;", b"<![CDATA[", b"\\ud800", "\u0130\u0663".encode()),
]


def fuzzed(*strategies, examples=100):
    """Like Hypothesis's `given`, with the same examples on every run."""
    chosen = settings(
        max_examples=examples * SCALE,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    return lambda test: pytest.mark.fuzz(chosen(given(*strategies)(test)))


def mangle(rng, data):
    """Cut, repeat, overwrite or add to a few places."""
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randint(0, len(data))
        end = start + rng.choice([0, 0, 1, 1, 4, 30, len(data)])
        data[start:end] = rng.choice(
            [b"", data[start:end] * 2, rng.randbytes(1), *rng.choices(_AWKWARD, k=4)]
        )
    return bytes(data)


async def in_pieces(rng, data):
    """The data as a network might deliver it."""
    most = rng.choice([1, 3, 50, 5000]) if len(data) < 2000 else 5000
    at = 0
    while at < len(data):
        size = rng.randint(0, most)
        yield data[at : at + size]
        at += size


def collect(stream):
    async def join():
        return b"".join([piece async for piece in stream])

    return asyncio.run(join())
