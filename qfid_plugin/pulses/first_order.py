"""The mean infidelity to first order in the noise, without the weak method's covariance."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._types import Array
from ..problem import matrices, metric
from ..problem.grid import Grid, graded, step_grid
from ..problem.model import Problem
from ..problem.operators import Operator
from ..problem.propagation import evolve
from .model import Model


class FirstOrder(NamedTuple):
    """Each source's E‖e‖² at each output time, and the final loss in the Lindblad model."""

    means: Array
    white: float


_KNOWN: WeakKeyDictionary[Model, FirstOrder] = WeakKeyDictionary()


def first_order(model: Model) -> FirstOrder:
    """The midpoint rule on two grids, extrapolated. It is computed once for each model."""
    if model not in _KNOWN:
        problem = model.problem(model.sources, model.c_ops)
        grid = graded(step_grid(problem, angle=2.0), 4)
        rough, fine = _midpoints(problem, grid), _midpoints(problem, grid.split(2))
        means = np.maximum((4 * fine.means - rough.means) / 3, 0)
        _KNOWN[model] = FirstOrder(means, max((4 * fine.white - rough.white) / 3, 0.0))
    return _KNOWN[model]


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

    def squared_area(errors: Array) -> float:
        return float(np.einsum("sc,sc->s", errors, errors) @ grid.widths)

    means = np.zeros((len(problem.sources), len(problem.times)))
    white = sum(squared_area(errors_of(operator)) for operator in problem.c_ops)
    for mean, (operator, process) in zip(means, problem.sources, strict=True):
        errors = errors_of(operator)
        gains = np.einsum("sc,sc->s", errors, process._increments(grid.points).causal(errors))
        mean[:] = 2 * np.r_[0, np.cumsum(gains)][grid.outputs]
        white += process.lindblad_rate(problem.duration) * squared_area(errors)
    return FirstOrder(means, white)
