"""How far first order in the noise is from the truth, measured on a few trial paths.

A small first-order infidelity proves nothing: in a robust or refocused pulse it vanishes and the
next order dominates. So each trial path is integrated in full, as +X and as −X, and compared
with its own first-order value q. The part of the difference that is even in X shifts the mean;
the odd part widens the distribution, and so moves its upper quantiles.
"""

import numpy as np

from .._types import Array
from ..noise.paths import Paths
from ..noise.seeds import Seeds
from ..problem.grid import Grid
from ..problem.model import Problem
from . import splitting
from .trajectories import chunk_size, measure

_TRIAL_SEED = 20240123
# The same path this much weaker gives the first-order value.
_FAINT = 1e-3
# Infidelities below this are rounding next to F = 1, and are not compared.
_FLOOR = 1e-16
# The 99% quantile over the mean is largest, at this value, for a single squared normal.
_TAIL = 6.63


def higher_order_error(problem: Problem, grid: Grid) -> tuple[float, float]:
    """Relative errors at the worst time: of the mean, and of it or the quantiles up to 99%."""
    count = 64 if problem.dim * problem.columns <= 128 else 16
    paths, integrator = Paths(problem.processes, grid.points), splitting.prepare(problem, grid)
    seeds, size = (
        Seeds.from_argument(_TRIAL_SEED, count),
        max(1, chunk_size(integrator, paths, 192) // 3),
    )
    runs = []
    for first in range(0, count, size):
        drawn = paths.draw(seeds[first : first + size])
        together = np.concatenate([drawn, -drawn, _FAINT * drawn], axis=2)
        runs.append(np.split(measure(integrator, together, None)[0], 3, axis=1))
    plus, minus, faint = np.concatenate(runs, axis=2)
    q = faint / _FAINT**2 + _FLOOR
    even, odd = (plus + minus) / 2 + _FLOOR - q, (plus - minus) / 2
    mean = q.mean(axis=1)

    # With x = q/mean: the even part grows as x² or slower, the odd part as x^1.5 or slower.
    # Dividing by the trials' own moments and multiplying by the law's removes most of their luck.
    x = q / mean[:, None]
    doubt = 2 * (even - q * x * _ratio(even, q * x)[:, None]).std(axis=1) / np.sqrt(count)
    shift = np.abs(even.mean(axis=1)) + doubt
    mean_error = shift / mean * np.maximum(1, 3 / (x**2).mean(axis=1))
    upper = x > np.quantile(x, 0.75, axis=1, keepdims=True)
    growth = np.abs(_ratio(even * upper, q * x * upper + 1e-300))
    widening = _ratio(odd**2, q**2 * x) * _TAIL
    quantile_error = _TAIL * np.maximum(growth, mean_error / 3) + widening * _TAIL / 4
    return float(mean_error.max()), float(np.maximum(mean_error, quantile_error).max())


def _ratio(numerator: Array, denominator: Array) -> Array:
    return numerator.sum(axis=1) / denominator.sum(axis=1)
