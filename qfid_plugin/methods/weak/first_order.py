"""The weak-noise method: to first order the error is a Gaussian vector e, and 1 − F = ‖e‖².

    e = Σ_sources ∫ R[U†(t) S(t) U(t) Ψ₀] dX_t,

with R the residual map of `problem.metric`. The eigenvalues of its covariance are the weights of
a generalised chi-squared law. Time and memory grow linearly with the number of steps.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ... import _checks
from ..._types import Array
from ...distributions.chi_square import ChiSquareLaw
from ...noise.paths import affordable_steps
from ...problem import matrices, metric
from ...problem.grid import Grid, graded, step_grid
from ...problem.model import Problem
from ...problem.propagation import evolve, noiseless
from ...problem.structure import NotApplicable
from ...results.result import FidelityResult
from .. import lindblad
from ..romberg import add_interval_products, extrapolate, running_covariance
from .first_order_error import higher_order_errors

MAX_DIM = 128
TRUSTED_ERROR = 0.01
_TRUSTED_LEAKAGE_ERROR = 0.05
# Past this error of the mean, first order is not an approximation worth a warning.
_USELESS_ERROR = 0.2
_QUADRATURE_TOLERANCE = 3e-4


def solve(problem: Problem, *, forced: bool) -> FidelityResult:
    """Raises NotApplicable if the error passes 1%, or when `forced`, if it is hopeless."""
    problem = _without_target(problem)
    grid = graded(step_grid(problem, angle=1.0), 8)
    limit = min(affordable_steps(problem.processes, problem.duration), _steps_in_memory(problem))
    if 2 * grid.steps > limit:
        raise NotApplicable(f"first order would need more than {limit} steps at this size")
    mean_error, error, leakage_error = higher_order_errors(problem, grid)
    if mean_error > _USELESS_ERROR or (error > TRUSTED_ERROR and not forced):
        size = f"about {error:.1%}" if error < 1 else "more than 100%"
        raise NotApplicable(f"first order in the noise would be off by {size}")
    if leakage_error > _TRUSTED_LEAKAGE_ERROR:
        message = f"first order in the noise would miss about {leakage_error:.0%} of the leakage"
        if not forced:
            raise NotApplicable(message)
        _checks.warn(f"With method='weak', {message}. Use method='sampled'.")

    flat, quadrature_error = extrapolate(
        lambda on: _first_order(problem, on).flat(), grid, _QUADRATURE_TOLERANCE, limit
    )
    error += quadrature_error
    if error > TRUSTED_ERROR:
        if not forced:
            raise NotApplicable(f"first order in the noise would be off by about {error:.1%}")
        _checks.warn(
            f"method='weak' is off by about {mean_error + quadrature_error:.1%} in the mean "
            f"infidelity and up to {error:.1%} in its upper quantiles. Use method='sampled'."
        )
    moments = _Moments.from_flat(flat, len(problem.sources))
    weights = np.linalg.eigvalsh(moments.covariance)[:, ::-1]
    weights[weights <= 1e-13 * weights[:, :1]] = 0
    means = np.maximum(moments.source_means.T, 0)
    leakage = None
    if problem.subspace is not None:
        leakage = metric.leakage(noiseless(problem), problem.subspace) + moments.leakage
    return FidelityResult(
        times=problem.times,
        quantity=problem.quantity,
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


def _without_target(problem: Problem) -> Problem:
    if problem.c_ops:
        raise NotApplicable("there are collapse operators")
    if not 1 < problem.dim <= MAX_DIM:
        raise NotApplicable(f"the weak-noise method takes dimensions from 2 to {MAX_DIM}")
    if (
        problem.target is not None
        and metric.infidelity(noiseless(problem), problem.target).max() > 1e-20
    ):
        raise NotApplicable("the target differs from the noiseless evolution")
    return replace(problem, target=None)


def _components(problem: Problem) -> int:
    return problem.columns * (2 * problem.dim - problem.columns)


def _steps_in_memory(problem: Problem) -> int:
    size = _components(problem)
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
    """The midpoint rule for e, in a basis whose first k vectors are the initial columns."""
    k, times, size = problem.columns, len(problem.times), _components(problem)
    basis = np.hstack([problem.initial, scipy.linalg.null_space(matrices.adjoint(problem.initial))])
    halved = grid.split(2)
    frames = evolve(problem.hamiltonian, basis, Grid(halved.points, np.arange(halved.steps + 1)))
    middles = frames[1::2]
    products, leakage = np.zeros((times, size, size)), np.zeros(times)
    means = np.zeros((times, len(problem.sources)))
    for index, (operator, process) in enumerate(problem.sources):
        noise = operator.map(matrices.traceless)
        weights = noise.means(grid.points)
        # Noise on a drive is silent between its pulses, which in a circuit is most of the time.
        acting = np.flatnonzero(noise.spread(grid.points))
        if not len(acting):
            continue
        on = slice(None) if len(acting) == grid.steps else acting
        pulled_back = matrices.dagger(middles[on]) @ noise.combine(weights[on])
        kicks = pulled_back @ middles[on, :, :k]
        law = process.increments(grid.points)
        errors = _scattered(real_residual(kicks), acting, grid.steps)
        recalled = law.causal(errors)
        add_interval_products(products, errors, recalled, grid.outputs)
        means[:, index] = 2 * np.r_[0, np.cumsum(np.sum(errors * recalled, axis=1))][grid.outputs]
        if problem.subspace is not None and len(problem.subspace) < problem.dim:
            kicks, pulled_back = (_scattered(m, acting, grid.steps) for m in (kicks, pulled_back))
            recalled = law.causal(kicks.reshape(grid.steps, -1).view(float))
            recalled = np.ascontiguousarray(recalled).view(complex).reshape(kicks.shape)
            # Half of the second-order change in the mean of ΨΨ†; its adjoint is the rest.
            change = kicks @ matrices.dagger(recalled)
            change[:, :, :k] -= pulled_back @ (middles @ recalled)
            change = np.cumsum(np.add.reduceat(change, grid.outputs[:-1]), axis=0)
            leaked = frames[2 * grid.outputs[1:]][:, metric.outside(problem.subspace, problem.dim)]
            leakage[1:] += 2 * np.sum((leaked @ change) * leaked.conj(), axis=(1, 2)).real / k
    return _Moments(running_covariance(products), means, leakage)


def _scattered(values: Array, rows: Array, count: int) -> Array:
    if len(rows) == count:
        return values
    whole = np.zeros((count, *values.shape[1:]), dtype=values.dtype)
    whole[rows] = values
    return whole


def real_residual(kicks: Array) -> Array:
    """Real coordinates of the residual of `(steps, dim, k)` kicks, with the same norm."""
    steps, _, k = kicks.shape
    inside, outside = kicks[:, :k], kicks[:, k:].reshape(steps, -1) / np.sqrt(k)
    inside = inside - np.trace(inside, axis1=1, axis2=2)[:, None, None] / k * np.eye(k)
    # The real and imaginary parts of a Hermitian block are orthogonal, so their sum holds both.
    packed = (inside.real + inside.imag).reshape(steps, -1) / np.sqrt(k + 1)
    return np.hstack([packed, outside.real, outside.imag])
