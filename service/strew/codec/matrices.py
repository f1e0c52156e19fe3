"""The parity matrix of each kind of code. Stored shards depend on these: they never change."""

import hashlib
import itertools
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from strew.codec import field
from strew.codec.field import Array

MAX_ROWS = 255


def _powers_of_alpha(height: int, width: int) -> Array:
    """α^(ij) in row i and column j."""
    return field.POWER[np.outer(np.arange(height), np.arange(width)) % 255]


def _xor(k: int, m: int) -> Array:
    if m > 1:
        raise ValueError(f"xor has at most one parity row, so it cannot be {k}+{m}: use rs")
    return np.ones((m, k), np.uint8)


def _fourier(k: int, m: int) -> Array:
    # The matrix is symmetric, and a singular minor stays in every larger shape. The least
    # shapes that hold one are 22+4 and 6+5.
    short, long = sorted((k, m))
    if (short >= 4 and long >= 22) or (short >= 5 and long >= 6):
        raise ValueError(f"fourier {k}+{m} does not survive every loss of {m} rows: use rs")
    return _powers_of_alpha(m, k)


def _rs(k: int, m: int) -> Array:
    check = _powers_of_alpha(m, k + m)
    return field.solve(check[:, k:], check[:, :k])


def fountain_points(k: int, m: int) -> Array:
    """A point for each data row and then each parity row: random draws, less the repeats."""
    draws = (
        byte
        for counter in itertools.count()
        for byte in hashlib.sha256(f"strew fountain {k} {counter}".encode()).digest()
    )
    points: list[int] = []
    while len(points) < k + m:
        if (point := next(draws)) not in points:
            points.append(point)
    return np.array(points, np.uint8)


def _fountain(k: int, m: int) -> Array:
    # Every minor of this (Cauchy) matrix is nonzero exactly when no point repeats. So refusing a
    # repeated draw is the whole test that, with the new row, every loss of m rows still decodes.
    points = fountain_points(k, m)
    inverses: Array = field.INVERSE[points[k:, None] ^ points[:k]]
    return inverses


_BUILDERS: dict[str, Callable[[int, int], Array]] = {
    "rs": _rs,
    "xor": _xor,
    "fourier": _fourier,
    "fountain": _fountain,
}
KINDS = tuple(_BUILDERS)


def _frozen(matrix: Array) -> Array:
    """A copy that nobody can make writable, and so is safe to share from a cache."""
    return field.as_array(matrix.tobytes()).reshape(matrix.shape)


@lru_cache(maxsize=256)
def parity_matrix(kind: str, k: int, m: int) -> Array:
    """The m x k matrix that makes parity rows of data rows."""
    if kind not in _BUILDERS:
        raise ValueError(f"unknown kind of code {kind!r}: choose from {', '.join(KINDS)}")
    if k < 1 or m < 0 or k + m > MAX_ROWS:
        raise ValueError(f"a code needs k >= 1, m >= 0 and k+m <= {MAX_ROWS}, not k={k}, m={m}")
    return _frozen(_BUILDERS[kind](k, m))


def check_indices(indices: Sequence[int], count: int) -> None:
    for index in indices:
        if not isinstance(index, int | np.integer) or not 0 <= index < count:
            raise ValueError(f"row index {index!r} is not one of 0 to {count - 1}")


@lru_cache(maxsize=1024)
def decode_matrix(
    kind: str, k: int, m: int, given: tuple[int, ...], wanted: tuple[int, ...]
) -> tuple[tuple[int, ...], Array]:
    """Which k of the given rows to read, and the matrix that makes the wanted rows of them."""
    check_indices(given + wanted, k + m)
    if len(given) < k:
        raise ValueError(f"{k}+{m} needs {k} rows to reconstruct from, got {len(given)}")
    chosen = sorted(map(int, given))[:k]
    kept = [index for index in chosen if index < k]
    lost = sorted(set(range(k)).difference(kept))
    generator = np.vstack([np.eye(k, dtype=np.uint8), parity_matrix(kind, k, m)])

    # Eq. 17 and 20: take the kept rows' share out of the parity, and solve for what is left.
    parity = generator[chosen[len(kept) :]]
    remainder = np.hstack([parity[:, kept], np.eye(len(lost), dtype=np.uint8)])
    to_data = np.zeros((k, k), np.uint8)
    to_data[kept, range(len(kept))] = 1
    to_data[lost] = field.solve(parity[:, lost], remainder)
    return tuple(chosen), _frozen(field.multiply(generator[list(map(int, wanted))], to_data))
