"""The clocks of frames and qubits, and what is played when. Times are in samples."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ... import _checks
from ..._types import Array
from ..device import Device, channels_of
from ..program import MAX_SAMPLES, Span
from ..signals import playable
from .errors import QasmError

MAX_PLAYED = 3 * 10**7
_LARGEST_SAMPLE = 1e100
_READOUT = re.compile(r"[ma]\d+")


class PhaseRamp(NamedTuple):
    """From `time` on, a frame leads its channel's carrier by phase + detuning·(t − time).

    Times are in samples, and the detuning in radians per sample.
    """

    time: int
    phase: float
    detuning: float

    def phase_at(self, time: Any) -> Any:
        return self.phase + self.detuning * (time - self.time)


@dataclass(eq=False)
class Frame:
    """An oscillator on a port. `channel` is None unless the port is one of the device's."""

    port: str
    channel: str | None
    #: The channel's carrier in rad/s, and the qubit that it drives.
    carrier: float
    qubit: int | None
    frequency: float
    time: int
    ramps: list[PhaseRamp] = field(default_factory=list)
    used: bool = False


class Play(NamedTuple):
    start: int
    samples: Array
    ramp: PhaseRamp
    label: str
    line: int

    @property
    def stop(self) -> int:
        return self.start + len(self.samples)


@dataclass
class Call:
    """A defcal that is running."""

    label: str
    qubits: Sequence[int]
    start: int
    stop: int
    channels: set[str] = field(default_factory=set)


