"""Where the search's tasks run: here, on the user's executor, or in worker processes.

Threads would take turns, since the tasks are many small NumPy calls. `multiprocessing` either
forks, which is unsafe beside threads, or runs the user's script again unless it guards `__main__`.
The default workers are therefore loky's, which do neither.
"""

import multiprocessing
import signal
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from typing import Any, TypeVar

from ...sampling.parallel import serial_blas
from .descent import Deadline

# After Ctrl-C, running tasks have this long to hand back what they have.
_GRACE_SECONDS = 3.0
# Workers start only after this long, which is about what starting them costs.
_SECONDS_ALONE = 0.7
# An idle worker exits after this long, so that none outlives a parent that was killed.
_IDLE_SECONDS = 120

Output = TypeVar("Output")
#: A function of this package with all its arguments but the deadline.
Task = Callable[[Deadline], Output]


class Workers:
    """Runs tasks on `executor`. Without one it runs them here, and on `children` processes once
    the search has lasted long enough to be worth starting them."""

    def __init__(self, executor: Executor | None, children: int) -> None:
        # A worker of `multiprocessing.Pool` may not start processes.
        may_start = sys.executable and not multiprocessing.current_process().daemon
        self._executor, self._children = executor, children if may_start else 0
        self._own: Any = None
        self._busy = False
        self._started = time.monotonic()

    def close(self) -> None:
        if self._own is not None:
            # Idle workers exit by themselves, which need not be waited for.
            self._own.shutdown(wait=self._busy, kill_workers=self._busy)

    def _current(self) -> Executor | None:
        due = self._children > 1 and time.monotonic() > self._started + _SECONDS_ALONE
        if self._executor is None and due:
            import loky

            # The workers ignore Ctrl-C, and learn of it from the deadline.
            self._executor = self._own = loky.ProcessPoolExecutor(
                self._children,
                timeout=_IDLE_SECONDS,
                initializer=signal.signal,
                initargs=(signal.SIGINT, signal.SIG_IGN),
            )
        return self._executor

    def run(
        self, tasks: Sequence[Task[Output]], deadline: Deadline, done: Callable[[Output], None]
    ) -> list[Output]:
        """The outputs in the order of `tasks`; past the deadline, only of those that had begun."""
        outputs: dict[int, Output] = {}
        futures: dict[int, Future[Output | None]] = {}
        try:
            for index, task in enumerate(tasks):
                if not futures and not deadline.passed and (executor := self._current()):
                    for later in range(index, len(tasks)):
                        futures[later] = executor.submit(_run, tasks[later], deadline)
                output = (
                    self._awaited(futures[index], deadline) if futures else _run(task, deadline)
                )
                if output is not None:
                    outputs[index] = output
                    done(output)
        except KeyboardInterrupt:
            deadline.interrupt()
            begun = [future for future in futures.values() if not self._cancel(future)]
            finished = wait(begun, _GRACE_SECONDS).done
            for index, future in futures.items():
                succeeded = future in finished and future.exception() is None
                if succeeded and (output := future.result()) is not None:
                    outputs[index] = output
        except BrokenExecutor as error:
            if self._own is None:
                raise
            raise RuntimeError(
                "A worker process of optimize_pulse ended, perhaps for lack of memory. To search "
                "in this process alone, pass executor=ThreadPoolExecutor(1)."
            ) from error
        finally:
            for future in futures.values():
                self._busy |= not (future.done() or self._cancel(future))
        return [outputs[index] for index in sorted(outputs)]

    def _cancel(self, future: Future[Any]) -> bool:
        # loky fails to kill its workers while it holds a cancelled future. Its tasks are left to
        # run, and return at once past the deadline.
        return self._own is None and future.cancel()

    def _awaited(self, future: Future[Output | None], deadline: Deadline) -> Output | None:
        # An endless wait would miss a Ctrl-C that the system delivers to another thread.
        while not future.done():
            if deadline.passed and self._cancel(future):
                return None
            wait([future], timeout=0.2)
        return future.result()


def _run(task: Task[Output], deadline: Deadline) -> Output | None:
    if deadline.passed:
        return None
    with serial_blas():
        return task(deadline)
