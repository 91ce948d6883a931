import numpy as np
import pytest
from scipy import stats

from qfid_plugin.distributions.chi_square import ChiSquareLaw

TAILS = np.array([1e-12, 1e-6, 1e-3, 0.2, 0.5])


def marginal(weights):
    return ChiSquareLaw(weights[None]).marginal(0)


@pytest.mark.parametrize("count", [1, 2, 3, 10, 1000])
def test_equal_weights_give_chi_squared_in_both_tails(count):
    law, expected = marginal(np.full(count, 1e-7)), stats.chi2(count, scale=1e-7)
    low, high = expected.ppf(TAILS), expected.isf(TAILS)
    assert law.tails(low)[0] == pytest.approx(TAILS, rel=1e-8, abs=0)
    assert law.tails(high)[1] == pytest.approx(TAILS, rel=1e-8, abs=0)
    assert law.density(np.r_[low, high]) == pytest.approx(expected.pdf(np.r_[low, high]), rel=1e-8)
    assert law.level(TAILS, 1 - TAILS) == pytest.approx(low, rel=1e-8, abs=0)
    assert law.level(1 - TAILS, TAILS) == pytest.approx(high, rel=1e-8, abs=0)


@pytest.mark.parametrize("weights", [[1, 0.5], [1, 0.3, 1e-3], [1, 1e-9], 0.6 ** np.arange(12)])
def test_paired_weights_give_a_sum_of_exponentials(weights):
    means = 2e-5 * np.array(weights)
    levels = means[0] * np.array([0.3, 1, 2, 5, 14, 30])
    expected = sum(
        np.exp(-levels / mean) * np.prod(mean / (mean - np.delete(means, i)))
        for i, mean in enumerate(means)
    )
    law = marginal(np.repeat(means / 2, 2))
    assert law.tails(levels)[1] == pytest.approx(expected, rel=1e-8, abs=0)


def test_one_large_weight_among_many_small():
    law = marginal(1e-5 * np.r_[1, np.full(500, 0.01)])
    small = stats.chi2(500, scale=1e-7)
    for level in 1e-5 * np.array([5, 6, 7, 10, 30]):
        expected = small.expect(
            lambda x, y=level: stats.chi2.sf((y - x) / 1e-5, 1), lb=2e-5, ub=9e-5
        )
        assert law.tails(np.array([level]))[1] == pytest.approx(expected, rel=1e-6, abs=0)


def test_moments_and_draws():
    law = ChiSquareLaw(np.full((1, 3), 0.002))
    expected = stats.chi2(3, scale=0.002)
    assert law.fidelity_moment(5) == pytest.approx(expected.expect(lambda g: (1 - g) ** 5, ub=1))
    assert law.variance() == pytest.approx(expected.var())
    draws = law.marginal(0).draw(np.random.default_rng(0), 2000)
    assert stats.kstest(draws, expected.cdf).pvalue > 1e-3
