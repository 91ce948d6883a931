"""Run a gate-level method on as many noise paths as were asked for, or as are worth their time."""

import math
from collections.abc import Mapping, Sized
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._types import Array
from ..noise.random.seeds import Seeds
from ..sampling.parallel import Chunks, run_chunks
from ..sampling.progress_bars import progress
from .estimator import Estimator

_MOST_PATHS = 400_000


@dataclass(frozen=True)
class PathOptions:
    """The sampling arguments.

    Attributes:
        seeds: Those of the most paths to run.
        fixed: Whether to run them all.
        first_round: The fewest paths to run, if they are cheap.
        goals: Without `target_stderr`, each relative standard error that is worth some seconds.
    """

    seeds: Seeds
    fixed: bool = False
    target_stderr: float | None = None
    executor: Executor | None = None
    progress_bar: Any = False
    first_round: int = 1024
    goals: tuple[tuple[float, float], ...] = ((0.0025, 3.0), (0.04, 15.0))

    @classmethod
    def read(cls, options: Mapping[str, Any], recorded: int | None) -> "PathOptions":
        """`recorded` is the number of paths in the noise's recordings, if it has any."""
        executor, progress_bar = options.get("executor"), options.get("progress_bar")
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}")
        if not isinstance(progress_bar, bool | str | None):
            raise TypeError(f"progress_bar must be None, True or False, got {progress_bar!r}")
        seeds, count, target = (options.get(name) for name in ("seeds", "ntraj", "target_stderr"))
        if count is None:
            count = len(seeds) if isinstance(seeds, Sized) else recorded
        most = _MOST_PATHS if count is None else _checks.integer("ntraj", count, 2)
        _checks.require_memory(64 * most, f"ntraj = {most}", "Use fewer trajectories")
        target = None if target is None else _checks.positive("target_stderr", target)
        fixed = count is not None and target is None
        return cls(Seeds.from_argument(seeds, most), fixed, target, executor, progress_bar)

    @classmethod
    def for_side_figure(cls) -> "PathOptions":
        """For a mean that is only shown beside the result."""
        goals = ((0.005, 1.0), (0.05, 5.0))
        return cls(Seeds.from_argument(0, _MOST_PATHS), first_round=32, goals=goals)


def sample(estimator: Estimator, options: PathOptions) -> tuple[Array, Seeds, float]:
    """Each path's infidelity, their seeds, and the standard error that `_smoothed` hides."""
    most, seconds = len(options.seeds), estimator.seconds
    affordable = np.clip(options.goals[-1][1] / seconds, 32, options.first_round)
    goal = most if options.fixed else min(most, int(min(affordable, max(3 / seconds, 128))))
    if not (estimator.errors.groups or estimator.is_random):
        return np.repeat(estimator(options.seeds[:1])[0], goal), options.seeds[:goal], 0.0
    chunks = Chunks(estimator.chunk, estimator.chunk * seconds, 0)
    values = np.empty((2, 0))
    with progress(goal, options.progress_bar) as bar:
        while (done := values.shape[1]) < goal:
            bar.total, fresh = goal, np.empty((2, goal - done))
            running = run_chunks(estimator, options.seeds[done:goal], chunks, options.executor)
            with closing(running) as outputs:
                for place, output in outputs:
                    fresh[:, place] = output
                    bar.update(output.shape[1])
            values = np.hstack([values, fresh])
            goal = min(most, _paths_wanted(values[0] - values[1], options, seconds))
    infidelities, hidden = _smoothed(*values)
    stderr = infidelities.std(ddof=1) / math.sqrt(done)
    if options.target_stderr is not None and stderr > options.target_stderr:
        _checks.warn(
            f"The standard error is {stderr:.2g} after all ntraj = {done} trajectories, above "
            f"target_stderr = {options.target_stderr:.2g}. Raise ntraj."
        )
    return infidelities, options.seeds[:done], hidden


def _paths_wanted(infidelities: Array, options: PathOptions, seconds: float) -> int:
    done, variance = len(infidelities), infidelities.var(ddof=1)
    if options.target_stderr is not None:
        wanted = variance / options.target_stderr**2
    else:
        spread = variance / max(infidelities.mean() ** 2, 1e-300)
        wanted = max(min(spread / goal**2, budget / seconds) for goal, budget in options.goals)
        # A few more paths would not be worth another round.
        wanted = wanted if wanted > 1.1 * done else 0
    # An early variance is rough, so a far goal is approached in stages.
    return done if wanted <= done else int(min(1.05 * wanted + 1, 16 * done))


def _smoothed(infidelities: Array, corrections: Array) -> tuple[Array, float]:
    """Take off a linear fit of the corrections, whose scatter is not the noise's own."""
    if not corrections.any():
        return np.clip(infidelities, 0, 1), 0.0
    centred = infidelities - infidelities.mean()
    varies = centred.std() > 1e-12
    slope = np.clip(centred @ corrections / (centred @ centred), -1, 1) if varies else 0.0
    fitted = corrections.mean() + slope * centred
    scatter = np.std(corrections - fitted, ddof=1) / math.sqrt(len(corrections))
    return np.clip(infidelities - fitted, 0, 1), float(3 * scatter)
