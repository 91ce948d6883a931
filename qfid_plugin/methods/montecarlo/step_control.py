"""Choose the time step: the largest whose measured error stays below the sampling error.

The grid is chosen with Strang splitting whichever engine runs, so one seed gives all engines the
same paths. The trial paths have a fixed seed: the grid depends on the problem and on `ntraj` only.

The error is measured for the infidelity and for what the readouts ask to have judged, so errors are
shaped `(quantities, times)`. What step doubling cannot see (fast noise, the spacing of split
losses, the frequencies of a stiff H) is estimated for the infidelity alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ... import _checks
from ..._types import Array
from ...noise.paths import Paths, affordable_steps
from ...noise.processes.base import GaussianNoise
from ...noise.random.normals import LANES, blocks_for
from ...noise.random.seeds import Seeds
from ...problem.grid import Grid, graded, step_grid
from ...problem.model import Problem
from ...problem.readout import Reading, StateReadout, judged_in
from ...problem.structure import active_sources
from ...sampling.step_error import step_allowance, warn_of_step_error
from ...sampling.stopping import VARIANCE_PRECISION
from ..aliased_lines import toward
from .engines import qutip_engine, selection, strang
from .engines.protocol import Engine
from .engines.split_losses import splits_losses
from .jobs import ReadoutJob
from .loss_spacing import LossPoints, LossSpacing
from .step_doubling import (
    TRIAL_SEED,
    Build,
    StepDoubling,
    Trial,
    decays,
    least_trials,
    missed_fast_noise,
)
from .stiff_grid import LEAST_PLANNED, adequate_grid, landing_grid, resolving_grid

_QUTIP_TRIALS = 12
_ROUNDS = 6
_MOST_TRIALS = 2**17
# As fractions of the sampling error: the bias that may remain, and that plus its uncertainty.
_BIAS = 0.25
_ERROR = 0.4
# Many trials know the sampling error well, so the margin to a warning can be smaller.
_MANY_TRIALS = 1024
_ERROR_OF_MANY = 0.6
# The error of a single path where that matters, as a fraction of the scatter between paths.
_PATH_ERROR = 0.005
_ROUNDING = 1e-11
# Without noise: the error of split losses, as a fraction of the infidelity.
_NOISELESS_ERROR = 1e-5
# The most that one of QuTiP's substeps may turn the state, on the worst of many paths.
_LARGEST_KICK = 0.5


@dataclass(frozen=True, eq=False)
class StepPlan:
    """An engine ready to run, the paths that it takes, and what the trials found.

    Attributes:
        deviation: The standard deviation from path to path.
        allowance: The sampling error that the step was chosen for.
    """

    engine: Engine
    paths: Paths
    losses: LossPoints
    step_error: Array
    deviation: Array
    allowance: Array

    @property
    def dt(self) -> float:
        return float(np.diff(self.paths.grid).max())

    def check(
        self,
        times: Array,
        mean: Array,
        stderr: Array,
        ntraj: int,
        row: int = 0,
        name: str = "fidelity",
    ) -> None:
        """Warn if the step error of one quantity is above its sampling error in a finished run."""
        if ntraj < LANES:
            # A few samples can lie close together by luck.
            stderr = np.maximum(stderr, self.deviation[row] / np.sqrt(ntraj))
        warn_of_step_error(times, self.step_error[row], stderr, mean, name)


@dataclass(frozen=True)
class AccuracyGoal:
    """What the user asked of a run.

    Attributes:
        each_path: Whether single trajectories matter.
        least: How many trajectories run before `target_stderr` may stop them.
        readouts: Those that have something to be judged. If any do, the target applies to that.
        steering: The quantities that choose the step. The errors of the others are only measured.
        beside_fidelity: The readouts' errors are part of the result. So they are stated in full,
            and the target applies to the fidelity too.
    """

    ntraj: int
    dt: float | None
    target_stderr: float | None
    each_path: bool
    least: int
    readouts: Sequence[StateReadout]
    steering: slice
    beside_fidelity: bool = False

    @property
    def expected(self) -> int:
        """`planned`, before any trial has run."""
        ntraj = max(self.ntraj, LEAST_PLANNED)
        return ntraj if self.target_stderr is None else min(ntraj, 100 * LEAST_PLANNED)

    def planned(self, trial: Trial) -> int:
        """The number of trajectories that the step must be good enough for."""
        ntraj = max(self.ntraj, LEAST_PLANNED)
        if self.target_stderr is None:
            return ntraj
        trial = trial.only(slice(1 if self.readouts and not self.beside_fidelity else 0, None))
        ratio = min(trial.values[1].max(), ntraj * self.target_stderr) / self.target_stderr
        # A run also goes on until it knows its variance. Few trials understate a heavy tail.
        for_variance = 4 * (trial.kurtosis - 1) / VARIANCE_PRECISION**2
        return int(np.clip(max(2 * ratio**2, for_variance, self.least), LEAST_PLANNED, ntraj))

    def allowance(self, trial: Trial) -> Array:
        """The sampling error that the run will have."""
        mean, deviation = trial.values
        return step_allowance(deviation / np.sqrt(self.planned(trial)), mean)

    def error(self, trial: Trial) -> Array:
        """The step error to state. Trials are added only to pin down the steering quantities, so
        of the others only the bias beyond three standard errors counts."""
        if self.beside_fidelity:
            return trial.error
        size, stderr = trial.bias
        error = np.maximum(size - 3 * stderr, 0)
        error[self.steering] = trial.error[self.steering]
        return error


def plan_splitting(problem: Problem, goal: AccuracyGoal, name: str) -> StepPlan:
    """The plan for the Strang engine of this name."""
    build = partial(selection.build, name, problem)
    spacing = LossSpacing(problem, split=splits_losses(problem))
    if not active_sources(problem):
        return _plan_without_noise(problem, goal, build, spacing)
    small = strang.vector_size(problem) * problem.columns <= 16
    least = max(4 * LANES if small else LANES, min(least_trials(problem), goal.expected))

    def trials(ntraj: int) -> tuple[int, int]:
        # More trials sharpen the estimate, and so allow a larger step. Small systems afford them.
        first = max(min(ntraj // 256, 4096), least)
        most = min(max(ntraj // 8, 4 * first), max(_MOST_TRIALS, first))
        return LANES * blocks_for(first), LANES * blocks_for(most)

    if goal.dt is None:
        grid = adequate_grid(problem, goal.expected, compiled=name == "compiled")
    else:
        grid = landing_grid(problem, goal.dt)
    return _refine(problem, goal, grid, build, spacing, trials, 2)


def _plan_without_noise(
    problem: Problem, goal: AccuracyGoal, build: Build, spacing: LossSpacing
) -> StepPlan:
    """The propagators are accurate at any step, so only split losses can leave an error."""
    if spacing.floor is None:
        losses = spacing.choose(step_grid(problem, dt=goal.dt, angle=0.5))
    else:
        grid = graded(landing_grid(problem, goal.dt), 8)
        limit = affordable_steps((), problem.duration) // 8
        losses = spacing.choose(grid, _NOISELESS_ERROR * np.abs(spacing.floor), most_steps=limit)
    paths, judged = Paths(problem.processes, losses.grid.points), judged_in(goal.readouts)
    engine = build(losses.grid, paths, losses.indices)
    reading = ReadoutJob(engine, paths, goal.readouts)(Seeds.from_argument(0, 1))
    values = np.array([each.of(reading)[:, 0] for each in judged])
    error, nothing = np.zeros((2, *values.shape))
    error[0] = losses.error
    return StepPlan(engine, paths, losses, error, nothing, step_allowance(nothing, values))


def plan_qutip(problem: Problem, goal: AccuracyGoal, scheme: str) -> StepPlan:
    """The plan for QuTiP's solver, however long it will take."""
    if not selection.suits_interaction_frame(problem, scheme):
        return _plan_lab_frame(problem, goal, scheme, _order(scheme))
    plan = moved_to_qutip(problem, goal, plan_splitting(problem, goal, "numpy"), scheme, np.inf)
    assert plan is not None
    return plan


