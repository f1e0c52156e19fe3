import itertools

import numpy as np
import pytest

from strew.codec.analog import ESTIMATORS, AnalogCode

PAPER = AnalogCode(10, 4, order=10)


def samples(shape, kind="complex", seed=0):
    rng = np.random.default_rng(seed)
    real = rng.normal(size=shape)
    return real if kind == "real" else (real + 1j * rng.normal(size=shape)) / np.sqrt(2)


def lines_of(code, data, failed=()):
    lines = [*data, *code.encode(data)]
    return {index: line for index, line in enumerate(lines) if index not in failed}


def test_least_squares_with_no_loss_follows_equation_33():
    assert PAPER.noise_gain([], "ls") == pytest.approx(0.6364, abs=5e-5)
    for k, m in [(4, 1), (7, 7), (30, 4)]:
        assert AnalogCode(k, m, order=k).noise_gain() == pytest.approx(1 - m / (k + 1))


@pytest.mark.parametrize(
    ("estimator", "lost", "ratio"),
    [("ls", 1, 0.4222), ("ls", 3, 0.1715), ("mmse", 1, 0.3688), ("mmse", 3, 0.0269), ("ls", 4, 1)],
)
def test_known_ratios_to_plain_inversion(estimator, lost, ratio):
    gain = PAPER.noise_gain(range(lost), estimator, snr=10)
    assert gain / PAPER.noise_gain(range(lost), "inverse") == pytest.approx(ratio, abs=5e-5)


def test_one_parity_line_gives_the_rebuilt_line_k_times_the_noise():
    assert AnalogCode(10, 1).noise_gain([3], "inverse") == pytest.approx((9 + 10) / 10)


@pytest.mark.parametrize(("k", "m", "order"), [(1, 1, 2), (10, 4, 11), (13, 2, 13), (2, 6, 7)])
def test_default_order_is_the_least_prime_that_covers_the_matrix(k, m, order):
    assert AnalogCode(k, m).order == order


def test_parity_is_the_head_of_the_dft():
    data = samples((10, 5))
    assert np.allclose(AnalogCode(10, 4).encode(data), np.fft.fft(data, 11, axis=0)[:4])


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_loss_of_m_lines_decodes(kind, estimator):
    code, data = AnalogCode(4, 3), samples((4, 7), kind)
    for failed in itertools.combinations(range(7), 3):
        decoded = code.decode(lines_of(code, data, failed), estimator, snr=1e14)
        assert decoded.dtype == data.dtype
        np.testing.assert_allclose(decoded, data, atol=1e-9)


def test_a_composite_order_names_the_loss_that_it_cannot_decode():
    code = AnalogCode(4, 3, order=4)
    with pytest.raises(ValueError, match="prime order"):
        code.decode(lines_of(code, samples((4, 2)), failed=[0, 2, 5]))


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_predicted_error_is_the_measured_error(kind, estimator):
    code, failed, noise = AnalogCode(6, 4), [1, 7], np.linspace(0.2, 3, 10)
    data = samples((6, 10_000), kind) * np.sqrt(2)
    noisy = {
        index: line + np.sqrt(noise[index]) * samples(line.shape, kind, seed=1 + index)
        for index, line in lines_of(code, data, failed).items()
    }
    measured = np.mean(abs(code.decode(noisy, estimator, noise=noise, snr=2) - data) ** 2)
    assert measured == pytest.approx(code.noise_gain(failed, estimator, noise=noise, snr=2), 0.05)


def test_each_estimator_beats_the_one_that_knows_less():
    noise = np.linspace(0.2, 3, 14)
    gains = [PAPER.noise_gain([0], name, noise=noise, snr=2) for name in ESTIMATORS]
    assert all(worse > better for worse, better in itertools.pairwise(gains))
    assert PAPER.noise_gain([0], "blue") == pytest.approx(PAPER.noise_gain([0], "ls"))


def test_mmse_is_the_wiener_solution_for_full_covariances():
    code, data = AnalogCode(3, 2), samples((3, 4))
    noise, signal = (a @ a.conj().T for a in (samples((5, 9), seed=1), samples((3, 9), seed=2)))
    g = np.vstack([np.eye(3), code.parity_matrix])
    wiener = signal @ g.conj().T @ np.linalg.inv(g @ signal @ g.conj().T + noise)
    decoded = code.decode(lines_of(code, data), "mmse", noise=noise, snr=signal)
    np.testing.assert_allclose(decoded, wiener @ g @ data)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: AnalogCode(0, 1), "k >= 1"),
        (lambda: AnalogCode(5, 1, order=4), "at least k"),
        (lambda: PAPER.encode(np.zeros((9, 4))), "10 rows"),
        (lambda: PAPER.encode(np.full((10, 2), np.nan)), "finite"),
        (lambda: PAPER.encode(np.full((10, 2), "a")), "numbers"),
        (lambda: PAPER.noise_gain(range(5)), "need 10 lines"),
        (lambda: PAPER.noise_gain([14]), "no line 14"),
        (lambda: PAPER.noise_gain([], "best"), "inverse, ls, blue, mmse"),
        (lambda: PAPER.noise_gain([], "blue", noise=[1, 2]), "14 variances"),
        (lambda: PAPER.noise_gain([], noise=-1), "negative"),
        (lambda: PAPER.noise_gain([], "mmse", snr=0), "positive definite"),
        (lambda: AnalogCode(2, 1).decode({0: [1, 2], 2: [1, 2, 3, 4]}), "differ in length"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
