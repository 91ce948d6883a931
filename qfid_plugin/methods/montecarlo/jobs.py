"""What the engines have in common: from seeds to states or infidelities, a chunk at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from tqdm import tqdm

from ..._types import Array
from ...noise.normals import LANES, blocked, unblocked
from ...noise.paths import NUMPY, SEGMENT_ROWS, Paths, Routines
from ...noise.seeds import Seeds
from ...problem.measure import Measure
from .engines.compiled import CompiledEngine
from .parallel import Chunks, thread_count

_CHUNK_BYTES = 2**24
_MOST_BLOCKS = 32
# Chunks longer than this gain nothing more, and would leave threads idle in a short run.
_CHUNK_SECONDS = 0.006
# What all threads together may hold besides the results.
_THREADS_BYTES = 2**30
_PROGRESS_DELAY = 3.0

Output = TypeVar("Output", covariant=True)


class WholePathEngine(Protocol):
    """An engine that takes each path in one piece. It holds plain arrays, so that it pickles."""

    @property
    def measure(self) -> Measure:
        """What is judged, with its target."""

    @property
    def outputs(self) -> Array:
        """The number of steps before each output time."""

    @property
    def mixed(self) -> bool:
        """Whether `evolve` returns density matrices."""

    @property
    def seconds(self) -> float:
        """Roughly what one trajectory costs."""

    def evolve(self, increments: Array) -> Array:
        """States `(times, paths, dim, k)`, or density matrices `(times, paths, dim·k, dim·k)`."""


Integrator = WholePathEngine | CompiledEngine


class Walk(Protocol[Output]):
    """Trajectories under way, fed with what `Paths.segments` yields."""

    def advance(self, steps: slice, increments: Array) -> None: ...

    def finish(self) -> Output: ...


class _Gathering(Generic[Output]):
    """The walk of a WholePathEngine."""

    def __init__(self, count: int, integrate: Callable[[Array], Output]) -> None:
        self._count, self._integrate = count, integrate
        self._segments: list[Array] = []

    def advance(self, steps: slice, increments: Array) -> None:
        self._segments.append(unblocked(increments, self._count).copy())

    def finish(self) -> Output:
        increments = np.concatenate(self._segments, axis=1)
        self._segments.clear()
        return self._integrate(increments)


def measuring(integrator: Integrator, count: int) -> Walk[tuple[Array, Array]]:
    """A walk that ends in what `measure` returns."""
    if isinstance(integrator, CompiledEngine):
        return integrator.measuring(count)
    return _Gathering(count, lambda increments: measure(integrator, increments))


def recording(integrator: Integrator, count: int) -> Walk[Array]:
    """A walk that ends in the states."""
    if isinstance(integrator, CompiledEngine):
        return integrator.recording(count)
    return _Gathering(count, integrator.evolve)


def routines_for(integrator: Integrator) -> Routines:
    return integrator.routines if isinstance(integrator, CompiledEngine) else NUMPY


def infidelity_of(integrator: Integrator, states: Array) -> Array:
    """The `(times, paths)` infidelity of the integrator's states."""
    judge = integrator.measure
    return judge.mixed_infidelity(states) if integrator.mixed else judge.infidelity(states)


def measure(integrator: WholePathEngine, increments: Array) -> tuple[Array, Array]:
    """The `(times, paths)` infidelity on these paths, and the leakage summed over them."""
    states = integrator.evolve(increments)
    judge = integrator.measure
    leakage = judge.mixed_leakage(states) if integrator.mixed else judge.leakage(states)
    return infidelity_of(integrator, states), leakage.sum(axis=1)


def _state_bytes(integrator: Integrator) -> int:
    dim, k = integrator.measure.initial.shape
    return 16 * (dim * k) ** (2 if integrator.mixed else 1)


def _chunk_size(integrator: Integrator, paths: Paths, most: int) -> int:
    """How many trajectories fit in a chunk with their whole paths and all their states."""
    kept = len(integrator.outputs) * _state_bytes(integrator)
    return _fitting(kept + 8 * (len(paths.laws) + 1) * len(paths.grid), most)


def _fitting(each: int, most: int) -> int:
    if _CHUNK_BYTES // each >= LANES:
        return min(most, _CHUNK_BYTES // each // LANES * LANES)
    return min(most, max(1, min(LANES, 8 * _CHUNK_BYTES // each)))


def chunks_for(integrator: Integrator, paths: Paths, most: int, *, states: bool = False) -> Chunks:
    """Chunks of a FidelityJob, or of a StatesJob. `most` limits those of a WholePathEngine."""
    if not isinstance(integrator, CompiledEngine):
        size = _chunk_size(integrator, paths, most)
        return Chunks(size, size * integrator.seconds, 0)
    state = _state_bytes(integrator)
    kept = len(integrator.outputs) * (state if states else 8)
    # Cheap trajectories take several blocks at once, since threads cannot share Python's overhead.
    blocks = SEGMENT_ROWS // max(paths.held_rows, state)
    blocks = min(blocks, int(_CHUNK_SECONDS / (LANES * integrator.seconds)))
    size = _fitting(kept, LANES * int(np.clip(blocks, 1, _MOST_BLOCKS)))
    held = max(size, LANES) * (8 * paths.held_rows + 4 * state) + 4 * size * kept
    threads = min(thread_count(), max(1, _THREADS_BYTES // held))
    return Chunks(size, max(size, LANES) * integrator.seconds, threads)


def _follow(walk: Walk[Output], integrator: Integrator, paths: Paths, seeds: Seeds) -> Output:
    for steps, increments in paths.segments(seeds, routines_for(integrator)):
        walk.advance(steps, increments)
    return walk.finish()


@dataclass(frozen=True, eq=False)
class FidelityJob:
    """Maps seeds to infidelities and summed leakage."""

    integrator: Integrator
    paths: Paths

    def __call__(self, seeds: Seeds) -> tuple[Array, Array]:
        walk = measuring(self.integrator, len(seeds))
        return _follow(walk, self.integrator, self.paths, seeds)


@dataclass(frozen=True, eq=False)
class StatesJob:
    """Maps seeds to states."""

    integrator: Integrator
    paths: Paths

    def __call__(self, seeds: Seeds) -> Array:
        return _follow(recording(self.integrator, len(seeds)), self.integrator, self.paths, seeds)


def scaled_states(
    integrator: Integrator, paths: Paths, seeds: Seeds, factors: Sequence[float]
) -> Iterator[Array]:
    """A batch of paths at a time, the states under each multiple of them, factor by factor."""
    held = len(integrator.outputs) * _state_bytes(integrator)
    if not isinstance(integrator, CompiledEngine):
        held += 4 * len(paths.laws) * paths.steps
    size = _fitting(len(factors) * held, LANES)
    for first in range(0, len(seeds), size):
        batch = seeds[first : first + size]
        walk = recording(integrator, len(factors) * len(batch))
        for steps, segment in paths.segments(batch, routines_for(integrator)):
            drawn = unblocked(segment, len(batch))
            walk.advance(steps, blocked(np.concatenate([f * drawn for f in factors], axis=2)))
        yield walk.finish()


def progress(total: int, progress_bar: Any, **style: Any) -> tqdm:
    """None shows a bar once the run has lasted a few seconds."""
    return tqdm(
        total=total,
        unit=" trajectories",
        delay=_PROGRESS_DELAY if progress_bar is None else 0,
        disable=progress_bar is not None and not progress_bar,
        **style,
    )
