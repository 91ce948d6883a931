"""Each noise source's share: its mean infidelity when it acts alone, over the sum of these."""

from typing import Any

import numpy as np

from ..methods import weak
from ..methods.lindblad import mean_fidelity
from ..problem import matrices, metric
from ..problem.grid import Grid, graded, step_grid
from ..problem.model import Problem
from ..problem.propagation import evolve
from ..results.result import FidelityResult
from ..solvers.selection import solve
from .model import Model

# First order stands in for separate runs if it explains the sampled mean this well.
_AGREEMENT, _STANDARD_ERRORS = 0.02, 3


def shares(
    model: Model, result: FidelityResult, options: dict[str, Any]
) -> tuple[dict[str, float], str]:
    """The shares at the end, and how they were found. May raise BaselineUnavailable."""
    names = [source.name for source in model.sources] + ["relaxation"] * bool(model.c_ops)
    alone, method = _alone(model, result, options, len(names))
    total = sum(alone) or 1.0
    return {name: float(value / total) for name, value in zip(names, alone, strict=True)}, method


def _alone(
    model: Model, result: FidelityResult, options: dict[str, Any], count: int
) -> tuple[list[float], str]:
    mean = result.infidelity[-1]
    if count <= 1:
        return [mean] * count, "separate runs"
    if result.shares is not None:
        return list(result.shares[:, -1]), "first order"
    relaxation = [1 - mean_fidelity(model.problem([], model.c_ops))[-1]] if model.c_ops else []
    if result.method == "sampled" and model.dynamics.register.dim <= weak.MAX_DIM:
        alone = _first_order(model.problem(model.sources, [])) + relaxation
        if abs(sum(alone) - mean) <= _AGREEMENT * mean + _STANDARD_ERRORS * result.stderr[-1]:
            return alone, "first order"
    sampling = {name: value for name, value in options.items() if name != "method"}
    runs = (solve(model.problem([source], []), "auto", **sampling) for source in model.sources)
    return [run.infidelity[-1] for run in runs] + relaxation, "separate runs"


def _first_order(problem: Problem) -> list[float]:
    """Each source's E‖e‖² at the end, with the weak method's e, from one pass of midpoints."""
    grid = graded(step_grid(problem, angle=0.7), 8)
    halved = grid.split(2)
    middles = Grid(halved.points, np.r_[0, 1 : halved.steps : 2])
    frames = evolve(problem.hamiltonian, np.eye(problem.dim, dtype=complex), middles)[1:]
    states, means = frames @ problem.initial, []
    for operator, process in problem.sources:
        kicks = matrices.dagger(frames) @ (operator.combine(operator.means(grid.points)) @ states)
        errors = metric.residual(kicks, problem.initial).reshape(grid.steps, -1).view(float)
        recalled = process._increments(grid.points).causal(errors)
        means.append(max(2 * float(np.sum(errors * recalled)), 0.0))
    return means
