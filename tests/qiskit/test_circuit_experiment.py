"""Circuits as experiments, against closed forms, QuTiP, Qiskit's states and `estimate`."""

from math import exp, pi

import numpy as np
import pytest
import qutip
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.quantum_info import Statevector

import qfid_plugin as qf
from qfid_plugin.qiskit import ControlNoise, Device, PulseProgram, estimate, to_experiment

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
RABI = pi / 20e-9
DEVICE = Device(1e-9, [RABI] * 9).with_gates(durations={"cx": 60e-9, "ecr": 60e-9})
STATIC = qf.QuasiStaticNoise(1e6)


def built(width, bits, *steps):
    circuit = QuantumCircuit(width, bits)
    for name, *arguments in steps:
        getattr(circuit, name)(*arguments)
    return circuit


def value(circuit, outcome, noise, device=DEVICE):
    found = qf.predict([to_experiment(circuit, device, outcome)], noise, seeds=1)
    assert found.error[0] < 0.01
    return pytest.approx(found.mean[0], abs=4 * found.error[0] + 2e-6)


def steady(field):
    return qf.RecordedNoise([0, 1e-4], [[0, 1e-4 * field]], kind="phase")


def test_outcomes_are_the_keys_of_counts():
    circuit = built(
        4, 0, ("ry", 0.7, 3), ("cx", 3, 0), ("h", 1), ("t", 1), ("ecr", 1, 0), ("sx", 3)
    )
    expected = Statevector(circuit).probabilities_dict([0, 1, 3])
    for bits in ("000", "011", "110"):
        assert expected[bits] == value(circuit, bits, {"detuning q3": qf.QuasiStaticNoise(1e-3)})
    marginal = Statevector(circuit).probabilities_dict([3, 1])
    circuit.add_register(ClassicalRegister(2), ClassicalRegister(1))
    circuit.measure([3, 1], [0, 2])
    assert marginal["10"] == value(circuit, "1 00", {"detuning q3": qf.QuasiStaticNoise(1e-3)})


def test_a_fringe_with_t1_and_t2_is_that_of_mesolve():
    device = Device(1e-9, RABI, t1=3e-6, t2=2e-6)
    circuit = built(
        1, 1, ("sx", 0), ("delay", 900, 0), ("rz", 0.8, 0), ("sx", 0), ("measure", 0, 0)
    )
    n, state = qutip.num(2), qutip.fock_dm(2, 0)
    c_ops = [qutip.destroy(2) / 3**0.5, (2 / 2 - 1 / 3) ** 0.5 * n]
    drive = 1.05e-6 * RABI / 2 * qutip.sigmax()
    for H, time, turn in ((drive, 0.01, 0), (0 * n, 0.9, 0.8), (drive, 0.01, 0)):
        state = qutip.mesolve(H + 1.3 * n, state, [0, time], c_ops).final_state
        state = (1j * turn * n).expm() * state * (-1j * turn * n).expm()
    noise = {"detuning": steady(1.3e6), "amplitude": steady(0.05)}
    found = qf.predict([to_experiment(circuit, device, "1")], noise).mean[0]
    assert found == pytest.approx(qutip.expect(n, state), abs=1e-4)


def test_a_measured_qubit_decays_no_further():
    steps = [("x", [0, 1]), ("measure", 0, 0), ("delay", 2000, 1), ("measure", 1, 1)]
    device = Device(1e-9, [1e3 * RABI] * 2, t1=2e-6)
    found = qf.predict([to_experiment(built(2, 2, *steps), device, "11")], {"detuning q0": STATIC})
    assert found.mean[0] == pytest.approx(exp(-1), abs=1e-3)


def test_names_say_whether_qubits_share_their_noise():
    fast = Device(1e-12, [1e3 * RABI] * 2).with_gates(durations={"cx": 1e-11})
    bell = built(2, 0, ("h", 0), ("cx", 0, 1), ("delay", 600_000, [0, 1]), ("cx", 0, 1), ("h", 0))
    for noise, variance in (
        ({"detuning q1": STATIC}, 0.36),
        ({"detuning q0": STATIC, "detuning q1": STATIC}, 2 * 0.36),
        ({"shared detuning": STATIC}, 4 * 0.36),
    ):
        found = qf.predict([to_experiment(bell, fast, "00")], noise, seeds=1)
        assert found.mean[0] == pytest.approx(
            (1 + exp(-variance / 2)) / 2, abs=1e-4 + 4 * found.error[0]
        )
    both = [qf.experiments.ramsey(1e-6), to_experiment(bell, fast, "00")]
    with pytest.raises(ValueError, match="'detuning q0'.*'shared detuning'"):
        qf.predict(both, {"detuning": STATIC})


