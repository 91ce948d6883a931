"""The sampled method: integrate noise paths and keep each one's fidelity."""

from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
from tqdm import tqdm

from ... import _checks
from ..._types import Array, EngineName
from ...distributions.sampled import SampledLaw
from ...noise.processes.base import GaussianNoise
from ...noise.processes.recorded import recorded_count, require_recorded_rows
from ...noise.random.normals import LANES, blocks_for
from ...noise.random.seeds import Seeds
from ...problem.model import Problem
from ...problem.structure import active_sources
from ...results.result import FidelityResult
from ...sampling.fingerprint import fingerprint
from ...sampling.parallel import Chunks, run_chunks, serial_blas
from ...sampling.progress_bars import progress, setting_up
from ..lindblad import lindblad
from . import step_control
from .engines import selection
from .jobs import FidelityJob
from .stiff_grid import landing_grid

DEFAULT_NTRAJ = 1000
_QUTIP_CHUNK = 16
_NUMPY_CHUNK = 256
# Without Numba, `auto` takes QuTiP's solver for a run that is estimated to last no longer.
_QUTIP_SECONDS = 4.0
# The trajectories before a run may stop: the fewest, and the most that wait for rare bad shots.
_FIRST_ROUND, _RARE_SHOT_ROUND = 256, 8192


@dataclass(frozen=True)
class Options:
    """The validated sampling arguments of a solver."""

    engine: str
    scheme: str | None
    ntraj: int
    seeds: Seeds
    dt: float | None
    target_stderr: float | None
    executor: Executor | None
    progress_bar: Any

    @classmethod
    def read(
        cls,
        problem: Problem,
        *,
        engine: Any = "auto",
        scheme: Any = None,
        ntraj: Any = None,
        seeds: Any = None,
        dt: Any = None,
        target_stderr: Any = None,
        executor: Any = None,
        progress_bar: Any = None,
        least: int = 2,
    ) -> "Options":
        recorded = recorded_count(problem.processes)
        if ntraj is None:
            count = recorded or DEFAULT_NTRAJ
        else:
            count = _checks.integer("ntraj", ntraj, min(least, recorded or least))
        if count > 2**53:
            raise ValueError(f"ntraj = {ntraj} is past any memory limit")
        selection.check(_checks.one_of("engine", engine, get_args(EngineName)), scheme, problem)
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, got {type(executor).__name__}"
            )
        if not (progress_bar is None or isinstance(progress_bar, bool | str)):
            raise TypeError(f"progress_bar must be None, True or False, got {progress_bar!r}")
        chosen = Seeds.from_argument(seeds, count)
        require_recorded_rows(problem.processes, chosen)
        return cls(
            engine,
            scheme,
            count,
            chosen,
            None if dt is None else _checks.positive("dt", dt),
            None if target_stderr is None else _checks.positive("target_stderr", target_stderr),
            executor,
            progress_bar,
        )


def prepare(
    problem: Problem, options: Options, *, states: bool = False
) -> tuple[str, step_control.StepPlan, Chunks]:
    """The engine's name, its plan, and the chunks of a run that keeps infidelities or states."""
    engine = selection.choose(problem, options.engine, options.scheme)
    recorded = recorded_count(problem.processes) is not None
    least = _first_round(problem, options)
    goal = step_control.AccuracyGoal(
        options.ntraj, options.dt, options.target_stderr, recorded, least
    )
    if engine == "ssesolve":
        plan = step_control.plan_qutip(problem, goal, options.scheme or "platen")
    else:
        plan = step_control.plan_splitting(problem, goal, engine)
    if selection.prefers_qutip(problem, options.engine, engine) and (
        moved := step_control.moved_to_qutip(problem, goal, plan, "platen", _QUTIP_SECONDS)
    ):
        engine, plan = "ssesolve", moved
    selection.suggest_numba(options.engine, engine, plan.engine.seconds * least)
    most = _QUTIP_CHUNK if engine == "ssesolve" else _NUMPY_CHUNK
    return engine, plan, plan.engine.chunks(plan.paths, most, states=states)


def require_finite(values: Array, engine: str) -> None:
    if not np.isfinite(values).all():
        raise ValueError(f"The integration diverged on engine {engine!r}. Use a smaller dt.")


def _require_room(ntraj: int, times: int) -> None:
    _checks.require_memory(
        16 * ntraj * times,
        f"ntraj = {ntraj} at {times} times",
        "Use fewer trajectories or a shorter tlist",
    )


