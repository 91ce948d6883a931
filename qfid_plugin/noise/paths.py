"""Noise paths for given trajectories. Every engine integrates these same paths."""

from collections.abc import Sequence

import numpy as np

from .._types import Array
from .base import GaussianNoise
from .increments import Increments
from .seeds import Seeds

# Trajectories share a generator in blocks of this many: making one costs as much as 2000 draws.
# Changing it, or the generator, changes what every stored seed means.
LANES = 64


def affordable_steps(processes: Sequence[GaussianNoise], duration: float) -> int:
    """The most steps that automatic refinement may ask of these processes."""
    laws = [process._increments(np.array([0.0, duration])) for process in processes]
    return min((law.affordable_steps for law in laws), default=Increments.affordable_steps)


class Paths:
    """Increments of independent processes on one grid, drawn from their exact laws.

    A trajectory's path depends on its seed and the grid, not on what is drawn alongside it.
    """

    def __init__(self, processes: Sequence[GaussianNoise], grid: Array) -> None:
        self.grid = grid
        self.laws = [process._increments(grid) for process in processes]
        # Asking now factorises each law once, before the paths are copied to any worker.
        self.n_normals = [law.n_normals for law in self.laws]

    @property
    def variances(self) -> Array:
        """Var(ΔX), shaped `(sources, steps)`."""
        return np.reshape([law.variances for law in self.laws], (-1, len(self.grid) - 1))

    def draw(self, seeds: Seeds) -> Array:
        """ΔX, shaped `(sources, steps, trajectories)`."""
        increments = np.empty((len(self.laws), len(self.grid) - 1, len(seeds)))
        for source, law in enumerate(self.laws):
            increments[source] = law.colour(_normals(seeds, source, self.n_normals[source]))
        return increments


def _normals(seeds: Seeds, source: int, count: int) -> Array:
    normals = np.empty((count, len(seeds)))
    column = 0
    for root, start, stop in seeds.runs:
        for block in range(start // LANES, (stop - 1) // LANES + 1):
            generator = np.random.Generator(np.random.SFC64(root.child(source, block)))
            wanted = slice(max(start - block * LANES, 0), stop - block * LANES)
            lanes = generator.standard_normal((count, LANES))[:, wanted]
            normals[:, column : column + lanes.shape[1]] = lanes
            column += lanes.shape[1]
    return normals
