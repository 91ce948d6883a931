from functools import reduce
from itertools import pairwise

import numpy as np
import pytest
from qiskit import QuantumCircuit
from scipy.linalg import expm

from qfid_plugin.circuits.schedule.light_cone import light_cone
from qfid_plugin.circuits.schedule.timetable import flattened
from qfid_plugin.qiskit import Device
from qfid_plugin.qiskit.convert.circuit_reader import CircuitReader

WIDTH = 6
DEVICE = Device(1e-9, [1e8] * WIDTH).with_gates(durations={"rx": 20e-9, "cx": 50e-9})
X, N = np.array([[0, 1], [1, 0]]), np.diag([0, 1])


def on(factors):
    return reduce(np.kron, [factors.get(qubit, np.eye(2)) for qubit in range(WIDTH)])


def excited(events, coupled, qubit):
    """The measured population, from the Schrödinger equation with a strong zz."""
    end, gates = events[-1].start, [event for event in events if event.kind == "gate"]
    state, static = np.eye(2**WIDTH)[0], sum(0.03 * on({q: N, r: N}) for q, r in coupled)
    edges = {0, end, *(min(time, end) for gate in gates for time in (gate.start, gate.stop))}
    for start, stop in pairwise(sorted(edges)):
        hamiltonian = static
        for gate in (gate for gate in gates if gate.start <= start < gate.stop):
            factors = dict(zip(gate.qubits[::-1], (X, N), strict=False))
            hamiltonian = (
                hamiltonian + (*gate.angles, 3)[0] / 2 * on(factors) / gate.played.duration
            )
        state = expm(-1j * hamiltonian * (stop - start)) @ state
    return np.vdot(state, on({qubit: N}) @ state).real


def test_what_is_left_out_changes_no_probability():
    rng, dropped, reached_in = np.random.default_rng(1), 0, 0
    for _ in range(25):
        circuit = QuantumCircuit(WIDTH, 1)
        for qubit in rng.integers(WIDTH, size=14).tolist():
            if rng.random() < 0.25:
                circuit.cx(qubit, (qubit + 1) % WIDTH)
            else:
                circuit.delay(int(rng.integers(40)), qubit)
                circuit.rx(rng.uniform(1, 2), qubit)
        circuit.measure(2, 0)
        coupled = [(q, q + 1) for q in rng.choice(WIDTH - 1, 3, replace=False).tolist()]
        events = [
            event
            for event in CircuitReader(circuit, DEVICE).timetable.events
            if event.kind != "delay"
        ]
        kept = light_cone(events, coupled)
        assert excited(kept, coupled, 2) == pytest.approx(excited(events, coupled, 2), abs=1e-12)
        dropped += len(events) - len(kept)
        reached_in += len(kept) - len(light_cone(events, []))
    assert min(dropped, reached_in) > 50


@pytest.mark.parametrize(("certain", "qubits"), [(True, {1}), (False, {0, 1})])
def test_only_a_certain_reset_ends_the_cone(certain, qubits):
    circuit = QuantumCircuit(2, 1)
    circuit.cx(0, 1)
    if certain:
        circuit.reset(1)
    else:
        with circuit.if_test((0, 1)):
            circuit.reset(1)
    circuit.measure(1, 0)
    kept = flattened(light_cone(CircuitReader(circuit, DEVICE, dynamic=True).timetable.events, []))
    assert {qubit for event in kept for qubit in event.qubits} == qubits