@pytest.mark.slow
def test_a_mirror_circuit_returns_as_estimate_says():
    half = built(2, 0, ("h", 0), ("x", 1), ("ecr", 0, 1), ("s", 1), ("delay", 70, 0), ("cx", 1, 0))
    circuit, drift = half.compose(half.inverse()), qf.QuasiStaticNoise(0.05)
    noise = ControlNoise(detuning={1: STATIC}, amplitude=drift, shared="amplitude")
    expected = estimate(circuit, DEVICE, noise, psi0="00").mean[-1]
    assert expected == value(circuit, "00", {"detuning q1": STATIC, "shared amplitude": drift})


def test_calibrated_pulses_leak_as_in_qutip():
    pulse = PulseProgram.from_arrays(1e-9, {"d0": [0.5] * 10})
    device = Device(1e-9, 2 * RABI, levels=3, anharmonicities=-1e9).with_gates(pulses={"sx": pulse})
    a, n = qutip.destroy(3), qutip.num(3)
    # Circuits have phase_sign=+1, the mirror image in which the anharmonicity changes sign.
    idle = 0.5e9 * n * (n - 1) + 4e6 * n
    played = (-10e-9j * (idle + 1.05 * RABI / 2 * (a + a.dag()))).expm()
    final = played * (0.8j * n).expm() * (-100e-9j * idle).expm() * played * qutip.basis(3, 0)
    circuit = built(1, 0, ("sx", 0), ("delay", 100, 0), ("rz", 0.8, 0), ("sx", 0))
    experiments = [to_experiment(circuit, device, bit) for bit in "01"]
    found = qf.predict(experiments, {"detuning": steady(4e6), "amplitude": steady(0.05)})
    assert found.mean == pytest.approx(abs(final.full()[:2, 0]) ** 2, abs=1e-4)


def test_the_circuits_of_qiskit_experiments_share_their_pulses():
    library = pytest.importorskip("qiskit_experiments.library")
    delays, noise = np.array([0, 1e-6, 2e-6]), {"detuning": STATIC}
    device = Device(1e-12, 1e3 * RABI)
    ramsey = [
        to_experiment(c, device, "1")
        for c in library.T2Ramsey([0], delays, osc_freq=2e5).circuits()
    ]
    fringe = np.cos(2 * pi * 2e5 * delays) * np.exp(-((1e6 * delays) ** 2) / 2)
    assert qf.predict(ramsey, noise).mean == pytest.approx((1 + fringe) / 2, abs=1e-4)
    hahn = [to_experiment(c, device, "0") for c in library.T2Hahn([0], delays).circuits()]
    assert qf.predict(hahn, noise).mean == pytest.approx(1, abs=1e-4)
    assert hahn[1].sequence[0] is hahn[2].sequence[0]


@pytest.mark.parametrize(
    ("circuit", "outcome", "message"),
    [
        (built(2, 0, ("x", [0, 1])), "1", r"each of the qubits \[0, 1\], 2 in all"),
        (built(1, 1, ("measure", 0, 0)), "2", "a 0 or a 1 for each classical bit"),
        (built(1, 1, ("measure", 0, 0)), 1, "outcome must be a string"),
        (built(1, 2, ("measure", 0, 0)), "10", "bit 1, which circuit never writes"),
        (built(1, 2, ("measure", 0, 0), ("measure", 0, 1)), "00", "qubit 0 twice"),
        (built(1, 1, ("measure", 0, 0), ("x", 0)), "0", "after measuring it"),
        (built(9, 0, ("x", range(9))), "0" * 9, "9 qubits.*limit"),
        ("x", "0", "circuit must be a QuantumCircuit"),
    ],
)
def test_bad_input_is_named(circuit, outcome, message):
    with pytest.raises((ValueError, TypeError), match=message):
        to_experiment(circuit, DEVICE, outcome)
