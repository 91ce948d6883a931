"""A circuit as the places where errors strike: its gates, its waits and its ZZ crosstalk."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._types import Array
from . import paulis
from .gate_response import FINE_STEPS, WAIT, GateResponse


class Operation(NamedTuple):
    """A gate, with its times in samples.

    Attributes:
        response: None for an operation that is not a gate, such as a measurement. No wait reaches
            across its start, and its qubits get the noise of a wait while it lasts.
        drives: The channel of each of the response's drives, and the qubit that owns it.
    """

    name: str
    qubits: tuple[int, ...]
    start: int
    stop: int
    response: GateResponse | None = None
    drives: tuple[tuple[str, int], ...] = ()


class Part(NamedTuple):
    """A location's time from the fraction `begin` to `end`, with the weight `level` + `slope`·u.

    u runs from −1/2 to 1/2 over the part.
    """

    begin: float = 0.0
    end: float = 1.0
    level: float = 1.0
    slope: float = 0.0


class Location(NamedTuple):
    """An operation if there is one, followed by the error exp(−i Σ_j angles[rows][j] · paulis[j]).

    Attributes:
        operation: Its index, or None for a wait or for crosstalk.
        response: That of the gate or the wait; None for crosstalk and for what is not a gate.
        coupling: What causes the error, if it is crosstalk.
    """

    operation: int | None
    qubits: tuple[int, ...]
    start: int
    stop: int
    response: GateResponse | None
    paulis: tuple[str, ...] = ()
    rows: slice = slice(0, 0)
    coupling: "Coupling | None" = None

    @property
    def is_wait(self) -> bool:
        return self.operation is None and self.response is not None


def gates_and_waits(operations: Sequence[Operation], ends: Mapping[int, int]) -> list[Location]:
    """Every operation, and a wait in every gap before a qubit's end, in an order of execution."""
    gates, waits = [], []
    free = dict.fromkeys(ends, 0)

    def wait(qubit: int, until: int) -> None:
        if free[qubit] < (stop := min(until, ends[qubit])):
            waits.append(Location(None, (qubit,), free[qubit], stop, WAIT))

    for index, (_, qubits, start, stop, response, _) in enumerate(operations):
        gates.append(Location(index, qubits, start, stop, response))
        for qubit in qubits:
            if qubit in free:
                wait(qubit, start)
                free[qubit] = start
                if response is None:
                    wait(qubit, stop)
                free[qubit] = stop
    for qubit, end in ends.items():
        wait(qubit, end)
    return in_order(gates + waits)


def in_order(locations: list[Location]) -> list[Location]:
    """A gate acts at its start, so that all errors during it come after it. The sort is stable."""
    return sorted(locations, key=lambda location: location.start)


def crosstalk(
    locations: Sequence[Location], angles_per_sample: Mapping[tuple[int, int], float]
) -> Iterator[tuple[Location, Array]]:
    """The error of ζ n n, with its angles, for each stretch in which neither qubit changes gate."""
    timelines: dict[int, list[Location]] = {q: [] for pair in angles_per_sample for q in pair}
    for location in locations:
        if location.response is not None and location.stop > location.start:
            for qubit in timelines.keys() & set(location.qubits):
                timelines[qubit].append(location)
    for pair, rate in angles_per_sample.items():
        for first, second in _overlapping(timelines[pair[0]], timelines[pair[1]]):
            start, stop = max(first.start, second.start), min(first.stop, second.stop)
            sides = [
                _Stretch.of(location, qubit, start, stop)
                for location, qubit in zip((first, second), pair, strict=True)
            ]
            turning = [each for each in (first, second) if each.response and each.response.turns]
            coupling = Coupling(
                pair,
                rate,
                first.qubits + second.qubits,
                (sides[0], sides[1]),
                first is second,
                turning[:1] if first is second else turning,
            )
            yield coupling.during(start, stop, Part())


class Coupling(NamedTuple):
    """ζ n n during a stretch in which neither qubit changes gate.

    Attributes:
        rate: ζ, in radians per sample.
        qubits: Those of the first qubit's gate or wait, and then those of the second's.
        turning: Those of the two gates that turn their qubits.
    """

    pair: tuple[int, int]
    rate: float
    qubits: tuple[int, ...]
    sides: tuple["_Stretch", "_Stretch"]
    same_gate: bool
    turning: Sequence[Location]

    def during(self, start: int, stop: int, part: Part) -> tuple[Location, Array]:
        """The error and its angles in a part of the stretch, which lasts from `start` to `stop`."""
        kept, strings, means = _mean_product(*self.sides, part, same_gate=self.same_gate)
        qubits = tuple(self.qubits[i] for i in kept)
        location = Location(None, qubits, start, stop, None, strings, slice(0, 0), self)
        return location, self.rate * (stop - start) * means


def _overlapping(
    first: Sequence[Location], second: Sequence[Location]
) -> Iterator[tuple[Location, Location]]:
    i = j = 0
    while i < len(first) and j < len(second):
        yield first[i], second[j]
        stop = min(first[i].stop, second[j].stop)
        i, j = i + (first[i].stop == stop), j + (second[j].stop == stop)


class _Stretch(NamedTuple):
    """Part of a gate, in fractions of its duration, as one of its qubits sees it."""

    response: GateResponse
    qubit: int
    begin: float
    end: float

    @classmethod
    def of(cls, location: Location, qubit: int, start: int, stop: int) -> "_Stretch":
        assert location.response is not None
        length = location.stop - location.start
        part = ((start - location.start) / length, (stop - location.start) / length)
        whole = location.response is WAIT
        return cls(location.response, location.qubits.index(qubit), *((0, 1) if whole else part))

    def number_operator(self, part: Part, steps: int) -> Array:
        """Its Pauli coefficients on even steps, the identity's included."""
        edges = self.begin + (self.end - self.begin) * np.linspace(part.begin, part.end, steps + 1)
        means = np.diff(self.response.integral(self.qubit, edges), axis=0) / np.diff(edges)[:, None]
        means[:, 0] = 0.5
        return means


@lru_cache(maxsize=4096)
def _mean_product(
    first: _Stretch, second: _Stretch, part: Part, *, same_gate: bool
) -> tuple[tuple[int, ...], tuple[str, ...], Array]:
    """The time average of n n: which of the gates' qubits it acts on, its strings and weights."""
    steps, width = FINE_STEPS, first.response.width
    left, right = first.number_operator(part, steps), second.number_operator(part, steps)
    weights = part.level + part.slope * ((np.arange(steps) + 0.5) / steps - 0.5)
    left *= (part.end - part.begin) * weights[:, None]
    if same_gate:
        basis = paulis.matrices(paulis.labels(width))
        product = np.tensordot(left, basis, 1) @ np.tensordot(right, basis, 1)
        means = paulis.coefficients(product.mean(axis=0)).real
    else:
        means, width = (right.T @ left).ravel() / steps, width + second.response.width
    present = 1 + np.flatnonzero(abs(means[1:]) > 1e-13)
    strings = [paulis.labels(width)[index][::-1] for index in present]
    kept = tuple(i for i in range(width) if any(string[i] != "I" for string in strings))
    shortened = tuple("".join(string[i] for i in reversed(kept)) for string in strings)
    return kept, shortened, means[present]
