"""The Lindblad dissipator, applied to density matrices at a cost of d³."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
import scipy.sparse

from ...._types import Array
from ....numerics import matrices
from ....problem.fitting import product
from ....problem.operators import Operator
from ....problem.superoperators import lindblad_generator

# What the Taylor series may leave out, relative to the loss itself.
_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Dissipator:
    """exp ∫ Σ D[c(t)] dt over intervals of time, with D[c]ρ = cρc† − {c†c, ρ}/2.

    Sparse collapse operators share one sparse superoperator. Dense ones act by matrix products.

    Attributes:
        pattern: The entries of the sparse superoperator that may differ from zero.
        values: `(terms, entries)`: each of its terms on that pattern.
        areas: `(intervals, terms)`: the integral of each term's coefficient.
        dense: `(count, dim, dim)`: the matrices m_i of the dense operators c = Σ w_i(t) m_i.
        overlaps: For each dense operator, the `(intervals, i, j)` integrals of w_i w_j.
        sizes: For each interval, a bound on the norm of the exponent.
    """

    pattern: scipy.sparse.csr_array
    values: Array
    areas: Array
    dense: Array
    overlaps: tuple[Array, ...]
    sizes: Array

    @classmethod
    def of(cls, c_ops: Sequence[Operator], points: Array) -> "Dissipator":
        """For the intervals between these times."""
        dim, widths = c_ops[0].dim, np.diff(points)
        dense = [c for c in c_ops if not _is_sparse(c)]
        generator = lindblad_generator(
            Operator(0 * matrices.identity(dim)), [c for c in c_ops if _is_sparse(c)]
        )
        parts = [-1j * m for m in (generator.constant, *(m for m, _ in generator.terms))]
        pattern = scipy.sparse.csr_array(sum((abs(part) for part in parts[1:]), abs(parts[0])))
        pattern.eliminate_zeros()
        entries = pattern.tocoo().coords
        values = np.array([part[entries] if pattern.nnz else [] for part in parts])
        areas = generator.means(points) * widths[:, None]
        sizes = np.abs(areas) @ [matrices.norm(part) for part in parts]

        overlaps = tuple(_mean_products(c, points) * widths[:, None, None] for c in dense)
        for c, overlap in zip(dense, overlaps, strict=True):
            norms = np.linalg.norm(c.basis, 2, axis=(1, 2))
            sizes += 2 * np.abs(overlap) @ norms @ norms
        stack = np.concatenate([np.empty((0, dim, dim)), *(c.basis for c in dense)])
        return cls(
            pattern, values if values.imag.any() else values.real, areas, stack, overlaps, sizes
        )

    @property
    def products(self) -> int:
        """About how many matrix products one application costs."""
        return 3 * (1 + 2 * len(self.dense))

    def apply(self, blocks: Array, intervals: slice) -> Array:
        """Evolve `(paths, dim, blocks, dim)` matrices, which need not be Hermitian."""
        size = float(self.sizes[intervals].sum())
        if not size:
            return blocks
        repeats = math.ceil(size)
        order = next(
            n for n in count(1) if (size / repeats) ** n < _TOLERANCE * math.factorial(n + 1)
        )
        values = self.areas[intervals].sum(axis=0) @ self.values
        pairs = self._dense_pairs(intervals)
        # With the matrix indices first, one sparse product serves all paths and blocks.
        total = np.array(blocks.transpose(1, 3, 0, 2), order="C")
        for _ in range(repeats):
            term = total
            for n in range(1, order + 1):
                factor = 1 / (n * repeats)
                previous, term = term, self._sparse_part(term, factor * values)
                for left, right in pairs:
                    term += _sandwich(factor * left, previous, right)
                total += term
        return np.ascontiguousarray(total.transpose(2, 0, 3, 1))

    def _sparse_part(self, stack: Array, values: Array) -> Array:
        pattern = self.pattern
        matrix = scipy.sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)
        # A real superoperator takes the real and imaginary parts as separate columns.
        flat = stack.reshape(pattern.shape[0], -1).view(values.dtype)
        return (matrix @ flat).view(complex).reshape(stack.shape)

    def _dense_pairs(self, intervals: slice) -> list[tuple[Array, Array]]:
        """Pairs (A, B) such that the dense operators' part of the exponent is Σ AρB†."""
        pairs, first = [], 0
        for overlap in self.overlaps:
            own, first = self.dense[first : first + overlap.shape[1]], first + overlap.shape[1]
            partners = np.tensordot(overlap[intervals].sum(axis=0), own, axes=1)
            pairs += [(a, b) for a, b in zip(own, partners, strict=True) if a.any()]
        if pairs:
            decay = -0.5 * np.sum([matrices.dagger(b) @ a for a, b in pairs], axis=0)
            pairs += [(decay, np.eye(len(decay))), (np.eye(len(decay)), decay)]
        return pairs


def _sandwich(left: Array, stack: Array, right: Array) -> Array:
    """left·ρ·right† for a stack whose first two axes are those of ρ."""
    dim = len(left)
    return (right.conj() @ (left @ stack.reshape(dim, -1)).reshape(dim, dim, -1)).reshape(
        stack.shape
    )


def _is_sparse(operator: Operator) -> bool:
    """Whether its superoperator has no more entries than a matrix product has terms."""
    entries = sum((m != 0).sum() for m in (operator.constant, *(m for m, _ in operator.terms)))
    return bool(entries**2 <= operator.dim**3)


def _mean_products(operator: Operator, points: Array) -> Array:
    """The `(intervals, i, j)` means of w_i w_j, for the weights w of `operator.basis`."""
    means = operator.means(points)
    products = np.empty((*means.shape, means.shape[1]))
    products[:, 0], products[:, :, 0] = means, means
    for i, first in enumerate(operator.coefficients, 1):
        for j, second in enumerate(operator.coefficients[:i], 1):
            products[:, i, j] = products[:, j, i] = product(first, second).means(points)
    return products
