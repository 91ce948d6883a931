"""The increments of a user's own process, from its `sample_paths`, and checks of that method."""

import pickle
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ... import _checks
from ..._checks import real_array
from ..._types import Array
from ..random.normals import LANES, Normals, blocked
from ..random.routines import Routines
from . import pilot_paths
from .increment_laws import Increments, Writer, subdivided

# A sampler that integrates on the times it is given gets at least this many steps.
_LEAST_STEPS = 256
_CHECKED_PATHS = 1024
# Halving the steps must change a statistic by this many standard errors, and by this fraction,
# before the sampler is said to depend on its grid.
_SIGNIFICANT, _NOTICEABLE = 4.5, 0.01

Value = TypeVar("Value")


@dataclass(frozen=True)
class Portable(Generic[Value]):
    """Carries a user's code to workers by cloudpickle, which takes lambdas and local classes."""

    value: Value

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _unpacked, (cloudpickle.dumps(self.value),)


def _unpacked(packed: bytes) -> Portable[Any]:
    return Portable(pickle.loads(packed))


class Sampler(Protocol):
    """A `NoiseProcess`."""

    def sample_paths(self, times: Array, ntraj: int, rng: np.random.Generator) -> Array: ...


class UserIncrements(Increments):
    """Paths are drawn a whole block at a time, so that none depends on the others in its run."""

    affordable_steps = 2**17

    def __init__(self, process: Sampler, grid: Array) -> None:
        self._process = Portable(process)
        self._times, self._places = subdivided(grid, grid[-1] / _LEAST_STEPS)

    @cached_property
    def variances(self) -> Array:
        return pilot_paths.mean_squares(self, len(self._places) - 1)

    @property
    def held_rows(self) -> int:
        return len(self._times) + len(self._places)

    def writer(self, normals: Normals, routines: Routines) -> Writer:
        columns = []
        for root, start, stop in normals.seeds.runs:
            for first in range(start - start % LANES, stop, LANES):
                rng = np.random.default_rng(root.child(*normals.key, first // LANES))
                paths = _sampled(self._process.value, self._times, LANES, rng)
                columns.append(np.diff(paths[max(start - first, 0) : stop - first, self._places]).T)
        drawn = blocked(np.hstack(columns))

        def write(out: Array, steps: slice) -> None:
            out[:] = drawn[:, steps]

        return write


def _sampled(process: Sampler, times: Array, count: int, rng: np.random.Generator) -> Array:
    name = f"what {type(process).__name__}.sample_paths returns"
    paths = real_array(name, process.sample_paths(times.copy(), count, rng))
    if paths.shape != (count, len(times)):
        raise ValueError(
            f"{name} must have the shape (ntraj, len(times)), here {(count, len(times))}, "
            f"but has {paths.shape}"
        )
    if np.abs(paths[:, 0]).max() > 1e-12 * np.abs(paths).max():
        raise ValueError(
            f"{name} must start at 0: it is the accumulated angle X_t − X_0, the integral of the "
            "field b, and not b itself"
        )
    return paths


def check_sampler(process: Sampler, duration: float) -> None:
    """Raise if the paths ignore the seed, and warn if their law depends on the grid."""
    name = f"{type(process).__name__}.sample_paths"

    def paths(steps: int, count: int) -> Array:
        rng = np.random.default_rng([pilot_paths.PILOT_SEED, steps])
        return _sampled(process, np.linspace(0, duration, steps + 1), count, rng)

    if not np.allclose(paths(_LEAST_STEPS, 2), paths(_LEAST_STEPS, 2), rtol=1e-9, atol=0):
        raise ValueError(
            f"{name} gave different paths for the same seed. It must take all its random numbers "
            "from its argument rng."
        )
    coarse = paths(_LEAST_STEPS, _CHECKED_PATHS)
    fine = paths(2 * _LEAST_STEPS, _CHECKED_PATHS)[:, ::2]
    # Shorter lags would also flag the harmless error of a plain quadrature of a rough field.
    for lag in (4, 32, _LEAST_STEPS):
        squares = np.array([np.mean(np.diff(x[:, ::lag]) ** 2, axis=1) for x in (coarse, fine)])
        before, after = squares.mean(axis=1)
        stderr = np.sqrt(squares.var(axis=1).sum() / _CHECKED_PATHS)
        if abs(after - before) > max(_SIGNIFICANT * stderr, _NOTICEABLE * after):
            _checks.warn(
                f"The paths of {name} depend on the times that it is given: halving "
                f"{_LEAST_STEPS} steps changes a mean square angle from {before:.3g} to "
                f"{after:.3g}. Draw the process exactly, or on finer steps of its own."
            )
            return
