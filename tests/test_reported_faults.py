"""Mistakes that users have met in similar tools, ruled out through the public interface."""

import numpy as np
import pytest
import qutip
import scipy.interpolate
from scipy import stats

import qfid_plugin as qf

from systems import (
    ONE,
    PLUS,
    ZERO,
    X,
    Z,
    assert_sampled_matches,
    random_hermitian,
    random_state,
    random_unitary,
)

ANGULAR = "two-sided-angular"
ROUTES = {
    "exact": {"method": "exact"},
    "weak": {"method": "weak"},
    "compiled": {"method": "sampled", "engine": "compiled", "ntraj": 4000, "seeds": 1},
    "ssesolve": {"method": "sampled", "engine": "ssesolve", "ntraj": 150, "seeds": 1},
}


def options_for(route):
    if route == "compiled":
        pytest.importorskip("numba")
    return ROUTES[route]


def ramsey_moments(variance):
    """Mean and variance of F = cos²x, for a normal angle x."""
    return (1 + np.exp(-2 * variance)) / 2, (1 - np.exp(-4 * variance)) ** 2 / 8


class Ramp(qf.GaussianNoise):
    """b(t) = r·t, with a normal r of standard deviation 0.02."""

    def covariance(self, t, s):
        return 0.02**2 * t**2 * s**2 / 4


def flat_band_variance(level, f_max):
    f = (np.arange(100_000) + 0.5) * f_max / 100_000
    return level * f_max * np.mean(np.sinc(f) ** 2)


