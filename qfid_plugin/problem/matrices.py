"""The few matrix operations that must work on dense and sparse matrices alike."""

from math import factorial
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


def exp_hermitian(generators: Array) -> Array:
    """exp(−iG) for a stack of Hermitian G, unitary to rounding however large G is."""
    if generators.shape[-1] == 2:
        centre = (generators[..., :1, :1].real + generators[..., 1:, 1:].real) / 2
        axis = generators - centre * np.eye(2)
        angle = np.hypot(axis[..., :1, :1].real, np.abs(axis[..., :1, 1:]))
        turn = np.sin(angle) / np.where(angle > 0, angle, 1)
        return np.exp(-1j * centre) * (np.cos(angle) * np.eye(2) - 1j * turn * axis)
    largest = np.abs(generators).sum(axis=-1).max(initial=0.0)
    if largest <= 4:
        return _exp_by_series(-1j * generators, squarings=max(0, int(np.frexp(largest)[1]) + 1))
    values, vectors = np.linalg.eigh(generators)
    return (vectors * np.exp(-1j * values)[..., None, :]) @ dagger(vectors)


def _exp_by_series(exponents: Array, squarings: int) -> Array:
    """Sixteen Taylor terms in six products, exact to rounding for a scaled norm up to 1/2.

    For a stack of short steps this is a few times faster than diagonalising each.
    """
    x = exponents / 2**squarings
    square = x @ x
    powers = np.stack([np.broadcast_to(np.eye(x.shape[-1]), x.shape), x, square, square @ x])
    weights = np.reshape([1 / factorial(n) for n in range(16)], (4, 4))
    blocks = (weights @ powers.reshape(4, -1).view(float)).view(complex).reshape(powers.shape)
    fourth, total = square @ square, blocks[3]
    for block in blocks[2::-1]:
        total = total @ fourth + block
    for _ in range(squarings):
        total = total @ total
    return total
