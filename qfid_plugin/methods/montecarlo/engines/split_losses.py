"""Collapse operators at a cost of d³ a step, by Strang splitting of the dissipator from the rest.

Another engine evolves each trajectory's d × d propagator under H and the noise. At the *loss
points*, a subset of the grid's points, the density matrix is carried forward as VρV† and the
dissipator acts for half of each neighbouring interval. Weak losses need far fewer such points than
the noise needs steps; `loss_spacing` measures how many.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ...._types import Array
from ....noise.paths import Paths, Routines
from ....noise.random.normals import LANES
from ....numerics import matrices
from ....numerics.exponentials import exp_action
from ....problem.fitting import product
from ....problem.grid import Grid
from ....problem.measure import Measure
from ....problem.model import Problem
from ....problem.operators import Operator
from ....problem.propagation import bound_measure
from ....problem.superoperators import DenseLiouvillian, lindblad_generator
from ....sampling.parallel import THREADS_BYTES, Chunks, checkpoint, fitting_in_chunk
from .batches import MeasuringBatch, RecordingBatch
from .protocol import Batch, Engine, Observer, state_bytes

# A d² × d² matrix for each step is faster up to this dimension. If one matrix serves all steps,
# it is faster until d²·k reaches the second limit.
_SUPEROPERATOR_DIM = 4
_CONSTANT_SUPEROPERATOR_SIZE = 128
# What the Taylor series may leave out, relative to the loss itself.
_TOLERANCE = 1e-7


def splits_losses(problem: Problem) -> bool:
    """Whether the problem has collapse operators, and is too large for superoperators."""
    if not problem.c_ops or problem.dim <= _SUPEROPERATOR_DIM:
        return False
    varies = any(operator.terms for operator in problem.operators)
    return varies or problem.dim**2 * problem.measure.k > _CONSTANT_SUPEROPERATOR_SIZE


@dataclass(frozen=True, eq=False)
class Dissipator:
    """exp ∫ Σ D[c(t)] dt over intervals of time, where D is the Lindblad dissipator.

    Sparse collapse operators share one sparse superoperator. Dense ones act by matrix products.

    Attributes:
        pattern: The entries of the sparse superoperator that may differ from zero.
        values: `(terms, entries)`: each of its terms on that pattern.
        areas: `(intervals, terms)`: the integral of each term's coefficient.
        dense: For each dense operator c = Σ w_i(t) m_i, the matrices m_i, and the
            `(intervals, i, j)` integrals of w_i w_j.
        sizes: For each interval, a bound on the norm of the exponent.
    """

    pattern: scipy.sparse.csr_array
    values: Array
    areas: Array
    dense: tuple[tuple[Array, Array], ...]
    sizes: Array

    @classmethod
    def of(cls, c_ops: Sequence[Operator], points: Array) -> "Dissipator":
        """For the intervals between these times."""
        dim, widths = c_ops[0].dim, np.diff(points)
        generator = lindblad_generator(
            Operator(0 * matrices.identity(dim)), [c for c in c_ops if _is_sparse(c)]
        )
        parts = [-1j * m for m in (generator.constant, *(m for m, _ in generator.terms))]
        pattern = scipy.sparse.csr_array(sum((abs(part) for part in parts[1:]), abs(parts[0])))
        pattern.eliminate_zeros()
        entries = pattern.tocoo().coords
        values = np.array([part[entries] if pattern.nnz else [] for part in parts])
        areas = generator.means(points) * widths[:, None]
        sizes = np.abs(areas) @ [matrices.norm(part) for part in parts]

        dense = tuple(
            (c.basis, _mean_products(c, points) * widths[:, None, None])
            for c in c_ops
            if not _is_sparse(c)
        )
        for basis, overlaps in dense:
            norms = np.linalg.norm(basis, 2, axis=(1, 2))
            sizes += 2 * np.abs(overlaps) @ norms @ norms
        return cls(pattern, values if values.imag.any() else values.real, areas, dense, sizes)

    @property
    def products(self) -> int:
        """About how many matrix products one application costs."""
        return 3 * (1 + 2 * sum(len(basis) for basis, _ in self.dense))

    def apply(self, blocks: Array, intervals: slice) -> Array:
        """Evolve `(paths, dim, blocks, dim)` matrices, which need not be Hermitian."""
        size = float(self.sizes[intervals].sum())
        if not size:
            return blocks
        paths, dim = blocks.shape[:2]
        values = self.areas[intervals].sum(axis=0) @ self.values
        pairs = [
            (a, b)
            for basis, overlaps in self.dense
            for a, b in zip(basis, np.tensordot(overlaps[intervals].sum(0), basis, 1), strict=True)
            if a.any()
        ]

        def sparse_part(factor: float, stack: Array) -> Array:
            layout = (self.pattern.indices, self.pattern.indptr)
            matrix = scipy.sparse.csr_array((factor * values, *layout), self.pattern.shape)
            # A real superoperator takes the real and imaginary parts as separate columns.
            flat = stack.reshape(dim * dim, -1).view(values.dtype)
            return (matrix @ flat).view(complex).reshape(stack.shape)

        def dense_part(factor: float, stack: Array) -> Array:
            scaled = dense._replace(drift=factor * dense.drift, left=factor * dense.left)
            total = scaled.apply(stack)
            if values.size:
                total += sparse_part(factor, stack.swapaxes(1, 2).copy()).swapaxes(1, 2)
            return total

        if pairs:
            dense = DenseLiouvillian.of(*np.stack(pairs, axis=1))
            stack = blocks.swapaxes(0, 1).copy().reshape(dim, -1, dim)
            stack = exp_action(dense_part, stack, size, _TOLERANCE)
            return np.ascontiguousarray(stack.reshape(dim, paths, -1, dim).swapaxes(0, 1))
        # With the matrix indices first, one sparse product serves all paths and blocks.
        stack = blocks.transpose(1, 3, 0, 2).copy().reshape(dim, dim, -1)
        stack = exp_action(sparse_part, stack, size, _TOLERANCE)
        return np.ascontiguousarray(stack.reshape(dim, dim, paths, -1).transpose(2, 0, 3, 1))


def _is_sparse(operator: Operator) -> bool:
    """Whether its superoperator has no more entries than a matrix product has terms."""
    entries = sum((m != 0).sum() for m in (operator.constant, *(m for m, _ in operator.terms)))
    return bool(entries**2 <= operator.dim**3)


def _mean_products(operator: Operator, points: Array) -> Array:
    """The `(intervals, i, j)` means of w_i w_j, for the weights w of `operator.basis`."""
    means = operator.means(points)
    products = np.empty((*means.shape, means.shape[1]))
    products[:, 0], products[:, :, 0] = means, means
    for i, first in enumerate(operator.coefficients, 1):
        for j, second in enumerate(operator.coefficients[:i], 1):
            products[:, i, j] = products[:, j, i] = product(first, second).means(points)
    return products


@dataclass(frozen=True, eq=False)
class Losses:
    """The dissipator at the loss points.

    Attributes:
        dissipator: Its intervals are the two halves of each interval between loss points.
        initial: `(dim, blocks, dim)`: the blocks i ≤ j of the Choi matrix, which fix the others.
        k: How many values i takes.
        outputs: Which loss points are the output times.
    """

    dissipator: Dissipator
    initial: Array
    k: int
    outputs: Array

    @classmethod
    def of(cls, problem: Problem, grid: Grid, loss_points: Array) -> "Losses":
        dim, k = problem.dim, problem.measure.k
        intervals = Grid(grid.points[loss_points], np.searchsorted(loss_points, grid.outputs))
        rows, columns = np.triu_indices(k)
        blocks = problem.measure.initial_choi.reshape(dim, k, dim, k)[:, rows, :, columns]
        dissipator = Dissipator.of(problem.c_ops, intervals.split(2).points)
        return cls(dissipator, blocks.swapaxes(0, 1), k, intervals.outputs)

    def choi(self, blocks: Array) -> Array:
        """The `(paths, dim·k, dim·k)` Choi matrices of `(paths, dim, blocks, dim)` blocks."""
        (paths, dim), k = blocks.shape[:2], self.k
        choi, (rows, columns) = np.empty((paths, dim, k, dim, k), complex), np.triu_indices(k)
        choi[:, :, columns, :, rows] = blocks.transpose(2, 0, 3, 1).conj()
        choi[:, :, rows, :, columns] = blocks.transpose(2, 0, 1, 3)
        return choi.reshape(paths, dim * k, dim * k)


class LossyStates:
    """Density matrices that follow a stream of propagators, and are shown to `observe`."""

    def __init__(self, losses: Losses, count: int, observe: Observer) -> None:
        self._losses, self._observe = losses, observe
        self._blocks = np.broadcast_to(losses.initial, (count, *losses.initial.shape))
        self._inverse: Array = np.eye(len(losses.initial))
        self._point = self._output = 0

    def follow(self, propagators: Array) -> None:
        """Take `(points, paths, dim, dim)` propagators from the start to the next loss points."""
        losses, shape = self._losses, self._blocks.shape
        for propagator in propagators:
            checkpoint()
            blocks, middle = self._blocks, 2 * self._point
            step, self._inverse = propagator @ self._inverse, matrices.dagger(propagator)
            blocks = step @ blocks.reshape(*shape[:2], -1)
            blocks = (blocks.reshape(shape[0], -1, shape[1]) @ matrices.dagger(step)).reshape(shape)
            if self._point == losses.outputs[self._output]:
                blocks = losses.dissipator.apply(blocks, slice(max(middle - 1, 0), middle))
                self._observe(slice(self._output, self._output + 1), losses.choi(blocks)[None])
                self._blocks = losses.dissipator.apply(blocks, slice(middle, middle + 1))
                self._output += 1
            else:
                self._blocks = losses.dissipator.apply(blocks, slice(middle - 1, middle + 1))
            self._point += 1


@dataclass(frozen=True, eq=False)
class SplitLossEngine:
    """An engine for propagators, whose output times are the loss points, with the losses added."""

    unitary: Engine
    losses: Losses
    measure: Measure
    outputs: Array
    mixed: bool = True

    @classmethod
    def of(
        cls,
        problem: Problem,
        grid: Grid,
        loss_points: Array,
        build: Callable[[Problem, Grid], Engine],
    ) -> "SplitLossEngine":
        """`build` prepares the engine for a problem without collapse operators."""
        one = np.eye(problem.dim, dtype=complex)
        propagators = Measure(one, problem.dim, one[None])
        lossless = replace(problem, times=grid.points[loss_points], c_ops=(), measure=propagators)
        unitary = build(lossless, Grid(grid.points, loss_points))
        losses = Losses.of(problem, grid, loss_points)
        return cls(unitary, losses, bound_measure(problem), grid.outputs)

    @property
    def seconds(self) -> float:
        dim, blocks = self.losses.initial.shape[:2]
        each = blocks * dim**2 * self.losses.dissipator.products * (3 + 0.1 * dim)
        return self.unitary.seconds + 1e-9 * len(self.unitary.outputs) * each

    @property
    def routines(self) -> Routines:
        return self.unitary.routines

    def observing(self, count: int, observe: Observer) -> Batch[None]:
        states = LossyStates(self.losses, count, observe)
        return self.unitary.observing(count, lambda _, propagators: states.follow(propagators))

    def measuring(self, count: int) -> Batch[tuple[Array, Array]]:
        return MeasuringBatch(self, count)

    def recording(self, count: int) -> Batch[Array]:
        return RecordingBatch(self, count)

    def path_bytes(self, paths: Paths) -> int:
        return self.unitary.path_bytes(paths)

    def chunks(self, paths: Paths, most: int, *, states: bool = False) -> Chunks:
        inner = self.unitary.chunks(paths, most)
        held = state_bytes(self) * (4 + states * len(self.outputs))
        size = fitting_in_chunk(held, min(inner.size, LANES))
        affordable = THREADS_BYTES // (size * held + 4 * LANES * state_bytes(self.unitary))
        return Chunks(size, size * self.seconds, min(inner.threads, max(1, affordable)))
