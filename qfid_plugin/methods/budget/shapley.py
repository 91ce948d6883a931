"""Each noise source's part in the mean infidelity: its Shapley value."""

import warnings

import numpy as np

from ... import _checks
from ..._types import Array
from ...results.result import FidelityResult
from .scale_search import ScaleSearch


def mean_error(result: FidelityResult) -> float:
    """The error of the final mean from sampling and its time step; 0 for an analytic result."""
    if result.method != "sampled" or result.step_error is None:
        return 0.0
    return float(np.hypot(result.stderr[-1], result.step_error[-1]))


def source_costs(
    search: ScaleSearch, result: FidelityResult, scale: float, count: int
) -> tuple[Array, Array]:
    """The mean infidelity that each source adds, which may be negative, and a bound on its error.

    Past the weak-noise law the sources interact. The mean of what one adds alone and what it adds
    to the rest is its Shapley value, as long as they interact in pairs.
    """
    if result.shares is not None and result.floor is not None:
        added = result.infidelity[-1] - result.floor[-1]
        if np.isfinite(result.shares[:, -1]).all():
            return result.shares[:, -1] * added, np.zeros(count)
    if count == 1:
        return result.infidelity[-1:] - search.floor, np.array([mean_error(result)])

    # Sampling errors cancel in a difference only if both of its terms were sampled.
    options = {"method": "sampled"} if result.method == "sampled" else {}

    def solved(on: Array) -> Array:
        runs = [search.solve(scale * row, **options) for row in on]
        return np.array([(run.infidelity[-1], mean_error(run)) for run in runs])

    with warnings.catch_warnings():
        # These are weaker versions of a solve whose warnings have been passed on.
        warnings.simplefilter("ignore", _checks.AccuracyWarning)
        alone = solved(np.eye(count))
        without = alone[::-1] if count == 2 else solved(1 - np.eye(count))
    costs = (alone[:, 0] - search.floor + result.infidelity[-1] - without[:, 0]) / 2
    return costs, np.sqrt(alone[:, 1] ** 2 + without[:, 1] ** 2 + mean_error(result) ** 2) / 2
