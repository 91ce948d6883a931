"""The losses during a stretch of time, in the interaction frame of H."""

import numpy as np

from ..._types import Array
from ...numerics.exponentials import exp_action
from ...numerics.matrices import norm
from ...problem.grid import Grid
from ...problem.model import Problem
from ...problem.superoperators import DenseLiouvillian, hermitian_matrices, real_vectors

# Up to this dimension one real d² × d² matrix is faster than a pair of products for each operator.
SUPEROPERATOR_DIM = 16
# What the Taylor series may leave out. Every term of it scales with the loss that it belongs to.
_TOLERANCE = 1e-6
# The probability of a jump that may be left out. It is absolute, since the strongest loss may act
# on nothing, and is as small as the rounding of a density matrix.
_NEGLIGIBLE_JUMP = 1e-15


def decay_exponents(problem: Problem, grid: Grid) -> Array:
    """A bound on the fastest rate of loss in each step, times the step's width."""
    rates = np.zeros(grid.steps)
    for operator in problem.c_ops:
        sizes = [np.linalg.norm(matrix, 2) for matrix in operator.basis]
        rates += (np.abs(operator.values(grid.middles)) @ sizes) ** 2
    return rates * grid.widths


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