def moved_to_qutip(
    problem: Problem, goal: AccuracyGoal, base: StepPlan, scheme: str, most_seconds: float
) -> StepPlan | None:
    """A splitting's plan on QuTiP's solver, or None if that would take too long.

    In the interaction frame QuTiP's scheme tends to the splitting as each ΔX is cut finer. The
    time is estimated from the number of steps, and never measured, so that seeded runs repeat.
    """
    grid, loss_points = base.losses.grid, base.losses.indices
    noisy = bool(active_sources(problem))
    # Fewer trajectories than were planned for allow a larger error, as far as they scatter.
    widened = base.allowance * np.sqrt(max(LEAST_PLANNED / goal.ntraj, 1) if noisy else 1)
    allowed = np.clip(base.deviation / np.sqrt(goal.ntraj), base.allowance, widened)
    seeds = Seeds.from_argument(TRIAL_SEED, _QUTIP_TRIALS if noisy else 2)

    def is_slow(substeps: int) -> bool:
        # The trials at this step, at all wider ones and at its half cost as much as four at this.
        count = goal.ntraj * noisy + 4 * len(seeds)
        return count * qutip_engine.estimated_seconds(problem, substeps * grid.steps) > most_seconds

    def attempt(substeps: int) -> tuple[Engine, Reading]:
        settings = selection.EngineSettings(scheme, substeps)
        engine = selection.build("ssesolve", problem, grid, base.paths, loss_points, settings)
        # A trial that diverges only asks for a smaller step.
        with np.errstate(all="ignore"):
            return engine, ReadoutJob(engine, base.paths, goal.readouts)(seeds)

    if is_slow(1) or is_slow(least := _substeps_for_rare_kicks(problem, base.paths, goal.expected)):
        return None
    engine, coarse = attempt(least)
    for level in range(1, _ROUNDS + 1):
        finer, fine = attempt(least * 2**level)
        error = goal.error(Trial.of(coarse, fine, goal.readouts, _order(scheme), engine.mixed))
        if np.all((error <= 0.3 * allowed)[goal.steering]) or level == _ROUNDS:
            break
        if is_slow(least * 2**level):
            return None
        engine, coarse = finer, fine
    return replace(base, engine=engine, step_error=base.step_error + error)


