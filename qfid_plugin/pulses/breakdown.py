"""The mean infidelity to first order in the noise, without the weak method's covariance."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .. import _checks
from .._types import Array
from ..methods.romberg import extrapolate
from ..noise.paths import affordable_steps
from ..problem import matrices, metric
from ..problem.grid import Grid, graded, step_grid
from ..problem.model import Problem
from ..problem.operators import Operator
from ..problem.propagation import evolve
from .noisy_program import Model


class FirstOrder(NamedTuple):
    """Each source's E‖e‖² at each output time, and the final loss in the Lindblad model."""

    means: Array
    white: float


# The change between two grids; what remains after extrapolating is much smaller.
_TOLERANCE = 0.05
_KNOWN: WeakKeyDictionary[Model, FirstOrder] = WeakKeyDictionary()


def first_order(model: Model) -> FirstOrder:
    """The midpoint rule, refined until it settles. It is computed once for each model."""
    if model not in _KNOWN:
        _KNOWN[model] = _settled(model.problem(model.sources, []))
    return _KNOWN[model]


def _settled(problem: Problem) -> FirstOrder:
    whites = []

    def evaluate(grid: Grid) -> Array:
        means, white = _midpoints(problem, grid)
        whites.append(white)
        return means.T

    grid = graded(step_grid(problem, angle=2.0), 4)
    in_memory = int(_checks.memory_limit() // (200 * problem.dim**2))
    limit = min(affordable_steps(problem.processes, problem.duration), in_memory)
    means, error = extrapolate(evaluate, grid, _TOLERANCE, limit)
    if error > _TOLERANCE:
        _checks.warn(f"The first-order shares and breakdown are only integrated to {error:.0%}.")
    return FirstOrder(np.maximum(means.T, 0), max((4 * whites[-1] - whites[-2]) / 3, 0.0))


def _midpoints(problem: Problem, grid: Grid) -> FirstOrder:
    halved = grid.split(2)
    middles = Grid(halved.points, np.r_[0, 1 : halved.steps : 2])
    frames = evolve(problem.hamiltonian, np.eye(problem.dim, dtype=complex), middles)[1:]
    states = frames @ problem.initial

    def errors_of(operator: Operator) -> Array:
        weights = operator.means(grid.points)
        acting = np.abs(weights) @ np.abs(operator.basis).max(axis=(1, 2)) > 0
        kicks = matrices.dagger(frames[acting]) @ (
            operator.combine(weights[acting]) @ states[acting]
        )
        errors = np.zeros(states.shape, dtype=complex)
        errors[acting] = metric.residual(kicks, problem.initial)
        return errors.reshape(grid.steps, -1).view(float)

    means = np.zeros((len(problem.sources), len(problem.times)))
    white = 0.0
    for mean, (operator, process) in zip(means, problem.sources, strict=True):
        errors = errors_of(operator)
        gains = np.einsum("sc,sc->s", errors, process.increments(grid.points).causal(errors))
        mean[:] = 2 * np.r_[0, np.cumsum(gains)][grid.outputs]
        area = np.einsum("sc,sc->s", errors, errors) @ grid.widths
        white += process.lindblad_rate(problem.duration) * float(area)
    return FirstOrder(means, white)
