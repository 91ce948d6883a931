"""The weak-noise method: to first order the error is a Gaussian vector e, and 1 − F = ‖e‖².

The eigenvalues of the covariance of e, which `response` defines, are the weights of a generalised
chi-squared law. Time and memory grow linearly with the number of steps.
"""

from dataclasses import dataclass, replace

import numpy as np

from ... import _checks
from ..._types import Array
from ...distributions.chi_square import ChiSquareLaw
from ...noise.paths import affordable_steps
from ...noise.processes.base import gaussian_increments
from ...numerics import matrices
from ...numerics.romberg import add_interval_products, extrapolate, running_covariance
from ...problem.grid import Grid, graded, step_grid
from ...problem.model import Problem
from ...problem.propagation import noiseless
from ...problem.structure import NotApplicable
from ...results.result import FidelityResult
from ..aliased_lines import resolve_lines
from ..lindblad import lindblad
from .acceptance import require_accuracy, require_dimension
from .first_order_error import coarser_trial_grid, higher_order_errors
from .response import MAX_DIM, Response, running_mean

_QUADRATURE_TOLERANCE = 3e-4


def solve(problem: Problem, *, forced: bool) -> FidelityResult:
    """Raises NotApplicable if the error passes 1%, or when `forced`, if it is hopeless."""
    require_dimension(problem)
    if problem.measure.target is not None:
        problem = replace(problem, measure=replace(problem.measure, target=None))
    grid = resolve_lines(problem, graded(step_grid(problem, angle=1.0), 8))
    limit = min(affordable_steps(problem.processes, problem.duration), _steps_in_memory(problem))
    if 2 * grid.steps > limit:
        raise NotApplicable(f"first order would need more than {limit} steps at this size")
    errors = higher_order_errors(problem, coarser_trial_grid(problem, grid) or grid)
    require_accuracy("first", errors, forced=forced, warn=False)
    flat, quadrature_error = extrapolate(
        lambda n: _first_order(problem, grid.split(n)).flat(),
        _QUADRATURE_TOLERANCE,
        limit // grid.steps,
    )
    error = require_accuracy("first", errors.plus(quadrature_error), forced=forced)
    moments = _Moments.from_flat(flat, len(problem.sources))
    weights = np.linalg.eigvalsh(moments.covariance)[:, ::-1]
    weights[weights <= 1e-13 * weights[:, :1]] = 0
    means = np.maximum(moments.source_means.T, 0)
    leakage = None
    if problem.measure.subspace is not None:
        leakage = problem.measure.leakage(noiseless(problem)) + moments.leakage
    return FidelityResult(
        times=problem.times,
        quantity=problem.measure.quantity,
        method="weak",
        reason=(
            "The noise is weak: first order gives the infidelity's mean, and its quantiles from "
            f"50% to 99%, to about {100 * error:.2g}%."
        ),
        error=error,
        leakage=None if leakage is None else np.clip(leakage, 0, 1),
        shares=means / np.maximum(means.sum(axis=0), np.finfo(float).tiny),
        _law=ChiSquareLaw(np.maximum(weights[:, : max(1, weights.any(axis=0).sum())], 0)),
        _baseline=lindblad.baseline(problem),
    )


def starts_from_perfect(problem: Problem) -> bool:
    """Whether F = 1 without noise, so that the first order of the state gives all of 1 − F."""
    measure = problem.measure
    if problem.c_ops or not measure.is_overlap:
        return False
    if measure.target is None or problem.dim > MAX_DIM:
        return True
    return bool(measure.infidelity(noiseless(problem)).max() <= 1e-20)


def _steps_in_memory(problem: Problem) -> int:
    size = problem.measure.error_components
    spare = _checks.memory_limit() / 2 - 80 * len(problem.times) * size**2
    return max(0, int(spare // (96 * problem.dim**2 + 32 * size)))


@dataclass(frozen=True, eq=False)
class _Moments:
    """At each time: the covariance of e, each source's E‖e‖², and the leakage that noise adds."""

    covariance: Array
    source_means: Array
    leakage: Array

    def flat(self) -> Array:
        rows = self.covariance.reshape(len(self.leakage), -1)
        return np.column_stack([self.leakage, self.source_means, rows])

    @classmethod
    def from_flat(cls, flat: Array, sources: int) -> "_Moments":
        size = round((flat.shape[1] - sources - 1) ** 0.5)
        covariance = flat[:, sources + 1 :].reshape(-1, size, size)
        return cls(covariance, flat[:, 1 : sources + 1], flat[:, 0])


def _first_order(problem: Problem, grid: Grid) -> _Moments:
    """The midpoint rule for e."""
    measure, times, size = problem.measure, len(problem.times), problem.measure.error_components
    both = Response.at(problem, grid, np.r_[grid.middles, grid.points[grid.outputs[1:]]])
    response, leaked = both[: grid.steps], both.frames[grid.steps :, measure.outside]
    products, leakage = np.zeros((times, size, size)), np.zeros(times)
    means = np.zeros((times, len(problem.sources)))
    for index, (operator, process) in enumerate(problem.sources):
        if not operator.spread(grid.points).any():
            continue
        weights, increments = operator.means(grid.points), gaussian_increments(process, grid.points)
        kicks = response.kicks(operator, weights)
        kernel = measure.error_coordinates(kicks)
        causal = increments.causal(kernel)
        add_interval_products(products, kernel, causal, grid.outputs)
        means[:, index] = running_mean(kernel, causal)[grid.outputs]
        if measure.outside.any():
            earlier = increments.causal(kicks.reshape(grid.steps, -1).view(float))
            earlier = np.ascontiguousarray(earlier).view(complex).reshape(kicks.shape)
            # Half of the second-order change in the mean of ΨΨ†; its adjoint is the rest.
            change = kicks @ matrices.dagger(earlier)
            change[:, :, : measure.k] -= response.kicks(operator, weights, earlier)
            change = np.cumsum(np.add.reduceat(change, grid.outputs[:-1]), axis=0)
            leakage[1:] += 2 * np.sum((leaked @ change) * leaked.conj(), axis=(1, 2)).real
    return _Moments(running_covariance(products), means, leakage / measure.k)
