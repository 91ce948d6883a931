"""Two-level fluctuators, against the master equation of the states conditioned on their signs."""

import numpy as np
import pytest
import scipy.linalg
from scipy.stats import kstest

import qfid_plugin as qf
from qfid_plugin.noise.paths import Paths
from qfid_plugin.noise.processes.telegraph import gaussian_equivalent
from qfid_plugin.noise.random.seeds import Seeds

from systems import PLUS, ZERO, X, Z

STRONG = qf.TelegraphNoise(1, 0.3)
ENSEMBLE = sum(qf.TelegraphNoise(0.1 * k, 2.0 ** (k - 4)) for k in range(1, 9))
# H, psi0, and the mean and variance of F at t = 4 under (Z/2, STRONG).
TABLE = [(0 * X, PLUS, 0.3527845784, 0.1069421393), (X / 2, ZERO, 0.5275203623, 0.0625689526)]


def coherence(amplitude, rate, t):
    """E exp(iX_t) for one fluctuator."""
    generator = [[1j * amplitude - rate, rate], [rate, -1j * amplitude - rate]]
    return scipy.linalg.expm(t * np.array(generator)).sum().real / 2


def assert_mean(samples, expected):
    assert abs(samples.mean() - expected) < 4 * samples.std() / np.sqrt(len(samples))


def draw(process, times, ntraj):
    return process.sample_paths(times, ntraj, np.random.default_rng(5))


@pytest.mark.parametrize(("H", "psi0", "mean", "variance"), TABLE)
def test_sampling_gives_the_reference_moments(H, psi0, mean, variance):
    pytest.importorskip("numba")
    result = qf.fidsolve(H, psi0, [0, 4], (Z / 2, STRONG), ntraj=4000, seeds=1)
    assert result.method == "sampled"
    assert_mean(result.samples[:, -1], mean)
    assert_mean((result.samples[:, -1] - mean) ** 2, variance)


@pytest.mark.parametrize(("H", "psi0", "mean", "variance"), TABLE)
def test_momentsolve_gives_the_reference_moments(H, psi0, mean, variance):
    result = qf.momentsolve(H, psi0, [0, 4], (Z / 2, STRONG))
    assert result.mean[-1] == pytest.approx(mean, abs=1e-8)
    assert result.variance[-1] == pytest.approx(variance, abs=1e-8)


def test_the_shots_without_a_flip_are_an_atom():
    pytest.importorskip("numba")
    result = qf.fidsolve(0 * X, PLUS, [0, 4], (Z / 2, STRONG), ntraj=4000, seeds=2)
    atom, weight, law = np.cos(2) ** 2, np.exp(-1.2), result.distribution()
    below, above = law.cdf(atom - 1e-9), law.cdf(atom + 1e-9)
    assert above - below == pytest.approx(weight, abs=4 * np.sqrt(weight * (1 - weight) / 4000))
    assert law.cdf(atom) == pytest.approx(above, abs=1e-6)
    assert law.ppf((below + above) / 2) == pytest.approx(atom, abs=1e-12)


@pytest.mark.parametrize("process", [STRONG, ENSEMBLE, ENSEMBLE + qf.QuasiStaticNoise(1)])
def test_a_path_does_not_depend_on_the_grid(process):
    uneven = np.r_[0, np.sort(np.random.default_rng(0).uniform(0, 4, 700)), 4]
    coarse = Paths([process], uneven[[0, 300, -1]]).draw(Seeds.from_argument(3, 70))[0]
    fine = Paths([process], uneven).draw(Seeds.from_argument(3, 3000))[0, :, :70]
    assert np.add.reduceat(fine, [0, 300]) == pytest.approx(coarse, abs=1e-12)


def test_one_trajectory_can_be_drawn_alone():
    paths, seeds = Paths([ENSEMBLE], np.linspace(0, 4, 9)), Seeds.from_argument(3, 200)
    chosen = Seeds.from_argument([seeds[131], seeds[7], seeds[8]], 3)
    assert paths.draw(chosen) == pytest.approx(paths.draw(seeds)[..., [131, 7, 8]], abs=1e-13)


def test_the_first_jump_time_is_exponential():
    times = np.linspace(0, 80, 801)
    paths = draw(STRONG, times, 2000)
    after = np.argmax(times - np.abs(paths) > 1e-9, axis=1)
    start = np.sign(paths[:, 1]) * np.where(after == 1, np.nan, 1)
    jumps = (times[after] + start * paths[np.arange(2000), after]) / 2
    assert kstest(jumps[after > 1] - times[1], "expon", args=(0, 1 / 0.3)).pvalue > 1e-3


def test_the_coherences_of_a_sum_multiply():
    gaussian = qf.OUFieldNoise(0.2, 1.0)
    angles = draw(gaussian + -0.5 * ENSEMBLE, [0, 1, 3], 20_000)[:, -1]
    each = [coherence(0.05 * k, 2.0 ** (k - 4), 3) for k in range(1, 9)]
    assert_mean(np.cos(angles), np.prod(each) * np.exp(-gaussian.variance(3) / 2))
    assert_mean(angles**2, gaussian.variance(3) + ENSEMBLE.variance(3) / 4)


@pytest.mark.parametrize(("count", "gaussian"), [(400, True), (1, False)])
def test_only_many_weak_fluctuators_are_gaussian(count, gaussian):
    pytest.importorskip("numba")
    noise = sum(qf.TelegraphNoise(count**-0.5, 0.3) for _ in range(count))
    same_spectrum = qf.OUFieldNoise(1, 1 / 0.6)
    f = np.geomspace(1e-2, 1e2, 5)
    assert noise.spectrum(f, convention="one-sided") == pytest.approx(
        same_spectrum.spectrum(f, convention="one-sided")
    )
    exact = qf.fidsolve(0 * X, PLUS, [0, 2], (Z / 2, same_spectrum))
    sampled = qf.fidsolve(0 * X, PLUS, [0, 2], (Z / 2, noise), ntraj=2000, seeds=4)
    assert (kstest(sampled.samples[:, -1], exact.distribution().cdf).pvalue > 1e-3) == gaussian
    assert (abs(sampled.mean[-1] - exact.mean[-1]) < 4 * sampled.stderr[-1]) == gaussian


def test_a_fluctuator_that_never_flips():
    frozen = qf.TelegraphNoise(0.5, 0)
    angles = draw(frozen, [0, 2], 1000)[:, -1]
    assert set(angles) == {-1, 1}
    assert_mean(angles, 0)
    assert (frozen.variance(2), frozen.white_rate) == (1, None)
    assert gaussian_equivalent(frozen).variance(2) == 1


def test_a_sum_is_gaussian_only_if_all_its_parts_are():
    white = qf.WhiteNoise(1)
    assert isinstance(2 * white + white / 3, qf.GaussianNoise)
    for mixed in (white + STRONG, STRONG + white, np.float64(2) * STRONG):
        assert isinstance(mixed, qf.NoiseProcess)
        assert not isinstance(mixed, qf.GaussianNoise)
    assert (white + 2 * STRONG).white_rate == pytest.approx(1 + 4 / 0.3)


def test_bad_fluctuators_are_refused():
    with pytest.raises(ValueError, match="rate must not be negative"):
        qf.TelegraphNoise(1, -1)
    with pytest.raises(ValueError, match="would jump 1e.09 times.*OUFieldNoise"):
        qf.fidsolve(X, ZERO, [0, 1], (Z, qf.TelegraphNoise(1, 1e9)))
