import dataclasses
import pickle

import numpy as np
import pytest
import qutip
from scipy.integrate import quad
from scipy.special import sici
from scipy.stats import kurtosis

import qfid_plugin as qf
from qfid_plugin.noise.paths import Paths
from qfid_plugin.noise.processes.base import gaussian_increments
from qfid_plugin.noise.random.seeds import Seeds

from systems import PLUS, ZERO, P, X, Z

TWO_PI = 2 * np.pi
OU_MEAN = 0.6606571860
ANGULAR = "two-sided-angular"


def one_sided(frequencies, psd):
    return qf.SpectralNoise(frequencies, psd, convention="one-sided")


def ramsey(noise, t=2.0):
    return qf.fidsolve(0 * Z, PLUS, [0, t], (Z, noise))


def lorentzian():
    f = np.r_[0, np.geomspace(1e-4, 1e4, 8001)]
    return one_sided(f, 1 / (1 + (TWO_PI * f) ** 2))


def test_a_lorentzian_is_ou_field_noise_in_both_conventions():
    w = TWO_PI * lorentzian().frequencies
    angular = qf.SpectralNoise(w, 0.5 / (1 + w**2), convention=ANGULAR)
    assert ramsey(lorentzian()).method == "exact"
    assert ramsey(lorentzian()).mean[-1] == pytest.approx(OU_MEAN, abs=2e-7)
    assert ramsey(angular).mean[-1] == pytest.approx(ramsey(lorentzian()).mean[-1], abs=1e-12)


def test_the_unit_of_time_does_not_matter():
    def solve(second):
        w = np.geomspace(1e3, 1e9, 300) / second
        psd = 50 / second / (1 + (w * 1e-6 * second) ** 2)
        noise = qf.SpectralNoise(w, psd, convention=ANGULAR)
        return [
            qf.fidsolve(H, PLUS, [0, 2e-6 * second], (Z, noise)).infidelity[-1]
            for H in (0 * X, 1e6 / second * X)
        ]

    assert solve(1e6) == pytest.approx(solve(1.0), rel=1e-10)


@pytest.mark.parametrize("t", np.geomspace(1e-3, 1e5, 17) * 1.013)
def test_variance_of_power_laws_over_nine_decades(t):
    low, high = 1e-3, 1e6

    def between(primitive):
        return primitive(high) - primitive(low)

    def sine2(f):
        return np.sin(np.pi * f * t) ** 2

    white = between(lambda f: t * sici(TWO_PI * f * t)[0] / np.pi - sine2(f) / (np.pi**2 * f))
    white_phase = between(lambda f: (f - np.sin(TWO_PI * f * t) / (TWO_PI * t)) / (2 * np.pi**2))
    flicker = between(
        lambda f: t**2 * (sici(TWO_PI * f * t)[1] - np.sinc(2 * f * t) - np.sinc(f * t) ** 2 / 2)
    )
    for exponent, expected in [(0, white), (-2, white_phase), (1, flicker)]:
        variance = qf.PowerLawNoise(1, exponent, low, high).variance(t)
        assert variance == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("t", [1e-12, 3e-7, 1.234e-4, 0.0517, 3.3])
def test_variance_of_a_narrow_triangular_bump(t):
    centre, width = 1.2e6, 40.0
    noise = one_sided([centre - width, centre, centre + width], [0, 1, 0])
    offsets = np.linspace(-width, width, 400001)
    f = centre + offsets
    expected = np.sum((1 - abs(offsets) / width) * (t * np.sinc(f * t)) ** 2) * width / 200000
    assert noise.variance(t) == pytest.approx(expected, rel=1e-7, abs=0)


def test_a_spectrum_is_a_power_law_between_rows_and_zero_outside():
    noise = one_sided([0, 1, 100, 200, 300], [3, 1, 1e-4, 0, 0])
    values = noise.spectrum([0, 0.5, 10, 150, 250, 1e3], convention="one-sided")
    assert values == pytest.approx([3, 2, 1e-2, 5e-5, 0, 0], rel=1e-12, abs=0)


