"""One gate as pulses: the circuit's calibration, the user's, the backend's, or a default shape."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from ..pulses.default_shapes import SHAPES, VIRTUAL, Shape
from ..pulses.device import Device, channels_of, gate_table
from ..pulses.gate_table import look_up
from ..pulses.program import MAX_SAMPLES, Instruction, PulseProgram
from . import schedules

# Rounding a duration to whole samples warns once it changes it by this fraction.
_ROUNDING = 0.01


class GatePulse(NamedTuple):
    """The pulses of one gate that starts at sample 0.

    Attributes:
        origin: Where they come from: "circuit", "table", "backend", "default", "virtual" or "idle".
        duration: In samples.
        frame: The angle of a virtual Z rotation on the gate's first qubit, at its end.
        phase: The global phase that makes the pulses equal to the gate's matrix.
    """

    origin: str
    duration: int
    steps: tuple[Instruction, ...] = ()
    frame: float = 0.0
    phase: float = 0.0


@contextmanager
def quiet_deprecations() -> Iterator[None]:
    """Qiskit 1.4 announces the removal of calibrations and conditions whenever they are read."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        yield


def samples_in(what: str, seconds: float, dt: float) -> int:
    if not seconds / dt <= MAX_SAMPLES:
        raise ValueError(f"{what} lasts {seconds:g} s, past the limit of {MAX_SAMPLES} samples")
    count = round(seconds / dt)
    if abs(count * dt - seconds) > _ROUNDING * seconds:
        _checks.warn(f"{what} lasts {seconds:.4g} s, which is rounded to {count} × dt = {dt:g} s.")
    return count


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


def has_default_shape(operation: Any) -> bool:
    # A user's own gate may carry a standard name.
    name = operation.name
    return name in SHAPES and isinstance(operation, _standard_gates()[name].base_class)


def play(operation: Any, qubits: tuple[int, ...], device: Device, calibrations: Any) -> GatePulse:
    """The pulses of one gate. `calibrations` are the circuit's own, which come first."""
    name, angles, table = operation.name, angles_of(operation), gate_table(device)
    what = f"{name!r} on the qubits {list(qubits)}"
    if (given := calibrations.get(name, {}).get((qubits, angles))) is not None:
        return _calibrated("circuit", what, given, device)
    if (given := look_up(table.pulses, name, qubits)) is not None:
        given = given(qubits, *angles) if callable(given) else given
        return _calibrated("table", what, given, device)
    default = has_default_shape(operation)
    if default and name in VIRTUAL:
        shape = SHAPES[name](*angles)
        return GatePulse("virtual", 0, (), shape.frame, shape.phase)
    if table.calibrations is not None and table.calibrations.has(name, qubits):
        return _calibrated("backend", what, table.calibrations.get(name, qubits, *angles), device)
    if not default:
        raise ValueError(
            f"The gate {what} has no calibration and no default shape. Transpile the circuit to "
            f"{', '.join(SHAPES)}, or give its pulse to Device.with_gates."
        )
    shape = SHAPES[name](*angles)
    return _default(what, name, qubits, shape, _length(what, name, qubits, shape, device))


def _calibrated(origin: str, what: str, given: Any, device: Device) -> GatePulse:
    if schedules.is_schedule(given):
        given = schedules.convert(given, device.dt)
    if not isinstance(given, PulseProgram):
        raise TypeError(
            f"The pulse for {what} must be a PulseProgram or a schedule, got {type(given).__name__}"
        )
    if not math.isclose(given.dt, device.dt, rel_tol=1e-9):
        raise ValueError(f"The pulse for {what} has dt = {given.dt:g} s, not {device.dt:g} s")
    steps = tuple(step for step in given.instructions if step.kind != "delay")
    return GatePulse(origin, given.duration, steps, 0.0, given.global_phase)


def _length(what: str, name: str, qubits: tuple[int, ...], shape: Shape, device: Device) -> int:
    if (seconds := look_up(gate_table(device).durations, name, qubits)) is not None:
        return samples_in(f"The gate {what}", seconds, device.dt)
    if not shape.segments:
        return 0
    drives = dict(channels_of(device)[f"d{qubits[0]}"].drives)
    if len(qubits) > 1 or qubits[0] not in drives:
        raise ValueError(
            f"device has no duration for the gate {what}. Transpile the circuit for the backend, "
            "or give one to Device.with_gates."
        )
    angle = np.ptp(np.linalg.eigvalsh(shape.segments[0][1]))
    count = max(1, math.ceil(angle / abs(drives[qubits[0]]) / device.dt - 1e-9))
    return samples_in(f"The gate {what}", count * device.dt, device.dt)


def _default(what: str, name: str, qubits: tuple[int, ...], shape: Shape, length: int) -> GatePulse:
    if length < len(shape.segments):
        raise ValueError(f"The gate {what} lasts {length} samples, too few for its default shape")
    shares = np.cumsum([0, *(share for share, _ in shape.segments)])
    # Each segment has one sample for certain, and its share of the rest.
    edges = np.round(shares * (length - len(shape.segments))).astype(int) + np.arange(len(shares))
    first, *others = (f"d{qubit}" for qubit in qubits)
    steps = tuple(
        Instruction(
            "ideal",
            first,
            start,
            np.full(stop - start, 1 / (stop - start)),
            label=name,
            generator=generator,
            partners=tuple(others),
        )
        for start, stop, (_, generator) in zip(edges, edges[1:], shape.segments, strict=False)
    )
    return GatePulse("default" if steps else "idle", length, steps, shape.frame, shape.phase)
