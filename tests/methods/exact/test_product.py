import numpy as np
import pytest
import qutip
from scipy import stats
from scipy.interpolate import PPoly

import qfid_plugin as qf

from systems import PLUS, ZERO, X, Z, normal_average, random_hermitian, random_state

NOISE = qf.OUPhaseNoise(0.4, 0.1)


@pytest.mark.parametrize("shape", [None, np.cos])
def test_matches_the_whole_register(shape):
    rng, dims, times = np.random.default_rng(0), [2, 3, 2], [0, 0.5, 3]
    operators = [qutip.Qobj(random_hermitian(rng, dim)) for dim in dims]
    states = [qutip.Qobj(random_state(rng, dim)) for dim in dims]

    def shaped(operator):
        return operator if shape is None else [operator, lambda t: shape(t)]

    sites = [(S, psi0, shaped(S)) for S, psi0 in zip(operators, states, strict=True)]
    total = sum(qutip.expand_operator(S, dims, i) for i, S in enumerate(operators))
    register = qf.productsolve(sites, times, NOISE)
    whole = qf.fidsolve(total, qutip.tensor(states), times, (shaped(total), NOISE))
    for name in ("mean", "variance", "lindblad", "lindblad_rates"):
        assert getattr(register, name) == pytest.approx(getattr(whole, name), abs=1e-9)
    assert register.moment(3) == pytest.approx(whole.moment(3), abs=1e-10)
    assert register.quantile([0.05, 0.8]) == pytest.approx(whole.quantile([0.05, 0.8]), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [1e-8, 0.01, 0.4])
def test_a_thousand_different_qubits(sigma):
    strengths = np.random.default_rng(1).uniform(0.5, 1.5, 1000)
    result = qf.productsolve([(Z, PLUS, s * Z) for s in strengths], [0, 1], qf.WhiteNoise(sigma))

    def infidelity(x):
        return -np.expm1(np.log1p(-(np.sin(np.multiply.outer(x, strengths)) ** 2)).sum(axis=-1))

    x = sigma * np.linspace(-9, 9, 2001)
    mean = np.average(infidelity(x), weights=stats.norm.pdf(x / sigma))
    assert result.infidelity[-1] == pytest.approx(mean, rel=1e-9, abs=0)
    quantile = infidelity(sigma * stats.norm.ppf(0.55))
    assert result.distribution().infidelity.ppf(0.1) == pytest.approx(quantile, rel=1e-8, abs=0)
    assert 0 <= result.quantile(0.05)[-1] <= result.mean[-1]


def test_quiet_sites():
    result = qf.productsolve([(Z, ZERO, Z), (X, ZERO, 0 * Z)], [0, 1], NOISE)
    assert (result.mean[-1], result.std[-1], result.quantile(0.1)[-1]) == (1, 0, 1)


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        ([], "sites must be"),
        ([(Z, PLUS)], r"sites\[0\] must be a triple"),
        ([(Z, PLUS, Z), (X, PLUS, Z)], r"sites\[1\]: S does not commute with H"),
        ([(Z, PLUS, Z), (Z, PLUS, [Z, lambda t: t])], r"sites\[1\]: .* same f"),
        ([(Z, 2 * PLUS, Z)], r"psi0 of sites\[0\] must be normalised"),
    ],
)
def test_bad_sites(sites, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qf.productsolve(sites, [0, 1], NOISE)


@pytest.mark.parametrize("duration", [1, 2e-8, 1e-13])
def test_a_shaped_source_in_any_unit(duration):
    shaped = [X, lambda t: abs(np.sin(np.pi * t / duration)) ** 0.5]
    result = qf.productsolve([(X, ZERO, shaped)], [0, duration], qf.WhiteNoise(0.3 / duration**0.5))
    expected = (1 + np.exp(-2 * 0.09 * 2 / np.pi)) / 2
    assert (result.mean[-1], result.lindblad[-1]) == pytest.approx((expected, expected), abs=1e-8)


def box(start, stop):
    return lambda t: float(start <= t < stop)


@pytest.mark.parametrize(
    "shapes",
    [
        (box(4, 6), box(4.5, 5.5)),
        (box(4.5, 5.5), box(4, 6)),
        [PPoly([[1e10, 0, late]], [0, 1e-10, 5, 10]) for late in (0.1, 0.2)],
    ],
    ids=["nested", "enclosing", "after a kick"],
)
def test_sites_with_different_windows_are_refused(shapes):
    sites = [(0 * Z, PLUS, [Z, shape]) for shape in shapes]
    with pytest.raises(ValueError, match="same f on every site"):
        qf.productsolve(sites, [0, 10], qf.QuasiStaticNoise(0.1))


def test_one_window_may_be_given_in_two_forms():
    shapes = box(0.1 + 0.2, 2.3), PPoly([[0, -2, 0]], [0, 0.3, 2.3, 10])
    sites = [(0 * Z, PLUS, [Z, shape]) for shape in shapes]
    result = qf.productsolve(sites, [0, 10], qf.QuasiStaticNoise(0.1))
    mean = normal_average(lambda b: (np.cos(2 * b) * np.cos(4 * b)) ** 2, 0.1)
    assert result.mean[-1] == pytest.approx(mean, abs=1e-12)
