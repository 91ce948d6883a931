"""The sampling arguments, which mean the same in every solver."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, get_args

from .. import _checks
from .._types import EngineName
from ..noise.processes.base import NoiseProcess
from ..noise.processes.recorded import recorded_count, require_recorded_rows
from ..noise.random.seeds import Seeds


@dataclass(frozen=True)
class Options:
    """The validated sampling arguments.

    Attributes:
        seeds: Those of the most paths to run.
        counted: Whether `ntraj`, a list of seeds or a recording set that number.
    """

    seeds: Seeds
    counted: bool
    target_stderr: float | None
    dt: float | None
    engine: str
    scheme: str | None
    executor: Executor | None
    progress_bar: Any

    @property
    def ntraj(self) -> int:
        return len(self.seeds)

    @classmethod
    def read(
        cls,
        processes: Sequence[NoiseProcess],
        default_ntraj: int,
        *,
        engine: Any = "auto",
        scheme: Any = None,
        ntraj: Any = None,
        seeds: Any = None,
        dt: Any = None,
        target_stderr: Any = None,
        executor: Any = None,
        progress_bar: Any = None,
        least: int = 2,
    ) -> "Options":
        count = recorded_count(processes)
        least = min(least, count or least)
        if ntraj is not None:
            count = _checks.integer("ntraj", ntraj, least)
            if count > 2**53:
                raise ValueError(f"ntraj = {ntraj} is past any memory limit")
        elif isinstance(seeds, list | tuple | Seeds) or getattr(seeds, "ndim", 0) == 1:
            count = max(len(seeds), least)
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, got {type(executor).__name__}"
            )
        if not isinstance(progress_bar, bool | str | None):
            raise TypeError(f"progress_bar must be None, True or False, got {progress_bar!r}")
        chosen = Seeds.from_argument(seeds, count or default_ntraj)
        require_recorded_rows(processes, chosen)
        return cls(
            chosen,
            count is not None,
            None if target_stderr is None else _checks.positive("target_stderr", target_stderr),
            None if dt is None else _checks.positive("dt", dt),
            _checks.one_of("engine", engine, get_args(EngineName)),
            scheme,
            executor,
            progress_bar,
        )
