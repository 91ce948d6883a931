"""`annotate` on 5-qubit circuits, beside Aer's superoperator simulation of the exported model."""

import warnings
from math import tau

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator

import qfid_plugin as qf
from qfid_plugin.qiskit import ControlNoise, Device, annotate, to_noise_model

from timing import side_by_side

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


def row(case, gates, control_noise):
    circuit, notes = circuit_of(gates), []

    def own():
        done = annotate(circuit, DEVICE, control_noise, seeds=1, progress_bar=False)
        notes.append(done.metadata["qfid"])

    def aer():
        saved = circuit.copy()
        saved.save_superop()
        model = to_noise_model(circuit, DEVICE, control_noise)
        AerSimulator(method="superop", noise_model=model).run(saved).result()

    ours, theirs = side_by_side(own, aer, repeats=3, warm=False)
    found = f"{notes[0]['method']}, infidelity {notes[0]['infidelity']:.3g}"
    print(f"| {case}, {gates} gates | {found} | {ours} | {theirs} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    print("| Case | Result | `annotate` | Export and Aer, without memory |\n|---|---|---|---|")
    for gates in (50, 100):
        row("Weak noise", gates, noise(1e-3, 3e3))
    row("Strong noise", 50, noise(1e-2, 30e3))
