"""Batches that any engine gets from its `observing`."""

import numpy as np

from ...._types import Array
from .protocol import Engine, infidelity_of, leakage_of, state_shape


class RecordingBatch:
    """Keeps the states at every output time."""

    def __init__(self, engine: Engine, count: int) -> None:
        self._states = np.empty((len(engine.outputs), count, *state_shape(engine)), dtype=complex)
        self._batch = engine.observing(count, self._states.__setitem__)

    def advance(self, steps: slice, increments: Array) -> None:
        self._batch.advance(steps, increments)

    def finish(self) -> Array:
        self._batch.finish()
        return self._states


class MeasuringBatch:
    """Keeps the infidelities, and the leakage summed over the trajectories."""

    def __init__(self, engine: Engine, count: int) -> None:
        infidelities, leakage = (
            np.empty((len(engine.outputs), count)),
            np.empty(len(engine.outputs)),
        )

        def observe(times: slice, states: Array) -> None:
            infidelities[times] = infidelity_of(engine, states, times)
            leakage[times] = leakage_of(engine, states).sum(axis=1)

        self._result, self._batch = (infidelities, leakage), engine.observing(count, observe)

    def advance(self, steps: slice, increments: Array) -> None:
        self._batch.advance(steps, increments)

    def finish(self) -> tuple[Array, Array]:
        self._batch.finish()
        return self._result
