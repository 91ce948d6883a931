"""One of Qiskit's gates as a `GateDefinition`, and its pulses."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np

from ... import _checks
from ..._types import Array
from ...circuits.schedule.gate_pulses import GateDefinition, GatePulse, play
from ...pulses.device.device import Device
from ...pulses.model.control_noise import ControlNoise
from . import schedules


@contextmanager
def quiet_deprecations() -> Iterator[None]:
    """Qiskit 1.4 announces the removal of calibrations and conditions whenever they are read."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        yield


def angles_of(operation: Any) -> tuple[float, ...]:
    try:
        return tuple(_checks.real_number("an angle", float(p)) for p in operation.params)
    except (TypeError, ValueError):
        raise ValueError(
            f"The gate {operation.name!r} has parameters that are not finite real numbers, so no "
            "pulse can play it. Transpile the circuit for the backend first."
        ) from None


@cache
def _standard_gates() -> dict[str, Any]:
    from qiskit.circuit.library import get_standard_gate_name_mapping

    return get_standard_gate_name_mapping()


def definition_of(operation: Any) -> GateDefinition:
    name, usual = operation.name, _standard_gates().get(operation.name)
    standard = usual is not None and isinstance(operation, usual.base_class)
    matrix = partial(_matrix, operation)
    return GateDefinition(name, angles_of(operation), standard, matrix, operation)


def _matrix(operation: Any) -> Array | None:
    from qiskit import QiskitError
    from qiskit.quantum_info import Operator

    try:
        # Operator builds the matrix from the gate's definition, which takes longer.
        direct = hasattr(operation, "__array__")
        return np.array(operation.to_matrix()) if direct else Operator(operation).data
    except QiskitError:
        return None


def pulse_of(
    gate: GateDefinition,
    qubits: tuple[int, ...],
    device: Device,
    noise: ControlNoise | None,
    calibrations: Any = None,
) -> GatePulse:
    """`play`, for calibrations that may be schedules."""

    def convert(pulse: Any) -> Any:
        return schedules.convert(pulse, device.dt) if schedules.is_schedule(pulse) else pulse

    return play(gate, qubits, device, noise, calibrations=calibrations, convert=convert)