@pytest.mark.parametrize(
    "process",
    [
        qf.OUFieldNoise(0.5, 0.7),
        qf.OUPhaseNoise(0.5, 3, stationary=True),
        qf.OUPhaseNoise(0.5, 0),
        2 * qf.WhiteNoise(0.1) + qf.OUFieldNoise(1, 1) + 0 * qf.OUPhaseNoise(1, 1),
    ],
    ids=repr,
)
def test_the_spectrum_of_a_process_gives_its_variance(process):
    def weight(w):
        return 2 * process.spectrum(w, convention=ANGULAR) / (np.pi * w**2)

    total = quad(lambda w: weight(w) * (1 - np.cos(w)), 0, 5)[0] + quad(weight, 5, np.inf)[0]
    total -= quad(weight, 5, np.inf, weight="cos", wvar=1)[0]
    assert total == pytest.approx(process.variance(1.0), rel=1e-6)
    folded = 2 * process.spectrum(-TWO_PI * 0.3, convention=ANGULAR)
    assert process.spectrum(0.3, convention="one-sided") == pytest.approx(folded)


def test_spectra_that_are_special_or_do_not_exist():
    exponential = qf.OUFieldNoise(1, 1).spectrum([0, 10], convention=ANGULAR)
    assert exponential == pytest.approx([2, 2 / 101])
    assert qf.QuasiStaticNoise(1).spectrum([0, 1], convention="one-sided").tolist() == [np.inf, 0]
    with pytest.raises(ValueError, match="no spectrum"):
        (qf.WhiteNoise(1) + qf.OUPhaseNoise(1, 1)).spectrum(1, convention="one-sided")
    with pytest.raises(ValueError, match="frequencies"):
        qf.WhiteNoise(1).spectrum(-1, convention="one-sided")


@pytest.mark.parametrize("turns", [0.5, 1])
def test_published_errors_under_laser_noise(turns):
    rabi = TWO_PI * 1e6

    def error(noise):
        result = qf.fidsolve(rabi / 2 * X, ZERO, [0, turns * 1e-6], (P, noise))
        assert result.method == "weak"
        return result.infidelity[-1]

    white = qf.PowerLawNoise(2 * TWO_PI**2 * 100, 0, 0, 1e9)
    assert error(white) == pytest.approx(np.pi**3 * 100 * turns / rabi, rel=1e-3)

    def bump(f, variance=1e-5, width=300):
        shape = np.exp(-(((f - 1.2e6) / width) ** 2) / 2) / (np.sqrt(TWO_PI) * width)
        return (TWO_PI * f) ** 2 * variance * shape

    noise = qf.SpectralNoise.from_function(bump, 1, 1e7, convention="one-sided")
    assert error(noise) / 1e-5 == pytest.approx({0.5: 0.710267, 1: 2.569772}[turns], rel=1e-3)


def flicker_gate_infidelity():
    noise = qf.PowerLawNoise(1e-5, 1, 1e-4, 1e3)
    return qf.gatesolve(np.pi / 2 * X, [0, 1], (Z / 2, noise), method="weak").infidelity[-1]


def test_the_weak_mean_on_flicker_noise_against_quadrature():
    f = np.geomspace(1e-4, 1e3, 200001)
    # Z/2 turns at half a cycle per unit time, and a qubit's gate infidelity is 2/3 of the error².
    filter_function = (np.sinc(f - 0.5) ** 2 + np.sinc(f + 0.5) ** 2) / 12
    expected = 1e-5 * filter_function.sum() * np.log(f[1] / f[0])
    assert flicker_gate_infidelity() == pytest.approx(expected, rel=5e-4)


def test_the_weak_mean_on_flicker_noise_against_filter_functions():
    ff = pytest.importorskip("filter_functions")
    pulse = ff.PulseSequence([[X.full() / 2, [np.pi]]], [[Z.full() / 2, [1]]], [1.0])
    w = TWO_PI * np.geomspace(1e-4, 1e3, 20001)
    entanglement = ff.infidelity(pulse, 1e-5 * TWO_PI / w, w).sum()
    assert flicker_gate_infidelity() == pytest.approx(2 / 3 * entanglement, rel=5e-3)


