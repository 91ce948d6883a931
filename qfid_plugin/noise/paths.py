"""Noise paths for given trajectories. Every engine integrates these same paths."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from .._types import Array
from .increments.increment_laws import Increments
from .processes.base import NoiseProcess, increments
from .random.normals import LANES, Normals, blocks_for, unblocked
from .random.routines import NUMPY as NUMPY
from .random.routines import Routines as Routines
from .random.seeds import Seeds

# This many rows of LANES increments stay in the cache between being drawn and being used.
SEGMENT_ROWS = 4096


def affordable_steps(processes: Sequence[NoiseProcess], duration: float) -> int:
    """The most steps that automatic refinement may ask of these processes."""
    laws = [increments(process, np.array([0.0, duration])) for process in processes]
    return min((law.affordable_steps for law in laws), default=Increments.affordable_steps)


class Paths:
    """Increments of independent processes on one grid, drawn from their exact laws.

    A trajectory's path depends on its seed and the grid, not on what is drawn alongside it.
    """

    def __init__(self, processes: Sequence[NoiseProcess], grid: Array) -> None:
        self.grid, self.processes = grid, tuple(processes)
        self.laws = [increments(process, grid) for process in processes]
        # Asking now factorises each law once, before the paths are copied to any worker.
        self.held_rows = sum(law.held_rows for law in self.laws)

    def __getstate__(self) -> dict[str, Any]:
        # Workers need only the laws. A process may be large, or of a class that does not pickle.
        return vars(self) | {"processes": ()}

    @property
    def steps(self) -> int:
        return len(self.grid) - 1

    @property
    def variances(self) -> Array:
        """`Increments.variances`, shaped `(sources, steps)`."""
        return np.reshape([law.variances for law in self.laws], (-1, self.steps))

    def draw(self, seeds: Seeds) -> Array:
        """ΔX, shaped `(sources, steps, trajectories)`."""
        drawn = np.empty((len(self.laws), self.steps, len(seeds)))
        for steps, segment in self.segments(seeds):
            drawn[:, steps] = unblocked(segment, len(seeds))
        return drawn

    def segments(
        self, seeds: Seeds, routines: Routines = NUMPY, cuts: Array | None = None
    ) -> Iterator[tuple[slice, Array]]:
        """A few steps at a time, with their ΔX as `(sources, blocks, steps, LANES)`.

        Segments begin only at `cuts`, if given. Each one overwrites the one before it.
        """
        sources, blocks = len(self.laws), blocks_for(len(seeds))
        writers = [
            law.writer(Normals(seeds, (i,), routines.draw), routines)
            for i, law in enumerate(self.laws)
        ]
        starts = np.arange(0, self.steps, max(SEGMENT_ROWS // max(sources * blocks, 1), 128))
        if cuts is not None:
            starts = np.unique(cuts[np.searchsorted(cuts, starts, side="right") - 1])
        segment: Array = np.empty(0)
        for start, stop in pairwise([*starts.tolist(), self.steps]):
            if segment.shape[2:3] != (stop - start,):
                segment = np.empty((sources, blocks, stop - start, LANES))
            for write, out in zip(writers, segment, strict=True):
                write(out, slice(start, stop))
            yield slice(start, stop), segment
