"""When a run has enough paths. That depends on its samples and never on the clock, so it repeats.

A run that has not met its rare bad shots looks precise, and stopping it biases the mean. There are
two guards. The variance must itself be known well. And shots of probability p move a mean by
at most about p·size, where size bounds the values, so size/target paths are likely to meet any that
matter.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..noise.processes.base import GaussianNoise, NoiseProcess
from ..noise.random.normals import LANES, blocks_for
from .options import Options

#: A run that stops at a standard error first knows its variance to this relative error.
VARIANCE_PRECISION = 0.15
# The paths before a run may stop: the fewest, and the most that wait for rare bad shots.
_FIRST_ROUND, _RARE_SHOT_ROUND = 256, 8192


class PathBudget(NamedTuple):
    """How far to go when the user gives neither a number of paths nor a target.

    Attributes:
        first_round: The fewest paths to run.
        goals: Pairs of a relative standard error, and the most paths that it is worth.
    """

    first_round: int
    goals: tuple[tuple[float, float], ...]


class Stopping(NamedTuple):
    """The stopping rule of one run.

    Attributes:
        goals: As in `PathBudget`, if one is in force.
        rare_shots: Whether those goals must wait for rare bad shots too.
    """

    first_round: int
    most: int
    target: float | None = None
    goals: tuple[tuple[float, float], ...] = ()
    rare_shots: bool = False

    @classmethod
    def of(
        cls,
        options: Options,
        processes: Iterable[NoiseProcess],
        angle: Callable[[], float],
        *,
        size: float = 1.0,
        budget: PathBudget | None = None,
    ) -> "Stopping":
        """`angle` gives the standard deviation of the angle by which the noise can turn the state.

        Gaussian noise that turns it by under a radian has a tail that its bulk reveals.
        """
        most, target = options.ntraj, options.target_stderr
        rare = not all(isinstance(process, GaussianNoise) for process in processes)
        if target is not None:
            least = _to_meet_rare_shots(size / target) if rare or angle() > 1 else 0
            return cls(min(max(_FIRST_ROUND, least), most), most, target)
        if budget is None or options.counted:
            return cls(most, most)
        return cls(min(budget.first_round, most), most, None, budget.goals, rare)

    def next_round(self, values: Array) -> int:
        """How many paths to have after the next round, given `(quantities, paths)` so far."""
        done = values.shape[1]
        if self.target is not None:
            return min(_to_reach(values, self.target), self.most)
        wanted = 0.0
        for relative, affordable in self.goals:
            target = max(relative * np.abs(values.mean(axis=1)).max(), 1e-150)
            needed = max(
                _to_reach(values, target), self.rare_shots * _to_meet_rare_shots(1 / target)
            )
            wanted = max(wanted, min(needed, affordable))
        # A few more paths would not be worth another round.
        return min(int(wanted), self.most) if wanted > 1.1 * done else done


def _to_meet_rare_shots(count: float) -> int:
    return LANES * blocks_for(int(min(count, _RARE_SHOT_ROUND)))


def _to_reach(values: Array, target: float) -> int:
    """The next number of paths on the way to a standard error: no more if it is met."""
    done, variances = values.shape[1], sample_variances(values)
    if not variances.any():
        return done
    widest = values[variances.argmax()]
    kurtosis = np.mean(np.abs((widest - widest.mean()) / widest.std()) ** 4)
    # The variance is taken at the upper end of its own error.
    variance_error = np.sqrt(max(kurtosis - 1, 0) / done)
    stderr = np.sqrt(variances.max() * (1 + 2 * variance_error) / done)
    shortfall = max(stderr / target, variance_error / VARIANCE_PRECISION)
    if shortfall <= 1:
        return done
    # An early variance is rough, so a far goal is approached in stages.
    return LANES * blocks_for(int(1.02 * min(shortfall, 8**0.5) ** 2 * done) + 1)


def sample_variances(values: Array) -> Array:
    """Of each row, one at a time to spare memory. That of a single path is zero."""
    return np.array([row.var(ddof=min(1, len(row) - 1)) for row in values])
