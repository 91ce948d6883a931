"""The interpolant against Rabi's formula, quadrature and the hierarchy."""

import numpy as np
import pytest
import qutip
from scipy.special import ndtri

import qfid_plugin as qf

from systems import ZERO, X, Y, Z, bb1, normal_average

EXCITED = qutip.basis(2, 1)
NORMALS = ndtri((np.arange(200_000) + 0.5) / 200_000)


def rabi(detuning, t):
    frequency = np.hypot(1, detuning)
    return (np.sin(frequency * t) / frequency) ** 2


@pytest.mark.parametrize("sigma", [0.01, 0.3, 3])
def test_rabi_oscillations_at_any_noise_strength(sigma):
    times = np.linspace(0, 2, 5)
    result = qf.fidsolve(X, ZERO, times, (Z, qf.QuasiStaticNoise(sigma)), target=EXCITED)
    assert result.method == "quasistatic"
    truth = rabi(sigma * NORMALS[:, None], times)
    assert result.floor == pytest.approx(1 - rabi(0, times), abs=1e-9)
    assert result.infidelity == pytest.approx(1 - truth.mean(axis=0), rel=result.error)
    assert result.std == pytest.approx(truth.std(axis=0), rel=result.error + 1e-4)
    levels = [0.01, 0.5, 0.99]
    quantiles = np.quantile(truth[:, -1], levels)
    assert result.distribution().ppf(levels) == pytest.approx(quantiles, abs=1e-3 * result.std[-1])


def test_two_sources_with_a_loss_against_the_hierarchy():
    noise = [
        (Z, qf.QuasiStaticNoise(0.2)),
        (Y, 0 * qf.WhiteNoise(1)),
        (X, qf.QuasiStaticNoise(0.1)),
    ]
    problem = (X, ZERO, [0, 1, 2], noise)
    result = qf.fidsolve(*problem, c_ops=[0.2 * qutip.destroy(2)])
    truth = qf.momentsolve(*problem, c_ops=[0.2 * qutip.destroy(2)])
    assert result.method == "quasistatic"
    assert result.infidelity == pytest.approx(truth.infidelity, rel=result.error)
    assert result.std == pytest.approx(truth.std, rel=result.error, abs=1e-9)


def test_a_robust_pulse_keeps_its_tiny_median():
    H, sigma = bb1(), 0.05
    result = qf.fidsolve(H, ZERO, [0, 5], (H, qf.QuasiStaticNoise(sigma)))
    state = ZERO
    for t, length in ((0, 1), (1, 1), (2, 2), (4, 1)):
        state = (-1j * (1 + sigma * ndtri(0.75)) * length * H(t + 0.5)).expm() * state
    assert result.method == "quasistatic"
    median = abs(state.overlap(ZERO)) ** 2
    assert result.distribution().infidelity.median() == pytest.approx(median, rel=1e-3)


def test_leakage_is_averaged_too():
    result = qf.fidsolve(X, ZERO, [0, 1], (Z, qf.QuasiStaticNoise(0.5)), subspace=[0])
    assert result.leakage[-1] == pytest.approx(normal_average(lambda b: rabi(b, 1), 0.5), rel=1e-4)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ([(Z, qf.OUFieldNoise(0.1, 1))], "takes QuasiStaticNoise"),
        ([(S, qf.QuasiStaticNoise(0.1)) for S in (X, Y, Z)], "3 quasi-static sources"),
        ([(Z, qf.QuasiStaticNoise(1e7))], "an interpolant would take"),
    ],
)
def test_what_it_declines(noise, message):
    with pytest.raises(ValueError, match=message):
        qf.fidsolve(X, ZERO, [0, 100], noise, method="quasistatic")


@pytest.mark.slow
def test_a_loss_far_faster_than_the_drive_does_not_erase_the_noise():
    c_ops = [np.sqrt(1000) * qutip.destroy(2)]
    result = qf.fidsolve(X, ZERO, [0, 1], (X, qf.QuasiStaticNoise(0.2)), c_ops=c_ops, target=ZERO)
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    channels = [qutip.liouvillian((1 + 0.2 * z) * X, c_ops).expm() for z in nodes]
    excited = np.array([channel(ZERO.proj())[1, 1].real for channel in channels])
    assert result.method == "quasistatic"
    assert result.infidelity[-1] == pytest.approx(np.average(excited, weights=weights), rel=1e-3)
    assert result.variance[-1] == pytest.approx(np.cov(excited, aweights=weights, ddof=0), rel=1e-2)
