"""The grid that step control starts from, which need not resolve a stiff H.

H is propagated exactly, so a step must resolve only those frequencies through which the noise acts.
To find out which they are, trial paths run on a reference grid that resolves all of H, and the same
paths on grids of twice, four times, ... its step. A grid counts only if it and every finer one
agree with the reference. A step that aliases a fast period fails that test, and so does one that
misses noise at a fast transition; a comparison of a step with its half would show neither.
"""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from ..._types import Array
from ...noise.paths import Paths, affordable_steps
from ...noise.processes.base import increments
from ...noise.processes.recorded import recorded_times
from ...noise.random.normals import LANES
from ...noise.random.seeds import Seeds
from ...problem.grid import Grid, edge_grid, graded, limit_rotation, resolve, time_resolution
from ...problem.model import Problem
from ...problem.readout import INFIDELITY, Reading
from .engines import selection, strang
from .engines.compiled import CompiledEngine
from .engines.protocol import Engine
from .engines.strang import HalfSteps
from .step_doubling import TRIAL_SEED, Trial, joined_increments, least_trials, resolving_parts

#: Runs of up to this many trajectories share one grid, so that one of them can be replayed alone.
LEAST_PLANNED = 1000
# A grid that resolves H is used as it is if it has this few steps, or this little arithmetic.
_FEW_STEPS = 512
_LITTLE_WORK = 20_000
# A coarser grid is looked for only if it could be this many times coarser.
_LEAST_GAIN = 4
# The part of the sampling error that a coarser grid may use up.
_ERROR = 0.3
_ROUNDING = 1e-9
# Leakage must agree to this fraction of itself, unless it is below that fraction of the infidelity.
_LEAKAGE_ERROR = 0.01
_UNSEEN_LEAKAGE = 1e-5
# Steps land on the times of a recording if it has this few, or few more than there are steps.
_FEW_RECORDED_TIMES = 1024


@dataclass(frozen=True, eq=False)
class _MeasuredGrid:
    """A grid, with how it compared with the reference."""

    grid: Grid
    trial: Trial

    def suffices(self, ntraj: int) -> bool:
        mean, deviation = self.trial.values
        # A floor far above the noise's effect must not excuse an error in that effect.
        allowed = _ERROR * deviation / np.sqrt(ntraj) + _ROUNDING * mean + 1e-18
        return bool(np.all(self.trial.error <= allowed))


_MEASURED: WeakKeyDictionary[Problem, list[_MeasuredGrid]] = WeakKeyDictionary()


def adequate_grid(problem: Problem, ntraj: int = LEAST_PLANNED, *, compiled: bool = False) -> Grid:
    """A grid that resolves H or, where that is costly, was measured to suffice for `ntraj` paths.

    The measurement is made once for each Problem object. It leaves out the collapse operators.
    `compiled` says that Numba is about to be loaded in any case.
    """
    grid = resolving = resolving_grid(problem, 0.5, ntraj)
    # About the nanoseconds of one compiled step.
    work = len(problem.sources) * (2 + problem.columns * problem.dim * (1 + 0.2 * problem.dim))
    if resolving.steps <= _FEW_STEPS or (resolving.steps * work <= _LITTLE_WORK):
        return resolving
    if problem not in _MEASURED:
        _MEASURED[problem] = _sufficient_grids(replace(problem, c_ops=()), compiled)
    for candidate in _MEASURED[problem]:
        if not candidate.suffices(ntraj):
            break
        grid = candidate.grid
    return grid if grid is resolving else _for_noise(problem, grid, ntraj)


def resolving_grid(problem: Problem, angle: float, ntraj: int) -> Grid:
    """Steps in which H turns the state by at most `angle`."""
    grid = limit_rotation(landing_grid(problem), problem.hamiltonian, angle)
    return _for_noise(problem, grid, ntraj)


def landing_grid(problem: Problem, dt: float | None = None) -> Grid:
    """Steps that land on outputs, pulse edges and recorded times, and follow the coefficients.

    None is wider than `dt`.
    """
    coefficients = [c for operator in problem.operators for c in operator.coefficients]
    grid = edge_grid(problem.times, coefficients)
    recorded = np.unique(np.concatenate([np.empty(0), *map(recorded_times, problem.processes)]))
    if len(recorded := recorded[recorded < problem.duration]):
        expected = grid.steps + 2 * problem.hamiltonian.spread(grid.points) @ grid.widths
        expected += problem.duration / (dt or np.inf)
        if len(recorded) <= max(_FEW_RECORDED_TIMES, 4 * expected):
            grid = _through(grid, recorded, time_resolution(problem.times))
    return resolve(grid if dt is None else grid.limited(dt), coefficients)


