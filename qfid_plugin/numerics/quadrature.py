"""Gaussian quadrature, which replaces a spectrum by a few sharp lines of positive power."""

import numpy as np

from .._types import Array

LINES_PER_PANEL = 16
# Sixteen lines integrate cos 2πft to rounding over a panel this many times 1/t wide.
PANEL_CYCLES = 3.2
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def group_members(counts: Array) -> tuple[Array, Array]:
    """For groups of these sizes: each member's group, and its place in the group."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def legendre(left: Array, right: Array) -> tuple[Array, Array]:
    """Eight nodes and weights for each interval, shaped `(intervals, 8)`."""
    half = (right - left)[:, None] / 2
    return left[:, None] + half * (1 + _POINTS), half * _WEIGHTS


def lumped(frequencies: Array, powers: Array, panels: Array) -> tuple[Array, Array]:
    """Replace the sorted lines in each panel by the Gauss rule with the same first 32 moments."""
    present = powers > 0
    frequencies, powers, panels = frequencies[present], powers[present], panels[present]
    counts = np.unique(panels, return_counts=True)[1]
    crowded = np.repeat(counts > LINES_PER_PANEL, counts)
    if not crowded.any():
        return frequencies, powers
    nodes, weights = _golub_welsch(
        frequencies[crowded], powers[crowded], counts[counts > LINES_PER_PANEL]
    )
    nodes = np.r_[nodes[weights > 0], frequencies[~crowded]]
    order = np.argsort(nodes, kind="stable")
    return nodes[order], np.r_[weights[weights > 0], powers[~crowded]][order]


def _golub_welsch(points: Array, masses: Array, counts: Array) -> tuple[Array, Array]:
    """Lanczos' recurrence on every panel at once, then Golub and Welsch's eigenproblem."""
    starts = np.cumsum(counts) - counts
    low, high = points[starts], points[starts + counts - 1]
    x = (points - np.repeat(low, counts)) / np.repeat(np.where(high > low, high - low, 1), counts)
    totals = np.add.reduceat(masses, starts)
    jacobi = np.zeros((len(counts), LINES_PER_PANEL + 1, LINES_PER_PANEL))
    current, previous_term = np.sqrt(masses / np.repeat(totals, counts)), np.zeros(len(x))
    for k in range(LINES_PER_PANEL):
        following = x * current - previous_term
        jacobi[:, k, k] = np.add.reduceat(following * current, starts)
        following -= np.repeat(jacobi[:, k, k], counts) * current
        norms = np.sqrt(np.add.reduceat(following**2, starts))
        jacobi[:, k + 1, k] = norms
        previous_term = np.repeat(norms, counts) * current
        current = following * np.repeat((norms > 1e-14) / np.maximum(norms, 1e-14), counts)
    values, vectors = np.linalg.eigh(jacobi[:, :-1])
    nodes = low[:, None] + (high - low)[:, None] * np.clip(values, 0, 1)
    return nodes, totals[:, None] * vectors[:, 0] ** 2