# Each kind of process, and the variance of its angle at t = 1.
KINDS = {
    "white": (qf.WhiteNoise(0.01), 1e-4),
    "phase": (qf.OUPhaseNoise(0.01, 2), 1e-4 * (1 - np.exp(-4)) / 4),
    "stationary phase": (qf.OUPhaseNoise(0.01, 2, stationary=True), 1e-4 * (1 - np.exp(-2)) / 2),
    "field": (qf.OUFieldNoise(0.01, 1), 2e-4 * np.exp(-1)),
    "static": (qf.QuasiStaticNoise(0.01), 1e-4),
    "table": (
        qf.SpectralNoise([0, 3], [1e-4, 1e-4], convention="one-sided"),
        flat_band_variance(1e-4, 3),
    ),
    "power law": (qf.PowerLawNoise(1e-4, 0, 0, 2), flat_band_variance(1e-4, 2)),
    "subclass": (Ramp(), 1e-4),
    "sum": (qf.WhiteNoise(0.01) + 2 * qf.QuasiStaticNoise(0.005), 2e-4),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", KINDS)
def test_no_method_ignores_a_kind_of_noise(kind, route):
    process, variance = KINDS[kind]
    mean, spread = ramsey_moments(variance)
    result = qf.fidsolve(0 * Z, PLUS, [0, 1], (Z, process), **options_for(route))
    tolerance = 1e-3 * variance if result.samples is None else 4 * np.sqrt(spread / result.ntraj)
    assert abs(result.mean[-1] - mean) < tolerance < variance / 2


@pytest.mark.parametrize("kind", KINDS)
def test_momentsolve_takes_a_kind_of_noise_or_refuses_it(kind):
    process, variance = KINDS[kind]
    problem = (0 * Z, PLUS, [0, 1], (Z, process))
    if kind in ("table", "power law", "subclass"):
        with pytest.raises((TypeError, ValueError), match="fidsolve"):
            qf.momentsolve(*problem)
    else:
        expected, _ = ramsey_moments(variance)
        assert 1 - qf.momentsolve(*problem).mean[-1] == pytest.approx(1 - expected, rel=1e-4)


def test_an_exponential_correlation_has_a_lorentzian_spectrum():
    bath = qutip.BosonicEnvironment.from_correlation_function(lambda t: np.exp(-abs(t)), tMax=40)
    for noise in (qf.OUFieldNoise(1, 1), qf.SpectralNoise.from_environment(bath, 0, 100)):
        assert noise.spectrum([0, 10], convention=ANGULAR) == pytest.approx([2, 2 / 101], rel=1e-3)


def test_a_table_in_hertz_equals_one_in_radians_per_microsecond():
    f = np.geomspace(1e2, 1e8, 200)
    psd = 100 / (1 + (f / 2e5) ** 2)
    hertz = qf.SpectralNoise(f, psd, convention="one-sided")
    angular = qf.SpectralNoise(2e-6 * np.pi * f, 1e-6 * psd / 2, convention=ANGULAR)
    for rabi, method in ((0, "exact"), (1, "weak")):
        first = qf.fidsolve(1e6 * rabi * X, PLUS, [0, 2e-6], (Z, hertz), method=method)
        second = qf.fidsolve(rabi * X, PLUS, [0, 2], (Z, angular), method=method)
        assert first.infidelity[-1] > 1e-5
        assert first.infidelity[-1] == pytest.approx(second.infidelity[-1], rel=1e-10, abs=0)


def test_the_fidelity_is_the_square_of_qutips():
    result = qf.fidsolve(0 * Z, ZERO, [0, 1], [], target=PLUS)
    assert result.mean[-1] == pytest.approx(0.5, abs=1e-14)
    assert result.mean[-1] == pytest.approx(qutip.fidelity(ZERO, PLUS) ** 2, abs=1e-14)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_the_gate_fidelity_is_the_average_and_not_the_process_fidelity(dim):
    rng = np.random.default_rng(dim)
    H, target = qutip.Qobj(random_hermitian(rng, dim)), qutip.Qobj(random_unitary(rng, dim))
    process = qutip.process_fidelity((-1j * H).expm(), target)
    result = qf.gatesolve(H, [0, 1], [], target=target)
    assert result.mean[-1] == pytest.approx((dim * process + 1) / (dim + 1), abs=1e-12)


@pytest.mark.parametrize("route", ["exact", "compiled", "ssesolve"])
@pytest.mark.parametrize("sigma", [1e-9, 3])
def test_rounding_takes_no_fidelity_out_of_the_unit_interval(route, sigma):
    rng = np.random.default_rng(2)
    H, psi0 = random_hermitian(rng, 3), random_state(rng, 3)
    options = options_for(route) | ({} if route == "exact" else {"ntraj": 40})
    result = qf.fidsolve(H, psi0, [0, 0.5, 1], (H, qf.QuasiStaticNoise(sigma)), **options)
    shots = result.distribution().rvs(500, random_state=1) if route == "exact" else result.samples
    for values in (shots, result.mean, *(result.quantile(q) for q in (0.25, 0.5, 0.75))):
        assert 0 <= values.min() <= values.max() <= 1


def test_the_unbounded_weak_law_gives_no_negative_fidelity():
    result = qf.fidsolve(X, ZERO, [0, 1], (Z, qf.QuasiStaticNoise(0.05)), method="weak")
    far = result.distribution().ppf([0, 1e-200, 1e-50, 0.5])
    assert 0 <= far.min() <= far.max() <= 1


@pytest.mark.parametrize("route", ["compiled", "ssesolve"])
@pytest.mark.parametrize(
    ("stationary", "variance"), [(False, (1 - np.exp(-4)) / 8), (True, (1 - np.exp(-2)) / 4)]
)
def test_sampled_phase_noise_has_the_mean_and_variance_of_its_start(route, stationary, variance):
    noise = (Z, qf.OUPhaseNoise(0.5, 1, stationary=stationary))
    result = qf.fidsolve(0 * Z, PLUS, [0, 2], noise, **options_for(route))
    assert_sampled_matches(result, *ramsey_moments(variance))


@pytest.mark.slow
def test_error_bars_under_phase_noise_cover_the_closed_form():
    problem = (0 * Z, PLUS, [0, 2], (Z, qf.OUPhaseNoise(0.5, 1)))
    mean, _ = ramsey_moments((1 - np.exp(-4)) / 8)
    options = options_for("compiled") | {"ntraj": 1000}
    runs = [qf.fidsolve(*problem, **options | {"seeds": seed}) for seed in range(100)]
    covered = sum(abs(run.mean[-1] - mean) < 1.96 * run.stderr[-1] for run in runs)
    assert stats.binomtest(int(covered), len(runs), 0.95).pvalue > 0.001


@pytest.mark.parametrize(("route", "points"), [("exact", 268), ("compiled", 268), ("ssesolve", 8)])
def test_no_solver_steps_over_a_late_square_pulse(route, points):
    rate, times = 2 * np.pi * 0.002, np.linspace(0, 700, points)
    H = [rate * X, lambda t: 100 <= t <= 600]
    options = options_for(route) | ({} if route == "exact" else {"ntraj": 2})
    result = qf.fidsolve(H, ZERO, times, (ONE, qf.WhiteNoise(0.1)), target=ZERO, **options)
    expected = np.cos(rate * np.clip(times - 100, 0, 500)) ** 2
    assert result.mean == pytest.approx(expected, abs=1e-6)
    assert result.lindblad == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "make", [scipy.interpolate.CubicSpline, scipy.interpolate.make_interp_spline]
)
def test_a_periodic_spline_that_would_not_repeat_warns(make):
    spline = make([0, 0.2, 0.3, 0.5, 0.7], [1, 2, 3, 0, 1], bc_type="periodic")

    def mean(coefficient):
        noise = (Z, qf.WhiteNoise(0))
        return qf.momentsolve([[X, coefficient]], ZERO, [0, 2.1], noise, target=ZERO).mean[-1]

    with pytest.warns(UserWarning, match=r"does not repeat outside \[0, 0.7\]"):
        mean(spline)
    expected = np.cos(3 * spline.integrate(0, 0.7)) ** 2
    assert mean(lambda t: float(spline(t))) == pytest.approx(expected, abs=1e-7)
