"""The units of work: picklable functions from seeds to infidelities or states, on any engine."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...noise.paths import Paths
from ...noise.random.normals import LANES, blocked, unblocked
from ...noise.random.seeds import Seeds
from ...sampling.parallel import fitting_in_chunk
from .engines.protocol import Batch, Engine, Output, state_bytes


@dataclass(frozen=True, eq=False)
class FidelityJob:
    """Maps seeds to infidelities and summed leakage."""

    engine: Engine
    paths: Paths

    def __call__(self, seeds: Seeds) -> tuple[Array, Array]:
        return _integrate(self.engine.measuring(len(seeds)), self.engine, self.paths, seeds)


@dataclass(frozen=True, eq=False)
class StatesJob:
    """Maps seeds to states."""

    engine: Engine
    paths: Paths

    def __call__(self, seeds: Seeds) -> Array:
        return _integrate(self.engine.recording(len(seeds)), self.engine, self.paths, seeds)


def _integrate(batch: Batch[Output], engine: Engine, paths: Paths, seeds: Seeds) -> Output:
    for steps, increments in paths.segments(seeds, engine.routines):
        batch.advance(steps, increments)
    return batch.finish()


def evolve(engine: Engine, increments: Array) -> Array:
    """The states on paths that are given as `(sources, steps, paths)` increments."""
    batch = engine.recording(increments.shape[2])
    batch.advance(slice(0, increments.shape[1]), blocked(increments))
    return batch.finish()


def scaled_states(
    engine: Engine, paths: Paths, seeds: Seeds, factors: Sequence[float]
) -> Iterator[Array]:
    """The states on the seeds' paths times each factor, for a few seeds at a time.

    The path axis of each array holds those seeds for the first factor, then for the second, ...
    """
    held = len(engine.outputs) * state_bytes(engine) + engine.path_bytes(paths) // 2
    size = fitting_in_chunk(len(factors) * held, LANES)
    for first in range(0, len(seeds), size):
        some = seeds[first : first + size]
        batch = engine.recording(len(factors) * len(some))
        for steps, segment in paths.segments(some, engine.routines):
            drawn = unblocked(segment, len(some))
            batch.advance(steps, blocked(np.concatenate([f * drawn for f in factors], axis=2)))
        yield batch.finish()
