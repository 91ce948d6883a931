"""The frame, the phase sign and the qubit order, each against the opposite choice."""

from math import pi, tau

import numpy as np
import pytest
import qutip
from qiskit.circuit.library import RXGate, RYGate, RZGate
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import qfid_plugin as qf
from qfid_plugin.qiskit import (
    ControlNoise,
    Device,
    Instruction,
    PulseProgram,
    estimate,
    noiseless_gate,
    to_sse,
)

DT, RABI = 1e-9, pi * 1e8
HALF = np.full(10, 0.5)  # A quarter turn.
QUBIT = Device(DT, RABI, frequencies=tau * 5e9)
QUIET = ControlNoise()
PAIR = {
    "frequencies": [tau * 5.1e9, tau * 5e9],
    "anharmonicities": [-tau * 330e6, -tau * 300e6],
    "couplings": {(0, 1): tau * 5e6},
    "controls": {"u0": (0, 1)},
}


def program(*steps, **more):
    return PulseProgram(DT, [Instruction(*step) for step in steps], **more)


def overlap(actual, ideal):
    return abs(np.trace(np.conj(ideal).T @ actual) / len(actual)) ** 2


def test_a_complex_envelope_follows_the_signal_formula_in_the_laboratory():
    frequency, alpha, rabi = tau * 5e9, -tau * 300e6, tau * 30e6
    samples = np.array([0.3, 0.8 + 0.2j, 1j, -0.4 + 0.7j, 0.9, 0.5 - 0.5j, 0.6, 0.2j])
    a, n = qutip.destroy(3).full(), np.arange(3)
    energies = frequency * n + alpha * n * (n - 1) / 2

    def laboratory(samples):
        state = np.eye(3, dtype=complex)[:, :2].ravel()
        for k, d in enumerate(samples):

            def slope(t, y, d=d):
                H = np.diag(energies) + rabi * (d * np.exp(1j * frequency * t)).real * (a + a.T)
                return (-1j * H @ y.reshape(3, 2)).ravel()

            span = (k * DT, (k + 1) * DT)
            state = solve_ivp(slope, span, state, "DOP853", rtol=1e-8, atol=1e-9).y[:, -1]
        return (np.exp(1j * frequency * n * len(samples) * DT)[:, None] * state.reshape(3, 2))[:2]

    device = Device(DT, rabi, frequencies=frequency, anharmonicities=alpha)
    gate = noiseless_gate(PulseProgram.from_arrays(DT, {"d0": samples}), device)
    # What is left is the rotating-wave approximation, of order Ω/ω.
    assert np.abs(gate - laboratory(samples)).max() < rabi / frequency
    assert np.abs(gate - laboratory(samples.conj())).max() > 0.1


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_phase_sign_decides_the_axis(sign):
    gate = noiseless_gate(program(("play", "d0", 0, 1j * HALF)), Device(DT, RABI, phase_sign=sign))
    assert overlap(gate, RYGate(sign * pi / 2).to_matrix()) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_phase_shift_is_a_z_rotation_that_persists(sign):
    steps = program(("shift_phase", "d0", 0, -0.7), ("play", "d0", 0, HALF))
    device = Device(DT, RABI, phase_sign=sign)
    ideal = RXGate(pi / 2).to_matrix() @ RZGate(sign * 0.7).to_matrix()
    assert overlap(noiseless_gate(steps, device), ideal) == pytest.approx(1, abs=1e-12)
    assert to_sse(steps, device, QUIET).frame_phases == {"d0": -0.7}


def test_the_other_phase_sign_is_a_mirror_image_with_the_same_populations():
    steps = program(("play", "u0", 0, [0.5j] * 30), ("play", "d0", 5, HALF * (1 + 0.4j)))
    literal, mirrored = (
        noiseless_gate(steps, Device(DT, RABI, **PAIR, phase_sign=sign)) for sign in (-1, 1)
    )
    parity = np.diag([1, -1, -1, 1])
    assert np.abs(mirrored - parity @ literal.conj() @ parity).max() < 1e-8