def _order(scheme: str) -> int:
    return 2 if scheme == "platen" else 1


def _substeps_for_rare_kicks(problem: Problem, paths: Paths, ntraj: int) -> int:
    """QuTiP's schemes are series in ΔX, and a dozen trials can miss the jumps that defeat them."""
    if all(isinstance(process, GaussianNoise) for process in problem.processes):
        return 1
    spreads = np.array([source.operator.spread(paths.grid) for source in problem.sources])
    seeds, largest = Seeds.from_argument(TRIAL_SEED, min(ntraj, _MOST_TRIALS)), 0.0
    for first in range(0, len(seeds), 4 * LANES):
        for steps, drawn in paths.segments(seeds[first : first + 4 * LANES]):
            largest = max(largest, np.max(np.abs(drawn).max(axis=(1, 3)) * spreads[:, steps]))
    return max(1, int(np.ceil(largest / _LARGEST_KICK)))


def _plan_lab_frame(problem: Problem, goal: AccuracyGoal, scheme: str, order: int) -> StepPlan:
    """QuTiP's solver integrates H too, so the step must resolve it."""

    def build(grid: Grid, paths: Paths, _: Array | None) -> Engine:
        substeps = _substeps_for_rare_kicks(problem, paths, goal.expected)
        return qutip_engine.in_lab_frame(problem, grid, paths, scheme, substeps)

    grid = (
        landing_grid(problem, goal.dt) if goal.dt else resolving_grid(problem, 0.2, goal.expected)
    )
    # Several sources act at once here, which is of first order if they are rough.
    order = order if len(problem.sources) < 2 else 1
    whole = LossSpacing(problem, split=False)
    return _refine(problem, goal, grid, build, whole, lambda _: (_QUTIP_TRIALS,) * 2, order)


