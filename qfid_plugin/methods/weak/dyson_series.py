"""The infidelity to second order in the noise, about the lossy noiseless evolution.

Time is cut into *cells*, each of several steps. In the interaction frame of H, a cell holds half
of its losses, then the rotation by Ω = Σ S(t) ΔX over its steps, then the other half (Strang
splitting). So the steps resolve H with d × d matrices alone, and density matrices are only evolved
from cell to cell.

With Ω = Σ_a z_a Ω_a over the noise's modes, one pass forwards gives the derivatives ∂ρ/∂z_a, and
one pass backwards the observable O(t). Then 1 − F = G₀ + b·z + zᵀQz, with

    b_a = Σ_cells Tr(O·(−i)[Ω_a, ρ]),    Q_ab = Σ_cells Tr(O·(−i)[Ω_a, ∂ρ/∂z_b]).
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...noise.processes.base import gaussian_increments
from ...numerics.exponentials import exp_action
from ...numerics.matrices import dagger, norm
from ...problem.grid import Grid
from ...problem.measure import Measure
from ...problem.model import Problem
from ...problem.structure import active_sources
from ...problem.superoperators import (
    DenseLiouvillian,
    decay_exponents,
    hermitian_matrices,
    real_vectors,
)
from .karhunen_loeve import NoiseModes, leading_modes
from .response import Response

# What the times between the outputs count for together, in choosing the modes.
_BETWEEN_OUTPUTS = 0.03
# Up to this dimension one real d² × d² matrix is faster than a pair of products for each operator.
SUPEROPERATOR_DIM = 16
# What the Taylor series may leave out. Every term of it scales with the loss that it belongs to.
_TOLERANCE = 1e-6
# The probability of a jump that may be left out. It is absolute, since the strongest loss may act
# on nothing, and is as small as the rounding of a density matrix.
_NEGLIGIBLE_JUMP = 1e-15


class Cells(NamedTuple):
    """Steps, whose `outputs` are the cells' ends, and which of those ends are output times."""

    grid: Grid
    outputs: Array

    @property
    def size(self) -> int:
        return len(self.grid.outputs) - 1

    @property
    def slices(self) -> list[slice]:
        return [slice(start, stop) for start, stop in pairwise(self.grid.outputs.tolist())]

    def halved(self, problem: Problem) -> "Cells":
        """Twice the steps, in twice the cells. Each half has at least a quarter of the loss."""
        finer = self.grid.split(2)
        middles = (finer.outputs[1:] + finer.outputs[:-1]) // 2
        decay = np.r_[0, np.cumsum(decay_exponents(problem, finer))]
        before, within = decay[finer.outputs[:-1]], np.diff(decay[finer.outputs])
        earliest = decay.searchsorted(before + within / 4)
        latest = decay.searchsorted(before + 3 * within / 4, side="right") - 1
        middles = np.clip(middles, earliest, latest)
        middles = np.clip(middles, finer.outputs[:-1] + 1, finer.outputs[1:] - 1)
        return Cells(Grid(finer.points, np.union1d(finer.outputs, middles)), 2 * self.outputs)

    def ordering_error(self, problem: Problem) -> float:
        """The part of the noise's effect that may be wrong because it acts midway through a loss.

        Noise that acts evenly, or is not on while a loss is, has no such error in leading order.
        A brief pulse of noise has, and halving the cells need not change it.
        """
        grid, starts = self.grid, self.grid.outputs[:-1]
        steps = decay_exponents(problem, grid)
        decay = np.r_[0, np.cumsum(steps)]
        midway = (decay[starts] + decay[grid.outputs[1:]]) / 2
        offsets = decay[:-1] + steps / 2 - np.repeat(midway, np.diff(grid.outputs))
        worst = 0.0
        for _, source in active_sources(problem):
            spread = source.operator.spread(grid.points)
            # Slow noise counts by its area, and fast noise by its power.
            for weights in (spread * grid.widths, spread**2 * grid.widths) if spread.any() else ():
                misplaced = np.abs(np.add.reduceat(weights * offsets, starts)).sum()
                worst = max(worst, 2 * misplaced / weights.sum())
        return worst


