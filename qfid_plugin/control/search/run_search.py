"""Run a search with its workers, its deadline and its progress bar."""

import os
import tempfile
from concurrent.futures import Executor
from contextlib import closing
from typing import Literal

import numpy as np

from ..._types import Array
from ...sampling.parallel import thread_count
from ...sampling.progress_bars import progress
from .basin_hopping import BasinHopping, Findings
from .descent import Deadline
from .design_problem import DesignProblem
from .work_plan import WorkPlan
from .workers import Workers

# Less work than this, in seconds, is done before worker processes would pay for their start.
_WORTH_CHILDREN = 3.0


def search(
    problem: DesignProblem,
    effort: float,
    guess: Array | None,
    seed: np.random.SeedSequence,
    executor: Executor | None,
    end: float,
    progress_bar: bool | None,
) -> tuple[Findings, Literal["time limit", "interrupt"] | None]:
    """What was found by the time `end`, as of `time.time()`, and what cut the search short."""
    plan = WorkPlan.of(problem, effort)
    children = min(thread_count(), plan.batch) if plan.seconds > _WORTH_CHILDREN else 0
    with (
        tempfile.TemporaryDirectory(prefix="qfid-") as folder,
        closing(Workers(executor, children)) as workers,
        progress(plan.tasks, progress_bar) as bar,
    ):
        deadline = Deadline(end, os.path.join(folder, "interrupted"))
        bar.unit, least = " descents", np.inf

        def report(value: float | None) -> None:
            nonlocal least
            if value is not None and value < least:
                least = value
                bar.set_postfix_str(f"least cost {least:.3g}", refresh=False)
            bar.total = max(bar.total, bar.n + 1)
            bar.update()

        findings = BasinHopping(problem, plan, seed, workers, deadline, report).run(guess)
        if deadline.interrupted:
            return findings, "interrupt"
        if findings.timed_out:
            return findings, "time limit"
        bar.total = bar.n
        return findings, None
