"""One gate as pulses: the circuit's calibration, the user's, the backend's, or a default shape."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ... import _checks
from ..._types import Array
from ...pulses.device.default_shapes import SHAPES, VIRTUAL, Shape
from ...pulses.device.device import Device, channels_of, gate_table
from ...pulses.device.gate_table import PLAYED_BY_MATRIX, Key, look_up
from ...pulses.model.control_noise import ControlNoise
from ...pulses.program.program import MAX_SAMPLES, Instruction, PulseProgram

#: The gates that are the same in both directions.
SYMMETRIC = ("cz", "rzz")
# Rounding a duration to whole samples warns once it changes it by this fraction.
_ROUNDING = 0.01
# In samples. A wait stores none, so it may be far longer than a pulse.
_LONGEST = 1e13


class GateDefinition(NamedTuple):
    """What a front end says about a gate.

    Attributes:
        standard: It is Qiskit's standard gate of this name. A user's own gate may carry one too.
        matrix: Gives its unitary, with the first qubit least significant, or None if it has none.
            This is the front end's own matrix, against which the pulses are checked.
        source: The front end's object for it, which only the front end reads.
    """

    name: str
    angles: tuple[float, ...]
    standard: bool
    matrix: Callable[[], Array | None]
    source: Any = None

    @property
    def has_default_shape(self) -> bool:
        return self.standard and (self.name in SHAPES or self.name in ("h", *PLAYED_BY_MATRIX))


class GatePulse(NamedTuple):
    """The pulses of one gate that starts at sample 0.

    Attributes:
        origin: Where they come from: "circuit", "table", "backend", "default", "virtual" or "idle".
            A measurement has "measure" and a reset "reset", and neither has pulses.
        duration: In samples.
        frame: The angle of a virtual Z rotation on the gate's first qubit, at its end.
        phase: The global phase that makes the pulses equal to the gate's matrix.
    """

    origin: str
    duration: int
    steps: tuple[Instruction, ...] = ()
    frame: float = 0.0
    phase: float = 0.0

    @property
    def calibrated(self) -> bool:
        """Whether the pulses were given, and so need not make the gate exactly."""
        return self.origin in ("circuit", "table", "backend")

    @property
    def plays_samples(self) -> bool:
        """Whether it needs the device's own Hamiltonian, rather than ideal qubits."""
        return any(step.kind == "play" for step in self.steps)


def samples_in(what: str, seconds: float, dt: float) -> int:
    if not seconds / dt <= _LONGEST:
        raise ValueError(f"{what} lasts {seconds:g} s, past the limit of {_LONGEST:g} samples")
    count = round(seconds / dt)
    if abs(count * dt - seconds) > _ROUNDING * seconds:
        _checks.warn(f"{what} lasts {seconds:.4g} s, which is rounded to {count} × dt = {dt:g} s.")
    return count


def _shape(gate: GateDefinition) -> Shape:
    if gate.name == "h":
        return SHAPES["u2"](0.0, math.pi)
    if gate.name in SHAPES:
        return SHAPES[gate.name](*gate.angles)
    diagonal, basis = scipy.linalg.schur(gate.matrix(), output="complex")
    # An eigenvalue of −1 always takes the angle +π, as in cz, whichever way it was rounded.
    turns = -np.angle(np.diag(diagonal))
    turns[turns < 1e-9 - math.pi] += math.tau
    return Shape(((1.0, basis * turns @ basis.conj().T),))


def play(
    gate: GateDefinition,
    qubits: tuple[int, ...],
    device: Device,
    noise: ControlNoise | None = None,
    *,
    calibrations: Mapping[str, Any] | None = None,
    convert: Callable[[Any], Any] = lambda pulse: pulse,
) -> GatePulse:
    """The pulses of one gate.

    Args:
        noise: Decides which qubit drives a symmetric gate.
        calibrations: The circuit's own pulses, by name and then by `(qubits, angles)`.
        convert: Turns a pulse in the front end's own format into a `PulseProgram`.
    """
    name, angles, table = gate.name, gate.angles, gate_table(device)
    default = gate.has_default_shape
    # A symmetric gate that is known in one direction only is the same in the other.
    orders = [qubits, qubits[::-1]] if default and name in SYMMETRIC else [qubits]
    what = f"{name!r} on the qubits {list(qubits)}"
    stated = _first(table.stated, name, orders)
    for order in orders:
        if (given := (calibrations or {}).get(name, {}).get((order, angles))) is not None:
            return _calibrated("circuit", what, convert(given), device, stated)
    for order in orders:
        if (given := look_up(table.pulses, name, order)) is not None:
            given = given(order, *angles) if callable(given) else given
            return _calibrated("table", what, convert(given), device, stated)
    seconds = _first(table.durations, name, orders)
    if seconds is None and name == "h":
        seconds = _first(table.durations, "sx", orders)
    if default and name in VIRTUAL:
        shape = SHAPES[name](*angles)
        length = samples_in(f"The gate {what}", seconds, device.dt) if seconds else 0
        return GatePulse("virtual", length, (), shape.frame, shape.phase)
    for order in orders if table.calibrations is not None else ():
        if table.calibrations.has(name, order):
            given = table.calibrations.get(name, order, *angles)
            return _calibrated("backend", what, convert(given), device, stated)
    if not default:
        raise ValueError(
            f"The gate {what} has no calibration and no default shape. Transpile the circuit to "
            f"those of {', '.join(SHAPES)} that device has durations for, or give its pulse to "
            "Device.with_gates. A device without drive strengths takes an Instruction of the kind "
            "'ideal'."
        )
    shape = _shape(gate)
    length = _length(what, seconds, qubits, shape, device)
    if name in SYMMETRIC and (name, qubits) in table.two_way:
        qubits = _driving_order(qubits, noise, length * device.dt)
    return _default(what, name, qubits, shape, length)


