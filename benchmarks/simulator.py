"""`Simulator` beside Aer with the backend's own noise model, and `to_target` on a whole device.

Needs the extra `circuits` and qiskit-ibm-runtime, for its snapshots of devices.
"""

import warnings
from math import tau

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeGuadalupeV2

import qfid_plugin as qf
from qfid_plugin.qiskit import ControlNoise, Device, Simulator, to_target

from timing import side_by_side

SHOTS = 4000
NOISE = ControlNoise(
    amplitude=qf.QuasiStaticNoise(0.003), detuning=qf.OUFieldNoise(tau * 5e3, 10e-6)
)


def layered(backend, line):
    """200 gates on 10 qubits: 82 rz, 82 sx and 36 that entangle neighbours."""
    circuit, rng = QuantumCircuit(10), np.random.default_rng(1)
    entangle = circuit.cz if "cz" in backend.operation_names else circuit.cx
    for layer in range(9):
        for qubit in range(10 if layer < 8 else 2):
            circuit.rz(rng.uniform(0, tau), qubit)
            circuit.sx(qubit)
        for qubit in range(layer % 2, 9, 2) if layer < 8 else ():
            entangle(qubit, qubit + 1)
    circuit.measure_all()
    return transpile(circuit, backend, initial_layout=line, optimization_level=0)


def shots(backend, line):
    circuit, aer = layered(backend, line), AerSimulator.from_backend(backend)
    plain = Simulator(backend, NOISE)
    lossy = Simulator(backend, NOISE, device=Device.from_target(backend, relaxation=True))
    runs = {
        "without T1 and T2": lambda: plain.run(circuit, shots=SHOTS).result(),
        "with T1 and T2": lambda: lossy.run(circuit, shots=SHOTS).result(),
    }
    peer, *timings = side_by_side(
        lambda: aer.run(circuit, shots=SHOTS).result(), *runs.values(), repeats=3, warm=False
    )
    for name, timing in zip(runs, timings, strict=True):
        case = f"{SHOTS} shots, 10 qubits, 200 gates on `{type(backend).__name__}`, {name}"
        print(f"| {case} | {timing} | {peer} | {timing.median / peer.median:.2g} |", flush=True)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The backend reports T2")
    print("| Case | qfid_plugin | Aer, with the backend's noise model | Ratio |\n|---|---|---|---|")
    shots(FakeGuadalupeV2(), [0, 1, 2, 3, 5, 8, 11, 14, 13, 12])
    fez = FakeFez()
    shots(fez, list(range(10)))
    (rating,) = side_by_side(
        lambda: to_target(fez, Device.from_target(fez, relaxation=True), NOISE), repeats=3
    )
    print(f"| `to_target` on `FakeFez`, with T1 and T2 | {rating} | | |")
