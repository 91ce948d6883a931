"""The ordered table of methods, and the one place that picks from it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

from .. import _checks
from .._types import MethodName
from ..problem.model import Problem
from ..problem.structure import NotApplicable, require_gaussian
from ..results.result import FidelityResult
from .exact import commuting_noise
from .montecarlo import sampling
from .weak import first_order

_SAMPLING_CHOICES = {"engine": "auto", "scheme": None}


@dataclass(frozen=True)
class Request:
    """How a method is being asked.

    Attributes:
        options: The sampling arguments.
        forced: The user named this method, so it answers with a warning where it can.
        declined: Why each earlier method did not hold.
    """

    options: sampling.Options
    forced: bool
    declined: tuple[str, ...]


class Method(NamedTuple):
    """One row of the table.

    Attributes:
        name: The value of `method=` that forces it.
        solve: Returns the result, or raises NotApplicable with the reason why it does not hold.
        needs_gaussian: Whether it declines noise that is not Gaussian.
        costly_times: Whether each output time costs it a covariance matrix.
    """

    name: MethodName
    solve: Callable[[Problem, Request], FidelityResult]
    needs_gaussian: bool
    costly_times: bool = False


def _exact(problem: Problem, _: Request) -> FidelityResult:
    return commuting_noise.solve(problem)


def _first_order(problem: Problem, request: Request) -> FidelityResult:
    return first_order.solve(problem, forced=request.forced)


def _monte_carlo(problem: Problem, request: Request) -> FidelityResult:
    reason = f"Sampled because {', and '.join(request.declined)}."
    if request.forced:
        reason = "method='sampled' was requested."
    return sampling.solve(problem, request.options, reason)


METHODS = (
    Method("exact", _exact, needs_gaussian=True),
    Method("weak", _first_order, needs_gaussian=True, costly_times=True),
    Method("sampled", _monte_carlo, needs_gaussian=False),
)


def solve(
    problem: Problem, method: Any, *, end_suffices: bool = False, **sampling_arguments: Any
) -> FidelityResult:
    """The result of the first method that holds, among those that `method` allows.

    With `end_suffices`, a method for which output times are costly gives only the first and last.
    """
    forced = _checks.one_of("method", method, get_args(MethodName)) != "auto"
    options = sampling.Options.read(problem, **sampling_arguments)
    if method not in ("auto", "sampled"):
        for name, default in _SAMPLING_CHOICES.items():
            if getattr(options, name) != default:
                raise ValueError(f"{name} applies to sampling, which method={method!r} does not do")
    declined: list[str] = []
    for row in METHODS:
        if forced and row.name != method:
            continue
        asked = problem.ends_only() if end_suffices and row.costly_times else problem
        try:
            if row.needs_gaussian:
                require_gaussian(problem)
            return row.solve(asked, Request(options, forced, tuple(dict.fromkeys(declined))))
        except NotApplicable as error:
            declined.append(str(error))
    raise ValueError(f"method={method!r} does not hold: {declined[-1]}")
