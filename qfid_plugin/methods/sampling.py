"""The sampled method: integrate noise paths and keep each one's fidelity."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._types import Array
from ..noise.seeds import Seeds
from ..problem.model import Problem
from ..problem.structure import active_sources
from ..results.result import FidelityResult, warn_of_step_error
from ..results.sampled import SampledLaw
from . import lindblad, qutip_engine, stepping
from .trajectories import FidelityJob, chunk_size, progress, run_chunks

ENGINES = ("auto", "ssesolve")
_QUTIP_CHUNK = 16
_FIRST_ROUND = 256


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
        ntraj: Any = 1000,
        seeds: Any = None,
        dt: Any = None,
        target_stderr: Any = None,
        executor: Any = None,
        progress_bar: Any = None,
        least: int = 2,
    ) -> "Options":
        count = _checks.integer("ntraj", ntraj, least)
        if count > 2**53:
            raise ValueError(f"ntraj = {ntraj} is past any memory limit")
        if scheme is not None:
            qutip_engine.check_scheme(scheme, problem)
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, got {type(executor).__name__}"
            )
        if not (progress_bar is None or isinstance(progress_bar, bool | str)):
            raise TypeError(f"progress_bar must be None, True or False, got {progress_bar!r}")
        return cls(
            _checks.one_of("engine", engine, ENGINES),
            scheme,
            count,
            Seeds.from_argument(seeds, count),
            None if dt is None else _checks.positive("dt", dt),
            None if target_stderr is None else _checks.positive("target_stderr", target_stderr),
            executor,
            progress_bar,
        )


def prepare(problem: Problem, options: Options) -> tuple[str, stepping.Plan, int]:
    """The engine's name, its plan, and the trajectories per chunk."""
    plan = stepping.plan_qutip(
        problem, options.ntraj, options.dt, options.target_stderr, options.scheme or "platen"
    )
    return "ssesolve", plan, chunk_size(plan.integrator, plan.paths, _QUTIP_CHUNK)


def require_finite(values: Array, engine: str) -> None:
    if not np.isfinite(values).all():
        raise ValueError(f"The integration diverged on engine {engine!r}. Use a smaller dt.")


def solve(problem: Problem, options: Options, reason: str) -> FidelityResult:
    times = len(problem.times)
    _checks.require_memory(
        16 * options.ntraj * times,
        f"ntraj = {options.ntraj} at {times} times",
        "Use fewer trajectories or a shorter tlist",
    )
    side = problem.dim * problem.columns
    _checks.require_memory(
        64 * times * (side**2 if problem.c_ops else side),
        f"One trajectory of dimension {side} at {times} times",
        "Use a smaller system or a shorter tlist",
    )
    engine, plan, size = prepare(problem, options)
    job = FidelityJob(plan.integrator, plan.paths, problem.subspace)
    if active_sources(problem):
        infidelities, leakage = _collect(job, size, options)
    else:
        one, leakage = job(options.seeds[:1])
        infidelities = np.repeat(one, options.ntraj, axis=1)
    require_finite(infidelities, engine)
    law = SampledLaw(infidelities)
    mean = law.mean()
    result = FidelityResult(
        times=problem.times,
        quantity=problem.quantity,
        method="sampled",
        reason=reason,
        engine=engine,
        error=float(np.max(plan.step_error / np.maximum(mean, 1e-16))),
        leakage=None if problem.subspace is None else leakage,
        seeds=options.seeds[: infidelities.shape[1]],
        dt=plan.dt,
        step_error=plan.step_error,
        _law=law,
        _baseline=lindblad.baseline(problem),
        _fingerprint=problem.fingerprint(),
    )
    warn_of_step_error(problem.times, plan.step_error, result.stderr, mean)
    if options.target_stderr is not None and result.stderr.max() > options.target_stderr:
        _checks.warn(
            f"The standard error is {result.stderr.max():.2g} after all ntraj = {options.ntraj} "
            f"trajectories, above target_stderr = {options.target_stderr:.2g}. Raise ntraj."
        )
    return result


def _collect(job: FidelityJob, size: int, options: Options) -> tuple[Array, Array]:
    """Infidelities `(times, trajectories)` and the mean leakage.

    With a target the run goes in rounds, whose lengths depend only on the samples so far.
    """
    times = len(job.integrator.reference)
    infidelities, leakage = np.empty((times, options.ntraj)), np.zeros(times)
    done, goal = 0, options.ntraj if options.target_stderr is None else _FIRST_ROUND
    with progress(options.ntraj, options.progress_bar) as bar:
        while done < min(goal, options.ntraj):
            bar.total = goal = min(-(-goal // size) * size, options.ntraj)
            seeds, fresh = options.seeds[done:goal], infidelities[:, done:goal]
            for place, (values, leaked) in run_chunks(job, seeds, size, options.executor):
                fresh[:, place] = values
                leakage += leaked
                bar.update(values.shape[1])
            done = goal
            if options.target_stderr is not None:
                variance = SampledLaw(infidelities[:, :done]).variance().max()
                needed = variance / options.target_stderr**2
                goal = int(min(1.05 * needed + 1, 8 * done)) if needed > done else done
    return np.ascontiguousarray(infidelities[:, :done]), leakage / done
