import numpy as np
import pytest
import qutip
import scipy.linalg
import scipy.sparse
from scipy import stats
from scipy.integrate import dblquad, quad

import qfid_plugin as qf

from systems import (
    GHZ,
    ONE,
    PLUS,
    XX,
    ZERO,
    P,
    X,
    Y,
    Z,
    normal_average,
    random_hermitian,
    random_state,
    random_unitary,
)

phase, field = qf.OUPhaseNoise, qf.OUFieldNoise
# S, psi0, process, t, mean, variance, P(F <= 0.9), 5% quantile
TABLE = [
    (X, ZERO, phase(0.2, 0.1), 10, 0.853803690150, 3.116153711231e-2, 0.4390999581, 0.4703605501),
    (
        X,
        ZERO,
        phase(0.2, 0.1, True),
        10,
        0.801542706035,
        5.060780010108e-2,
        0.5222593961,
        0.3052237321,
    ),
    (
        X,
        ZERO,
        qf.WhiteNoise(0.2),
        10,
        0.724664482059,
        7.962114599863e-2,
        0.6109316745,
        0.1139068527,
    ),
    (
        P,
        PLUS,
        phase(0.1, 0.1, True),
        20,
        0.978843998427,
        8.576777460900e-4,
        0.0286409460,
        0.9192338650,
    ),
    (
        P,
        [0.6, 0.8],
        phase(0.5, 0.1),
        20,
        0.788688141171,
        5.304713483528e-2,
        0.5444848845,
        0.2796146441,
    ),
    (
        XX,
        ZERO & ZERO,
        phase(0.2, 0.3, True),
        10,
        0.808448076797,
        4.533617428738e-2,
        0.5208723502,
        0.3449374148,
    ),
    (
        XX,
        GHZ,
        phase(0.2, 0.3, True),
        10,
        0.681462249079,
        9.424003068508e-2,
        0.6512172344,
        0.0553528138,
    ),
    (XX, ZERO & ZERO, phase(0.2, 0.01, True), 50, 0.396474650248, 1.350360428192e-1, None, None),
    (XX, GHZ, phase(0.2, 0.01, True), 50, 0.500001701218, 1.249999999971e-1, None, None),
    (Z, PLUS, field(0.5, 1), 2, 0.660657185975, 1.005216563060e-1, 0.6691697521, 0.0393348610),
    (
        np.diag([0, 1, 2.5]),
        np.ones(3) / 3**0.5,
        field(0.3, 2),
        3,
        0.672001272413,
        9.483489344140e-2,
        0.6635845182,
        0.0613844643,
    ),
    (Z, PLUS, phase(0.5, 1), 2, 0.8911875092, 0.0188072666, None, None),
    (Z, PLUS, phase(0.5, 1, True), 2, 0.8244968212, 0.0418772294, None, None),
]


@pytest.mark.parametrize(("S", "psi0", "process", "t", "mean", "variance", "cdf", "low"), TABLE)
def test_reference_table(S, psi0, process, t, mean, variance, cdf, low):
    result = qf.fidsolve(0 * S, psi0, [0, t / 3, t], [(S, process)])
    assert (result.method, result.samples, result.engine) == ("exact", None, None)
    assert result.mean[-1] == pytest.approx(mean, abs=1e-10)
    assert result.variance[-1] == pytest.approx(variance, abs=1e-10)
    assert result.moment(2)[-1] == pytest.approx(variance + mean**2, abs=2e-10)
    assert not result.stderr.any()
    if cdf is not None:
        assert result.distribution().cdf(0.9) == pytest.approx(cdf, abs=1e-7)
        assert result.quantile(0.05)[-1] == pytest.approx(low, abs=1e-7)


def test_a_tiny_infidelity_keeps_its_digits():
    result = qf.fidsolve(X, ZERO, [0, 1], (X, qf.WhiteNoise(1e-7)))
    law = result.distribution().infidelity
    assert result.infidelity[-1] == pytest.approx(1e-14, rel=1e-9, abs=0)
    assert result.variance[-1] == pytest.approx(2e-28, rel=1e-9, abs=0)
    q = np.array([1e-9, 0.05, 0.5, 1 - 1e-9])
    assert law.ppf(q) == pytest.approx(1e-14 * stats.chi2(1).ppf(q), rel=1e-7, abs=0)
    assert law.sf(3e-13) == pytest.approx(stats.chi2(1).sf(30), rel=1e-7, abs=0)
    assert law.pdf(1e-14) == pytest.approx(1e14 * stats.chi2(1).pdf(1), rel=1e-7)


def commuting_problem(seed):
    rng = np.random.default_rng(seed)
    dim = [2, 3, 4, 7, 20][seed % 5]
    S = random_hermitian(rng, dim)
    return S @ S - 0.3 * S, S, random_state(rng, dim), field(rng.uniform(0.1, 2), 1.0), rng


