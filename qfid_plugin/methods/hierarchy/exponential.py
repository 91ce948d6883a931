"""The HEOM for piecewise-constant operators, by matrix exponentials.

The cost hardly depends on how fast H turns or the modes decay. The error is absolute rounding
error, which can exceed a tiny infidelity or variance.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..._types import Array
from ...numerics.batching import batches, distinct_rows
from ...numerics.exponentials import expm1
from ...problem.grid import edge_grid
from ...problem.superoperators import hermitian_matrices, real_vectors
from .modes import Levels
from .system import EPSILON, DepthSolution, HeomSystem, deviation


class PiecewiseConstant(ABC):
    """An integrator in the Schrödinger picture, for operators that change only by jumps."""

    def __init__(self, system: HeomSystem) -> None:
        self.system = system
        self._last_deviation: tuple[slice, Array] | None = None

    @staticmethod
    def applies(system: HeomSystem) -> bool:
        return not any(c.degree for op in system.problem.operators for c in op.coefficients)

    @abstractmethod
    def memory(self, levels: int) -> float:
        """The estimated bytes."""

    @abstractmethod
    def seconds(self, levels: int, depth: int) -> float:
        """The estimated time."""

    @abstractmethod
    def rounding(self, depth: int) -> float:
        """The estimated absolute error of each moment."""

    @abstractmethod
    def _states(self, levels: Levels, start: Array, depth: int) -> Array:
        """Level 0 at each output time."""

    @abstractmethod
    def _final_states(self, levels: Levels, starts: Array, depth: int) -> Array:
        """Level 0 at the last time, for `(starts, size)` initial states."""

    def mapped(self, levels: Levels, depth: int, starts: Array) -> tuple[Array, float]:
        """The mean images of `(starts, dim, dim)` Hermitian matrices, and their absolute error."""
        states = self._final_states(levels, real_vectors(starts), depth)
        return hermitian_matrices(states), self.rounding(depth)

    def _operators(self, times: Array) -> tuple[Array, list[Array]]:
        """The transposes of L + Σ white·K²/2 and of each K: one for each time, or one for all."""
        system, copies, problem = self.system, self.system.copies, self.system.problem
        hamiltonian, *rest = (
            op.combine(op.values(times)) if op.terms else op.basis
            for op in (problem.hamiltonian, *system.operators, *problem.c_ops)
        )
        count = len(system.operators)
        drift = copies.transposed(copies.generator(hamiltonian, rest[count:]))
        commutators = [copies.transposed(copies.generator(stack)) for stack in rest[:count]]
        for white, commutator in zip(system.white, commutators, strict=True):
            if white:
                drift = drift + white / 2 * commutator @ commutator
        return drift, commutators

    def _deviation(self, batch: slice) -> Array:
        """Every depth reads the same observables, which for a small system are one batch."""
        if self._last_deviation is None or self._last_deviation[0] != batch:
            measure, offset = self.system.reference
            self._last_deviation = batch, deviation(measure.at(batch), offset[batch])
        return self._last_deviation[1]

    def run(self, levels: Levels, depth: int) -> DepthSolution:
        system, copies, problem = self.system, self.system.copies, self.system.problem
        start = np.outer(levels.start, copies.state(problem.initial)).ravel()
        states = self._states(levels, start, depth)
        offset = system.reference[1]
        moments = np.empty((copies.order, len(states)))
        for batch in batches(len(states), copies.size * copies.order**2):
            moments[:, batch] = copies.moments(states[batch], self._deviation(batch))
        error = self.rounding(depth)
        return DepthSolution(
            offset, moments, np.full(copies.order, error), np.zeros(copies.order), 0.0
        )


class MatrixExponential(PiecewiseConstant):
    """Steps from one output time or pulse edge to the next, each distinct step computed once."""

    def __init__(self, system: HeomSystem) -> None:
        super().__init__(system)
        problem = system.problem
        coefficients = [c for operator in problem.operators for c in operator.coefficients]
        self.grid = edge_grid(problem.times, coefficients)
        widths = self.grid.widths
        middles = self.grid.points[:-1] + widths / 2
        rows = np.column_stack([widths, *(c(middles) for c in coefficients)])
        if np.all(np.abs(rows - rows[0]) <= 1e-12 * np.abs(rows[0])):
            first, self.which = np.zeros(1, dtype=int), np.zeros(len(rows), dtype=int)
        else:
            # A brief, strong pulse differs from another in its area more than its width shows.
            first, self.which = distinct_rows(np.c_[rows, rows[:, 1:] * widths[:, None]])
        self.middles = middles[first]
        self.widths = np.bincount(self.which, widths) / np.bincount(self.which)
        # Steps that share an exponential differ in their last digits, which shifts the times.
        self.time_error = float(np.abs(np.cumsum(widths - self.widths[self.which])).max())

    @cached_property
    def _step_operators(self) -> tuple[Array, list[Array]]:
        return self._operators(self.middles)

    def memory(self, levels: int) -> float:
        size = self.system.copies.size
        held = len(self.widths) * (2 * levels**2 + 6 + len(self.system.operators)) * size**2
        return 8.0 * (held + 12 * (levels * size) ** 2 + (self.grid.steps + 1) * levels * size)

    def seconds(self, levels: int, depth: int) -> float:
        system, side = self.system, float(levels * self.system.copies.size)
        norm = system.hamiltonian_angle + system.noise_angle(depth) + depth * system.lifetimes
        products = 7 + math.log2(1 + norm / self.grid.steps)
        each = len(self.widths) * products * side**2 * (7e-11 * side + 3e-9)
        return system.node_count * (each + self.grid.steps * (2e-6 + 5e-10 * side**2))

    def rounding(self, depth: int) -> float:
        system = self.system
        angle = system.hamiltonian_angle + system.noise_angle(depth)
        phase_error = angle * self.time_error / system.problem.duration
        return EPSILON * (16 + 2 * angle + self.grid.steps) + phase_error

    def _steps(self, levels: Levels, fields: Array) -> Array:
        """exp(Gh) − 1 for each distinct step and each row of `fields`, acting on row vectors."""
        drift, commutators = self._step_operators
        count, size, diagonal = len(levels), drift.shape[-1], np.arange(len(levels))
        side = count * size
        steps = np.empty((len(self.widths), len(fields), side, side))
        for batch in batches(len(steps), 8 * len(fields) * side**2):
            own, *couplings = (
                m[batch, None] if len(m) > 1 else m[None] for m in (drift, *commutators)
            )
            generators = np.zeros((*steps[batch].shape[:2], count, size, count, size))
            blocks = generators.transpose(2, 4, 0, 1, 3, 5)
            for source, (rows, columns, values) in enumerate(levels.couplings):
                own = own + fields[:, source, None, None] * couplings[source]
                blocks[columns, rows] = np.multiply.outer(values, couplings[source])
            blocks[diagonal, diagonal] = own
            generators = generators.reshape(-1, len(fields), side, side)
            generators.reshape(-1, side**2)[:, :: side + 1] -= np.repeat(levels.rates, size)
            steps[batch] = expm1(generators * self.widths[batch, None, None, None])
        return steps

    def _states(self, levels: Levels, start: Array, depth: int) -> Array:
        fields, weights = self.system.nodes
        states = np.zeros((len(self.grid.outputs), self.system.copies.size))
        entries = len(start) * (8 * len(start) * len(self.widths) + self.grid.steps)
        for batch in batches(len(weights), entries):
            passed = _propagate(start, self._steps(levels, fields[batch]), self.which)
            passed = passed[:, self.grid.outputs, : states.shape[1]]
            states += (weights[batch] @ passed.reshape(len(passed), -1)).reshape(states.shape)
        return states

    def _final_states(self, levels: Levels, starts: Array, depth: int) -> Array:
        fields, weights = self.system.nodes
        first, total = np.kron(levels.start, starts), np.zeros(starts.shape)
        for batch in batches(len(weights), 8 * first.shape[1] ** 2 * len(self.widths)):
            steps, states = self._steps(levels, fields[batch]), first
            for index in self.which.tolist():
                states = states + states @ steps[index]
            total += np.tensordot(weights[batch], states[..., : starts.shape[1]], 1)
        return total


def _propagate(start: Array, steps: Array, which: Array) -> Array:
    """The `(nodes, points, side)` states under `(distinct, nodes, side, side)` results of expm1."""
    steps = steps + np.eye(len(start))
    passed = np.empty((steps.shape[1], len(which) + 1, len(start)))
    passed[:, 0] = start
    if len(steps) > 1:
        for step, index in enumerate(which.tolist()):
            np.matmul(passed[:, step, None], steps[index], out=passed[:, step + 1, None])
        return passed
    # Equal steps: the latest `stride` states advance together while squaring is cheap.
    power, stride, known = steps[0], 1, 1
    while known <= len(which):
        new = min(stride, len(which) + 1 - known)
        passed[:, known : known + new] = passed[:, known - stride :][:, :new] @ power
        known += new
        if len(which) - known > stride * (2 + len(start) ** 3 / 5e4):
            power, stride = power @ power, 2 * stride
    return passed
