"""Functions of a field, against the closed form for the square of an Ornstein-Uhlenbeck field."""

import numpy as np
import pytest

import qfid_plugin as qf
from qfid_plugin.noise.increments.increment_laws import Increments
from qfid_plugin.noise.processes.base import increments, mean_angle

from systems import PLUS, X, Z

FIELD = qf.OUFieldNoise(0.5, 2)


def draw(process, times, ntraj):
    return process.sample_paths(times, ntraj, np.random.default_rng(6))


def assert_mean(samples, expected):
    assert abs(samples.mean() - expected) < 4 * samples.std() / np.sqrt(len(samples))


@pytest.mark.parametrize(
    ("process", "mean"), [(FIELD, 0.757840), (qf.QuasiStaticNoise(0.5), 0.784432)]
)
def test_a_sweet_spot_gives_the_reference_mean(process, mean):
    pytest.importorskip("numba")
    result = qf.fidsolve(0 * X, PLUS, [0, 4], (Z / 2, process.map(np.square)), ntraj=4000, seeds=1)
    assert_mean(result.samples[:, -1], mean)


@pytest.mark.parametrize("tau", [0.05, 100])
def test_one_long_step_has_the_moments_of_the_squared_field(tau):
    # b² has the mean σ² and the covariance 2σ⁴ exp(−2|t − s|/τ).
    angles = draw(qf.OUFieldNoise(1, tau).map(np.square), [0, 1], 8000)[:, -1]
    assert_mean(angles, 1)
    assert_mean((angles - 1) ** 2, qf.OUFieldNoise(np.sqrt(2), tau / 2).variance(1))


@pytest.mark.parametrize(
    ("process", "f", "mean"),
    [
        (FIELD, np.exp, np.exp(0.125)),
        (FIELD, np.abs, 0.5 * np.sqrt(2 / np.pi)),
        (FIELD, lambda b: b > 0, 0.5),
        (FIELD + 2 * qf.QuasiStaticNoise(0.1), np.square, 0.29),
        (qf.PowerLawNoise(0.01, 1, 1e-3, 10), np.square, 0.01 * np.log(1e4)),
    ],
)
def test_the_mean_of_a_function_of_gaussian_noise(process, f, mean):
    assert mean_angle(process.map(f), np.array([0, 1, 2])) == pytest.approx(
        [0, mean, 2 * mean], rel=1e-6
    )
    assert_mean(draw(process.map(f), [0, 2], 1000)[:, -1], 2 * mean)


@pytest.mark.parametrize("tau", [0.01, 0.1, 0.3, 3])
def test_the_substeps_keep_the_variance_to_about_a_thousandth(tau):
    # On even substeps the variance of the quadrature is 2 Σ C², with C that of the averages of b.
    field = qf.OUFieldNoise(1, tau)
    count = len(increments(field.map(np.square), np.array([0.0, 1.0]))._substeps[0].widths)
    lags = np.arange(1 - count, count)
    before, at, after = (field.variance(np.abs(lags + k) / count) for k in (-1, 0, 1))
    variance = 2 * np.sum((count - np.abs(lags)) * (count * (before - 2 * at + after) / 2) ** 2)
    assert variance == pytest.approx(qf.OUFieldNoise(np.sqrt(2), tau / 2).variance(1), rel=2e-3)


def test_the_slow_envelope_of_a_fast_line_is_not_lost():
    # The line's square averages to half its squared amplitude, which has an exponential law.
    line = qf.SpectralNoise([100, 100.01], [100, 100], convention="one-sided")
    angles = draw((line + qf.QuasiStaticNoise(1)).map(np.square), [0, 1], 1000)[:, -1]
    assert_mean(np.exp(-angles), 1 / (2 * np.sqrt(3)))


def test_fluctuators_are_read_at_their_levels():
    fluctuator = qf.TelegraphNoise(2, 5)
    assert draw(fluctuator.map(np.square), [0, 1], 500)[:, -1] == pytest.approx(4, abs=1e-5)
    assert_mean(draw((fluctuator + FIELD).map(np.square), [0, 1], 2000)[:, -1], 4.25)


def test_a_users_gaussian_field_can_be_mapped():
    class Drift(qf.GaussianNoise):
        def covariance(self, t, s):
            return t**2 * s**2 / 4

    squared = Drift().map(np.square)
    assert mean_angle(squared, np.array([2.0])) == pytest.approx(8 / 3, rel=1e-3)
    assert_mean(draw(squared, [0, 2], 2000)[:, -1], 8 / 3)


def test_a_users_white_noise_cannot_be_mapped():
    class White(qf.GaussianNoise):
        def covariance(self, t, s):
            return np.minimum(t, s)

    with pytest.raises(ValueError, match="no finite field"):
        draw(White().map(np.square), [0, 1], 1)


def test_maps_compose():
    twice, once = FIELD.map(np.square).map(np.cos), FIELD.map(lambda b: np.cos(b * b))
    assert np.array_equal(draw(twice, [0, 1], 5), draw(once, [0, 1], 5))


def test_the_terms_of_a_sum_stay_independent_of_a_mapped_sum():
    static = qf.QuasiStaticNoise(1)
    assert_mean(draw((static + static).map(np.negative) + static, [0, 1], 4000)[:, -1] ** 2, 3)


def test_a_field_that_is_all_mean_is_not_dropped():
    pytest.importorskip("numba")
    constant = qf.QuasiStaticNoise(0).map(lambda b: b + 1)
    result = qf.fidsolve(0 * X, PLUS, [0, 2], (Z / 2, constant), ntraj=10, seeds=0)
    assert result.samples[:, -1] == pytest.approx(np.cos(1) ** 2, abs=1e-6)
    assert result.lindblad[-1] == pytest.approx(np.cos(1) ** 2, abs=1e-6)


@pytest.mark.parametrize(
    "process",
    [
        qf.WhiteNoise(1),
        qf.OUPhaseNoise(1, 1),
        FIELD + qf.WhiteNoise(1),
        qf.RecordedNoise([0, 1], [[0, 1]], kind="phase"),
    ],
)
def test_noise_without_a_finite_field_is_refused(process):
    with pytest.raises(ValueError, match="no finite field"):
        process.map(np.square)


def test_a_field_too_fast_to_resolve_is_reported(monkeypatch):
    monkeypatch.setattr(Increments, "affordable_steps", 2**10)
    with pytest.raises(ValueError, match="does not converge"):
        draw(qf.OUFieldNoise(1, 1e-9).map(np.square), [0, 1], 1)
    with pytest.warns(qf.AccuracyWarning, match="still has an error of about"):
        draw(qf.OUFieldNoise(1, 2e-2).map(np.square), [0, 1], 1)


@pytest.mark.parametrize(
    ("f", "error", "message"),
    [
        (2.0, TypeError, "f must be a function"),
        (lambda b: max(b, 0), TypeError, "must take an array"),
        (np.sum, TypeError, "one real number for each"),
        (lambda b: 1j * b, TypeError, "one real number for each"),
        (np.sqrt, ValueError, r"must be finite, but f\(-"),
    ],
)
def test_bad_functions_are_refused(f, error, message):
    with pytest.raises(error, match=message):
        draw(FIELD.map(f), [0, 1], 10)