@pytest.mark.parametrize("seed", range(10))
def test_random_problems_match_direct_integration(seed):
    H, S, psi0, process, _ = commuting_problem(seed)
    result = qf.fidsolve(H, psi0, [0, 0.1, 2], (S, process), method="exact")
    values, vectors = np.linalg.eigh(S)
    z = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    sigma = np.sqrt(process.variance(2.0))

    def fidelity(x):
        return (
            np.abs(np.exp(-1j * np.multiply.outer(x, values)) @ np.abs(psi0.conj() @ vectors) ** 2)
            ** 2
        )

    moments = [normal_average(lambda x, n=n: fidelity(x) ** n, sigma, 300) for n in (1, 2, 3)]
    assert [result.moment(n)[-1] for n in (1, 2, 3)] == pytest.approx(moments, abs=1e-10)
    assert result.variance[-1] == pytest.approx(moments[1] - moments[0] ** 2, abs=1e-10)
    levels = np.linspace(0.02, 0.98, 49)
    expected = np.searchsorted(np.sort(fidelity(sigma * z)), levels) / len(z)
    assert result.distribution().cdf(levels) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_invariances_and_inverses(seed):
    H, S, psi0, process, rng = commuting_problem(seed)
    times, q = np.array([0, 0.5, 2]), np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 0.999])
    result = qf.fidsolve(H, psi0, times, (S, process))
    U, unit = random_unitary(rng, len(S)), 10.0 ** rng.integers(-12, 12)
    rotated = qf.fidsolve(U @ H @ U.conj().T, U @ psi0, times, (U @ S @ U.conj().T, process))
    rescaled = qf.fidsolve(
        H / unit, psi0, unit * (times + 3), (S, field(process.sigma / unit, unit))
    )
    for other in (rotated, rescaled):
        assert other.method == "exact"
        assert other.mean == pytest.approx(result.mean, abs=1e-12)
        assert other.quantile(q) == pytest.approx(result.quantile(q), abs=1e-9)
        assert other.lindblad == pytest.approx(result.lindblad, abs=1e-8)
    law = result.distribution()
    assert law.cdf(law.ppf(q)) == pytest.approx(q, abs=1e-7)
    draws = law.rvs(2000, random_state=seed)
    assert np.all((draws >= 0) & (draws <= 1))
    assert stats.kstest(draws, law.cdf).pvalue > 1e-4
    middle = law.ppf(0.7)
    slope = (law.cdf(middle + 1e-8) - law.cdf(middle - 1e-8)) / 2e-8
    assert law.pdf(middle) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("process", [qf.WhiteNoise(0.3), field(0.5, 0.7), qf.QuasiStaticNoise(0.4)])
def test_shaped_amplitude_noise(process):
    def shape(t):
        return np.sin(t) ** 2 + 0.2

    if isinstance(process, qf.WhiteNoise):
        variance = 0.09 * quad(lambda t: shape(t) ** 2, 0, 3)[0]
    else:
        tau = getattr(process, "tau", np.inf)
        half = dblquad(
            lambda s, t: shape(t) * shape(s) * np.exp((s - t) / tau), 0, 3, 0, lambda t: t
        )
        variance = 2 * process.sigma**2 * half[0]
    result = qf.fidsolve([X, shape], ZERO, [0, 1, 3], ([X, shape], process))
    assert result.method == "exact"
    assert result.mean[-1] == pytest.approx((1 + np.exp(-2 * variance)) / 2, abs=1e-10)
    assert result.error < 1e-9


def test_an_echo_in_the_noise_operator_refocuses_static_noise():
    flip = [Z, lambda t: 1.0 if t < 0.7 else -1.0]
    result = qf.fidsolve(Z, PLUS, [0, 0.7, 1.4], (flip, qf.QuasiStaticNoise(1.0)))
    assert result.mean == pytest.approx([1, (1 + np.exp(-2 * 0.49)) / 2, 1], abs=1e-12)


def test_a_pulse_of_fixed_phase_commutes_with_its_amplitude_noise():
    times = np.linspace(0, 1, 21)
    envelope = np.sin(np.pi * times) * np.exp(0.7j)
    H = [[qutip.sigmap(), envelope], [qutip.sigmam(), envelope.conj()]]
    result = qf.fidsolve(H, ZERO, times, (H, qf.QuasiStaticNoise(0.5)), method="exact")
    assert result.mean[-1] == pytest.approx((1 + np.exp(-2 * (0.5 * 2 / np.pi) ** 2)) / 2, abs=1e-5)


def test_sources_on_one_operator_add_their_variances():
    a, b = qf.WhiteNoise(0.2), field(0.3, 1)
    apart = qf.fidsolve(Z, PLUS, [0, 2], [(Z, a), (2 * Z + ONE, b)])
    together = qf.fidsolve(Z, PLUS, [0, 2], (Z, a + 2 * b))
    assert apart.distribution().probability_error == 0
    assert apart.quantile(0.1) == pytest.approx(together.quantile(0.1), abs=1e-12)


