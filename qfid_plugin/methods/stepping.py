"""Choose the time step, and measure its error by halving it on the same noise paths.

The grid is chosen with the splitting whichever engine runs, so one seed gives both engines the
same paths. The trial paths have a fixed seed: the grid depends on the problem and on `ntraj` only.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..noise.normals import LANES
from ..noise.paths import Paths, affordable_steps
from ..noise.seeds import Seeds
from ..problem.grid import Grid, graded, step_grid
from ..problem.model import Problem
from ..results.result import step_allowance
from . import qutip_engine, splitting
from .compiled import CompiledEngine
from .parallel import run_chunks
from .trajectories import Integrator, chunks_for, measure, measuring, recur_for

# Runs of up to this many trajectories share one grid, so that one of them can be replayed alone.
_LEAST_PLANNED = 1000
_TRIAL_SEED = 20240122
_QUTIP_TRIALS = 12
_ROUNDS = 6

Build = Callable[[Grid, Paths], Integrator]


@dataclass(frozen=True, eq=False)
class Plan:
    """An engine ready to run, the paths that it takes, and its estimated error at each time."""

    integrator: Integrator
    paths: Paths
    step_error: Array

    @property
    def dt(self) -> float:
        return float(np.diff(self.paths.grid).max())


@dataclass(frozen=True, eq=False)
class _Trial:
    """Infidelities `(times, paths)` on the same paths, with a step and with a finer one."""

    coarse: Array
    fine: Array
    order: int
    mixed: bool

    @property
    def error(self) -> Array:
        """The bias of the coarse mean, plus the uncertainty of that estimate."""
        change = self.coarse - self.fine
        doubt = change.std(axis=1, ddof=1) / np.sqrt(change.shape[1])
        bias = (np.abs(change.mean(axis=1)) + doubt) / (1 - 2.0**-self.order)
        # A density matrix gives 1 − F by subtraction, so smaller changes are rounding.
        return np.nan_to_num(np.where(self.mixed & (bias < 1e-11), 0, bias), nan=1.0)

    def allowance(self, ntraj: int, target_stderr: float | None) -> Array:
        """The sampling error that the run will have."""
        spread = np.nan_to_num(self.fine.std(axis=1, ddof=1))
        if target_stderr is not None:
            ntraj = int(np.clip(2 * (spread.max() / target_stderr) ** 2, _LEAST_PLANNED, ntraj))
        return step_allowance(spread / np.sqrt(ntraj), np.nan_to_num(self.fine.mean(axis=1)))


def has_affordable_propagators(problem: Problem) -> bool:
    """Whether a dense propagator for every step costs little next to the trajectories."""
    constant = not any(operator.terms for operator in problem.operators)
    return splitting.vector_size(problem) <= (256 if constant else 81)


def plan_splitting(
    problem: Problem, ntraj: int, dt: float | None, target_stderr: float | None, *, compiled: bool
) -> tuple[Plan, Grid, Array]:
    """The plan, its grid, and the step error allowed at each time."""

    def build(grid: Grid, _: Paths) -> Integrator:
        prepared = splitting.prepare(problem, grid)
        return CompiledEngine.of(prepared) if compiled else prepared

    # More trials sharpen the estimate, and so allow a larger step. Small systems afford them.
    least = 4 * LANES if splitting.vector_size(problem) * problem.columns <= 16 else LANES
    trials = int(np.clip(ntraj // 64, least, 8192)) // LANES * LANES
    return _refine(problem, build, trials, 0.5, 2, ntraj, dt, target_stderr)


def plan_qutip(
    problem: Problem, ntraj: int, dt: float | None, target_stderr: float | None, scheme: str
) -> Plan:
    order = 2 if scheme == "platen" else 1
    if not has_affordable_propagators(problem):

        def in_lab(grid: Grid, paths: Paths) -> Integrator:
            return qutip_engine.in_lab_frame(problem, grid, paths.variances, scheme)

        return _refine(problem, in_lab, _QUTIP_TRIALS, 0.2, order, ntraj, dt, target_stderr)[0]

    # In the interaction frame QuTiP's scheme tends to the splitting as each ΔX is cut finer.
    base, grid, allowed = plan_splitting(problem, ntraj, dt, target_stderr, compiled=False)
    allowed = allowed * np.sqrt(max(_LEAST_PLANNED / ntraj, 1))
    increments = base.paths.draw(Seeds.from_argument(_TRIAL_SEED, _QUTIP_TRIALS))

    def attempt(substeps: int) -> tuple[Integrator, Array]:
        variances = base.paths.variances
        engine = qutip_engine.in_interaction_frame(problem, grid, variances, scheme, substeps)
        return engine, measure(engine, increments, None)[0]

    engine, coarse = attempt(1)
    for halvings in range(1, _ROUNDS + 1):
        finer, fine = attempt(2**halvings)
        error = _Trial(coarse, fine, order, engine.mixed).error
        if np.all(error <= 0.3 * allowed) or halvings == _ROUNDS:
            break
        engine, coarse = finer, fine
    return Plan(engine, base.paths, base.step_error + error)


def _refine(
    problem: Problem,
    build: Build,
    trials: int,
    angle: float,
    order: int,
    ntraj: int,
    dt: float | None,
    target_stderr: float | None,
) -> tuple[Plan, Grid, Array]:
    planned = max(ntraj, _LEAST_PLANNED)
    limit = affordable_steps(problem.processes, problem.duration)
    grid = step_grid(problem, dt=dt, angle=angle)
    if dt is None:
        grid = _gentle(problem, graded(grid, int(1.5 * planned**0.25)), limit // 4)
    for remaining in reversed(range(_ROUNDS)):
        paths = Paths(problem.processes, grid.points)
        integrator = build(grid, paths)
        trial, drift = _halve(problem, build, integrator, grid, trials, order, limit)
        allowed = trial.allowance(planned, target_stderr)
        excess = max(np.max(trial.error / allowed) / 0.4, drift * 4 * np.sqrt(planned))
        parts = min(
            int(np.clip(np.ceil(1.2 * excess ** (1 / order)), 2, 6)), limit // (2 * grid.steps)
        )
        if dt is not None or excess <= 1 or parts < 2 or not remaining:
            break
        grid = grid.split(parts)
    return Plan(integrator, paths, trial.error), grid, allowed


def _gentle(problem: Problem, grid: Grid, limit: int) -> Grid:
    """Refine until noise turns the state little in a step: halving cannot judge large turns."""
    for _ in range(3):
        turned = np.zeros(grid.steps)
        for operator, process in problem.sources:
            variances = process._increments(grid.points).variances
            turned += operator.spread(grid.points) ** 2 * variances
        parts = np.maximum(np.ceil(np.sqrt(turned) / 0.4), 1)
        if parts.max() == 1 or parts.sum() > limit:
            break
        grid = grid.split(parts)
    return grid


def _halve(
    problem: Problem,
    build: Build,
    integrator: Integrator,
    grid: Grid,
    trials: int,
    order: int,
    limit: int,
) -> tuple[_Trial, float]:
    """Also returns how far the noiseless state moved, which the fidelity alone would not show."""
    # A step that does not resolve H can alias with its half, so the finer one must resolve it.
    parts = np.maximum(np.ceil(problem.hamiltonian.spread(grid.points) * grid.widths / 2), 2)
    if parts.sum() > limit:
        parts = np.minimum(parts, 3)
    finer_grid = grid.split(parts)
    paths = Paths(problem.processes, finer_grid.points)
    finer = build(finer_grid, paths)
    job = _PairJob(integrator, finer, paths, np.r_[0, np.cumsum(parts)].astype(int))
    seeds, pair = Seeds.from_argument(_TRIAL_SEED, trials), np.empty((2, len(grid.outputs), trials))
    with closing(run_chunks(job, seeds, chunks_for(finer, paths, 1024), None)) as outputs:
        for place, values in outputs:
            pair[:, :, place] = values
    drift = np.linalg.norm(finer.reference - integrator.reference, axis=(1, 2)).max()
    return _Trial(pair[0], pair[1], order, finer.mixed), float(np.nan_to_num(drift, nan=1.0))


@dataclass(frozen=True, eq=False)
class _PairJob:
    """Maps seeds to the infidelities on two grids. `cuts` are the coarse points among the fine."""

    coarse: Integrator
    fine: Integrator
    paths: Paths
    cuts: Array

    def __call__(self, seeds: Seeds) -> tuple[Array, Array]:
        coarse, fine = (measuring(each, len(seeds), None) for each in (self.coarse, self.fine))
        with np.errstate(all="ignore"):
            for steps, increments in self.paths.segments(seeds, recur_for(self.fine), self.cuts):
                first, last = self.cuts.searchsorted([steps.start, steps.stop]).tolist()
                cuts = self.cuts[first : last + 1] - steps.start
                fine.advance(steps, increments)
                coarse.advance(slice(first, last), _joined(increments, cuts))
            return coarse.finish()[0], fine.finish()[0]


def _joined(increments: Array, cuts: Array) -> Array:
    """Add up the steps between each cut and the next."""
    if cuts[-1] == 2 * (len(cuts) - 1):
        return increments[:, :, ::2] + increments[:, :, 1::2]
    return np.add.reduceat(increments, cuts[:-1], axis=2)
