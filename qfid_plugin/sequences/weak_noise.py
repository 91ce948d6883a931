"""First order in the noise, from the steps' responses. See `methods/weak` for the method.

The response of a whole sequence is that of each step, turned into the frame in which it starts.
"""

from typing import NamedTuple

import numpy as np

from .._types import Array
from ..methods.weak.acceptance import require_accuracy
from ..methods.weak.first_order_error import higher_order_errors
from ..methods.weak.response import toggling_basis
from ..noise.paths import affordable_steps
from ..noise.processes.base import GaussianNoise, gaussian_increments
from ..numerics.matrices import dagger
from ..numerics.romberg import extrapolate
from ..problem.grid import Grid
from ..problem.measure import Measure
from ..problem.model import Problem, Source
from ..problem.operators import Operator
from ..problem.structure import NotApplicable
from . import step_slices as slices
from .joined import coordinates, piecewise_operator, spanning_matrices
from .step import kept
from .train import Noise, Outcome, Train

_MAX_DIM, _MOST_ENTRIES = 16, 2**23
_QUADRATURE_TOLERANCE = 4e-3
# Past this mean infidelity, trial paths would only confirm that first order is over 1% off.
_NOT_WEAK = 0.02


class FirstOrder(NamedTuple):
    """The covariance of the error vector, each source's part of its trace, and a relative error."""

    covariance: Array
    means: Array
    error: float


def starts_from_perfect(train: Train) -> bool:
    """Whether F = 1 without noise, so that the first order of the state gives all of 1 − F."""
    is_pure = not train.has_losses and train.measure.is_overlap
    return is_pure and train.measure.dim <= _MAX_DIM and train.noiseless_infidelity <= 1e-20


def outcome(train: Train, noise: Noise) -> Outcome:
    if not starts_from_perfect(train):
        raise NotApplicable("the sequence is imperfect without noise")
    found = first_order(train, noise, forced=False)
    return Outcome(found.means.sum(), found.means.sum() * found.error)


def first_order(train: Train, noise: Noise, *, forced: bool) -> FirstOrder:
    """Raises NotApplicable if the error passes 1%, or when `forced`, if it is hopeless."""
    if odd := [name for name, process in noise.items() if not isinstance(process, GaussianNoise)]:
        raise NotApplicable(f"{odd[0]} is not Gaussian")
    names, count = tuple(noise), slices.slice_count(train, noise)
    limit = affordable_steps(list(noise.values()), train.duration)
    limit = min(limit, _MOST_ENTRIES // (len(names) * train.measure.dim**2))
    if 4 * count > limit:
        raise NotApplicable(f"first order would need more than {limit} steps at this size")
    level = 2
    flat, error = _extrapolated(train, noise, level)
    if not forced and flat[0, : len(names)].sum() > _NOT_WEAK:
        raise NotApplicable("first order in the noise would be off by more than 1%")
    errors = higher_order_errors(*_toggled_problem(train, noise))
    require_accuracy("first", errors, forced=forced, warn=False)
    while error > _QUADRATURE_TOLERANCE and count << (level := level + 1) <= limit:
        flat, error = _extrapolated(train, noise, level)
    means, size = np.maximum(flat[0, : len(names)], 0), train.measure.error_components
    aliased = slices.aliased_infidelity(train, noise, _grids(train, names, 0))
    error += aliased / max(means.sum(), np.finfo(float).tiny)
    error = require_accuracy("first", errors.plus(error), forced=forced)
    return FirstOrder(flat[0, len(names) :].reshape(size, size), means, error)


def _grids(train: Train, names: slices.Names, level: int) -> list[Grid]:
    return [slices.slice_grid(step, step.coupled(names), level) for step in train.steps]


def _kicks(train: Train, names: slices.Names, level: int) -> tuple[Array, Array]:
    """The edges of all slices, and U†SU in each, in the measure's toggling basis."""
    points, numbers = slices.laid_out(train, _grids(train, names, level))
    dim, frames = train.measure.dim, train.frames @ toggling_basis(train.measure)
    kicks = np.zeros((len(names), len(points) - 1, dim, dim), dtype=complex)
    for (step, at), rows in zip(train.places, numbers, strict=True):
        own = step.coupled(names)
        for name, kick in zip(own, slices.mean_kicks(step, own, level), strict=True):
            # With the slices side by side, each repeat takes two products, not two for each slice.
            right = (kick.reshape(-1, dim) @ frames[at]).reshape(len(at), -1, dim, dim)
            both = dagger(frames[at]) @ right.swapaxes(1, 2).reshape(len(at), dim, -1)
            kicks[names.index(name), rows] = both.reshape(len(at), dim, -1, dim).swapaxes(1, 2)
    return points, kicks


@kept
def _kernels(train: Train, names: slices.Names, level: int) -> tuple[Array, Array]:
    """The slices' edges, and r at this level and the two before it, all on this level's slices.

    r is shaped `(names, slices, levels, components)`, from the coarsest level to the finest.
    """
    points, kicks = _kicks(train, names, level)
    measure, grids = train.measure, _grids(train, names, level)
    finest = np.array([measure.error_coordinates(each[..., : measure.k]) for each in kicks])
    kernels = np.repeat(finest[:, :, None], 3, axis=2)
    for rows in slices.laid_out(train, grids)[1]:
        for column, run in enumerate([4, 2] if rows.shape[1] > 1 else []):
            joined = rows.reshape(-1, run)
            kernels[:, joined, column] = finest[:, joined].mean(axis=2, keepdims=True)
    return points, kernels


def _extrapolated(train: Train, noise: Noise, level: int) -> tuple[Array, float]:
    """One row of each source's mean infidelity and the covariance of e; and its relative error."""
    points, kernels = _kernels(train, tuple(noise), level)
    halves = []
    for process, kernel in zip(noise.values(), kernels, strict=True):
        # One call serves all three levels, since its cost lies in the grid and not in the columns.
        causal = gaussian_increments(process, points).causal(kernel.reshape(len(kernel), -1))
        halves.append(kernel.transpose(1, 2, 0) @ causal.reshape(kernel.shape).swapaxes(0, 1))
    total, means = np.sum(halves, axis=0), 2 * np.trace(halves, axis1=2, axis2=3).T
    rows = np.hstack([means, (total + total.swapaxes(1, 2)).reshape(3, -1)])
    return extrapolate(lambda parts: rows[[parts // 2]], _QUADRATURE_TOLERANCE / 10, 4)


def _toggled_problem(train: Train, noise: Noise) -> tuple[Problem, Grid]:
    """The sequence in its toggling frame, where H is zero, on the coarsest slices."""
    points, kicks = _kicks(train, tuple(noise), 0)
    dim, k, sources = train.measure.dim, train.measure.k, []
    for process, own in zip(noise.values(), kicks, strict=True):
        basis = spanning_matrices(own)
        series = coordinates(own, basis).T[:, None]
        sources.append(Source(piecewise_operator(basis, series, points), process))
    measure = Measure(np.eye(dim, k, dtype=complex), k, quantity=train.measure.quantity)
    nothing = Operator(np.zeros((dim, dim), dtype=complex))
    problem = Problem(points[[0, -1]], nothing, tuple(sources), (), measure, train.dims)
    return problem, Grid(points, np.array([0, len(points) - 1]))
