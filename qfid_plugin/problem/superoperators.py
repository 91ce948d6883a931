"""The Lindblad generator, Lρ = −i[H, ρ] + Σ D[c]ρ, with the dissipator D[c]ρ = cρc† − {c†c, ρ}/2.

Every method takes it from here, in one of two forms. `lindblad_generator` is sparse, and keeps the
operators' dependence on time. `DenseLiouvillian` is for stacks of small matrices.

A superoperator acts on ρ flattened row by row. A Hermitian ρ may also be stored as the *real
vector* Re ρ + Im ρ, which halves the size of every map, and makes Tr(AB) a dot product.
"""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._types import Array
from ..numerics import matrices
from ..numerics.faber import NumericalRange
from ..numerics.matrices import Matrix, dagger
from .coefficients import Coefficient
from .fitting import product
from .grid import Grid
from .model import Problem
from .operators import Operator


def _sandwich(left: Matrix, right: Matrix) -> Matrix:
    """ρ ↦ left·ρ·right."""
    factors = scipy.sparse.csr_array(left), scipy.sparse.csr_array(right.T)
    return scipy.sparse.kron(*factors, format="csr")


def commutator(matrix: Matrix) -> Matrix:
    """ρ ↦ [matrix, ρ]."""
    one = matrices.identity(matrix.shape[0])
    return _sandwich(matrix, one) - _sandwich(one, matrix)


def _dissipator(a: Matrix, b: Matrix) -> Matrix:
    """ρ ↦ i(aρb† − {b†a, ρ}/2)."""
    one, inner = matrices.identity(a.shape[0]), matrices.adjoint(b) @ a
    losses = _sandwich(inner, one) + _sandwich(one, inner)
    return 1j * (_sandwich(a, matrices.adjoint(b)) - losses / 2)


def lindblad_generator(hamiltonian: Operator, collapse: Sequence[Operator]) -> Operator:
    """G = iL, so that dρ/dt = −iGρ, with sparse matrices."""
    constant = commutator(hamiltonian.constant)
    terms: list[tuple[Matrix, Coefficient]] = [(commutator(m), c) for m, c in hamiltonian.terms]
    for operator in collapse:
        fixed = operator.constant
        constant = constant + _dissipator(fixed, fixed)
        if matrices.norm(fixed) > 0:
            terms += [(_dissipator(fixed, m) + _dissipator(m, fixed), c) for m, c in operator.terms]
        for (a, first), (b, second) in combinations_with_replacement(operator.terms, 2):
            both = _dissipator(a, b) if first is second else _dissipator(a, b) + _dissipator(b, a)
            terms.append((both, product(first, second)))
    return Operator(constant, tuple(terms))


