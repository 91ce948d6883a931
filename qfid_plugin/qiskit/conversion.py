"""The one place that knows which kinds of program there are."""

import copy
import dataclasses
from importlib.util import find_spec
from typing import Any

from ..pulses.device import Device, require_device
from ..pulses.program import PulseProgram
from .circuit_timing import Circuit, is_circuit

PULSE_ADVICE = (
    "Schedules need qiskit.pulse, which ends with Qiskit 1.4: pip install 'qfid_plugin[pulse]'. "
    "There, to_program(schedule, device).save(path) writes a file that PulseProgram.load opens "
    "under any version."
)


def has_pulse() -> bool:
    return find_spec("qiskit") is not None and find_spec("qiskit.pulse") is not None


def to_program(program: Any, device: Device) -> PulseProgram:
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
        return Circuit(program, device).program()
    if has_pulse():
        from . import schedules

        if schedules.is_schedule(program):
            return schedules.convert(program, device.dt)
    raise TypeError(
        f"program must be a QuantumCircuit, a Schedule, a ScheduleBlock or a PulseProgram, got "
        f"{type(program).__name__}. {'' if has_pulse() else PULSE_ADVICE}".strip()
    )


def annotated(program: Any, annotation: dict[str, Any]) -> Any:
    """A copy of any kind of program, with `annotation` added to its metadata."""
    if isinstance(program, PulseProgram):
        return dataclasses.replace(program, metadata=program.metadata | {"qfid": annotation})
    duplicate = copy.deepcopy(program)
    duplicate.metadata["qfid"] = annotation
    return duplicate
