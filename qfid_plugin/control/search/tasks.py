"""The units of work of the search. They hold plain arrays, and run in any thread or process."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ..costs.cost import PulseCost
from ..costs.sampled_noise import SampledNoise
from ..costs.weak_noise_cost import WeakNoise
from ..model.limits import Parametrisation
from .descent import Deadline, Stage, descend

# The coherent error's weight grows by at most this factor from one stage to the next.
_WEIGHT_GROWTH = 50
# The stages before the last are at most this long and this exact.
_LOOSE_STAGE = Stage(150, 2e-3)
_POLISH_TOLERANCE = 2e-4


class Landscape(NamedTuple):
    """A cost, the variables that it is minimised over, and its weak-noise term."""

    cost: PulseCost
    shape: Parametrisation
    noise: WeakNoise | None


class Candidate(NamedTuple):
    """A pulse within the limits, and its cost."""

    value: float
    duration: float
    variables: Array


def minimise(
    landscape: Landscape, variables: Array, weight: float, last: Stage, deadline: Deadline
) -> Candidate:
    """Descend the weak-noise cost, with the coherent error at first weighted by `weight` ≤ 1.

    At full weight the descent drops onto the nearest pulse that makes the gate, and then crawls
    along a narrow valley. Raising the weight by stages (a continuation method) lets it become
    robust first, and finds far deeper minima.
    """
    cost, shape, noise = landscape
    stages = int(np.ceil(-np.log(weight) / np.log(_WEIGHT_GROWTH)))
    loose = Stage(min(_LOOSE_STAGE.iterations, last.iterations // 2), _LOOSE_STAGE.tolerance)
    for step in np.geomspace(weight, 1, stages + 1)[:-1]:
        relaxed = partial(cost.weak, noise=noise, weight=step)
        variables = descend(relaxed, shape, variables, loose, deadline, step)
    variables = descend(partial(cost.weak, noise=noise), shape, variables, last, deadline)
    variables = shape.within_slew_rate(variables)
    value = cost.weak(shape.amplitudes(variables), noise)[0]
    return Candidate(value, shape.times[-1], variables)


class Polish(NamedTuple):
    """How much work a polish does: `rounds` descents of `iterations`, each on `paths` paths."""

    rounds: int
    iterations: int
    paths: int


def polish(
    landscape: Landscape, variables: Array, pool: SampledNoise, work: Polish, deadline: Deadline
) -> Candidate:
    """Descend the sampled cost. With no rounds, this only evaluates it.

    A descent on few paths would fit their luck, and one on many is slow. So each round draws a few
    from a large pool by importance sampling, and is kept only if it gains on the whole pool.
    """
    cost, shape, _ = landscape
    shots = cost.shots(shape.amplitudes(variables), pool)
    for index in range(work.rounds):
        chosen = _important_paths(pool, shots, work.paths, (index + 0.5) / work.rounds)
        stage = Stage(work.iterations, _POLISH_TOLERANCE)
        moved = descend(partial(cost.sampled, noise=chosen), shape, variables, stage, deadline)
        if moved is variables:
            break
        moved = shape.within_slew_rate(moved)
        new_shots = cost.shots(shape.amplitudes(moved), pool)
        if pool.shares(new_shots) @ new_shots < pool.shares(shots) @ shots:
            variables, shots = moved, new_shots
    return Candidate(float(pool.shares(shots) @ shots), shape.times[-1], variables)


def _important_paths(pool: SampledNoise, shots: Array, count: int, offset: float) -> SampledNoise:
    """A systematic sample that favours the worst shots, with the weights that undo that bias."""
    order = np.argsort(-shots, kind="stable")
    if pool.fraction == 1:
        excess = shots[order] - shots.min()
        odds = excess + excess.mean() + 1e-300
    else:
        odds = (np.arange(len(shots)) / len(shots) + 2 * pool.fraction) ** -2.0
    odds = odds / odds.sum()
    marks = (np.arange(count) + offset) / count
    ranks, repeats = np.unique(np.searchsorted(np.cumsum(odds), marks), return_counts=True)
    weights = repeats / odds[ranks]
    increments = np.ascontiguousarray(pool.increments[..., order[ranks]])
    return replace(pool, increments=increments, weights=weights / weights.sum())
