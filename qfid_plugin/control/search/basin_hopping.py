"""The global search: many starts, basin hopping from the best, and a polish.

A descent is one local minimisation. The polish is a last descent of the cost on sampled paths.
"""

import os
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from functools import lru_cache, partial
from typing import Literal, NamedTuple

import numpy as np

from ..._types import Array
from ...sampling.parallel import thread_count
from ...sampling.progress_bars import progress
from ..costs.sampled_noise import SampledNoise
from .descent import NEGLIGIBLE, Deadline
from .design_problem import DesignProblem
from .starting_points import Start, StartingPoints
from .tasks import Candidate, Polish, minimise, polish
from .work_plan import WorkPlan
from .workers import Task, Workers

# Minima whose costs agree to this fraction count as one, and a smaller gain as none.
_SAME_COST = 3e-3
_DURATION_NUDGES = (0.97, 0.99, 1.01, 1.03)
# With a time limit, the shares of it by which exploring and converging end.
_EXPLORING_SHARE, _CONVERGING_SHARE = 0.55, 0.75
# A minimum is polished only if its cost is within this factor of the best.
_WORTH_POLISHING = 3.0
_RESCUE_SECONDS = 1.0
#: A noiseless infidelity up to this counts as reaching the target.
REACHED = 1e-8
# Less work than this, in seconds, is done before worker processes would pay for their start.
_WORTH_CHILDREN = 3.0


class Pulse(NamedTuple):
    """Amplitudes on the given segments, stretched to a duration."""

    duration: float
    amplitudes: Array


class Findings(NamedTuple):
    """What a search found.

    Attributes:
        reference: The guess, or without one a pulse that was optimised without noise and losses.
        least_error: The least coherent error of the descents that ignored noise and losses.
        descents: How many local minimisations ran.
        timed_out: Whether the time limit cut any phase short.
    """

    best: Pulse
    reference: Pulse
    least_error: float
    descents: int
    timed_out: bool


