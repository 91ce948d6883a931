"""The few matrix operations that must work on dense and sparse matrices alike."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._types import Array

Matrix = Any  # A NumPy array, or a SciPy CSR array past ALWAYS_DENSE rows.
ALWAYS_DENSE = 128
# Taylor coefficients of eˣ − 1 in groups of four, good to rounding for norms up to the radius.
_TAYLOR = np.array([1 / math.factorial(n) for n in range(1, 17)]).reshape(4, 4)
_TAYLOR_RADIUS = 0.8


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


def exp_hermitian(generators: Array) -> Array:
    """exp(−iG) for a stack of Hermitian G, unitary to rounding however large G is."""
    if generators.shape[-1] == 2:
        centre = (generators[..., :1, :1].real + generators[..., 1:, 1:].real) / 2
        axis = generators - centre * np.eye(2)
        angle = np.hypot(axis[..., :1, :1].real, np.abs(axis[..., :1, 1:]))
        turn = np.sin(angle) / np.where(angle > 0, angle, 1)
        return np.exp(-1j * centre) * (np.cos(angle) * np.eye(2) - 1j * turn * axis)
    # For a stack of short steps, the series is a few times faster than diagonalising each.
    if np.abs(generators).sum(axis=-1).max(initial=0.0) <= 4:
        return expm1(-1j * generators) + np.eye(generators.shape[-1])
    values, vectors = np.linalg.eigh(generators)
    return (vectors * np.exp(-1j * values)[..., None, :]) @ dagger(vectors)


def expm1(generators: Array) -> Array:
    """exp(G) − 1 for a stack of matrices, by a Taylor series with scaling and squaring.

    The Paterson-Stockmeyer scheme sums sixteen terms in six products, for the whole stack at once.
    Leaving out the 1 keeps the digits of slow rates beside fast ones, which squaring would lose.
    """
    largest = float(np.abs(generators).sum(axis=-1).max(initial=0.0))
    squarings = math.ceil(math.log2(max(largest / _TAYLOR_RADIUS, 1)))
    powers = np.empty((4, *generators.shape), dtype=generators.dtype)
    np.multiply(generators, 0.5**squarings, out=powers[0])
    for n in range(1, 4):
        np.matmul(powers[n - 1], powers[0], out=powers[n])
    sums = _TAYLOR @ powers.reshape(4, -1).view(float)
    *groups, total = sums.view(powers.dtype).reshape(powers.shape)
    for group in reversed(groups):
        total = total @ powers[3] + group
    for _ in range(squarings):
        total = total @ total + 2 * total
    return total
