"""The error classes of the integer asymmetric codes, and the syndromes that they leave.

After Radonjić and Vujičić, "Integer Asymmetric Error Control Codes for Short-Range Optical
Networks". A codeword's check is the sum of its words, each times its coefficient, modulo
2^32 - 1. Its syndrome is the check of what arrived, less the check that arrived.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations, count
from math import comb

import numpy as np
from numpy.typing import NDArray

KINDS = ("burst", "random", "burst-random", "double")
WORD_BITS = 32
MODULUS = 2**WORD_BITS - 1
MAX_WORDS = 64

_BURST_BITS = 5
_RANDOM_BITS = 3
_SIEVE_SPAN = 1 << 15

_Values = NDArray[np.uint64]
# The bits that are wrong, as (word, mask) pairs. The check word comes after the data words.
Pattern = list[tuple[int, int]]


class SyndromeTable:
    """Every pattern of 1 -> 0 errors in a class, sorted by its syndrome."""

    def __init__(self, kind: str, coefficients: Sequence[int]) -> None:
        require_shape(kind, len(coefficients))
        self._masks = _masks(kind)
        self._paired = kind == "double"
        syndromes = np.concatenate([_word_syndromes(kind, c) for c in (*coefficients, -1)])
        self._singles = len(syndromes)
        # An entry is a syndrome in the high half, and the number of its pattern in the low.
        numbers = np.arange(self._singles, dtype=np.uint64)
        self._entries = syndromes << WORD_BITS | numbers
        if self._paired:
            self._entries = np.concatenate([self._entries, *_pair_entries(syndromes, numbers)])
        self._entries.sort()

    def __len__(self) -> int:
        return len(self._entries)

    def distinct(self) -> int:
        """How many different syndromes there are, other than zero."""
        return int(np.count_nonzero(np.diff(self._entries >> WORD_BITS, prepend=np.uint64(0))))

    def find(self, syndrome: int) -> Pattern | None:
        """The pattern that leaves this syndrome, if the class has one."""
        at = self._entries.searchsorted(np.uint64(syndrome << WORD_BITS))
        if at == len(self) or int(self._entries[at]) >> WORD_BITS != syndrome:
            return None
        partner, single = divmod(int(self._entries[at]) & MODULUS, self._singles)
        masks: dict[int, int] = {}
        for number in (single, partner) if partner else (single,):
            word, mask = divmod(number, len(self._masks))
            masks[word] = masks.get(word, 0) | int(self._masks[mask])
        return list(masks.items())


def require_shape(kind: str, words: int) -> None:
    if kind not in KINDS:
        raise ValueError(f"unknown integer code {kind!r}: choose from {', '.join(KINDS)}")
    if not 1 <= words <= MAX_WORDS:
        raise ValueError(f"a codeword has 1 to {MAX_WORDS} data words, not {words}")


def pattern_count(kind: str, words: int) -> int:
    """How many patterns a class has, by the closed forms of the paper's theorems."""
    require_shape(kind, words)
    bits, span, most = WORD_BITS, _BURST_BITS, _RANDOM_BITS
    if kind == "double":
        return ((words + 1) ** 2 * bits**2 + (words + 1) * bits) // 2
    if kind == "random":
        return (words + 1) * sum(comb(bits, lost) for lost in range(1, most + 1))
    bursts: int = 2 ** (span - 1) * (bits - span + 2) - 1
    if kind == "burst":
        return (words + 1) * bursts
    wider_than_a_burst = sum(
        (bits - span - extra) * comb(span + extra - 1, lost - 2)
        for extra in range(bits - span)
        for lost in range(2, most + 1)
    )
    return (words + 1) * (bursts + wider_than_a_burst)


def distinct_syndromes(kind: str, coefficients: Sequence[int]) -> int:
    """How many different syndromes, other than zero, the patterns of a class leave."""
    return SyndromeTable(kind, coefficients).distinct()


def satisfies_theorem(kind: str, coefficients: Sequence[int]) -> bool:
    """Whether every pattern of the class has its own syndrome, and so can be corrected."""
    return distinct_syndromes(kind, coefficients) == pattern_count(kind, len(coefficients))


def search_coefficients(kind: str, words: int = MAX_WORDS) -> tuple[int, ...]:
    """Counts up from 2, and keeps each number whose syndromes collide with none so far."""
    require_shape(kind, words)
    found: list[int] = []
    singles = _word_syndromes(kind, -1)
    taken = np.sort(np.append(_added_syndromes(kind, singles, singles[:0]), np.uint64(0)))
    while len(found) < words:
        partners = [0, *singles.tolist()] if kind == "double" else [0]
        for candidate in _sieve(taken, partners, start=found[-1] + 1 if found else 2):
            own = _word_syndromes(kind, candidate)
            added = np.sort(_added_syndromes(kind, own, singles))
            if np.all(np.diff(added)) and not _any_taken(taken, added):
                break
        found.append(candidate)
        singles = np.append(singles, own)
        taken = np.sort(np.append(taken, added), kind="stable")
    return tuple(found)


@cache
def _masks(kind: str) -> _Values:
    """The sets of bits that one word may lose. A double error is two of these."""
    most = {"burst": 0, "double": 1}.get(kind, _RANDOM_BITS)
    bits = [1 << bit for bit in range(WORD_BITS)]
    masks = {sum(lost) for size in range(1, most + 1) for lost in combinations(bits, size)}
    if kind in ("burst", "burst-random"):
        bursts = (burst * bit for burst in range(1, 2**_BURST_BITS) for bit in bits)
        masks.update(mask for mask in bursts if mask <= MODULUS)
    return np.array(sorted(masks), dtype=np.uint64)


def _word_syndromes(kind: str, coefficient: int) -> _Values:
    """The syndrome of each mask, lost from one word. The check word's coefficient is -1."""
    return _masks(kind) * np.uint64(-coefficient % MODULUS) % np.uint64(MODULUS)


def _pair_entries(syndromes: _Values, numbers: _Values) -> Iterator[_Values]:
    for partner in range(1, len(syndromes)):
        sums = (syndromes[:partner] + syndromes[partner]) % np.uint64(MODULUS)
        yield sums << WORD_BITS | (numbers[:partner] + np.uint64(partner * len(syndromes)))


def _added_syndromes(kind: str, own: _Values, earlier: _Values) -> _Values:
    """The syndromes of the patterns that one more word brings to a codeword."""
    if kind != "double":
        return own
    within = np.add.outer(own, own)[np.triu_indices(len(own), 1)]
    across = np.add.outer(own, earlier).ravel()
    sums: _Values = np.concatenate([own, within, across])
    return sums % np.uint64(MODULUS)


def _sieve(taken: _Values, partners: list[int], start: int) -> Iterator[int]:
    """Counts up from `start`, past the many numbers that a word's lowest bit alone rules out.

    Under coefficient c, losing that bit beside a partner error leaves the syndrome partner - c.
    """
    for first in count(start, _SIEVE_SPAN):
        tops = (np.array(partners) - first) % MODULUS
        bounds = np.stack([np.maximum(tops - _SIEVE_SPAN, 0), tops], axis=1).astype(np.uint64)
        free = np.ones(_SIEVE_SPAN, dtype=bool)
        for top, (low, high) in zip(
            tops.tolist(), taken.searchsorted(bounds, "right"), strict=True
        ):
            free[top - taken[low:high]] = False
        yield from (first + np.flatnonzero(free)).tolist()


def _any_taken(taken: _Values, syndromes: _Values) -> bool:
    return bool(np.any(taken.take(taken.searchsorted(syndromes), mode="clip") == syndromes))