class Timeline:
    def __init__(self, device: Device, ports: dict[str, str | None]) -> None:
        self.device, self.ports, self._playable = device, ports, playable(device)
        for port, channel in ports.items():
            if not isinstance(channel, str | None):
                raise TypeError(f"ports[{port!r}] must be a channel's name or None")
            if not (channel is None or channel in channels_of(device) or self._reads_out(port)):
                raise ValueError(
                    f"ports[{port!r}] is {channel!r}, but device has {', '.join(self._playable)}"
                )
        #: The line that is running, and whether it is part of a `measure`.
        self.line, self.measuring = 0, False
        self.calls: list[Call] = []
        self.plays: dict[str, list[Play]] = defaultdict(list)
        self.spans: list[Span] = []
        #: The channels in use, and for each channel the frames declared outside any defcal.
        self.channels: set[str] = set()
        self.frames: dict[str, list[Frame]] = defaultdict(list)
        self.latest = 0
        #: The time and line of the earliest measurement.
        self.measurement: tuple[int, int] | None = None
        self.readouts = 0
        self._late_delay: int | None = None
        # When each qubit is free, when its last delay or barrier ended, and the last bare barrier.
        self._free: dict[int, int] = defaultdict(int)
        self._held: dict[int, int] = defaultdict(int)
        self._last_barrier = self._played = 0

    def new_frame(self, port: str, frequency: float, phase: float) -> Frame:
        start = self.calls[-1].start if self.calls else 0
        frame = Frame(port, None, 0.0, None, frequency, start)
        name = self.ports.get(port, port)
        if name is not None and (channel := channels_of(self.device).get(name)):
            if channel.carrier is None:
                raise QasmError(f"a frame on {name} needs its carrier: give the Device frequencies")
            frame.channel, frame.carrier = name, channel.carrier
            frame.qubit = channel.drives[0][0] if channel.drives else None
            if not self.calls:
                self.frames[name].append(frame)
        self._set(frame, phase - self._carrier_phase(frame, start))
        return frame

    def phase(self, frame: Frame) -> float:
        """The oscillator's whole phase at the frame's own time."""
        time = self._free_at(frame)
        return (frame.ramps[-1].phase_at(time) + self._carrier_phase(frame, time)) % math.tau

    def change(self, frame: Frame, operation: str, value: float) -> None:
        self._require_port(frame)
        self._advance(frame, self._free_at(frame))
        lead = frame.ramps[-1].phase_at(frame.time)
        if operation == "set_phase":
            lead = value - self._carrier_phase(frame, frame.time)
        elif operation == "shift_phase":
            lead += value
        else:
            frame.frequency = value + (frame.frequency if operation == "shift_frequency" else 0)
        self._set(frame, lead)

    def play(self, frame: Frame, samples: Array) -> None:
        self._require_port(frame)
        if frame.channel is None:
            self.capture(frame, len(samples))
            return
        if frame.channel not in self._playable:
            raise QasmError(f"{frame.channel} involves a qubit that device leaves out")
        self._played += len(samples)
        if self._played > MAX_PLAYED:
            raise QasmError(f"the program plays more than the limit of {MAX_PLAYED} samples")
        if not (np.abs(samples) < _LARGEST_SAMPLE).all():
            raise QasmError("the waveform has samples that are NaN, infinite or far too large")
        if abs(frame.ramps[-1].detuning) > math.pi:
            raise QasmError(
                f"the frame is at {frame.frequency:.9g} Hz and the carrier of {frame.channel} at "
                f"{frame.carrier / math.tau:.9g} Hz, further apart than the "
                f"{0.5 / self.device.dt:.4g} Hz that samples can carry. Frames are in hertz and "
                "the Device in rad/s; to move the carrier itself, give the Device carriers"
            )
        start = self._occupy(frame, len(samples), "play")
        if len(samples):
            label = self.calls[0].label if self.calls else "play"
            play = Play(start, samples, frame.ramps[-1], label, self.line)
            self.plays[frame.channel].append(play)

    def capture(self, frame: Frame, count: int) -> None:
        start = self._free_at(frame)
        self.measure(start)
        self._advance(frame, start + count)

    def measure(self, time: int) -> None:
        self.readouts += 1
        if self._late_delay is not None:
            _checks.warn(
                f"The delay of line {self._late_delay} lies between two measurements. The program "
                "ends at the first, so noise during that delay is left out."
            )
            self._late_delay = None
        if self.measurement is None or time < self.measurement[0]:
            self.measurement = time, self.line

    def delay(self, count: int, frames: Sequence[Frame], qubits: Sequence[int]) -> None:
        """Frames wait each on its own clock; qubits start together."""
        if count and self.measurement is not None and not self.calls:
            self._late_delay = self.line
        for frame in frames:
            self._occupy(frame, count, "delay")
        if qubits:
            start = self._earliest([], qubits)
            self._hold(qubits, start + count)
            names = [f"d{qubit}" for qubit in qubits if f"d{qubit}" in channels_of(self.device)]
            self._record("delay", start, start + count, names)

    def barrier(self, frames: Sequence[Frame], qubits: Sequence[int]) -> None:
        time = self._earliest(frames, qubits)
        for frame in frames:
            self._advance(frame, time)
        self._hold(qubits, time)

    def barrier_all(self, pause: int = 0) -> int:
        self._last_barrier = self.latest + pause
        self._extend_to(self._last_barrier, [])
        return self._last_barrier

    @contextmanager
    def call(self, label: str, frames: Sequence[Frame], qubits: Sequence[int]) -> Iterator[None]:
        """Run a defcal: it starts once its qubits and frames are free, and occupies the qubits."""
        start = max([self._earliest([], qubits), *(frame.time for frame in frames)])
        self.calls.append(call := Call(label, qubits, start, start))
        for frame in frames:
            frame.time = start
        yield
        self.calls.pop()
        self._extend_to(call.stop, qubits)
        self._record(label, start, call.stop, call.channels)

    def _reads_out(self, port: str) -> bool:
        name = self.ports.get(port, port)
        return name is None or bool(_READOUT.fullmatch(name))

    def _require_port(self, frame: Frame) -> None:
        if frame.channel is None and not (self.measuring or self._reads_out(frame.port)):
            raise QasmError(
                f"the port {frame.port} is none of the device's channels, which are "
                f"{', '.join(self._playable)}. Map it to one in ports, or to None if it reads out"
            )

    def _carrier_phase(self, frame: Frame, time: int) -> float:
        return frame.carrier * self.device.dt * time

    def _set(self, frame: Frame, lead: float) -> None:
        detuning = (math.tau * frame.frequency - frame.carrier) * self.device.dt
        if not math.isfinite(lead + detuning * MAX_SAMPLES):
            raise QasmError("the frame's phase or frequency is too large")
        frame.ramps.append(PhaseRamp(frame.time, lead, detuning))

    def _driven_qubits(self, frame: Frame) -> list[int]:
        """The qubit that a frame drives, unless a gate on other qubits is borrowing the frame."""
        if frame.qubit is None or (self.calls and frame.qubit not in self.calls[-1].qubits):
            return []
        return [frame.qubit]

    def _free_at(self, frame: Frame) -> int:
        return max(frame.time, self._start(), *(self._held[q] for q in self._driven_qubits(frame)))

    def _start(self) -> int:
        return max(self._last_barrier, self.calls[-1].start if self.calls else 0)

    def _earliest(self, frames: Sequence[Frame], qubits: Sequence[int]) -> int:
        return max([self._start(), *map(self._free_at, frames), *(self._free[q] for q in qubits)])

    def _occupy(self, frame: Frame, count: int, label: str) -> int:
        start = self._free_at(frame)
        self._advance(frame, start + count)
        self._record(label, start, start + count, [frame.channel] if frame.channel else [])
        return start

    def _advance(self, frame: Frame, time: int) -> None:
        frame.time, frame.used = time, True
        if frame.channel:
            self.channels.add(frame.channel)
        self._extend_to(time, self._driven_qubits(frame))

    def _hold(self, qubits: Sequence[int], time: int) -> None:
        self._held.update(dict.fromkeys(qubits, time))
        self._extend_to(time, qubits)

    def _extend_to(self, time: int, qubits: Sequence[int]) -> None:
        if time > MAX_SAMPLES and self.measurement is None:
            raise QasmError(f"the program lasts {time} samples, past the limit of {MAX_SAMPLES}")
        self.latest = max(self.latest, time)
        for qubit in qubits:
            self._free[qubit] = max(self._free[qubit], time)
        if self.calls:
            self.calls[-1].stop = max(self.calls[-1].stop, time)

    def _record(self, label: str, start: int, stop: int, channels: Iterable[str]) -> None:
        self.channels.update(channels)
        if self.calls:
            self.calls[-1].channels.update(channels)
        elif stop > start:
            self.spans.append(Span(label, start, stop, tuple(sorted(channels))))
