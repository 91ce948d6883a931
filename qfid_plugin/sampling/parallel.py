"""Run chunks of trajectories on threads or on an executor, in order and interruptibly."""

import os
import threading
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from .. import _checks
from ..noise.random.normals import LANES
from ..noise.random.seeds import Seeds

THREADS_VARIABLE = "NUMBA_NUM_THREADS"
#: What all threads together may hold besides the results.
THREADS_BYTES = 2**30
_CHUNK_BYTES = 2**24
_THREAD_TASK_SECONDS = 0.02
_EXECUTOR_TASK_SECONDS = 0.25
# Short runs are still cut into this many tasks, since an executor does not say how wide it is.
_LEAST_TASKS = 64
_MOST_PENDING = 2048
_PENDING_BYTES = 2**30
_BYTES_PER_SECOND = 2e8

Output = TypeVar("Output")


@dataclass(frozen=True)
class Chunks:
    """How a run is cut up.

    Attributes:
        size: Trajectories per chunk. It depends on the problem alone, never on the workers.
        seconds: Roughly how long a chunk takes.
        threads: How many threads gain from running chunks side by side, or 0 to use the caller's.
    """

    size: int
    seconds: float
    threads: int


def fitting_in_chunk(bytes_each: int, most: int) -> int:
    """How many trajectories of this size a chunk holds: whole blocks, unless they are huge."""
    if _CHUNK_BYTES // bytes_each >= LANES:
        return min(most, _CHUNK_BYTES // bytes_each // LANES * LANES)
    return min(most, max(1, min(LANES, 8 * _CHUNK_BYTES // bytes_each)))


def thread_count() -> int:
    """NUMBA_NUM_THREADS if it is set, otherwise the cores that this process may use."""
    text = os.environ.get(THREADS_VARIABLE)
    if text is not None:
        return _checks.integer(THREADS_VARIABLE, int(text) if text.strip().isdigit() else text, 1)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Stop(threading.Event):
    """Tells a run's tasks in this process that nobody waits for them any more."""

    def __init__(self, run: str) -> None:
        super().__init__()
        self._run = run

    def __reduce__(self) -> tuple[Any, ...]:
        return _stop_of, (self._run,)


@lru_cache(maxsize=64)
def _stop_of(run: str) -> _Stop:
    return _Stop(run)


_stop: ContextVar[_Stop | None] = ContextVar("stop", default=None)


def checkpoint() -> None:
    """Engines call this often, since Ctrl-C reaches only the main thread."""
    stop = _stop.get()
    if stop is not None and stop.is_set():
        raise CancelledError


class _SerialBlas:
    """Holds BLAS to one thread while anyone is inside: its rounding depends on the thread count,
    and its threads would compete with ours. The limit is process-wide, so entries are counted."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock, self._inside = threading.Lock(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._inside:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._inside += 1
        try:
            yield
        finally:
            with self._lock:
                self._inside -= 1
                if not self._inside:
                    self._limit.restore_original_limits()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.reset)


def _run_task(job: Callable[[Seeds], Output], seeds: Seeds, size: int, stop: _Stop) -> list[Output]:
    token = _stop.set(stop)
    try:
        checkpoint()
        with serial_blas():
            return [job(seeds[first : first + size]) for first in range(0, len(seeds), size)]
    except KeyboardInterrupt:
        # A process pool has queued further tasks here, which can no longer be cancelled.
        stop.set()
        raise
    finally:
        _stop.reset(token)


def run_chunks(
    job: Callable[[Seeds], Output], seeds: Seeds, chunks: Chunks, executor: Executor | None
) -> Generator[tuple[slice, Output], None, None]:
    """Each chunk's place among `seeds` and its output, in order. A failed chunk raises.

    Close the iterator to abandon the run.
    """
    total, size = len(seeds), chunks.size
    places = (slice(first, min(first + size, total)) for first in range(0, total, size))
    if executor is not None:
        # Every task carries the job, so a large job needs long tasks, and few at a time.
        weight = _array_bytes(job, set()) + 1
        wanted = min(_EXECUTOR_TASK_SECONDS, chunks.seconds * total / size / _LEAST_TASKS)
        seconds = max(wanted, 4 * weight / _BYTES_PER_SECOND)
        pending = int(np.clip(_PENDING_BYTES // weight, 4, _MOST_PENDING))
        yield from zip(
            places, _outputs(executor, job, seeds, chunks, seconds, pending), strict=True
        )
    elif chunks.threads:
        pool = ThreadPoolExecutor(chunks.threads, "qfid")
        seconds = min(_THREAD_TASK_SECONDS, chunks.seconds * total / size / (4 * chunks.threads))
        outputs = _outputs(pool, job, seeds, chunks, seconds, 4 * chunks.threads)
        finished = False
        try:
            yield from zip(places, outputs, strict=True)
            finished = True
        finally:
            outputs.close()
            # An abandoned thread may be compiling, which cannot be interrupted.
            pool.shutdown(wait=finished)
    else:
        yield from ((place, job(seeds[place])) for place in places)


def _outputs(
    executor: Executor,
    job: Callable[[Seeds], Output],
    seeds: Seeds,
    chunks: Chunks,
    task_seconds: float,
    most_pending: int,
) -> Generator[Output, None, None]:
    span = chunks.size * max(1, int(task_seconds / chunks.seconds))
    pending: deque[Future[list[Output]]] = deque()
    stop = _stop_of(uuid.uuid4().hex)
    try:
        for first in range(0, len(seeds), span):
            task = seeds[first : first + span]
            pending.append(executor.submit(_run_task, job, task, chunks.size, stop))
            while pending and (len(pending) == most_pending or pending[0].done()):
                yield from _oldest(pending)
        while pending:
            yield from _oldest(pending)
    finally:
        stop.set()
        for future in reversed(pending):
            future.cancel()


def _oldest(pending: deque[Future[Output]]) -> Output:
    # An endless wait would miss a Ctrl-C that the system delivers to another thread.
    while not pending[0].done():
        wait([pending[0]], timeout=0.2)
    return pending.popleft().result()


def _array_bytes(value: Any, seen: set[int]) -> int:
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return value.nbytes
    members = value if isinstance(value, list | tuple) else getattr(value, "__dict__", {}).values()
    return sum(_array_bytes(member, seen) for member in members)
