"""Time grids that land on every output time and every pulse edge."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .coefficients import Coefficient
from .model import Problem
from .operators import Operator

MAX_STEPS = 2**22


def require_steps(count: float) -> None:
    if not count <= MAX_STEPS:
        raise ValueError(
            f"This run needs {count:.3g} time steps, past the limit of {MAX_STEPS}. "
            "Check the units of H, tlist and dt, or use a rotating frame."
        )


@dataclass(frozen=True, eq=False)
class Grid:
    """Step boundaries in elapsed time, and the index of each output time among them."""

    points: Array
    outputs: Array

    @property
    def steps(self) -> int:
        return len(self.points) - 1

    @property
    def widths(self) -> Array:
        return np.diff(self.points)

    @property
    def middles(self) -> Array:
        return self.points[:-1] + self.widths / 2

    def split(self, parts: int | Array) -> "Grid":
        """Cut each step into equal parts."""
        wanted = np.broadcast_to(parts, self.steps)
        require_steps(wanted.sum(dtype=float))
        counts = wanted.astype(int)
        first = np.r_[0, np.cumsum(counts)]
        within = np.arange(first[-1]) - np.repeat(first[:-1], counts)
        points = np.repeat(self.points[:-1], counts) + within * np.repeat(
            self.widths / counts, counts
        )
        return Grid(np.r_[points, self.points[-1]], first[self.outputs])

    def limited(self, widest: float | Array) -> "Grid":
        """Split steps evenly until none is wider than `widest`."""
        return self.split(np.maximum(np.ceil(self.widths / widest - 1e-9), 1))


def time_resolution(times: Array) -> float:
    """Times closer than this are the same time."""
    return max(1e-13 * (times[-1] - times[0]), 256 * float(np.spacing(np.abs(times).max())))


def edge_grid(times: Array, coefficients: list[Coefficient]) -> Grid:
    """The coarsest grid through the output times and the pulse edges."""
    elapsed = times - times[0]
    same = time_resolution(times)
    edges = np.unique(np.concatenate([np.empty(0), *(c.edges for c in coefficients)]))
    edges = edges[np.diff(edges, prepend=-np.inf) > same]
    after = np.clip(np.searchsorted(elapsed, edges), 1, len(elapsed) - 1)
    apart = np.minimum(elapsed[after] - edges, edges - elapsed[after - 1]) > same
    points = np.union1d(elapsed, edges[apart])
    return Grid(points, np.searchsorted(points, elapsed))


def resolve(grid: Grid, coefficients: list[Coefficient]) -> Grid:
    """Halve steps until each coefficient is nearly straight within every one of them.

    This finds a smooth pulse between two output times, which halving all steps would not.
    """
    curved = [c for c in coefficients if c.degree > 0 and c.peak > 0]
    narrowest = 1e-12 * grid.points[-1]
    while curved:
        middles = grid.middles
        rough = np.zeros(grid.steps, dtype=bool)
        for c in curved:
            rough |= c.variation(grid.points) > 0.5 * c.peak
            rough |= np.abs(c.means(grid.points) - c(middles)) * grid.widths > 1e-3 * c.area
        rough &= grid.widths > narrowest
        if not rough.any():
            break
        grid = grid.split(1 + rough)
    return grid


def step_grid(problem: Problem, *, dt: float | None = None, angle: float = 1.0) -> Grid:
    """A grid of steps no wider than `dt`; without it, steps in which H turns by at most `angle`."""
    coefficients = [c for operator in problem.operators for c in operator.coefficients]
    grid = edge_grid(problem.times, coefficients)
    if dt is not None:
        return resolve(grid.limited(dt), coefficients)
    return limit_rotation(resolve(grid, coefficients), problem.hamiltonian, angle)


def limit_rotation(grid: Grid, hamiltonian: Operator, angle: float) -> Grid:
    """Refine so that H turns the state by at most `angle` in a step."""
    return grid.split(np.maximum(np.ceil(hamiltonian.spread(grid.points) * grid.widths / angle), 1))


def graded(grid: Grid, count: int) -> Grid:
    """Refine so that at least `count` steps lead to each output time.

    Early infidelities are tiny, and their relative error falls with the number of steps taken.
    """
    following = np.searchsorted(grid.outputs, np.arange(grid.steps), side="right")
    return grid.limited(grid.points[grid.outputs[following]] / count)
