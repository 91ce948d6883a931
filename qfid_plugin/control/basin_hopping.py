"""The global search: many starts, basin hopping from the best, and a polish on sampled paths."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from .._types import Array
from .composite_pulses import composite_pulses
from .descent import NEGLIGIBLE, Deadline
from .design_problem import DesignProblem
from .limits import Parametrisation, resampled
from .sampled_noise import SampledNoise
from .tasks import Candidate, Polish, minimise, polish
from .work_plan import WorkPlan
from .workers import Task, Workers

# Minima whose costs agree to this fraction count as one, and a smaller gain as none.
_SAME_COST = 3e-3
# Hops start from this many of the best minima.
_PARENTS = 5
_DURATION_NUDGES = (0.97, 0.99, 1.01, 1.03)
# With a time limit, the shares of it by which exploring and converging end.
_EXPLORING_SHARE, _CONVERGING_SHARE = 0.55, 0.75
# A minimum is polished only if its cost is within this factor of the best.
_WORTH_POLISHING = 3.0
_RESCUE_SECONDS = 1.0
#: A noiseless infidelity up to this counts as reaching the target.
REACHED = 1e-8


class Pulse(NamedTuple):
    """Amplitudes on the given segments, stretched to a duration."""

    duration: float
    amplitudes: Array


class Findings(NamedTuple):
    """What a search found.

    Attributes:
        reference: The guess, or without one a pulse that was optimised blind to noise and losses.
        least_error: The least coherent error that was reached when nothing else was asked for.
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
        self._rng = np.random.default_rng(choices)
        self._landscape = lru_cache(maxsize=4)(problem.landscape)
        self._shape = Parametrisation(problem.limits, problem.grid(problem.duration))
        self._is_ideal = not problem.processes and not problem.loss_rate
        self._descents, self._timed_out, self._least_error = 0, False, np.inf
        # Each phase leaves its candidates here, best first, so that Ctrl-C finds them.
        self._coarse: list[Candidate] = []
        self._fine: list[Candidate] = []

    def run(self, guess: Array | None) -> Findings:
        reference = Candidate(np.inf, self._problem.duration, self._gentle_start(0.0))
        try:
            if guess is None:
                reference = self._noise_blind() or reference
            else:
                reference = reference._replace(variables=self._shape.variables(guess))
            if self._is_ideal:
                self._converge([(reference, 1.0)])
            if not self._is_solved(self._fine):
                self._explore(reference)
                self._converge(self._finalists(reference))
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

    def _pulse(self, candidate: Candidate) -> Pulse:
        shape = Parametrisation(self._problem.limits, self._problem.grid(candidate.duration))
        return Pulse(
            candidate.duration, shape.amplitudes(shape.within_slew_rate(candidate.variables))
        )

    def _gentle_start(self, roughness: float) -> Array:
        """A weak, constant drive, from which a descent finds a plain pulse."""
        problem = self._problem
        steady = np.zeros_like(self._shape.lower)
        steady[:, 0] = min(1.0, 2 / (problem.control_rate * problem.duration))
        rough = self._shape.random(self._rng, problem.control_rate)
        return self._shape.clipped(steady + max(roughness, 1e-3) * rough)

    def _noise_blind(self) -> Candidate | None:
        """The plainest pulse that reaches the target, or else the nearest."""
        landscape, found = self._problem.noiseless_landscape(self._problem.duration), []
        for roughnesses in ((0.0,), (0.1, 0.3, 1.0)):
            starts = [self._gentle_start(roughness) for roughness in roughnesses]
            tasks = [
                partial(minimise, landscape, start, 1.0, self._plan.exploring) for start in starts
            ]
            found += self._run(tasks, _EXPLORING_SHARE, shown=False)
            if any(candidate.value <= REACHED for candidate in found):
                break
        self._least_error = min((candidate.value for candidate in found), default=np.inf)
        return min(found, key=lambda candidate: max(candidate.value, REACHED), default=None)

    def _explore(self, reference: Candidate) -> None:
        """Minimise the weak-noise cost on the coarse grid, from many starts and then by hops."""
        problem, plan = self._problem, self._plan
        amplitudes = self._pulse(reference).amplitudes
        grid = problem.grid(reference.duration, coarse=True)
        known = [(reference.duration, resampled(amplitudes, self._shape.times, grid))]
        starts = [
            (duration, self._coarse_shape(duration).variables(pulse))
            for duration, pulse in (*known, *composite_pulses(problem))
        ]
        # Symmetric pulses are often saddle points, which a descent cannot leave.
        starts = [(length, x + self._rng.normal(0, 0.01, x.shape)) for length, x in starts]
        weights = [self._weight(1.0)] * len(starts)
        starts += [self._random_start() for _ in range(plan.batch)]
        weights += [self._weight() for _ in range(plan.batch)]
        stale, record = 0, np.inf
        for _ in range(plan.rounds + 1):
            tasks = [
                self._descent(*s, w, coarse=True) for s, w in zip(starts, weights, strict=True)
            ]
            self._coarse = _distinct(self._coarse + self._run(tasks, _EXPLORING_SHARE))
            if self._until(_EXPLORING_SHARE).passed or self._is_solved(self._coarse):
                return
            stale = stale + 1 if self._coarse[0].value > (1 - _SAME_COST) * record else 0
            record = self._coarse[0].value
            if stale >= plan.patience:
                return
            fresh = plan.batch // 4
            starts = [self._hop(self._parent()) for _ in range(plan.batch - fresh)]
            starts += [self._random_start() for _ in range(fresh)]
            weights = [self._weight() for _ in starts]

    def _coarse_shape(self, duration: float) -> Parametrisation:
        return Parametrisation(self._problem.limits, self._problem.grid(duration, coarse=True))

    def _descent(
        self, duration: float, variables: Array, weight: float, *, coarse: bool
    ) -> Task[Candidate]:
        landscape = self._landscape(duration, coarse=coarse)
        stage = self._plan.exploring if coarse else self._plan.converging
        return partial(minimise, landscape, landscape.shape.clipped(variables), weight, stage)

    def _weight(self, factor: float | None = None) -> float:
        """A first weight for the coherent error: about what noise costs a pulse that ignores it."""
        if self._is_ideal:
            return 1.0
        factor = factor or float(np.exp(self._rng.uniform(np.log(0.05), np.log(3))))
        # Losses move any state a little towards the target. The weight must outweigh that.
        losses = 2 * self._problem.loss_rate * self._problem.durations[1]
        return float(np.clip(factor * self._typical_noise + losses, 1e-9, 1))

    @cached_property
    def _typical_noise(self) -> float:
        cost, shape, noise = self._landscape(self._problem.duration, coarse=True)
        if noise is None:
            return 0.0
        pulses = [shape.random(self._rng, self._problem.control_rate) for _ in range(8)]
        return float(np.mean([noise(cost.frame(shape.amplitudes(x)).toggled)[0] for x in pulses]))

    def _random_start(self) -> tuple[float, Array]:
        shortest, longest = self._problem.durations
        # Half of the starts are spread evenly, and half on a logarithmic scale.
        share, evenly = self._rng.random(), self._rng.random() < 0.5
        duration = (
            shortest + share * (longest - shortest)
            if evenly
            else shortest * (longest / shortest) ** share
        )
        return duration, self._coarse_shape(duration).random(self._rng, self._problem.control_rate)

    def _parent(self) -> Candidate:
        return self._coarse[int(min(_PARENTS, len(self._coarse)) * self._rng.random() ** 2)]

    def _hop(self, parent: Candidate) -> tuple[float, Array]:
        """Stretch a minimum, and shake it, roll it in time, or redraw a part of it."""
        rng, count = self._rng, len(parent.variables)
        stretch = np.exp(rng.normal() * 10 ** rng.uniform(-2, -0.6))
        duration = self._allowed(parent.duration * stretch)
        other = self._coarse_shape(duration).random(rng, self._problem.control_rate)
        move = rng.integers(3)
        if move == 0:
            return duration, parent.variables + rng.uniform(0.1, 0.8) * (other - other.mean(axis=0))
        if move == 1:
            return duration, np.roll(parent.variables, rng.integers(count), axis=0)
        redrawn = np.abs(np.linspace(0, 1, count) - rng.random()) < rng.uniform(0.05, 0.25)
        return duration, np.where(redrawn[:, None], other, parent.variables)

    def _allowed(self, duration: float) -> float:
        return float(np.clip(duration, *self._problem.durations))

    def _refined(self, coarse: Candidate) -> Candidate:
        repeats = np.diff(self._problem.coarse_edges)
        return coarse._replace(variables=np.repeat(coarse.variables, repeats, axis=0))

    def _finalists(self, reference: Candidate) -> list[tuple[Candidate, float]]:
        """What to converge on the given segments, each with its first weight."""
        chosen = [self._refined(candidate) for candidate in self._coarse[: self._plan.refined]]
        for best in chosen[:1]:
            nearby = {self._allowed(best.duration * nudge) for nudge in _DURATION_NUDGES}
            chosen += [best._replace(duration=d) for d in sorted(nearby - {best.duration})]
        finalists = [(candidate, self._weight(10.0)) for candidate in chosen]
        return finalists if self._is_ideal else [*finalists, (reference, 1.0)]

    def _converge(self, starts: list[tuple[Candidate, float]]) -> None:
        tasks = [self._descent(c.duration, c.variables, w, coarse=False) for c, w in starts]
        found = self._run(tasks, _CONVERGING_SHARE)
        # The best minimum may not have had its turn.
        if self._until(_CONVERGING_SHARE).passed and (rescued := self._rescued()):
            found.append(rescued)
        self._fine = _distinct(self._fine + found)

    def _rescued(self) -> Candidate | None:
        """The best coarse minimum, briefly fitted to the given segments after time has run out."""
        if not self._coarse:
            return None
        best = self._refined(self._coarse[0])
        task = self._descent(best.duration, best.variables, 1.0, coarse=False)
        return task(Deadline(time.time() + _RESCUE_SECONDS))

    def _polish(self) -> None:
        """Rank the minima by their true cost on common paths, and descend that from the best."""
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
        if self._is_ideal:
            self._least_error = best.value
            return
        # With a range of durations, a short pulse may be the best although it misses the target.
        landscape = self._problem.noiseless_landscape(self._problem.durations[1])
        task = partial(minimise, landscape, best.variables, 1.0, self._plan.converging)
        self._least_error = min(
            [self._least_error, *(c.value for c in self._run([task], shown=False))]
        )


def _distinct(candidates: Iterable[Candidate]) -> list[Candidate]:
    """The best first, without the repeats of one minimum."""
    kept: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda candidate: candidate.value):
        if not kept or candidate.value > (1 + _SAME_COST) * kept[-1].value:
            kept.append(candidate)
    return kept
