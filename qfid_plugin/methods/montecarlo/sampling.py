"""The sampled method: integrate noise paths, and read out each one's states."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ... import _checks
from ..._types import Array
from ...distributions.sampled import SampledLaw
from ...noise.processes.recorded import recorded_count
from ...problem import reading_error
from ...problem.model import Problem
from ...problem.propagation import bound_measure
from ...problem.readout import INFIDELITY, LEAKAGE, Observable, Reading, StateReadout, judged_in
from ...problem.structure import active_sources
from ...results.baseline import BaselineUnavailable
from ...results.observable_law import ObservableLaw
from ...results.result import FidelityResult
from ...sampling.fingerprint import problem_fingerprint
from ...sampling.options import Options
from ...sampling.parallel import serial_blas
from ...sampling.runner import Named, Runner, Sample
from ...sampling.stopping import Stopping
from ..lindblad import lindblad
from . import step_control
from .engines import selection
from .jobs import ReadoutJob
from .step_doubling import RESOLUTION, missed_fast_noise
from .stiff_grid import landing_grid

DEFAULT_NTRAJ = 1000
_QUTIP_CHUNK = 16
_NUMPY_CHUNK = 256
# Without Numba, `auto` takes QuTiP's solver for a run that is estimated to last no longer.
_QUTIP_SECONDS = 4.0
# Past this fraction of its sampling error, an observable's step error asks for a finer step.
_OBSERVABLE_STEP_ERROR = 0.7


def read_options(problem: Problem, **arguments: Any) -> Options:
    options = Options.read(problem.processes, DEFAULT_NTRAJ, **arguments)
    selection.check(options.engine, options.scheme, problem)
    return options


def prepare(
    problem: Problem,
    options: Options,
    least: int,
    readouts: Sequence[StateReadout] = (),
    beside_fidelity: bool = False,
) -> tuple[str, step_control.StepPlan]:
    """The engine's name and its plan, for a run of at least `least` trajectories."""
    if problem.measure.branches > 1:
        # Engines find the noiseless reference themselves only for a pure start.
        problem = replace(problem, measure=bound_measure(problem))
    engine = selection.choose(problem, options.engine, options.scheme)
    goal = step_control.AccuracyGoal(
        options.ntraj,
        options.dt,
        options.target_stderr,
        each_path=recorded_count(problem.processes) is not None,
        least=least,
        readouts=[readout for readout in readouts if readout.judged],
        # With a fixed number of trajectories, a seed stands for one path whatever is read out.
        steering=slice(1 if options.target_stderr is None else None),
        beside_fidelity=beside_fidelity,
    )
    name, plan = _planned(problem, options, engine, goal)
    if beside_fidelity and goal.steering != slice(None):
        # Observables change the paths only if the fidelity's step is too wide for them.
        allowed = np.maximum(plan.allowance, plan.deviation / np.sqrt(options.ntraj))
        if np.any(plan.step_error[1:] > _OBSERVABLE_STEP_ERROR * allowed[1:]):
            name, plan = _planned(problem, options, engine, replace(goal, steering=slice(None)))
    selection.suggest_numba(options.engine, name, plan.engine.seconds * least)
    return name, plan


def _planned(
    problem: Problem, options: Options, engine: str, goal: step_control.AccuracyGoal
) -> tuple[str, step_control.StepPlan]:
    if engine == "ssesolve":
        plan = step_control.plan_qutip(problem, goal, options.scheme or "platen")
    else:
        plan = step_control.plan_splitting(problem, goal, engine)
    if selection.prefers_qutip(problem, options.engine, engine) and (
        moved := step_control.moved_to_qutip(problem, goal, plan, "platen", _QUTIP_SECONDS)
    ):
        return "ssesolve", moved
    return engine, plan


