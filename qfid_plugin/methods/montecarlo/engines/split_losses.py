"""Collapse operators at a cost of d³ a step, by Strang splitting of the dissipator from the rest.

Another engine evolves each trajectory's d × d propagator under H and the noise. At the *loss
points*, a subset of the grid's points, the density matrix is carried forward as VρV† and the
dissipator acts for half of each neighbouring interval. Weak losses need far fewer such points than
the noise needs steps; `loss_spacing` measures how many.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...._types import Array
from ....noise.paths import Paths, Routines
from ....noise.random.normals import LANES
from ....numerics.matrices import dagger
from ....problem.grid import Grid
from ....problem.measure import Measure
from ....problem.model import Problem
from ....problem.propagation import bound_measure
from ....sampling.parallel import THREADS_BYTES, Chunks, checkpoint, fitting_in_chunk
from .batches import MeasuringBatch, RecordingBatch
from .dissipator import Dissipator
from .protocol import Batch, Engine, Observer, state_bytes

# A d² × d² matrix for each step is faster up to this dimension. If one matrix serves all steps,
# it is faster until d²·k reaches the second limit.
_SUPEROPERATOR_DIM = 4
_CONSTANT_SUPEROPERATOR_SIZE = 128


def splits_losses(problem: Problem) -> bool:
    """Whether the problem has collapse operators, and is too large for superoperators."""
    if not problem.c_ops or problem.dim <= _SUPEROPERATOR_DIM:
        return False
    varies = any(operator.terms for operator in problem.operators)
    return varies or problem.dim**2 * problem.measure.k > _CONSTANT_SUPEROPERATOR_SIZE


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
            step, self._inverse = propagator @ self._inverse, dagger(propagator)
            blocks = step @ blocks.reshape(*shape[:2], -1)
            blocks = (blocks.reshape(shape[0], -1, shape[1]) @ dagger(step)).reshape(shape)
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
