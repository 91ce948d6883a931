"""Turn the frames of each port into the one frame that a channel of a PulseProgram has."""

import math
from collections.abc import Iterator

import numpy as np

from ... import _checks
from ..._types import Array
from ..program.program import MAX_SAMPLES, Instruction, PulseProgram, Span
from .errors import QasmError
from .timeline import FrameTimeline, PhaseRamp, Play

_MAX_PHASE_LAG = 0.1


def assemble(timeline: FrameTimeline, name: str) -> PulseProgram:
    end = _end(timeline)
    spans = [*timeline.spans, *_global_delays(timeline)]
    if not timeline.channels:
        raise QasmError("the program does nothing on the device; a defcal acts only when called")
    dt = timeline.device.dt
    steps: list[Instruction] = []
    for channel in sorted(timeline.channels):
        plays = timeline.plays[channel]
        _warn_of_lag(channel, plays, dt)
        steps += _instructions(channel, plays, _reference_frame(timeline, channel, end), end, dt)
    spans = [s._replace(stop=min(s.stop, end)) for s in spans if s.start < end]
    spans.sort(key=lambda span: span.start)
    return PulseProgram(dt, steps, duration=end, name=name, spans=spans)


def _end(timeline: FrameTimeline) -> int:
    if not timeline.readouts.count:
        return timeline.latest
    last_pulse = 0
    for channel, plays in timeline.plays.items():
        for play in plays:
            last_pulse = max(last_pulse, play.stop)
            if (readout := timeline.readouts.of(play.qubit)) and play.stop > readout.time:
                raise QasmError(
                    f"this plays on {channel} until sample {play.stop}, after the measurement of "
                    f"line {readout.line} begins at {readout.time}. Only a qubit's final "
                    "measurement can be left out. Put a barrier before a readout that should "
                    "wait; if it is of another qubit, map its port to that qubit's m0, m1, ...",
                    play.line,
                )
    if (end := timeline.readouts.end(last_pulse)) > MAX_SAMPLES:
        raise QasmError(f"the program lasts {end} samples, past the limit of {MAX_SAMPLES}")
    return end


def _global_delays(timeline: FrameTimeline) -> Iterator[Span]:
    """A delay without operands is of the qubits in use, or of all if there is nothing else."""
    drives = {f"d{qubit}": qubit for qubit in timeline.device.qubits}
    if timeline.global_delays and not timeline.channels:
        timeline.channels.update(drives)
    for start, stop, exempt in timeline.global_delays:
        names = [name for name in sorted(timeline.channels) if drives.get(name, -1) not in exempt]
        if names and stop > start:
            yield Span("delay", start, stop, tuple(names))


def _reference_frame(timeline: FrameTimeline, channel: str, end: int) -> PhaseRamp:
    """The frame in which the result is seen: the one that was declared nearest to the carrier."""
    if not (frames := timeline.frames[channel]):
        return PhaseRamp(0, 0.0, 0.0)
    frame = min(frames, key=lambda frame: (abs(frame.ramps[0].detuning), not frame.used))
    if readout := timeline.readouts.of(frame.qubit):
        end = min(end, readout.time)
    return next(ramp for ramp in reversed(frame.ramps) if ramp.time <= end)


def _instructions(
    channel: str, plays: list[Play], final: PhaseRamp, end: int, dt: float
) -> Iterator[Instruction]:
    current = PhaseRamp(0, 0.0, 0.0)
    for group in _overlapping(plays):
        first = group[0]
        if first.ramp != current:
            yield from _retuned(channel, first.start, current, first.ramp, dt)
        current = first.ramp
        yield Instruction("play", channel, first.start, _summed(group), label=first.label)
    # Also when nothing changes, since this marks a channel that only waits as being in use.
    yield from _retuned(channel, end, current, final, dt)


def _retuned(
    channel: str, time: int, old: PhaseRamp, new: PhaseRamp, dt: float
) -> Iterator[Instruction]:
    if new.detuning != old.detuning:
        yield Instruction(
            "shift_frequency", channel, time, (new.detuning - old.detuning) / (math.tau * dt)
        )
    shift = math.remainder(new.phase_at(time) - old.phase_at(time), math.tau)
    yield Instruction("shift_phase", channel, time, shift)


def _overlapping(plays: list[Play]) -> list[list[Play]]:
    groups: list[list[Play]] = []
    stop = 0
    for play in sorted(plays, key=lambda play: play.start):
        if play.start >= stop:
            groups.append([])
        groups[-1].append(play)
        stop = max(stop, play.stop)
    return groups


def _summed(group: list[Play]) -> Array:
    """Plays that overlap, as seen from the frame of the first."""
    first = group[0]
    if len(group) == 1:
        return first.samples
    total = np.zeros(max(play.stop for play in group) - first.start, complex)
    for play in group:
        times = np.arange(play.start, play.stop)
        lead = play.ramp.phase_at(times) - first.ramp.phase_at(times)
        total[times - first.start] += play.samples * np.exp(1j * lead)
    return total


def _warn_of_lag(channel: str, plays: list[Play], dt: float) -> None:
    worst = max(plays, key=lambda play: abs(play.ramp.detuning), default=None)
    if worst is not None and (lag := abs(worst.ramp.detuning) / 2) > _MAX_PHASE_LAG:
        _checks.warn(
            f"Line {worst.line} plays {lag / (math.pi * dt):.4g} Hz from the carrier of {channel}. "
            "Its phase is held for each sample, so against a continuous oscillator the tone lags "
            f"by {lag:.2g} rad and is {1 - math.sin(lag) / lag:.1%} weaker. A Device with a "
            "smaller dt, or with that carrier, reduces this."
        )
