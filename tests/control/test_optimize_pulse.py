"""What `optimize_pulse` finds, and that it returns what it says."""

import numpy as np
import pytest
import qutip

import qfid_plugin as qf
from qfid_plugin.control.arguments.design_arguments import read_physics
from qfid_plugin.control.model.limits import Limits
from qfid_plugin.control.search.composite_pulses import composite_pulses
from qfid_plugin.control.search.design_problem import DesignProblem

from design_systems import (
    BLOCKADE,
    QUADRATURES,
    X,
    Y,
    Z,
    blockade_controls,
    design_x_gate,
    qubit_noise,
)

GROUND, EXCITED = qutip.basis(2, 0), qutip.basis(2, 1)


def new_shots(design, ntraj, **aim):
    options = {"method": "sampled", "ntraj": ntraj, "seeds": 77}
    result = qf.gatesolve(design.H, design.times[[0, -1]], design.noise_ops, **aim, **options)
    return 1 - result.samples[:, -1]


def upper_mean(shots):
    return shots.mean() + 3 * shots.std() / np.sqrt(len(shots))


def design_cz(duration, noise=(), segments=100, **options):
    times = np.linspace(0, duration, segments + 1)
    limits = {"max_norm": 1, "phase_only": True}
    return qf.optimize_pulse(
        None, blockade_controls(), times, noise, **BLOCKADE, **limits, seeds=1, **options
    )


@pytest.fixture(scope="module")
def design():
    return design_x_gate()


@pytest.mark.slow
def test_x_gate_in_a_box_beats_the_best_composite_pulse():
    design = design_x_gate(24, 6 * np.pi, effort=0.15)
    assert upper_mean(new_shots(design, 4000, target=X)) < 1.35e-4
    assert np.abs(design.amplitudes).max() <= 1


@pytest.mark.slow
def test_x_gate_in_a_disc_finds_its_duration():
    design = design_x_gate(30, 6 * np.pi, max_norm=1, durations=(0, 6 * np.pi), effort=0.1)
    assert upper_mean(new_shots(design, 10_000, target=X)) < 1.5e-4
    assert 4 * np.pi < design.duration < 5.5 * np.pi
    np.testing.assert_allclose(design.times, np.linspace(0, design.duration, 31))


def test_blockade_cz_is_reached_just_above_its_least_duration():
    design = design_cz(7.62)
    check = qf.gatesolve(design.H, design.times, [], **BLOCKADE)
    assert check.infidelity[-1] < 1e-8
    assert design.reached_target
    np.testing.assert_allclose(np.hypot(*design.amplitudes.T), 1, rtol=1e-14)


@pytest.mark.slow
def test_blockade_cz_becomes_robust_to_amplitude_noise():
    noise = [("drive", qf.QuasiStaticNoise(0.02))]
    design = design_cz(14, noise, segments=32, effort=0.03, ntraj=2000)
    assert upper_mean(1 - design.result.samples[:, -1]) < 3e-5
    assert design.guess_result.infidelity[-1] > 3e-4


@pytest.mark.slow
def test_tail_objective_trades_the_mean_for_the_tail():
    options = {"segments": 12, "duration": 5 * np.pi, "noise": qubit_noise(5), "effort": 0.06}
    mean, tail = (
        new_shots(design_x_gate(objective=objective, **options), 20_000, target=X)
        for objective in ("mean", "tail")
    )
    assert np.quantile(tail, 0.999) < 0.9 * np.quantile(mean, 0.999)
    assert mean.mean() < tail.mean()


def test_says_when_the_time_is_too_short():
    with pytest.warns(qf.AccuracyWarning, match="even without noise.*too short"):
        design = design_x_gate(6, 2.0, noise=[], max_norm=1)
    assert not design.reached_target
    # The best that can be done is to turn as far as the time allows.
    assert design.noiseless_infidelity == pytest.approx(2 / 3 * np.cos(1) ** 2, rel=1e-5)
    assert "even without noise" in repr(design)


def design_weighted(weights, duration, noise=()):
    aim = {"psi0": EXCITED, "target": qutip.qdiags(weights), "max_norm": 1}
    return design_x_gate(4, duration, noise=list(noise), **aim)


