"""The few matrix operations that must work on dense and sparse matrices alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._types import Array

Matrix = Any  # A NumPy array, or a SciPy CSR array past ALWAYS_DENSE rows.
ALWAYS_DENSE = 128


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def identity(dim: int) -> Matrix:
    if dim <= ALWAYS_DENSE:
        return np.eye(dim, dtype=complex)
    return scipy.sparse.eye_array(dim, dtype=complex, format="csr")


def adjoint(matrix: Matrix) -> Matrix:
    return matrix.conj().T


def norm(matrix: Matrix) -> float:
    """The largest row sum, which bounds the eigenvalues."""
    return float(abs(matrix).sum(axis=1).max())


def frobenius(matrix: Matrix) -> float:
    return float(np.linalg.norm(matrix.data if scipy.sparse.issparse(matrix) else matrix))


def coordinates(parts: Sequence[Matrix]) -> Array:
    """One short row for each matrix, such that any sum of them keeps its Frobenius norm."""
    if all(map(scipy.sparse.issparse, parts)):
        places = sum(map(abs, parts[1:]), abs(parts[0])).nonzero()
        if not len(places[0]):
            return np.zeros((len(parts), 1))
        entries = [np.ravel(scipy.sparse.csr_array(part)[places]) for part in parts]
    else:
        entries = [np.ravel(dense(part)) for part in parts]
    return np.transpose(np.linalg.qr(np.transpose(entries), mode="r"))


def traceless(matrix: Matrix) -> Matrix:
    dim = matrix.shape[0]
    one = scipy.sparse.eye_array(dim) if scipy.sparse.issparse(matrix) else np.eye(dim)
    return matrix - matrix.diagonal().sum() / dim * one


def repeated(matrix: Matrix, copies: int) -> Matrix:
    """matrix ⊗ 1, which acts on `(dim, copies)` columns flattened row by row."""
    if copies == 1:
        return matrix
    return scipy.sparse.kron(scipy.sparse.csr_array(matrix), scipy.sparse.eye_array(copies), "csr")


def is_diagonal(matrix: Matrix) -> bool:
    return bool((matrix != 0).sum() == np.count_nonzero(matrix.diagonal()))


def dagger(stack: Array) -> Array:
    """The adjoint of every matrix in a stack."""
    return stack.conj().swapaxes(-1, -2)


def squared_norm(stack: Array) -> Array:
    """The squared Frobenius norm of every matrix in a stack."""
    return (stack.real**2 + stack.imag**2).sum(axis=(-2, -1))