def _refine(
    problem: Problem,
    goal: AccuracyGoal,
    grid: Grid,
    build: Build,
    spacing: LossSpacing,
    trials: Callable[[int], tuple[int, int]],
    order: int,
) -> StepPlan:
    """`trials` maps a number of trajectories to the first and the largest number of trials."""
    limit = affordable_steps(problem.processes, problem.duration)
    adjustable = goal.dt is None
    choose_losses = partial(spacing.choose, most_steps=limit // 4 * adjustable)
    losses = choose_losses(grid)
    for remaining in reversed(range(_ROUNDS)):
        grid, stride = losses.grid, losses.stride
        doubling = StepDoubling.of(
            problem, grid, losses.indices, build, order, limit, goal.readouts
        )
        trial = doubling.trial(0, trials(goal.expected)[0])
        most = trials(goal.planned(trial))[1]
        # Under rough noise it is often the uncertainty that fails a step, not the bias.
        while trial.count < most and _excess_width(trial, goal).max() > 1:
            # In the last round, more trials are all that can still lower the error.
            if remaining and _excess_width(trial, goal, most).max() > 1:
                break
            trial += doubling.trial(trial.count, min(4 * trial.count, most))
        allowance = goal.allowance(trial)
        if not remaining:
            break

        bias = _BIAS * allowance[0]
        reference = (4 * doubling.reference_error * np.sqrt(goal.planned(trial))) ** (1 / order)
        too_wide = max(_excess_width(trial, goal).max(), reference) > 1
        if adjustable and (finer := _seeing_fast_noise(problem, grid, bias, limit)) is not grid:
            grid = finer
        elif too_wide and adjustable:
            grid = grid.split(_parts_per_step(grid, trial, goal, most, reference, limit))
        elif too_wide:
            stride = max(stride // 4, 1)
        elif np.all(losses.error <= bias):
            break
        previous, losses = losses, choose_losses(grid, bias / 2, stride)
        if (losses.grid.steps, losses.stride) == (previous.grid.steps, previous.stride):
            break
    if (lasting := decays(problem, grid) / np.diff(doubling.cuts)).max() > 2:
        _checks.warn(
            f"c_ops act too fast for the time step to be checked: {lasting.max():.2g} decay times "
            "pass within even the finest trial step, so the effect of the noise may be missed. "
            "Eliminate the fast decay adiabatically, or shorten the run."
        )
    turned = problem.hamiltonian.spread(grid.points) * grid.widths / np.diff(doubling.cuts)
    if turned.max() > 2 * np.pi:
        _checks.warn(
            f"H is too fast for the time step to be checked: it turns the state by up to "
            f"{turned.max():.2g} rad within even the finest trial step, so a period of H may be "
            "aliased. Use a rotating frame, or shorten the run."
        )
    error, deviation = goal.error(trial), trial.values[1]
    error[0] += missed_fast_noise(problem, grid)[0] + losses.error
    return StepPlan(doubling.coarse, doubling.coarse_paths, losses, error, deviation, allowance)


def _seeing_fast_noise(problem: Problem, grid: Grid, allowed: Array, limit: int) -> Grid:
    """Refine until what step doubling cannot see is within `allowed`, if `limit` steps suffice."""
    while True:
        unseen, scale = missed_fast_noise(problem, grid)
        if np.all(unseen <= allowed) or 4 * problem.duration / scale >= limit:
            return grid
        if (finer := toward(grid, scale)).steps == grid.steps:
            return grid
        grid = finer


def _excess_width(trial: Trial, goal: AccuracyGoal, count: int | None = None) -> Array:
    """For each time, by what factor the step is too wide; or would seem so after `count` trials."""
    excess = _excess_for_mean(trial, goal, count)
    if goal.each_path and goal.dt is None:
        mean, deviation = trial.values
        allowed = step_allowance(_PATH_ERROR * deviation, mean)
        allowed += np.maximum(trial.resolutions, _ROUNDING)
        excess = np.maximum(excess, (trial.path_error / allowed) ** (1 / trial.order))
    return excess[goal.steering].max(axis=0)


def _excess_for_mean(trial: Trial, goal: AccuracyGoal, count: int | None) -> Array:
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
