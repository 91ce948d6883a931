"""The one place that knows which kinds of program there are, and their types for editors."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, Protocol, TypeAlias

from ..._arguments import MatrixLike, StateLike
from ...circuits.schedule.scheduled_circuit import ScheduledCircuit
from ...circuits.schedule.timetable import flattened
from ...pulses.device.device import Device, require_device
from ...pulses.model.control_noise import ControlNoise
from ...pulses.program.program import PulseProgram
from . import schedules
from .circuit_reader import CircuitReader, is_circuit
from .own_qubits import is_scheduled, padded_qubits, placement


class QiskitProgram(Protocol):
    """A `QuantumCircuit`, a `Schedule` or a `ScheduleBlock`."""

    @property
    def metadata(self) -> Any: ...

    def assign_parameters(self, *args: Any, **kwargs: Any) -> Any: ...


class ArrayConvertible(Protocol):
    """A `Statevector`, an `Operator` or a `Gate` with a matrix."""

    def __array__(self) -> Any: ...


ProgramLike: TypeAlias = QiskitProgram | PulseProgram
#: A state, or a label such as "01".
QubitStateLike: TypeAlias = str | StateLike | ArrayConvertible
GateLike: TypeAlias = MatrixLike | ArrayConvertible
QubitsLike: TypeAlias = Sequence[int] | Literal["active"] | None


def to_program(program: ProgramLike, device: Device) -> PulseProgram:
    """A schedule or a circuit as a `PulseProgram`, which can be saved for any version of Qiskit.

    The program ends where measurement begins. A schedule takes only `dt` from the device, and a
    circuit its gates too; the result serves for either envelope convention.
    A `PulseProgram` is returned as it is.

    Examples:
        >>> from qfid_plugin.qiskit import Device, PulseProgram, to_program
        >>> program = PulseProgram.from_arrays(1e-9, {"d0": [0.5, 0.5]})
        >>> to_program(program, Device(1e-9, 1e8)) is program
        True
    """
    require_device(device)
    if isinstance(program, PulseProgram):
        return program
    if is_circuit(program):
        return scheduled_circuit(program, device).program()
    if schedules.is_schedule(program):
        return schedules.convert(program, device.dt)
    advice = "" if schedules.has_pulse() else schedules.PULSE_ADVICE
    raise TypeError(
        f"program must be a QuantumCircuit, a Schedule, a ScheduleBlock or a PulseProgram, got "
        f"{type(program).__name__}. {advice}".strip()
    )


def scheduled_circuit(
    circuit: Any,
    device: Device,
    qubits: Any = None,
    noise: ControlNoise | None = None,
    properties: Any = None,
    *,
    keep_decoupling: bool = False,
) -> ScheduledCircuit:
    """A circuit's gates in time.

    Args:
        properties: The transpiler's property set, while the circuit lacks its layout.
        keep_decoupling: Also simulate the unused qubits on which a scheduler put gates.
    """
    require_device(device)
    scheduled, placed = is_scheduled(circuit, properties), placement(circuit, properties)
    timetable = CircuitReader(circuit, device, noise, scheduled=scheduled).timetable
    padded = padded_qubits(timetable, circuit, placed, scheduled)
    if keep_decoupling:
        padded -= {event.qubits[0] for event in flattened(timetable.events) if event.kind == "gate"}
    return ScheduledCircuit(
        timetable, circuit.name, qubits, placed=placed, scheduled=scheduled, padded=padded
    )


def annotated(program: Any, annotation: dict[str, Any]) -> Any:
    """A copy of any kind of program, with `annotation` added to its metadata."""
    if isinstance(program, PulseProgram):
        return dataclasses.replace(program, metadata=program.metadata | {"qfid": annotation})
    duplicate = copy.deepcopy(program)
    duplicate.metadata["qfid"] = annotation
    return duplicate
