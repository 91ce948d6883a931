"""The standard normals that seeds stand for, in blocks of trajectories."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._types import Array
from .seeds import Seeds

# Changing these, or the generator, changes what every stored seed means.
# Trajectories are drawn in blocks of this many.
LANES = 64
# Lanes i and i + PAIRS share a generator. One for the whole block could not run in SIMD lanes.
PAIRS = LANES // 2
# Blocks share a SeedSequence in groups of this many: making one costs thousands of draws.
_GROUP = 32

Draw = Callable[[Array, Array], None]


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


def draw(states: Array, out: Array) -> None:
    """Fill `(blocks, rows, LANES)` with normals from the SFC64 `states`, and advance those.

    The Box-Muller transform has no branches, so the compiled engine runs it in SIMD lanes. And
    NumPy keeps a bit generator's stream from version to version, but not that of its normals.
    """
    bits = np.random.SFC64(0)
    generator, template = np.random.Generator(bits), bits.state
    uniform = np.empty((PAIRS, out.shape[1], 2))
    for words, block in zip(states, out, strict=True):
        for state, drawn in zip(words.T, uniform, strict=True):
            template["state"]["state"] = state
            bits.state = template
            generator.random(out=drawn)
            state[:] = bits.state["state"]["state"]
        radius = np.sqrt(-2 * np.log(1 - uniform[..., 0]))
        angle = 2 * np.pi * (uniform[..., 1] - 0.5)
        block.T[:PAIRS], block.T[PAIRS:] = radius * np.cos(angle), radius * np.sin(angle)


@dataclass(frozen=True, eq=False)
class Normals:
    """The stream of standard normals that `key` names: one noise source, some trajectories.

    Trajectory i sits in lane i % LANES of block i // LANES. Spare lanes hold finite numbers.
    """

    seeds: Seeds
    key: tuple[int, ...]
    draw: Draw

    @property
    def blocks(self) -> int:
        return blocks_for(len(self.seeds))

    def part(self, index: int) -> "Normals":
        """Independent streams for the terms of a sum. The first is this one, so that scaling a
        process scales its paths."""
        return Normals(self.seeds, (*self.key, index), self.draw) if index else self

    @cached_property
    def _states(self) -> Array:
        """The `(blocks, 4, PAIRS)` generators of the blocks that the seeds touch."""
        states = []
        for root, start, stop in self.seeds.runs:
            first, end = start // LANES, blocks_for(stop)
            for group in range(first // _GROUP, -(-end // _GROUP)):
                bits = np.random.SFC64(root.child(*self.key, group))
                words = bits.random_raw((min(end - group * _GROUP, _GROUP), 4, PAIRS))
                states.append(words[max(first - group * _GROUP, 0) :])
        return np.concatenate(states)

    def keys(self) -> Array:
        """One random 64-bit word for each trajectory, as `(blocks, LANES)`.

        They seed the generators of a source that takes no normals from this stream.
        """
        words, used, chosen = self._states[:, :2].ravel(), 0, []
        for _, start, stop in self.seeds.runs:
            skipped = start % LANES
            chosen.append(words[used + skipped : used + skipped + stop - start])
            used += LANES * blocks_for(skipped + stop - start)
        return np.resize(np.concatenate(chosen), (self.blocks, LANES))

    def take(self, rows: int) -> Array:
        out = np.empty((self.blocks, rows, LANES))
        self.fill(out)
        return out

    def fill(self, out: Array) -> None:
        """Write the next normals to `(blocks, rows, LANES)`."""
        runs = self.seeds.runs
        if len(runs) == 1 and runs[0].start % LANES == 0:
            self.draw(self._states, out)
            return
        packed, used = [], 0
        for _, start, stop in runs:
            skipped = start % LANES
            drawn = np.empty((blocks_for(skipped + stop - start), *out.shape[1:]))
            self.draw(self._states[used : used + len(drawn)], drawn)
            packed.append(unblocked(drawn, skipped + stop - start)[:, skipped:].copy())
            used += len(drawn)
        out[:] = blocked(np.hstack(packed))
