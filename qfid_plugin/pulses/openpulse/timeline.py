"""The clocks of frames and qubits, and what is played when. Times are in samples."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ..device.device import Device, channels_of
from ..dynamics.signals import playable
from ..program.program import MAX_SAMPLES, Span
from .dialect import Dialect
from .errors import QasmError
from .readouts import Readouts

MAX_PLAYED = 3 * 10**7
_LARGEST_SAMPLE = 1e100
_READOUT = re.compile(r"[ma](\d+)")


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

    port: str | None
    channel: str | None
    #: The channel's carrier in rad/s, and the qubit that it drives.
    carrier: float
    qubit: int | None
    frequency: float
    time: int
    ramps: list[PhaseRamp] = field(default_factory=list)
    used: bool = False
    #: What the phase was set to and shifted by, without what accrues with time.
    phase_offset: float = 0.0
    scale: float = 1.0


class Play(NamedTuple):
    start: int
    samples: Array
    ramp: PhaseRamp
    label: str
    line: int
    qubit: int | None

    @property
    def stop(self) -> int:
        return self.start + len(self.samples)


@dataclass
class Call:
    """A defcal that is running."""

    label: str
    frames: list[Frame]
    qubits: Sequence[int]
    start: int
    stop: int
    #: When it first reads out, which ends its part in the result.
    readout: float = math.inf
    channels: set[str] = field(default_factory=set)


class FrameTimeline:
    """`dialect` selects the rules for `set_phase`, delays and captures."""

    def __init__(self, device: Device, ports: dict[str, str | None], dialect: Dialect) -> None:
        self.device, self.ports, self.dialect = device, ports, dialect
        self._channels, self._playable = channels_of(device), playable(device)
        for port, channel in ports.items():
            if not isinstance(channel, str | None):
                raise TypeError(f"ports[{port!r}] must be a channel's name or None")
            if not (channel in self._channels or self._reads_out(port)):
                raise ValueError(
                    f"ports[{port!r}] is {channel!r}, but device has {', '.join(self._playable)}"
                )
        #: The line that is running.
        self.line = 0
        self.calls: list[Call] = []
        self.plays: dict[str, list[Play]] = defaultdict(list)
        self.spans: list[Span] = []
        #: The start, the stop and the exempt qubits of each delay without operands.
        self.global_delays: list[tuple[int, int, Sequence[int]]] = []
        #: The channels in use, and for each channel the frames declared outside any defcal.
        self.channels: set[str] = set()
        self.frames: dict[str, list[Frame]] = defaultdict(list)
        self.qubits_with_pulses: set[int] = set()
        self.plays_outside_defcals = False
        self.readouts = Readouts()
        self.latest = 0
        # The same as `latest`, without the time that readouts take.
        self._latest_before_readout = 0
        # The qubits of the `measure` statements that are running, and the lines of past ones.
        self._measuring: list[int | None] = []
        self._measured: dict[int | None, int] = {}
        # When each qubit is free, when its last delay or barrier ended, and the last bare barrier.
        self._free: dict[int, int] = defaultdict(int)
        self._held: dict[int, int] = defaultdict(int)
        self._last_barrier = self._played = 0

    def channel_name(self, port: str | None) -> str | None:
        return None if port is None else self.ports.get(port, port)

    def new_frame(self, port: str | None, frequency: float | None, phase: float) -> Frame:
        """Without a frequency, the frame is at its channel's carrier."""
        start = self.calls[-1].start if self.calls else 0
        frame = Frame(port, None, 0.0, None, frequency or 0.0, start, phase_offset=phase)
        name = self.channel_name(port)
        if name is not None and (channel := self._channels.get(name)):
            if channel.carrier is None:
                raise QasmError(f"a frame on {name} needs its carrier: give the Device frequencies")
            frame.channel, frame.carrier = name, channel.carrier
            frame.qubit = channel.drives[0][0] if channel.drives else None
            if frequency is None:
                frame.frequency = channel.carrier / math.tau
            if not self.calls:
                self.frames[name].append(frame)
        if self.calls:
            self.calls[-1].frames.append(frame)
        self._set(frame, phase - self._carrier_phase(frame, start))
        return frame

    def phase(self, frame: Frame) -> float:
        """The oscillator's whole phase at the frame's own time."""
        time = self._free_at(frame)
        return (frame.ramps[-1].phase_at(time) + self._carrier_phase(frame, time)) % math.tau

    def change(self, frame: Frame, operation: str, value: float) -> None:
        self.require_port(frame)
        if self.is_measured(frame.qubit):
            return
        self._advance(frame, self._free_at(frame))
        lead = frame.ramps[-1].phase_at(frame.time)
        if operation == "set_phase" and self.dialect.is_braket:
            operation, value = "shift_phase", value - frame.phase_offset
        is_shift = operation.startswith("shift")
        match operation:
            case "set_phase":
                accrued = lead + self._carrier_phase(frame, frame.time) - frame.phase_offset
                if frame.channel and abs(math.remainder(accrued, math.tau)) > 1e-6:
                    self.dialect.note_difference(self.line, "set_phase")
                lead, frame.phase_offset = value - self._carrier_phase(frame, frame.time), value
            case "shift_phase":
                lead, frame.phase_offset = lead + value, frame.phase_offset + value
            case "set_frequency" | "shift_frequency":
                frame.frequency = value + (frame.frequency if is_shift else 0)
            case _:
                frame.scale = value + (frame.scale if is_shift else 0)
                return
        self._set(frame, lead)

    def play(self, frame: Frame, samples: Array) -> None:
        self.require_port(frame)
        if frame.channel is None:
            self.capture(frame, len(samples))
            return
        for qubit in (frame.qubit, *(self.calls[-1].qubits if self.calls else ())):
            if self.is_measured(qubit):
                raise QasmError(
                    f"this plays on {frame.channel} after the measurement of line "
                    f"{self._measured[qubit]}. Only a qubit's final measurement can be left out"
                )
        if frame.channel not in self._playable:
            raise QasmError(f"{frame.channel} involves a qubit that device leaves out")
        self._played += len(samples)
        if self._played > MAX_PLAYED:
            raise QasmError(f"the program plays more than the limit of {MAX_PLAYED} samples")
        if frame.scale != 1:
            with np.errstate(all="ignore"):
                samples = frame.scale * samples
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
            play = Play(start, samples, frame.ramps[-1], label, self.line, frame.qubit)
            self.plays[frame.channel].append(play)
            self.plays_outside_defcals |= not self.calls
            self.qubits_with_pulses.update(qubit for call in self.calls for qubit in call.qubits)
            self._note_activity(play.stop)

    def capture(self, frame: Frame, count: int) -> None:
        start = self._free_at(frame)
        self._read_out(self.qubit_read_by(frame), start)
        self._advance(frame, start + count)

    def qubit_read_by(self, frame: Frame) -> int | None:
        """The device's qubit that a readout on this frame measures, if the program shows it."""
        if self._measuring:
            return self._measuring[-1]
        if port := _READOUT.fullmatch(self.channel_name(frame.port) or ""):
            qubits: Sequence[int] = [int(port[1])]
        else:
            qubits = self.calls[-1].qubits if self.calls else []
        return qubits[0] if len(qubits) == 1 and qubits[0] in self.device.qubits else None

    @contextmanager
    def measurement(self, qubit: int | None) -> Iterator[None]:
        """Run a `measure`. It waits for everything before it, and holds up no other qubit."""
        known = qubit if qubit in self.device.qubits else None
        if not self.readouts.count:
            self._latest_before_readout = self.latest
        start, count = max(self._latest_before_readout, self._start()), self.readouts.count
        if qubit is not None:
            self._hold([qubit], start)
        self._measuring.append(known)
        yield
        if self.readouts.count == count:
            self._read_out(known, start)
        self._measuring.pop()
        if known is None:
            self.barrier_all(pause=1)  # Whatever follows is after the measurement, however short.
        else:
            self._measured.setdefault(known, self.line)

    def delay(self, count: int, frames: Sequence[Frame], qubits: Sequence[int]) -> None:
        """Frames wait each on its own clock; qubits start together."""
        qubits = [qubit for qubit in qubits if not self.is_measured(qubit)]
        start = self._earliest([], qubits)
        for frame in frames:
            if not self.is_measured(frame.qubit):
                self._occupy(frame, count, "delay")
                self._note_wait(count, frame.time, self._driven_qubits(frame))
        if qubits:
            self._hold(qubits, start + count)
            self._note_wait(count, start + count, qubits)
            names = [f"d{qubit}" for qubit in qubits if f"d{qubit}" in self._channels]
            self._record("delay", start, start + count, names)

    def delay_all(self, start: int, count: int, exempt: Sequence[int]) -> None:
        """Everything waits, also what is first used later. `exempt` qubits have had a defcal."""
        self._extend_to(start + count, [])
        self.barrier_all()
        self._note_wait(count, start + count, [q for q in self._free if not self.is_measured(q)])
        self.global_delays.append((start, start + count, exempt))

    def barrier(self, frames: Sequence[Frame], qubits: Sequence[int]) -> int:
        time = self._earliest(frames, qubits)
        for frame in frames:
            self._advance(frame, time)
        self._hold(qubits, time)
        return time

    def would_wait(self, frames: Sequence[Frame], qubits: Sequence[int]) -> bool:
        """Whether a barrier would hold one of these frames back."""
        time = self._earliest(frames, qubits)
        return any(self._free_at(frame) < time for frame in frames)

    def barrier_all(self, pause: int = 0) -> int:
        self._last_barrier = self.latest + pause
        self._extend_to(self._last_barrier, [])
        return self._last_barrier

    @contextmanager
    def call(self, label: str, frames: list[Frame], qubits: Sequence[int]) -> Iterator[Call]:
        """Run a defcal: it starts once its qubits and frames are free, and occupies the qubits."""
        start = max([self._earliest([], qubits), *(frame.time for frame in frames)])
        self.calls.append(call := Call(label, frames, qubits, start, start))
        for frame in frames:
            frame.time = start
        yield call
        self.calls.pop()
        self._extend_to(call.stop, qubits)
        self._record(label, start, int(min(call.stop, call.readout)), call.channels)

    def _read_out(self, qubit: int | None, time: int) -> None:
        if self._measuring and self.readouts.count:
            time = max(time, self.readouts.earliest.time)  # A later `measure` ends nothing sooner.
        self.readouts.add(qubit, time, self.line)
        for call in self.calls:
            call.readout = min(call.readout, time)

    def is_measured(self, qubit: int | None) -> bool:
        return qubit in self._measured and not self._measuring

    def _note_activity(self, stop: int) -> None:
        if not self._measuring:
            self._latest_before_readout = max(self._latest_before_readout, stop)

    def _note_wait(self, count: int, stop: int, qubits: Sequence[int]) -> None:
        for qubit in qubits if count and not self._measuring else ():
            self.readouts.add_wait(qubit, stop, None if self.calls else self.line)
            self._note_activity(stop)

    def _reads_out(self, port: str | None) -> bool:
        name = self.channel_name(port)
        return name is None or bool(_READOUT.fullmatch(name))

    def require_port(self, frame: Frame) -> None:
        if frame.channel is None and not (self._measuring or self._reads_out(frame.port)):
            raise QasmError(
                f"the port {frame.port} is none of the device's channels, which are "
                f"{', '.join(self._playable)}. Map it to one in ports, as "
                f"ports={{{frame.port!r}: {self._playable[0]!r}}}, or to None if it reads out"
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
        if time > MAX_SAMPLES and not self.readouts.count:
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
