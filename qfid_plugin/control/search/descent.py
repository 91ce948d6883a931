"""One local minimisation, by SciPy's L-BFGS-B, and the deadline that can cut it short."""

import os
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from ..._types import Array
from ..model.limits import Parametrisation

#: An infidelity this small is rounding error, and ends the search.
NEGLIGIBLE = 1e-13
# Progress is judged over this many iterations, since single ones often stall.
_WINDOW = 10
_REMEMBERED_STEPS = 20

#: Amplitudes to a value and its gradient.
Cost = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True)
class Deadline:
    """When to stop early, in a form that reaches threads and other processes alike.

    Attributes:
        time: As `time.time()`.
        flag: The path of a file that is created on Ctrl-C.
    """

    time: float = np.inf
    flag: str = ""

    @property
    def interrupted(self) -> bool:
        return os.path.exists(self.flag)

    @property
    def passed(self) -> bool:
        return time.time() > self.time or self.interrupted

    def interrupt(self) -> None:
        # On another machine there is no such folder, and the caller creates the file itself.
        if os.path.isdir(os.path.dirname(self.flag)):
            with open(self.flag, "w"):
                pass


class Stage(NamedTuple):
    """Minimise until ten iterations gain less than `tolerance` of the value, or `iterations`."""

    iterations: int
    tolerance: float


def penalised(
    cost: Cost, shape: Parametrisation, variables: Array, stiffness: float
) -> tuple[float, Array]:
    """The cost plus `stiffness` times the slew penalty, with its gradient for the variables."""
    amplitudes = shape.amplitudes(variables)
    (value, gradient), (penalty, force) = cost(amplitudes), shape.penalty(amplitudes)
    return value + stiffness * penalty, shape.pull_back(variables, gradient + stiffness * force)


def descend(
    cost: Cost,
    shape: Parametrisation,
    variables: Array,
    stage: Stage,
    deadline: Deadline,
    stiffness: float = 1.0,
) -> Array:
    """The best variables that L-BFGS-B finds. Ctrl-C ends it, and interrupts the deadline."""
    best, least, unit = variables, np.inf, 0.0
    recent: deque[float] = deque(maxlen=_WINDOW + 1)

    def evaluate(flat: Array) -> tuple[float, Array]:
        nonlocal best, least, unit
        trial = flat.reshape(variables.shape)
        value, gradient = penalised(cost, shape, trial, stiffness)
        if value < least:
            best, least = trial.copy(), value
        # The first step of L-BFGS-B has a sensible length only if the cost is of order 1.
        unit = unit or max(abs(value), NEGLIGIBLE)
        return value / unit, gradient.ravel() / unit

    def check(_: Any) -> None:
        recent.append(least)
        settled = len(recent) > _WINDOW and recent[0] - least < stage.tolerance * abs(least)
        if settled or abs(least) < NEGLIGIBLE or deadline.passed:
            raise StopIteration

    if deadline.passed:
        return variables
    try:
        scipy.optimize.minimize(
            evaluate,
            variables.ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(shape.lower.ravel(), shape.upper.ravel()),
            callback=check,
            options={
                "maxiter": stage.iterations,
                "maxcor": _REMEMBERED_STEPS,
                "ftol": 0,
                "gtol": 0,
            },
        )
    except KeyboardInterrupt:
        if not deadline.flag:
            raise
        deadline.interrupt()
    return best
