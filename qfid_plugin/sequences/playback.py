"""Play many trains on the same noise paths.

A step that starts at a given time has one propagator on each path, whichever train plays it. An
engine computes these for all the starts of a step at once, as if each were a path of its own. What
remains for each train is one small product for each step.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..methods.montecarlo.engines.protocol import Engine
from ..methods.montecarlo.jobs import evolve
from ..problem.measure import Measure
from ..problem.readout import INFIDELITY, LEAKAGE, Reading, StateReadout
from ..sampling.parallel import checkpoint
from . import step_slices as slices
from .step import StepModel
from .train import Train

# The entries of the propagators, and the increments, that are held for each path at one time.
_WINDOW_ENTRIES = 2**12


class SlicedStep(NamedTuple):
    """A step's engine, the numbers of the sources that it takes, and the edges of its slices."""

    engine: Engine
    sources: list[int]
    edges: Array


class _Window(NamedTuple):
    """Some consecutive places of all trains.

    Attributes:
        starts: For each step that is played, the `(slices + 1, starts)` numbers of grid points.
        rows: For each place: which of these propagators each train that has not ended takes, and
            the instant unitary before it, or None if no train has one.
    """

    starts: list[tuple[SlicedStep, Array]]
    rows: list[tuple[Array, Array | None]]


