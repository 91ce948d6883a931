"""Pilot paths: a small sample of a fixed seed, for statistics that have no closed form."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import real_array
from ..._types import Array
from ..random.normals import LANES, Normals, unblocked
from ..random.routines import NUMPY
from ..random.seeds import Seeds
from .increment_laws import Increments

# Fixed, so that estimates are the same in every run.
PILOT_SEED = 20240915
_MOMENT_PATHS = 4096
_PILOT_PATHS = 256
_CHUNK_ENTRIES = 2**21
# A sampled mean counts as zero unless it is this many standard errors away at some time.
_SIGNIFICANT = 4.0


def steps_of_paths(law: Increments, steps: int, seed: int, count: int) -> Iterator[Array]:
    """The increments of `count` paths, a few paths at a time: `(steps, paths)`."""
    seeds = Seeds.from_argument(seed, count)
    size = LANES * int(np.clip(_CHUNK_ENTRIES // (LANES * (steps + law.held_rows)), 1, 64))
    for first in range(0, count, size):
        normals = Normals(seeds[first : first + size], (0,), NUMPY.draw)
        drawn = np.empty((normals.blocks, steps, LANES))
        law.writer(normals, NUMPY)(drawn, slice(0, steps))
        yield unblocked(drawn, len(normals.seeds))


def angles(law: Increments, steps: int, seed: int, count: int) -> Iterator[Array]:
    """X_t − X_0 on `count` paths, a few at a time: `(paths, steps + 1)`."""
    for drawn in steps_of_paths(law, steps, seed, count):
        yield np.cumsum(np.c_[np.zeros(drawn.shape[1]), drawn.T], axis=1)


def mean_squares(law: Increments, steps: int) -> Array:
    """A rough E[ΔX²] for each step."""
    chunks = steps_of_paths(law, steps, PILOT_SEED, _PILOT_PATHS)
    return np.sum([np.sum(drawn**2, axis=1) for drawn in chunks], axis=0) / _PILOT_PATHS


def summary(law: Increments, steps: int) -> Array:
    """The final angles of a few fixed paths, which differ between any two laws in practice."""
    return np.concatenate([paths[:, -1] for paths in angles(law, steps, PILOT_SEED, _PILOT_PATHS)])


def moments(
    law_on: Callable[[Array], Increments], t: ArrayLike, recorded: Sequence[int]
) -> tuple[Array, Array]:
    """The mean and the variance of X_t − X_0. `recorded` counts the paths of any recordings."""
    times = real_array("t", t)
    if np.any(times < 0):
        raise ValueError("t must not be negative")
    grid, which = np.unique(np.r_[0.0, times.ravel()], return_inverse=True)
    if len(grid) == 1:
        return np.zeros(times.shape), np.zeros(times.shape)
    # Every recorded path counts equally often.
    rows = max(recorded, default=1)
    count = rows * -(-_MOMENT_PATHS // rows)
    origin, sums = None, np.zeros((2, len(grid)))
    for paths in angles(law_on(grid), len(grid) - 1, PILOT_SEED, count):
        # Measuring from one path keeps the digits of a variance that is small beside the mean.
        origin = paths[0].copy() if origin is None else origin
        paths -= origin
        sums += paths.sum(axis=0), np.sum(paths**2, axis=0)
    offset, square = sums / count
    mean, variance = origin + offset, np.maximum(square - offset**2, 0)
    if not recorded and np.all(mean**2 <= _SIGNIFICANT**2 * variance / count):
        mean = np.zeros(len(grid))
    chosen = which[1:].reshape(times.shape)
    return mean[chosen], variance[chosen]
