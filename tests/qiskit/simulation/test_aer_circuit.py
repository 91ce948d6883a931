import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, ECRGate, SXGate
from qiskit.quantum_info import SparsePauliOp
from scipy.linalg import expm

from qfid_plugin.qiskit.simulation.aer_circuit import AerCircuit

aer = pytest.importorskip("qiskit_aer")


@pytest.mark.parametrize(
    ("gate", "strings"),
    [
        (SXGate().to_matrix(), ("X", "Y", "Z")),
        (CZGate().to_matrix(), ("IZ", "ZI", "ZZ")),
        (CXGate().to_matrix(), ("IZ", "XI", "XZ", "YI", "YZ", "ZI", "ZZ")),
        (ECRGate().to_matrix(), ("XY", "XI", "IY")),
        (np.eye(4), ("ZZ",)),
        (np.eye(16), ("XIZY", "XZZY")),
    ],
)
def test_each_path_binds_its_own_gate_and_error(gate, strings):
    width = len(strings[0])
    angles = np.random.default_rng(1).normal(size=(len(strings), 4)) * [0, 1e-9, 0.1, 2]
    built = AerCircuit(QuantumCircuit(1), range(width))
    built.noisy_gate(range(width), gate, strings, angles)
    circuit = built.finished()
    circuit.save_unitary()
    run = aer.AerSimulator(method="unitary").run(circuit, parameter_binds=[built.values])
    for own, result in zip(angles.T, run.result().results, strict=True):
        expected = expm(-1j * SparsePauliOp(list(strings), own).to_matrix()) @ gate
        error = result.data.unitary.data @ expected.conj().T
        assert np.allclose(error, error[0, 0] * np.eye(len(gate)), atol=1e-12, rtol=0)
