"""The one place that picks a method."""

from typing import Any

from .. import _checks
from ..problem.model import Problem
from ..problem.structure import NotApplicable
from ..results.result import FidelityResult
from .exact import commuting_noise
from .montecarlo import sampling
from .weak import first_order

METHODS = ("auto", "exact", "weak", "sampled")
_SAMPLING_CHOICES = {"engine": "auto", "scheme": None}


def solve(problem: Problem, method: Any, **sampling_arguments: Any) -> FidelityResult:
    method = _checks.one_of("method", method, METHODS)
    options = sampling.Options.read(problem, **sampling_arguments)
    if method == "sampled":
        return sampling.solve(problem, options, "method='sampled' was requested.")
    if method != "auto":
        for name, default in _SAMPLING_CHOICES.items():
            if getattr(options, name) != default:
                raise ValueError(f"{name} applies to sampling, which method={method!r} does not do")
        try:
            return (
                commuting_noise.solve(problem)
                if method == "exact"
                else first_order.solve(problem, forced=True)
            )
        except NotApplicable as error:
            raise ValueError(f"method={method!r} does not hold: {error}") from None
    try:
        return commuting_noise.solve(problem)
    except NotApplicable as error:
        obstacles = [str(error)]
    try:
        return first_order.solve(problem, forced=False)
    except NotApplicable as error:
        obstacles.append(str(error))
    reason = ", and ".join(dict.fromkeys(obstacles))
    return sampling.solve(problem, options, f"Sampled because {reason}.")
