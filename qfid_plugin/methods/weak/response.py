"""The linear response of the fidelity to noise, in the toggling frame.

To first order in the noise the state's error is the Gaussian vector

    e = Σ_sources ∫ r(t) dX_t,    1 − F = ‖e‖²,

where the response kernel r(t) holds the measure's error coordinates of U†(t) S(t) U(t) Ψ₀. The
weak-noise law is the law of ‖e‖², and the filter function is the power spectrum of r.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._types import Array
from ...numerics import matrices
from ...problem.grid import Grid
from ...problem.measure import Measure
from ...problem.model import Problem
from ...problem.operators import Operator
from ...problem.propagation import evolve

MAX_DIM = 128


@dataclass(frozen=True, eq=False)
class Response:
    """The toggling frame at some nodes in time.

    Attributes:
        measure: What is judged.
        frames: `(nodes, dim, dim)`: U(t) times the measure's `toggling_basis`.
    """

    measure: Measure
    frames: Array

    @classmethod
    def at(cls, problem: Problem, grid: Grid, nodes: Array) -> "Response":
        """At any times within the grid, which must resolve H."""
        points = np.union1d(grid.points, nodes)
        wanted, order = np.unique(np.r_[0, np.searchsorted(points, nodes)], return_inverse=True)
        frames = evolve(problem.hamiltonian, toggling_basis(problem.measure), Grid(points, wanted))
        return cls(problem.measure, frames[order[1:]])

    def __getitem__(self, nodes: slice) -> "Response":
        return Response(self.measure, self.frames[nodes])

    def kicks(self, operator: Operator, weights: Array, vectors: Array | None = None) -> Array:
        """U†SU times `(nodes, dim, columns)` vectors, by default the initial columns.

        `weights` gives S at each node, as rows of `operator.values` or `operator.means`.
        """
        noise = operator.map(matrices.traceless)
        # Noise on a drive is silent between its pulses, which in a circuit is most of the time.
        acting = np.abs(weights) @ np.abs(noise.basis).max(axis=(1, 2)) > 0
        on = slice(None) if acting.all() else np.flatnonzero(acting)
        frames = self.frames[on]
        moved = frames[:, :, : self.measure.k] if vectors is None else frames @ vectors[on]
        pushed = noise.combine(weights[on]) @ moved if noise.terms else noise.basis[0] @ moved
        kicks = np.zeros((len(self.frames), *moved.shape[1:]), dtype=complex)
        # Conjugating the few columns is cheaper than conjugating the frames.
        kicks[on] = (frames.swapaxes(1, 2) @ pushed.conj()).conj()
        return kicks

    def kernel(self, operator: Operator, weights: Array) -> Array:
        """r at each node, shaped `(nodes, components)`."""
        return self.measure.error_coordinates(self.kicks(operator, weights))


def toggling_basis(measure: Measure) -> Array:
    """A unitary whose first k columns are the initial ones."""
    return np.hstack([measure.initial, scipy.linalg.null_space(matrices.adjoint(measure.initial))])


def running_mean(kernel: Array, causal: Array) -> Array:
    """One source's E‖e‖² at each grid point. `causal` is `Increments.causal(kernel)`."""
    return 2 * np.r_[0, np.cumsum(np.einsum("sc,sc->s", kernel, causal))]
