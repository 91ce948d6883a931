"""The ordered table of methods, and the one place that picks from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, get_args

from .. import _checks
from .._types import MethodName
from ..problem import reading_error
from ..problem.model import Problem
from ..problem.readout import Observable
from ..problem.structure import NotApplicable, require_gaussian
from ..results.result import FidelityResult, amended, mean_error
from ..sampling.options import Options
from . import quasistatic
from .exact import commuting_noise, losses_only
from .montecarlo import sampling
from .weak import first_order, second_order

_SAMPLING_CHOICES = {"engine": "auto", "scheme": None}


@dataclass(frozen=True)
class Request:
    """How a method is being asked.

    Attributes:
        options: The sampling arguments.
        forced: The user named this method, so it answers with a warning where it can.
        declined: Why each earlier method did not hold.
        observables: What a sampled run reads out beside the fidelity.
    """

    options: Options
    forced: bool
    declined: tuple[str, ...]
    observables: Sequence[Observable]


class Method(NamedTuple):
    """One row of the table.

    Attributes:
        name: The value of `method=` that forces it.
        solve: Returns the result, or raises NotApplicable with the reason why it does not hold.
        needs_gaussian: Whether it declines noise that is not Gaussian.
        concerns: Which problems it is meant for. Others pass it by without a reason.
        costly_times: Whether each output time costs it a covariance matrix.
        stands_in_for_sampling: Scripts may expect trajectories from the problems that it answers.
            So it yields to a choice of engine, and its results sample when asked for samples.
    """

    name: MethodName
    solve: Callable[[Problem, Request], FidelityResult]
    needs_gaussian: bool
    concerns: Callable[[Problem], bool] = lambda problem: True
    costly_times: bool = False
    stands_in_for_sampling: bool = False


def _monte_carlo(problem: Problem, request: Request) -> FidelityResult:
    reason = f"Sampled because {', and '.join(request.declined)}."
    if request.forced:
        reason = "method='sampled' was requested."
    return sampling.solve(problem, request.options, reason, request.observables)


METHODS = (
    Method("exact", lambda problem, _: commuting_noise.solve(problem), needs_gaussian=True),
    Method(
        "exact",
        lambda problem, _: losses_only.solve(problem),
        needs_gaussian=False,
        concerns=losses_only.has_only_losses,
        stands_in_for_sampling=True,
    ),
    Method(
        "weak",
        lambda problem, request: first_order.solve(problem, forced=request.forced),
        needs_gaussian=True,
        concerns=first_order.starts_from_perfect,
        costly_times=True,
    ),
    Method(
        "quasistatic",
        lambda problem, request: quasistatic.solve(problem, forced=request.forced),
        needs_gaussian=True,
        concerns=quasistatic.is_quasistatic,
        stands_in_for_sampling=True,
    ),
    Method(
        "weak",
        lambda problem, request: second_order.solve(problem, forced=request.forced),
        needs_gaussian=True,
        concerns=lambda problem: not first_order.starts_from_perfect(problem),
        costly_times=True,
        stands_in_for_sampling=True,
    ),
    Method("sampled", _monte_carlo, needs_gaussian=False),
)


def solve(
    problem: Problem,
    method: Any,
    *,
    end_suffices: bool = False,
    may_sample: bool = True,
    observables: Sequence[Observable] = (),
    **sampling_arguments: Any,
) -> FidelityResult:
    """The result of the first method that holds, among those that `method` allows.

    With `end_suffices`, a method for which output times are costly gives only the first and last.
    Without `may_sample`, `auto` raises NotApplicable where it would have sampled.
    Only a sampled run reads `observables`; see `methods.observables` for the others.
    """
    forced = _checks.one_of("method", method, get_args(MethodName)) != "auto"
    options = sampling.read_options(problem, **sampling_arguments)
    chosen = [name for name, unset in _SAMPLING_CHOICES.items() if getattr(options, name) != unset]
    if chosen and method not in ("auto", "sampled"):
        raise ValueError(f"{chosen[0]} applies to sampling, which method={method!r} does not do")
    rows = [row for row in METHODS if row.name == method or not forced]
    declined: list[str] = []
    for row in rows:
        if len(rows) > 1 and not row.concerns(problem):
            continue
        if row.name == "sampled" and not (may_sample or forced):
            raise NotApplicable(", and ".join(dict.fromkeys(declined)))
        asked = problem.ends_only() if end_suffices and row.costly_times else problem
        deferred = row.stands_in_for_sampling and not forced
        try:
            if row.needs_gaussian:
                require_gaussian(problem)
            if deferred and chosen:
                raise NotApplicable(f"{chosen[0]}={getattr(options, chosen[0])!r} was requested")
            request = Request(options, forced, tuple(dict.fromkeys(declined)), observables)
            result = row.solve(asked, request)
        except NotApplicable as error:
            declined.append(str(error))
            continue
        if deferred and _is_plain(problem):
            # The executor may be shut down by then, and does not change the trajectories.
            later = partial(_sampled_later, problem, replace(options, executor=None), observables)
            result = amended(result, _sample=later)
        return _described(result, asked)
    raise ValueError(f"method={method!r} does not hold: {declined[-1]}")


def _is_plain(problem: Problem) -> bool:
    """Whether a pure state or a gate meets a fixed target, or none. Only such calls ever sampled
    by default, and for the others saving a result should not have to."""
    target = problem.measure.target
    fixed = target is None or (len(target) == 1 and problem.target_phases is None)
    return problem.measure.is_overlap and fixed


def _sampled_later(
    problem: Problem, options: Options, observables: Sequence[Observable]
) -> FidelityResult:
    reason = "Sampled because the trajectories of an analytic result were asked for."
    return _described(sampling.solve(problem, options, reason, observables), problem)


def _described(result: FidelityResult, problem: Problem) -> FidelityResult:
    """Add what follows from the problem alone, whichever method ran."""
    if result.method == "sampled":
        result = amended(result, _floor=partial(losses_only.floor, replace(problem, sources=())))
    if angle := reading_error.state_error(problem):
        added = reading_error.relative_error(problem, angle, result.infidelity)
        result = amended(result, error=result.error + added, _mean_error=mean_error(result) + angle)
    notes = (*problem.notes, *result.notes)
    return amended(
        result, source_names=problem.names, target_phases=problem.target_phases, notes=notes
    )
