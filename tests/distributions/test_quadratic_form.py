import numpy as np
import pytest
from scipy import integrate, stats

from qfid_plugin.distributions.quadratic_form import QuadraticFormLaw

TAILS = np.array([1e-12, 1e-6, 1e-3, 0.2, 0.5])


def law(offset, linear, weights):
    return QuadraticFormLaw(np.array([offset]), np.array([linear]), np.array([weights]))


KNOWN = {
    "normal": (law(0.5, [0.006, 0.008], [0, 0]), stats.norm(0.5, 0.01)),
    "tiny weights": (law(0.5, [0.006, 0.008], [1e-17, -1e-15]), stats.norm(0.5, 0.01)),
    "noncentral": (law(2e-3, [4e-4] * 5, [1e-4] * 5), stats.ncx2(5, 20, scale=1e-4)),
    "both signs": (law(0.5, [0] * 4, [1e-3, 1e-3, -1e-3, -1e-3]), stats.laplace(0.5, 2e-3)),
    "many terms": (law(3e-4, [2e-6] * 300, [1e-6] * 300), stats.ncx2(300, 300, scale=1e-6)),
    "normal and exponential": (
        law(0.1, [1e-3, 0, 0], [0, 2e-3, 2e-3]),
        stats.exponnorm(4, 0.1, 1e-3),
    ),
}


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize("mirrored", [False, True])
def test_closed_forms_in_both_tails(name, mirrored):
    form, truth = KNOWN[name]
    sign = -1 if mirrored else 1
    if mirrored:
        form = QuadraticFormLaw(1 - form.offset, form.linear, -form.weights)
    marginal = form.marginal(0)
    low, high = truth.ppf(TAILS[1:]), truth.isf(TAILS)
    for x, side, expected in ((low, 0, truth.cdf(low)), (high, 1, truth.sf(high))):
        levels = mirrored + sign * x
        assert marginal.tails(levels)[::sign][side] == pytest.approx(expected, rel=1e-7, abs=0)
        assert marginal.density(levels) == pytest.approx(truth.pdf(x), rel=1e-7)
        both = (truth.cdf(x), truth.sf(x))[::sign]
        assert marginal.level(*both) == pytest.approx(levels, rel=1e-9)
    assert form.mean() == pytest.approx(mirrored + sign * truth.mean())
    assert form.variance() == pytest.approx(truth.var())


def one_term_sf(x, linear, weight):
    """P(linear·z + weight·z² > x), for a positive weight."""
    root = np.sqrt(max(linear**2 + 4 * weight * x, 0))
    return stats.norm.sf((root - linear) / (2 * weight)) + stats.norm.cdf(
        (-root - linear) / (2 * weight)
    )


@pytest.mark.parametrize("linear", [0, 1e-4, 3e-3])
def test_one_term_against_its_roots(linear):
    marginal = law(0.2, [linear], [1e-3]).marginal(0)
    x = np.array([-1e-6, 1e-6, 1e-3, 0.02, 0.1])
    expected = [one_term_sf(each, linear, 1e-3) for each in x]
    assert marginal.tails(0.2 + x)[1] == pytest.approx(expected, rel=1e-8, abs=0)
    ends = marginal.level(np.array([0.0, 1]), np.array([1.0, 0]))
    assert ends == pytest.approx([0.2 - linear**2 / 4e-3, 1])


@pytest.mark.parametrize(("linear", "weight"), [(1e-5, -1e-9), (1e-4, -2e-6), (0, -3e-4)])
def test_a_faint_term_of_the_other_sign(linear, weight):
    # The contour must lean one way for the large term, and further out the other way for this one.
    marginal = law(0.2, [0, linear], [1e-3, weight]).marginal(0)
    for x in (-2e-5, 1e-5, 2e-3):
        kinks = [z.real for z in np.roots([weight, linear, -x]) if not z.imag and abs(z) < 9]
        expected = integrate.quad(
            lambda z, x=x: np.exp(-z * z / 2) * one_term_sf(x - (linear + weight * z) * z, 0, 1e-3),
            -9,
            9,
            points=kinks,
            epsabs=1e-9,
        )[0] / np.sqrt(2 * np.pi)
        assert marginal.tails(np.array([0.2 + x]))[1] == pytest.approx(expected, abs=1e-7)


def test_mass_outside_the_unit_interval_sits_at_its_ends():
    marginal, truth = law(0.5, [0.4], [0]).marginal(0), stats.norm(0.5, 0.4)
    below, _ = marginal.tails(np.array([0, 1e-12, 1, 1.001]))
    assert below == pytest.approx([0, truth.cdf(0), truth.cdf(1), 1])
    assert list(marginal.level(np.array([0.01, 0.99]), np.array([0.99, 0.01]))) == [0, 1]
    draws = marginal.draw(np.random.default_rng(0), 4000)
    assert np.mean(draws == 0) == pytest.approx(truth.cdf(0), abs=4 * np.sqrt(0.1 / 4000))


def test_moments_against_quadrature():
    z, weights = np.polynomial.hermite_e.hermegauss(12)
    g = 0.1 + (0.02 * z + 0.01 * z**2)[:, None] + (0.01 * z - 0.005 * z**2)
    expected = weights @ (1 - g) ** 5 @ weights / weights.sum() ** 2
    assert law(0.1, [0.02, 0.01], [0.01, -0.005]).fidelity_moment(5) == pytest.approx(expected)


def test_a_form_without_terms_is_certain():
    marginal = law(0.3, [0.0], [0.0]).marginal(0)
    assert list(marginal.tails(np.array([0.3, 0.31]))[0]) == [0, 1]
