import pickle

import numpy as np
import pytest
from scipy.special import sici
from threadpoolctl import threadpool_limits

import qfid_plugin as qf
from qfid_plugin.noise.processes.base import gaussian_increments
from qfid_plugin.noise.spectral import bands
from qfid_plugin.noise.spectral.spectral_noise import psd_table

GRADED = np.r_[
    np.linspace(0, 0.02, 40)[:-1], np.linspace(0.02, 0.5, 200)[:-1], np.linspace(0.5, 1, 83)
]
GRIDS = {
    "one step": np.array([0.0, 1.0]),
    "few": np.array([0, 1e-7, 1e-3, 0.1, 0.15, 0.7, 0.7 + 1e-9, 0.71, 1]),
    "graded": GRADED,
}


def white(low, high):
    def primitive(f, t):
        return t * sici(2 * np.pi * f * t)[0] / np.pi - f * (t * np.sinc(f * t)) ** 2

    return lambda t: primitive(high, t) - primitive(low, t)


def white_phase(high):
    return lambda t: high * (1 - np.sinc(2 * high * t)) / (2 * np.pi**2)


def by_quadrature(frequencies, psd, cuts):
    """v(t) from NumPy's own log-log interpolation and Gauss-Legendre nodes."""
    edges = np.concatenate(
        [
            np.geomspace(a, b, cuts + 1)[:-1]
            for a, b in zip(frequencies, frequencies[1:], strict=False)
        ]
        + [frequencies[-1:]]
    )
    points, weights = np.polynomial.legendre.leggauss(12)
    f = (edges[:-1, None] + np.diff(edges)[:, None] * (1 + points) / 2).ravel()
    powers = np.exp(np.interp(np.log(f), np.log(frequencies), np.log(psd)))
    powers *= (np.diff(edges)[:, None] * weights / 2).ravel()

    def variance(t):
        lags, which = np.unique(np.round(t, 15), return_inverse=True)
        return ((lags[:, None] * np.sinc(lags[:, None] * f)) ** 2 @ powers)[which].reshape(t.shape)

    return variance


def tabulated(frequencies, psd, cuts):
    noise = qf.SpectralNoise(frequencies, psd, convention="one-sided")
    return noise, by_quadrature(frequencies, psd, cuts)


def spur_on_white_noise():
    centre, top = 712345.6, 1e6
    rows = [0, centre, centre + 1e-7, centre + 0.3, centre + 0.3 + 1e-7, top]
    noise = qf.SpectralNoise(rows, [1, 1, 1e11, 1e11, 1, 1], convention="one-sided")
    spur = by_quadrature(np.array(rows[1:5]), [1, 1e11, 1e11, 1], 4)
    return noise, lambda t: white(0, top)(t) + spur(t)


def bins_with_a_line():
    f = 7.0 * np.arange(1, 13)
    psd = np.random.default_rng(0).exponential(size=12) + 1e4 * (f == 49)
    edges = np.arange(3.5, 88, 1.75)
    points, weights = np.polynomial.legendre.leggauss(12)
    nodes = (edges[:-1, None] + 1.75 * (1 + points) / 2).ravel()
    powers = np.interp(nodes, f, psd) * np.tile(1.75 * weights / 2, len(edges) - 1)

    def variance(t):
        lags, which = np.unique(np.round(t, 15), return_inverse=True)
        waves = lags[:, None] * np.sinc(lags[:, None] * nodes)
        return (waves**2 @ powers)[which].reshape(t.shape)

    return qf.SpectralNoise(f, psd, convention="one-sided"), variance


CASES = {
    "bins": bins_with_a_line,
    "slower than the run": lambda: tabulated(np.array([1e-9, 1e-4]), [1e9, 1e4], 12),
    "servo bump": lambda: tabulated(
        np.array([0.01, 3, 20, 20.2, 20.4, 30]), [90, 1, 1, 1e4, 1, 2], 10
    ),
    "white to 1e6": lambda: (qf.PowerLawNoise(1, 0, 0, 1e6), white(0, 1e6)),
    "white to 1e9": lambda: (qf.PowerLawNoise(1, 0, 0, 1e9), white(0, 1e9)),
    "white phase": lambda: (qf.PowerLawNoise(1, -2, 0, 2345.0), white_phase(2345.0)),
    "distant spur": spur_on_white_noise,
}


