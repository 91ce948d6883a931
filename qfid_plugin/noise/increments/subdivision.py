"""Cut the steps of a grid into shorter ones."""

import numpy as np

from ..._types import Array


def subdivided(grid: Array, widest: float) -> tuple[Array, Array]:
    """A grid with no step wider than `widest`, and the place of each original point in it."""
    counts = np.maximum(np.ceil(np.diff(grid) / widest * (1 - 1e-9)), 1).astype(int)
    places = np.r_[0, np.cumsum(counts)]
    return np.interp(np.arange(places[-1] + 1), places, grid), places