@serial_blas()
def solve(problem: Problem, options: Options, reason: str) -> FidelityResult:
    times = len(problem.times)
    if options.target_stderr is None:
        _require_room(options.ntraj, times)
    side = problem.dim * (problem.measure.k if problem.c_ops else problem.columns)
    _checks.require_memory(
        64 * times * (side**2 if problem.c_ops else side),
        f"One trajectory of dimension {side} at {times} times",
        "Use a smaller system or a shorter tlist",
    )
    first_round = _first_round(problem, options)
    with progress(first_round, options.progress_bar) as bar:
        with setting_up(bar):
            engine, plan, chunks = prepare(problem, options)
        job = FidelityJob(plan.engine, plan.paths)
        if active_sources(problem):
            infidelities, leakage = _collect(job, chunks, options, first_round, engine, bar)
        else:
            one, leakage = job(options.seeds[:1])
            require_finite(one, engine)
            infidelities = np.repeat(one, first_round, axis=1)
            bar.update(bar.total)
    law = SampledLaw(infidelities)
    mean = law.mean()
    result = FidelityResult(
        times=problem.times,
        quantity=problem.measure.quantity,
        method="sampled",
        reason=reason,
        engine=engine,
        error=float(np.max(plan.step_error / np.maximum(mean, 1e-16))),
        leakage=None if problem.measure.subspace is None else leakage,
        seeds=options.seeds[: infidelities.shape[1]],
        dt=plan.dt,
        step_error=plan.step_error,
        _law=law,
        _baseline=lindblad.baseline(problem),
        _fingerprint=fingerprint(problem),
    )
    plan.check(problem.times, mean, result.stderr, infidelities.shape[1])
    if options.target_stderr is not None and result.stderr.max() > options.target_stderr:
        _checks.warn(
            f"The standard error is {result.stderr.max():.2g} after all ntraj = {options.ntraj} "
            f"trajectories, above target_stderr = {options.target_stderr:.2g}. Raise ntraj."
        )
    return result


def _first_round(problem: Problem, options: Options) -> int:
    """How many trajectories run before their standard error is believed.

    No sample shows the shots that it has not met. Those of probability p move the mean by at most
    p, so 1/target_stderr trajectories are likely to meet any that matter.
    """
    if options.target_stderr is None:
        return options.ntraj
    wanted = min(1 / options.target_stderr, _RARE_SHOT_ROUND) * _may_have_rare_shots(problem)
    return min(max(_FIRST_ROUND, LANES * blocks_for(int(wanted))), options.ntraj)


def _may_have_rare_shots(problem: Problem) -> bool:
    """Gaussian noise that turns the state by under a radian has a tail that its bulk reveals."""
    sources = [source for _, source in active_sources(problem)]
    if not all(isinstance(source.process, GaussianNoise) for source in sources):
        return True
    points, times = landing_grid(problem).points, np.linspace(0, problem.duration, 9)
    angles = [S.spread(points).max() * np.sqrt(noise.variance(times).max()) for S, noise in sources]
    return bool(sum(angles) > 1)


def _collect(
    job: FidelityJob, chunks: Chunks, options: Options, first_round: int, engine: str, bar: tqdm
) -> tuple[Array, Array]:
    """Infidelities `(times, trajectories)` and the mean leakage.

    With a target the run goes in rounds, whose lengths depend only on the samples so far.
    """
    times = len(job.engine.outputs)
    infidelities, leakage = np.empty((times, 0)), np.zeros(times)
    done, goal = 0, first_round
    while done < goal:
        _require_room(goal, times)
        infidelities, bar.total = _widened(infidelities, goal), goal
        seeds, fresh = options.seeds[done:goal], infidelities[:, done:]
        with closing(run_chunks(job, seeds, chunks, options.executor)) as outputs:
            for place, (values, leaked) in outputs:
                require_finite(values, engine)
                fresh[:, place] = values
                leakage += leaked
                bar.update(values.shape[1])
        done = goal
        if options.target_stderr is not None:
            goal = min(_next_round(infidelities, options.target_stderr), options.ntraj)
    return infidelities, leakage / done


def _widened(infidelities: Array, count: int) -> Array:
    wider = np.empty((len(infidelities), count))
    wider[:, : infidelities.shape[1]] = infidelities
    return wider


def _next_round(infidelities: Array, target_stderr: float) -> int:
    """How many trajectories to have after the next round: no more if the target is met."""
    done = infidelities.shape[1]
    variances = SampledLaw(infidelities).variance()
    if not variances.any():
        return done
    widest = infidelities[variances.argmax()]
    kurtosis = np.mean(((widest - widest.mean()) / widest.std()) ** 4)
    # A run that has not met its rare bad shots yet looks precise, and stopping it biases the mean.
    # So the variance itself must be known well, and is taken at the upper end of its error.
    variance_error = np.sqrt(max(kurtosis - 1, 0) / done)
    stderr = np.sqrt(variances.max() * (1 + 2 * variance_error) / done)
    shortfall = max(stderr / target_stderr, variance_error / step_control.VARIANCE_PRECISION)
    if shortfall <= 1:
        return done
    # An early variance is rough, so a far goal is approached in stages.
    return LANES * blocks_for(int(1.02 * min(shortfall, 8**0.5) ** 2 * done) + 1)
