"""What each channel plays once its phase and frequency changes are applied."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import PPoly

from ... import _checks
from ..._types import Array
from ..device.device import Device
from ..device.device_parts import Channel
from ..program.program import Instruction, PulseProgram

_WIDEST_TURN = 0.5
_CARRIER_ERROR = 1e-9


@dataclass(eq=False)
class Signal:
    """One channel, whose voltage is Re[samples(t)·exp(i·carrier·t)].

    Attributes:
        samples: One for each dt, or None if the channel plays nothing.
        peaks: The largest modulus played at each offset from the carrier, in rad/s.
        phase: The frame's phase after the program, relative to the carrier.
        frames: That phase at each sample of each ideal pulse in which the channel takes part.
    """

    samples: Array | None = None
    peaks: dict[float, float] = field(default_factory=dict)
    phase: float = 0.0
    frames: dict[Instruction, Array] = field(default_factory=dict)


def render(program: PulseProgram, device: Device) -> dict[str, Signal]:
    """The signal of every channel that the program names."""
    if not math.isclose(program.dt, device.dt, rel_tol=1e-9):
        raise ValueError(f"program has dt = {program.dt:.9g} s, but device has {device.dt:.9g} s")
    steps: dict[str, list[Instruction]] = {name: [] for name in program.channels}
    if unknown := [name for name in steps if name not in device._channels]:
        raise ValueError(
            f"program uses the channels {unknown}, which device lacks; it has "
            f"{', '.join(playable(device))}. A control channel needs an entry in controls."
        )
    _checks.require_memory(
        16 * program.duration * len(steps), "The program's samples", "Use a shorter program"
    )
    for step in program.instructions:
        for name in step.channels:
            steps[name].append(step)
    return {name: _signal(name, own, program.duration, device) for name, own in steps.items()}


def playable(device: Device) -> list[str]:
    present = set(device.qubits)
    return [name for name, c in device._channels.items() if c.qubits <= present]


def _signal(name: str, steps: list[Instruction], duration: int, device: Device) -> Signal:
    signal = Signal()
    # The phase at time t is `phase + accrued + offset·t`; set_phase replaces only the first.
    phase = accrued = offset = 0.0
    for step in steps:
        if step.kind == "play":
            ibm = device.envelope == "ibm" and step.ibm_samples is not None
            envelope = step.ibm_samples if ibm else step.value
            if not envelope.any():
                continue
            if abs(offset) * device.dt > math.pi:
                raise ValueError(
                    f"{name} plays {offset / math.tau:.4g} Hz from its carrier, past the "
                    f"{0.5 / device.dt:.4g} Hz that its samples can carry. Frequencies in a "
                    "program are in hertz; to move the carrier itself, give the Device carriers."
                )
            if signal.samples is None:
                signal.samples = np.zeros(duration, dtype=complex)
            angles = phase + accrued + offset * device.dt * np.arange(step.start, step.stop)
            signal.samples[step.start : step.stop] = envelope * np.exp(1j * angles)
            signal.peaks[offset] = max(signal.peaks.get(offset, 0.0), np.abs(envelope).max())
        elif step.kind == "ideal":
            turned = offset * device.dt * np.arange(step.start, step.stop)
            signal.frames[step] = phase + accrued + turned
        elif step.kind == "shift_phase":
            phase += step.value
        elif step.kind == "set_phase":
            phase = step.value
        elif step.kind != "delay":
            change = _frequency_change(step, device._channels[name], offset)
            accrued -= change * step.start * device.dt
            offset += change
    signal.phase = phase + accrued + offset * duration * device.dt
    return signal


def _frequency_change(step: Instruction, channel: Channel, offset: float) -> float:
    if step.kind == "shift_frequency":
        return math.tau * step.value
    if channel.carrier is None:
        raise ValueError(
            f"set_frequency on {step.channel} needs its carrier: give the Device frequencies"
        )
    return math.tau * step.value - channel.carrier - offset


def modulated(samples: Array, dt: float, detuning: float, *, even: bool) -> PPoly:
    """samples(t)·exp(i·detuning·t) as a piecewise polynomial, to 1e-9.

    Unless its knots must be `even`, stretches on which it is constant become one piece.
    """
    parts = max(1, math.ceil(abs(detuning) * dt / _WIDEST_TURN))
    width, turn = dt / parts, detuning * dt / parts
    degree = 0
    while 2 * (abs(turn) / 4) ** (degree + 1) / math.factorial(degree + 1) > _CARRIER_ERROR:
        degree += 1
    _checks.require_memory(
        64 * len(samples) * parts * (degree + 1),
        f"A drive {detuning / math.tau:.3g} Hz from the frame's frequency",
        "Check that the device's frequencies are in rad/s",
    )
    values = np.repeat(samples, parts)
    pieces = np.arange(len(values))
    if not even:
        repeats = (values[1:] == values[:-1]) & ((values[1:] == 0) | (turn == 0))
        pieces = pieces[np.r_[True, ~repeats]]
    nodes = (1 + np.polynomial.chebyshev.chebpts1(degree + 1)) / 2
    shape = np.linalg.solve(np.vander(nodes), np.exp(1j * turn * nodes))
    shape /= width ** np.arange(degree, -1, -1)
    starts = values[pieces] * np.exp(1j * turn * pieces)
    return PPoly(np.outer(shape, starts), np.r_[pieces, len(values)] / parts * dt)
