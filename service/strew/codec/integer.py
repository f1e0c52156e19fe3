"""Integer asymmetric codes: one check word for up to 64 words, which corrects 1 -> 0 errors.

The arithmetic is modulo 2^32 - 1, so a code cannot see 0xFFFFFFFF turn into 0, and zeros with
zeroed checks are a valid codeword. Keep a checksum beside it.
"""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from strew.codec import _ecc
from strew.codec.field import Row, as_array
from strew.codec.integer_syndromes import (
    KINDS,
    MAX_WORDS,
    MODULUS,
    Pattern,
    SyndromeTable,
    distinct_syndromes,
    pattern_count,
    require_shape,
    satisfies_theorem,
    search_coefficients,
)

__all__ = [
    "KINDS",
    "IntegerCode",
    "distinct_syndromes",
    "pattern_count",
    "satisfies_theorem",
    "search_coefficients",
]

_WORD = 4
# Neighbouring words belong to different codewords, this many of them in turn.
_DEPTH = 16

# The paper's Tables 1 to 4. It misprints the 305 of burst-random as 395.
_COEFFICIENTS = {
    "random": """
        2 15 31 71 83 89 101 119 127 139 141 143 149 157 163 167
        173 177 179 181 189 191 199 203 211 223 227 229 233 239 251 253
        263 269 271 277 281 283 305 307 313 317 331 339 349 353 359 361
        367 373 379 383 389 395 397 401 409 421 431 433 443 463 465 467
    """,
    "burst": """
        2 33 35 37 41 43 47 53 59 61 67 71 73 79 83 89
        97 101 103 107 109 113 117 127 131 137 139 149 151 157 163 167
        173 179 181 191 193 197 199 211 223 227 229 233 239 241 251 255
        257 263 269 271 277 281 283 293 307 311 313 317 331 337 343 347
    """,
    "burst-random": """
        2 45 71 83 89 101 119 127 139 141 143 149 157 159 163 167
        173 177 179 181 191 199 211 223 227 229 233 237 239 251 263 269
        271 277 281 283 301 305 307 313 317 331 339 349 353 361 367 373
        379 383 389 397 401 409 421 431 433 443 453 463 467 479 487 499
    """,
    "double": """
        19 93 197 485 1111 1771 2247 2625 3923 4721 6459 7463 10941 13277 14329 15263
        20183 21329 26267 31609 36597 40453 44993 47465 63449 65371 82467 86767
        92563 95947 105581 108297 110849 131365 138807 150609 152801 177615 197791 203213
        229677 246945 263135 278391 303707 305785 332895 341235 352515 388459 428269 435293
        457423 478493 490611 504469 545203 571633 590825 595143 674535 715827 740695 742475
    """,
}


class Mend(NamedTuple):
    """One account of a damaged codeword, and the way to undo it."""

    lost: bool  # whether bits went from 1 to 0, or from 0 to 1
    bits: int  # how many did, those of the check word included
    edits: list[tuple[int, int]]  # the data bytes that hold them, as (offset, mask)

    def apply(self, data: bytearray | memoryview) -> None:
        # Not modular addition, which would give 0 for a word that was 0xFFFFFFFF.
        for offset, mask in self.edits:
            data[offset] = data[offset] | mask if self.lost else data[offset] & ~mask


class IntegerCode:
    """A code of one class, interleaved 16 deep over little-endian words of 32 bits."""

    def __init__(self, kind: str, words: int = MAX_WORDS) -> None:
        require_shape(kind, words)
        self.kind = kind
        self.words = words
        self.coefficients = tuple(int(c) for c in _COEFFICIENTS[kind].split()[:words])
        self._packed = np.array(self.coefficients, dtype="<u4").tobytes()

    def __repr__(self) -> str:
        return f"IntegerCode({self.kind!r}, words={self.words})"

    def check_size(self, length: int) -> int:
        """The bytes of checks for `length` bytes of data."""
        return _ecc.integer_check_size(length, self.words)

    def checks(self, buffer: Row) -> bytes:
        """The check words of a contiguous buffer of any length."""
        out = bytearray(self.check_size(len(as_array(buffer))))
        self.write_checks(buffer, out)
        return bytes(out)

    def write_checks(self, buffer: Row, out: Row) -> None:
        """As `checks`, into a buffer of exactly `check_size` bytes."""
        _ecc.integer_checks(buffer, out, self._packed)

    def correct(self, buffer: Row, checks: Row) -> int:
        """Restores lost bits in place, and returns the number of words changed.

        If a codeword fits no pattern of the class, raises ValueError and changes nothing.
        """
        data = as_array(buffer).data
        if data.readonly:
            raise TypeError("correct works in place, so it needs a writable buffer")
        mends = []
        for codeword, accounts in self.diagnose(data, checks):
            if not accounts or not accounts[0].lost:
                raise ValueError(
                    f"codeword {codeword} has damage that the {self.kind} code cannot correct"
                )
            mends.append(accounts[0])
        for mend in mends:
            mend.apply(data)
        return len({offset // _WORD for mend in mends for offset, _ in mend.edits})

    def diagnose(self, buffer: Row, checks: Row) -> Iterator[tuple[int, list[Mend]]]:
        """Each damaged codeword, with the accounts that fit: lost bits, then gained bits."""
        data, stored = as_array(buffer).data, as_array(checks).data
        computed = self.checks(data)
        if len(stored) != len(computed):
            raise ValueError(
                f"{len(data)} bytes have {len(computed)} bytes of checks, not {len(stored)}"
            )
        sums = np.frombuffer(computed, "<u4").astype(np.int64)
        syndromes = (sums - np.frombuffer(stored, "<u4")) % MODULUS
        for codeword in np.flatnonzero(syndromes).tolist():
            table = _table(self.kind, self.coefficients)
            syndrome = int(syndromes[codeword])
            accounts = (
                self._account(data, stored, codeword, pattern, lost)
                for lost, signed in ((True, syndrome), (False, MODULUS - syndrome))
                if (pattern := table.find(signed))
            )
            yield codeword, [account for account in accounts if account]

    def _account(
        self, data: memoryview, stored: memoryview, codeword: int, pattern: Pattern, lost: bool
    ) -> Mend | None:
        """The mend for a pattern, unless the bits that arrived rule it out."""
        group, lane = divmod(codeword, _DEPTH)
        edits = []
        for word, mask in pattern:
            in_data = word < self.words
            index = (group * self.words + word) * _DEPTH + lane if in_data else codeword
            masks = _byte_masks(index * _WORD, mask)
            if not _all_read_as(data if in_data else stored, masks, ones=not lost):
                return None
            if in_data:
                edits += masks
        return Mend(lost, sum(mask.bit_count() for _, mask in pattern), edits)


_table = cache(SyndromeTable)


def _byte_masks(offset: int, mask: int) -> list[tuple[int, int]]:
    return [(at, bits) for at, bits in enumerate(mask.to_bytes(_WORD, "little"), offset) if bits]


def _all_read_as(data: memoryview, masks: Iterable[tuple[int, int]], ones: bool) -> bool:
    return all(at < len(data) and data[at] & bits == (bits if ones else 0) for at, bits in masks)
