"""Expectation values of a circuit on a noisy device."""

from concurrent.futures import Executor
from typing import Any

from .._arguments import SeedsLike
from ..circuits.observables.expectation_values import expectation_values
from ..pulses.device.device import Device
from ..pulses.model.control_noise import ControlNoise
from ..results.expectations import ExpectationResult
from ..sampling.parallel import serial_blas
from .convert.circuit_reader import is_circuit
from .convert.conversion import QiskitProgram, scheduled_circuit
from .convert.pauli_sums import read_observables


def expect(
    circuit: QiskitProgram,
    observables: Any,
    device: Device,
    noise: ControlNoise,
    *,
    ntraj: int | None = None,
    seeds: SeedsLike = None,
    dt: float | None = None,
    target_stderr: float | None = None,
    executor: Executor | None = None,
    progress_bar: bool | None = None,
) -> ExpectationResult:
    """The mean and the spread from shot to shot of observables at the end of a circuit.

    The circuit starts with all qubits in |0⟩. Each Pauli term is computed in its own light cone,
    with the timing of the whole circuit, so a wide circuit may have any gates if it is shallow. All
    terms see the same noise paths. A measured qubit is read where its measurement begins.

    Args:
        circuit: A `QuantumCircuit` without unbound parameters or mid-circuit measurements.
        observables: A Hermitian `SparsePauliOp`, a `Pauli` or a label such as `"ZI"`; or a list or
            a dictionary of them. As for Qiskit's estimators, they act on all of the circuit's
            qubits: after `transpile`, use `observable.apply_layout(circuit.layout)`.
        device: The model that plays the circuit, with its T1 and T2.
        noise: The noise on its controls.
        ntraj: The number of noise paths; by default as many as a few seconds allow.
        seeds: As in `fidsolve`.
        dt: The widest step of the noise within a gate, in seconds.
        target_stderr: Stop once the standard error of every mean is below this.
        executor: As in `fidsolve`.
        progress_bar: As in `fidsolve`.

    Raises:
        ValueError: A light cone is too wide. The limit is 20 qubits, or 11 with T1 and T2, and more
            where the cone is shallow.

    Examples:
        A Ramsey fringe, whose mean is exp(−σ²t²/2):

        >>> from qiskit import QuantumCircuit
        >>> import qfid_plugin as qf
        >>> from qfid_plugin.qiskit import ControlNoise, Device, expect
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.h(0), circuit.delay(10, 0, "us")
        >>> noise = ControlNoise(detuning=qf.QuasiStaticNoise(5e4))
        >>> result = expect(circuit, "X", Device(1e-9, 1e8), noise, ntraj=40_000, seeds=1)
        >>> print(f"{result.expect:.2f} {result.noiseless:.2f}")
        0.88 1.00
    """
    if not is_circuit(circuit):
        raise TypeError(f"circuit must be a QuantumCircuit, got {type(circuit).__name__}")
    sums, keys, form = read_observables(observables, circuit)
    scheduled = scheduled_circuit(circuit, device, noise=noise, keep_decoupling=True)
    sampling = {
        "ntraj": ntraj,
        "seeds": seeds,
        "dt": dt,
        "target_stderr": target_stderr,
        "executor": executor,
        "progress_bar": progress_bar,
    }
    with serial_blas():
        return expectation_values(scheduled, sums, noise, sampling, keys, form)
