"""Romberg extrapolation of sums whose error is even in the step."""

from collections.abc import Callable

import numpy as np

from .._types import Array
from ..problem.grid import Grid

_DEPTH = 4


def extrapolate(
    evaluate: Callable[[Grid], Array], grid: Grid, tolerance: float, max_steps: int
) -> tuple[Array, float]:
    """Halve the steps until the `(times, any)` values settle; return them and their error.

    The error is relative, at the worst time. Values far below the largest count as that small.
    """
    row = [evaluate(grid)]
    while True:
        grid = grid.split(2)
        previous, row = row, [evaluate(grid)]
        for order, earlier in enumerate(previous[:_DEPTH], start=1):
            row.append(row[-1] + (row[-1] - earlier) / (4**order - 1))
        sizes = np.linalg.norm(row[-1], axis=1)
        changes = np.linalg.norm(row[-1] - previous[-1], axis=1)
        floor = max(1e-14 / tolerance * sizes.max(), np.finfo(float).tiny)
        error = float(np.max(changes / np.maximum(sizes, floor)))
        if error <= tolerance or 2 * grid.steps > max_steps:
            return row[-1], error


def running_covariance(weights: Array, causal: Array, outputs: Array) -> Array:
    """The covariance of Σ w_i ΔX_i up to each output, from `causal = law.causal(weights)`."""
    size = weights.shape[1]
    if size <= 4:
        parts = np.add.reduceat(weights[:, :, None] * causal[:, None], outputs[:-1])
    else:
        spans = zip(outputs[:-1], outputs[1:], strict=True)
        parts = np.array([weights[a:b].T @ causal[a:b] for a, b in spans])
    total = np.concatenate([np.zeros((1, size, size)), np.cumsum(parts, axis=0)])
    return total + total.swapaxes(1, 2)
