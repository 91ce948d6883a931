"""A circuit that has a fidelity: its gates in time, and the qubits that it uses."""

import copy
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ...pulses.device.device import Device, channels_of, require_usable
from ...pulses.device.device_parts import qubit_numbers
from ...pulses.dynamics.dynamics import Dynamics
from ...pulses.dynamics.ideal import idealised
from ...pulses.model.noisy_program import warn_and_keep
from ...pulses.program.program import Instruction, PulseProgram, Span
from .gate_warnings import gate_warnings
from .pulse_check import after_gates, checked
from .timetable import ScheduledGate, Timetable, flattened


class Layouts(NamedTuple):
    """The physical qubit of each qubit as written, before and after routing."""

    initial: tuple[int, ...]
    final: tuple[int, ...]


class ScheduledCircuit:
    """A timetable without conditions, from its leading resets to its final measurements.

    Args:
        qubits: As in `estimate`.
        padded: The qubits that hold only what a scheduler filled in. They are left out, unless
            `qubits` lists them.

    Attributes:
        gates: In the order of the circuit, without delays, measurements and resets.
        model: The device itself if any gate plays samples, and otherwise its ideal qubits.
        qubits: Those that are simulated, least significant first.
        duration: In samples.
        ends: For each of `qubits`, the sample at which its noise stops: where its measurement
            begins, or else `duration`.
        initial_layout: The physical qubit of each qubit as written, or None without a layout.
        final_layout: The same after routing.
        scheduled: Whether a scheduler is known to have run on it.
        warnings: The messages of the warnings given here.
    """

    def __init__(
        self,
        timetable: Timetable,
        name: str,
        qubits: Any = None,
        *,
        placed: Layouts | None = None,
        scheduled: bool = False,
        padded: Collection[int] = (),
    ) -> None:
        self.name, self.num_qubits, self.scheduled = name, timetable.width, scheduled
        self.device, self._phase = timetable.device, timetable.phase
        self.warnings: list[str] = []
        self.initial_layout = placed.initial if placed else None
        self.final_layout = placed.final if placed else None

        events = flattened(timetable.events)
        active = qubits is None or (isinstance(qubits, str) and qubits == "active")
        self._sorted = active
        chosen = () if active else qubit_numbers(qubits)
        padded = set(padded) - set(chosen)
        if decoupled := sorted({e.qubits[0] for e in events if e.kind == "gate"} & padded):
            self._report_decoupling(decoupled, events, active)
        events = _between_reset_and_measurement([e for e in events if e.qubits[0] not in padded])
        self.gates = [event for event in events if event.kind == "gate"]
        self.plays_samples = any(gate.played.plays_samples for gate in self.gates)
        self.model = self.device if self.plays_samples else idealised(self.device)
        self.qubits = self._simulated(chosen, events)
        for message in gate_warnings(events, self.device):
            self.warn(message)

        measured = {e.qubits[0]: e for e in events if e.kind == "measure"}
        delays = [e for e in events if e.kind == "delay" and e.qubits[0] in self.qubits]
        # With a measurement, the delays that pad other qubits during the read-out do not count.
        ends = [each.start for each in measured.values()] or [delay.stop for delay in delays]
        self.duration = max([0, *ends, *(gate.stop for gate in self.gates)])
        self.ends = {q: measured[q].start if q in measured else self.duration for q in self.qubits}
        self._delays = [delay for delay in delays if delay.start < min(delay.stop, self.duration)]
        finish = max([self.duration, *(each.stop for each in measured.values())])
        # Padding outlasts the read-out only if the device does not know how long that takes.
        padding = scheduled and not all(each.played.duration for each in measured.values())
        if not padding and (late := {d.qubits[0] for d in delays if d.stop > 1.01 * finish}):
            self.warn(
                f"The qubits {sorted(late)} still wait after the last measurement, and that part "
                "of their delays is left out. For it to count, measure them too."
            )

    def warn(self, message: str) -> None:
        """Warn, and keep the message for the annotation."""
        warn_and_keep(self.warnings, message)

    def _report_decoupling(
        self, qubits: list[int], events: list[ScheduledGate], active: bool
    ) -> None:
        """Warn of dropping gates, unless the layout or the measurements show them to be idle."""
        known = self.initial_layout is not None and not set(qubits) & set(self.initial_layout)
        if active and not known and not any(event.kind == "measure" for event in events):
            self.warn(
                f"The qubits {qubits} hold only what looks like a scheduler's dynamical "
                "decoupling, and are left out. To choose which are simulated, pass qubits."
            )

    def _simulated(self, given: tuple[int, ...], events: list[ScheduledGate]) -> tuple[int, ...]:
        chosen = given or tuple(sorted({qubit for event in events for qubit in event.qubits}))
        if not chosen:
            raise ValueError("program has no gate, delay or measurement on any qubit")
        if missing := sorted({qubit for gate in self.gates for qubit in gate.qubits} - set(chosen)):
            raise ValueError(f"qubits leaves out {missing}, on which program has gates")
        require_usable(self.device, chosen)
        return chosen

    def with_qubits(self, extra: Iterable[int]) -> "ScheduledCircuit":
        """A copy that also simulates these qubits, which wait throughout if they are new."""
        added = [qubit for qubit in dict.fromkeys(extra) if qubit not in self.qubits]
        require_usable(self.device, added)
        wider, qubits = copy.copy(self), (*self.qubits, *added)
        wider.qubits = tuple(sorted(qubits)) if self._sorted else qubits
        wider.ends = self.ends | dict.fromkeys(added, self.duration)
        return wider

    @property
    def permuted(self) -> bool:
        """Whether the layout puts the qubits in another order than they were written."""
        placed = [qubit for qubit in self.initial_layout or () if qubit in self.qubits]
        return placed != [qubit for qubit in self.qubits if qubit in placed]

    def intended(self) -> Array | None:
        """The matrix that the gates stand for, or None if one of them does not say."""
        return after_gates(self.gates, self.qubits, np.eye(2 ** len(self.qubits)))

    def program(self) -> PulseProgram:
        timed = sorted(self.gates + self._delays, key=lambda each: each.start)
        return assemble(timed, self.device, self.duration, self.name, self._phase)

    def dynamics(self) -> Dynamics:
        return checked(Dynamics(self.program(), self.model, self.qubits), self.gates)


