"""Expectation values: their step error, and stopping at their standard error."""

import numpy as np
import pytest
import qutip

import qfid_plugin as qf

from systems import ONE, PLUS, ZERO, X, Y, Z

DEPHASING = (0 * Z, PLUS, [0, 1], (Z / 2, qf.QuasiStaticNoise(0.3)))


@pytest.mark.parametrize("e_op", [Y, qutip.sigmam(), lambda t, state: qutip.expect(Y, state)])
def test_the_target_applies_to_the_widest_expectation_value(e_op):
    run = qf.ssesolve(*DEPHASING, e_ops=[X, e_op], target_stderr=0.007, ntraj=10**6, seeds=1)
    assert 0.005 < run.std_expect[1][-1] / np.sqrt(run.ntraj) <= 0.007
    stderr = run.std_expect[0][-1] / np.sqrt(run.ntraj)
    assert run.expect[0][-1] == pytest.approx(np.exp(-(0.3**2) / 2), abs=4 * stderr)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_stopping_does_not_depend_on_an_operators_unit(unit):
    problem = (X, ZERO, [0, 1], (Z, qf.TelegraphNoise(0.01, 1)))
    plain, scaled = (
        qf.ssesolve(*problem, e_ops=s * X, target_stderr=s * 9e-4, ntraj=10**9, seeds=1)
        for s in (1, unit)
    )
    assert (scaled.ntraj, scaled.dt) == (plain.ntraj, plain.dt)
    assert plain.ntraj > 1 / 9e-4


def test_a_target_needs_e_ops():
    with pytest.raises(ValueError, match="target_stderr applies to the means of e_ops"):
        qf.ssesolve(*DEPHASING, target_stderr=0.01)


def test_a_step_error_that_the_fidelity_hides_is_seen_in_an_observable():
    # Strong noise on the first qubit sets the fidelity's scatter, and weak noise moves the second.
    noise = [(Z & ONE, qf.QuasiStaticNoise(0.3)), (ONE & Z, qf.QuasiStaticNoise(0.003))]
    problem = (ONE & X, PLUS & ZERO, [0, 1], noise)
    options = {"e_ops": {"x": ONE & X}, "engine": "numpy", "seeds": 1}
    constant = qf.RecordedNoise([0, 1], [[0.003, 0.003]] * 64, kind="field")
    biased = (*problem[:3], [noise[0], (ONE & Z, constant)])
    exact = qutip.expect(X, (-1j * (X + 0.003 * Z)).expm() * ZERO)
    with pytest.warns(qf.AccuracyWarning, match=r"mean of e_ops\['x'\] by"):
        coarse = qf.ssesolve(*biased, dt=0.5, **options)
    assert abs(coarse.expect[0][-1] / exact - 1) > 0.01
    steered = qf.ssesolve(*biased, target_stderr=1e-3, **options)
    assert steered.expect[0][-1] == pytest.approx(exact, abs=2e-6)


def test_a_function_may_turn_complex_on_a_later_path():
    calls = iter(range(600))
    e_op = lambda t, state: 1j if next(calls) == 599 else 1  # noqa: E731
    run = qf.ssesolve(*DEPHASING, e_ops=e_op, engine="numpy", ntraj=300, seeds=1)
    assert run.runs_expect[0].ravel().tolist() == [1] * 599 + [1j]


def test_an_observable_that_jumps_at_the_last_time():
    gated = qutip.QobjEvo([Z, lambda t: float(t >= 1)])
    run = qf.ssesolve(X, ZERO, [0, 1], [], e_ops=[gated], ntraj=1)
    assert run.expect[0] == pytest.approx([0, np.cos(2)], abs=1e-6)
