"""`annotate` on 5-qubit circuits, beside Aer's superoperator simulation of the exported model."""

import time
from math import tau

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator

import qfid_plugin as qf
from qfid_plugin.qiskit import ControlNoise, Device, annotate, to_noise_model

QUBITS = 5
DEVICE = Device(4e-9, [1e8] * QUBITS).with_gates(durations={"x": 32e-9, "sx": 32e-9, "cz": 68e-9})


def noise(amplitude, hertz):
    return ControlNoise(
        amplitude=qf.QuasiStaticNoise(amplitude), detuning=qf.OUFieldNoise(tau * hertz, 1e-6)
    )


def circuit_of(gates):
    """That many pulsed gates, a third of them on two qubits, and a virtual rz before each."""
    generator, circuit = np.random.default_rng(1), QuantumCircuit(QUBITS)
    for index in range(gates):
        qubit = int(generator.integers(QUBITS - (index % 3 == 2)))
        circuit.rz(generator.uniform(0, tau), qubit)
        if index % 3 == 2:
            circuit.cz(qubit, qubit + 1)
        else:
            (circuit.sx if index % 3 else circuit.x)(qubit)
    return circuit


def row(case, gates, control_noise, target):
    circuit, start = circuit_of(gates), time.perf_counter()
    note = annotate(circuit, DEVICE, control_noise, seeds=1, progress_bar=False).metadata["qfid"]
    seconds = time.perf_counter() - start
    found = f"{note['method']}, infidelity {note['infidelity']:.3g}"
    print(f"| {case}, {gates} gates | {found} | {seconds:.1f} s | {target} |", flush=True)


def aer(control_noise):
    circuit, start = circuit_of(100), time.perf_counter()
    model = to_noise_model(circuit, DEVICE, control_noise)
    circuit.save_superop()
    AerSimulator(method="superop", noise_model=model).run(circuit).result()
    seconds = time.perf_counter() - start
    print(f"| Export and Aer, 100 gates | mean channel, no memory | {seconds:.1f} s | |")


if __name__ == "__main__":
    weak = noise(1e-3, 3e3)
    print("| Case | Result | Measured | Target |\n|---|---|---|---|")
    row("Weak noise", 50, weak, "")
    row("Weak noise", 100, weak, "under 10 s")
    row("Weak noise", 200, weak, "at most about twice 100 gates")
    row("Strong noise", 100, noise(1e-2, 30e3), "")
    aer(weak)
