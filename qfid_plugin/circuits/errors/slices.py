"""Gates cut into slices of time, whose errors multiply to the higher orders within each pulse.

A slice's error is the product of two exponentials, exp(−i∫H·(1/2 ± 2u) dt), where u runs from −1/2
to 1/2 over the slice. This is the commutator-free Magnus scheme of order four. The commutator of
the two factors is the second Magnus term, for every pair of sources, yet all angles stay linear in
the noise. Crosstalk overlaps with other errors, so half of it goes before a factor and half after
it, in mirrored order. Waits commute with all that happens meanwhile, and stay whole.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._types import Array
from . import paulis
from .locations import Location, Part


class Factor(NamedTuple):
    """A share of the error that a location has during a part of its time."""

    location: Location
    part: Part
    share: float = 1.0


def is_cut(location: Location) -> bool:
    """Whether a location's error may fail to commute with itself, or with a simultaneous one."""
    if location.coupling is not None:
        return bool(location.coupling.turning)
    return bool(location.paulis) and location.response is not None and location.response.turns


def factors(locations: Sequence[Location], slices: int) -> Iterator[tuple[float, Factor]]:
    """The factors of the locations that are cut, with their times, and in order for equal times.

    Args:
        slices: The fewest slices in a gate.
    """
    cut = [each for each in locations if is_cut(each)]
    coupled = {q for each in cut if each.coupling for q in each.coupling.qubits}
    # Errors that overlap need the same slices.
    shared = [each for each in cut if each.coupling or not coupled.isdisjoint(each.qubits)]
    edges = sorted({time for each in shared for time in (each.start, each.stop)})
    place = {time: index for index, time in enumerate(edges)}
    active = defaultdict(list)
    for each in shared:
        for index in range(place[each.start], place[each.stop]):
            active[edges[index], edges[index + 1]].append(each)
    spans = list(active.items())
    spans += [
        ((each.start, each.stop), [each])
        for each in cut
        if not each.coupling and coupled.isdisjoint(each.qubits)
    ]
    for (start, stop), members in spans:
        playing = (gate for m in members for gate in (m.coupling.turning if m.coupling else [m]))
        shortest = min(gate.stop - gate.start for gate in playing)
        count = math.ceil(slices * (stop - start) / shortest)
        crosstalk = [(each, 0.5) for each in members if each.coupling]
        gates = [(each, 1.0) for each in members if not each.coupling]
        order = [*crosstalk, *gates, *crosstalk[::-1]]
        if not gates:
            order[len(crosstalk) - 1 : len(crosstalk) + 1] = [(crosstalk[-1][0], 1.0)]
        for begin, end in pairwise(np.linspace(start, stop, count + 1).tolist()):
            for slope in (-2.0, 2.0):
                for each, share in order:
                    length = each.stop - each.start
                    ends = ((begin - each.start) / length, (end - each.start) / length)
                    yield begin, Factor(each, Part(*ends, 0.5, slope), share)


def second_order_bounds(locations: Sequence[Location], strengths: Array) -> Array:
    """For each location, a bound on its part of the second Magnus terms that slices would add.

    Errors of the sizes a and b that overlap in time have a second term of at most 2ab/π, and
    one error has half of that with itself: the area that a path of a given length can enclose.

    Args:
        strengths: `NoiseAngles.strengths`.
    """
    bounds = np.zeros(len(locations))
    steady, turning = np.sqrt(strengths).tolist()
    # The largest angle of a gate's noise, and that of each coupling during a gate, on each qubit.
    beside: dict[int, dict[object, float]] = defaultdict(lambda: defaultdict(float))
    for index, each in enumerate(locations):
        if (coupling := each.coupling) is not None:
            for gate in coupling.turning:
                # Each of two couplings is charged half of their term.
                size = abs(coupling.rate) * (gate.stop - gate.start) / 4
                for own in (beside[qubit] for qubit in gate.qubits):
                    own[coupling.pair] = max(own[coupling.pair], size)
        elif is_cut(each):
            fixed, moving = steady[each.rows.start], turning[each.rows.start]
            if not paulis.all_commute(each.paulis):
                bounds[index] = moving * (moving / 2 + fixed)
            for qubit in each.qubits:
                beside[qubit]["noise"] = max(beside[qubit]["noise"], fixed + moving)
    totals = {qubit: sum(sizes.values()) for qubit, sizes in beside.items()}
    for index, each in enumerate(locations):
        if each.coupling is not None:
            size = abs(each.coupling.rate) * (each.stop - each.start) / 2
            bounds[index] = size * sum(totals[q] for g in each.coupling.turning for q in g.qubits)
    return 2 / math.pi * bounds
