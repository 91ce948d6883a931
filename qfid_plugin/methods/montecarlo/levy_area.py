"""The Lévy area that steps miss when they are too long to resolve fast, non-commuting noise.

Two high-pass angles X_a and X_b stay near zero, so their first-order effect levels off. But the
Lévy area ½∫(X_a dX_b − X_b dX_a) keeps growing, and turns the state about [S_a, S_b]. A step much
longer than the correlation time misses that area, and so does its half: step doubling cannot
reveal it.
"""

from functools import cache
from itertools import combinations

import numpy as np

from ..._types import Array
from ...numerics import matrices
from ...problem.grid import Grid
from ...problem.model import Problem
from ...problem.structure import noise_terms

# The lags at which the noise is examined, as fractions of the widest step.
_LAG_FRACTIONS = 2.0 ** np.arange(-30, 1)


def missed_levy_area(problem: Problem, grid: Grid) -> tuple[Array, float]:
    """A high estimate of the infidelity missed by each output time, and a step that finds it."""
    missed, resolving = np.zeros(grid.steps), np.inf
    if len(problem.sources) < 2:
        return np.zeros(len(grid.outputs)), resolving
    lags = grid.widths.max() * _LAG_FRACTIONS

    @cache
    def variance(index: int) -> Array:
        # For some processes this is estimated from paths, which is costly.
        return problem.processes[index].variance(lags)

    step_lag = np.minimum(np.searchsorted(lags, grid.widths), len(lags) - 1)
    for a, b in combinations(range(len(problem.sources)), 2):
        sizes = _commutator_sizes(problem, a, b, grid)
        if not sizes.any():
            continue
        # The variance of the area that builds up per unit time, on the scale of each lag.
        rates = variance(a) * variance(b) / lags
        share = grid.widths * (np.maximum.accumulate(rates) - rates)[step_lag] * sizes**2
        missed += share
        if share.any():
            resolving = min(resolving, float(lags[rates.argmax()]))
    return np.r_[0, np.cumsum(missed)][grid.outputs], resolving


def _commutator_sizes(problem: Problem, a: int, b: int, grid: Grid) -> Array:
    """A bound on ‖[S_a, S_b]‖ in each step."""
    first, second = (
        [
            (matrix, 1.0 if shape is None else np.abs(shape.means(grid.points)))
            for _, matrix, shape in noise_terms(index, problem.sources[index].operator)
        ]
        for index in (a, b)
    )
    sizes = np.zeros(grid.steps)
    for one, weight in first:
        for other, other_weight in second:
            sizes += matrices.norm(one @ other - other @ one) * weight * other_weight
    return sizes
