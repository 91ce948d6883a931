"""Liouville space in real numbers: a Hermitian ρ is stored as Re ρ + Im ρ, flattened by rows.

This keeps inner products, so that Tr(AB) is a dot product, and it halves the size of every map.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from ..._types import Array
from ...numerics import matrices
from ...numerics.faber import NumericalRange
from ...numerics.matrices import Matrix
from ...problem.operators import Operator


def real_vectors(hermitian: Array) -> Array:
    """`(..., dim, dim)` Hermitian matrices as `(..., dim²)` vectors."""
    return (hermitian.real + hermitian.imag).reshape(*hermitian.shape[:-2], -1)


def real_liouvillian(generator: Matrix) -> Matrix:
    """The sparse map on such vectors for dρ/dt = −iGρ, from a matrix of `lindblad_generator`."""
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
