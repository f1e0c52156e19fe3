"""Analog diversity coding: DFT parity over the complex numbers.

After Ayanoğlu, I, Gitlin and Bar-David, "Analog Diversity Coding to Provide Transparent
Self-Healing Communication Networks". Equation numbers are that paper's.
"""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["ESTIMATORS", "AnalogCode"]

ESTIMATORS = ("inverse", "ls", "blue", "mmse")
MAX_LINES = 255

Matrix = NDArray[np.complex128]


class AnalogCode:
    """`k` data lines and `m` parity lines of samples. Any `k` give the data back, to rounding.

    `noise` is the covariance of the noise on the `k+m` lines, and `snr` that of the `k` data
    lines, in the same unit. Each is one variance for all, a variance per line, or a matrix.
    """

    def __init__(self, k: int, m: int, order: int | None = None) -> None:
        if k < 1 or m < 0 or k + m > MAX_LINES:
            raise ValueError(f"need k >= 1, m >= 0 and k+m <= {MAX_LINES}, not {k}+{m}")
        if order is not None and order < k:
            raise ValueError(f"the order must be at least k = {k}, not {order}")
        self.k, self.m = k, m
        # Rows repeat past the order, as columns do, so the default covers m as well.
        self.order = _least_prime(max(k, m)) if order is None else order
        powers = np.outer(np.arange(m), np.arange(k)) % self.order
        self.parity_matrix: Matrix = np.exp(-2j * np.pi * powers / self.order)
        self.parity_matrix.flags.writeable = False
        self._generator: Matrix = np.vstack([np.eye(k), self.parity_matrix])

    def encode(self, data: ArrayLike) -> NDArray[Any]:
        """The `m` parity lines of `k` rows of samples.

        Real rows are taken in pairs and give real parity, one sample longer if they are odd.
        """
        rows = np.asarray(data)
        if rows.ndim != 2 or len(rows) != self.k:
            raise ValueError(f"data must be {self.k} rows of samples, not of shape {rows.shape}")
        real = not np.iscomplexobj(rows)
        parity = self.parity_matrix @ _as_complex(rows, real)
        return parity.view(np.float64) if real else parity

    def decode(
        self,
        lines: Mapping[int, ArrayLike],
        estimator: str = "ls",
        *,
        noise: ArrayLike = 1.0,
        snr: ArrayLike = 10.0,
    ) -> NDArray[Any]:
        """Estimate the `k` data rows from the lines that remain; parity is `k` to `k+m-1`."""
        alive = sorted(self._checked(lines))
        weights = self._weights(alive, estimator, noise, snr)
        rows = [np.asarray(lines[index]) for index in alive]
        real = not any(np.iscomplexobj(row) for row in rows)
        if any(row.ndim != 1 for row in rows):
            raise ValueError("each line must be one row of samples")
        received = [_as_complex(row, real) for row in rows]
        if len({len(row) for row in received}) > 1:
            raise ValueError(f"the lines differ in length: {[len(row) for row in rows]}")
        data = weights @ np.array(received)
        return data.view(np.float64)[:, : min(map(len, rows))] if real else data

    def noise_gain(
        self,
        failed: Iterable[int] = (),
        estimator: str = "ls",
        *,
        noise: ArrayLike = 1.0,
        snr: ArrayLike = 10.0,
    ) -> float:
        """The mean squared error of a decoded sample, per unit of noise (eq. 23 and 28)."""
        alive = sorted(set(range(self.k + self.m)) - self._checked(failed))
        weights = self._weights(alive, estimator, noise, snr)
        error = weights @ self._noise_on(alive, noise) @ weights.conj().T
        if estimator == "mmse":
            bias = weights @ self._generator[alive] - np.eye(self.k)
            error += bias @ _covariance(snr, self.k, "snr") @ bias.conj().T
        return float(np.trace(error).real) / self.k

    def _checked(self, indices: Iterable[int]) -> set[int]:
        lines = set(indices)
        if unknown := lines - set(range(self.k + self.m)):
            raise ValueError(f"no line {min(unknown)}: lines are 0 to {self.k + self.m - 1}")
        return lines

    def _noise_on(self, alive: list[int], noise: ArrayLike) -> Matrix:
        return _covariance(noise, self.k + self.m, "noise")[np.ix_(alive, alive)]

    def _weights(
        self, alive: list[int], estimator: str, noise: ArrayLike, snr: ArrayLike
    ) -> Matrix:
        """The matrix that takes the lines `alive` to the estimate."""
        if estimator not in ESTIMATORS:
            raise ValueError(f"unknown estimator {estimator!r}: use {', '.join(ESTIMATORS)}")
        if len(alive) < self.k:
            raise ValueError(f"need {self.k} lines to decode, and have {len(alive)}")
        # Each estimator is least squares on its own system: `system @ data = inputs @ lines`.
        inputs: Matrix = np.eye(len(alive), dtype=np.complex128)
        if estimator == "inverse":  # eq. 3: the first k lines alone
            inputs = inputs[: self.k]
        elif estimator != "ls":  # eq. 34: lines weighted so that their noise is white
            inputs = _whitener(self._noise_on(alive, noise), "noise")
        system = inputs @ self._generator[alive]
        if estimator == "mmse":  # eq. 35: the data's zero mean is k more observations
            system = np.vstack([system, _whitener(_covariance(snr, self.k, "snr"), "snr")])
            inputs = np.vstack([inputs, np.zeros((self.k, len(alive)))])
        if np.linalg.matrix_rank(system) < self.k:
            raise ValueError(
                f"lines {alive} do not determine the data at order {self.order}: "
                "use a prime order, or fewer lines"
            )
        basis, triangle = np.linalg.qr(system)
        return np.asarray(np.linalg.solve(triangle, basis.conj().T @ inputs), np.complex128)


def _least_prime(floor: int) -> int:
    candidates = itertools.count(max(floor, 2))
    return next(n for n in candidates if all(n % d for d in range(2, math.isqrt(n) + 1)))


def _as_complex(samples: NDArray[Any], real: bool) -> Matrix:
    if samples.dtype.kind not in "biufc":
        raise ValueError(f"samples must be numbers, not {samples.dtype}")
    if not np.isfinite(samples).all():
        raise ValueError("samples must be finite: a NaN or infinity would spread to other lines")
    if not real:
        return samples.astype(np.complex128, copy=False)
    length = samples.shape[-1]
    pairs = np.zeros((*samples.shape[:-1], length + length % 2))
    pairs[..., :length] = samples
    return pairs.view(np.complex128)


def _covariance(value: ArrayLike, size: int, name: str) -> Matrix:
    given = np.asarray(value, np.complex128)
    if given.shape not in ((), (size,), (size, size)):
        raise ValueError(f"{name} must be a number, {size} variances or a {size} x {size} matrix")
    matrix = given if given.ndim == 2 else np.diag(np.broadcast_to(given, size))
    if not (np.isfinite(matrix).all() and np.allclose(matrix, matrix.conj().T)):
        raise ValueError(f"{name} must be finite and Hermitian")
    if (matrix.diagonal().real < 0).any():
        raise ValueError(f"{name} must not hold a negative variance")
    return matrix


def _whitener(covariance: Matrix, name: str) -> Matrix:
    try:
        return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)), np.complex128)
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} must be positive definite for this estimator") from None