class DenseLiouvillian(NamedTuple):
    """Lρ = Kρ + ρK† + Σ aρb†. Leading axes, if any, run over several such generators.

    Attributes:
        drift: K = −iH − Σ b†a/2, shaped `(..., dim, dim)`.
        left, right: a and b, shaped `(..., count, dim, dim)`.
    """

    drift: Array
    left: Array
    right: Array

    @classmethod
    def of(
        cls, collapse: Array, partners: Array | None = None, hamiltonian: Array | float = 0.0
    ) -> "DenseLiouvillian":
        """a and b are both `collapse`, unless `partners` gives b.

        For a Hermitian matrix of rates χ, as in Σ χ_ij a_i ρ a_j†, the partners are Σ_j χ*_ij a_j.
        """
        partners = collapse if partners is None else partners
        *lead, count, dim, _ = collapse.shape
        a, b = (each.reshape(*lead, count * dim, dim) for each in (collapse, partners))
        return cls(-1j * hamiltonian - dagger(b) @ a / 2, collapse, partners)

    def adjoint(self) -> "DenseLiouvillian":
        """The generator for observables."""
        return DenseLiouvillian(*map(dagger, self))

    def apply(self, states: Array) -> Array:
        """Lρ at a cost of dim³, for matrices ρ that stand side by side as `(..., dim, rows, dim)`.

        In that layout one matrix product serves all of them, from either side.
        """
        shape = states.shape[-3:]

        def left(operator: Array, stack: Array) -> Array:
            product = operator @ stack.reshape(*stack.shape[:-3], shape[0], -1)
            return product.reshape(*product.shape[:-2], *shape)

        def right(stack: Array, operator: Array) -> Array:
            product = stack.reshape(*stack.shape[:-3], -1, shape[0]) @ dagger(operator)
            return product.reshape(*product.shape[:-2], *shape)

        total = left(self.drift, states)
        total += right(states, self.drift)
        for n in range(self.left.shape[-3]):
            total += right(left(self.left[..., n, :, :], states), self.right[..., n, :, :])
        return total

    def superoperator(self) -> Array:
        """L as `(..., dim², dim²)` matrices."""
        *lead, count, dim, _ = self.left.shape
        a, b = (each.reshape(*lead, count, dim * dim) for each in self[1:])
        total = (a.swapaxes(-1, -2) @ b.conj()).astype(complex, copy=False)
        total, levels = total.reshape(*lead, dim, dim, dim, dim).swapaxes(-3, -2), np.arange(dim)
        total[..., :, levels, :, levels] += self.drift
        total[..., levels, :, levels, :] += self.drift.conj()
        return total.reshape(*lead, dim * dim, dim * dim)

    def real_superoperator(self) -> Array:
        """The same for real vectors."""
        matrix, dim = self.superoperator(), self.drift.shape[-1]
        split = matrix.reshape(*matrix.shape[:-1], dim, dim)
        return (split.real + split.imag.swapaxes(-1, -2)).reshape(matrix.shape)


def real_vectors(hermitian: Array) -> Array:
    """`(..., dim, dim)` Hermitian matrices as `(..., dim²)` real vectors."""
    return (hermitian.real + hermitian.imag).reshape(*hermitian.shape[:-2], -1)


def hermitian_matrices(vectors: Array) -> Array:
    """The inverse of `real_vectors`."""
    dim = math.isqrt(vectors.shape[-1])
    halves = vectors.reshape(*vectors.shape[:-1], dim, dim) / 2
    hermitian = np.empty(halves.shape, dtype=complex)
    np.add(halves, halves.swapaxes(-1, -2), out=hermitian.real)
    np.subtract(halves, halves.swapaxes(-1, -2), out=hermitian.imag)
    return hermitian


def real_liouvillian(generator: Matrix) -> Matrix:
    """The sparse map on real vectors for dρ/dt = −iGρ, from a matrix of `lindblad_generator`."""
    dim, sparse = math.isqrt(generator.shape[0]), scipy.sparse.csr_array(generator)
    transposed = np.arange(dim * dim).reshape(dim, dim).T.ravel()
    liouvillian = sparse.imag - sparse.real[:, transposed]
    liouvillian.eliminate_zeros()
    return liouvillian


def dissipator_range(collapse: Sequence[Operator]) -> NumericalRange:
    """Bounds at all times on the numerical range of the dissipator of these operators."""
    left = right = height = 0.0
    for operator in collapse:
        size = skew = 0.0
        for matrix, peak in (operator.constant, 1.0), *((m, c.peak) for m, c in operator.terms):
            adjoint = matrices.adjoint(matrix)
            size += peak * math.sqrt(matrices.norm(matrix) * matrices.norm(adjoint))
            skew += peak * matrices.norm(matrix - adjoint)
        # A Hermitian operator only dephases: its dissipator is symmetric, and nowhere positive.
        left -= 2 * size**2
        right += size * min(size / 2, skew)
        height += size * min(size, skew)
    return NumericalRange(left, right, height)


def decay_exponents(problem: Problem, grid: Grid) -> Array:
    """A bound on the fastest rate of loss in each step, times the step's width."""
    rates = np.zeros(grid.steps)
    for operator in problem.c_ops:
        sizes = [np.linalg.norm(matrix, 2) for matrix in operator.basis]
        rates += (np.abs(operator.values(grid.middles)) @ sizes) ** 2
    return rates * grid.widths
