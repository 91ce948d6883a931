"""Time-dependent operators in the one form that every method reads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._types import Array
from ..numerics import matrices
from ..numerics.matrices import Matrix
from .coefficients import Coefficient, common_nodes
from .fitting import TOLERANCE
from .merging import Term, merged

# The fraction of its area to which a coefficient that was given exactly is known.
_ROUNDING = 1e-13
# An area this small has no effect, and dividing by it would overflow.
_UNDERFLOW = 1e-200


@dataclass(frozen=True, eq=False)
class Operator:
    """A(t) = constant + Σ c(t)·matrix, with real coefficients.

    Attributes:
        constant: The time-independent part.
        terms: The `(matrix, coefficient)` pairs.
        unverified: Matrices that the user multiplied by a function. Between the points where
            that function was evaluated they may appear with any weight.
        opaque: The user gave a function returning operators, so any matrix may appear.
        unmerged: The same operator term by term as it was read, if any terms were merged.
        deviation: ∫‖A(t) − A_user(t)‖ dt, as measured against QuTiP's evaluation of the latter.
    """

    constant: Matrix
    terms: tuple[Term, ...] = ()
    unverified: tuple[Matrix, ...] = ()
    opaque: bool = False
    unmerged: "Operator | None" = None
    deviation: float = 0.0

    @classmethod
    def from_terms(
        cls, constant: Matrix, terms: Sequence[Term], *, opaque: bool = False
    ) -> "Operator":
        """Build from any complex coefficients, merging those that depend on one another."""
        unverified = tuple(matrix for matrix, coefficient in terms if coefficient.fitted)
        real_terms: list[Term] = []
        allowances = []
        for matrix, coefficient in terms:
            allowance = coefficient.area * (TOLERANCE if coefficient.fitted else _ROUNDING)
            for factor, part in zip((1, 1j), coefficient.parts(), strict=True):
                if allowance > _UNDERFLOW and part.poly.c.any():
                    real_terms.append((factor * matrix, part))
                    allowances.append(allowance)
        as_read = cls(constant, tuple(real_terms), unverified, opaque)
        constant, fewer = merged(constant, real_terms, np.array(allowances))
        if len(fewer) == len(real_terms):
            return as_read
        return cls(constant, tuple(fewer), unverified, opaque, as_read)

    @classmethod
    def sum(cls, operators: Sequence["Operator"]) -> "Operator":
        parts = [each.as_read for each in operators]
        constant = sum((each.constant for each in parts[1:]), parts[0].constant)
        terms = [term for each in parts for term in each.terms]
        total = cls.from_terms(constant, terms, opaque=any(each.opaque for each in operators))
        unverified = tuple(m for each in operators for m in each.unverified)
        return replace(total, unverified=unverified, deviation=sum(a.deviation for a in operators))

    @property
    def as_read(self) -> "Operator":
        return self.unmerged or self

    @property
    def parts(self) -> list[Matrix]:
        """The constant, and then the matrix of each term."""
        return [self.constant, *(matrix for matrix, _ in self.terms)]

    @property
    def dim(self) -> int:
        return self.constant.shape[0]

    @property
    def coefficients(self) -> list[Coefficient]:
        return [coefficient for _, coefficient in self.terms]

    @cached_property
    def basis(self) -> Array:
        """The constant and the terms' matrices as one dense stack."""
        return np.array([matrices.dense(m) for m in self.parts])

    def map(self, function: Callable[[Matrix], Matrix]) -> "Operator":
        """Apply a linear function to every matrix."""
        terms = tuple((function(matrix), coefficient) for matrix, coefficient in self.terms)
        unverified = tuple(map(function, self.unverified))
        unmerged = self.unmerged and self.unmerged.map(function)
        return Operator(function(self.constant), terms, unverified, self.opaque, unmerged)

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
        return np.array([2 * matrices.norm(matrices.traceless(part)) for part in self.parts])

    def spread(self, grid: Array) -> Array:
        """An upper estimate, for each step, of the gap between the extreme eigenvalues."""
        return np.abs(self.means(grid)) @ self._spreads

    def mean_norm(self) -> float:
        """The Frobenius norm, averaged over the run."""
        rows = matrices.coordinates(self.parts)
        if not self.terms:
            return float(np.linalg.norm(rows))
        times, weights = common_nodes(self.coefficients)
        return float(np.average(np.linalg.norm(self.values(times) @ rows, axis=1), weights=weights))

    def hermitian(self, name: str, duration: float, resolution: float = 0.0) -> "Operator":
        """Check that A(t) is Hermitian, and remove the rounding error that says otherwise.

        Args:
            duration: For how long the operator acts as a rate, or 0 if it is no rate.
            resolution: The fraction of the run by which rounding may move a pulse edge.
        """
        skew = replace(self, unverified=(), unmerged=None).map(lambda m: m - matrices.adjoint(m))
        if not any(map(matrices.norm, skew.parts)):
            return self
        excess, size = skew.mean_norm() / 2, self.mean_norm()
        # Two forms of one square pulse differ in slivers at its edges.
        slivers = resolution * sum(matrices.frobenius(m) * c.jumps.sum() for m, c in skew.terms)
        tolerance = 100 * TOLERANCE if self.unverified else 1e-10
        allowed = tolerance * size
        # A small loss term matters when it acts for long.
        if excess * duration > 1e-6 * np.sqrt(self.dim):
            allowed *= 1e-4
        if excess > allowed + slivers:
            raise ValueError(
                f"{name} must be Hermitian at all times, but its anti-Hermitian part has norm "
                f"{excess:.3g} against {size:.3g}. Losses belong in c_ops."
            )
        exact = self.map(lambda matrix: (matrix + matrices.adjoint(matrix)) / 2)
        terms = tuple(term for term in exact.terms if matrices.norm(term[0]) > 0)
        return replace(exact, terms=terms, unverified=self.unverified, deviation=self.deviation)
