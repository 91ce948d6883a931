"""The standard normals that seeds stand for, in blocks of trajectories."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array
from .seeds import Seeds

# Trajectories share a generator in blocks of this many: making one costs as much as 2000 draws.
# Changing it, or the generator, changes what every stored seed means.
LANES = 64


def blocks_for(count: int) -> int:
    return -(-count // LANES)


def blocked(rows: Array) -> Array:
    """Turn `(..., rows, count)` into `(..., blocks, rows, LANES)`, padded with zeros."""
    blocks = blocks_for(rows.shape[-1])
    padded = np.zeros((*rows.shape[:-1], blocks * LANES))
    padded[..., : rows.shape[-1]] = rows
    return np.ascontiguousarray(padded.reshape(*rows.shape[:-1], blocks, LANES).swapaxes(-3, -2))


def unblocked(rows: Array, count: int) -> Array:
    """Turn `(..., blocks, rows, LANES)` into `(..., rows, count)`."""
    *lead, blocks, height, _ = rows.shape
    return rows.swapaxes(-3, -2).reshape(*lead, height, blocks * LANES)[..., :count]


@dataclass(frozen=True, eq=False)
class Normals:
    """The stream of normals of one noise source, which `key` names, for some trajectories.

    Trajectory i sits in lane i % LANES of block i // LANES. Spare lanes hold finite numbers.
    """

    seeds: Seeds
    key: tuple[int, ...]

    @property
    def blocks(self) -> int:
        return blocks_for(len(self.seeds))

    def part(self, index: int) -> "Normals":
        """Independent streams for the terms of a sum. The first is this one, so that scaling a
        process scales its paths."""
        return Normals(self.seeds, (*self.key, index)) if index else self

    @cached_property
    def _generators(self) -> list[tuple[np.random.Generator, range]]:
        """Each with the lanes wanted from it."""
        return [
            (
                np.random.Generator(np.random.SFC64(root.child(*self.key, block))),
                range(max(start - block * LANES, 0), min(stop - block * LANES, LANES)),
            )
            for root, start, stop in self.seeds.runs
            for block in range(start // LANES, blocks_for(stop))
        ]

    def take(self, rows: int) -> Array:
        out = np.empty((self.blocks, rows, LANES))
        self.fill(out)
        return out

    def fill(self, out: Array) -> None:
        """Write the next normals to `(blocks, rows, LANES)`."""
        placed = 0
        for generator, lanes in self._generators:
            block, lane = divmod(placed, LANES)
            placed += len(lanes)
            if lane == lanes.start == 0:
                generator.standard_normal(out=out[block])
                continue
            drawn = generator.standard_normal(out.shape[1:])[:, lanes.start : lanes.stop]
            if lane == 0:
                out[block] = 0
            fitting = min(len(lanes), LANES - lane)
            out[block, :, lane : lane + fitting] = drawn[:, :fitting]
            if fitting < len(lanes):
                out[block + 1] = 0
                out[block + 1, :, : len(lanes) - fitting] = drawn[:, fitting:]