class QuadraticForms(NamedTuple):
    """offset + linear·z + zᵀ·quadratic·z at each time."""

    offset: Array
    linear: Array
    quadratic: Array

    @property
    def added(self) -> Array:
        """What noise adds to the mean."""
        return np.trace(self.quadratic, axis1=1, axis2=2)

    @property
    def std(self) -> Array:
        return np.sqrt((self.linear**2).sum(axis=1) + 2 * (self.quadratic**2).sum(axis=(1, 2)))

    def changes(self, normals: Array) -> Array:
        """The `(2, times, paths)` change from the offset, at +z and at −z."""
        even = np.array([((matrix @ normals) * normals).sum(axis=0) for matrix in self.quadratic])
        odd = self.linear @ normals
        return np.array([even + odd, even - odd])


class Dissipation:
    """exp(Σ D[c]) on stacks of Hermitian matrices, for collapse operators that are small."""

    def __init__(self, collapse: Array) -> None:
        small = collapse.shape[-1] <= SUPEROPERATOR_DIM
        dissipator = DenseLiouvillian.of(collapse if small else _fewest(collapse))
        self._norm = 2 * norm(dissipator.drift)
        self._generator = dissipator.real_superoperator() if small else dissipator

    def __call__(self, stack: Array, *, adjoint: bool = False) -> Array:
        """Evolve states forwards, or with `adjoint` observables backwards."""
        if isinstance(self._generator, DenseLiouvillian):
            apply = (self._generator.adjoint() if adjoint else self._generator).apply
            rows = stack.reshape(-1, *stack.shape[-2:]).swapaxes(0, 1).astype(complex, order="C")
            rows = exp_action(lambda f, y: f * apply(y), rows, self._norm, _TOLERANCE)
            return np.ascontiguousarray(rows.swapaxes(0, 1)).reshape(stack.shape)
        matrix = self._generator if adjoint else self._generator.T
        rows = real_vectors(stack).reshape(-1, len(matrix))
        rows = exp_action(lambda f, y: y @ matrix * f, rows, self._norm, _TOLERANCE)
        return hermitian_matrices(rows).reshape(stack.shape)


def _fewest(collapse: Array) -> Array:
    """Orthogonal operators with the same dissipator."""
    _, sizes, directions = np.linalg.svd(collapse.reshape(len(collapse), -1), full_matrices=False)
    used = np.cumsum(sizes[::-1] ** 2)[::-1] > _NEGLIGIBLE_JUMP
    return (sizes[used, None] * directions[used]).reshape(-1, *collapse.shape[1:])


class Expectation(NamedTuple):
    """Σ_m Tr(O_m ρ_m): `(blocks, dim, dim)` inputs ρ, and such observables O for each time."""

    inputs: Array
    observables: Array