@pytest.mark.parametrize("weights", [[0.8, 0.1], [0.8, 0], [0.5, 0.4], [1e-3, 0]], ids=str)
def test_an_operator_is_reached_at_its_largest_eigenvalue(weights):
    design = design_weighted(weights, 4.0)
    assert design.reached_target
    assert not design.notes
    final = qutip.sesolve(design.H, EXCITED, design.times).states[-1]
    assert qutip.expect(qutip.qdiags(weights), final) == pytest.approx(weights[0], rel=1e-6)
    assert design.noiseless_infidelity == pytest.approx(1 - weights[0], abs=1e-9)
    assert design.result.mean[-1] == pytest.approx(weights[0], abs=1e-9)


@pytest.mark.slow
def test_an_operator_is_reached_under_noise():
    design = design_weighted([0.8, 0.1], 4.0, [(Z / 2, qf.WhiteNoise(0.05))])
    assert design.reached_target
    assert 0.79 < design.result.mean[-1] < 0.8


def test_a_near_miss_of_an_operator_is_not_hidden_by_its_weights():
    """The miss is under 1% of the infidelity, nearly all of which no pulse can avoid."""
    with pytest.warns(qf.AccuracyWarning, match="is 0.201, where the target allows 0.2"):
        design = design_weighted([0.8, 0.1], 3.06)
    assert not design.reached_target
    assert design.noiseless_infidelity == pytest.approx(0.2 + 0.7 * np.cos(1.53) ** 2, rel=1e-6)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_reported_errors_are_those_of_the_segments_exponentials(unit):
    """Uneven segments, one of them brief, and a control a million times weaker than the other."""
    times = unit * (5 + np.array([0, 1e-5, 0.4, 1.1, 1.5]))
    drift, bounds = 0.3 * Z / unit, np.array([[-1, 1], [-1e-6, 1e-6]]) / unit
    with pytest.warns(qf.AccuracyWarning, match="even without noise"):
        design = qf.optimize_pulse(
            drift, QUADRATURES, times, target=X, bounds=bounds, effort=0.01, seeds=1
        )
    gate = qutip.qeye(2)
    for (x, y), width in zip(design.amplitudes, np.diff(times), strict=True):
        gate = (-1j * width * (drift + x * X / 2 + y * Y / 2)).expm() * gate
    error = 1 - (abs((X * gate).tr()) ** 2 + 2) / 6
    assert design.noiseless_infidelity == pytest.approx(error, abs=1e-12)
    assert design.result.infidelity[-1] == pytest.approx(error, abs=1e-9)


@pytest.mark.slow
def test_H_and_noise_ops_give_the_result_again(design):
    ends = design.times[[0, -1]]
    options = {"method": "sampled", "ntraj": 400, "seeds": design.result.seeds}
    again = qf.gatesolve(design.H, ends, design.noise_ops, target=X, **options)
    np.testing.assert_allclose(again.samples, design.result.samples, atol=1e-12)


def test_H_makes_the_gate_in_sesolve(design):
    options = {"atol": 1e-12, "rtol": 1e-10}
    gate = qutip.sesolve(design.H, qutip.qeye(2), design.times, options=options).states[-1]
    error = 1 - qutip.average_gate_fidelity(gate, X)
    assert error == pytest.approx(design.noiseless_infidelity, abs=1e-8)
    middle = (design.times[3] + design.times[4]) / 2
    assert design.H(middle) == (design.amplitudes[3, 0] * X + design.amplitudes[3, 1] * Y) / 2


@pytest.mark.slow
def test_noise_on_one_control_follows_that_control_alone():
    static = qf.QuasiStaticNoise(0.02)
    design = design_x_gate(6, noise={"Q": (1, static), "both": ((0, 1), static)})
    middle = design.times[:2].mean()
    assert design.noise_ops["Q"][0](middle) == design.amplitudes[0, 1] * Y / 2
    assert design.noise_ops["both"][0](middle) == design.H(middle)


