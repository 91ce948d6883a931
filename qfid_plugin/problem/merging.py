"""Merge the terms of an operator whose coefficients depend linearly on one another.

f·X + 2f·Z becomes f·(X + 2Z). That saves work, and lets the exact method see what commutes.

A coefficient c is replaced by a combination c′ of the others only if ∫|c − c′| dt is within the
accuracy to which c is known. The integral covers every piece of the grid common to all the
coefficients, so no pulse can be overlooked, however brief or weak it is beside the others.
"""

import numpy as np
import scipy.linalg

from .._types import Array
from ..numerics import matrices
from ..numerics.matrices import Matrix
from .coefficients import Coefficient, common_nodes

Term = tuple[Matrix, Coefficient]


def merged(constant: Matrix, terms: list[Term], allowances: Array) -> tuple[Matrix, list[Term]]:
    """Rewrite a sum over a subset of its real coefficients that, with 1, spans the rest.

    `allowances` holds the largest ∫|c − c′| dt for each term.
    """
    if not terms:
        return constant, terms
    times, spans = common_nodes([coefficient for _, coefficient in terms])
    values = np.column_stack([coefficient(times) for _, coefficient in terms])
    levels = values[spans.argmax()]
    # In these units a column of norm 1 has an area of at most its allowance (Cauchy-Schwarz).
    changes = (values - levels) * (np.sqrt(len(spans)) * spans[:, None] / allowances)
    triangle, order = scipy.linalg.qr(changes, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(triangle)) > 1))
    if rank == len(terms):
        return constant, terms
    kept, dropped = order[:rank], order[rank:]
    weights = np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:])
    # Weights and offsets that are only rounding error would spoil the matrices' structure.
    sizes = np.linalg.norm(changes[:, kept], axis=0)[:, None]
    weights[np.abs(weights) * sizes < 1 / len(terms)] = 0
    weights *= allowances[dropped] / allowances[kept, None]
    offsets = levels[dropped] - levels[kept] @ weights
    offsets[np.abs(offsets) * spans.sum() < allowances[dropped]] = 0

    def absorbing(matrix: Matrix, shares: Array) -> Matrix:
        return sum((w * terms[j][0] for j, w in zip(dropped, shares, strict=True) if w), matrix)

    independent = [
        (absorbing(terms[index][0], shares), terms[index][1])
        for index, shares in sorted(zip(kept, weights, strict=True), key=lambda pair: pair[0])
    ]
    return absorbing(constant, offsets), [t for t in independent if matrices.norm(t[0]) > 0]
