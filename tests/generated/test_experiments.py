"""Generated circuits as experiments, and generated gate sets, against matrix exponentials."""

from functools import reduce

import numpy as np
import pytest
from circuit_reference import Field, PlayedCircuit, quadrature
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, random_clifford

import qfid_plugin as qf
from qfid_plugin.qiskit import Device, to_experiment

from generated_cases import examples

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.filterwarnings("ignore:No sequence plays"),
]
SAMPLES = {"x": 24, "sx": 12, "cx": 50, "ecr": 70}
DEVICE = Device(1e-9, [1e8] * 3).with_gates(durations={n: s * 1e-9 for n, s in SAMPLES.items()})


@st.composite
def measured_circuits(draw):
    circuit = QuantumCircuit(3, 3)
    circuit.sx(range(3))
    for name in draw(st.lists(st.sampled_from([*SAMPLES, "rz", "delay"]), min_size=2, max_size=7)):
        qubits = draw(st.permutations(range(3)))[: 1 + (name in ("cx", "ecr"))]
        arguments = {"rz": [st.floats(-4, 4)], "delay": [st.integers(1, 200)]}.get(name, [])
        getattr(circuit, name)(*map(draw, arguments), *qubits)
    circuit.sx(range(3))
    circuit.measure(range(3), bits := draw(st.permutations(range(3))))
    return circuit, bits


@examples(8)
@given(
    measured_circuits(),
    st.sampled_from([("detuning", 5e6), ("amplitude", 0.1)]),
    st.sampled_from([(0,), (1,), (2,), (0, 1, 2)]),
    st.integers(0, 7),
)
def test_a_circuit_gives_the_outcome_of_its_pulses(case, source, qubits, state):
    (circuit, bits), (kind, sigma) = case, source
    played = PlayedCircuit(circuit, range(3), 1e-9, lambda name, _: SAMPLES.get(name, 0))
    values, weights = quadrature([sigma], order=60)
    final = played.evolve(np.eye(8)[:, :1], [Field(kind, qubits, sigma)], values)
    outcome = sum((state >> qubit & 1) << bit for qubit, bit in enumerate(bits))
    name = f"shared {kind}" if len(qubits) > 1 else f"{kind} q{qubits[0]}"
    experiment = to_experiment(circuit, DEVICE, f"{outcome:03b}")
    found = qf.predict([experiment], {name: qf.QuasiStaticNoise(sigma)}, seeds=1)
    expected = weights @ abs(final[:, state, 0]) ** 2
    assert found.mean[0] == pytest.approx(expected, abs=4 * found.error[0] + 1e-6)


@examples(12)
@given(st.integers(1, 2), st.integers(0, 10**6), st.integers(0, 6), st.booleans())
def test_random_gate_sets_give_sequences_that_return(width, seed, length, interleaved):
    rng = np.random.default_rng(seed)
    # So many random Cliffords generate the whole group, but for one chance in a million.
    extra, *gates = (random_clifford(width, rng).to_matrix() for _ in range(22))
    (found,) = qf.experiments.randomized_benchmarking(
        gates, [length], count=3, interleave=extra if interleaved else None, seeds=seed
    )
    for experiment in found:
        total = reduce(lambda done, gate: gate @ done, experiment.sequence, np.eye(2**width))
        assert Operator(total).equiv(np.eye(2**width))
        assert sum(gate is extra for gate in experiment.sequence) == length * interleaved
