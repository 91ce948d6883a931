"""The `Engine` protocol for engines that integrate each noise path in one call."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic

import numpy as np

from ...._types import Array
from ....noise.paths import NUMPY, Paths, Routines
from ....noise.random.normals import unblocked
from ....problem.measure import Measure
from ....sampling.parallel import Chunks, fitting_in_chunk
from .protocol import Batch, Observer, Output, infidelity_of, leakage_of, state_bytes


class WholePathEngine(ABC):
    """Subclasses supply `evolve`. They run Python code at each step, so threads gain nothing."""

    measure: Measure
    outputs: Array
    mixed: bool

    @property
    @abstractmethod
    def seconds(self) -> float:
        """Roughly what one trajectory costs."""

    @abstractmethod
    def evolve(self, increments: Array) -> Array:
        """What `recording` ends in, for `(sources, steps, paths)` increments."""

    @property
    def routines(self) -> Routines:
        return NUMPY

    def show_states(self, increments: Array, observe: Observer) -> None:
        """`evolve` for an observer. An engine that need not hold all the states overrides this."""
        observe(slice(0, len(self.outputs)), self.evolve(increments))

    def observing(self, count: int, observe: Observer) -> Batch[None]:
        return _BufferedBatch(count, lambda increments: self.show_states(increments, observe))

    def measuring(self, count: int) -> Batch[tuple[Array, Array]]:
        def measured(increments: Array) -> tuple[Array, Array]:
            states = self.evolve(increments)
            return infidelity_of(self, states), leakage_of(self, states).sum(axis=1)

        return _BufferedBatch(count, measured)

    def recording(self, count: int) -> Batch[Array]:
        return _BufferedBatch(count, self.evolve)

    def path_bytes(self, paths: Paths) -> int:
        return 8 * (len(paths.laws) + 1) * len(paths.grid)

    def chunks(self, paths: Paths, most: int, *, states: bool = False) -> Chunks:
        held = len(self.outputs) * state_bytes(self) + self.path_bytes(paths)
        size = fitting_in_chunk(held, most)
        return Chunks(size, size * self.seconds, 0)


class _BufferedBatch(Generic[Output]):
    """Collects the segments, and integrates once it has the whole paths."""

    def __init__(self, count: int, integrate: Callable[[Array], Output]) -> None:
        self._count, self._integrate = count, integrate
        self._segments: list[Array] = []

    def advance(self, steps: slice, increments: Array) -> None:
        self._segments.append(unblocked(increments, self._count).copy())

    def finish(self) -> Output:
        increments = np.concatenate(self._segments, axis=1)
        self._segments.clear()
        return self._integrate(increments)
