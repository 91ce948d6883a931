"""Time-dependent operators in the one form that every method reads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from .._types import Array
from . import matrices
from .coefficients import Coefficient
from .fitting import TOLERANCE
from .matrices import Matrix

Term = tuple[Matrix, Coefficient]


@dataclass(frozen=True, eq=False)
class Operator:
    """A(t) = constant + Σ c(t)·matrix, with real, linearly independent coefficients.

    Attributes:
        constant: The time-independent part.
        terms: The `(matrix, coefficient)` pairs.
        unverified: Matrices that the user multiplied by a function. Between the points where
            that function was evaluated they may appear with any weight.
        opaque: The user gave a function returning operators, so any matrix may appear.
    """

    constant: Matrix
    terms: tuple[Term, ...] = ()
    unverified: tuple[Matrix, ...] = ()
    opaque: bool = False

    @classmethod
    def from_terms(
        cls, constant: Matrix, terms: Sequence[Term], *, opaque: bool = False
    ) -> "Operator":
        """Build from any complex coefficients, merging those that depend on one another."""
        unverified = tuple(matrix for matrix, coefficient in terms if coefficient.fitted)
        real_terms, tolerances = [], []
        for matrix, coefficient in terms:
            if coefficient.peak > 0:
                real, imaginary = coefficient.parts()
                real_terms += [(matrix, real), (1j * matrix, imaginary)]
                tolerances += [coefficient.peak * (TOLERANCE if coefficient.fitted else 1e-14)] * 2
        if real_terms:
            constant, real_terms = _independent(constant, real_terms, np.array(tolerances))
        return cls(constant, tuple(real_terms), unverified, opaque)

    @classmethod
    def sum(cls, operators: Sequence["Operator"]) -> "Operator":
        constant = sum((each.constant for each in operators[1:]), operators[0].constant)
        terms = [term for each in operators for term in each.terms]
        total = cls.from_terms(constant, terms, opaque=any(each.opaque for each in operators))
        return replace(total, unverified=tuple(m for each in operators for m in each.unverified))

    @property
    def dim(self) -> int:
        return self.constant.shape[0]

    @property
    def coefficients(self) -> list[Coefficient]:
        return [coefficient for _, coefficient in self.terms]

    @cached_property
    def basis(self) -> Array:
        """The constant and the terms' matrices as one dense stack."""
        return np.array([matrices.dense(m) for m in (self.constant, *(m for m, _ in self.terms))])

    def map(self, function: Callable[[Matrix], Matrix]) -> "Operator":
        """Apply a linear function to every matrix."""
        terms = tuple((function(matrix), coefficient) for matrix, coefficient in self.terms)
        return Operator(
            function(self.constant), terms, tuple(map(function, self.unverified)), self.opaque
        )

    def values(self, times: Array) -> Array:
        """The weight of each matrix in `basis` at each time."""
        return np.column_stack([np.ones(len(times)), *(c(times) for c in self.coefficients)])

    def means(self, grid: Array) -> Array:
        """The weight of each matrix in `basis`, averaged over each step."""
        return np.column_stack(
            [np.ones(len(grid) - 1), *(c.means(grid) for c in self.coefficients)]
        )

    def combine(self, weights: Array) -> Array:
        """The dense matrices for rows of `values` or `means`."""
        return np.tensordot(weights, self.basis, axes=1)

    @cached_property
    def _spreads(self) -> Array:
        parts = (self.constant, *(matrix for matrix, _ in self.terms))
        return np.array([2 * matrices.norm(matrices.traceless(part)) for part in parts])

    def spread(self, grid: Array) -> Array:
        """An upper estimate, for each step, of the gap between the extreme eigenvalues."""
        return np.abs(self.means(grid)) @ self._spreads

    def hermitian(self, name: str, duration: float) -> "Operator":
        """Check that A(t) is Hermitian, and remove the rounding error that says otherwise."""
        parts = [(self.constant, 1.0), *((matrix, c.peak) for matrix, c in self.terms)]
        excess = sum(matrices.norm(m - matrices.adjoint(m)) * peak for m, peak in parts) / 2
        if excess == 0:
            return self
        size = sum(matrices.norm(matrix) * peak for matrix, peak in parts)
        tolerance = 100 * TOLERANCE if self.unverified else 1e-10
        # A small loss term matters when it acts for long.
        lasting = excess > 1e-4 * tolerance * size and excess * duration > 1e-6
        if excess > tolerance * size or lasting:
            raise ValueError(
                f"{name} must be Hermitian at all times, but its anti-Hermitian part has norm "
                f"{excess:.3g} against {size:.3g}. Losses belong in c_ops."
            )
        exact = self.map(lambda matrix: (matrix + matrices.adjoint(matrix)) / 2)
        return replace(exact, unverified=self.unverified)


def _independent(
    constant: Matrix, terms: list[Term], tolerances: Array
) -> tuple[Matrix, list[Term]]:
    """Rewrite the sum over a subset of the coefficients that spans the rest."""
    probes = np.unique(np.concatenate([coefficient.probes for _, coefficient in terms]))
    values = np.column_stack([coefficient(probes) for _, coefficient in terms])
    changes = (values - values[0]) / tolerances
    triangle, order = scipy.linalg.qr(changes, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(triangle)) > np.sqrt(len(probes))))
    kept, merged = order[:rank], order[rank:]
    weights = np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:])
    weights[np.abs(weights) * np.abs(changes[:, kept]).max(axis=0)[:, None] < 0.1] = 0
    weights *= tolerances[merged] / tolerances[kept, None]
    offsets = values[0, merged] - values[0, kept] @ weights
    offsets[np.abs(offsets) < tolerances[merged]] = 0

    def absorbing(matrix: Matrix, shares: Array) -> Matrix:
        return sum((w * terms[j][0] for j, w in zip(merged, shares, strict=True) if w), matrix)

    independent = [
        (absorbing(terms[index][0], shares), terms[index][1])
        for index, shares in sorted(zip(kept, weights, strict=True), key=lambda pair: pair[0])
    ]
    return absorbing(constant, offsets), [t for t in independent if matrices.norm(t[0]) > 0]
