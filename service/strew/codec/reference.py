"""The erasure codes written straight from their definitions, over any GF(2^bits).

It shares no arithmetic with the kernels, which makes it their oracle. It needs galois
(`pip install 'strew[reference]'`), which is slow to load, so nothing that serves imports it.
"""

import hashlib
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import galois
import numpy as np
from numpy.typing import ArrayLike


class ReferenceCode:
    """Like ErasureCode, on rows of field elements. It builds shapes that are not MDS, too."""

    def __init__(self, k: int, m: int, kind: str = "rs", bits: int = 8) -> None:
        if k < 1 or m < 0 or bits < 1:
            raise ValueError(f"a code needs k >= 1, m >= 0 and bits >= 1, not {k}, {m}, {bits}")
        builders = {
            "rs": self._rs,
            "xor": self._xor,
            "fourier": lambda: self._fourier(m, k),
            "fountain": self._fountain,
        }
        if kind not in builders:
            raise ValueError(f"unknown kind of code {kind!r}: choose from {', '.join(builders)}")
        self.k, self.m, self.kind = k, m, kind
        # galois takes the Conway polynomial, which for 8 bits is 0x11D with α = 2.
        self.field: Any = galois.GF(2**bits)
        self.parity_matrix = builders[kind]() if m else self.field.Zeros((0, k))

    def _fourier(self, height: int, width: int) -> Any:
        return self.field.primitive_element ** np.outer(np.arange(height), np.arange(width))

    def _xor(self) -> Any:
        if self.m > 1:
            raise ValueError("xor has at most one parity row: use rs")
        return self.field.Ones((1, self.k))

    def _rs(self) -> Any:
        if self.k + self.m >= self.field.order:
            raise ValueError(f"rs over {self.field.name} needs k+m < {self.field.order}")
        check = self._fourier(self.m, self.k + self.m)
        return self.multiply(np.linalg.inv(check[:, self.k :]), check[:, : self.k])

    def _fountain(self) -> Any:
        if self.field.order != 256 or self.k + self.m > 255:
            raise ValueError("fountain is defined for 8 bits and k+m <= 255")
        stream = b""
        while len(set(stream)) < self.k + self.m:
            text = f"strew fountain {self.k} {len(stream) // 32}"
            stream += hashlib.sha256(text.encode()).digest()
        points = self.field(list(dict.fromkeys(stream))[: self.k + self.m])
        return np.reciprocal(points[self.k :, None] + points[: self.k])

    def multiply(self, matrix: ArrayLike, rows: ArrayLike) -> Any:
        """The matrix times the rows, term by term."""
        left, right = self.field(matrix), self.field(rows)
        product = self.field.Zeros((len(left), right.shape[1]))
        for column, row in zip(left.T, right, strict=True):
            product += column[:, None] * row
        return product

    def encode(self, data: ArrayLike) -> Any:
        return self.multiply(self.parity_matrix, data)

    def reconstruct(self, rows: Mapping[int, Any], wanted: Iterable[int] | None = None) -> Any:
        """The wanted rows, by inverting the generator's rows for the first k given."""
        if len(rows) < self.k:
            raise ValueError(f"{self.k} rows are needed to reconstruct from, got {len(rows)}")
        chosen = sorted(rows)[: self.k]
        generator = np.vstack([self.field.Identity(self.k), self.parity_matrix])
        data = self.multiply(np.linalg.inv(generator[chosen]), [rows[i] for i in chosen])
        return data if wanted is None else self.multiply(generator[list(wanted)], data)

    def singular_minor(self) -> tuple[list[int], list[int]] | None:
        """The rows and columns of a least singular square in the parity matrix; None if MDS.

        It tries them all, so it suits codes with k or m up to about 6.
        """
        for size in range(1, min(self.k, self.m) + 1):
            rows = np.array(list(itertools.combinations(range(self.m), size)))
            columns = np.array(list(itertools.combinations(range(self.k), size)))
            # Leibniz's formula, which has no signs in a binary field.
            determinants = self.field.Zeros((len(rows), len(columns)))
            for order in itertools.permutations(range(size)):
                terms = self.parity_matrix[rows[:, None], columns[:, order]]
                determinants += np.multiply.reduce(terms, axis=2)
            for row, column in np.argwhere(determinants == 0):
                return rows[row].tolist(), columns[column].tolist()
        return None
