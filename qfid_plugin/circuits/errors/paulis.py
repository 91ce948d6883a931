"""Pauli strings on a few qubits, as labels such as "ZI", with the first qubit on the right."""

from functools import cache, reduce
from itertools import product

import numpy as np

from ..._types import Array
from ...numerics.exponentials import exp_hermitian, exp_rotation

_MATRICES = {
    "I": np.eye(2, dtype=complex),
    "X": np.array([[0, 1], [1, 0]], dtype=complex),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1 + 0j]),
}


@cache
def labels(count: int) -> tuple[str, ...]:
    """All strings on `count` qubits, the identity first. Coefficients are listed in this order."""
    return tuple(map("".join, product(_MATRICES, repeat=count)))


@cache
def positions(strings: tuple[str, ...]) -> Array:
    """Where each string stands in `labels`."""
    return np.array([labels(len(string)).index(string) for string in strings], dtype=int)


@cache
def matrices(strings: tuple[str, ...]) -> Array:
    return np.array([reduce(np.kron, map(_MATRICES.get, string)) for string in strings])


def coefficients(operators: Array) -> Array:
    """c such that each `(..., d, d)` operator is Σ c_P P."""
    dim = operators.shape[-1]
    basis = matrices(labels(dim.bit_length() - 1)).reshape(dim * dim, -1)
    return operators.reshape(*operators.shape[:-2], -1) @ basis.conj().T / dim


def transfer_matrix(unitary: Array) -> Array:
    """The Pauli transfer matrix R, with U Q U† = Σ_P R[P, Q] P."""
    basis = matrices(labels(len(unitary).bit_length() - 1))
    return coefficients(unitary @ basis @ unitary.conj().T).real.T


@cache
def all_commute(strings: tuple[str, ...]) -> bool:
    return not any(
        sum("I" != a != b != "I" for a, b in zip(first, second, strict=True)) % 2
        for first, second in product(strings, repeat=2)
    )


def rotations(strings: tuple[str, ...], angles: Array) -> Array:
    """exp(−i Σ_j angles[j] · strings[j]) for each column of `angles`, shaped `(columns, d, d)`."""
    basis = matrices(strings)
    identity = np.eye(basis.shape[-1])
    if set("".join(strings)) <= {"I", "Z"}:
        phases = angles.T @ np.diagonal(basis, axis1=1, axis2=2).real
        return np.exp(-1j * phases)[:, :, None] * identity
    generators = np.tensordot(angles.T, basis, 1)
    if len(strings) == 1 or len(identity) == 2:
        return exp_rotation(generators, np.linalg.norm(angles, axis=0)[:, None, None])
    return exp_hermitian(generators)
