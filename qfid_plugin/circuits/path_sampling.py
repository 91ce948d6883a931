"""A gate-level method as a job of the runner."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from .. import _checks
from .._types import Array
from ..noise.random.seeds import Seeds
from ..problem.readout import INFIDELITY, Reading
from ..sampling.options import Options
from ..sampling.parallel import Chunks
from ..sampling.runner import Runner
from ..sampling.stopping import PathBudget, Stopping
from .errors.gate_errors import GateErrors
from .estimator import Estimator

MOST_PATHS = 400_000
_CORRECTION = "correction"
# Without `ntraj` or a target: the fewest paths to run if they are cheap, and each relative standard
# error with the seconds that it is worth.
_FOR_RESULT = 1024, ((0.0025, 3.0), (0.04, 15.0))
_FOR_SIDE_FIGURE = 32, ((0.005, 1.0), (0.05, 5.0))


@dataclass(frozen=True)
class _EstimatorJob:
    estimator: Estimator

    def __call__(self, seeds: Seeds) -> Reading:
        values = self.estimator(seeds)
        return Reading({INFIDELITY: values[:1], _CORRECTION: values[1:]}, {})


def sample(estimator: Estimator, options: Options | None = None) -> tuple[Array, Seeds, float]:
    """Each path's infidelity, their seeds, and the error of their mean that `_corrected` hides.

    Without `options`, the run is a brief one, for a mean that is only shown beside the result.
    """
    errors, seconds = estimator.errors, estimator.seconds
    effort = _FOR_SIDE_FIGURE if options is None else _FOR_RESULT
    options = options or Options.read([], MOST_PATHS, seeds=0, progress_bar=False)
    stopping = stopping_rule(errors, seconds, options, effort)
    with Runner(options, stopping, _require_room) as runner:
        seeds, kept, _ = runner.run(
            _EstimatorJob(estimator),
            Chunks(estimator.chunk, estimator.chunk * seconds, 0),
            is_random=bool(errors.groups) or estimator.is_random,
            watched=lambda kept: kept[INFIDELITY] - kept[_CORRECTION],
        )
    infidelities, hidden = _corrected(kept[INFIDELITY][0], kept[_CORRECTION][0])
    return infidelities, seeds, hidden


def stopping_rule(
    errors: GateErrors,
    seconds: float,
    options: Options,
    effort: tuple[int, tuple[tuple[float, float], ...]] = _FOR_RESULT,
    size: float = 1.0,
) -> Stopping:
    """For paths that take `seconds` each, and give values of at most `size`."""
    fewest, goals = effort
    first_round = min(np.clip(goals[-1][1] / seconds, 32, fewest), max(3 / seconds, 128))
    budget = PathBudget(int(first_round), tuple((goal, worth / seconds) for goal, worth in goals))
    processes = [group.process for group in errors.groups]
    angle = partial(_noise_angle, errors)
    return Stopping.of(options, processes, angle, size=size, budget=budget)


def _require_room(ntraj: int) -> None:
    _checks.require_memory(64 * ntraj, f"ntraj = {ntraj}", "Use fewer trajectories")


def _noise_angle(errors: GateErrors) -> float:
    """A high estimate of the standard deviation of the angle by which noise turns the state.

    Independent sources add in quadrature, since a wide circuit has very many.
    """
    noise, times = errors.noise, np.linspace(0, errors.duration * errors.dt, 9)
    spreads = 2 * abs(noise.weights).sum(axis=0)
    distinct = {id(group.process): group.process for group in errors.groups}
    largest = {key: process.variance(times).max() for key, process in distinct.items()}
    return math.sqrt(
        sum(
            largest[id(group.process)]
            * sum(spreads[noise.sources[name]].max() for name in group.members) ** 2
            for group in errors.groups
        )
    )


def _corrected(infidelities: Array, corrections: Array) -> tuple[Array, float]:
    """Subtract the corrections, as a linear regression on the infidelities predicts them.

    Their own scatter comes from the method's random numbers, and would widen the distribution.
    Also returns three standard errors of what the regression leaves.
    """
    if not corrections.any():
        return np.clip(infidelities, 0, 1), 0.0
    centred = infidelities - infidelities.mean()
    varies = centred.std() > 1e-12
    slope = np.clip(centred @ corrections / (centred @ centred), -1, 1) if varies else 0.0
    fitted = corrections.mean() + slope * centred
    # A recording of one path shows no scatter, so its whole correction is in doubt.
    scatter = np.std(corrections - fitted, ddof=1) if len(fitted) > 1 else fitted[0]
    return np.clip(infidelities - fitted, 0, 1), float(3 * scatter / math.sqrt(len(fitted)))