def _driving_order(
    qubits: tuple[int, ...], noise: ControlNoise | None, seconds: float
) -> tuple[int, ...]:
    """The qubits of a symmetric gate that lasts `seconds`, with the driving one first.

    A default shape takes the amplitude noise of its first qubit. Where a backend offers the gate in
    both directions, the transpiler picks one arbitrarily, so the order must not matter. The gate is
    driven by the qubit with more amplitude noise, or by the lower-numbered of two alike.
    """
    if not (isinstance(noise, ControlNoise) and isinstance(noise.amplitude, Mapping)):
        return tuple(sorted(qubits))
    sources = list(noise._sources("amplitude", qubits))

    def variance(qubit: int) -> float:
        own = (process for place, process in sources if qubit in place or f"d{qubit}" in place)
        return sum(float(process.variance(seconds)) for process in own)

    return tuple(sorted(qubits, key=lambda qubit: (-variance(qubit), qubit)))


def _first(table: Mapping[Key, float], name: str, orders: list[tuple[int, ...]]) -> float | None:
    listed = (table[name, order] for order in orders if (name, order) in table)
    return next(listed, table.get((name, None)))


def _calibrated(
    origin: str, what: str, given: Any, device: Device, stated: float | None
) -> GatePulse:
    """`stated` is the duration that the user gave this gate, if any."""
    if not isinstance(given, PulseProgram):
        raise TypeError(
            f"The pulse for {what} must be a PulseProgram or a schedule, got {type(given).__name__}"
        )
    if not math.isclose(given.dt, device.dt, rel_tol=1e-9):
        raise ValueError(f"The pulse for {what} has dt = {given.dt:g} s, not {device.dt:g} s")
    if given.phase_sign == -1:
        _checks.warn(
            f"The pulse for {what} has phase_sign=-1, but circuits always use +1, in which its "
            "phases turn the other way. Write it for +1; on two levels, conjugate its samples."
        )
    steps = tuple(step for step in given.instructions if step.kind != "delay")
    length = given.duration if stated is None else round(stated / device.dt)
    if length < given.duration:
        _checks.warn(
            f"The gate {what} was given {length} samples, but its pulse takes {given.duration}, "
            "which are used.",
            UserWarning,
        )
    return GatePulse(origin, max(length, given.duration), steps, 0.0, given.global_phase)


def _length(
    what: str, seconds: float | None, qubits: tuple[int, ...], shape: Shape, device: Device
) -> int:
    if seconds is not None:
        return samples_in(f"The gate {what}", seconds, device.dt)
    if not shape.segments:
        return 0
    drives = dict(channels_of(device)[f"d{qubits[0]}"].drives)
    if len(qubits) > 1 or qubits[0] not in drives:
        raise ValueError(
            f"device has no duration for the gate {what}. If its backend lacks that gate there, "
            "transpile the circuit for the backend. Otherwise give one to Device.with_gates."
        )
    angle = sum(np.ptp(np.linalg.eigvalsh(generator)) for _, generator in shape.segments)
    count = math.ceil(angle / abs(drives[qubits[0]]) / device.dt - 1e-9)
    return max(len(shape.segments), count)


def _default(what: str, name: str, qubits: tuple[int, ...], shape: Shape, length: int) -> GatePulse:
    if shape.segments and not len(shape.segments) <= length <= MAX_SAMPLES:
        raise ValueError(
            f"The gate {what} lasts {length} samples, but its default shape needs from "
            f"{len(shape.segments)} to {MAX_SAMPLES}. Give it another duration with "
            "Device.with_gates."
        )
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
