"""The library's own pulse program, which every kind of program is converted to."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks, _files
from ..._types import Array
from . import program_file

FRAME_CHANGES = ("shift_phase", "set_phase", "shift_frequency", "set_frequency")
PULSES = ("play", "ideal")
KINDS = (*PULSES, "delay", *FRAME_CHANGES)
MAX_SAMPLES = 10**7
_SHORTEST_DT, _LONGEST_DT = 1e-13, 1e-3


def sample_time(value: Any) -> float:
    dt = _checks.positive("dt", value)
    if not _SHORTEST_DT <= dt <= _LONGEST_DT:
        raise ValueError(
            f"dt must be in seconds, between {_SHORTEST_DT:g} and {_LONGEST_DT:g}; got {dt:g}"
        )
    return dt


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{name} must be a string, got {value!r}")
    return value


def _samples(name: str, values: Any) -> Array:
    try:
        array = np.array(values)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "iufc" or array.ndim != 1:
        raise TypeError(f"{name} must be a one-dimensional array of numbers")
    if not (finite := np.isfinite(array)).all():
        raise ValueError(f"{name} must be finite, but sample {finite.argmin()} is NaN or infinite")
    return _checks.read_only(array.astype(complex, copy=False))


@dataclass(frozen=True, eq=False)
class Instruction:
    """One step of a `PulseProgram`.

    Args:
        kind: `"play"`, `"ideal"`, `"delay"`, `"shift_phase"`, `"set_phase"`, `"shift_frequency"`
            or `"set_frequency"`.
        channel: The channel's name, such as `"d0"` or `"u1"`.
        start: When it begins, in samples.
        value: The complex samples to play, the delay in samples, the phase in radians, or the
            frequency in hertz (as in Qiskit and OpenPulse).
        label: Its name in the annotation's breakdown.
        ibm_samples: What a device with `envelope="ibm"` plays instead, where that differs.
        generator: For `"ideal"`, a Hermitian matrix G. Sample k, which is real, applies
            exp(−i·value[k]·G) to the levels 0 and 1, in the frames of the qubits' drive channels.
        partners: The drive channels of G's other qubits, after the least significant `channel`.

    Examples:
        >>> from qfid_plugin.qiskit import Instruction
        >>> Instruction("play", "d0", 10, [0.1, 0.2j, 0.1]).stop
        13
    """

    kind: str
    channel: str
    start: int
    value: Any
    _: KW_ONLY
    label: str = ""
    ibm_samples: Any = None
    generator: Any = None
    partners: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        _checks.one_of("kind", self.kind, KINDS)
        named = f" {self.label!r}" if _text("label", self.label) else ""
        what = f"{self.kind}{named} on {_text('channel', self.channel)}"
        object.__setattr__(self, "start", _checks.integer(f"the start of {what}", self.start, 0))
        value: Any
        if self.kind in PULSES:
            value = _samples(f"the samples of {what}", self.value)
        elif self.kind == "delay":
            value = _checks.integer(f"the length of {what}", self.value, 0)
        else:
            value = _checks.real_number(f"the value of {what}", self.value)
        object.__setattr__(self, "value", value)
        if self.ibm_samples is not None:
            other = _samples(f"ibm_samples of {what}", self.ibm_samples)
            if self.kind != "play" or len(other) != len(value):
                raise ValueError(f"ibm_samples of {what} must be as long as a play's samples")
            object.__setattr__(self, "ibm_samples", other)
        if self.kind == "ideal":
            self._read_generator(what)
        elif self.generator is not None or self.partners:
            raise ValueError(f"generator and partners belong to kind 'ideal', not to {what}")

    def _read_generator(self, what: str) -> None:
        partners = [self.partners] if isinstance(self.partners, str) else self.partners
        object.__setattr__(self, "partners", tuple(_text("a partner", p) for p in partners))
        side = 2 ** len(self.channels)
        if np.shape(self.generator) != (side, side) or len({*self.channels}) < len(self.channels):
            raise ValueError(f"{what} needs distinct channels and a generator of side {side}")
        matrix = _samples(f"the generator of {what}", np.ravel(self.generator)).reshape(side, side)
        if self.value.imag.any() or abs(matrix - matrix.conj().T).max() > 1e-12 * abs(matrix).max():
            raise ValueError(f"{what} needs real samples and a Hermitian generator")
        object.__setattr__(self, "generator", matrix)

    @property
    def channels(self) -> tuple[str, ...]:
        """The channels that it occupies."""
        return (self.channel, *self.partners)

    @property
    def stop(self) -> int:
        """When it ends, in samples."""
        if self.kind in FRAME_CHANGES:
            return self.start
        return self.start + (len(self.value) if self.kind in PULSES else self.value)


class Span(NamedTuple):
    """A labelled stretch of a program, in samples: one row of the annotation's breakdown."""

    label: str
    start: int
    stop: int
    channels: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, init=False, repr=False)
