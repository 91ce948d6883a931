"""Each source's mean infidelity to first order, without the covariance that its law would need."""

from typing import NamedTuple

import numpy as np

from ... import _checks
from ..._types import Array
from ...noise.paths import affordable_steps
from ...noise.processes.base import gaussian_increments
from ...numerics.romberg import extrapolate
from ...problem.grid import Grid, graded, step_grid
from ...problem.model import Problem
from ..aliased_lines import resolve_lines
from .response import Response, running_mean

# The change between two grids; what remains after extrapolating is much smaller.
_TOLERANCE = 0.05


class SourceMeans(NamedTuple):
    """First order in the noise, against the evolution under H alone.

    Attributes:
        means: `(sources, times)`: each source's E‖e‖².
        white: The final sum of these if each source is replaced by its Lindblad white noise.
    """

    means: Array
    white: float


def source_means(problem: Problem) -> SourceMeans:
    """The midpoint rule, refined until it settles."""
    whites: list[float] = []

    def evaluate(parts: int) -> Array:
        means, white = _midpoint_rule(problem, grid.split(parts))
        whites.append(white)
        return means.T

    grid = resolve_lines(problem, graded(step_grid(problem, angle=2.0), 4))
    in_memory = int(_checks.memory_limit() // (200 * problem.dim**2))
    limit = min(affordable_steps(problem.processes, problem.duration), in_memory)
    means, error = extrapolate(evaluate, _TOLERANCE, limit // grid.steps)
    if error > _TOLERANCE:
        _checks.warn(f"The first-order shares and breakdown are only integrated to {error:.0%}.")
    return SourceMeans(np.maximum(means.T, 0), max((4 * whites[-1] - whites[-2]) / 3, 0.0))


def _midpoint_rule(problem: Problem, grid: Grid) -> SourceMeans:
    response = Response.at(problem, grid, grid.middles)
    means = np.zeros((len(problem.sources), len(problem.times)))
    white = 0.0
    for mean, (operator, process) in zip(means, problem.sources, strict=True):
        kernel = response.kernel(operator, operator.means(grid.points))
        causal = gaussian_increments(process, grid.points).causal(kernel)
        mean[:] = running_mean(kernel, causal)[grid.outputs]
        area = np.einsum("sc,sc->s", kernel, kernel) @ grid.widths
        white += process.lindblad_rate(problem.duration) * float(area)
    return SourceMeans(means, white)
