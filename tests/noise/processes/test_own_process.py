"""A user's own process, defined by `sample_paths` alone."""

import numpy as np
import pytest

import qfid_plugin as qf

from systems import PLUS, ZERO, X, Z


class Sampled(qf.NoiseProcess):
    def __init__(self, sample):
        self.sample = sample

    def sample_paths(self, times, ntraj, rng):
        return self.sample(times, ntraj, rng)


def uniform(low, high):
    return Sampled(lambda times, ntraj, rng: rng.uniform(low, high, (ntraj, 1)) * times)


def integrated(steps):
    return np.c_[np.zeros(len(steps)), np.cumsum(steps, axis=1)]


def kicks(rate, size):
    return Sampled(
        lambda t, n, rng: integrated(size * rng.poisson(rate * np.diff(t), (n, t.size - 1)))
    )


@pytest.mark.parametrize(
    ("process", "coherence"),
    [
        (uniform(-1, 1), np.sin(2) / 2),
        (uniform(0, 1).map(np.sqrt), np.sin(2) + (np.cos(2) - 1) / 2),
        (kicks(0.7, 1.0), np.exp(1.4 * (np.exp(1j) - 1)).real),
    ],
)
def test_the_mean_fidelity_follows_the_characteristic_function(process, coherence):
    pytest.importorskip("numba")
    result = qf.fidsolve(0 * X, PLUS, [0, 2], (Z / 2, process), seeds=1)
    assert result.mean[-1] == pytest.approx((1 + coherence) / 2, abs=4 * result.stderr[-1])


def test_the_variance_and_the_lindblad_rate_come_by_default():
    process = uniform(-1, 1)
    stderr = np.sqrt(0.8 / 4096)
    assert process.variance([[0, 3], [1, 3]]) == pytest.approx(
        np.array([[0, 3], [1 / 3, 3]]), rel=4 * stderr
    )
    assert process.lindblad_rate(3) == pytest.approx(1, rel=4 * stderr)


def test_a_path_depends_on_its_seed_alone():
    arguments = (X, ZERO, [0, 1], [(Z, uniform(-1, 1)), (X, uniform(-1, 1))])
    whole = qf.ssesolve(*arguments, ntraj=70, seeds=2, dt=0.05)
    assert len(np.unique(whole.noise[..., -1])) == 140
    some = qf.ssesolve(*arguments, ntraj=2, seeds=[whole.seeds[69], whole.seeds[3]], dt=0.05)
    assert some.noise == pytest.approx(whole.noise[[69, 3]])


@pytest.mark.parametrize(
    ("sample", "error", "message"),
    [
        (lambda t, n, rng: t, ValueError, r"shape \(ntraj, len\(times\)\)"),
        (lambda t, n, rng: None, TypeError, "must hold real numbers"),
        (lambda t, n, rng: np.full((n, len(t)), np.nan), ValueError, "must be finite"),
        (lambda t, n, rng: rng.normal(size=(n, len(t))), ValueError, "not b itself"),
        (lambda t, n, rng: np.random.default_rng().random((n, 1)) * t, ValueError, "same seed"),
    ],
)
def test_unsound_paths_are_refused(sample, error, message):
    with pytest.raises(error, match=f"Sampled.sample_paths.*{message}"):
        qf.fidsolve(X, ZERO, [0, 1], (Z, Sampled(sample)))


def test_paths_that_depend_on_the_grid_are_reported():
    fresh_each_step = Sampled(
        lambda t, n, rng: integrated(rng.normal(0, np.diff(t), (n, t.size - 1)))
    )
    with pytest.warns(qf.AccuracyWarning, match="depend on the times"):
        qf.fidsolve(0 * X, PLUS, [0, 1], (Z, fresh_each_step), ntraj=10, seeds=0)


def test_a_gaussian_subclass_may_use_the_names_it_likes():
    pytest.importorskip("numba")

    class Static(qf.GaussianNoise):
        increments = summands = mean = _mean = _check = sample_paths = None

        def covariance(self, t, s):
            return 0.25 * t * s

    result = qf.fidsolve(0 * X, PLUS, [0, 2], (Z / 2, Static()), method="sampled", seeds=1)
    assert result.mean[-1] == pytest.approx((1 + np.exp(-0.5)) / 2, abs=4 * result.stderr[-1])


def test_gaussian_noise_that_acts_only_briefly_is_not_taken_for_none():
    class Burst(qf.GaussianNoise):
        """A phase that is back at zero outside 0.4 < t < 0.6."""

        def covariance(self, t, s):
            t, s = (np.maximum(1 - abs(x - 0.5) / 0.1, 0) for x in (t, s))
            return t * s

    result = qf.fidsolve(0 * Z, PLUS, [0, 0.5, 1], (Z / 2, Burst()))
    assert result.mean == pytest.approx([1, (1 + np.exp(-0.5)) / 2, 1])
