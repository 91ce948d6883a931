"""Observables of generated circuits, against Qiskit's state vectors and a master equation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from observable_reference import DT, DURATIONS, LossyCircuit
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

import qfid_plugin as qf
from qfid_plugin.qiskit import ControlNoise, Device, expect

from generated_cases import examples

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The qubits .* still wait after the last measurement"),
    pytest.mark.filterwarnings("ignore:None of the noise acts"),
]
GATES = ("rx", "rzz", "rx", "rzz", "sx", "x", "rz", "cx", "cz", "ecr", "delay", "barrier")
ANGLES = st.sampled_from([0.7, -1.1, 2.0, np.pi, -np.pi / 2, 1e-6])
STEP = 40


@st.composite
def circuits(draw, width, most):
    """Gates between neighbours on a line, so that cones leave qubits out."""
    circuit = QuantumCircuit(width, width)
    for qubit in range(width):
        circuit.rx(draw(ANGLES), qubit)
    for name in draw(st.lists(st.sampled_from(GATES), min_size=most // 2, max_size=most)):
        first = draw(st.integers(0, width - 2))
        pair = draw(st.permutations([first, first + 1]))
        if name == "delay":
            circuit.delay(draw(st.integers(1, 200)), pair[0])
        elif name == "barrier":
            circuit.barrier(pair)
        else:
            angles = [draw(ANGLES)] if name.startswith("r") else []
            getattr(circuit, name)(*angles, *pair[: 1 + (name in ("rzz", "cx", "cz", "ecr"))])
    return circuit


def pauli_sums(width):
    term = st.tuples(st.text("IIXYZZ", min_size=width, max_size=width), st.sampled_from([1, -0.4]))
    sums = st.lists(term, min_size=1, max_size=3).map(SparsePauliOp.from_list)
    each_z = [SparsePauliOp.from_sparse_list([("Z", [q], 1)], width) for q in range(width)]
    return st.lists(sums | st.sampled_from(each_z), min_size=1, max_size=4)


@examples(30)
@given(st.integers(2, 12), st.data())
def test_without_noise_it_gives_qiskits_values(width, data):
    circuit, observables = data.draw(circuits(width, 6 * width)), data.draw(pauli_sums(width))
    device = Device(DT, [1e8] * width).with_gates(durations=DURATIONS)
    result = expect(circuit, observables, device, ControlNoise())
    exact = [Statevector(circuit).expectation_value(each).real for each in observables]
    assert result.expect == pytest.approx(exact, abs=1e-11)
    assert result.noiseless == pytest.approx(exact, abs=1e-11)
    assert not result.std_expect.any()


@examples(25)
@given(st.integers(2, 4), st.data())
def test_recorded_noise_zz_and_relaxation_act_as_in_the_master_equation(width, data):
    circuit, observables = data.draw(circuits(width, 10)), data.draw(pauli_sums(width))
    measured = data.draw(st.sampled_from([[], [0], list(range(width))]))
    for qubit in measured:
        circuit.measure(qubit, qubit)
    reference, rng = LossyCircuit(circuit), np.random.default_rng(data.draw(st.integers(0, 99)))
    times = STEP * DT * np.arange(reference.duration // STEP + 2)
    # Which qubit's amplitude noise a symmetric gate takes is a matter of convention.
    shared = 0.03 * rng.normal(size=len(times))
    fields = {("amplitude", qubit): shared for qubit in range(width)}
    fields |= {("detuning", qubit): 2e6 * rng.normal(size=len(times)) for qubit in range(width)}
    pairs = data.draw(st.sets(st.sampled_from([(q, q + 1) for q in range(width - 1)])))
    zz = {pair: rng.uniform(-3e6, 3e6) for pair in sorted(pairs)}
    t1 = rng.uniform(1e-6, 1e-5, width)
    losses = data.draw(st.sampled_from([{"t1": list(t1), "t2": list(0.8 * t1)}, {}]))

    # One recorded path has no sampling error, so the stated error is the method's alone.
    def recorded(kind):
        paths = {q: fields[kind, q][None] for q in range(width)}
        return {q: qf.RecordedNoise(times, path, kind="field") for q, path in paths.items()}

    noise = ControlNoise(recorded("amplitude"), recorded("detuning"), zz=zz)
    device = Device(DT, [1e8] * width, **losses).with_gates(durations=DURATIONS)
    result = expect(circuit, observables, device, noise)
    exact = reference.values(observables, fields=fields, step=STEP, zz=zz, **losses)
    assert np.all(abs(result.expect - exact) <= result.expect_error + 1e-12)
    assert result.expect_error.max() < 3e-3