class PulseProgram:
    """Complex samples and frame changes on named channels. It needs no `qiskit.pulse`.

    Args:
        dt: The length of a sample, in seconds.
        instructions: In any order, except that frame changes at one time act as listed.
        duration: In samples; by default until the last instruction ends. Idle time is noisy.
        name: The program's name.
        metadata: Anything that JSON can hold.
        spans: `(label, start, stop, channels)` rows for the annotation's breakdown; by default
            one for each play and delay.
        phase_sign: The convention that it is written in, if that overrides the device's. A program
            made from a circuit has +1.
        global_phase: In radians. It shows only in `noiseless_gate` and `final_frame`.

    Examples:
        >>> from qfid_plugin.qiskit import Instruction, PulseProgram
        >>> steps = [Instruction("play", "d0", 0, [0.5] * 20), Instruction("delay", "d0", 20, 80)]
        >>> PulseProgram(1e-9, steps, name="wait")
        <PulseProgram 'wait': 2 instructions on d0, 100 samples of 1e-09 s>
    """

    dt: float
    instructions: tuple[Instruction, ...]
    duration: int
    name: str
    spans: tuple[Span, ...]
    phase_sign: int | None
    global_phase: float
    metadata: dict[str, Any] = field(default_factory=dict)

    def __init__(
        self,
        dt: float,
        instructions: Sequence[Instruction],
        *,
        duration: int | None = None,
        name: str = "",
        metadata: Mapping[str, Any] | None = None,
        spans: Sequence[Sequence[Any]] | None = None,
        phase_sign: int | None = None,
        global_phase: float = 0.0,
    ) -> None:
        if isinstance(phase_sign, bool) or phase_sign not in (None, -1, 1):
            raise ValueError(f"phase_sign must be None, -1 or +1, got {phase_sign!r}")
        ordered = _in_order(instructions)
        end = max((step.stop for step in ordered), default=0)
        length = end if duration is None else _checks.integer("duration", duration, end)
        if length > MAX_SAMPLES:
            raise ValueError(f"The program lasts {length} samples, past the limit of {MAX_SAMPLES}")
        if not isinstance(metadata, Mapping | None):
            raise TypeError(f"metadata must be a dictionary, got {type(metadata).__name__}")
        if spans is None:
            lasting = (step for step in ordered if step.stop > step.start)
            spans = [(s.label or s.kind, s.start, s.stop, s.channels) for s in lasting]
        vars(self).update(
            dt=sample_time(dt),
            instructions=ordered,
            duration=length,
            name=_text("name", name),
            spans=tuple(_span(span, length) for span in spans),
            phase_sign=None if phase_sign is None else int(phase_sign),
            global_phase=_checks.real_number("global_phase", global_phase),
            metadata=copy.deepcopy(dict(metadata or {})),
        )

    @classmethod
    def from_arrays(
        cls, dt: float, samples: Mapping[str, ArrayLike], *, name: str = ""
    ) -> "PulseProgram":
        """A program that plays one array on each channel, all starting together.

        Examples:
            >>> from qfid_plugin.qiskit import PulseProgram
            >>> PulseProgram.from_arrays(1e-9, {"d0": [0.1, 0.2], "d1": [0.3j]}).duration
            2
        """
        if not isinstance(samples, Mapping):
            raise TypeError("samples must map channel names to arrays, such as {'d0': [0.1, 0.2]}")
        return cls(dt, [Instruction("play", c, 0, v) for c, v in samples.items()], name=name)

    @property
    def channels(self) -> tuple[str, ...]:
        """The channels that its instructions name."""
        return tuple(sorted({name for step in self.instructions for name in step.channels}))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to `path`, atomically, as versioned JSON that keeps every digit."""
        steps = [vars(step) for step in self.instructions]
        program_file.write(path, vars(self) | {"instructions": steps})

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "PulseProgram":
        """Read a file that `save` wrote, under any version of Qiskit."""
        with _files.reporting_damage(path, program_file.FORMAT.what):
            fields = program_file.read_fields(path)
            fields["instructions"] = [Instruction(**entry) for entry in fields["instructions"]]
            return PulseProgram(**fields)

    def __repr__(self) -> str:
        return (
            f"<PulseProgram {self.name!r}: {len(self.instructions)} instructions on "
            f"{', '.join(self.channels) or 'no channel'}, {self.duration} samples of {self.dt:g} s>"
        )


read = PulseProgram.load


def _in_order(instructions: Any) -> tuple[Instruction, ...]:
    if not isinstance(instructions, Sequence) or not all(
        isinstance(step, Instruction) for step in instructions
    ):
        raise TypeError("instructions must be a list of Instruction; for arrays use from_arrays")
    ordered = sorted(instructions, key=lambda step: (step.start, step.stop > step.start))
    busy: dict[str, int] = {}
    for step, channel in ((each, name) for each in ordered for name in each.channels):
        if step.start < busy.get(channel, 0):
            raise ValueError(
                f"instructions overlap on {channel}: a {step.kind} starts at sample "
                f"{step.start}, but the channel is busy until {busy[channel]}"
            )
        busy[channel] = step.stop
    return tuple(ordered)


def _span(given: Any, duration: int) -> Span:
    if not isinstance(given, list | tuple) or len(given) not in (3, 4):
        raise TypeError(f"spans must hold (label, start, stop, channels), got {given!r}")
    label, start, stop, channels = Span(*given)
    start = _checks.integer(f"the start of span {_text('a span label', label)!r}", start, 0)
    stop = _checks.integer(f"the stop of span {label!r}", stop, start)
    if stop > duration:
        raise ValueError(f"span {label!r} stops at {stop}, after the program's end at {duration}")
    names = [channels] if isinstance(channels, str) else channels
    return Span(label, start, stop, tuple(_text("a span's channel", name) for name in names))
