"""Run trajectories in chunks, here or on an executor, with the same answer either way."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from tqdm import tqdm

from .._types import Array
from ..noise.paths import LANES, Paths
from ..noise.seeds import Seeds
from ..problem import metric

_CHUNK_BYTES = 2**24
_MAX_TASKS = 1024
_PROGRESS_DELAY = 3.0

Output = TypeVar("Output")


class Integrator(Protocol):
    """What an engine offers. It holds plain arrays, so that it pickles."""

    @property
    def reference(self) -> Array:
        """`(times, dim, k)` columns that the fidelity is measured against."""

    @property
    def mixed(self) -> bool:
        """Whether `evolve` returns density matrices."""

    def evolve(self, increments: Array) -> Array:
        """States `(times, paths, dim, k)`, or density matrices `(times, paths, dim·k, dim·k)`."""


def infidelity_of(integrator: Integrator, states: Array) -> Array:
    """The `(times, paths)` infidelity of what `integrator.evolve` returned."""
    compare = metric.mixed_infidelity if integrator.mixed else metric.infidelity
    return compare(states, integrator.reference[:, None])


def measure(
    integrator: Integrator, increments: Array, subspace: Array | None
) -> tuple[Array, Array]:
    """The `(times, paths)` infidelity on these paths, and the leakage summed over them."""
    states = integrator.evolve(increments)
    if subspace is None:
        leakage = np.zeros((len(states), 1))
    elif integrator.mixed:
        leakage = metric.mixed_leakage(states, subspace, integrator.reference.shape[1])
    else:
        leakage = metric.leakage(states, subspace)
    return infidelity_of(integrator, states), leakage.sum(axis=1)


def chunk_size(integrator: Integrator, paths: Paths, most: int) -> int:
    """Trajectories per chunk. It depends on the problem alone, never on the workers."""
    times, dim, k = integrator.reference.shape
    state = (dim * k) ** (2 if integrator.mixed else 1)
    each = 16 * times * state + 8 * (len(paths.laws) + 1) * len(paths.grid)
    fitting = _CHUNK_BYTES // each
    if fitting >= LANES:
        return min(most, fitting // LANES * LANES)
    return min(most, max(1, min(LANES, 8 * _CHUNK_BYTES // each)))


@dataclass(frozen=True, eq=False)
class FidelityJob:
    """Maps seeds to infidelities and summed leakage."""

    integrator: Integrator
    paths: Paths
    subspace: Array | None

    def __call__(self, seeds: Seeds) -> tuple[Array, Array]:
        return measure(self.integrator, self.paths.draw(seeds), self.subspace)


def progress(total: int, progress_bar: Any) -> tqdm:
    """None shows a bar once the run has lasted a few seconds."""
    return tqdm(
        total=total,
        unit=" trajectories",
        delay=_PROGRESS_DELAY if progress_bar is None else 0,
        disable=progress_bar is not None and not progress_bar,
    )


def _run_task(job: Callable[[Seeds], Output], chunks: list[Seeds]) -> list[Output]:
    return [job(chunk) for chunk in chunks]


def run_chunks(
    job: Callable[[Seeds], Output], seeds: Seeds, size: int, executor: Executor | None
) -> Iterator[tuple[slice, Output]]:
    """Each chunk's place among `seeds` and its output, in order. A failed chunk raises."""
    places = [slice(start, min(start + size, len(seeds))) for start in range(0, len(seeds), size)]
    if executor is None:
        yield from ((place, job(seeds[place])) for place in places)
        return
    per_task = -(-len(places) // _MAX_TASKS)
    tasks = [places[start : start + per_task] for start in range(0, len(places), per_task)]
    futures = []
    try:
        for task in tasks:
            futures.append(executor.submit(_run_task, job, [seeds[place] for place in task]))
        futures.reverse()
        for task in tasks:
            yield from zip(task, futures[-1].result(), strict=True)
            futures.pop()
    finally:
        for future in futures:
            future.cancel()