def test_a_gate_is_seen_in_the_frame_of_the_drive_and_not_of_the_qubit():
    device = Device(DT, RABI, frequencies=tau * 5.001e9, carriers=tau * 5e9)
    gate = noiseless_gate(program(("delay", "d0", 0, 250)), device)
    assert gate == pytest.approx(np.diag([1, -1j]), abs=1e-9)


def test_a_frequency_shift_and_back_leaves_the_phase_it_gained():
    steps = program(
        ("play", "d0", 0, HALF),
        ("shift_frequency", "d0", 10, 1e6),
        ("delay", "d0", 10, 100),
        ("shift_frequency", "d0", 110, -1e6),
        ("play", "d0", 150, HALF),
    )
    assert abs(noiseless_gate(steps, QUBIT)[1, 0]) ** 2 == pytest.approx(np.cos(pi / 10) ** 2)


def test_set_phase_keeps_what_a_detuning_built_up_and_set_frequency_is_absolute():
    steps = program(
        ("shift_phase", "d0", 0, 2.0),
        ("set_frequency", "d0", 0, 5.001e9),
        ("set_phase", "d0", 100, 0.5),
        ("set_frequency", "d0", 200, 5e9),
        duration=300,
    )
    assert to_sse(steps, QUBIT, QUIET).frame_phases["d0"] == pytest.approx(0.5 + tau * 0.2)
    with pytest.raises(ValueError, match="set_frequency on d0 needs its carrier"):
        noiseless_gate(steps, Device(DT, RABI))


def test_a_shifted_frequency_reaches_the_qubit_on_its_own_side():
    device = Device(DT, RABI / 10, frequencies=tau * 5.02e9, carriers=tau * 5e9)

    def flipped(hertz):
        steps = program(("shift_frequency", "d0", 0, hertz), ("play", "d0", 0, [1.0] * 100))
        return abs(noiseless_gate(steps, device)[1, 0]) ** 2

    assert flipped(20e6) > 0.9999
    assert flipped(-20e6) < 0.02
    with pytest.raises(ValueError, match="that its samples can carry"):
        flipped(600e6)


def test_the_first_qubit_is_the_least_significant():
    device = Device(DT, RABI, qubits=[4, 2])
    flip = program(("play", "d4", 0, 2 * HALF))
    X = RXGate(pi).to_matrix()
    assert noiseless_gate(flip, device) == pytest.approx(np.kron(np.eye(2), X))
    assert noiseless_gate(flip, device, qubits=[2, 4]) == pytest.approx(np.kron(X, np.eye(2)))
    assert noiseless_gate(flip, device, qubits="active") == pytest.approx(X)


def test_a_state_label_is_in_qiskits_order():
    idle, device = program(("delay", "d0", 0, 1000)), Device(DT, RABI, t1=[1e-6, None])
    excited, ground = (estimate(idle, device, QUIET, psi0=s, ntraj=2) for s in ("01", "10"))
    assert (excited.mean[-1], ground.mean[-1]) == pytest.approx((np.exp(-1), 1), abs=1e-4)