@pytest.mark.slow
def test_state_transfer_with_a_drift_and_a_late_start():
    times, noise = np.linspace(5, 5 + 4 * np.pi, 13), [(0, qf.QuasiStaticNoise(0.05))]
    aim = {"psi0": GROUND, "target": EXCITED, "bounds": [(0, 1), (-0.5, 0.5)]}
    design = qf.optimize_pulse(
        0.1 * Z, QUADRATURES, times, noise, **aim, effort=0.05, ntraj=400, seeds=2
    )
    final = qutip.sesolve(design.H, GROUND, times).states[-1]
    assert abs(EXCITED.overlap(final)) ** 2 > 1 - 1e-4
    assert design.result.quantity == "state"
    assert design.result.infidelity[-1] < 0.02 * design.guess_result.infidelity[-1]
    assert design.amplitudes[:, 0].min() >= 0


@pytest.mark.slow
def test_losses_make_the_pulse_wait_and_then_hurry():
    """The excited state decays, so it is best reached at full speed, and as late as possible."""
    rate, times = 0.002, np.linspace(0, 3 * np.pi, 10)
    aim = {"psi0": GROUND, "target": EXCITED, "c_ops": [np.sqrt(rate) * qutip.destroy(2)]}
    design = qf.optimize_pulse(None, [X / 2], times, **aim, bounds=(-1, 1), effort=0.05, seeds=1)
    # A square π pulse of length π loses rate · ∫ sin⁴(t/2) dt.
    assert design.result.infidelity[-1] == pytest.approx(3 * np.pi / 8 * rate, rel=0.02)


@pytest.mark.slow
def test_a_mean_field_is_compensated():
    shifted = qf.QuasiStaticNoise(0.02).map(lambda b: b + 0.3)
    design = design_x_gate(noise=[(Z / 2, shifted)])
    assert design.result.infidelity[-1] < 1e-4
    assert design.noiseless_infidelity > 1e-4
    assert design.reached_target


def test_a_recording_is_split_between_the_search_and_the_result():
    """The even rows have an offset that the search compensates, and the odd rows another."""
    fields = np.outer(np.tile([0.1, 0.08], 10), [1, 1])
    recording = qf.RecordedNoise([0, 10], fields, kind="field")
    design = design_x_gate(4, 1.5 * np.pi, noise=[("drive", recording)])
    assert design.result.ntraj == 10
    ends = design.times[[0, -1]]
    everything = qf.gatesolve(design.H, ends, design.noise_ops, target=X, engine="numpy")
    even, odd = (1 - everything.samples[:, -1]).reshape(10, 2).mean(axis=0)
    assert even < 1e-8 < 1e-4 < odd
    assert design.result.infidelity[-1] == pytest.approx(odd)


@pytest.mark.slow
def test_never_returns_a_pulse_worse_than_the_guess(design):
    for seed in range(2):
        # On two paths, luck alone would often favour the guess.
        again = design_x_gate(guess=design.amplitudes, effort=0.01, ntraj=2, seeds=seed)
        assert again.result.infidelity[-1] <= again.guess_result.infidelity[-1]
        np.testing.assert_array_equal(again.guess, design.amplitudes)


@pytest.mark.parametrize(
    "aim",
    [
        {"target": X, "psi0": None},
        {"target": (-0.4j * (X - 2 * Y)).expm(), "psi0": None},
        {"target": (GROUND + 0.7j * EXCITED).unit(), "psi0": EXCITED},
    ],
    ids=["X", "skew rotation", "state"],
)
def test_every_composite_start_makes_the_target(aim):
    times = np.linspace(0, 20, 41)
    physics = read_physics(None, [Y, X / 2], times, [], subspace=None, c_ops=(), up_to=None, **aim)
    limits = Limits(-np.ones(2), np.ones(2))
    problem = DesignProblem(physics.searched, (), physics.measure, None, limits, times, (20, 20))
    errors = [problem.coherent_error(*pulse) for pulse in composite_pulses(problem)]
    assert len(errors) == (6 if aim["target"] is X else 5)
    # A segment that straddles two pulses plays their mean.
    assert max(errors) < 5e-3