def test_a_shaped_operator_sees_a_lorentzian_as_ou_noise():
    shaped = [Z, lambda t: np.sin(t) ** 2]
    tabulated, ou = (
        qf.fidsolve(0 * Z, PLUS, [0, 1, 3], (shaped, noise)).infidelity
        for noise in (lorentzian(), qf.OUFieldNoise(0.5, 1))
    )
    assert tabulated == pytest.approx(ou, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "ntraj"), [("ssesolve", 400), ("compiled", 20000)])
def test_sampling_a_lorentzian_on_each_engine(engine, ntraj):
    if engine == "compiled":
        pytest.importorskip("numba")
    options = {"method": "sampled", "engine": engine, "ntraj": ntraj, "seeds": 3}
    result = qf.fidsolve(np.pi / 2 * X, ZERO, [0, 1], (Z, lorentzian()), **options)
    assert abs(result.mean[-1] - 0.9268145910) < 4 * np.sqrt(0.0090458245 / ntraj)


@pytest.mark.slow
@pytest.mark.parametrize(("duration", "steps"), [(1, 50), (2, 100), (1, 600), (2, 600)])
def test_the_level_of_drawn_noise_does_not_depend_on_the_grid(duration, steps):
    noise, ntraj = qf.PowerLawNoise(1, 1, 1e-6, 1e4), 2000
    drawn = Paths([noise], np.linspace(0, duration, steps + 1)).draw(Seeds.from_argument(5, ntraj))
    for t in (0.02, duration):
        angles = drawn[0, : round(t / duration * steps)].sum(axis=0)
        assert angles.var() == pytest.approx(noise.variance(t), rel=4 * np.sqrt(2 / ntraj))


def test_a_single_line_has_a_random_amplitude():
    line, ntraj = one_sided([50, 50.001], [1, 1]), 4000
    drawn = Paths([line], np.linspace(0, 1, 301)).draw(Seeds.from_argument(2, ntraj))
    # A random phase alone would give an excess kurtosis of −1.5.
    assert abs(kurtosis(drawn[0, 7])) < 4 * np.sqrt(24 / ntraj)


def test_functions_are_followed_into_listed_lines_and_need_not_be_vectorised():
    def psd(f):
        return 1.0 if abs(f - 777.7) < 1e-5 else 0.0

    noise = qf.SpectralNoise.from_function(psd, 1, 1e3, convention="one-sided", points=[777.7])
    assert noise.variance(1e-9) / 1e-18 == pytest.approx(2e-5, rel=1e-4)
    with pytest.warns(qf.AccuracyWarning, match="points"):
        qf.SpectralNoise.from_function(psd, 1, 1e3, convention="one-sided")


@pytest.mark.parametrize(
    "environment",
    [
        qutip.ExponentialBosonicEnvironment([0.25], [1.0], [], []),
        qutip.BosonicEnvironment.from_power_spectrum(lambda w: 0.5 / (1 + w**2)),
        qutip.BosonicEnvironment.from_correlation_function(lambda t: 0.25 * np.exp(-t), tMax=40),
        pytest.param(
            qutip.DrudeLorentzEnvironment(T=1e6, lam=0.125e-6, gamma=1),
            marks=pytest.mark.skipif(
                qutip.__version__.startswith(("5.1.", "5.2.")), reason="refused before QuTiP 5.3"
            ),
        ),
    ],
    ids=["exponents", "spectrum", "correlation", "hot"],
)
def test_classical_environments(environment):
    noise = qf.SpectralNoise.from_environment(environment, 0, 100)
    assert ramsey(noise).mean[-1] == pytest.approx(OU_MEAN, abs=2e-5)


@pytest.mark.parametrize("temperature", [0, 5])
def test_a_quantum_environment_is_refused(temperature):
    bath = qutip.DrudeLorentzEnvironment(T=temperature, lam=0.1, gamma=1)
    with pytest.raises(ValueError, match="not classical"):
        qf.SpectralNoise.from_environment(bath, 0, 100)


def test_a_trace_keeps_its_variance_even_in_slow_noise():
    t = np.arange(20000) / 1e3
    samples = 7 + np.random.default_rng(0).normal(0, 1, len(t)) + 3 * np.sin(TWO_PI * 0.5 * t)
    noise = qf.SpectralNoise.from_trace(samples, 1e3, nperseg=256)
    assert noise.variance(1e-7) / 1e-14 == pytest.approx(samples.var(), rel=0.02)


