"""A weak or brief part of a problem keeps its effect beside a strong one, in every method."""

from itertools import pairwise

import numpy as np
import pytest
import qutip
import scipy.linalg
from scipy.interpolate import PPoly
from scipy.special import ndtri

import qfid_plugin as qf

from systems import ONE, PLUS, ZERO, X, Y, Z, normal_average

LOWER, EXCITED = qutip.destroy(2), qutip.basis(2, 1)


def steps(values, knots):
    return PPoly([values], knots)


def infidelity_after(pieces, state, target):
    """By the exponential of QuTiP's Liouvillian, for pieces (duration, H, c_ops)."""
    rho = qutip.operator_to_vector(state.proj()).full()
    for duration, H, c_ops in pieces:
        rho = scipy.linalg.expm(duration * qutip.liouvillian(H, c_ops).full()) @ rho
    return 1 - (qutip.operator_to_vector(target.proj()).full().conj().T @ rho).real.item()


def assert_gives(right, method, *problem, **options):
    """To within the error that the method states."""
    if method == "moments":
        result = qf.momentsolve(*problem, order=1, rtol=1e-6, **options)
        allowed = result.error
    else:
        result = qf.fidsolve(*problem, method=method, seeds=1, **options)
        allowed = result.error * right + 4 * result.stderr[-1]
    assert result.infidelity[-1] == pytest.approx(right, rel=1e-7, abs=allowed)
    assert allowed < 0.2 * right


@pytest.mark.slow
@pytest.mark.parametrize("method", ["weak", "sampled", "moments"])
def test_a_weak_loss_beside_a_fast_empty_cavity(method):
    a, cavity = qutip.destroy(9) & ONE, qutip.qeye(9)
    right = infidelity_after([(1, np.pi * X, [1e-3 * LOWER, 1e-3 * Z / 2])], EXCITED, EXCITED)
    H, noise = np.pi * (cavity & X), (cavity & Z / 2, qf.WhiteNoise(1e-3))
    c_ops = [np.sqrt(2) * a, 1e-3 * (cavity & LOWER)]
    assert right == pytest.approx(5e-7, rel=1e-5)
    assert_gives(right, method, H, qutip.basis(9, 0) & EXCITED, [0, 1], noise, c_ops=c_ops)


@pytest.mark.parametrize("method", ["weak", "quasistatic", "sampled", "moments"])
def test_brief_noise_meets_only_the_loss_that_comes_after_it(method):
    # A burst of tiny pulses crowds the steps into one end of the stretch that holds the noise.
    burst = steps([0, *[1, -1] * 200, 0], [0, *np.linspace(0.25, 0.2501, 401), 1])
    window, loss = steps([0, 1, 0], [0, 0.372, 0.374, 1]), np.sqrt(0.79) * LOWER

    def shot(field):
        return infidelity_after(
            [(0.002, field * X / 2, [loss]), (0.626, 0 * X, [loss])], ZERO, ZERO
        )

    noise = ([X / 2, window], qf.QuasiStaticNoise(5))
    assert_gives(normal_average(shot, 5, 8), method, [Z, burst], ZERO, [0, 1], noise, c_ops=[loss])


@pytest.mark.parametrize("method", ["exact", "moments"])
def test_brief_pulses_of_nearly_one_width_stay_distinct(method):
    width = 2.0**-33
    knots = [0, 0.25, 0.25 + width, 0.5, 0.5 + width + 2.0**-43, 1]
    heights = np.array([0, 1, 0, 1, 0]) * np.pi / 4 / width
    lengths = [end - start for start, end in pairwise(knots)]
    pieces = [(t, height * Y / 2, [0.01 * Z]) for t, height in zip(lengths, heights, strict=True)]
    target = (0.6 * ZERO + 0.8 * EXCITED).unit()
    right, H = infidelity_after(pieces, ZERO, target), [Y / 2, steps(heights, knots)]
    assert_gives(right, method, H, ZERO, [0, 1], [], c_ops=[0.01 * Z], target=target)


