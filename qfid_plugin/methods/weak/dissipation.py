"""The losses during a stretch of time, in the interaction frame of H."""

from math import factorial

import numpy as np

from ..._types import Array
from ...numerics.matrices import dagger
from ...problem.grid import Grid
from ...problem.model import Problem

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
        dim = collapse.shape[-1]
        stacked = collapse.reshape(-1, dim)
        self._decay = dagger(stacked) @ stacked
        size = float(np.abs(self._decay).sum(axis=1).max())
        self._order = next(n for n in range(1, 40) if size**n < _TOLERANCE * factorial(n + 1))
        self._generator = (
            _real_generator(collapse, self._decay) if dim <= SUPEROPERATOR_DIM else None
        )
        self._collapse = _fewest(collapse) if self._generator is None else collapse[:0]

    def __call__(self, stack: Array, *, adjoint: bool = False) -> Array:
        """Evolve states forwards, or with `adjoint` observables backwards."""
        if self._generator is None:
            total = term = stack
            for n in range(1, self._order + 1):
                term = self._dissipator(term, adjoint) / n
                total = total + term
            return total
        matrix = self._generator if adjoint else self._generator.T
        total = term = (stack.real + stack.imag).reshape(-1, len(matrix))
        for n in range(1, self._order + 1):
            term = term @ matrix / n
            total = total + term
        total = total.reshape(stack.shape) / 2
        hermitian = np.empty(stack.shape, dtype=complex)
        np.add(total, total.swapaxes(-1, -2), out=hermitian.real)
        np.subtract(total, total.swapaxes(-1, -2), out=hermitian.imag)
        return hermitian

    def _dissipator(self, stack: Array, adjoint: bool) -> Array:
        def times(left: Array, right: Array) -> Array:
            return (left.reshape(-1, len(right)) @ right).reshape(stack.shape)

        half = times(stack, self._decay) / 2
        total = -half - dagger(half)
        for operator in self._collapse if adjoint else dagger(self._collapse):
            total += times(dagger(times(stack, operator)), operator)
        return total


def _real_generator(collapse: Array, decay: Array) -> Array:
    """Σ D[c] on Hermitian matrices that are stored as their real plus their imaginary part."""
    dim = len(decay)
    flat, levels = collapse.reshape(len(collapse), -1), np.arange(dim)
    generator = (flat.T @ flat.conj()).reshape(dim, dim, dim, dim).swapaxes(1, 2)
    generator[:, levels, :, levels] -= decay / 2
    generator[levels, :, levels, :] -= decay.T / 2
    return (generator.real + generator.imag.swapaxes(2, 3)).reshape(dim * dim, dim * dim)


def _fewest(collapse: Array) -> Array:
    """Orthogonal operators with the same dissipator."""
    _, sizes, directions = np.linalg.svd(collapse.reshape(len(collapse), -1), full_matrices=False)
    used = np.cumsum(sizes[::-1] ** 2)[::-1] > _NEGLIGIBLE_JUMP
    return (sizes[used, None] * directions[used]).reshape(-1, *collapse.shape[1:])
