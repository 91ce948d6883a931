"""Establish whether the noise commutes with everything, and diagonalise it if so.

The test is on the matrices of the terms, never on H(t) at chosen times, so a term that is on
only briefly cannot slip through.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..noise.processes.base import GaussianNoise, is_zero
from ..numerics import matrices
from ..numerics.matrices import Matrix
from .coefficients import Coefficient
from .model import Problem, Source
from .operators import Operator

# A commutator counts as zero if it is rounding error next to the two matrices, and also too
# small to move the state by this much over the whole run.
_ROUNDING = 1e-12
_ACCUMULATED = 1e-8


class NotApplicable(ValueError):
    """A method does not hold for this problem. The message says why."""


class NoiseTerm(NamedTuple):
    """One matrix of one source; `coefficient` is None if it is constant."""

    source: int
    matrix: Matrix
    coefficient: Coefficient | None


def active_sources(problem: Problem) -> list[tuple[int, Source]]:
    """The numbered sources, without those whose process is identically zero."""
    return [
        (i, s) for i, s in enumerate(problem.sources) if not is_zero(s.process, problem.duration)
    ]


def require_gaussian(problem: Problem) -> None:
    """Raise NotApplicable if a source is not Gaussian, so that its covariance does not fix it."""
    for index, process in enumerate(problem.processes):
        if not isinstance(process, GaussianNoise):
            raise NotApplicable(f"{problem.source_name(index)} is not Gaussian")


def noise_terms(index: int, operator: Operator) -> list[NoiseTerm]:
    """The terms of a noise operator that do more than change the global phase."""
    pairs: list[tuple[Matrix, Coefficient | None]] = [(operator.constant, None), *operator.terms]
    terms = [NoiseTerm(index, matrices.traceless(m), coefficient) for m, coefficient in pairs]
    return [term for term in terms if matrices.norm(term.matrix) > 0]


def commuting_terms(problem: Problem) -> list[NoiseTerm]:
    """The noise terms, if they commute with H(t) and one another; otherwise NotApplicable."""
    if problem.c_ops:
        raise NotApplicable("there are collapse operators")
    duration = problem.duration
    terms, noise = [], []
    for index, (operator, process) in active_sources(problem):
        name = problem.source_name(index)
        angle = float(np.sqrt(np.max(process.variance(np.linspace(0, duration, 9)))))
        terms += noise_terms(index, operator)
        noise += [(name, m, angle * peak) for m, peak, _ in _generators(name, operator, duration)]
    if noise:
        drive = _generators("H", problem.hamiltonian, duration)
        for name, matrix, angle in noise:
            if not all(_commute(matrix, angle, other, area) for other, _, area in drive):
                raise NotApplicable(f"{name} does not commute with H")
    for (name, matrix, angle), (other_name, other, other_angle) in combinations(noise, 2):
        if not _commute(matrix, angle, other, other_angle):
            partner = "itself at other times" if name == other_name else other_name
            raise NotApplicable(f"{name} does not commute with {partner}")
    return terms


def _generators(
    name: str, operator: Operator, duration: float
) -> list[tuple[Matrix, float, float]]:
    """Every matrix that may appear in the operator, with its peak weight and its area."""
    if operator.opaque:
        raise NotApplicable(
            f"{name} is a function that returns operators, so commutation cannot be established "
            "(give it as a list of [operator, coefficient] terms)"
        )
    found = [(operator.constant, 1.0, duration)]
    found += [(matrix, c.peak, c.area) for matrix, c in operator.terms]
    found += [(matrix, 0.0, 0.0) for matrix in operator.unverified]
    stripped = [(matrices.traceless(matrix), peak, area) for matrix, peak, area in found]
    return [entry for entry in stripped if matrices.norm(entry[0]) > 0]


def _commute(noise: Matrix, angle: float, other: Matrix, area: float) -> bool:
    commutator = matrices.norm(noise @ other - other @ noise)
    if commutator == 0:
        return True
    size = matrices.norm(noise)
    return (
        commutator <= _ROUNDING * size * matrices.norm(other)
        and commutator * area * max(1 / size, angle) <= _ACCUMULATED
    )


def common_eigenbasis(commuting: Sequence[Matrix], dim: int) -> tuple[Array, Array | None]:
    """Eigenvalues `(dim, matrices)` and shared eigenvectors; None if all are diagonal already."""
    if all(matrices.is_diagonal(matrix) for matrix in commuting):
        return np.array([m.diagonal().real for m in commuting]).reshape(len(commuting), dim).T, None
    values = np.zeros((dim, len(commuting)))
    values[:, 0], vectors = np.linalg.eigh(_real_if_possible(matrices.dense(commuting[0])))
    vectors = vectors.astype(complex)
    spaces = [np.arange(dim)]
    for column in range(1, len(commuting)):
        # Each matrix is diagonalised within the eigenspaces that the earlier ones leave.
        previous = values[:, column - 1]
        gap = 1e-9 * np.abs(previous).max()
        spaces = [
            part
            for space in spaces
            for part in np.split(space, 1 + np.flatnonzero(np.diff(previous[space]) > gap))
        ]
        for space in spaces:
            block = matrices.adjoint(vectors[:, space]) @ (commuting[column] @ vectors[:, space])
            diagonal = block.diagonal().real
            if np.abs(block - np.diag(diagonal)).max() <= _ROUNDING * np.abs(diagonal).max():
                # Any rotation would mix eigenvectors that an earlier matrix barely tells apart.
                order = np.argsort(diagonal)
                diagonal, rotation = diagonal[order], np.eye(len(space))[:, order]
            else:
                diagonal, rotation = np.linalg.eigh(block)
            vectors[:, space] = vectors[:, space] @ rotation
            values[space] = np.abs(rotation.T) ** 2 @ values[space]
            values[space, column] = diagonal
    return values, vectors


def _real_if_possible(matrix: Array) -> Array:
    return matrix if matrix.imag.any() else matrix.real
