"""Diversity coding: k data rows and m parity rows, of which any k give back the rest."""

import operator
from collections.abc import Iterable, Mapping
from typing import TypeVar, overload

import numpy as np

from strew.codec import _gf, field, matrices
from strew.codec.erasure_errors import find_errors
from strew.codec.field import Array, Row, Rows

Out = TypeVar("Out", bound=Rows)

# Bytes, over all the rows, that `correct` works on at a time.
_CORRECT_STEP = 1 << 20


class ErasureCode:
    """A systematic code over GF(2^8). Rows 0 to k-1 are data, and the next m are parity.

    Threads may share one.
    """

    _last_plan: tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...], Array] | None = None

    def __init__(self, k: int, m: int, kind: str = "rs", *, kernel: str | None = None) -> None:
        self.k = operator.index(k)
        self.m = operator.index(m)
        self.kind = kind
        self.parity_matrix = matrices.parity_matrix(kind, self.k, self.m)
        self.kernel = field.KERNELS[0] if kernel is None else kernel
        if self.kernel not in field.KERNELS:
            raise ValueError(f"this CPU has no kernel {kernel!r}, only {', '.join(field.KERNELS)}")

    def __repr__(self) -> str:
        return f"ErasureCode({self.k}, {self.m}, kind={self.kind!r})"

    @overload
    def encode(self, data: Rows, out: None = None) -> Array: ...
    @overload
    def encode(self, data: Rows, out: Out) -> Out: ...
    def encode(self, data: Rows, out: Rows | None = None) -> Rows:
        """The m parity rows of k data rows."""
        if out is None:
            out = field.empty_like(data, self.m)
        _gf.multiply(self.kernel, self.parity_matrix, data, out, False)
        return out

    @overload
    def reconstruct(
        self, rows: Mapping[int, Row], wanted: Iterable[int] | None = None, out: None = None
    ) -> Array: ...
    @overload
    def reconstruct(
        self, rows: Mapping[int, Row], wanted: Iterable[int] | None = None, *, out: Out
    ) -> Out: ...
    def reconstruct(
        self, rows: Mapping[int, Row], wanted: Iterable[int] | None = None, out: Rows | None = None
    ) -> Rows:
        """The wanted rows (by default, the data) from the k given rows of lowest index."""
        # Stripe after stripe lacks the same rows, and to look their matrix up again takes a
        # tenth as long as to rebuild them.
        if out is not None and _gf.repeat(self.kernel, self._last_plan, rows, wanted, out):
            return out
        given, asked = tuple(rows), tuple(range(self.k) if wanted is None else wanted)
        chosen, matrix = matrices.decode_matrix(self.kind, self.k, self.m, given, asked)
        self._last_plan = given, asked, chosen, matrix
        if out is None:
            out = field.empty_like([rows[chosen[0]]], len(matrix))
        _gf.multiply(self.kernel, matrix, rows, out, False, chosen)
        return out

    def update(self, parity: Rows, index: int, row: Row) -> None:
        """Adds one data row's share to the parity, in place. Adding it again takes it out."""
        matrices.check_indices([index], self.k)
        column = self.parity_matrix[:, index : index + 1].copy()
        _gf.multiply(self.kernel, column, [row], parity, True)

    def correct(self, rows: Mapping[int, Row]) -> dict[int, Array]:
        """Mended copies of the given rows that are wrong: none, if the rows agree.

        With s rows missing, each byte position may hold t errors, where 2t + s <= m.
        """
        matrices.check_indices(list(rows), self.k + self.m)
        given = tuple(sorted(map(int, rows)))
        arrays = [field.as_array(rows[index]) for index in given]
        if len(given) < self.k:
            raise ValueError(f"{self.k}+{self.m} needs {self.k} rows to correct, got {len(given)}")
        if len({len(array) for array in arrays}) > 1:
            raise ValueError("rows differ in length")
        mended: dict[int, Array] = {}
        step = _CORRECT_STEP // len(given)
        for start in range(0, len(arrays[0]), step):
            part = np.stack([array[start : start + step] for array in arrays])
            errors = find_errors(self.kind, self.k, self.m, given, part)
            for row in np.flatnonzero(errors.any(axis=1)):
                if given[row] not in mended:
                    mended[given[row]] = arrays[row].copy()
                mended[given[row]][start : start + step] ^= errors[row]
        return mended