def _through(grid: Grid, times: Array, same: float) -> Grid:
    times = times[np.diff(times, prepend=-np.inf) > same]
    nearest = grid.points[np.searchsorted(grid.middles, times)]
    points = np.union1d(grid.points, times[np.abs(times - nearest) > same])
    return Grid(points, np.searchsorted(points, grid.points[grid.outputs]))


def _for_noise(problem: Problem, grid: Grid, ntraj: int) -> Grid:
    """Refine until noise turns the state little in a step, as step doubling assumes."""
    limit = affordable_steps(problem.processes, problem.duration) // 4
    grid = graded(grid, int(1.5 * ntraj**0.25))
    for _ in range(3):
        turned = np.zeros(grid.steps)
        for operator, process in problem.sources:
            turned += operator.spread(grid.points) ** 2 * increments(process, grid.points).variances
        parts = np.maximum(np.ceil(np.sqrt(turned) / 0.4), 1)
        if parts.max() == 1 or parts.sum() > limit:
            break
        grid = grid.split(parts)
    return grid


def _sufficient_grids(problem: Problem, compiled: bool) -> list[_MeasuredGrid]:
    """Ever coarser grids, up to the last that suffices for LEAST_PLANNED trajectories."""
    base = _for_noise(problem, landing_grid(problem), LEAST_PLANNED)
    needed = resolving_parts(problem, base)
    # Each step is cut into 1 to 4 parts, and each of those is halved at least once.
    halvings = np.maximum(np.floor(np.log2(needed)) - 1, 1)
    coarsest = np.ceil(needed / 2**halvings)
    finest = coarsest * 2**halvings
    limit = affordable_steps(problem.processes, problem.duration)
    resolving_steps = 2 * problem.hamiltonian.spread(base.points) @ base.widths
    if _LEAST_GAIN * coarsest.sum() > resolving_steps or finest.sum() > limit:
        return []
    reference = base.split(finest)
    halves, paths = HalfSteps.of(problem, reference), Paths(problem.processes, reference.points)
    seeds = Seeds.from_argument(TRIAL_SEED, max(LANES, least_trials(problem)))

    def run(grid: Grid, cuts: Array) -> tuple[Array, Array]:
        prepared = strang.prepare(problem, grid, halves.joined(problem, grid, cuts))
        # All the grids together cost twice the first.
        count = 2 * len(seeds) * reference.steps // grid.steps
        engine = CompiledEngine.of(prepared) if compiled else selection.for_trials(prepared, count)
        return _measured(engine, paths, seeds, cuts)

    fine, leakage = run(reference, np.arange(reference.steps + 1))
    allowed = _LEAKAGE_ERROR * (leakage + _UNSEEN_LEAKAGE * fine.sum(axis=1)) + 1e-18
    candidates = []
    for level in range(1, int(halvings.max()) + 1):
        merged = 2 ** np.minimum(level, halvings)
        cuts = np.r_[0, np.cumsum(np.repeat(merged, (finest / merged).astype(int)))].astype(int)
        grid = Grid(reference.points[cuts], np.searchsorted(cuts, reference.outputs))
        coarse, leaked = run(grid, cuts)
        readings = Reading({INFIDELITY: coarse}, {}), Reading({INFIDELITY: fine}, {})
        candidate = _MeasuredGrid(grid, Trial.of(*readings, (), 2, False))
        if not candidate.suffices(LEAST_PLANNED) or np.any(np.abs(leaked - leakage) > allowed):
            break
        candidates.append(candidate)
    return candidates


def _measured(engine: Engine, paths: Paths, seeds: Seeds, cuts: Array) -> tuple[Array, Array]:
    """Infidelities and summed leakage on a grid whose points are at `cuts` among the paths'."""
    results, size = [], engine.chunks(paths, 4 * LANES).size
    for first in range(0, len(seeds), size):
        some = seeds[first : first + size]
        batch = engine.measuring(len(some))
        for steps, drawn in paths.segments(some, engine.routines, cuts):
            batch.advance(*joined_increments(steps, drawn, cuts))
        results.append(batch.finish())
    infidelities, leakages = zip(*results, strict=True)
    return np.hstack(infidelities), np.sum(leakages, axis=0)
