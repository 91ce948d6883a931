"""The error that fast, non-commuting noise builds up inside steps too long to resolve it.

Two high-pass angles jitter around zero, so their first order levels off. The area that they
enclose keeps growing, and turns the state about [S_a, S_b]. Steps much longer than the jitter
miss that area, and so do their halves, which is why halving cannot reveal it.
"""

from itertools import combinations

import numpy as np

from ..._types import Array
from ...problem import matrices
from ...problem.grid import Grid
from ...problem.model import Problem
from ...problem.structure import noise_terms

_RUNGS = 2.0 ** np.arange(-30, 1)


def unresolved_jitter(problem: Problem, grid: Grid) -> tuple[Array, float]:
    """A generous estimate of the infidelity missed by each output time, and a step that sees it."""
    missed, resolving = np.zeros(grid.steps), np.inf
    if len(problem.sources) < 2:
        return np.zeros(len(grid.outputs)), resolving
    lags = grid.widths.max() * _RUNGS
    variances = [process.variance(lags) for process in problem.processes]
    rung = np.minimum(np.searchsorted(lags, grid.widths), len(lags) - 1)
    for a, b in combinations(range(len(problem.sources)), 2):
        # The variance of the area that builds up per unit time, on the scale of each lag.
        rates = variances[a] * variances[b] / lags
        finer = (np.maximum.accumulate(rates) - rates)[rung]
        if finer.any():
            share = grid.widths * finer * _commutator_sizes(problem, a, b, grid) ** 2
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
