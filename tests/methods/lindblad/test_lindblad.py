"""The Lindblad baseline: stiff rates, every measure, every process, and what it says of itself."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip
import scipy.linalg
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from scipy.integrate import quad, solve_ivp

import qfid_plugin as qf
from qfid_plugin.methods.lindblad import lindblad
from qfid_plugin.numerics.faber import FaberSeries, NumericalRange
from qfid_plugin.problem.qutip.adapter import gate_problem, state_problem
from qfid_plugin.qiskit import ControlNoise, Device, annotate, estimate
from qfid_plugin.results.baseline import Baseline, BaselineUnavailable

import real_gates
from systems import PLUS, ZERO, X, Z, random_hermitian, random_state

TIGHT = {"rtol": 1e-11, "atol": 1e-13, "method": "vern9", "nsteps": 10**7}


def baseline(*arguments, **named):
    return lindblad.baseline(state_problem(*arguments, **named))


def exponential(H, c_ops, rho, duration):
    liouvillian = qutip.liouvillian(H, c_ops).full()
    flat = scipy.linalg.expm(duration * liouvillian) @ rho.full().ravel("F")
    return qutip.Qobj(flat.reshape(rho.shape, order="F"), dims=rho.dims)


@pytest.mark.slow
@pytest.mark.parametrize("tau", [1, 10])
def test_a_slow_drift_in_a_ramsey_circuit(tau, tmp_path):
    circuit = QuantumCircuit(1)
    circuit.sx(0)
    circuit.delay(10, unit="us")
    circuit.sx(0)
    device = Device.from_target(GenericBackendV2(2, seed=1).target)
    noise = ControlNoise(detuning=qf.OUFieldNoise(2 * np.pi * 20e3, tau))
    found = annotate(circuit, device, noise, seeds=1).metadata["qfid"]
    assert found["mean"] == pytest.approx(0.816, abs=4 * found["stderr"] + 1e-3)
    # The qubit is measured along Z throughout, which freezes both pulses as well.
    assert found["lindblad"] == pytest.approx(1 / 3, abs=0.02 / tau)
    result = estimate(circuit, device, noise, ntraj=100, seeds=1)
    assert "exceeds the run" in repr(result)
    result.save(tmp_path / "drift.npz")
    assert qf.load(tmp_path / "drift.npz").lindblad[-1] == pytest.approx(found["lindblad"])
    plt.close(result.plot().figure)


@pytest.mark.parametrize("rate", [1e2, 1e6])
@pytest.mark.parametrize("dim", [2, 12])
def test_a_stiff_baseline_equals_the_exponential_of_the_liouvillian(dim, rate):
    H, S, psi0 = 30 * qutip.position(dim), qutip.num(dim), qutip.basis(dim, 0)
    found = baseline(H, psi0, [0, 0.4, 1], (S, qf.OUFieldNoise(1, rate / 2)), target=psi0)
    expected = [exponential(H, [rate**0.5 * S], psi0.proj(), t)[0, 0].real for t in (0, 0.4, 1)]
    assert found.fidelity == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("rate", [1e6, 1e12])
def test_a_smooth_pulse_under_stiff_dephasing_follows_the_zeno_rate(rate):
    def rabi(t):
        return 100 * np.sin(np.pi * t) ** 2

    found = baseline([X / 2, rabi], ZERO, [0, 1], (Z, qf.WhiteNoise(rate**0.5)), target=ZERO)
    exposure = quad(lambda t: rabi(t) ** 2, 0, 1)[0] / (2 * rate)
    assert found.fidelity[-1] == pytest.approx((1 + np.exp(-exposure)) / 2, abs=1e-9)


def test_a_stiff_decay_that_follows_a_pulse():
    def bloch(t, v):
        return np.array([[-2e5 * t**2, -4], [4, 0]]) @ v

    z = solve_ivp(bloch, (0, 1), [0, 1], "LSODA", rtol=1e-11, atol=1e-13).y[1, -1]
    noise = ([Z, lambda t: t], qf.WhiteNoise(1e5**0.5))
    found = baseline(2 * X, ZERO, [0, 1], noise, target=ZERO).fidelity[-1]
    assert found == pytest.approx((1 + z) / 2, abs=1e-8)


def test_a_baseline_lost_to_rounding_says_so():
    S = random_hermitian(np.random.default_rng(0), 3)
    found = baseline(np.eye(3), [1, 0, 0], [0, 1], (S, qf.WhiteNoise(3e7)))
    assert "rounding" in found.resolved()


def test_any_failure_becomes_a_reason():
    failed = Baseline(np.zeros(1), False, lambda: np.linalg.inv(np.zeros((2, 2))))
    assert failed.resolved() == "The Lindblad baseline could not be solved: Singular matrix"
    with pytest.raises(BaselineUnavailable, match="Singular matrix"):
        _ = failed.fidelity


def test_a_baseline_that_would_take_too_long_is_refused():
    H = [1e3 * qutip.num(400), [qutip.position(400), np.cos]]
    with pytest.raises(BaselineUnavailable, match="would take about"):
        lindblad.mean_fidelity(
            state_problem(H, qutip.basis(400, 0), [0, 5], [], target=np.eye(400))
        )


@pytest.mark.parametrize(
    ("process", "words"),
    [
        (qf.OUFieldNoise(1, 1.01), "τ = 1.01 of noise_ops[0] exceeds the run of 1"),
        (qf.TelegraphNoise(1, 0.1), "τ = 5 of noise_ops[0] exceeds"),
        (qf.WhiteNoise(1) + 2 * qf.OUFieldNoise(0.1, 50), "τ = 50"),
        (qf.OUPhaseNoise(1, 10), "returns to zero in 1/k = 0.1"),
        (qf.OUFieldNoise(1, 0.99), ""),
        (qf.WhiteNoise(1) + qf.OUFieldNoise(1e-4, 50), ""),
        (qf.OUPhaseNoise(1, 0.1), ""),
        (qf.QuasiStaticNoise(1), ""),
        (0 * qf.OUFieldNoise(1, 50), ""),
    ],
)
def test_the_note_says_when_the_white_limit_does_not_apply(process, words):
    note = baseline(X, ZERO, [0, 1], (Z, process)).note
    assert words in note
    assert ("white limit does not apply" in note) == bool(words) == bool(note)


@pytest.mark.parametrize("dims", [[2, 3], [3, 4]])
def test_a_mixed_start_a_moving_target_and_a_traced_out_factor(dims):
    rng, size, times = np.random.default_rng(dims), np.prod(dims), [0, 0.5, 1.3]
    a, b, S, loss = (qutip.Qobj(random_hermitian(rng, size), dims=[dims, dims]) for _ in range(4))
    H, loss = qutip.QobjEvo([a, [b, lambda t: np.sin(3 * t)]]), 0.2 * (loss + 1j * b)
    rho = qutip.Qobj(random_state(rng, dims[0])).proj() & qutip.thermal_dm(dims[1], 0.4)
    targets = [qutip.Qobj(random_state(rng, dims[0])) for _ in times]
    noise = (S, qf.WhiteNoise(0.3))
    found = baseline(H, rho, times, noise, c_ops=[loss], target=targets, keep=[0]).fidelity
    states = qutip.mesolve(H, rho, times, [loss, 0.3 * S], options=TIGHT).states
    expected = [qutip.expect(r.ptrace(0), ket).real for r, ket in zip(states, targets, strict=True)]
    assert found == pytest.approx(expected, abs=1e-9)


def test_the_floor_of_the_ion_gate():
    problem = gate_problem(**real_gates.ion(0.1, gate=True) | {"noise_ops": []})
    assert 1 - lindblad.mean_fidelity(problem)[-1] == pytest.approx(2.08879e-3, abs=1e-8)


@pytest.mark.slow
def test_the_floor_of_the_rydberg_gate():
    problem = gate_problem(**real_gates.rydberg(50) | {"noise_ops": []})
    assert 1 - lindblad.mean_fidelity(problem)[-1] == pytest.approx(1.0496e-3, rel=2e-3)


class Ramp(qf.NoiseProcess):
    """b = t/2 in every shot."""

    def sample_paths(self, times, ntraj, rng):
        return np.tile(times**2 / 4, (ntraj, 1))


@pytest.mark.parametrize(
    ("process", "angle", "variance", "tolerance"),
    [
        (qf.TelegraphNoise(0.4, 2), 0, 0.16, 1e-12),
        (qf.RecordedNoise([0, 1, 2], [[1, 0, 0], [1, 0.6, 0]], kind="field"), 1.3, None, 1e-9),
        (qf.QuasiStaticNoise(0.5).map(np.square), 0.5, None, 1e-6),
        (Ramp() + qf.WhiteNoise(0.2), 1, 0.08, 1e-9),
    ],
    ids=["telegraph", "recorded", "mapped", "own"],
)
def test_the_mean_of_a_field_turns_the_state_but_not_the_reference(
    process, angle, variance, tolerance
):
    found = pickle.loads(pickle.dumps(baseline(0.7 * Z, PLUS, [0, 2], (Z / 2, process))))
    variance = process.variance(2.0) if variance is None else variance
    expected = (1 + np.cos(angle) * np.exp(-variance / 2)) / 2
    assert found.fidelity[-1] == pytest.approx(expected, abs=tolerance)
    assert ("mean field" in found.note) == bool(angle)


def test_a_mean_field_on_a_shaped_operator():
    found = baseline(0 * Z, PLUS, [0, 2], ([Z / 2, lambda t: t], Ramp())).fidelity[-1]
    assert found == pytest.approx(np.cos(2 / 3) ** 2, abs=1e-5)


@pytest.mark.parametrize(("decay", "rotation"), [(0, 0), (0, 3e3), (5, 3e3), (40, 40), (1e5, 30)])
def test_the_faber_series_is_the_exponential_within_its_stated_rounding(decay, rotation):
    """The generator is block diagonal, with eigenvalues at the corners of its range as well."""
    rng = np.random.default_rng(0)
    values = -decay * np.r_[0, 1, 0, rng.random(9)] + 1j * rotation * np.r_[1, 1, 0, rng.random(9)]
    times, start = np.array([0, 1e-4, 0.37, 1]), np.full(12, 12**-0.5, dtype=complex)
    series = FaberSeries(NumericalRange(-decay, 0, rotation), 1.0)

    def generator(flat):
        return (values * flat.view(complex)).view(float)

    final, passed = series.evolve(generator, start.view(float), times, lambda flat: flat)
    expected = (np.exp(times[:, None] * values) * start).view(float)
    assert np.abs(passed - expected).max() < series.rounding < 1e-10
    assert np.abs(final - expected[-1]).max() < series.rounding
    assert series.products < 60 + 1.5 * rotation + 10 * decay**0.5 + 0.2 * decay
