"""How much work a search does.

It follows from the problem's size and never from a clock, so that one seed gives one pulse on any
number of workers.
"""

from typing import NamedTuple

import numpy as np

from ... import _checks
from .descent import Stage
from .design_problem import DesignProblem
from .tasks import Polish

# The work of each phase at effort 1, in seconds of a typical core.
_SEARCH_SECONDS, _POLISH_SECONDS = 12.0, 8.0
_EVALUATIONS_PER_DESCENT = 300
_POOL_ENTRIES = 2**22


class WorkPlan(NamedTuple):
    """How many descents, iterations and paths each phase of a search gets.

    Attributes:
        batch: The random starts, and the hops in each round.
        rounds: The most rounds of basin hopping.
        patience: Hopping ends after this many rounds without progress.
        exploring: When each of those descents ends.
        refined: The best minima that are converged on the given segments.
        converging: When those descents end.
        polished: The best of those that are polished.
        pool: The paths that a polish is judged on.
        polish: The work of each polish.
        seconds: About how long all that takes on one core.
    """

    batch: int
    rounds: int
    patience: int
    exploring: Stage
    refined: int
    converging: Stage
    polished: int
    pool: int
    polish: Polish
    seconds: float

    @classmethod
    def of(cls, problem: DesignProblem, effort: float) -> "WorkPlan":
        # Below effort 1, each descent is also shorter, and a polish has fewer paths.
        depth = min(effort, 1.0) ** 0.5
        descent = _EVALUATIONS_PER_DESCENT * _weak_cost_seconds(problem, coarse=True)
        descents = effort * np.clip(_SEARCH_SECONDS / descent, 12, 96)
        batch = int(np.clip(descents / 5, 2, 16 * max(1.0, np.sqrt(effort))))
        refined = max(1, batch // 3)

        tail = problem.fraction < 1
        kicks = len(problem.processes) * problem.segments * problem.substeps
        paths = int((768 if tail else 192) * depth) + 16
        # Enough paths that some hundreds are among the worst shots that the cost averages.
        wanted = max(8192, 400 / problem.fraction)
        pool = depth * np.clip(_POOL_ENTRIES / max(kicks, 1), wanted / 8, wanted)
        _checks.require_memory(
            24 * kicks * pool,
            f"The {pool:.0f} noise paths of the polish",
            "Use fewer segments or a larger tail_fraction",
        )
        kick = 2e-5 + paths * problem.measure.dim * (20 + 15 * problem.measure.k) * 1e-9
        evaluation = _weak_cost_seconds(problem, coarse=False) + kicks * kick
        evaluations = effort * np.clip((2 if tail else 1) * _POLISH_SECONDS / evaluation, 60, 600)
        polished = int(np.clip(evaluations / 200, 1, refined))
        polish_rounds = 4 if tail else 2
        return cls(
            batch=batch,
            rounds=max(0, round(descents / batch) - 1),
            patience=int(np.ceil(2 * effort)),
            exploring=Stage(int(40 + 260 * depth), 1e-3),
            refined=refined,
            converging=Stage(int(100 + 1400 * depth**2), 1e-4),
            polished=polished,
            pool=max(int(pool), paths),
            polish=Polish(polish_rounds, int(evaluations / polished / polish_rounds) + 2, paths),
            seconds=float(descents * descent + (evaluations * evaluation if kicks else 0)),
        )

    @property
    def tasks(self) -> int:
        """About how many tasks a search runs that does not end early."""
        return (self.rounds + 1) * self.batch + 2 * self.refined + self.polished + 4


def _weak_cost_seconds(problem: DesignProblem, *, coarse: bool) -> float:
    """A rough model of the time that one weak-noise cost takes with its gradient."""
    segments = len(problem.coarse_edges) - 1 if coarse else problem.segments
    substeps = problem.coarse_substeps if coarse else problem.substeps
    dim, k = problem.measure.dim, problem.measure.k
    per_node = (8 + 4 * len(problem.processes)) * (100 + 0.6 * dim**3)
    if problem.loss_rate:
        per_node += 15_000 + (k * dim**2) ** 2
    return 4e-4 + segments * (200 * dim**2 + substeps * per_node) * 1e-9
