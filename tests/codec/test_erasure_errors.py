import itertools

import numpy as np
import pytest

from strew.codec import ErasureCode


def damaged(code, erasures, errors, length, seed):
    """A codeword, and its rows less `erasures`, with `errors` wrong bytes at every position."""
    rng = np.random.default_rng(seed)
    data = rng.integers(0, 256, (code.k, length), np.uint8)
    rows = np.vstack([data, code.encode(data)])
    given = rng.permutation(len(rows))[erasures:]
    noise = rng.integers(1, 256, (len(given), length), np.uint8)
    noise *= rng.random(noise.shape).argsort(axis=0) < errors
    return rows, dict(zip(given.tolist(), rows[given] ^ noise, strict=True))


@pytest.mark.parametrize(
    ("kind", "k", "m"),
    [
        *itertools.product(["rs", "fountain", "fourier"], [1, 3, 5], [2, 3, 5]),
        *[("xor", 4, 1), ("fourier", 21, 4), ("fourier", 2, 9), ("rs", 10, 8), ("fountain", 9, 7)],
    ],
)
def test_t_errors_with_s_erasures_are_corrected_when_2t_plus_s_is_at_most_m(kind, k, m):
    code = ErasureCode(k, m, kind)
    for erasures in range(m + 1):
        for errors in range((m - erasures) // 2 + 1):
            rows, given = damaged(code, erasures, errors, 300, seed=erasures)
            mended = code.correct(given)
            assert set(mended) == {i for i, row in given.items() if (row != rows[i]).any()}
            assert np.array_equal(code.reconstruct(given | mended, range(k + m)), rows)


@pytest.mark.parametrize("kind", ["rs", "fountain"])
def test_the_widest_codes_correct(kind):
    code = ErasureCode(223, 32, kind)
    rows, given = damaged(code, 4, 14, 50, seed=0)
    assert np.array_equal(code.reconstruct(given | code.correct(given)), rows[:223])


def test_long_rows_are_mended_in_copies():
    code = ErasureCode(4, 2)
    rows, given = damaged(code, 0, 0, 400_000, seed=0)
    given[1][[0, 200_000]] ^= 1
    given[5][-1] ^= 0x80
    mended = code.correct({index: row.tobytes() for index, row in given.items()})
    assert sorted(mended) == [1, 5]
    assert np.array_equal([mended[1], mended[5]], rows[[1, 5]])


@pytest.mark.parametrize("kind", ["rs", "fountain", "fourier"])
@pytest.mark.parametrize(("m", "erasures", "errors"), [(1, 0, 1), (3, 0, 2), (4, 1, 2), (5, 0, 3)])
def test_one_error_too_many_is_always_noticed_when_a_row_is_to_spare(kind, m, erasures, errors):
    code = ErasureCode(5, m, kind)
    for seed in range(20):
        with pytest.raises(ValueError, match=f"at most {errors - 1} wrong bytes"):
            code.correct(damaged(code, erasures, errors, 1, seed)[1])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({0: b"a"}, "needs 2 rows"),
        ({0: b"a", 1: b"bc"}, "differ in length"),
        ({0: b"a", 4: b"b"}, "index 4"),
    ],
)
def test_bad_rows_are_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        ErasureCode(2, 2).correct(rows)
