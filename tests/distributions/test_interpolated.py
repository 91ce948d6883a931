import numpy as np
import pytest
from numpy.polynomial import chebyshev
from scipy import stats

import qfid_plugin as qf
from qfid_plugin.distributions.interpolated import REACH, InterpolatedLaw

from systems import PLUS, Z

LOWER, UPPER = np.array([1e-4, 0.01, 0.5]), np.array([1e-8, 1e-4, 0.01, 0.3])


def interpolated(function, *counts):
    x, y = map(chebyshev.chebpts1, counts)
    first, second = (np.linalg.inv(chebyshev.chebvander(z, len(z) - 1)) for z in (x, y))
    values = function(REACH * x[:, None], REACH * y) + 0 * y
    return InterpolatedLaw((first @ values @ second.T)[None])


@pytest.mark.parametrize(("sigma", "count"), [(0.01, 16), (1, 64), (15, 300)])
def test_one_normal_gives_the_exact_ramsey_law(sigma, count):
    law = interpolated(lambda z, _: np.sin(sigma * z) ** 2, count, 1)
    exact = qf.fidsolve(0 * Z, PLUS, [0, 1], (Z, qf.QuasiStaticNoise(sigma)), method="exact")
    truth, marginal = exact.distribution().infidelity, law.marginal(0)
    q = np.array([1e-3, 0.3, 0.9, 0.999])
    levels = truth.ppf(q)
    assert marginal.tails(levels)[0] == pytest.approx(q, rel=1e-6)
    assert marginal.density(levels) == pytest.approx(truth.pdf(levels), rel=1e-6)
    assert marginal.level(q, 1 - q) == pytest.approx(levels, rel=1e-6)
    assert law.mean() == pytest.approx(truth.mean(), rel=1e-8)
    assert law.variance() == pytest.approx(truth.var(), rel=1e-7)
    assert law.fidelity_moment(4) == pytest.approx(exact.moment(4)[-1], rel=1e-8)
    assert law.floor() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (lambda x, y: x**2 + y**2, stats.chi2(2)),
        (lambda x, y: (x - 0.7) ** 2 + (y + 0.3) ** 2, stats.ncx2(2, 0.58)),
        (lambda x, y: (x + y) ** 2, stats.chi2(1, scale=2)),
        (lambda x, y: 50 + 3 * x + 4 * y, stats.norm(50, 5)),
        (lambda x, y: y**2 + 1e-12 * x, stats.chi2(1)),
    ],
    ids=["bowl", "shifted bowl", "valley", "slope", "one faint"],
)
def test_two_normals_in_both_tails(function, truth):
    law = interpolated(lambda x, y: 1e-4 * function(x, y), 5, 5)
    marginal, low, high = law.marginal(0), truth.ppf(LOWER), truth.isf(UPPER)
    assert marginal.tails(1e-4 * low)[0] == pytest.approx(LOWER, rel=5e-3)
    assert marginal.tails(1e-4 * high)[1] == pytest.approx(UPPER, rel=5e-3)
    assert marginal.density(1e-4 * high) == pytest.approx(1e4 * truth.pdf(high), rel=1e-2)
    assert marginal.level(1 - UPPER, UPPER) == pytest.approx(1e-4 * high, rel=2e-3)
    assert law.mean() == pytest.approx(1e-4 * truth.mean())
    assert law.variance() == pytest.approx(1e-8 * truth.var())


def test_two_strong_normals_against_draws():
    def infidelity(x, y):
        return 1 - np.cos(0.6 * x + 0.2 * y) ** 2 * np.cos(0.4 * y) ** 2

    marginal, q = interpolated(infidelity, 26, 26).marginal(0), np.array([0.01, 0.5, 0.9, 0.99])
    generator = np.random.default_rng(0)
    for draws in (
        infidelity(*generator.standard_normal((2, 10**5))),
        marginal.draw(generator, 10**4),
    ):
        seen = np.mean(draws < marginal.level(q, 1 - q)[:, None], axis=1)
        assert np.all(np.abs(seen - q) < 4 * np.sqrt(q * (1 - q) / len(draws)))


def test_a_quantile_beyond_the_interpolant_warns():
    marginal = interpolated(lambda z, _: 1e-4 * z**2, 4, 1).marginal(0)
    with pytest.warns(qf.AccuracyWarning, match="7 standard deviations"):
        marginal.level(np.ones(1), np.array([1e-15]))


def test_a_constant_is_certain():
    levels, fractions = interpolated(lambda x, y: 0.25 + 0 * x, 9, 9).marginal(0).atoms()
    assert (levels, fractions) == (pytest.approx([0.25]), [1])