def test_spectra_are_immutable_and_picklable():
    psd = np.array([1.0, 2.0])
    noise = one_sided([1, 2], psd)
    psd[0] = 5
    noise.variance(1.0)
    copy = pickle.loads(pickle.dumps(noise))
    assert copy == noise == one_sided([1, 2], [1, 2]) != one_sided([1, 2], psd)
    assert hash(copy) == hash(noise)
    with pytest.raises(ValueError, match="read-only"):
        copy.psd[0] = 3
    with pytest.raises(dataclasses.FrozenInstanceError):
        noise.convention = ANGULAR
    flicker = qf.PowerLawNoise(1, 1, 1, 9)
    assert gaussian_increments(flicker, np.linspace(0, 1, 400)).n_normals
    assert pickle.loads(pickle.dumps(flicker)) == flicker


def test_an_empty_spectrum_changes_nothing():
    for noise in (one_sided([1, 2], [0, 0]), qf.PowerLawNoise(0, 1, 1, 2)):
        assert ramsey(noise).mean[-1] == 1
        law = gaussian_increments(noise, np.linspace(0, 1, 400))
        assert not law.colour(np.ones((law.n_normals, 2))).any()
        assert not law.causal(np.ones((399, 1))).any()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: one_sided([2, 1], [1, 1]), "increasing"),
        (lambda: one_sided([-1, 1], [1, 1]), "frequencies must not be negative"),
        (lambda: one_sided([1, 2], [1, -90]), "decibels"),
        (lambda: one_sided([1, 2], [1, np.nan]), "psd"),
        (lambda: one_sided([1, 2, 3], [1, 1]), "shape"),
        (lambda: one_sided([1], [1]), "from 2"),
        (lambda: one_sided([1, 2], np.exp), "from_function"),
        (lambda: qf.SpectralNoise([1, 2], [1, 1]), "convention"),
        (lambda: qf.SpectralNoise([1, 2], [1, 1], convention="two-sided"), "convention"),
        (lambda: qf.PowerLawNoise(1, 1, 0, 1), "f_min must be positive"),
        (lambda: qf.PowerLawNoise(1, 1, 2, 1), "below f_max"),
        (lambda: qf.PowerLawNoise(-1, 1, 1, 2), "amplitude"),
        (lambda: qf.PowerLawNoise(1, 400, 1e-3, 2), "floating point"),
        (lambda: qf.SpectralNoise.from_function(np.reciprocal, 0, 1, convention=ANGULAR), "cutoff"),
        (lambda: qf.SpectralNoise.from_function(np.cos, 0, 9, convention=ANGULAR), "negative"),
        (lambda: qf.SpectralNoise.from_environment(np.exp, 0, 1), "BosonicEnvironment"),
        (lambda: qf.SpectralNoise.from_trace([1, 2], 1), "samples"),
        (lambda: qf.SpectralNoise.from_trace(np.ones(99), 1, nperseg=100), "nperseg"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_a_function_is_followed_far_below_its_high_cutoff():
    drift = qf.SpectralNoise.from_function(
        lambda f: 4e5 / (1 + (TWO_PI * 1e5 * f) ** 2), 0, 1e9, convention="one-sided"
    )
    assert drift.variance(1e-3) == pytest.approx(1e-6, rel=1e-5)
    line = qf.SpectralNoise.from_function(
        lambda f: 1e5 * (abs(f - 1e-4) < 5e-6), 0, 1e9, convention="one-sided", points=[1e-4]
    )
    assert line.variance(1e-3) == pytest.approx(1e-6, rel=1e-5)
    with pytest.warns(qf.AccuracyWarning, match="QuasiStaticNoise"):
        qf.SpectralNoise.from_function(lambda f: 1 + (f == 0), 0, 1, convention="one-sided")


def test_a_distant_peak_does_not_hide_a_line():
    def psd(f):
        return 1e-12 / f**6 + np.exp(-(((f - 1e6) / 300) ** 2))

    noise = qf.SpectralNoise.from_function(psd, 1e-9, 1e7, convention="one-sided")
    f = np.linspace(999_400, 1_000_600, 77)
    assert noise.spectrum(f, convention="one-sided") == pytest.approx(psd(f), rel=2e-6)
