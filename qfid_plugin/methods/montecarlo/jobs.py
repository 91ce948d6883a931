"""The units of work: noise paths fed to an engine, and what is read out of its states."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...noise.paths import Paths
from ...noise.random.normals import LANES, blocked, unblocked
from ...noise.random.seeds import Seeds
from ...problem.readout import INFIDELITY, LEAKAGE, Reading, StateReadout
from ...sampling.parallel import fitting_in_chunk
from .engines.protocol import Engine, infidelity_of, leakage_of, state_bytes


class ReadingBatch:
    """A batch that ends in a `Reading`. Without readouts, the engine need not hand over states."""

    def __init__(self, engine: Engine, readouts: Sequence[StateReadout], count: int) -> None:
        self._engine, self._readouts = engine, readouts
        self._batch = engine.recording(count) if readouts else engine.measuring(count)
        self.advance = self._batch.advance

    def finish(self) -> Reading:
        engine, output = self._engine, self._batch.finish()
        if isinstance(output, tuple):
            return Reading({INFIDELITY: output[0]}, {LEAKAGE: output[1]})
        # A path that diverged shows in its infidelity.
        with np.errstate(all="ignore"):
            reading = Reading({INFIDELITY: infidelity_of(engine, output)}, {})
            if engine.measure.subspace is not None:
                reading.summed[LEAKAGE] = leakage_of(engine, output).sum(axis=1)
            for kept, summed in (readout(output, engine.mixed) for readout in self._readouts):
                reading.kept.update(kept)
                reading.summed.update(summed)
        return reading


@dataclass(frozen=True, eq=False)
class ReadoutJob:
    """The runner's job: maps seeds to the infidelity, the leakage and what `readouts` take."""

    engine: Engine
    paths: Paths
    readouts: Sequence[StateReadout] = ()

    def __call__(self, seeds: Seeds) -> Reading:
        batch = ReadingBatch(self.engine, self.readouts, len(seeds))
        for steps, increments in self.paths.segments(seeds, self.engine.routines):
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
