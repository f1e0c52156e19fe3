"""Hamming codes: on strings of "0" and "1" as in the textbook, and by rows on buffers.

A codeword's bits are numbered from 1. Those at the powers of two are checks, set so that the
numbers of all the 1 bits XOR to zero. After one error, they XOR to the number of the wrong bit.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import combinations
from operator import xor

import numpy as np

from strew.codec import _ecc
from strew.codec.field import Row, as_array

# A buffer is cut into rows this long, and each bit of a row belongs to another codeword.
_WIDTH = 512


def distance(first: str, second: str) -> int:
    """The number of places in which two words differ."""
    _require_words(first, second)
    return sum(a != b for a, b in zip(first, second, strict=True))


def code_distance(words: Iterable[str]) -> int:
    """The least distance in a code. With d + 1 it detects d errors; with 2d + 1, corrects them."""
    distinct = set(words)
    if len(distinct) < 2:
        raise ValueError("a code needs two different words to have a distance")
    return min(distance(*pair) for pair in combinations(distinct, 2))


def add_parity(bits: str, odd: bool = False) -> str:
    """The bits, and one more that makes the number of ones even, or odd."""
    return bits + ("0" if has_parity(bits, odd) else "1")


def has_parity(word: str, odd: bool = False) -> bool:
    """Whether the number of ones is even, or odd."""
    _require_words(word)
    return word.count("1") % 2 == odd


def check_bits(data_bits: int) -> int:
    """The least r for which m + r + 1 <= 2^r: the checks that m data bits need."""
    if data_bits < 0:
        raise ValueError(f"a word cannot have {data_bits} data bits")
    return (data_bits + data_bits.bit_length()).bit_length()


def encode(bits: str) -> str:
    """The codeword for these data bits."""
    _require_words(bits)
    data = iter(bits)
    positions = range(1, len(bits) + check_bits(len(bits)) + 1)
    unchecked = "".join("0" if _is_check(position) else next(data) for position in positions)
    checks = syndrome(unchecked)
    return "".join(
        "1" if _is_check(position) and checks & position else bit
        for position, bit in enumerate(unchecked, 1)
    )


def syndrome(word: str) -> int:
    """Zero for a codeword. After one error, the number of the wrong bit."""
    _require_words(word)
    return reduce(xor, (position for position, bit in enumerate(word, 1) if bit == "1"), 0)


def decode(word: str) -> str:
    """The data bits of a word with at most one error. More errors raise, or decode wrongly."""
    wrong = syndrome(word)
    if wrong > len(word):
        raise ValueError("the word has more than one error")
    return "".join(
        "10"[int(bit)] if position == wrong else bit
        for position, bit in enumerate(word, 1)
        if not _is_check(position)
    )


def interleave(words: Sequence[str]) -> str:
    """The words sent a column at a time, so that a burst of len(words) hits each at most once."""
    _require_words(*words)
    return "".join("".join(column) for column in zip(*words, strict=True))


def deinterleave(bits: str, depth: int) -> list[str]:
    """The `depth` words that were interleaved."""
    _require_words(bits)
    if depth < 1 or len(bits) % depth:
        raise ValueError(f"{len(bits)} bits do not divide into {depth} words")
    return [bits[start::depth] for start in range(depth)]


def check_size(length: int) -> int:
    """The bytes of checks for `length` bytes of data."""
    return _ecc.hamming_check_size(length)


def checks(buffer: Row) -> bytes:
    """The check rows of a contiguous buffer of any length, laid out to be stored right after it."""
    out = bytearray(check_size(len(as_array(buffer))))
    write_checks(buffer, out)
    return bytes(out)


def write_checks(buffer: Row, out: Row) -> None:
    """As `checks`, into a buffer of exactly `check_size` bytes."""
    _ecc.hamming_checks(buffer, out)


def correct(buffer: Row, stored_checks: Row) -> int:
    """Undoes one error in each codeword, in place, and returns the number of bytes changed.

    That covers any burst of up to 512 bytes. Worse damage raises ValueError and changes
    nothing, or is corrected wrongly: keep a checksum beside it.
    """
    data, stored = as_array(buffer), as_array(stored_checks)
    if not data.flags.writeable:
        raise TypeError("correct works in place, so it needs a writable buffer")
    computed = as_array(checks(buffer))
    if len(stored) != len(computed):
        raise ValueError(
            f"{len(data)} bytes have {len(computed)} bytes of checks, not {len(stored)}"
        )
    # The stored checks begin in the column at which the data ends.
    failed = np.roll((computed ^ stored).reshape(-1, _WIDTH), len(data) % _WIDTH, axis=1)
    weights = 1 << np.arange(len(failed))
    syndromes = weights @ np.unpackbits(failed, axis=1, bitorder="little")
    codewords = np.flatnonzero(syndromes & (syndromes - 1))
    positions = syndromes[codewords]
    rows = positions - 1 - weights.searchsorted(positions)
    offsets = rows * _WIDTH + codewords // 8
    if np.any(offsets >= len(data)):
        raise ValueError("a codeword has more than one error")
    np.bitwise_xor.at(data, offsets, (1 << codewords % 8).astype(np.uint8))
    return len(set(offsets.tolist()))


def _is_check(position: int) -> bool:
    return position.bit_count() == 1


def _require_words(*words: str) -> None:
    if not all(isinstance(word, str) and set(word) <= {"0", "1"} for word in words):
        raise ValueError('a word must be a string of "0" and "1"')
    if len({len(word) for word in words}) > 1:
        raise ValueError("the words differ in length")