@pytest.mark.parametrize("basis", ["bare", "dressed"])
def test_coupled_transmons_agree_with_an_integration_in_each_qubits_own_frame(basis):
    rng = np.random.default_rng(0)
    samples = {c: 0.4 * rng.normal(size=(12, 2)) @ [1, 1j] for c in ("d0", "d1", "u0")}
    one, low = np.eye(3), qutip.destroy(3).full()
    a, b = np.kron(one, low), np.kron(low, one)
    (w0, w1), (alpha0, alpha1), J = PAIR["frequencies"], PAIR["anharmonicities"], tau * 5e6
    static = alpha0 / 2 * a.T @ a.T @ a @ a + alpha1 / 2 * b.T @ b.T @ b @ b
    state = np.eye(9, dtype=complex).ravel()
    for k in range(12):

        def slope(t, y, k=k):
            beat, (d0, d1, u0) = np.exp(1j * (w1 - w0) * t), (s[k] for s in samples.values())
            half = RABI / 2 * ((d0 + u0 * beat) * a + d1 * b) + J * beat * b.T @ a
            return (-1j * (static + half + half.conj().T) @ y.reshape(9, 9)).ravel()

        span = (k * DT, (k + 1) * DT)
        state = solve_ivp(slope, span, state, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    expected, free = state.reshape(9, 9), w0 * a.T @ a + w1 * b.T @ b
    if basis == "dressed":
        vectors = np.linalg.eigh(free + static + J * (a.T @ b + b.T @ a))[1].real
        vectors = vectors[:, np.abs(vectors).argmax(axis=1)]
        vectors, turn = vectors * np.sign(vectors.diagonal()), expm(1j * free * 12 * DT)
        expected = turn @ vectors.T @ turn.conj() @ expected @ vectors
    device = Device(DT, RABI, **PAIR, basis=basis)
    gate = noiseless_gate(PulseProgram.from_arrays(DT, samples), device)
    assert np.abs(gate - expected[np.ix_([0, 1, 3, 4], [0, 1, 3, 4])]).max() < 1e-8


def test_dressed_states_stand_still_while_bare_ones_exchange():
    idle = program(("delay", "d0", 0, 5))
    dressed, bare = (
        np.abs(noiseless_gate(idle, Device(DT, RABI, **PAIR, basis=basis))) ** 2
        for basis in ("dressed", "bare")
    )
    assert dressed == pytest.approx(np.eye(4), abs=1e-12)
    assert bare[1, 2] == pytest.approx(4 * 5**2 / (4 * 5**2 + 100**2), rel=1e-3)


def test_resonant_qubits_need_the_bare_basis():
    numbers = {"frequencies": [tau * 5e9] * 2, "couplings": {(0, 1): tau * 5e6}}
    idle = program(("delay", "d0", 0, 50))
    with pytest.raises(ValueError, match="basis='bare'"):
        noiseless_gate(idle, Device(DT, RABI, **numbers))
    gate = noiseless_gate(idle, Device(DT, RABI, **numbers, basis="bare"))
    assert gate[1, 2] == pytest.approx(-1j)


def test_a_control_channel_needs_a_map_and_both_of_its_qubits():
    device = Device(DT, RABI, **PAIR | {"controls": {"u0": (1, 0)}, "couplings": None})
    steps = program(("play", "u0", 0, HALF))
    populations = np.abs(noiseless_gate(steps, device)[:, 0]) ** 2
    assert populations[1] == 0 < 1e-4 < populations[2]
    with pytest.raises(ValueError, match=r"channels \['u1'\], which device lacks"):
        noiseless_gate(program(("play", "u1", 0, HALF)), device)
    with pytest.raises(ValueError, match=r"involves the qubits \[0\]"):
        noiseless_gate(steps, device, qubits=[1])


def test_only_active_qubits_of_a_large_device_are_simulated():
    device, steps = Device(DT, [RABI] * 127), program(("play", "d99", 0, HALF))
    with pytest.raises(ValueError, match="qubits='active'"):
        noiseless_gate(steps, device)
    assert noiseless_gate(steps, device, qubits="active").shape == (2, 2)


def test_a_pulse_after_a_long_wait_is_not_stepped_over():
    steps = program(("play", "d0", 4000, 2 * HALF), duration=8000)
    sse = to_sse(steps, QUBIT, QUIET)
    run = qutip.sesolve(sse.H, qutip.basis(2, 0), sse.tlist[[0, -1]], options=sse.options)
    assert abs(run.states[-1].full()[1, 0]) == pytest.approx(1, abs=1e-6)
    result = estimate(steps, QUBIT, ControlNoise(amplitude=qf.QuasiStaticNoise(0.05)))
    assert result.infidelity[-1] == pytest.approx(4.087072e-3, rel=1e-6)


def test_a_drive_too_strong_for_the_rotating_wave_approximation_warns():
    with pytest.warns(qf.AccuracyWarning, match="rotating-wave"):
        estimate(program(("play", "d0", 0, HALF)), Device(DT, RABI, frequencies=2 * RABI), QUIET)
