"""A circuit that gives measured bits, with the errors of its gates and waits in every branch."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ... import _checks
from ...pulses.device.device import Device, require_usable
from ...pulses.model.control_noise import ControlNoise
from ...pulses.model.sources import relaxation_rates, zz_couplings
from ..errors.gate_errors import GateErrors
from ..errors.locations import Location, Operation
from .gate_operations import OperationMaker
from .gate_warnings import gate_warnings
from .light_cone import light_cone
from .timetable import Conditional, Event, ScheduledGate, Timetable, flattened

# The largest error in a probability that the unknown moment of a decay may cause through zz.
_DECAY_TIMING_ERROR = 0.002
_MOST_CUTS = 2000


class Branch(NamedTuple):
    """The circuit, or one branch of a condition, from the sample `start` to `stop`.

    Attributes:
        inner: For the `id` of each condition among `events`, the numbers of its branches.
    """

    events: list[Event]
    start: int
    stop: int
    inner: dict[int, list[int]]


class MeasuredCircuit:
    """The light cone of a timetable's measurements. One noise path serves all of its branches.

    Attributes:
        qubits: Those that can influence a measurement. No others are simulated.
        final: The measurements that nothing depends on. They are in no branch.
        branches: The circuit itself is number 0.
        operations, locations: Those of each branch.

    Raises:
        NotApplicable: A calibrated gate acts on too many qubits.
    """

    def __init__(self, timetable: Timetable, noise: ControlNoise) -> None:
        events, device = timetable.events, timetable.device
        for message in gate_warnings(flattened(events), device):
            _checks.warn(message, UserWarning)
        events = light_cone(events, (pair for pair, rate in (noise.zz or {}).items() if rate))
        if not events:
            raise ValueError(
                "The circuit measures nothing, so it has no counts. Add measure_all()."
            )
        self.qubits = tuple(sorted({q for event in flattened(events) for q in event.qubits}))
        require_usable(device, self.qubits)
        coupled = zz_couplings(noise, device, self.qubits)[0]
        events, self.final = _split_final_measurements(events, coupled)
        duration = max([0, *(e.stop for e in events), *(e.start for e in self.final)])
        self.branches: list[Branch] = []
        self._add_branch(events, 0, duration, _longest_waits(device, noise, self.qubits))
        make = OperationMaker(device)
        self.operations = [self._operations_of(branch, make) for branch in self.branches]
        main, *others = self.operations
        ends = {each.qubits[0]: each.start for each in self.final}
        self.errors = GateErrors(
            main, device, noise, self.qubits, duration, ends=ends, alternatives=others
        )
        self.locations = [self.errors.locations, *self.errors.alternatives]

    def steps(self, number: int) -> Iterator[Location | Event]:
        """A branch in order: gates, waits and crosstalk as locations, and the rest as events."""
        branch, resume = self.branches[number], 0
        for location in self.locations[number]:
            if location.operation is None:
                # Waits outside the branch, and during a condition, belong to other branches.
                if max(branch.start, resume) <= location.start < branch.stop:
                    yield location
            elif 0 <= (index := location.operation - 1) < len(branch.events):
                if isinstance(event := branch.events[index], Conditional):
                    resume = event.stop
                    yield event
                elif event.kind != "delay":
                    yield location if event.kind == "gate" else event

    def _add_branch(
        self, events: list[Event], start: int, stop: int, longest: dict[int, int]
    ) -> int:
        events = _with_cuts(events, start, stop, longest)
        number, branch = len(self.branches), Branch(events, start, stop, {})
        self.branches.append(branch)
        for event in branch.events:
            if isinstance(event, Conditional):
                branch.inner[id(event)] = [
                    self._add_branch(each, event.start, event.stop, longest)
                    for each in event.branches
                ]
        return number

    def _operations_of(self, branch: Branch, make: OperationMaker) -> list[Operation]:
        """One for each event, between two markers that cut every wait at the branch's edges."""
        listed = [Operation("edge", self.qubits, branch.start, branch.start)]
        for event in branch.events:
            if isinstance(event, Conditional):
                listed.append(Operation("condition", self.qubits, event.start, event.stop))
            elif event.kind == "gate":
                listed.append(make(event))
            else:
                listed.append(Operation(event.name, event.qubits, event.start, event.stop))
        return [*listed, Operation("edge", self.qubits, branch.stop, branch.stop)]


def _longest_waits(device: Device, noise: ControlNoise, qubits: Sequence[int]) -> dict[int, int]:
    """In samples, for the qubits whose decay changes the phase that `zz` gives a neighbour.

    A decay is placed at the start of its wait. For a wait t, that errs by at most the smaller of
    ζt/2 and t/T1 in the neighbour's coherence, however many such waits there are.
    """
    couplings, _ = zz_couplings(noise, device, qubits)
    longest = {}
    for qubit in qubits:
        zz = sum(abs(rate) for pair, rate in couplings.items() if qubit in pair)
        if zz and (decay := relaxation_rates(device, qubit)[0]):
            longest[qubit] = math.ceil(2 * _DECAY_TIMING_ERROR / min(zz / 2, decay) / device.dt)
    return longest


def _with_cuts(events: list[Event], start: int, stop: int, longest: dict[int, int]) -> list[Event]:
    """With delays of no length, which cut these qubits' waits into pieces of at most `longest`."""
    free, listed = dict.fromkeys(longest, start), list[Event]()

    def cut(qubit: int, until: int) -> None:
        # A qubit has decayed for certain long before the limit is reached.
        for time in range(free[qubit], until, longest[qubit])[1:_MOST_CUTS]:
            listed.append(ScheduledGate.wait(qubit, time, 0))

    for event in events:
        for qubit in longest.keys() & (longest if isinstance(event, Conditional) else event.qubits):
            cut(qubit, event.start)
            free[qubit] = event.stop
        listed.append(event)
    for qubit in longest:
        cut(qubit, stop)
    return listed


def _split_final_measurements(
    events: list[Event], coupled: Iterable[tuple[int, int]]
) -> tuple[list[Event], list[ScheduledGate]]:
    """A measurement is final if nothing later uses its qubit or its bit.

    A measured qubit still shifts its neighbours through `zz`, so their later gates count as a use.
    """
    last_gate = {qubit: e.stop for e in flattened(events) if e.kind == "gate" for qubit in e.qubits}
    felt_until: dict[int, int] = defaultdict(int)
    for pair in coupled:
        for qubit, neighbour in (pair, pair[::-1]):
            felt_until[qubit] = max(felt_until[qubit], last_gate.get(neighbour, 0))
    rest: list[Event] = []
    final: list[ScheduledGate] = []
    qubits, clbits = set[int](), set[int]()
    for index, event in reversed(list(enumerate(events))):
        if isinstance(event, Conditional):
            return events[: index + 1] + rest[::-1], final[::-1]
        unused = qubits.isdisjoint(event.qubits) and clbits.isdisjoint(event.clbits)
        if event.kind == "measure" and unused and event.start >= felt_until[event.qubits[0]]:
            final.append(event)
        else:
            rest.append(event)
        qubits.update(event.qubits)
        clbits.update(event.clbits)
    return rest[::-1], final[::-1]
