"""The channel for callers that need hundreds of them, without a seed and without a warning.

The methods that do not sample get the time that sampling would take. Failing those, the paths have
a fixed seed. Gaussian ones come in opposite pairs whose sample covariance is the true one (moment
matching), so that sampling error begins at the fourth order in the noise. A recording contributes
all its paths. Other noise is left with an error of 1 to 2% in the infidelity that it causes.
"""

from contextlib import suppress
from functools import lru_cache
from itertools import compress

import numpy as np

from ... import _checks
from ..._types import Array
from ...noise.paths import Paths
from ...noise.processes.base import GaussianNoise, gaussian_increments
from ...noise.processes.recorded import recorded_count
from ...noise.random.seeds import Seeds
from ...numerics.batching import batches
from ...problem.grid import Grid, step_grid
from ...problem.model import Problem
from ...problem.structure import NotApplicable
from ..montecarlo.engines import selection
from ..montecarlo.engines.split_losses import splits_losses
from ..montecarlo.jobs import evolve
from ..montecarlo.loss_spacing import LossSpacing
from . import choi, closed_form, cumulant, markov_channel
from .static_fields import engine_seconds

_SEED = 20240611
_LEAST_STEPS = 32
_PAIRS = 1024
_NON_GAUSSIAN_PAIRS = 8192
_MOST_MATCHED = 2048
# The expansion's error bound, as a fraction of the noise's effect. Its true error is far smaller.
_TRUSTED_EXPANSION = 0.02
# The last change between two depths of the hierarchy. Sampling does no better.
_TRUSTED_HIERARCHY = 5e-5


def mean_channel(problem: Problem) -> Array:
    """The Choi matrix of a gate problem at its last time. It is positive to within its error."""
    grid = step_grid(problem, angle=0.25).limited(problem.duration / _LEAST_STEPS)
    grid, problem = Grid(grid.points, grid.outputs[[0, -1]]), problem.ends_only()
    if problem.sources:
        seconds = engine_seconds(problem, 2 * _PAIRS, grid.steps) / 2
        with suppress(NotApplicable):
            return markov_channel.solve(problem, seconds, _TRUSTED_HIERARCHY, forced=False).choi
        with suppress(NotApplicable):
            return closed_form.of_commuting_noise(problem, seconds).choi
        with suppress(NotApplicable):
            return cumulant.solve(problem, _TRUSTED_EXPANSION, forced=False).choi
    return _sampled(problem, grid)


def _sampled(problem: Problem, grid: Grid) -> Array:
    losses = LossSpacing(problem, split=splits_losses(problem)).choose(
        grid, most_steps=8 * grid.steps
    )
    increments, rows = _increments(problem, losses.grid), choi.inside(problem)
    count, total = increments.shape[2], np.zeros((len(rows) ** 2,) * 2, dtype=complex)
    engine = selection.trial_engine(problem, losses.grid, count, losses.indices)
    for batch in batches(count, problem.initial.size**2):
        entries = choi.entries_inside(
            evolve(engine, increments[:, :, batch])[-1], rows, engine.mixed
        )
        total += choi.weighted_sum(entries, np.full(len(entries), 1 / count))
    return total


def _increments(problem: Problem, grid: Grid) -> Array:
    if not problem.sources:
        return np.zeros((1, grid.steps, 1))
    gaussian = np.array([isinstance(process, GaussianNoise) for process in problem.processes])
    laws = [gaussian_increments(p, grid.points) for p in compress(problem.processes, gaussian)]
    sizes = [law.n_normals for law in laws]
    matched = 0 < sum(sizes) <= _MOST_MATCHED
    pairs = max(_PAIRS if gaussian.all() else _NON_GAUSSIAN_PAIRS, 2 * sum(sizes) * matched)
    if recorded := recorded_count(problem.processes):
        pairs = -(-pairs // recorded) * recorded
    rows = sum(sizes) + len(gaussian) * grid.steps
    _checks.require_memory(24 * pairs * rows, "A gate's channel", "Use a shorter gate")
    normals = (_matched_normals if matched else _normals)(sum(sizes), pairs)
    drawn = np.empty((len(gaussian), grid.steps, pairs))
    parts = np.split(normals, np.cumsum(sizes, dtype=int))[:-1]
    for index, law, part in zip(np.flatnonzero(gaussian), laws, parts, strict=True):
        drawn[index] = law.colour(part.copy())
    others = Paths(list(compress(problem.processes, ~gaussian)), grid.points)
    drawn[~gaussian] = others.draw(Seeds.from_argument(_SEED, pairs))
    if not laws:
        return drawn
    return np.concatenate([drawn, np.where(gaussian, -1, 1)[:, None, None] * drawn], axis=2)


def _normals(count: int, pairs: int) -> Array:
    return np.random.default_rng(_SEED).standard_normal((count, pairs))


@lru_cache(maxsize=2)
def _matched_normals(count: int, pairs: int) -> Array:
    """Rows whose sample covariance is the identity. A device's gates need few different sizes."""
    return _checks.read_only(np.sqrt(pairs) * np.linalg.qr(_normals(count, pairs).T)[0].T)