def test_several_commuting_sources():
    processes, times = [qf.WhiteNoise(0.3), field(0.4, 1)], [0, 1, 2]
    both = qf.fidsolve(
        X & X, ZERO & ZERO, times, [(X & ONE, processes[0]), (ONE & X, processes[1])]
    )
    first, second = (qf.fidsolve(X, ZERO, times, (X, process)) for process in processes)
    assert both.method == "exact"
    for n in (1, 2, 3):
        assert both.moment(n) == pytest.approx(first.moment(n) * second.moment(n), abs=1e-12)
    assert both.variance == pytest.approx(both.moment(2) - both.mean**2, abs=1e-12)
    levels = second.distribution().ppf((np.arange(400) + 0.5) / 400)
    expected = first.distribution().cdf(0.6 / levels).mean()
    law = both.distribution()
    assert 0 < law.probability_error < 0.005
    assert law.cdf(0.6) == pytest.approx(expected, abs=law.probability_error)
    assert both.quantile(0.5)[0] == 1


def test_target_and_leakage_match_direct_integration():
    rng = np.random.default_rng(5)
    S, psi0, target = random_hermitian(rng, 3), random_state(rng, 3), random_state(rng, 3)
    result = qf.fidsolve(
        S @ S, psi0, [0, 1, 2], (S, qf.QuasiStaticNoise(0.4)), target=target, subspace=[0, 2]
    )

    def observed(b):
        state = scipy.linalg.expm(-2j * (S @ S + b * S)) @ psi0
        fidelity = abs(target.conj() @ state) ** 2
        return np.array([fidelity, fidelity**2, fidelity**3, abs(state[1]) ** 2])

    mean, square, cube, leakage = normal_average(observed, 0.4)
    assert result.method == "exact"
    assert result.mean[[0, -1]] == pytest.approx([abs(target.conj() @ psi0) ** 2, mean], abs=1e-12)
    assert result.variance[-1] == pytest.approx(square - mean**2, abs=1e-12)
    assert result.moment(3)[-1] == pytest.approx(cube, abs=1e-12)
    assert result.leakage[-1] == pytest.approx(leakage, abs=1e-12)
    draws = [observed(b)[0] for b in 0.4 * rng.normal(size=1000)]
    assert stats.kstest(draws, result.distribution().cdf).pvalue > 1e-4


def test_a_very_wide_angle_gives_the_arcsine_law():
    law = qf.fidsolve(X, ZERO, [0, 1e9], (X, qf.QuasiStaticNoise(3.0))).distribution()
    assert law.ppf([0.1, 0.6]) == pytest.approx(stats.arcsine.ppf([0.1, 0.6]), abs=1e-9)


def test_a_wide_angle_without_a_period_says_that_it_draws():
    S = np.diag([0, 1, np.sqrt(2)])
    result = qf.fidsolve(S, np.ones(3) / 3**0.5, [0, 1e7], (S, qf.QuasiStaticNoise(1.0)))
    assert result.mean[-1] == pytest.approx(1 / 3)
    assert result.moment(2)[-1] == pytest.approx(15 / 81)
    with pytest.warns(qf.AccuracyWarning, match="from draws"):
        result.distribution()


def test_a_large_sparse_operator():
    dim = 20_000
    levels = scipy.sparse.diags_array(np.arange(dim) % 2.0)
    result = qf.fidsolve(levels, np.ones(dim) / dim**0.5, [0, 1], (levels, qf.WhiteNoise(0.5)))
    assert result.mean[-1] == pytest.approx((1 + np.exp(-0.125)) / 2, abs=1e-12)
    with pytest.raises(ValueError, match="limit of 1024"):
        _ = result.lindblad


@pytest.mark.parametrize(
    "noise", [[], (Z, qf.WhiteNoise(0)), (0 * Z, qf.WhiteNoise(1)), (ONE, qf.WhiteNoise(1))]
)
def test_zero_noise_gives_one(noise):
    result = qf.fidsolve(X + Y, ZERO, [0, 1, 2], noise)
    for values in (result.mean, result.quantile(0.01), result.moment(3), 1 - result.variance):
        assert np.array_equal(values, np.ones(3))
    assert result.lindblad == pytest.approx(1, abs=1e-9)
    assert list(result.distribution().cdf([0.999, 1])) == [0, 1]


def test_an_eigenstate_of_the_noise_is_untouched():
    result = qf.fidsolve(X, PLUS, [0, 1], (X, qf.WhiteNoise(1)))
    assert (result.infidelity[-1], result.quantile(0.01)[-1]) == pytest.approx((0, 1), abs=1e-15)


def test_a_tail_beyond_the_draws_warns():
    noise = [(Z & ONE, qf.WhiteNoise(0.01)), (ONE & Z, qf.WhiteNoise(0.01))]
    law = qf.fidsolve(Z & Z, PLUS & PLUS, [0, 1], noise).distribution()
    with pytest.warns(qf.AccuracyWarning, match="tail probability below"):
        law.cdf(0.997)
