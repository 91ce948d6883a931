"""What is taken from the state of each trajectory.

The infidelity and the leakage are always taken, by the problem's `Measure`. A *readout* takes
something more, such as an expectation value. It returns a `Reading`, which says what is kept for
each path and what is only summed. Readouts hold plain arrays, so that they run on any worker.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from .._types import Array
from ..numerics import matrices

INFIDELITY, LEAKAGE, STATES = "infidelity", "leakage", "states"
# Past this dimension, an observable that is not diagonal gets bounds instead of eigenvalues.
_MAX_DIAGONALISED = 512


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
    def of(
        cls, name: str, parts: list[matrices.Matrix], weights: Array, *, hermitian: bool
    ) -> "ExpectationValue":
        norms = np.array([matrices.norm(part) for part in parts])
        real = JudgedValue(name, float((norms @ np.abs(weights)).max()))
        judged = (real,) if hermitian else (real, real._replace(imaginary=True))
        return cls(name, parts, weights, judged)

    def __call__(self, states: Array, mixed: bool) -> Reading:
        terms = zip(self.parts, self.weights, strict=True)
        total = sum(weight[:, None] * _expectation(part, states, mixed) for part, weight in terms)
        return Reading(
            {self.name: np.real(total) if len(self.judged) == 1 else np.asarray(total)}, {}
        )


@dataclass(frozen=True, eq=False)
class Observable:
    """One of `e_ops`: a Hermitian A(t) = Σ weight(t)·part, at the output times.

    Attributes:
        key: Its key in `e_ops`, or its position.
        weights: `(parts, times)`.
    """

    key: Hashable
    parts: list[matrices.Matrix]
    weights: Array

    @property
    def name(self) -> str:
        return f"e_ops[{self.key!r}]"

    @property
    def is_constant(self) -> bool:
        return not np.ptp(self.weights, axis=1).any()

    def _distinct(self) -> Iterator[matrices.Matrix]:
        """A at each time, or once if it is constant."""
        for weights in self.weights.T[:1] if self.is_constant else self.weights.T:
            yield sum(weight * part for weight, part in zip(weights, self.parts, strict=True))

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """At each time, low < high with all eigenvalues between them."""
        low, high = np.array([_eigenvalue_range(matrix) for matrix in self._distinct()]).T
        # A multiple of the identity has no width of its own.
        size = max(np.abs(low).max(), np.abs(high).max()) or 1.0
        low = np.where(high - low > 1e-14 * size, low, high - size)
        times = np.zeros(self.weights.shape[1])
        return low + times, high + times

    def target(self) -> Array:
        """P = (A − low) / (high − low), as the `target` of a `Measure`."""
        columns = []
        for matrix, low, high in zip(self._distinct(), *self.bounds, strict=False):
            if matrices.is_diagonal(matrix):
                values, vectors = matrix.diagonal().real, np.eye(matrix.shape[0], dtype=complex)
            else:
                values, vectors = np.linalg.eigh(matrices.dense(matrix))
            weights = np.clip((values - low) / (high - low), 0, 1)
            columns.append((vectors * np.sqrt(weights))[:, weights > 1e-14])
        width = max(1, *(each.shape[1] for each in columns))
        return np.array([np.pad(each, ((0, 0), (0, width - each.shape[1]))) for each in columns])

    @property
    def readout(self) -> ExpectationValue:
        """Keeps the *shortfall* high − ⟨A⟩ under `name`, so that no offset in A hides an error."""
        low, high = self.bounds
        dim = self.parts[0].shape[0]
        centres = np.array([part.diagonal().real.mean() for part in self.parts])
        parts = [matrices.identity(dim), *map(matrices.traceless, self.parts)]
        weights = np.vstack([high - centres @ self.weights, -self.weights])
        judged = JudgedValue(self.name, float((high - low).max()))
        return ExpectationValue(self.name, parts, weights, (judged,))

    def value(self, index: int, density_matrix: Array) -> float:
        """Tr(Aρ) at one output time."""
        traces = [(part * density_matrix.T).sum().real for part in self.parts]
        return float(self.weights[:, index] @ traces)


def _eigenvalue_range(matrix: matrices.Matrix) -> tuple[float, float]:
    centres = matrix.diagonal().real
    if matrices.is_diagonal(matrix):
        return centres.min(), centres.max()
    if len(centres) <= _MAX_DIAGONALISED:
        values = np.linalg.eigvalsh(matrices.dense(matrix))
        return values[0], values[-1]
    # Gershgorin's discs.
    radii = np.ravel(abs(matrix).sum(axis=1)) - np.abs(centres)
    return (centres - radii).min(), (centres + radii).max()


def _expectation(matrix: matrices.Matrix, states: Array, mixed: bool) -> Array:
    times, paths, dim, _ = states.shape
    if mixed:
        values = states.reshape(-1, dim * dim) @ matrices.dense(matrix).T.ravel()
    else:
        kets = states.swapaxes(2, 3).reshape(-1, dim)
        applied = (kets @ matrix.T).reshape(times * paths, -1)
        values = np.einsum("na,na->n", kets.conj().reshape(applied.shape), applied)
    return values.reshape(times, paths)
