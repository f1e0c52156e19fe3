"""Finds wrong bytes at unknown places among the rows that are left of a codeword.

Each byte position is a codeword of its own, with its own errors. All are decoded side by side.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from strew.codec import field, matrices
from strew.codec.field import INVERSE, PRODUCT, Array


def find_errors(kind: str, k: int, m: int, given: tuple[int, ...], rows: Array) -> Array:
    """What to add to the given rows, which are in order of index, to make them agree."""
    _, to_spare = matrices.decode_matrix(kind, k, m, given, given[k:])

    def disagreeing(words: Array) -> NDArray[np.intp]:
        return np.flatnonzero((field.multiply(to_spare, words[:k]) ^ words[k:]).any(axis=0))

    errors = np.zeros_like(rows)
    bad = disagreeing(rows)
    if len(bad):
        words, limit = rows.take(bad, axis=1), (len(given) - k) // 2
        decode = _by_locators if kind in ("rs", "fountain") else _by_trial
        found = decode(kind, k, m, given, words) if limit else np.zeros_like(words)
        if np.count_nonzero(found, axis=0).max() > limit or len(disagreeing(words ^ found)):
            raise ValueError(
                f"the rows disagree, and {len(given)} rows of {k}+{m} can correct "
                f"at most {limit} wrong bytes at one position"
            )
        errors[:, bad] = found
    return errors


def _by_trial(kind: str, k: int, m: int, given: tuple[int, ...], words: Array) -> Array:
    """Leaves out groups of rows until the rest agree. Fourier codes are small enough for it."""
    spare = len(given) - k
    limit = spare // 2
    size = spare // limit
    groups = [given[start : start + size] for start in range(0, len(given), size)]
    errors = np.zeros_like(words)
    pending = np.arange(words.shape[1])
    for suspects in itertools.combinations(groups, limit):
        trusted = tuple(sorted(set(given).difference(*suspects)))
        chosen, matrix = matrices.decode_matrix(kind, k, m, trusted, given)
        unsolved = words.take(pending, axis=1)
        change = field.multiply(matrix, unsolved[np.searchsorted(given, chosen)]) ^ unsolved
        fits = np.count_nonzero(change, axis=0) <= limit
        errors[:, pending[fits]] = change[:, fits]
        pending = pending[~fits]
        if not len(pending):
            break
    return errors


def _by_locators(kind: str, k: int, m: int, given: tuple[int, ...], words: Array) -> Array:
    """Decodes a generalised Reed-Solomon code: syndromes, error locator, Forney's formula."""
    points, weights = _points_and_weights(kind, k, m, given)
    spare = len(given) - k
    limit = spare // 2
    syndromes = field.multiply(PRODUCT[_powers(points, spare).T, weights], words)
    locator = _berlekamp_massey(syndromes)[: limit + 1]
    evaluator = np.array([_product_term(locator, syndromes, degree) for degree in range(limit)])

    # At x = 1 / point: the locator vanishes where a row is wrong, by evaluator / (x * locator').
    powers = _powers(INVERSE[points], limit + 1)
    wrong = field.multiply(powers, locator) == 0
    numerator = field.multiply(powers[:, :limit], evaluator)
    denominator = field.multiply(PRODUCT[powers[:, 1::2], weights[:, None]], locator[1::2])
    errors: Array = PRODUCT[numerator, INVERSE[denominator]] * wrong
    return errors


def _points_and_weights(kind: str, k: int, m: int, given: Sequence[int]) -> tuple[Array, Array]:
    """Nonzero points a and weights w, for which the sum of w * a^j * row is 0 for small j."""
    if kind == "rs":
        points, weights = field.POWER[: k + m], np.ones(k + m, np.uint8)
    else:
        # Adding one value to every point leaves a Cauchy matrix as it is.
        points = matrices.fountain_points(k, m)
        points ^= min(set(range(256)).difference(points.tolist()))
        weights = INVERSE[_distances(points, points[k:])]
    erased = np.delete(points, given)
    return points[list(given)], PRODUCT[weights, _distances(points, erased)][list(given)]


def _distances(points: Array, others: Array) -> Array:
    """For each point, the product of its differences from the others, itself left out."""
    product = np.ones_like(points)
    for other in others:
        product = PRODUCT[product, np.where(points == other, 1, points ^ other)]
    return product


def _powers(points: Array, count: int) -> Array:
    """A row for each point: its powers from 0 up."""
    powers = np.ones((len(points), count), np.uint8)
    for exponent in range(1, count):
        powers[:, exponent] = PRODUCT[powers[:, exponent - 1], points]
    return powers


def _product_term(a: Array, b: Array, degree: int) -> Array:
    """One coefficient of the product of two polynomials, whose rows are their coefficients."""
    term: Array = np.bitwise_xor.reduce(PRODUCT[a[: degree + 1], b[degree::-1]])
    return term


def _berlekamp_massey(syndromes: Array) -> Array:
    """For each column, the shortest recurrence that its syndromes obey."""
    count, width = syndromes.shape
    locator = np.zeros((count + 1, width), np.uint8)
    locator[0] = 1
    earlier = locator.copy()
    length = np.zeros(width, int)
    for step in range(count):
        miss = _product_term(locator, syndromes, step)
        earlier = np.roll(earlier, 1, axis=0)
        grows = (miss != 0) & (2 * length <= step)
        length = np.where(grows, step + 1 - length, length)
        locator, earlier = (
            locator ^ PRODUCT[miss, earlier],
            np.where(grows, PRODUCT[INVERSE[miss], locator], earlier),
        )
    return locator
