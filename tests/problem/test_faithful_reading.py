"""Pulses that differ widely in time and size must all reach every method."""

import warnings
from itertools import pairwise

import numpy as np
import pytest
import qutip
from scipy.interpolate import PPoly
from scipy.linalg import expm

import qfid_plugin as qf
from qfid_plugin.problem import operators

from systems import ONE, PLUS, ZERO, X, Y, Z, normal_average

METHODS = ["auto", "weak", "quasistatic", "sampled", "momentsolve"]
LOWER = qutip.destroy(2)


def box(start, stop):
    return lambda t: float(start <= t < stop)


def gaussian(t, centre, width):
    return np.exp(-(((t - centre) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))


def assert_infidelity(method, expected, *arguments, slack=1e-10, **keywords):
    if method == "momentsolve":
        found, allowed = qf.momentsolve(*arguments, **keywords).infidelity[-1], 1e-6 * expected
    else:
        result = qf.fidsolve(*arguments, method=method, ntraj=500, seeds=1, **keywords)
        found, allowed = result.infidelity[-1], 4 * result.stderr[-1] + 2 * result.error * expected
    assert found == pytest.approx(expected, abs=allowed + slack)


def by_exponentials(segments, S, sigma, psi0, target):
    """The mean infidelity of `(H, duration)` segments under a quasi-static field on S."""

    def infidelity(field):
        state = psi0.full()
        for H, duration in segments:
            state = expm(-1j * duration * (H + field * S).full()) @ state
        return 1 - abs(np.vdot(target.full(), state)) ** 2

    return normal_average(infidelity, sigma, 20)


FIRST, SECOND = np.pi / 0.8 * (X & ONE), np.pi / 1.2 * (ONE & X)
OVERLAPPING = [[FIRST, box(0, 0.4)], [SECOND, box(0, 0.6)]]


@pytest.mark.parametrize("method", METHODS[:-1])
def test_a_gate_of_overlapping_square_pulses(method):
    noise = (Z & ONE, qf.QuasiStaticNoise(1e-3))
    result = qf.gatesolve(OVERLAPPING, [0, 1], noise, target=X & X, method=method, seeds=1)
    assert result.floor[-1] < 1e-14
    # To first order the first qubit turns by b·(0.6 Z + 0.8/π Y), and the second not at all.
    expected = 4 / 5 * 1e-6 * (0.6**2 + (0.8 / np.pi) ** 2)
    allowed = 4 * result.stderr[-1] + (2 * result.error + 1e-5) * expected
    assert result.infidelity[-1] == pytest.approx(expected, abs=allowed)


@pytest.mark.parametrize("method", METHODS)
def test_a_state_under_overlapping_square_pulses(method):
    start, target = ZERO & ZERO, (X & X) * (ZERO & ZERO)
    segments = [(FIRST + SECOND, 0.4), (SECOND, 0.2)]
    expected = by_exponentials(segments, Z & ONE, 1e-3, start, target)
    noise = (Z & ONE, qf.QuasiStaticNoise(1e-3))
    assert_infidelity(method, expected, OVERLAPPING, start, [0, 1], noise, target=target)


def spike_and_doublet(t):
    doublet = gaussian(t, 64, 0.02) - gaussian(t, 70, 0.02)
    return np.pi * gaussian(t, 1, 0.002) + np.pi / 2 * doublet


@pytest.mark.parametrize("method", ["auto", "sampled", "momentsolve"])
@pytest.mark.parametrize("breakpoints", [None, [1, 64, 70]])
def test_a_weak_doublet_beside_a_strong_pulse(method, breakpoints):
    H, c_ops, state = [X / 2, spike_and_doublet], [0.005 * Z], ZERO
    for span in pairwise([0, 0.98, 1.02, 63.8, 64.2, 69.8, 70.2, 100]):
        options = {"max_step": np.ptp(span) / 20, "method": "vern9", "atol": 1e-13, "rtol": 1e-11}
        state = qutip.mesolve(H, state, span, c_ops=c_ops, options=options).final_state
    expected = 1 - state[1, 1].real
    assert expected == pytest.approx(1.5e-4, rel=1e-3)
    keywords = {"c_ops": c_ops, "breakpoints": breakpoints}
    assert_infidelity(method, expected, H, ZERO, [0, 100], [], slack=1e-8, **keywords)


@pytest.mark.parametrize("method", METHODS)
def test_an_echo_whose_pulse_is_nearly_instant(method):
    knots = np.array([0, 1, 1 + 1e-8, 2])
    pulse = qutip.coefficient(np.array([0, np.pi / np.diff(knots)[1], 0, 0]), tlist=knots, order=0)
    noise = (Z / 2, qf.QuasiStaticNoise(0.5))
    with warnings.catch_warnings(action="ignore" if method == "weak" else "default"):
        assert_infidelity(method, 0, [X / 2, pulse], PLUS, [0, 2], noise, slack=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_a_weak_square_pulse_beside_a_strong_one(method):
    heights, knots = [2e7, 0, 1, 0], [0, np.pi / 2e7, 3, 3 + np.pi, 10]
    segments = [(h * X / 2, width) for h, width in zip(heights, np.diff(knots), strict=True)]
    expected = by_exponentials(segments, Z / 2, 0.01, ZERO, ZERO)
    assert expected == pytest.approx(1e-4, rel=1e-3)
    H, noise = [X / 2, PPoly([heights], knots)], (Z / 2, qf.QuasiStaticNoise(0.01))
    assert_infidelity(method, expected, H, ZERO, [0, 10], noise, target=ZERO)


def test_a_weak_smooth_pulse_is_fitted_on_its_own_scale():
    def drive(t):
        return 1e9 * (t < 2**-30) + 0.05 * np.sin(t) ** 2

    angle = 1e9 * 2**-30 + 0.05 * (50 - np.sin(200) / 4)
    noise = (X, qf.WhiteNoise(0))
    result = qf.fidsolve([X / 2, drive], ZERO, [0, 100], noise, target=ZERO, breakpoints=[2**-30])
    assert result.error < 1e-4
    assert result.infidelity[-1] == pytest.approx(np.sin(angle / 2) ** 2, rel=1e-9 + result.error)


def test_a_pulse_that_ends_with_a_run_that_starts_before_zero():
    times = np.linspace(-2e-8, 2e-8, 7)

    def drive(t):
        u = (t - times[0]) / (times[-1] - times[0])
        return 7.5e7 * np.cos(40 * u) * (2 / 3 <= u < 1)

    result = qf.fidsolve([X, drive], ZERO, times, [], target=ZERO, breakpoints=[2e-8])
    assert result.mean[-1] == pytest.approx(np.cos(3 * (np.sin(40) - np.sin(80 / 3)) / 40) ** 2)


def test_a_pulse_too_brief_for_the_clock_warns():
    kick = PPoly([[1e15, 0]], [0, 1e-15, 1])
    with pytest.warns(qf.AccuracyWarning, match="H is only resolved to about 1 rad"):
        qf.fidsolve([X, kick], ZERO, [0, 1], [])


def test_conjugate_terms_may_come_in_two_forms():
    array = qutip.coefficient(np.array([0.0, 1, 0, 0]), tlist=np.arange(4) * 0.1, order=0)
    H = [[LOWER, box(0.1, 0.2)], [LOWER.dag(), array]]
    result = qf.fidsolve(H, ZERO, [0, 0.3], (X, qf.WhiteNoise(0)), target=ZERO)
    assert result.mean[-1] == pytest.approx(np.cos(0.1) ** 2, abs=1e-12)


def test_conjugate_terms_of_different_lengths_are_not_hermitian():
    H = [[LOWER, box(0, 0.4)], [LOWER.dag(), box(0, 0.6)]]
    with pytest.raises(ValueError, match="H must be Hermitian"):
        qf.fidsolve(H, ZERO, [0, 1], [])


def drop_the_last_term(monkeypatch):
    """A fault in our own simplification, of the kind that the witnesses are there to catch."""
    monkeypatch.setattr(operators, "merged", lambda constant, terms, _: (constant, terms[:-1]))


@pytest.mark.parametrize("form", [list, qutip.QobjEvo, lambda H: qutip.QobjEvo(H).__call__])
def test_a_wrong_simplification_is_an_error(monkeypatch, form):
    drop_the_last_term(monkeypatch)
    with pytest.raises(ValueError, match="H could not be read faithfully: at t = 0.[0-5]"):
        qf.gatesolve(form(OVERLAPPING), [0, 1], [])


def test_the_baseline_takes_the_terms_as_they_were_read():
    amplitude = [1.0]
    H = [[X, lambda t: amplitude[0] * t], [Y, lambda t: 2 * amplitude[0] * t]]
    expected = qutip.mesolve(H, ZERO, [0, 1], c_ops=[0.3 * Z], options={"rtol": 1e-10})
    result = qf.fidsolve(H, ZERO, [0, 1], (Z, qf.WhiteNoise(0.3)), target=ZERO, seeds=1)
    amplitude[0] = 5.0
    assert "Lindblad solver" not in repr(result)
    assert result.lindblad[-1] == pytest.approx(expected.final_state[0, 0].real, abs=1e-6)
    assert result.lindblad_solver == "mesolve"
    assert "Lindblad solver   mesolve" in repr(result)


def test_a_tiny_baseline_keeps_its_digits_over_many_turns():
    result = qf.fidsolve(300 * X, ZERO, [0, 10], (X, qf.WhiteNoise(1e-5)))
    assert 1 - result.lindblad[-1] == pytest.approx(1e-9, rel=1e-3)


def test_our_integrators_stand_in_where_mesolve_would_be_slow():
    result = qf.fidsolve(1e5 * X, ZERO, [0, 1], (Z, qf.WhiteNoise(0.01)), method="weak")
    assert result.lindblad[-1] == pytest.approx((1 + np.exp(-1e-4)) / 2, abs=1e-8)
    assert result.lindblad_solver == "built-in"


def dissipator(operator):
    return qutip.lindblad_dissipator(operator)


def rising(t):
    return 0.3 * t**2


def falling(t):
    return 0.4 * np.cos(t) ** 2


@pytest.mark.parametrize(
    "c_ops",
    [
        [qutip.QobjEvo([[dissipator(LOWER), rising], [dissipator(Z), falling]])],
        [
            qutip.QobjEvo(
                [[dissipator(LOWER), falling], [dissipator(X), lambda t: 0.4 - falling(t)]]
            )
        ],
        [lambda t: rising(t) * dissipator(LOWER) + falling(t) * dissipator(X + Z)],
        [-0.01 * dissipator(LOWER), 0.3 * LOWER],
        [
            qutip.QobjEvo([-0.1 * dissipator(LOWER), falling]),
            qutip.QobjEvo([LOWER, lambda t: np.cos(t)]),
        ],
    ],
)
def test_any_losses_whose_sum_has_lindblad_form(c_ops):
    options = {"atol": 1e-12, "rtol": 1e-10}
    expected = qutip.mesolve(X, PLUS, [0, 2], c_ops=c_ops, options=options).final_state[0, 0].real
    result = qf.fidsolve(X, PLUS, [0, 2], [], c_ops=c_ops, target=ZERO)
    assert result.mean[-1] == pytest.approx(expected, abs=1e-8)


def test_a_rate_that_turns_negative_is_refused():
    c_ops = [qutip.QobjEvo([dissipator(LOWER), lambda t: np.cos(t)]), 0.1 * LOWER]
    with pytest.raises(ValueError, match="negative rate"):
        qf.fidsolve(X, ZERO, [0, 2], [], c_ops=c_ops)


def test_a_brief_strong_rate_leaves_no_loss_behind():
    rate = qutip.QobjEvo([dissipator(LOWER), lambda t: gaussian(t, 1, 2e-5)])
    excited = qutip.basis(2, 1)
    result = qf.fidsolve(Z, excited, [0, 100], [], c_ops=[rate], breakpoints=[1])
    assert result.mean[-1] == pytest.approx(np.exp(-1), abs=1e-8)


def scaled(t, gain=1.0):
    return gain * t


@pytest.mark.parametrize(
    "H",
    [
        X,
        [X, scaled],
        [X, lambda t, args: args.get("gain", 1.0) * t],
        qutip.QobjEvo([X, scaled], args={"gain": 1.0}),
        lambda t, gain=1.0: gain * t * X,
    ],
)
def test_a_mistyped_key_of_args_is_reported(H):
    with pytest.warns(UserWarning, match=r"args has the keys \['gian'\]"):
        qf.fidsolve(H, ZERO, [0, 1], [], args={"gian": 2.0})


def test_a_key_that_is_read_only_late_or_by_an_observable_is_in_use():
    late = [X, lambda t, args: args["late"] if t > 0.9 else t]
    H = [late, [ONE, lambda t, flag=None: t if flag is None else 2 * t]]
    args = {"late": 2.0, "gain": 3.0, "flag": True}
    with warnings.catch_warnings(action="error"):
        run = qf.ssesolve(H, ZERO, [0, 1], [], e_ops=[[Z, scaled]], args=args, ntraj=1)
    assert run.expect[0][-1] == pytest.approx(3 * np.cos(2 * 0.605), abs=1e-6)


@pytest.mark.parametrize("options", [None, {}])
def test_empty_qutip_options_ask_for_nothing(options):
    result = qf.fidsolve(X, ZERO, [0, 1], (X, qf.WhiteNoise(0.1)), options=options)
    assert result.mean[-1] == pytest.approx((1 + np.exp(-0.02)) / 2)


def test_a_gate_that_is_too_large_is_refused_at_once():
    with pytest.raises(ValueError, match="dimension 4097, past the limit of 4096 for a gate"):
        qf.gatesolve(qutip.num(4097), [0, 1], [])


def test_a_pulse_that_nearly_underflows():
    H = [[X, PPoly([[1.0, 0.0]], [0, 0.5, 1])], [Y, PPoly([[1e-305, 0.0]], [0, 0.3, 1])]]
    assert qf.fidsolve(H, ZERO, [0, 1], [], target=ZERO).mean[-1] == pytest.approx(np.cos(0.5) ** 2)
