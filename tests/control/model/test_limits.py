"""Every limit holds in the pulse that is returned, and bad arguments are refused by name."""

import numpy as np
import pytest
import qutip

import qfid_plugin as qf
from qfid_plugin.control.model.limits import Limits, Parametrisation, middles

from design_systems import QUADRATURES, X, Y, Z, design_x_gate

WHITE = qf.WhiteNoise(0.01)


def slew_rates(design):
    return np.abs(np.diff(design.amplitudes, axis=0)) / np.diff(middles(design.times))[:, None]


@pytest.mark.slow
@pytest.mark.parametrize(
    "limits",
    [{"zero_ends": True}, {"max_norm": 1, "phase_only": True}, {"max_norm": 1, "bandwidth": 0.3}],
    ids=["zero ends", "phase only", "bandwidth"],
)
def test_the_slew_rate_binds_and_holds(limits):
    design = design_x_gate(10, 4 * np.pi, slew_rate=0.7, **limits)
    assert 0.69 < slew_rates(design).max() <= 0.7
    assert design.result.infidelity[-1] < 0.7 * design.guess_result.infidelity[-1]
    if "max_norm" in limits:
        assert np.hypot(*design.amplitudes.T).max() <= 1 + 1e-15
    else:
        assert not design.amplitudes[[0, -1]].any()


def test_the_slew_rate_holds_when_the_target_is_out_of_reach():
    with pytest.warns(qf.AccuracyWarning, match="even without noise"):
        design = design_x_gate(8, 4.0, noise=[], slew_rate=[0.1, 0.05], zero_ends=True)
    assert np.all(slew_rates(design) <= [0.1, 0.05])
    assert slew_rates(design)[:, 0].max() > 0.08


def test_the_filter_halves_the_power_at_the_bandwidth():
    times = np.linspace(0, 40, 2001)
    shape = Parametrisation(Limits(-np.ones(1), np.ones(1), bandwidth=0.25), times)
    for frequency, power in ((0, 1), (0.25, 1 / 2), (0.75, 2.0**-9)):
        wave = np.cos(2 * np.pi * frequency * middles(times))[:, None]
        assert shape.amplitudes(wave)[500:1500].max() ** 2 == pytest.approx(power, rel=0.01)


def test_a_guess_is_fitted_to_the_shape_limits_with_a_warning():
    square = np.tile([1 / 3, 0], (12, 1))
    with pytest.warns(UserWarning, match="guess was changed by up to 100%"):
        design = design_x_gate(noise=[], guess=square, bandwidth=0.4, zero_ends=True)
    assert not design.guess[[0, -1]].any()
    assert not design.amplitudes[[0, -1]].any()
    np.testing.assert_allclose(design.guess[2:-2], square[2:-2], atol=0.01)
    assert design.noiseless_infidelity < 1e-10


def test_a_missing_bound_is_stated():
    design = design_x_gate(noise=[], bounds=[(-1, 1), None])
    assert design.notes == ("controls[1] lacks a bound, so it was held between -1.333 and 1.333.",)


