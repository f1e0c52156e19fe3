"""Shard ECC: checks stored after a block, from which it can be mended without another backend.

No code here can tell a right mend from a wrong one. Each only proposes, and the caller's
checksum decides.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import combinations, islice

from strew.codec import hamming, integer
from strew.codec.integer import IntegerCode, Mend

KINDS = (*integer.KINDS, "hamming")

# Enough to try every reading of ten codewords that each fit both lost and gained bits.
MAX_MIXED_PROPOSALS = 1024


class ShardEcc(ABC):
    """One kind of checks. A frame is `length` protected bytes, followed by their checks."""

    @abstractmethod
    def check_size(self, length: int) -> int:
        """The bytes of checks for `length` protected bytes."""

    @abstractmethod
    def protect(self, frame: memoryview, length: int) -> None:
        """Writes the checks of `frame[:length]` right after it."""

    def mend(
        self, frame: bytes | memoryview, length: int, accept: Callable[[memoryview], bool]
    ) -> bytes | None:
        """The first version of `frame[:length]` that `accept` takes, or None."""
        size = length + self.check_size(length)
        # A frame that was cut short is one more kind of damage.
        whole = memoryview(bytes(frame[:size]).ljust(size, b"\0"))
        data, checks = whole[:length], whole[length:]
        if accept(data):
            return bytes(data)
        for proposal in self._proposals(data, checks):
            if accept(memoryview(proposal)):
                return bytes(proposal)
        return None

    @abstractmethod
    def _proposals(self, data: memoryview, checks: memoryview) -> Iterator[bytearray]:
        """Mended copies of the data, the likeliest first."""


class _IntegerEcc(ShardEcc):
    def __init__(self, kind: str) -> None:
        self._code = IntegerCode(kind)

    def check_size(self, length: int) -> int:
        return self._code.check_size(length)

    def protect(self, frame: memoryview, length: int) -> None:
        self._code.write_checks(frame[:length], frame[length : length + self.check_size(length)])

    def _proposals(self, data: memoryview, checks: memoryview) -> Iterator[bytearray]:
        # A codeword that nothing accounts for is left alone: only its check may be damaged.
        base, doubtful = bytearray(data), []
        for _, accounts in self._code.diagnose(data, checks):
            if len(accounts) == 1:
                accounts[0].apply(base)
            elif accounts:
                doubtful.append(accounts)
        for reading in _readings(doubtful):
            proposal = base.copy()
            for mend in reading:
                mend.apply(proposal)
            yield proposal


class _HammingEcc(ShardEcc):
    def check_size(self, length: int) -> int:
        return hamming.check_size(length)

    def protect(self, frame: memoryview, length: int) -> None:
        hamming.write_checks(frame[:length], frame[length : length + self.check_size(length)])

    def _proposals(self, data: memoryview, checks: memoryview) -> Iterator[bytearray]:
        proposal = bytearray(data)
        try:
            hamming.correct(proposal, checks)
        except ValueError:
            return
        yield proposal


@cache
def shard_ecc(kind: str) -> ShardEcc:
    """The shard ECC of that name."""
    if kind not in KINDS:
        raise ValueError(f"unknown shard ECC {kind!r}: choose from {', '.join(KINDS)}")
    return _HammingEcc() if kind == "hamming" else _IntegerEcc(kind)


def _readings(doubtful: list[list[Mend]]) -> Iterator[Sequence[Mend]]:
    """Ways to choose between lost and gained bits, in the codewords that fit both."""
    yield [lost for lost, _ in doubtful]
    if doubtful:
        yield [gained for _, gained in doubtful]
        yield from islice(_mixed_readings(doubtful), MAX_MIXED_PROPOSALS)


def _mixed_readings(doubtful: list[list[Mend]]) -> Iterator[Sequence[Mend]]:
    """Starts with the fewest wrong bits, then departs from that in ever more codewords."""
    ranked = [sorted(pair, key=lambda mend: mend.bits) for pair in doubtful]
    for departures in range(len(ranked) + 1):
        for departing in combinations(range(len(ranked)), departures):
            yield [pair[index in departing] for index, pair in enumerate(ranked)]
