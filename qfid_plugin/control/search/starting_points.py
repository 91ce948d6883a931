"""Where descents start: every random choice of a search."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ..model.limits import Parametrisation, resampled
from .composite_pulses import composite_pulses
from .design_problem import DesignProblem
from .tasks import Candidate, Landscape

# Hops start from this many of the best minima.
_PARENTS = 5
# A random first weight lies between these multiples of what noise costs a random pulse.
_WEIGHT_RANGE = (0.05, 3.0)


class Start(NamedTuple):
    """The variables that a descent starts from, and the first weight of its coherent error."""

    duration: float
    variables: Array
    weight: float


class StartingPoints:
    """Starts on the coarse grid, unless stated otherwise. `landscape` is the problem's own."""

    def __init__(
        self, problem: DesignProblem, landscape: Callable[..., Landscape], rng: np.random.Generator
    ) -> None:
        self._problem, self._landscape, self._rng = problem, landscape, rng

    def gentle(self, roughness: float) -> Array:
        """A weak, constant drive on the given segments, which leads to a plain pulse."""
        problem = self._problem
        shape = problem.shape(problem.duration)
        steady = np.zeros_like(shape.lower)
        steady[:, 0] = min(1.0, 2 / (problem.control_rate * problem.duration))
        return shape.clipped(steady + max(roughness, 1e-3) * self._random(shape))

    def first_round(self, duration: float, amplitudes: Array, count: int) -> list[Start]:
        """A pulse on the given segments, the composite pulses, and `count` random ones."""
        problem, points = self._problem, []
        known = resampled(amplitudes, problem.grid(duration), problem.grid(duration, coarse=True))
        for length, pulse in ((duration, known), *composite_pulses(problem)):
            # Symmetric pulses are often saddle points, which a descent cannot leave.
            shift = self._rng.normal(0, 0.01, pulse.shape)
            points.append((length, problem.shape(length, coarse=True).variables(pulse) + shift))
        starts = [Start(*point, self.weight(1.0)) for point in points]
        return starts + self._weighted([self._random_point() for _ in range(count)])

    def next_round(self, ranked: Sequence[Candidate], count: int) -> list[Start]:
        """Mostly hops from the best minima so far, and a few new random pulses."""
        points = [self._hop(ranked) for _ in range(count - count // 4)]
        return self._weighted(points + [self._random_point() for _ in range(count // 4)])

    def weight(self, factor: float) -> float:
        """`factor` times about what noise costs a pulse that ignores it."""
        if self._problem.is_ideal:
            return 1.0
        # Losses move any state a little towards the target. The weight must outweigh that.
        losses = 2 * self._problem.loss_rate * self._problem.durations[1]
        return float(np.clip(factor * self._typical_noise + losses, 1e-9, 1))

    def _weighted(self, points: list[tuple[float, Array]]) -> list[Start]:
        low, high = np.log(_WEIGHT_RANGE)
        factors = np.exp(self._rng.uniform(low, high, len(points)))
        return [Start(*point, self.weight(f)) for point, f in zip(points, factors, strict=True)]

    @cached_property
    def _typical_noise(self) -> float:
        cost, shape, noise = self._landscape(self._problem.duration, coarse=True)
        if noise is None:
            return 0.0
        pulses = [shape.amplitudes(self._random(shape)) for _ in range(8)]
        return float(np.mean([noise(cost.frame(pulse).toggled)[0] for pulse in pulses]))

    def _random(self, shape: Parametrisation) -> Array:
        return shape.random(self._rng, self._problem.control_rate)

    def _random_point(self) -> tuple[float, Array]:
        """Half of the durations are spread evenly, and half on a logarithmic scale."""
        (shortest, longest), share = self._problem.durations, self._rng.random()
        if self._rng.random() < 0.5:
            duration = shortest + share * (longest - shortest)
        else:
            duration = shortest * (longest / shortest) ** share
        return duration, self._random(self._problem.shape(duration, coarse=True))

    def _hop(self, ranked: Sequence[Candidate]) -> tuple[float, Array]:
        """Stretch a minimum, and add noise to it, shift it in time, or redraw a part of it."""
        rng = self._rng
        _, duration, variables = ranked[int(min(_PARENTS, len(ranked)) * rng.random() ** 2)]
        stretch = np.exp(rng.normal() * 10 ** rng.uniform(-2, -0.6))
        duration, count = self._problem.nearest_duration(duration * stretch), len(variables)
        other = self._random(self._problem.shape(duration, coarse=True))
        move = rng.integers(3)
        if move == 0:
            return duration, variables + rng.uniform(0.1, 0.8) * (other - other.mean(axis=0))
        if move == 1:
            return duration, np.roll(variables, rng.integers(count), axis=0)
        redrawn = np.abs(np.linspace(0, 1, count) - rng.random()) < rng.uniform(0.05, 0.25)
        return duration, np.where(redrawn[:, None], other, variables)
