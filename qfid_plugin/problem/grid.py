"""Time grids that land on every output time and every pulse edge."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from .._types import Array
from .coefficients import Coefficient, common_nodes
from .model import Problem
from .operators import Operator

MAX_STEPS = 2**22
# The fraction of a coefficient's area by which it may differ from one polynomial within a step.
_UNSEEN_AREA = 1e-9
_NODES = chebyshev.chebpts1(10)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))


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
    """Refine until no step hides a pulse from an integrator's error estimate.

    Steps are halved until each coefficient is nearly straight on the scale of its peak, which is a
    good first step. A weaker pulse may still lie between the points that an integrator looks at,
    so they are then cut until each coefficient is as good as one polynomial in each.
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
    points = grid.points
    for coefficient in curved:
        while len(cuts := _hiding_knots(points, coefficient, narrowest)):
            points = np.union1d(points, cuts)
    require_steps(len(points) - 1)
    return Grid(points, np.searchsorted(points, grid.points[grid.outputs]))


def _hiding_knots(points: Array, coefficient: Coefficient, narrowest: float) -> Array:
    """The middle knot of each step in which the coefficient is not one polynomial."""
    knots = coefficient.poly.x
    first = np.searchsorted(knots, points[:-1] + narrowest, side="right")
    stop = np.searchsorted(knots, points[1:] - narrowest)
    if not np.any(stop > first):
        return np.empty(0)
    times, spans = common_nodes([coefficient])
    step = np.searchsorted(points, times, side="right") - 1
    inside = (step >= 0) & (step < len(first))
    inside[inside] = (stop > first)[step[inside]]
    times, spans = times[inside], spans[inside]
    steps, which = np.unique(step[inside], return_inverse=True)
    left, widths = points[steps], np.diff(points)[steps]
    series = _TO_SERIES @ coefficient(left + widths * (_NODES[:, None] + 1) / 2)
    positions = 2 * (times - left[which]) / widths[which] - 1
    misfits = np.abs(chebyshev.chebval(positions, series[:, which], False) - coefficient(times))
    hiding = steps[np.bincount(which, misfits * spans) > _UNSEEN_AREA * coefficient.area]
    return knots[(first[hiding] + stop[hiding]) // 2]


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
