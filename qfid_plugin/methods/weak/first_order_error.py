"""How far first order in the noise is from the truth, measured on a few trial paths.

A small first-order infidelity proves nothing: in a robust or refocused pulse it vanishes and the
next order dominates. So each trial path is integrated in full, as +X and as −X, and compared
with its own first-order value q. The part of the difference that is even in X shifts the mean;
the odd part widens the distribution, and so moves its upper quantiles.
"""

import numpy as np

from ..._types import Array
from ...noise.paths import Paths
from ...noise.random.seeds import Seeds
from ...problem.grid import Grid
from ...problem.model import Problem
from ..montecarlo.engines import selection, strang
from ..montecarlo.jobs import scaled_states
from ..montecarlo.step_doubling import missed_fast_noise
from ..montecarlo.stiff_grid import adequate_grid
from .acceptance import Errors

_TRIAL_SEED = 20240123
# The same path this much weaker gives the first-order value.
_FAINT = 1e-3
# Infidelities below this are rounding next to F = 1, and are not compared.
_FLOOR = 1e-16
# Leakage below this fraction of the infidelity is not compared.
_UNSEEN_LEAKAGE = 1e-5
# The 99% quantile over the mean is largest, at this value, for a single squared normal.
_TAIL = 6.63
# Multiplications for one trial path.
_SLOW_TRIALS = 2e6


def coarser_trial_grid(problem: Problem, resolving: Grid) -> Grid | None:
    """Where trials on the grid that resolves H are slow, a much coarser one that suffices."""
    if resolving.steps * len(problem.sources) * problem.dim**2 * problem.columns < _SLOW_TRIALS:
        return None
    coarser = adequate_grid(problem)
    return coarser if 2 * coarser.steps < resolving.steps else None


def higher_order_errors(problem: Problem, grid: Grid) -> Errors:
    count = 64 if problem.dim * problem.columns <= 128 else 16
    leaks = problem.measure.outside.any()
    factors = [1, -1, _FAINT, -_FAINT] if leaks else [1, -1, _FAINT]
    paths = Paths(problem.processes, grid.points)
    integrator = selection.for_trials(strang.prepare(problem, grid), len(factors) * count)
    measure = integrator.measure
    seeds = Seeds.from_argument(_TRIAL_SEED, count)
    infidelities, leakages = [], []
    for states in scaled_states(integrator, paths, seeds, factors):
        values = measure.infidelity(states)
        infidelities.append(np.split(values, len(factors), axis=1))
        if leaks:
            leakages.append(np.split(measure.leakage(states), 4, axis=1))
    plus, minus, faint = np.concatenate(infidelities, axis=2)[:3]
    q = faint / _FAINT**2 + _FLOOR
    even, odd = (plus + minus) / 2 + _FLOOR - q, (plus - minus) / 2
    mean = q.mean(axis=1)

    # With x = q/mean, the even part grows as x² or slower and the odd part as x^1.5 or slower. So
    # each is fitted to that power, and the fit is scaled to the law's own moments (E[x²] ≤ 3), in
    # case the trials happen to hold no large x. Two standard errors of each fit are added.
    x = q / mean[:, None]
    uncertainty = 2 * (even - q * x * _ratio(even, q * x)[:, None]).std(axis=1) / np.sqrt(count)
    shift = np.abs(even.mean(axis=1)) + uncertainty
    mean_error = shift / mean * np.maximum(1, 3 / (x**2).mean(axis=1))
    upper = x > np.quantile(x, 0.75, axis=1, keepdims=True)
    quartic = q * x * upper + 1e-300
    growth = _ratio(even * upper, quartic)
    scatter = np.linalg.norm(even * upper - growth[:, None] * quartic, axis=1)
    growth = np.abs(growth) + 2 * scatter / quartic.sum(axis=1)
    widening = _ratio(odd**2, q**2 * x) * _TAIL
    quantile_error = _TAIL * np.maximum(growth, mean_error / 3) + widening * _TAIL / 4
    fast_noise = missed_fast_noise(problem, grid)[0] / mean

    leakage_error = np.zeros(1)
    if leaks:
        leaked = np.concatenate(leakages, axis=2).mean(axis=2)
        quiet = measure.leakage(measure.goal)
        true, predicted = leaked[:2].mean(axis=0), (leaked[2:].mean(axis=0) - quiet) / _FAINT**2
        leakage_error = np.abs(true - quiet - predicted) / (true + _UNSEEN_LEAKAGE * mean + _FLOOR)
    return Errors(
        float(np.max(mean_error + fast_noise)),
        float(np.max(np.maximum(mean_error, quantile_error) + fast_noise)),
        float(leakage_error.max()),
    )


def _ratio(numerator: Array, denominator: Array) -> Array:
    return numerator.sum(axis=1) / denominator.sum(axis=1)
