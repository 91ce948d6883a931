"""The standard normals that seeds stand for, in blocks of trajectories."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.random.bit_generator import ISeedSequence

from .._types import Array
from .seeds import Seeds

# Changing these, or the generator, changes what every stored seed means.
# Trajectories share a generator in blocks of this many.
LANES = 64
# Blocks share a SeedSequence in groups of this many: one costs 2000 draws, and holds the GIL.
_GROUP = 32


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


class _Words(ISeedSequence):
    """The three random words that start an SFC64 generator."""

    def __init__(self, words: Array) -> None:
        self._words = words

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Array:
        return self._words.view(dtype)[:n_words]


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
        generators = []
        for root, start, stop in self.seeds.runs:
            for block in range(start // LANES, blocks_for(stop)):
                group, member = divmod(block, _GROUP)
                if member == 0 or block == start // LANES:
                    words = np.random.SFC64(root.child(*self.key, group)).random_raw((_GROUP, 3))
                bits = np.random.SFC64(cast(np.random.SeedSequence, _Words(words[member])))
                lanes = range(max(start - block * LANES, 0), min(stop - block * LANES, LANES))
                generators.append((np.random.Generator(bits), lanes))
        return generators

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