class BasinHopping:
    """One search. Every random choice is made here, in order, and none in a task.

    `report` is called with each task's cost.
    """

    def __init__(
        self,
        problem: DesignProblem,
        plan: WorkPlan,
        seed: np.random.SeedSequence,
        workers: Workers,
        deadline: Deadline,
        report: Callable[[float | None], None],
    ) -> None:
        self._problem, self._plan, self._workers, self._report = problem, plan, workers, report
        self._deadline, self._started = deadline, time.time()
        choices, self._path_seed = seed.spawn(2)
        self._landscape = lru_cache(maxsize=4)(problem.landscape)
        self._starts = StartingPoints(problem, self._landscape, np.random.default_rng(choices))
        self._descents, self._timed_out, self._least_error = 0, False, np.inf
        # Each phase leaves its candidates here, best first, so that Ctrl-C finds them.
        self._coarse: list[Candidate] = []
        self._fine: list[Candidate] = []

    def run(self, guess: Array | None) -> Findings:
        problem = self._problem
        reference = Start(problem.duration, self._starts.gentle(0.0), 1.0)
        try:
            if guess is not None:
                variables = problem.shape(problem.duration).variables(guess)
                reference = reference._replace(variables=variables)
            elif blind := self._noise_blind():
                reference = reference._replace(variables=blind.variables)
            if problem.is_ideal:
                self._converge([reference])
            if not self._is_solved(self._fine):
                self._explore(reference)
                self._converge(self._finalists() + ([] if problem.is_ideal else [reference]))
                self._polish()
            self._check_target()
        except KeyboardInterrupt:
            self._deadline.interrupt()
        start = self._pulse(reference) if guess is None else Pulse(reference.duration, guess)
        best = self._fine[0] if self._fine else self._rescued()
        pulse = start if best is None else self._pulse(best)
        return Findings(pulse, start, self._least_error, self._descents, self._timed_out)

    def _run(
        self, tasks: Sequence[Task[Candidate]], share: float = 1.0, *, shown: bool = True
    ) -> list[Candidate]:
        """Run tasks until `share` of the time limit has passed."""
        deadline = self._until(share)
        found = self._workers.run(
            tasks, deadline, lambda c: self._report(c.value if shown else None)
        )
        self._descents += len(found)
        self._timed_out |= time.time() > deadline.time
        return found

    def _until(self, share: float) -> Deadline:
        limit = self._deadline.time - self._started
        return replace(self._deadline, time=self._started + share * limit)

    def _is_solved(self, ranked: list[Candidate]) -> bool:
        return bool(ranked) and ranked[0].value < 10 * NEGLIGIBLE

    def _pulse(self, point: Candidate | Start) -> Pulse:
        shape = self._problem.shape(point.duration)
        return Pulse(point.duration, shape.amplitudes(shape.within_slew_rate(point.variables)))

    def _noise_blind(self) -> Candidate | None:
        """A simple pulse that reaches the target without noise, or else comes nearest to it."""
        landscape, found = self._problem.noiseless_landscape(self._problem.duration), []
        for roughnesses in ((0.0,), (0.1, 0.3, 1.0)):
            starts = [self._starts.gentle(roughness) for roughness in roughnesses]
            tasks = [
                partial(minimise, landscape, start, 1.0, self._plan.exploring) for start in starts
            ]
            found += self._run(tasks, _EXPLORING_SHARE, shown=False)
            if any(candidate.value <= REACHED for candidate in found):
                break
        self._least_error = min((candidate.value for candidate in found), default=np.inf)
        return min(found, key=lambda candidate: max(candidate.value, REACHED), default=None)

    def _explore(self, reference: Start) -> None:
        """Minimise the weak-noise cost on the coarse grid, from many starts and then by hops."""
        plan, stale, record = self._plan, 0, np.inf
        starts = self._starts.first_round(*self._pulse(reference), plan.batch)
        for _ in range(plan.rounds + 1):
            tasks = [self._descent(start, coarse=True) for start in starts]
            self._coarse = _distinct(self._coarse + self._run(tasks, _EXPLORING_SHARE))
            if self._until(_EXPLORING_SHARE).passed or self._is_solved(self._coarse):
                return
            stale = stale + 1 if self._coarse[0].value > (1 - _SAME_COST) * record else 0
            record = self._coarse[0].value
            if stale >= plan.patience:
                return
            starts = self._starts.next_round(self._coarse, plan.batch)

    def _descent(self, start: Start, *, coarse: bool) -> Task[Candidate]:
        landscape = self._landscape(start.duration, coarse=coarse)
        stage = self._plan.exploring if coarse else self._plan.converging
        variables = landscape.shape.clipped(start.variables)
        return partial(minimise, landscape, variables, start.weight, stage)

    def _refined(self, coarse: Candidate, weight: float) -> Start:
        repeats = np.diff(self._problem.coarse_edges)
        return Start(coarse.duration, np.repeat(coarse.variables, repeats, axis=0), weight)

    def _finalists(self) -> list[Start]:
        """The best coarse minima on the given segments, and the very best at nearby durations."""
        weight = self._starts.weight(10.0)
        chosen = [self._refined(coarse, weight) for coarse in self._coarse[: self._plan.refined]]
        for best in chosen[:1]:
            nearby = {self._problem.nearest_duration(best.duration * f) for f in _DURATION_NUDGES}
            chosen += [best._replace(duration=d) for d in sorted(nearby - {best.duration})]
        return chosen

    def _converge(self, starts: list[Start]) -> None:
        tasks = [self._descent(start, coarse=False) for start in starts]
        found = self._run(tasks, _CONVERGING_SHARE)
        # Time may have run out before the best minimum was descended.
        if self._until(_CONVERGING_SHARE).passed and (rescued := self._rescued()):
            found.append(rescued)
        self._fine = _distinct(self._fine + found)

    def _rescued(self) -> Candidate | None:
        """The best coarse minimum, briefly fitted to the given segments after time has run out."""
        if not self._coarse:
            return None
        task = self._descent(self._refined(self._coarse[0], 1.0), coarse=False)
        return task(Deadline(time.time() + _RESCUE_SECONDS))

    def _polish(self) -> None:
        """Rank the minima by their sampled cost on common paths, and polish the best."""
        problem, plan = self._problem, self._plan
        if not problem.processes:
            return

        @lru_cache(maxsize=1)
        def pool(duration: float, count: int) -> SampledNoise:
            count = problem.available(count)
            increments = problem.draw(duration, count, self._path_seed)
            return SampledNoise(increments, np.full(count, 1 / count), problem.fraction)

        ranking = plan.refined + 1, max(plan.pool // 4, plan.polish.paths), Polish(0, 0, 0)
        for kept, count, work in (ranking, (plan.polished, plan.pool, plan.polish)):
            if self._deadline.passed:
                self._timed_out |= not self._deadline.interrupted
                return
            tasks = [
                partial(
                    polish,
                    problem.sampled_landscape(c.duration),
                    c.variables,
                    pool(c.duration, count),
                    work,
                )
                for c in self._fine[:kept]
                if not work.rounds or c.value <= _WORTH_POLISHING * self._fine[0].value
            ]
            self._fine = _distinct(self._run(tasks, shown=work.rounds > 0)) or self._fine

    def _check_target(self) -> None:
        """Find out whether the target can be reached at all, unless that is known."""
        if self._least_error <= REACHED or not self._fine:
            return
        best = self._fine[0]
        if self._problem.is_ideal:
            self._least_error = best.value
            return
        # With a range of durations, a short pulse may be the best although it misses the target.
        landscape = self._problem.noiseless_landscape(self._problem.durations[1])
        task = partial(minimise, landscape, best.variables, 1.0, self._plan.converging)
        self._least_error = min(
            [self._least_error, *(c.value for c in self._run([task], shown=False))]
        )


def _distinct(candidates: Iterable[Candidate]) -> list[Candidate]:
    """The candidates by increasing cost, with each minimum only once."""
    kept: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda candidate: candidate.value):
        if not kept or candidate.value > (1 + _SAME_COST) * kept[-1].value:
            kept.append(candidate)
    return kept


def search(
    problem: DesignProblem,
    effort: float,
    guess: Array | None,
    seed: np.random.SeedSequence,
    executor: Executor | None,
    end: float,
    progress_bar: bool | None,
) -> tuple[Findings, Literal["time limit", "interrupt"] | None]:
    """What was found by the time `end`, as of `time.time()`, and what cut the search short."""
    plan = WorkPlan.of(problem, effort)
    children = min(thread_count(), plan.batch) if plan.seconds > _WORTH_CHILDREN else 0
    with (
        tempfile.TemporaryDirectory(prefix="qfid-") as folder,
        closing(Workers(executor, children)) as workers,
        progress(plan.tasks, progress_bar) as bar,
    ):
        deadline = Deadline(end, os.path.join(folder, "interrupted"))
        bar.unit, least = " descents", np.inf

        def report(value: float | None) -> None:
            nonlocal least
            if value is not None and value < least:
                least = value
                bar.set_postfix_str(f"least cost {least:.3g}", refresh=False)
            bar.total = max(bar.total, bar.n + 1)
            bar.update()

        findings = BasinHopping(problem, plan, seed, workers, deadline, report).run(guess)
        if deadline.interrupted:
            return findings, "interrupt"
        if findings.timed_out:
            return findings, "time limit"
        bar.total = bar.n
        return findings, None
