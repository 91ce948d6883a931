"""Each noise source's part in the mean infidelity: its Shapley value."""

import warnings

import numpy as np

from .. import _checks
from .._types import Array
from ..results.result import FidelityResult
from .scale_search import ScaleSearch


def source_costs(
    search: ScaleSearch, result: FidelityResult, scale: float, count: int
) -> tuple[Array, Array]:
    """The mean infidelity that each source adds, and a bound on its standard error.

    Past first order the sources interact. The mean of what one adds alone and what it adds to
    the rest is its Shapley value, as long as they interact in pairs.
    """
    added = result.infidelity[-1] - search.floor
    if result.shares is not None:
        return result.shares[:, -1] * added, np.zeros(count)
    if count == 1:
        return np.array([added]), result.stderr[-1:]

    def solved(on: Array) -> list[tuple[float, float]]:
        runs = [search.solve(scale * row) for row in on]
        return [(run.infidelity[-1], run.stderr[-1]) for run in runs]

    with warnings.catch_warnings():
        # These are weaker versions of a solve whose warnings have been passed on.
        warnings.simplefilter("ignore", _checks.AccuracyWarning)
        alone = np.array(solved(np.eye(count)))
        without = alone[::-1] if count == 2 else np.array(solved(1 - np.eye(count)))
    costs = (alone[:, 0] - search.floor + result.infidelity[-1] - without[:, 0]) / 2
    return costs, np.sqrt(alone[:, 1] ** 2 + without[:, 1] ** 2 + result.stderr[-1] ** 2) / 2
