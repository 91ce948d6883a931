"""Gate-level estimates of wide circuits, beside Aer with the backend's own noise model.

Each case runs in a process of its own, so that its peak memory can be read. Needs the extra
`circuits` and qiskit-ibm-runtime. Aer gives only the mean, and has no memory between gates.
"""

import multiprocessing
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from math import pi, tau

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2

import qfid_plugin as qf
from qfid_plugin.qiskit import ControlNoise, Device, annotate, estimate

from timing import side_by_side

DETUNING = qf.OUFieldNoise(tau * 5e3, 10e-6)
NOISE = ControlNoise(amplitude=qf.QuasiStaticNoise(0.002), detuning=DETUNING)


def tree(backend, width):
    """The first qubits that a breadth-first search reaches, and the edges by which it does."""
    qubits, edges = [backend.num_qubits // 2], []
    for qubit in qubits:
        for other in sorted(set(backend.coupling_map.neighbors(qubit)) - set(qubits)):
            if len(qubits) < width:
                edges.append((qubits.index(qubit), len(qubits)))
                qubits.append(other)
    return qubits, edges


def transpiled(circuit, backend, qubits, scheduling="alap"):
    return transpile(
        circuit, backend, initial_layout=qubits, optimization_level=1, scheduling_method=scheduling
    )


def ghz(backend, width, scheduling="alap"):
    (qubits, edges), circuit = tree(backend, width), QuantumCircuit(width)
    circuit.h(0)
    for edge in edges:
        circuit.cx(*edge)
    return transpiled(circuit, backend, qubits, scheduling)


def mirror(backend, width, layers):
    """Half of the layers, then their inverse. A layer is random Cliffords, then disjoint CZs."""
    (qubits, edges), half = tree(backend, width), QuantumCircuit(width)
    generator = np.random.default_rng(1)
    for _ in range(layers // 2):
        for qubit in range(width):
            half.rz(generator.integers(4) * pi / 2, qubit)
            half.sx(qubit)
        busy = set()
        for edge in generator.permutation(edges).tolist():
            if busy.isdisjoint(edge):
                busy.update(edge)
                half.cz(*edge)
        half.barrier()
    return transpiled(half.compose(half.inverse()), backend, qubits)


def ising(width=16):
    circuit = QuantumCircuit(width)
    for _ in range(10):
        circuit.rx(0.4, range(width))
        for first in (*range(0, width - 1, 2), *range(1, width - 1, 2)):
            circuit.rzz(0.6, first, first + 1)
    return circuit


def estimating(circuit, device, noise):
    def run():
        result = estimate(circuit, device, noise, psi0="zeros", seeds=1, progress_bar=False)
        result.quantile([0.05, 0.5, 0.95])
        return result.method, result.infidelity[-1], result.stderr[-1]

    return run


def annotating(circuit, device, noise):
    def run():
        done = annotate(circuit, device, noise, psi0="zeros", seeds=1, progress_bar=False)
        return tuple(done.metadata["qfid"][key] for key in ("method", "infidelity", "stderr"))

    return run


def on_fez(solver, build, *sizes):
    backend = FakeFez()
    return [solver(build(backend, *sizes), Device.from_target(backend, relaxation=True), NOISE)]


def beside_aer(backend, circuit):
    """Aer's stabiliser method cannot take relaxation, so Aer runs only the narrow circuits."""
    simulator = AerSimulator(noise_model=NoiseModel.from_backend(backend))
    measured = circuit.measure_active(inplace=False)
    return [
        annotating(circuit, Device.from_target(backend, relaxation=True), NOISE),
        lambda: simulator.run(measured, shots=1000).result(),
    ]


def ghz_on_manila():
    backend, circuit = FakeManilaV2(), QuantumCircuit(4)
    circuit.h(0)
    circuit.cx(range(3), range(1, 4))
    return beside_aer(backend, transpile(circuit, backend, seed_transpiler=1))


def narrow_ghz_on_fez():
    backend = FakeFez()
    return beside_aer(backend, ghz(backend, 8, scheduling=None))


def ising_chain():
    device = Device(4e-9, [1e8] * 16, t1=150e-6, t2=100e-6)
    device = device.with_gates(durations={"rx": 32e-9, "rzz": 68e-9})
    noise = ControlNoise(qf.QuasiStaticNoise(0.01), DETUNING, shared="amplitude")
    return [estimating(ising(), device, noise)]


CASES = [
    ("GHZ-4 on FakeManilaV2, `annotate`", ghz_on_manila),
    ("GHZ-8 on FakeFez, `annotate`", narrow_ghz_on_fez),
    ("GHZ-100 on FakeFez", on_fez, estimating, ghz, 100),
    ("GHZ-100 on FakeFez, `annotate`", on_fez, annotating, ghz, 100),
    ("Mirror circuit on FakeFez, 100 qubits, 50 layers", on_fez, estimating, mirror, 100, 50),
    ("The same, 500 layers", on_fez, estimating, mirror, 100, 500),
    ("Ising chain, 16 qubits", ising_chain),
]


def measured(prepare, *arguments):
    warnings.filterwarnings("ignore", "The backend reports T2")
    own, *peers = prepare(*arguments)
    found = []
    timings = side_by_side(lambda: found.append(own()), *peers, repeats=3, warm=False)
    return found[0], timings, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    print("| Case, with T1 and T2 | Method | Infidelity | Time | Peak memory | Aer, 1000 shots |")
    print("|---|---|---|---|---|---|")
    for case, *arguments in CASES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            figures, timings, gigabytes = process.submit(measured, *arguments).result()
        method, infidelity, stderr = figures
        cells = [method, f"{infidelity:.4g} ± {stderr:.1g}", timings[0], f"{gigabytes:.2f} GB"]
        print(
            f"| {case} |", *(f"{cell} |" for cell in [*cells, *(timings[1:] or [""])]), flush=True
        )
