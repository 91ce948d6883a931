"""Choose the time step: the largest whose measured error stays below the sampling error.

The grid is chosen with Strang splitting whichever engine runs, so one seed gives both engines the
same paths. The trial paths have a fixed seed: the grid depends on the problem and on `ntraj` only.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...noise.base import increments
from ...noise.normals import LANES, blocks_for
from ...noise.paths import Paths, affordable_steps
from ...noise.seeds import Seeds
from ...problem.grid import Grid, graded, step_grid
from ...problem.model import Problem
from ...problem.structure import active_sources
from ...results.result import step_allowance, warn_of_step_error
from .engines import qutip_engine, selection, strang
from .engines.protocol import Engine
from .jobs import FidelityJob
from .levy_area import missed_levy_area
from .step_doubling import TRIAL_SEED, Build, StepDoubling, Trial

# Runs of up to this many trajectories share one grid, so that one of them can be replayed alone.
_LEAST_PLANNED = 1000
# A run that stops at a standard error first knows its variance to this relative error.
VARIANCE_PRECISION = 0.15
_QUTIP_TRIALS = 12
_ROUNDS = 6
_MOST_TRIALS = 2**17
# As fractions of the sampling error: the bias that may remain, and that plus its uncertainty.
_BIAS = 0.25
_ERROR = 0.4
# Many trials know the sampling error well, so the margin to a warning can be smaller.
_MANY_TRIALS = 1024
_ERROR_OF_MANY = 0.6


@dataclass(frozen=True, eq=False)
class StepPlan:
    """An engine ready to run, the paths that it takes, and what the trials found at each time."""

    engine: Engine
    paths: Paths
    step_error: Array
    deviation: Array

    @property
    def dt(self) -> float:
        return float(np.diff(self.paths.grid).max())

    def check(self, times: Array, mean: Array, stderr: Array, ntraj: int) -> None:
        """Warn if the step error is above the sampling error of a finished run."""
        if ntraj < LANES:
            # A few samples can lie close together by luck.
            stderr = np.maximum(stderr, self.deviation / np.sqrt(ntraj))
        warn_of_step_error(times, self.step_error, stderr, mean)


@dataclass(frozen=True)
class AccuracyGoal:
    """What the user asked of a run."""

    ntraj: int
    dt: float | None
    target_stderr: float | None
    progress_bar: bool | None = None

    def planned(self, trial: Trial) -> int:
        """The number of trajectories that the step must be good enough for."""
        ntraj = max(self.ntraj, _LEAST_PLANNED)
        if self.target_stderr is None:
            return ntraj
        ratio = min(trial.infidelity[1].max(), ntraj * self.target_stderr) / self.target_stderr
        # A run also goes on until it knows its variance. Few trials understate a heavy tail.
        for_variance = 4 * (trial.kurtosis - 1) / VARIANCE_PRECISION**2
        return int(np.clip(max(2 * ratio**2, for_variance), _LEAST_PLANNED, ntraj))

    def allowance(self, trial: Trial) -> Array:
        """The sampling error that the run will have."""
        mean, deviation = trial.infidelity
        return step_allowance(deviation / np.sqrt(self.planned(trial)), mean)


def plan_splitting(problem: Problem, goal: AccuracyGoal, name: str) -> tuple[StepPlan, Grid, Array]:
    """The plan for the Strang engine of this name, its grid, and the error allowed at each time."""
    build = selection.builder(name, problem)

    if not active_sources(problem):
        # Without noise nothing is split, and the propagators are accurate at any step.
        grid = step_grid(problem, dt=goal.dt, angle=0.5)
        paths, nothing = Paths(problem.processes, grid.points), np.zeros(len(problem.times))
        plan = StepPlan(build(grid, paths), paths, nothing, nothing)
        infidelity = FidelityJob(plan.engine, paths)(Seeds.from_argument(0, 1))[0]
        return plan, grid, step_allowance(nothing, infidelity[:, 0])

    small = strang.vector_size(problem) * problem.columns <= 16

    def trials(ntraj: int) -> tuple[int, int]:
        # More trials sharpen the estimate, and so allow a larger step. Small systems afford them.
        first = int(np.clip(ntraj // 256, 4 * LANES if small else LANES, 4096))
        most = int(np.clip(ntraj // 8, 4 * first, _MOST_TRIALS))
        return LANES * blocks_for(first), LANES * blocks_for(most)

    return _refine(problem, goal, build, trials, 0.5, 2)


def plan_qutip(
    problem: Problem, goal: AccuracyGoal, scheme: str, announce: Callable[[float], None]
) -> StepPlan:
    """`announce` is told the seconds that a run will take, before the slow trials."""
    order = 2 if scheme == "platen" else 1
    if not selection.has_affordable_propagators(problem):
        # Several sources act at once here, which is of first order if they are rough.
        order = order if len(problem.sources) < 2 else 1
        in_lab = selection.builder("ssesolve", problem, scheme)
        return _refine(problem, goal, in_lab, lambda _: (_QUTIP_TRIALS,) * 2, 0.2, order)[0]

    # In the interaction frame QuTiP's scheme tends to the splitting as each ΔX is cut finer.
    base, grid, allowed = plan_splitting(problem, goal, "numpy")
    noisy = bool(active_sources(problem))
    if noisy:
        allowed = allowed * np.sqrt(max(_LEAST_PLANNED / goal.ntraj, 1))
    drawn = base.paths.draw(Seeds.from_argument(TRIAL_SEED, _QUTIP_TRIALS if noisy else 2))

    def attempt(substeps: int) -> tuple[qutip_engine.QutipEngine, Array]:
        variances = base.paths.variances
        engine = qutip_engine.in_interaction_frame(problem, grid, variances, scheme, substeps)
        announce(engine.seconds * (goal.ntraj * noisy + drawn.shape[2]))
        return engine, engine.infidelity_and_leakage(drawn)[0]

    engine, coarse = attempt(1)
    for level in range(1, _ROUNDS + 1):
        finer, fine = attempt(2**level)
        error = Trial.of(coarse, fine, order, engine.mixed).error
        if np.all(error <= 0.3 * allowed) or level == _ROUNDS:
            break
        engine, coarse = finer, fine
    return StepPlan(engine, base.paths, base.step_error + error, base.deviation)


def _refine(
    problem: Problem,
    goal: AccuracyGoal,
    build: Build,
    trials: Callable[[int], tuple[int, int]],
    angle: float,
    order: int,
) -> tuple[StepPlan, Grid, Array]:
    """`trials` maps a number of trajectories to the first and the largest number of trials."""
    expected = max(goal.ntraj, _LEAST_PLANNED)
    if goal.target_stderr is not None:
        expected = min(expected, 100 * _LEAST_PLANNED)
    limit = affordable_steps(problem.processes, problem.duration)
    grid = step_grid(problem, dt=goal.dt, angle=angle)
    if goal.dt is None:
        grid = _with_small_kicks(problem, graded(grid, int(1.5 * expected**0.25)), limit // 4)
    for remaining in reversed(range(_ROUNDS)):
        paths = Paths(problem.processes, grid.points)
        engine = build(grid, paths)
        doubling = StepDoubling.of(problem, grid, engine, build, order, limit)
        trial = doubling.trial(0, trials(expected)[0], goal.progress_bar)
        most = trials(goal.planned(trial))[1]
        # Under rough noise it is often the uncertainty that fails a step, not the bias.
        while trial.count < most and _excess_width(trial, goal).max() > 1:
            # In the last round, more trials are all that can still lower the error.
            if remaining and _excess_width(trial, goal, most).max() > 1:
                break
            trial += doubling.trial(trial.count, min(4 * trial.count, most), goal.progress_bar)
        levy_error, resolving = missed_levy_area(problem, grid)
        resolvable = goal.dt is None and remaining and 4 * problem.duration / resolving < limit
        if resolvable and np.any(levy_error > _BIAS * goal.allowance(trial)):
            grid = grid.limited(resolving / 2)
            continue
        reference_excess = (4 * doubling.reference_error * np.sqrt(goal.planned(trial))) ** (
            1 / order
        )
        if (
            goal.dt is not None
            or max(_excess_width(trial, goal).max(), reference_excess) <= 1
            or not remaining
        ):
            break
        parts = _parts_per_step(grid, trial, goal, most, reference_excess, limit)
        if parts.max() == 1:
            break
        grid = grid.split(parts)
    plan = StepPlan(engine, paths, trial.error + levy_error, trial.infidelity[1])
    return plan, grid, goal.allowance(trial)


def _excess_width(trial: Trial, goal: AccuracyGoal, count: int | None = None) -> Array:
    """For each time, by what factor the step is too wide; or would seem so after `count` trials."""
    size, stderr = trial.bias / goal.allowance(trial)
    certain = np.maximum(size - stderr, 0)
    if count is not None and count > trial.count:
        size, stderr = certain, 1.8 * stderr * np.sqrt(trial.count / count)
    if goal.dt is not None:
        # The step is fixed, and all that matters is whether to warn of it.
        return (size + stderr) / 0.8
    allowed = _ERROR_OF_MANY if (count or trial.count) >= _MANY_TRIALS else _ERROR
    # The bias falls with the step to the power `order`, the scatter between paths to the first.
    scatter = (size - certain + stderr) / allowed
    systematic = certain / allowed
    if trial.order == 1:
        return np.maximum(scatter + systematic, certain / _BIAS)
    combined = scatter / 2 + np.sqrt(scatter**2 / 4 + systematic)
    return np.maximum(combined, np.sqrt(certain / _BIAS))


def _parts_per_step(
    grid: Grid, trial: Trial, goal: AccuracyGoal, most: int, reference_excess: float, limit: int
) -> Array:
    """Into how many parts to cut each step. An output time needs only the steps before it."""
    wanted = np.maximum(_excess_width(trial, goal, most), reference_excess)
    failed = np.maximum(_excess_width(trial, goal), reference_excess) > 1
    by_time = np.clip(np.ceil(1.15 * wanted), 1 + failed, 6)
    parts = np.repeat(np.maximum.accumulate(by_time[:0:-1])[::-1], np.diff(grid.outputs))
    while 2 * parts.sum() > limit and parts.max() > 1:
        parts = np.minimum(parts, parts.max() - 1)
    return parts


def _with_small_kicks(problem: Problem, grid: Grid, limit: int) -> Grid:
    """Refine until noise turns the state little in a step, as step doubling assumes."""
    for _ in range(3):
        turned = np.zeros(grid.steps)
        for operator, process in problem.sources:
            variances = increments(process, grid.points).variances
            turned += operator.spread(grid.points) ** 2 * variances
        parts = np.maximum(np.ceil(np.sqrt(turned) / 0.4), 1)
        if parts.max() == 1 or parts.sum() > limit:
            break
        grid = grid.split(parts)
    return grid
