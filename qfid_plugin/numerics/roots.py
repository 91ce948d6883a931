"""Many bracketed roots at once."""

from collections.abc import Callable

import numpy as np

from .._types import Array


def rising_roots(
    function: Callable[[Array, Array], tuple[Array, Array]], low: Array, high: Array, start: Array
) -> Array:
    """Solve f = 0 on each bracket where f rises, by Newton steps guarded with bisection.

    `function(x, which)` returns f and its slope for the brackets numbered `which`. SciPy's array
    solvers lack either the bracket or the slope, and these roots are nested two deep.
    """
    low, high = low.astype(float), high.astype(float)
    roots = np.clip(start, low, high)
    last_move = 2 * (high - low)
    which = np.arange(len(roots))
    for _ in range(200):
        if not len(which):
            break
        x = roots[which]
        value, slope = function(x, which)
        low[which] = left = np.where(value < 0, x, low[which])
        high[which] = right = np.where(value > 0, x, high[which])
        with np.errstate(all="ignore"):
            move = -value / slope
        trusted = (slope < np.inf) & (x + move >= left) & (x + move <= right)
        trusted &= np.abs(move) <= 0.6 * last_move[which]
        move = np.where(value == 0, 0.0, np.where(trusted, move, (left + right) / 2 - x))
        roots[which], last_move[which] = x + move, np.abs(move)
        which = which[np.abs(move) > np.where(trusted, 1e-13, 4e-16) * np.abs(x)]
    return roots