def test_several_pairs_of_quadratures_have_their_own_norms():
    one = qutip.qeye(2)
    controls = [X & one, one & X, Y & one, one & Y]
    options = {"target": X & Y, "max_norm": {(0, 2): 1.0, (3, 1): 0.7}, "phase_only": True}
    design = qf.optimize_pulse(None, controls, np.linspace(0, 4, 9), **options, seeds=1)
    np.testing.assert_allclose(np.hypot(*design.amplitudes[:, [0, 2]].T), 1.0)
    np.testing.assert_allclose(np.hypot(*design.amplitudes[:, [1, 3]].T), 0.7)
    assert design.H.dims == [[2, 2], [2, 2]]
    assert design.result.infidelity[-1] < 1e-8


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"controls": X}, TypeError, "controls must be a list"),
        ({"controls": [X, qutip.qeye(2)]}, ValueError, r"controls\[1\] is a multiple"),
        ({"controls": [X, qutip.destroy(2)]}, ValueError, r"controls\[1\] must be Hermitian"),
        ({"controls": [X, qutip.num(3)]}, ValueError, r"controls\[1\] has dimension 3"),
        ({"drift": [Z, [X, lambda t: t]]}, ValueError, "drift must not depend on time"),
        ({"drift": 1e6 * Z}, ValueError, "past the limit.*rotating frame"),
        ({"drift": qutip.num(200)}, ValueError, "drift has dimension 200"),
        ({"tlist": np.arange(1e6)}, ValueError, "tlist has 999999 segments"),
        ({"c_ops": [[Z, lambda t: t]]}, ValueError, "c_ops must not depend on time"),
        ({"noise_ops": [("drift", WHITE)]}, ValueError, r"noise_ops\[0\] must start with"),
        ({"noise_ops": [(2, WHITE)]}, ValueError, r"noise_ops\[0\].*2 controls"),
        ({"noise_ops": [(0.5, WHITE)]}, TypeError, r"noise_ops\[0\] must be an integer"),
        ({"target": None}, ValueError, "target must be given"),
        ({"target": 2 * X}, ValueError, "target must be unitary"),
        ({"target": lambda t: X if t else Z}, ValueError, "target must not depend on time"),
        ({"psi0": qutip.qeye(2) / 2, "target": qutip.basis(2, 0)}, ValueError, "pure state"),
        ({"psi0": qutip.basis(2, 0), "up_to": "local_z"}, ValueError, "up_to applies to a gate"),
        ({"up_to": "phases"}, ValueError, "up_to must be one of"),
        ({"bounds": 1}, TypeError, "bounds must be"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "each of the 2 controls"),
        ({"bounds": (1, -1)}, ValueError, "lowest value below"),
        ({"bounds": (np.nan, 1)}, ValueError, "bounds must be finite"),
        ({"max_norm": 2}, ValueError, "bounds cut into the disc"),
        ({"max_norm": {(0, 0): 1}}, ValueError, "max_norm must be distinct"),
        ({"max_norm": 1, "controls": [X, Y, Z]}, ValueError, "Name each pair"),
        ({"phase_only": True}, ValueError, "phase_only needs max_norm"),
        ({"phase_only": True, "max_norm": 1, "zero_ends": True}, ValueError, "zero_ends cannot"),
        ({"phase_only": True, "max_norm": 1, "bandwidth": 1}, ValueError, "Use slew_rate"),
        ({"bandwidth": 1, "bounds": None}, ValueError, "bandwidth needs bounds"),
        ({"zero_ends": True, "bounds": (0.1, 1)}, ValueError, "include 0"),
        ({"zero_ends": "yes"}, TypeError, "zero_ends must be True or False"),
        ({"slew_rate": [1, 0]}, ValueError, "slew_rate must be positive"),
        ({"guess": np.zeros((5, 2))}, ValueError, r"guess must have the shape.*\(4, 2\)"),
        ({"guess": np.full((4, 2), 1.5)}, ValueError, r"guess\[0, 0\] = 1.5 is outside"),
        ({"guess": np.full((4, 2), 0.9), "max_norm": 1}, ValueError, "past max_norm"),
        ({"guess": np.zeros((4, 2)), "durations": (1, 2)}, ValueError, "outside durations"),
        ({"durations": (2, 1)}, ValueError, "durations must be"),
        ({"objective": "worst"}, ValueError, "objective must be one of"),
        ({"tail_fraction": 0.1}, ValueError, "tail_fraction applies to"),
        ({"objective": "tail", "tail_fraction": 1}, ValueError, "tail_fraction must be"),
        ({"objective": "tail", "tail_fraction": 1e-4, "drift": 2e3 * Z}, ValueError, "polish"),
        ({"effort": 0}, ValueError, "effort must be positive"),
        ({"time_limit": -1}, ValueError, "time_limit must be positive"),
        ({"ntraj": 1}, ValueError, "ntraj must be at least 2"),
        ({"ntraj": 10**12}, ValueError, "ntraj"),
        ({"seeds": [1, 2]}, TypeError, "seeds must be"),
        ({"executor": 4}, TypeError, "executor must be"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    good = {"drift": None, "controls": QUADRATURES, "tlist": np.linspace(0, 4, 5)}
    good |= {"noise_ops": [(Z, WHITE)], "target": X, "bounds": (-1, 1)}
    with pytest.raises(error, match=message):
        qf.optimize_pulse(**good | change)