def _between_reset_and_measurement(events: list[ScheduledGate]) -> list[ScheduledGate]:
    """Without leading resets and their time, and without what follows a qubit's measurement."""
    kept, driven, measured, origin = [], set[int](), set[int](), 0
    for event in events:
        kind, qubit = event.kind, event.qubits[0]
        if kind == "gate":
            if early := measured.intersection(event.qubits):
                raise ValueError(
                    f"program applies {event.name!r} to qubit {min(early)} after measuring it. A "
                    "mid-circuit measurement has no noiseless reference for a fidelity. Simulator "
                    "runs such circuits and gives counts."
                )
            driven.update(event.qubits)
        elif qubit in measured:
            continue
        elif kind == "measure":
            measured.add(qubit)
        elif kind == "reset":
            if qubit in driven:
                raise ValueError(
                    f"program has {event.name!r} on qubit {qubit} after a gate, and then has no "
                    "noiseless reference for a fidelity. Simulator runs such circuits and gives "
                    "counts."
                )
            origin = max(origin, event.stop)
            continue
        kept.append(event)
    origin = min([origin, *(e.start for e in kept if e.kind != "delay")]) if origin else 0
    return [_earlier(event, origin) for event in kept] if origin else kept


def _earlier(event: ScheduledGate, samples: int) -> ScheduledGate:
    """A delay that then begins before 0 is cut."""
    start, stop = max(event.start - samples, 0), max(event.stop - samples, 0)
    played = event.played._replace(duration=stop - start) if event.kind == "delay" else event.played
    return event._replace(start=start, played=played)


def alone(gate: ScheduledGate, device: Device) -> Dynamics:
    """One gate on its own qubits, the first of which is the least significant."""
    program = assemble([gate._replace(start=0)], device, gate.played.duration, gate.name, 0.0)
    model = device if gate.played.plays_samples else idealised(device)
    return checked(Dynamics(program, model, gate.qubits), [gate])


def assemble(
    timed: list[ScheduledGate], device: Device, duration: int, name: str, phase: float
) -> PulseProgram:
    playing = {step.channel for each in timed for step in each.played.steps}
    steps, spans = [], []
    for each in timed:
        played, stop = each.played, min(each.stop, duration)
        channels = tuple(f"d{qubit}" for qubit in each.qubits)
        steps += [replace(step, start=each.start + step.start) for step in played.steps]
        if not played.steps and (stop > each.start or played.origin == "idle"):
            steps.append(Instruction("delay", channels[0], each.start, stop - each.start))
        # A virtual Z turns the frame of every channel that runs at the qubit's carrier.
        for channel in sorted({channels[0], *playing} & set(channels_of(device))):
            weight = dict(channels_of(device)[channel].oscillators).get(each.qubits[0], 0)
            if weight * played.frame:
                steps.append(Instruction("shift_phase", channel, stop, -weight * played.frame))
        if stop > each.start:
            spans.append(Span(each.label or each.name, each.start, stop, channels))
    phase += sum(each.played.phase for each in timed)
    return PulseProgram(
        device.dt,
        steps,
        duration=duration,
        name=name,
        spans=spans,
        phase_sign=1,
        global_phase=phase,
    )