@serial_blas()
def trajectories(
    problem: Problem,
    options: Options,
    readouts: Sequence[StateReadout] = (),
    *,
    beside_fidelity: bool = False,
    bytes_each: int = 16,
    watched: Callable[[Named], Array] = lambda kept: kept[INFIDELITY],
    received: Callable[[Reading], Reading] = lambda reading: reading,
) -> tuple[str, step_control.StepPlan, Sample]:
    """Run the problem: the engine's name, its plan, and what was read out.

    `bytes_each` is what the caller holds for each trajectory and output time. `watched` and
    `received` are as in `Runner.run`, and `beside_fidelity` as in `AccuracyGoal`.
    """
    times, sources = len(problem.times), [source for _, source in active_sources(problem)]
    size = max(
        (each.size for each in judged_in(readouts)[0 if beside_fidelity else 1 :]), default=1.0
    )
    angle = partial(_noise_angle, problem)
    stopping = Stopping.of(options, [source.process for source in sources], angle, size=size)

    def require_room(ntraj: int) -> None:
        remedy = "Use fewer trajectories or a shorter tlist"
        if readouts and not beside_fidelity:
            remedy = "Use fewer trajectories, a shorter tlist, or e_ops instead of stored states"
        _checks.require_memory(
            bytes_each * ntraj * times, f"ntraj = {ntraj} at {times} times", remedy
        )

    def checked(reading: Reading) -> Reading:
        if not np.isfinite(reading.kept[INFIDELITY]).all():
            raise ValueError(f"The integration diverged on engine {engine!r}. Use a smaller dt.")
        return received(reading)

    side = problem.dim * (problem.measure.k if problem.c_ops else problem.columns)
    with Runner(options, stopping, require_room) as runner:
        _checks.require_memory(
            64 * times * (side**2 if problem.c_ops else side),
            f"One trajectory of dimension {side} at {times} times",
            "Use a smaller system or a shorter tlist",
        )
        with runner.setting_up():
            engine, plan = prepare(
                problem, options, stopping.first_round, readouts, beside_fidelity
            )
        most = _QUTIP_CHUNK if engine == "ssesolve" else _NUMPY_CHUNK
        chunks = plan.engine.chunks(plan.paths, most, states=bool(readouts))
        job = ReadoutJob(plan.engine, plan.paths, readouts)
        sample = runner.run(job, chunks, is_random=bool(sources), watched=watched, received=checked)
    return engine, plan, sample


@serial_blas()
def solve(
    problem: Problem, options: Options, reason: str, observables: Sequence[Observable] = ()
) -> FidelityResult:
    names = [INFIDELITY, *(each.name for each in observables)]
    engine, plan, sample = trajectories(
        problem,
        options,
        [each.readout for each in observables],
        beside_fidelity=bool(observables),
        bytes_each=16 * len(names),
        watched=lambda kept: (
            np.vstack([kept[name] for name in names]) if observables else kept[INFIDELITY]
        ),
    )
    law = SampledLaw(sample.kept[INFIDELITY])
    mean = law.mean()
    result = FidelityResult(
        times=problem.times,
        quantity=problem.measure.quantity,
        method="sampled",
        reason=reason,
        engine=engine,
        error=float(np.max(plan.step_error[0] / np.maximum(mean, 1e-16))),
        leakage=None if problem.measure.subspace is None else sample.means[LEAKAGE],
        seeds=sample.seeds,
        dt=plan.dt,
        step_error=plan.step_error[0],
        _law=law,
        _baseline=lindblad.baseline(problem),
        _fingerprint=problem_fingerprint(problem),
        _observables=_observable_laws(problem, observables, plan, sample) if observables else (),
    )
    plan.check(problem.times, mean, result.stderr, len(sample.seeds))
    return result


def _observable_laws(
    problem: Problem, observables: Sequence[Observable], plan: step_control.StepPlan, sample: Sample
) -> tuple[ObservableLaw, ...]:
    """Their errors also hold what the trials cannot see. Warns of a step that is too wide."""
    errors = plan.step_error.copy()
    unseen = np.full(len(problem.times), RESOLUTION + reading_error.state_error(problem))
    if active_sources(problem):
        unseen += missed_fast_noise(problem, plan.losses.grid)[0]
    elif problem.c_ops:
        # No trials ran, but without noise the master equation is the truth.
        with suppress(BaselineUnavailable):
            exact = lindblad.expectations(replace(problem, sources=()), observables)
            found = [each.bounds[1] - sample.kept[each.name][:, 0] for each in observables]
            sizes = np.array([[np.ptp(each.bounds, axis=0).max()] for each in observables])
            # `unseen` adds this back, and as much again for the master equation's own error.
            errors[1:] = np.maximum(np.abs(found - exact) - RESOLUTION * sizes / 2, 0)
    plan, laws = replace(plan, step_error=errors), []
    for row, each in enumerate(observables, start=1):
        shortfalls, width = sample.kept[each.name], np.ptp(each.bounds, axis=0).max()
        laws.append(ObservableLaw.of_samples(each, shortfalls, errors[row] + width * unseen))
        mean, count = shortfalls.mean(axis=1), len(sample.seeds)
        plan.check(problem.times, mean, laws[-1].stderr, count, row, f"of {each.name}")
    return tuple(laws)


def _noise_angle(problem: Problem) -> float:
    """A high estimate of the standard deviation of the angle by which noise turns the state."""
    points, times = landing_grid(problem).points, np.linspace(0, problem.duration, 9)
    return sum(
        S.spread(points).max() * np.sqrt(noise.variance(times).max())
        for _, (S, noise) in active_sources(problem)
    )
