"""The instructions of a scheduled circuit that can change what it measures.

A measurement depends on the earlier instructions on its qubit, back to a reset, and each of those
on the earlier ones on its own qubits. A coupling ζ·n n turns a qubit's phase by its neighbour's
population, which a later gate can reveal. So a gate also depends on whatever starts on a neighbour
before that gate ends. Leaving out all the rest changes no probability.
"""

import heapq
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence

from .timetable import Conditional, Event, ScheduledGate, flattened


def light_cone(events: Sequence[Event], coupled: Iterable[tuple[int, int]]) -> list[Event]:
    """Those of `events` that can reach a measurement, at their own times and without delays.

    Args:
        coupled: The pairs of qubits that have a `zz`.
    """
    listed = [event for event in flattened(events) if event.kind != "delay"]
    # A reset within a branch may not happen.
    certain = {id(e) for e in events if isinstance(e, ScheduledGate) and e.kind == "reset"}
    timelines: dict[int, list[int]] = defaultdict(list)
    earlier: list[list[int]] = []
    for index, event in enumerate(listed):
        inherited = () if id(event) in certain else event.qubits
        earlier.append([timelines[qubit][-1] for qubit in inherited if timelines[qubit]])
        for qubit in event.qubits:
            timelines[qubit].append(index)
    neighbours = defaultdict(list)
    for first, second in coupled:
        neighbours[first].append(second)
        neighbours[second].append(first)

    # Until when each instruction matters, and each qubit's population. Taking the latest time first
    # settles most of them in one visit.
    matters: dict[int, int] = {}
    felt: dict[int, int] = defaultdict(int)
    pending = sorted((-e.stop, index) for index, e in enumerate(listed) if e.kind == "measure")
    while pending:
        negated, index = heapq.heappop(pending)
        if matters.get(index, -1) >= (until := -negated):
            continue
        matters[index], event = until, listed[index]
        for other in earlier[index]:
            heapq.heappush(pending, (-listed[other].stop, other))
        near = (n for qubit in event.qubits for n in neighbours[qubit] if event.kind == "gate")
        for neighbour in (n for n in near if felt[n] < until):
            felt[neighbour] = until
            for other in (each for each in timelines[neighbour] if listed[each].start < until):
                heapq.heappush(pending, (-min(listed[other].stop, until), other))
    return list(_only(events, {id(listed[index]) for index in matters}))


def _only(events: Sequence[Event], kept: Collection[int]) -> Iterator[Event]:
    """The instructions that have these ids, and the conditions that hold any of them."""
    for event in events:
        if isinstance(event, Conditional):
            branches = tuple(list(_only(branch, kept)) for branch in event.branches)
            if any(branches):
                yield event._replace(branches=branches)
        elif id(event) in kept:
            yield event
