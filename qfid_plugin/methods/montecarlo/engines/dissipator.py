"""The losses over intervals of time, applied to density matrices at a cost of d³."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ...._types import Array
from ....numerics import matrices
from ....numerics.exponentials import exp_action
from ....problem.fitting import product
from ....problem.operators import Operator
from ....problem.superoperators import DenseLiouvillian, lindblad_generator

# What the Taylor series may leave out, relative to the loss itself.
_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Dissipator:
    """exp ∫ Σ D[c(t)] dt over intervals of time, where D is the Lindblad dissipator.

    Sparse collapse operators share one sparse superoperator. Dense ones act by matrix products.

    Attributes:
        pattern: The entries of the sparse superoperator that may differ from zero.
        values: `(terms, entries)`: each of its terms on that pattern.
        areas: `(intervals, terms)`: the integral of each term's coefficient.
        dense: For each dense operator c = Σ w_i(t) m_i, the matrices m_i, and the
            `(intervals, i, j)` integrals of w_i w_j.
        sizes: For each interval, a bound on the norm of the exponent.
    """

    pattern: scipy.sparse.csr_array
    values: Array
    areas: Array
    dense: tuple[tuple[Array, Array], ...]
    sizes: Array

    @classmethod
    def of(cls, c_ops: Sequence[Operator], points: Array) -> "Dissipator":
        """For the intervals between these times."""
        dim, widths = c_ops[0].dim, np.diff(points)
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

        dense = tuple(
            (c.basis, _mean_products(c, points) * widths[:, None, None])
            for c in c_ops
            if not _is_sparse(c)
        )
        for basis, overlaps in dense:
            norms = np.linalg.norm(basis, 2, axis=(1, 2))
            sizes += 2 * np.abs(overlaps) @ norms @ norms
        return cls(pattern, values if values.imag.any() else values.real, areas, dense, sizes)

    @property
    def products(self) -> int:
        """About how many matrix products one application costs."""
        return 3 * (1 + 2 * sum(len(basis) for basis, _ in self.dense))

    def apply(self, blocks: Array, intervals: slice) -> Array:
        """Evolve `(paths, dim, blocks, dim)` matrices, which need not be Hermitian."""
        size = float(self.sizes[intervals].sum())
        if not size:
            return blocks
        paths, dim = blocks.shape[:2]
        values = self.areas[intervals].sum(axis=0) @ self.values
        pairs = [
            (a, b)
            for basis, overlaps in self.dense
            for a, b in zip(basis, np.tensordot(overlaps[intervals].sum(0), basis, 1), strict=True)
            if a.any()
        ]
        dense = DenseLiouvillian.of(*np.stack(pairs, axis=1)) if pairs else None

        def exponent(factor: float, stack: Array) -> Array:
            layout = (self.pattern.indices, self.pattern.indptr)
            matrix = scipy.sparse.csr_array((factor * values, *layout), self.pattern.shape)
            # A real superoperator takes the real and imaginary parts as separate columns.
            flat = stack.reshape(dim * dim, -1).view(values.dtype)
            total = (matrix @ flat).view(complex).reshape(dim, dim, -1)
            if dense is not None:
                rows = stack.swapaxes(1, 2).copy()
                total += factor * dense.apply(rows).swapaxes(1, 2)
            return total

        # With the matrix indices first, one product serves all paths and blocks.
        stack = blocks.transpose(1, 3, 0, 2).copy().reshape(dim, dim, -1)
        stack = exp_action(exponent, stack, size, _TOLERANCE).reshape(dim, dim, paths, -1)
        return np.ascontiguousarray(stack.transpose(2, 0, 3, 1))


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
