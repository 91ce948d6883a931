"""Romberg extrapolation of sums whose error is even in the step."""

from collections.abc import Callable

import numpy as np

from .._types import Array

_DEPTH = 4


def extrapolate(
    evaluate: Callable[[int], Array], tolerance: float, most_parts: int, rounding: float = 0.0
) -> tuple[Array, float]:
    """Halve the steps until the `(times, any)` values settle; return them and their error.

    `evaluate(n)` gives the values with each step cut into n parts. The error is relative, at the
    worst time. Changes far below the largest value, or below the absolute error `rounding`, are
    ignored.
    """
    row, parts = [evaluate(1)], 1
    while True:
        parts *= 2
        previous, row = row, [evaluate(parts)]
        for order, earlier in enumerate(previous[:_DEPTH], start=1):
            row.append(row[-1] + (row[-1] - earlier) / (4**order - 1))
        sizes = np.linalg.norm(row[-1], axis=1)
        changes = np.linalg.norm(row[-1] - previous[-1], axis=1)
        floor = max(1e-14 / tolerance * sizes.max(), rounding / tolerance, np.finfo(float).tiny)
        error = float(np.max(changes / np.maximum(sizes, floor)))
        if error <= tolerance or 2 * parts > most_parts:
            return row[-1], error


def add_interval_products(products: Array, weights: Array, causal: Array, outputs: Array) -> None:
    """Add Σ w_i y_iᵀ over the steps that lead to each output, y being `law.causal(weights)`."""
    if weights.shape[1] <= 4:
        products[1:] += np.add.reduceat(weights[:, :, None] * causal[:, None], outputs[:-1])
        return
    for block, start, stop in zip(products[1:], outputs[:-1], outputs[1:], strict=True):
        used = start + np.flatnonzero(weights[start:stop].any(axis=1))
        block += weights[used].T @ causal[used]


def running_covariance(products: Array) -> Array:
    """Turn those sums, in place, into the covariance of Σ w_i ΔX_i up to each output."""
    if products.shape[1] <= 32:
        return np.cumsum(products + products.swapaxes(1, 2), axis=0, out=products)
    for earlier, block in zip(products, products[1:], strict=False):
        block += earlier + block.T
    return products