@dataclass(frozen=True, eq=False)
class CellModel:
    """A problem in the interaction frame, cell by cell.

    Attributes:
        expectations: The infidelity, and then the leakage if there can be any.
        losses: Half of each cell's losses, or nothing if there are none.
        modes: Of each source.
        rotations: Ω_a, shaped `(cells, modes, dim, dim)`.
    """

    cells: Cells
    expectations: list[Expectation]
    losses: list[Dissipation]
    modes: list[NoiseModes]
    rotations: Array

    @classmethod
    def of(cls, problem: Problem, cells: Cells, omitted: float) -> "CellModel":
        """`omitted` is the fraction of each source's effect that its modes may leave out."""
        grid, measure, dim = cells.grid, problem.measure, problem.dim
        nodes = np.r_[grid.middles, grid.points[grid.outputs[cells.outputs]]]
        everything = Measure(np.eye(dim, dtype=complex), dim)
        both = Response.at(replace(problem, measure=everything), grid, nodes)
        response, frames = both[: grid.steps], both.frames[grid.steps :]
        losses = _losses(problem, cells, response.frames)
        occupied = _occupied(measure.initial @ dagger(measure.initial), losses)
        importance = np.full(cells.size, _BETWEEN_OUTPUTS / cells.size)
        importance[cells.outputs[1:] - 1] += 1 / (len(cells.outputs) - 1)
        modes, rotations = [], [np.empty((cells.size, 0, 2 * dim * dim))]
        for operator, process in problem.sources:
            noise = response.kicks(operator, operator.means(grid.points))
            integrand = (noise.reshape(-1, dim) @ occupied).reshape(grid.steps, -1).view(float)
            increments = gaussian_increments(process, grid.points)
            found = leading_modes(increments, integrand, grid.outputs, importance, omitted)
            modes.append(found)
            flat = noise.reshape(grid.steps, -1).view(float)
            rotations.append(np.array([found.shapes[cell].T @ flat[cell] for cell in cells.slices]))
        joined = np.concatenate(rotations, axis=1).view(complex).reshape(cells.size, -1, dim, dim)
        return cls(cells, _expectations(measure, frames), losses, modes, joined)

    def lose(self, cell: int, stack: Array, *, adjoint: bool = False) -> Array:
        """Apply half of a cell's losses."""
        return self.losses[cell](stack, adjoint=adjoint) if self.losses else stack

    def expand(self) -> list[QuadraticForms]:
        """Each of the expectations to second order."""
        return [self._expanded(each) for each in self.expectations]

    def _expanded(self, expectation: Expectation) -> QuadraticForms:
        observables, modes = expectation.observables.copy(), self.rotations.shape[1]
        times, blocks, dim, _ = observables.shape
        derivatives = self._derivatives(expectation.inputs)
        terms = np.zeros((times, 1 + modes, modes))
        for cell in reversed(range(self.cells.size)):
            later = slice(self.cells.outputs.searchsorted(cell, side="right"), None)
            middle = self.lose(cell, observables[later], adjoint=True)
            # Tr(O·(−i)[Ω, ρ]) = 2 Im Tr(ΩρO), so the sum over the blocks is one matrix product.
            products = derivatives.pop() @ middle.transpose(1, 2, 0, 3).reshape(blocks * dim, -1)
            products = products.reshape(1 + modes, dim, -1, dim).transpose(2, 0, 3, 1)
            flat = np.ascontiguousarray(products).reshape(-1, dim * dim).view(float)
            rotations = (2j * self.rotations[cell].conj()).reshape(modes, dim * dim).view(float)
            terms[later] += (flat @ rotations.T).reshape(terms[later].shape)
            observables[later] = self.lose(cell, middle, adjoint=True)
        offset = np.einsum("tmab,mba->t", observables, expectation.inputs).real
        quadratic = (terms[:, 1:] + terms[:, 1:].swapaxes(1, 2)) / 2
        return QuadraticForms(offset, terms[:, 0], quadratic)

    def _derivatives(self, inputs: Array) -> list[Array]:
        """ρ and each ∂ρ/∂z_a halfway through each cell, with the blocks side by side."""
        blocks, dim, _ = inputs.shape
        states = np.zeros((1 + self.rotations.shape[1], blocks, dim, dim), dtype=complex)
        states[0] = inputs
        kept = []
        for cell, rotations in enumerate(self.rotations):
            states = self.lose(cell, states)
            turned = 0.5j * (states[0].reshape(-1, dim) @ rotations).reshape(states[1:].shape)
            half_kick = turned + dagger(turned)
            states[1:] += half_kick
            kept.append(states.swapaxes(1, 2).copy().reshape(-1, blocks * dim))
            states[1:] += half_kick
            states = self.lose(cell, states)
        return kept


def _losses(problem: Problem, cells: Cells, frames: Array) -> list[Dissipation]:
    if not problem.c_ops:
        return []
    grid, rotated = cells.grid, []
    for operator in problem.c_ops:
        weights = operator.values(grid.middles) * np.sqrt(grid.widths / 2)[:, None]
        rotated.append(dagger(frames) @ (operator.combine(weights) @ frames))
    return [Dissipation(np.concatenate([c[cell] for c in rotated])) for cell in cells.slices]


def _occupied(state: Array, losses: list[Dissipation]) -> Array:
    """Columns that span where the state is during the run, each weighted by its amplitude there."""
    total = state
    for half in losses:
        state = half(half(state))
        total = total + state
    weights, vectors = np.linalg.eigh(total)
    used = weights > 1e-9 * weights[-1]
    return vectors[:, used] * np.sqrt(weights[used])


def _expectations(measure: Measure, frames: Array) -> list[Expectation]:
    """`frames` are the noiseless propagators to the output times."""
    inputs = measure.hermitian_blocks(measure.initial_choi) / measure.k
    observable = measure.against(frames @ measure.initial).observable()
    pairs = [(inputs, measure.hermitian_blocks(observable))]
    if measure.outside.any():
        average = measure.initial @ dagger(measure.initial) / measure.k
        pairs.append((average[None], np.diag(measure.outside)))
    return [
        Expectation(rho, dagger(frames)[:, None] @ seen @ frames[:, None]) for rho, seen in pairs
    ]