@dataclass(frozen=True, eq=False)
class Playback:
    """Trains of one size, from the longest to the shortest. It pickles.

    Attributes:
        initial: `(trains, size, columns)` vectors: states, or flattened density matrices.
        instants: The instant unitaries of all trains, as they act on those vectors.
        last: Which of them ends each train.
    """

    initial: Array
    instants: Array
    last: Array
    windows: list[_Window]
    measures: list[Measure]
    mixed: bool
    readouts: Sequence[StateReadout]

    @classmethod
    def of(
        cls,
        trains: Sequence[Train],
        sliced: Mapping[StepModel, SlicedStep],
        grid: Array,
        readouts: Sequence[StateReadout],
    ) -> "Playback":
        """`grid` holds the edges of all slices."""
        mixed, steps = trains[0].has_losses, list(sliced.values())
        initial = np.array([_vectors(train.measure, mixed) for train in trains])
        numbers = {step: number for number, step in enumerate(sliced)}
        # An event is a step and its start, as one integer. Trains that have ended have -1.
        events = np.full((len(trains[0].order), len(trains)), -1)
        before, last, offset = np.zeros(events.shape, dtype=int), [], 0
        for column, train in enumerate(trains):
            played = np.array([numbers[step] for step in train.steps])[train.order]
            events[: len(played), column] = played * len(grid) + nearest(grid, train.edges[:-1])
            between = np.where(train.between, train.between + offset, 0)
            before[: len(played), column], offset = between[:-1], offset + len(train.instants)
            last.append(between[-1])
        instants = np.concatenate([train.instants for train in trains])
        distinct = 1 + np.count_nonzero(np.diff(np.sort(events, axis=1)), axis=1)
        each = initial.shape[1] ** 2 + np.mean([len(step.edges) for step in steps])
        cuts = np.flatnonzero(np.diff(np.cumsum(distinct * each) // _WINDOW_ENTRIES)) + 1
        parts = zip(np.split(events, cuts), np.split(before, cuts), strict=True)
        return cls(
            initial,
            slices.conjugation(instants) if mixed else instants,
            np.array(last),
            [_window(*part, steps, grid) for part in parts],
            [train.final_measure for train in trains],
            mixed,
            readouts,
        )

    def __call__(self, angles: Array) -> Reading:
        """For X at the grid's points, `(sources, points, paths)`. Rows run over the trains."""
        count = angles.shape[2]
        vectors = np.repeat(self.initial[..., None], count, axis=3)
        for window in self.windows:
            checkpoint()
            table = np.concatenate([self._propagators(*each, angles) for each in window.starts])
            for which, instants in window.rows:
                playing = vectors[: len(which)]
                if instants is not None:
                    playing = self._turned(instants, playing)
                factors = table[which][:, :, :, None]
                moved = factors[:, :, 0] * playing[:, None, 0]
                for column in range(1, playing.shape[1]):
                    moved += factors[:, :, column] * playing[:, None, column]
                vectors[: len(which)] = moved
        finals = np.moveaxis(self._turned(self.last, vectors), 3, 1)
        readings = [self._read(*each) for each in zip(self.measures, finals, strict=True)]
        kept, summed = (
            {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
            for parts in zip(*readings, strict=True)
        )
        return Reading(kept, summed)

    def _turned(self, instants: Array, vectors: Array) -> Array:
        flat = vectors.reshape(*vectors.shape[:2], -1)
        return (self.instants[instants] @ flat).reshape(vectors.shape)

    def _propagators(self, step: SlicedStep, points: Array, angles: Array) -> Array:
        """`(starts, size, size, paths)`."""
        size, count = self.initial.shape[1], angles.shape[2]
        if step.sources:
            increments = np.diff(angles[np.array(step.sources)[:, None, None], points], axis=1)
            increments = increments.reshape(*increments.shape[:2], -1)
        else:
            increments = np.zeros((1, 1, 1))
        found = evolve(step.engine, increments)[-1]
        if step.engine.mixed:
            found = _swapped(found, step.engine.measure.dim, step.engine.measure.dim)
        elif self.mixed:
            found = slices.conjugation(found)
        found = np.broadcast_to(found, (points.shape[1] * count, size, size))
        return np.ascontiguousarray(np.moveaxis(found.reshape(-1, count, size, size), 1, 3))

    def _read(self, measure: Measure, vectors: Array) -> Reading:
        if not self.mixed:
            return read_states(measure, vectors[None], False, self.readouts)
        dim, k = measure.dim, measure.k
        choi = vectors.reshape(-1, dim, dim, k, k).swapaxes(2, 3).reshape(1, -1, dim * k, dim * k)
        return read_states(measure, choi, True, self.readouts)


def read_states(
    measure: Measure, states: Array, mixed: bool, readouts: Sequence[StateReadout]
) -> Reading:
    """The infidelity, the leakage and the readouts of `(1, paths, ...)` states."""
    infidelity = measure.mixed_infidelity(states) if mixed else measure.infidelity(states)
    reading = Reading({INFIDELITY: infidelity}, {})
    if measure.subspace is not None:
        leakage = measure.mixed_leakage(states) if mixed else measure.leakage(states)
        reading.summed[LEAKAGE] = leakage.sum(axis=1)
    for kept, summed in (readout(states, mixed) for readout in readouts):
        reading.kept.update(kept)
        reading.summed.update(summed)
    return reading


def nearest(grid: Array, times: Array) -> Array:
    """The number of the grid's point that is nearest to each time."""
    after = np.clip(np.searchsorted(grid, times), 1, len(grid) - 1)
    return after - (times - grid[after - 1] < grid[after] - times)


def _window(events: Array, before: Array, steps: Sequence[SlicedStep], grid: Array) -> _Window:
    distinct = np.unique(events[events >= 0])
    played, first = np.divmod(distinct, len(grid))
    starts = [
        (steps[n], nearest(grid, steps[n].edges[:, None] + grid[first[played == n]]))
        for n in np.unique(played).tolist()
    ]
    counts, which = (events >= 0).sum(axis=1).tolist(), np.searchsorted(distinct, events)
    rows = zip(which, before, counts, before.max(axis=1).tolist(), strict=True)
    return _Window(starts, [(a[:n], b[:n] if turns else None) for a, b, n, turns in rows])


def _vectors(measure: Measure, mixed: bool) -> Array:
    if not mixed:
        return measure.initial.astype(complex)
    return _swapped(measure.initial_choi, measure.dim, measure.k).astype(complex)


def _swapped(choi: Array, dim: int, k: int) -> Array:
    """Choi matrices [(a, i), (b, j)] as [(a, b), (i, j)], whose columns are flattened matrices."""
    blocks = choi.reshape(*choi.shape[:-2], dim, k, dim, k).swapaxes(-3, -2)
    return blocks.reshape(*choi.shape[:-2], dim * dim, k * k)