def test_a_small_angle_keeps_its_distribution_beside_a_huge_one():
    state = (ZERO + 1e-5 * EXCITED).unit() & PLUS
    noise = [(Z & ONE, qf.QuasiStaticNoise(1e7)), (ONE & Z / 2, qf.QuasiStaticNoise(0.1))]
    law = qf.fidsolve(0 * (Z & ONE), state, [0, 1], noise).distribution().infidelity
    assert law.cdf(np.sin(0.1 * ndtri(0.75) / 2) ** 2) == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize("method", ["quasistatic", "sampled", "moments"])
def test_an_even_response_whose_last_chebyshev_coefficient_vanishes(method):
    right = (1 - np.exp(-0.005 - 4.111**2 / 2)) / 2
    noise = (Z / 2, qf.QuasiStaticNoise(4.111))
    assert_gives(right, method, 0 * Z, PLUS, [0, 1], noise, c_ops=[0.1 * qutip.sigmam()])


def gaussian_pulse(t):
    return np.sqrt(np.pi / 2) * np.exp(-((t - 5) ** 2) / 2)


def burnt_fraction(detuning, sigma):
    """How much of a normal line the Gaussian π pulse flips, from QuTiP's solver."""
    offsets, options = np.linspace(-5, 5, 41), {"atol": 1e-11, "rtol": 1e-9}
    flipped = [
        qutip.sesolve(
            [d * Z / 2, [X / 2, gaussian_pulse]], ZERO, [0, 10], options=options
        ).final_state.full()[1, 0]
        for d in offsets
    ]
    line = np.exp(-(((offsets - detuning) / sigma) ** 2) / 2) / (sigma * np.sqrt(2 * np.pi))
    return np.abs(flipped) ** 2 @ line / 4


@pytest.mark.slow
def test_a_narrow_resonance_is_interpolated():
    H, noise = [8 * Z / 2, [X / 2, gaussian_pulse]], (Z / 2, qf.QuasiStaticNoise(6))
    options = {"target": ZERO, "c_ops": [1e-4 * LOWER], "method": "quasistatic"}
    result = qf.fidsolve(H, ZERO, [0, 10], noise, **options)
    assert result.infidelity[-1] == pytest.approx(burnt_fraction(8, 6), rel=2e-4)


def test_a_resonance_too_narrow_to_interpolate_is_not_passed_over():
    # The nine Chebyshev points of degree 8 are all far off resonance.
    H, noise = [30 * Z / 2, [X / 2, gaussian_pulse]], (Z / 2, qf.QuasiStaticNoise(22))
    with pytest.raises(ValueError, match="degree above"):
        qf.fidsolve(
            H, ZERO, [0, 10], noise, target=ZERO, c_ops=[1e-3 * LOWER], method="quasistatic"
        )


def test_the_hierarchy_does_not_settle_on_fields_that_all_miss_a_resonance():
    # At depths 7 and 9 the pulse is off resonance at every field, and only the spectator shows.
    H = [100 * (Z & ONE) / 2 + 0.1 * (ONE & X), [(X & ONE) / 2, gaussian_pulse]]
    noise, both = ((Z & ONE) / 2, qf.OUFieldNoise(100, 1e12)), ZERO & ZERO
    with pytest.raises(ValueError, match="sample with fidsolve"):
        qf.momentsolve(H, both, [0, 10], noise, target=both, order=1)


def test_a_given_step_that_aliases_h_beyond_checking_warns():
    H, noise = np.pi * 3e7 * Z, (X / 2, qf.QuasiStaticNoise(0.1))
    with pytest.warns(qf.AccuracyWarning, match="H is too fast"):
        qf.fidsolve(H, ZERO, [0, 1], noise, method="sampled", engine="numpy", dt=0.1, seeds=1)
