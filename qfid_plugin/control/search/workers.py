"""Where the search's tasks run: here, on the user's executor, or in fresh interpreters.

Threads would take turns, since the tasks are many small NumPy calls. `multiprocessing` either
forks, which is unsafe beside threads, or runs the user's script again unless it guards `__main__`.
So the default workers are plain child interpreters, which import only this package.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, TypeVar

from ...sampling.parallel import serial_blas
from .descent import Deadline

# After Ctrl-C, running tasks have this long to hand back what they have.
_GRACE_SECONDS = 3.0
# About as long as an interpreter takes to start.
_SECONDS_ALONE = 0.7

Output = TypeVar("Output")
#: A function of this package with all its arguments but the deadline.
Task = Callable[[Deadline], Output]


class Workers:
    """Runs tasks on `executor`. Without one it runs them here, and on `children` interpreters once
    the search has shown that it is not over at once."""

    def __init__(self, executor: Executor | None, children: int) -> None:
        self._executor, self._children = executor, children
        self._own: Interpreters | None = None
        self._started = time.monotonic()

    def close(self) -> None:
        if self._own is not None:
            self._own.shutdown()

    def _current(self) -> Executor | None:
        due = self._children > 1 and time.monotonic() > self._started + _SECONDS_ALONE
        if self._executor is None and due and sys.executable:
            self._executor = self._own = Interpreters(self._children)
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
                output = _awaited(futures[index], deadline) if futures else _run(task, deadline)
                if output is not None:
                    outputs[index] = output
                    done(output)
        except KeyboardInterrupt:
            deadline.interrupt()
            begun = [future for future in futures.values() if not future.cancel()]
            finished = wait(begun, _GRACE_SECONDS).done
            for index, future in futures.items():
                succeeded = future in finished and future.exception() is None
                if succeeded and (output := future.result()) is not None:
                    outputs[index] = output
        finally:
            for future in futures.values():
                future.cancel()
        return [outputs[index] for index in sorted(outputs)]


def _awaited(future: Future[Output | None], deadline: Deadline) -> Output | None:
    # An endless wait would miss a Ctrl-C that the system delivers to another thread.
    while not future.done():
        if deadline.passed and future.cancel():
            return None
        wait([future], timeout=0.2)
    return future.result()


def _run(task: Task[Output], deadline: Deadline) -> Output | None:
    if deadline.passed:
        return None
    with serial_blas():
        return task(deadline)


class Interpreters(ThreadPoolExecutor):
    """Each thread passes its calls through a pipe to a child interpreter of its own."""

    def __init__(self, count: int) -> None:
        super().__init__(count, "qfid")
        self._children: list[subprocess.Popen[bytes]] = []
        self._own, self._lock, self._closed = threading.local(), threading.Lock(), False

    def submit(self, fn: Callable[..., Output], /, *args: Any, **kwargs: Any) -> Future[Output]:
        return super().submit(self._call, (fn, args, kwargs))

    def _call(self, call: tuple[Any, ...]) -> Any:
        if not hasattr(self._own, "child"):
            self._own.child = self._start()
        child = self._own.child
        try:
            pickle.dump(call, child.stdin, pickle.HIGHEST_PROTOCOL)
            child.stdin.flush()
            failed, answer = pickle.load(child.stdout)
        except (EOFError, OSError, pickle.UnpicklingError) as error:
            raise RuntimeError(
                "A worker process of optimize_pulse ended, perhaps for lack of memory. To search "
                "in this process alone, pass executor=ThreadPoolExecutor(1)."
            ) from error
        if failed:
            raise answer
        return answer

    def _start(self) -> "subprocess.Popen[bytes]":
        paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
        with self._lock:
            if self._closed:
                raise RuntimeError("the workers have been shut down")
            # In a session of its own the child does not hear Ctrl-C; the deadline tells it.
            child = subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**os.environ, "PYTHONPATH": paths},
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
            self._children.append(child)
        return child

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the children at once, whatever they are doing."""
        with self._lock:
            self._closed = True
        for child in self._children:
            child.kill()
        super().shutdown(wait, cancel_futures=True)
        for child in self._children:
            # This closes the pipes, which may hold bytes that nobody will read.
            with suppress(OSError), child:
                pass


def serve() -> None:
    """A child's loop. It ends when the parent closes the pipe, or dies."""
    calls, answers, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    with suppress(EOFError, BrokenPipeError):
        while True:
            function, args, kwargs = pickle.load(calls)
            try:
                answer = False, function(*args, **kwargs)
            except Exception as error:
                answer = True, error
            pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()
