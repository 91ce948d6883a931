"""Every ⟨Z⟩ of a kicked-Ising circuit on FakeTorino's 133 qubits, after three steps, on 1000 paths.

Needs qiskit-ibm-runtime. Qiskit has no peer for this: its estimators hold the whole state.
"""

import time
import warnings
from functools import partial
from math import tau

from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeTorino

import qfid_plugin as qf
from qfid_plugin.qiskit import ControlNoise, Device, expect

from timing import side_by_side

NOISE = ControlNoise(
    amplitude=qf.QuasiStaticNoise(0.005), detuning=qf.OUFieldNoise(tau * 20e3, 10e-6)
)


def kicked_ising(backend, steps):
    layers = []
    for edge in sorted({tuple(sorted(edge)) for edge in backend.coupling_map}):
        free = (layer for layer in layers if set(edge).isdisjoint(sum(layer, ())))
        if (layer := next(free, None)) is None:
            layers.append(layer := [])
        layer.append(edge)
    circuit = QuantumCircuit(backend.num_qubits)
    for _ in range(steps):
        circuit.rx(0.7, circuit.qubits)
        for edge in sum(layers, []):
            circuit.rzz(-1.1, *edge)
    return circuit


def main():
    warnings.filterwarnings("ignore", "The backend")
    backend = FakeTorino()
    circuit, width = kicked_ising(backend, 3), backend.num_qubits
    each_z = [SparsePauliOp.from_sparse_list([("Z", [q], 1)], width) for q in range(width)]
    for relaxation, repeats in (False, 3), (True, 1):
        device = Device.from_target(backend, relaxation=relaxation)
        device = device.with_gates(durations={"rx": 32e-9, "rzz": 68e-9})
        solve = partial(expect, circuit, each_z, device, NOISE, ntraj=1000, seeds=1)
        results, start = [], time.process_time()
        (timing,) = side_by_side(
            lambda solve=solve, results=results: results.append(solve(progress_bar=False)),
            repeats=repeats,
            warm=False,
        )
        print(
            f"{'With' if relaxation else 'Without'} T1 and T2: {timing}, "
            f"{(time.process_time() - start) / repeats:.1f} s of CPU (at most 60 s); cones of up "
            f"to {results[0].widest_cone} qubits, errors up to {results[0].expect_error.max():.1e}"
        )


if __name__ == "__main__":
    main()
