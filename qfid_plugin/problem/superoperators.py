"""Generators of dρ/dt = −iGρ, for ρ flattened row by row."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import scipy.sparse

from ..numerics import matrices
from ..numerics.matrices import Matrix
from .coefficients import Coefficient
from .fitting import product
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
    """G = i × the Liouvillian, with sparse matrices."""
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
