"""GF(2^8) with polynomial 0x11D and α = 2: its tables, and linear algebra on rows of bytes."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from strew.codec import _gf

Array: TypeAlias = NDArray[np.uint8]
Row: TypeAlias = bytes | bytearray | memoryview | NDArray[Any]
Rows: TypeAlias = Array | Sequence[Row]

POLYNOMIAL = 0x11D
KERNELS = _gf.kernels()


def _tables() -> tuple[Array, Array, Array]:
    powers = [1]
    while len(powers) < 255:
        powers.append(powers[-1] << 1 ^ (POLYNOMIAL if powers[-1] & 0x80 else 0))
    power, exponents = np.array(powers, np.uint8), np.arange(255)
    inverse, product = np.zeros(256, np.uint8), np.zeros((256, 256), np.uint8)
    inverse[power] = power[-exponents]
    product[np.ix_(power, power)] = power[np.add.outer(exponents, exponents) % 255]
    for table in (power, inverse, product):
        table.flags.writeable = False
    return power, inverse, product


# POWER[i] is α^i, INVERSE[a] is 1/a (0 for 0), and PRODUCT[a, b] is a times b.
POWER, INVERSE, PRODUCT = _tables()


def as_array(row: Row) -> Array:
    """The bytes of a row, without a copy."""
    return np.frombuffer(row, np.uint8)


def empty_like(rows: Rows, count: int) -> Array:
    """`count` unset rows as long as the given ones."""
    if isinstance(rows, np.ndarray) and rows.ndim == 2:
        return np.empty((count, rows.shape[1]), np.uint8)
    first: Any = rows[0] if len(rows) else b""
    if isinstance(first, int):
        raise ValueError("rows must be a 2-D uint8 array or a sequence of buffers, not of numbers")
    return np.empty((count, memoryview(first).nbytes), np.uint8)


def multiply(matrix: Array, rows: Rows) -> Array:
    """The matrix times the rows."""
    out = empty_like(rows, len(matrix))
    _gf.multiply(KERNELS[0], np.ascontiguousarray(matrix), rows, out, False)
    return out


def multiply_add(matrix: Array, rows: Rows, out: Rows) -> None:
    """Adds the matrix times the rows to `out`."""
    _gf.multiply(KERNELS[0], np.ascontiguousarray(matrix), rows, out, True)


def solve(matrix: Array, right: Array) -> Array:
    """The x for which a square matrix times x is `right`."""
    size = len(matrix)
    work = np.ascontiguousarray(np.hstack([matrix, right]))
    for column in range(size):
        pivot = column + int(work[column:, column].argmax())
        if not work[pivot, column]:
            raise ValueError("the matrix is singular")
        row = PRODUCT[INVERSE[work[pivot, column]]][work[pivot]]
        work[pivot] = work[column]
        multiply_add(work[:, column, None].copy(), [row], work)
        work[column] = row
    return work[:, size:]


def _known_answers() -> Iterator[tuple[Array, Array, Array]]:
    """Matrices, rows and their products. 333 bytes take unrolled steps, vectors and a tail."""
    rs = np.array([[189, 101, 200, 143], [188, 100, 201, 142]], np.uint8)
    answer = np.array([106, 90], np.uint8)
    yield rs, np.repeat(as_array(b"Stre")[:, None], 333, 1), answer[:, None]

    # Every coefficient and every shape of pass, with and without columns that sum to 1.
    for height, width in ((1, 4), (2, 4), (1, 7), (2, 7), (3, 7), (4, 7), (37, 7)):
        rows = np.resize(POWER, (width, 333))
        plain = np.resize(POWER[::-1], (height, width))
        conserving = np.vstack([plain[1:], np.bitwise_xor.reduce(plain[1:]) ^ 1])
        for matrix in (plain, conserving):
            yield matrix, rows, np.bitwise_xor.reduce(PRODUCT[matrix[..., None], rows], axis=1)


def check_kernels() -> None:
    """Stops a faulty build or CPU before it codes anything."""
    for (matrix, rows, expected), kernel in itertools.product(_known_answers(), KERNELS):
        out = empty_like(rows, len(matrix))
        _gf.multiply(kernel, matrix, rows, out, False)
        right = (out == expected).all()
        _gf.multiply(kernel, matrix, rows, out, True)
        if not right or out.any():
            raise RuntimeError(f"the {kernel} kernel gives wrong answers: suspect the build or CPU")


check_kernels()
