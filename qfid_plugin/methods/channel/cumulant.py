"""The channel of weak Gaussian noise of any spectrum, and weak losses, by the second cumulant.

Let K(t) = −i[S, ·] and the dissipator D(t) be seen from the noiseless evolution U. The channel is

    U exp(∬_{s<t} ⟨dX_t dX_s⟩ K(t) K(s) + ∫ D(t) dt).

The exponent has Lindblad's form, so the result is completely positive. Let the *strength* a be the
same integrals over the norms of their factors. By Wick's theorem the n-th order of the true channel
is at most aⁿ/n!, as is that of the exponential. Their first orders agree, so they differ by at most
2(eᵃ − 1 − a).
"""

import math
from dataclasses import replace

import numpy as np

from ... import _checks
from ..._types import Array
from ...noise.paths import affordable_steps
from ...noise.processes.base import gaussian_increments
from ...numerics import matrices
from ...numerics.batching import batches
from ...numerics.exponentials import expm1
from ...numerics.matrices import dagger
from ...numerics.romberg import extrapolate
from ...problem.grid import Grid, step_grid
from ...problem.measure import Measure
from ...problem.model import Problem
from ...problem.operators import Operator
from ...problem.propagation import evolve, noiseless
from ...problem.structure import NotApplicable, active_sources, require_gaussian
from ...problem.superoperators import (
    DenseLiouvillian,
    hermitian_matrices,
    real_vectors,
)
from ..aliased_lines import resolve_lines
from ..montecarlo.step_doubling import missed_fast_noise
from . import choi
from .choi import MeanChannel

MAX_DIM = 32
# Limits on the first grid's steps, and on the entries of all propagators on the finest.
_MOST_STEPS, _MOST_ENTRIES = 2**13, 2**22
_LEAST_STEPS = 16
_STEP_TOLERANCE = 1e-4
# No element can be further than this from its true value.
_LARGEST_ERROR = 2.0


def solve(problem: Problem, trusted: float, *, forced: bool) -> MeanChannel:
    """`trusted` is the largest error, as a fraction of the most that the noise changes an element.

    Past that, it raises NotApplicable or, if it is `forced`, warns.
    """
    require_gaussian(problem)
    if problem.dim > MAX_DIM:
        raise NotApplicable(f"the expansion takes dimensions up to {MAX_DIM}")
    grid = resolve_lines(problem, step_grid(problem).limited(problem.duration / _LEAST_STEPS))
    limit = min(
        affordable_steps(problem.processes, problem.duration), _MOST_ENTRIES // problem.dim**2
    )
    if grid.steps > min(_MOST_STEPS, limit // 4):
        raise NotApplicable(f"the expansion would need more than {4 * grid.steps} time steps")
    strength = _strength(problem, grid)
    truncation = 2 * (math.expm1(min(strength, 2)) - min(strength, 2))
    too_strong = NotApplicable("the noise and losses are too strong for an expansion")
    if truncation > trusted * strength and not forced:
        raise too_strong
    first = _exponent(problem, grid)
    # An element changes by about as much as the exponent's largest eigenvalue, at most.
    if truncation > trusted * matrices.norm(first) + 1e-12 and not forced:
        raise too_strong
    flat, relative = extrapolate(
        lambda parts: (first if parts == 1 else _exponent(problem, grid.split(parts))).reshape(
            1, -1
        ),
        min(max(strength / 10, 1e-7), _STEP_TOLERANCE),
        min(limit // grid.steps, 64),
        1e-15,
    )
    exponent, rows = flat.reshape(problem.dim**2, -1), choi.inside(problem)
    one = np.eye(problem.dim, dtype=complex)
    gate = noiseless(replace(problem, measure=Measure(one, problem.dim)))[-1]

    def after_gate(images: Array) -> Array:
        return choi.choi_of_images(gate @ images @ dagger(gate), rows)

    starts = choi.hermitian_starts(problem)
    change = after_gate(hermitian_matrices(real_vectors(starts) @ expm1(exponent).T))
    error = truncation + relative * float(np.linalg.norm(exponent))
    error += 4 * missed_fast_noise(problem, grid)[0][-1]
    if not error <= trusted * np.abs(change).max() + 1e-12:
        if not forced:
            raise too_strong
        _checks.warn(
            f"method='weak' may be off by {min(error, _LARGEST_ERROR):.1g}, where the noise "
            f"changes the channel by {np.abs(change).max():.1g}. Use method='auto'."
        )
    error += choi.propagation_error(problem, choi.NOISELESS_ERROR) + choi.ENGINE_ERROR * strength
    reason = "The noise is Gaussian and weak, so its second cumulant gives the mean."
    return MeanChannel(after_gate(starts) + change, min(error, _LARGEST_ERROR), reason)


def _strength(problem: Problem, grid: Grid) -> float:
    total = 0.0
    for operator in problem.c_ops:
        collapse = operator.combine(operator.means(grid.points))
        if np.array_equal(collapse, dagger(collapse)):
            # The dissipator is then half a double commutator.
            total += grid.widths @ _spreads(collapse) ** 2 / 2
        else:
            total += 2 * grid.widths @ np.linalg.norm(collapse, 2, axis=(1, 2)) ** 2
    for _, (operator, process) in active_sources(problem):
        norms = _spreads(operator.combine(operator.means(grid.points)))
        law = gaussian_increments(process, grid.points)
        for batch in batches(grid.steps, 4 * grid.steps):
            units = np.eye(grid.steps, batch.stop - batch.start, -batch.start)
            total += norms @ np.abs(law.covariance_times(units)) @ norms[batch] / 2
    return float(total)


def _spreads(hermitian: Array) -> Array:
    """λ_max − λ_min of each matrix, which is the norm of the commutator with it."""
    return np.ptp(np.linalg.eigvalsh(hermitian), axis=1)


def _exponent(problem: Problem, grid: Grid) -> Array:
    """As a map on real vectors, by the midpoint rule."""
    halves = Grid(grid.split(2).points, np.r_[0, 1 : 2 * grid.steps : 2])
    frames = evolve(problem.hamiltonian, np.eye(problem.dim, dtype=complex), halves)[1:]

    def seen(operator: Operator) -> Array:
        return dagger(frames) @ operator.combine(operator.means(grid.points)) @ frames

    total = np.zeros((problem.dim**2,) * 2)
    for operator in problem.c_ops:
        collapse = np.sqrt(grid.widths)[:, None, None] * seen(operator)
        total += DenseLiouvillian.of(collapse).real_superoperator()
    for _, (operator, process) in active_sources(problem):
        now = seen(operator.map(matrices.traceless))
        law = gaussian_increments(process, grid.points)
        earlier = hermitian_matrices(law.causal(real_vectors(now)))
        # −Σ [now, [earlier, ρ]]
        drift = -np.tensordot(now, earlier, ([0, 2], [0, 1]))
        sides = np.concatenate([now, earlier]), np.concatenate([earlier, now])
        total += DenseLiouvillian(drift, *sides).real_superoperator()
    return total
