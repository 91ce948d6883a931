"""What is taken from the state of each trajectory.

The infidelity and the leakage are always taken, by the problem's `Measure`. A *readout* takes
something more, such as an expectation value. It returns a `Reading`, which says what is kept for
each path and what is only summed. Readouts hold plain arrays, so that they run on any worker.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._types import Array
from ..numerics import matrices
from .operators import Operator

INFIDELITY, LEAKAGE, STATES = "infidelity", "leakage", "states"


class Reading(NamedTuple):
    """What some paths gave, by name.

    Attributes:
        kept: Arrays whose second axis runs over the paths. The first is usually time.
        summed: Sums over the paths.
    """

    kept: dict[Hashable, Array]
    summed: dict[Hashable, Array]


class JudgedValue(NamedTuple):
    """A kept `(times, paths)` array whose mean the time step must get right.

    Attributes:
        name: Its name in the reading, and in warnings.
        size: A bound on its values.
        imaginary: Whether its imaginary part is meant, and not its real part.
    """

    name: str
    size: float
    imaginary: bool = False

    def of(self, reading: Reading) -> Array:
        values = reading.kept[self.name]
        return values.imag if self.imaginary else values.real


class StateReadout(Protocol):
    """Something to take from the states."""

    @property
    def judged(self) -> tuple[JudgedValue, ...]:
        """The parts of its reading whose step error is measured."""

    def __call__(self, states: Array, mixed: bool) -> Reading:
        """Read `(times, paths, dim, columns)` states or, if `mixed`, Choi matrices."""


def judged_in(readouts: Iterable[StateReadout]) -> list[JudgedValue]:
    """The infidelity, and then what these readouts ask to have judged."""
    return [
        JudgedValue(INFIDELITY, 1.0),
        *(each for readout in readouts for each in readout.judged),
    ]


class States:
    """The states themselves: kets, or density matrices unless the state is pure."""

    judged = ()

    def __call__(self, states: Array, mixed: bool) -> Reading:
        in_branches = not mixed and states.shape[3] > 1
        return Reading({STATES: states @ matrices.dagger(states) if in_branches else states}, {})


@dataclass(frozen=True, eq=False)
class ExpectationValue:
    """Tr(Aρ) for A(t) = Σ weight(t)·part. It is real if A is Hermitian.

    Attributes:
        weights: `(parts, times)`.
    """

    name: str
    parts: list[matrices.Matrix]
    weights: Array
    judged: tuple[JudgedValue, ...]

    @classmethod
    def of(cls, name: str, operator: Operator, elapsed: Array) -> "ExpectationValue":
        parts, weights = operator.parts, operator.values(elapsed).T
        norms = np.array([matrices.norm(part) for part in parts])
        skew = np.array([matrices.norm(part - matrices.adjoint(part)) for part in parts])
        real = JudgedValue(name, float((norms @ np.abs(weights)).max()))
        hermitian = np.all(skew <= 1e-12 * norms)
        judged = (real,) if hermitian else (real, real._replace(imaginary=True))
        return cls(name, parts, weights, judged)

    def __call__(self, states: Array, mixed: bool) -> Reading:
        terms = zip(self.parts, self.weights, strict=True)
        total = sum(weight[:, None] * _expectation(part, states, mixed) for part, weight in terms)
        return Reading(
            {self.name: np.real(total) if len(self.judged) == 1 else np.asarray(total)}, {}
        )


def _expectation(matrix: matrices.Matrix, states: Array, mixed: bool) -> Array:
    times, paths, dim, _ = states.shape
    if mixed:
        values = states.reshape(-1, dim * dim) @ matrices.dense(matrix).T.ravel()
    else:
        kets = states.swapaxes(2, 3).reshape(-1, dim)
        applied = (kets @ matrix.T).reshape(times * paths, -1)
        values = np.einsum("na,na->n", kets.conj().reshape(applied.shape), applied)
    return values.reshape(times, paths)
