"""Give each instruction of a circuit its start time: as soon as its qubits are free.

Times are in the device's samples, and the circuit's qubit i is the device's qubit i.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from ...pulses.device.device import Device, gate_table
from ...pulses.device.gate_table import look_up
from .gate_pulses import GateDefinition, GatePulse


class ScheduledGate(NamedTuple):
    """A gate, delay, measurement or reset, and the sample at which it starts."""

    name: str
    qubits: tuple[int, ...]
    angles: tuple[float, ...]
    label: str | None
    start: int
    played: GatePulse
    definition: GateDefinition | None = None
    clbits: tuple[int, ...] = ()

    @classmethod
    def wait(cls, qubit: int, start: int, samples: int) -> "ScheduledGate":
        return cls("delay", (qubit,), (), None, start, GatePulse("idle", samples))

    @property
    def stop(self) -> int:
        return self.start + self.played.duration

    @property
    def kind(self) -> str:
        """One of "gate", "delay", "measure" and "reset"."""
        if self.played.origin in ("measure", "reset"):
            return self.played.origin
        return "delay" if self.name == "delay" else "gate"


class Conditional(NamedTuple):
    """An `if` or a `switch`. It lasts as long as its longest branch, whichever is taken.

    Attributes:
        condition: What chooses the branch, in the front end's own terms.
    """

    condition: Any
    start: int
    stop: int
    branches: tuple[list["Event"], ...]


Event = ScheduledGate | Conditional


class Timetable:
    """A circuit's instructions in time. A front end adds them in the circuit's order.

    Args:
        width: The number of the circuit's qubits.

    Attributes:
        events: In the order in which they were added.
        clock: The sample at which each qubit's last instruction ends.
        written: The sample at which each classical bit's last measurement starts.
        phase: The circuit's global phase.
    """

    def __init__(self, width: int, device: Device) -> None:
        self.width, self.device, self.phase = width, device, 0.0
        self.events: list[Event] = []
        self.clock: dict[int, int] = defaultdict(int)
        self.written: dict[int, int] = {}

    def add(
        self,
        name: str,
        qubits: tuple[int, ...],
        played: GatePulse,
        definition: GateDefinition | None = None,
        label: str | None = None,
        clbits: tuple[int, ...] = (),
    ) -> None:
        """Add an instruction. One that writes to `clbits` keeps its order on the first of them."""
        start = max([self.clock[qubit] for qubit in qubits], default=0)
        if clbits:
            start = self.written[clbits[0]] = max(start, self.written.get(clbits[0], 0))
        for qubit in qubits:
            self.clock[qubit] = start + played.duration
        angles = definition.angles if definition else ()
        self.events.append(
            ScheduledGate(name, qubits, angles, label, start, played, definition, clbits)
        )

    def add_readout(
        self, name: str, kinds: Sequence[str], qubit: int, clbits: tuple[int, ...] = ()
    ) -> None:
        """Add an instruction whose parts are `kinds`: "measure", "reset", or both in that order.

        It lasts as long as the device says for `name`, or else as long as its parts.
        """
        durations = gate_table(self.device).durations
        if (own := look_up(durations, name, (qubit,))) is not None:
            seconds = [own, 0]
        else:
            seconds = [look_up(durations, kind, (qubit,)) or 0 for kind in kinds]
        for kind, length in zip(kinds, seconds, strict=False):
            played = GatePulse(kind, round(length / self.device.dt))
            self.add(name, (qubit,), played, clbits=clbits if kind == "measure" else ())

    def barrier(self, qubits: Sequence[int]) -> int:
        """Let these qubits wait for each other, and return the sample at which all are free."""
        latest = max((self.clock[qubit] for qubit in qubits), default=0)
        self.clock.update(dict.fromkeys(qubits, latest))
        return latest

    def add_box(self, qubits: Sequence[int], samples: int, fill: Callable[[], None]) -> None:
        """Add what `fill` adds, and then delays, so that all of it takes this many samples."""
        start = self.barrier(qubits)
        fill()
        if (needed := max([start, *(self.clock[qubit] for qubit in qubits)]) - start) > samples:
            raise ValueError(
                f"program has a box of {samples} samples whose content takes {needed}. Make it "
                "longer, or give it no duration."
            )
        for qubit in qubits:
            self.add("delay", (qubit,), GatePulse("idle", start + samples - self.clock[qubit]))

    def add_conditional(self, condition: Any, fills: Iterable[Callable[[], None]]) -> None:
        """Add a `Conditional`, with one branch for what each of `fills` adds."""
        # The controller decides for the whole device, so every qubit waits at both ends.
        everyone, outer, branches = range(self.width), self.events, []
        start = stop = self.barrier(everyone)
        for fill in fills:
            self.clock.update(dict.fromkeys(everyone, start))
            self.events = []
            fill()
            branches.append(self.events)
            stop = max(stop, self.barrier(everyone))
        self.clock.update(dict.fromkeys(everyone, stop))
        self.events = outer
        outer.append(Conditional(condition, start, stop, tuple(branches)))


def flattened(events: Sequence[Event]) -> list[ScheduledGate]:
    """The instructions of all branches."""
    found: list[ScheduledGate] = []
    for event in events:
        if isinstance(event, Conditional):
            found += [each for branch in event.branches for each in flattened(branch)]
        else:
            found.append(event)
    return found