@pytest.mark.slow
@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_paths_and_causal_sums_have_the_exact_covariance(case, grid):
    noise, variance = case()
    expected = -np.diff(np.diff(variance(abs(grid[:, None] - grid)), axis=0), axis=1) / 2
    law = gaussian_increments(noise, grid)
    factor = law.colour(np.eye(law.n_normals))
    lower = law.causal(np.eye(len(expected)))
    allowed = 2e-6 * np.diag(expected).mean()
    assert abs(factor @ factor.T - expected).max() < allowed
    assert abs(lower + lower.T - expected).max() < allowed
    assert abs(np.triu(lower, 1)).max() < allowed / 10
    assert abs(law.variances - np.diag(expected)).max() < allowed
    angles = np.cumsum(factor, axis=0)
    assert (angles**2).sum(axis=1) == pytest.approx(variance(grid[1:]), rel=1e-5, abs=0)


@pytest.mark.slow
def test_very_many_steps():
    noise = qf.PowerLawNoise(1, 0, 0, 1e6)
    grid = np.r_[np.linspace(0, 0.01, 1000)[:-1], np.linspace(0.01, 1, 30000)]
    law = gaussian_increments(noise, grid)
    running = 2 * np.cumsum(law.causal(np.ones((len(grid) - 1, 1))))
    assert abs(running / white(0, 1e6)(grid[1:]) - 1).max() < 1e-7
    assert law.n_normals < 10 * len(grid)
    drawn = law.colour(np.random.default_rng(0).normal(size=(law.n_normals, 4)))
    whitened = drawn / np.sqrt(law.variances)[:, None]
    assert whitened.var() == pytest.approx(1, abs=4 * np.sqrt(2 / whitened.size))


def test_a_long_noisy_table_at_many_lags():
    rng = np.random.default_rng(1)
    f = np.arange(1.0, 2001)
    psd = f * rng.uniform(0.5, 1.5, len(f))
    noise = qf.SpectralNoise(f, psd, convention="one-sided", interpolation="power-law")
    lags = np.r_[0, 1e-6, rng.uniform(0, 1, 5000)]
    expected = by_quadrature(f, noise.psd, 1)(lags[:60])
    assert bands.many_variances(psd_table(noise), lags)[:60] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("grid", [np.linspace(0, 1, 200), GRADED], ids=["few", "many"])
def test_a_path_is_the_same_in_any_batch_on_any_threads_and_after_pickling(grid):
    law = gaussian_increments(spur_on_white_noise()[0], grid)
    normals = np.random.default_rng(0).normal(size=(law.n_normals, 37))
    whole = law.colour(normals.copy())
    assert np.array_equal(law.colour(normals[:, 5:6].copy()), whole[:, 5:6])
    assert np.array_equal(pickle.loads(pickle.dumps(law)).colour(normals[:, 9:]), whole[:, 9:])
    with threadpool_limits(2):
        assert np.array_equal(
            gaussian_increments(spur_on_white_noise()[0], grid).colour(normals), whole
        )


def test_a_law_that_cannot_be_made_accurate_warns(monkeypatch):
    monkeypatch.setattr(bands, "_MOST_PAIRS", 0)
    monkeypatch.setattr(bands, "_MOST_BANDS", 1)
    with pytest.warns(qf.AccuracyWarning, match="only good to"):
        gaussian_increments(spur_on_white_noise()[0], GRADED).causal(np.ones((len(GRADED) - 1, 1)))


@pytest.mark.parametrize("steps", [40, 300])
def test_the_whole_covariance_is_applied_on_an_uneven_grid(steps):
    noise, grid = qf.PowerLawNoise(1, 1, 1e-2, 1e2), np.linspace(0, 1, steps + 1) ** 1.5
    weights = np.random.default_rng(0).normal(size=(steps, 2))
    spread = noise.variance(np.abs(grid[:, None] - grid))
    expected = -np.diff(np.diff(spread, axis=0), axis=1) / 2 @ weights
    law = pickle.loads(pickle.dumps(gaussian_increments(noise, grid)))
    assert law.covariance_times(weights) == pytest.approx(expected, abs=1e-6 * abs(expected).max())
