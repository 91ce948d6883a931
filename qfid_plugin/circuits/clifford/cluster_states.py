"""The exact evolution of a cluster of pulled-back errors, on the few states that they reach."""

from functools import lru_cache
from itertools import combinations

import numpy as np
import scipy.linalg

from ..._types import Array
from ...numerics.exponentials import exp_action

#: phase · X^flip · Z^mask on the cluster's states, as `(flip, mask, phase)`.
Term = tuple[int, int, complex]


def evolved(rank: int, terms: list[Term], locations: Array, angles: Array) -> Array:
    """`(2^rank, paths)`: state 0 after all terms. Those of one location act together."""
    vector = np.zeros((2**rank, angles.shape[1]), dtype=complex)
    vector[0] = 1
    indices, signs = np.arange(2**rank), _signs(rank)
    # Crosstalk is the same on all paths, and from one pulse to the next.
    static: dict[object, list[tuple[int, Array]]] = {}
    edges = [0, *(np.flatnonzero(np.diff(locations)) + 1).tolist(), len(locations)]
    varies = np.ptp(angles, axis=1) > 0
    for own in map(slice, edges, edges[1:]):
        acting = tuple(terms[own])
        if varies[own].any() and _all_commute(acting):
            for (flip, mask, phase), angle in zip(acting, angles[own], strict=True):
                moved = vector[indices ^ flip]
                moved *= np.outer(-1j * phase * signs[indices ^ flip, mask], np.sin(angle))
                vector *= np.cos(angle)
                vector += moved
            continue
        if varies[own].any():
            parts = _exponential(acting, angles[own], signs)
        elif (key := (acting, angles[own, 0].tobytes())) in static:
            parts = static[key]
        else:
            parts = static[key] = _exponential(acting, angles[own, :1], signs)
        before, vector = vector, parts[0][1] * vector
        for flip, diagonal in parts[1:]:
            vector += (diagonal * before)[indices ^ flip]
    return vector


def _exponential(terms: tuple[Term, ...], angles: Array, signs: Array) -> list[tuple[int, Array]]:
    """exp(−i Σ angle · term) as a sum of flips, each after a diagonal. The first flip is 0."""
    by_flip, sources, factors = _algebra(terms)
    weights = -1j * factors[:, :, None] * angles[:, None]
    identity = np.zeros(weights.shape[1:], dtype=complex)
    identity[0] = 1
    size = float(abs(angles).sum(axis=0).max())
    total = exp_action(lambda f, y: f * (weights * y[sources]).sum(axis=0), identity, size, 1e-16)
    return [(flip, signs[:, masks] @ total[rows]) for flip, rows, masks in by_flip]


@lru_cache(maxsize=256)
def _algebra(terms: tuple[Term, ...]) -> tuple[list[tuple[int, Array, Array]], Array, Array]:
    """All products X^flip · Z^mask of the terms, and how each term acts on their coefficients.

    Returns:
        For each flip, itself and the rows and masks of its products. For each term and product,
        the product that the term takes there, and the factor.
    """
    products = [(0, 0)]
    for flip, mask, _ in terms:
        if (flip, mask) not in products:
            products += [(flip ^ f, mask ^ m) for f, m in products]
    row = {product: index for index, product in enumerate(products)}
    sources = [[row[flip ^ f, mask ^ m] for f, m in products] for flip, mask, _ in terms]
    factors = [
        [phase * (-1) ** (mask & (flip ^ f)).bit_count() for f, _ in products]
        for flip, mask, phase in terms
    ]
    flips, masks = np.array(products).T
    by_flip = [(f, np.flatnonzero(flips == f), masks[flips == f]) for f in np.unique(flips)]
    return by_flip, np.array(sources), np.array(factors)


@lru_cache(maxsize=256)
def _all_commute(terms: tuple[Term, ...]) -> bool:
    pairs = combinations(terms, 2)
    return not any((a[0] & b[1] ^ a[1] & b[0]).bit_count() & 1 for a, b in pairs)


@lru_cache(maxsize=8)
def _signs(rank: int) -> Array:
    """The sign of Z^mask on a state, by state and mask."""
    return scipy.linalg.hadamard(2**rank, dtype=complex)
