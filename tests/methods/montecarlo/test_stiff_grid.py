"""The default step on a stiff H follows the measured error."""

import time

import numpy as np
import pytest
import qutip

import qfid_plugin as qf
from qfid_plugin.methods.montecarlo import step_control, stiff_grid
from qfid_plugin.problem.grid import step_grid
from qfid_plugin.problem.qutip.adapter import gate_problem, state_problem
from qfid_plugin.sampling import progress_bars

import real_gates
from systems import ZERO, X, Z, normal_average

pytest.importorskip("numba")

SAMPLED = {"method": "sampled", "seeds": 1}
# Levels 0 and 1 are dephased slowly. The noise also couples level 1 to a far level.
FAR = 2 * np.pi * 512
H = np.diag([0, 0, FAR])
START = np.array([1, 1, 0]) / np.sqrt(2)
SLOW = (np.diag([1.0, -1, 0]), qf.QuasiStaticNoise(0.01))
COUPLING = np.array([[0, 0, 0], [0, 0, 1.0], [0, 1, 0]])


def steps(result):
    return round(result.times[-1] / result.dt)


@pytest.mark.slow
@pytest.mark.parametrize(("gate", "most"), [(False, 1500), (True, 150)])
def test_the_kerr_cat_and_a_strong_blockade(gate, most):
    arguments = real_gates.rydberg(500, 0) if gate else real_gates.kerr_cat(0)
    problem = (gate_problem if gate else state_problem)(**arguments)
    assert stiff_grid.adequate_grid(problem).steps < most < step_grid(problem, angle=0.5).steps / 20


def test_a_far_level_that_the_noise_does_not_reach_costs_no_steps():
    result = qf.fidsolve(H, START, [0, 1], [SLOW, (H / FAR, qf.WhiteNoise(1))], **SAMPLED)
    assert steps(result) < 100 < FAR
    assert abs(result.infidelity[-1] - (1 - np.exp(-2e-4)) / 2) < 4 * result.stderr[-1]


@pytest.mark.parametrize("turns", [512, 768, 1024, 1536])
def test_no_step_aliases_a_fast_period(turns):
    """On a step of whole periods, and on its half, this coupling would act as if resonant."""
    far = np.diag([0, 0, 2 * np.pi * turns])
    noise = [SLOW, (COUPLING, qf.QuasiStaticNoise(0.02))]
    result = qf.fidsolve(far, START, [0, 1], noise, **SAMPLED)
    truth = normal_average(lambda b: np.sin(b) ** 2, 0.01)
    assert abs(result.infidelity[-1] - truth) < 4 * result.stderr[-1]


def peak_at_the_far_level():
    frequencies = FAR / (2 * np.pi) * np.array([0.98, 0.99, 1.01, 1.02])
    return qf.SpectralNoise(frequencies, [1e-9, 8e-4, 8e-4, 1e-9], convention="one-sided")


@pytest.mark.slow
@pytest.mark.parametrize(
    "process", [qf.OUPhaseNoise(0.02, FAR / 3, stationary=True), peak_at_the_far_level()]
)
def test_noise_at_a_fast_transition_is_not_missed(process):
    """A long step and its half see almost none of this noise, which doubles the infidelity."""
    result = qf.fidsolve(H, START, [0, 1], [SLOW, (COUPLING, process)], **SAMPLED)
    golden_rule = process.spectrum(FAR, convention="two-sided-angular") / 2
    assert golden_rule > 1e-4
    assert abs(result.infidelity[-1] - (1e-4 + golden_rule)) < 4 * result.stderr[-1]


def test_a_high_floor_does_not_hide_noise_at_a_fast_transition():
    process = qf.OUPhaseNoise(0.003, FAR / 3, stationary=True)
    result = qf.fidsolve(H, START, [0, 1], (COUPLING, process), target=[0, 1, 0], **SAMPLED)
    golden_rule = process.spectrum(FAR, convention="two-sided-angular") / 2
    assert abs(result.infidelity[-1] - 0.5 - golden_rule) < 4 * result.stderr[-1] < golden_rule / 5


@pytest.mark.slow
def test_leakage_far_below_the_infidelity_is_resolved_too():
    process = qf.OUPhaseNoise(0.001, FAR / 3, stationary=True)
    slow = (SLOW[0], qf.QuasiStaticNoise(0.2))
    result = qf.fidsolve(H, START, [0, 1], [slow, (COUPLING, process)], subspace=[0, 1], **SAMPLED)
    golden_rule = process.spectrum(FAR, convention="two-sided-angular") / 2
    assert result.leakage[-1] == pytest.approx(golden_rule, rel=4 / np.sqrt(1000))


@pytest.mark.parametrize(("frequency", "dim"), [(40, 8), (500, 2)])
def test_a_grid_that_is_cheap_still_resolves_h(frequency, dim):
    """So that seeds keep their paths where nothing would be gained."""
    spin = qutip.jmat((dim - 1) / 2, "z") / (dim - 1) * 2
    problem = state_problem(frequency * spin, qutip.basis(dim), [0, 1], (spin, SLOW[1]))
    assert np.array_equal(
        stiff_grid.adequate_grid(problem).points, step_grid(problem, angle=0.5).points
    )


def test_the_grid_is_measured_once_for_a_problem(monkeypatch):
    problem = state_problem(H, START, [0, 1], SLOW)
    first = stiff_grid.adequate_grid(problem)
    monkeypatch.delattr(stiff_grid, "_sufficient_grids")
    assert np.array_equal(stiff_grid.adequate_grid(problem).points, first.points)
    assert first.steps < stiff_grid.adequate_grid(problem, 10**8).steps < 1000


@pytest.mark.parametrize("solver", [qf.fidsolve, qf.ssesolve])
def test_the_progress_bar_appears_during_a_long_set_up(monkeypatch, capsys, solver):
    plan, shown = step_control.plan_splitting, []

    def slowly(*arguments):
        for _ in range(1000):
            time.sleep(0.01)
            if "Choosing the time step" in capsys.readouterr().err:
                shown.append(True)
                break
        return plan(*arguments)

    monkeypatch.setattr(step_control, "plan_splitting", slowly)
    monkeypatch.setattr(progress_bars, "_DELAY_SECONDS", 0.05)
    monkeypatch.setattr(progress_bars, "_REFRESH_SECONDS", 0.01)
    solver(X, ZERO, [0, 1], (Z, qf.WhiteNoise(0.3)), ntraj=4, engine="compiled", seeds=1)
    assert shown
    assert "4/4" in capsys.readouterr().err
