"""Which random numbers each trajectory gets."""

import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.random import SeedSequence

from ..._types import Array

# Marks a spawn key as "trajectory i of the parent seed", so that one trajectory can be replayed.
_TRAJECTORY_TAG = 0x71666964


class Root(NamedTuple):
    """A SeedSequence as plain integers, free of the spawn counter that `spawn` changes."""

    entropy: tuple[int, ...]
    spawn_key: tuple[int, ...]

    def child(self, *key: int) -> SeedSequence:
        return SeedSequence(self.entropy, spawn_key=self.spawn_key + key)


class SeedRange(NamedTuple):
    """Trajectories `start` to `stop` (exclusive) of one root seed."""

    root: Root
    start: int
    stop: int


@dataclass(frozen=True, repr=False)
class Seeds(Sequence[SeedSequence]):
    """One SeedSequence per trajectory, as in QuTiP, stored as ranges to stay small."""

    runs: tuple[SeedRange, ...]

    @classmethod
    def from_argument(cls, seeds: Any, ntraj: int) -> "Seeds":
        """Read a solver's `seeds`: None, an integer, a SeedSequence, or one per trajectory."""
        if isinstance(seeds, list | tuple) or (isinstance(seeds, np.ndarray) and seeds.ndim == 1):
            seeds = cls.joined(_first(seed, 1) for seed in seeds)
        if not isinstance(seeds, Seeds):
            return cls((_first(SeedSequence() if seeds is None else seeds, ntraj),))
        if len(seeds) < ntraj:
            raise ValueError(f"seeds holds {len(seeds)} seeds, fewer than ntraj = {ntraj}")
        if seeds[:ntraj].has_repeats():
            raise ValueError("seeds holds a seed twice, so trajectories would not be independent")
        return seeds[:ntraj]

    @classmethod
    def from_runs(cls, stored: Any) -> "Seeds":
        """The seeds whose `runs` a file holds as nested lists."""
        runs = tuple(SeedRange(Root(tuple(e), tuple(k)), a, b) for (e, k), a, b in stored)
        if not all(type(n) is int and n >= 0 for (e, k), a, b in runs for n in (*e, *k, a, b - a)):
            raise ValueError(f"its seeds are {stored!r}")
        return cls(runs)

    @classmethod
    def joined(cls, runs: Iterable[SeedRange]) -> "Seeds":
        merged: list[SeedRange] = []
        for run in runs:
            if merged and (merged[-1].root, merged[-1].stop) == (run.root, run.start):
                run = run._replace(start=merged.pop().start)
            merged.append(run)
        return cls(tuple(merged))

    def indices(self) -> Array:
        """The number of each trajectory among those of its root seed."""
        return np.concatenate([np.arange(start, stop) for _, start, stop in self.runs])

    def has_repeats(self) -> bool:
        return any(a.root == b.root and b.start < a.stop for a, b in pairwise(sorted(self.runs)))

    def __len__(self) -> int:
        return sum(run.stop - run.start for run in self.runs)

    def __iter__(self) -> Iterator[SeedSequence]:
        for root, start, stop in self.runs:
            yield from (root.child(_TRAJECTORY_TAG, index) for index in range(start, stop))

    @overload
    def __getitem__(self, index: int) -> SeedSequence: ...
    @overload
    def __getitem__(self, index: slice) -> "Seeds": ...
    def __getitem__(self, index: int | slice) -> "SeedSequence | Seeds":
        chosen = range(len(self))[index]
        if not isinstance(chosen, range):
            return next(iter(self[chosen : chosen + 1]))
        if chosen.step != 1:
            return Seeds.joined(self[i : i + 1].runs[0] for i in chosen)
        runs, offset = [], 0
        for root, start, stop in self.runs:
            low = max(start, start + chosen.start - offset)
            high = min(stop, start + chosen.stop - offset)
            if low < high:
                runs.append(SeedRange(root, low, high))
            offset += stop - start
        return Seeds(tuple(runs))

    def __repr__(self) -> str:
        return f"<seeds of {len(self)} trajectories>"


def _first(seed: Any, count: int) -> SeedRange:
    """The first `count` trajectories that one seed stands for."""
    if isinstance(seed, numbers.Integral) and not isinstance(seed, bool):
        if int(seed) < 0:
            raise ValueError(f"seeds must not be negative, got {seed}")
        seed = SeedSequence(int(seed))
    if not isinstance(seed, SeedSequence):
        raise TypeError(
            "seeds must be None, an integer, a numpy SeedSequence or a list with one per "
            f"trajectory; got {type(seed).__name__}"
        )
    entropy = tuple(map(int, np.ravel(np.array(seed.entropy, dtype=object))))
    key = tuple(map(int, seed.spawn_key))
    if key[-2:-1] == (_TRAJECTORY_TAG,):
        return SeedRange(Root(entropy, key[:-2]), key[-1], key[-1] + count)
    return SeedRange(Root(entropy, key), 0, count)
