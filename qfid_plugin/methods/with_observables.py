"""Solve for `e_ops` beside the fidelity.

An observable is an affine map of an operator 0 ≤ P ≤ 1, so the table of methods solves for it as
for the fidelity against the target P. If the fidelity is sampled, its trajectories give all
observables at no further cost. If not, the observables that no analytic method holds for share one
sampled run, and the fidelity stays analytic.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._types import Array
from ..distributions.quadratic_form import QuadraticFormLaw
from ..numerics import matrices
from ..problem import reading_error
from ..problem.measure import Measure
from ..problem.model import Problem
from ..problem.propagation import MAX_DENSE_DIM
from ..problem.readout import Observable
from ..problem.structure import NotApplicable
from ..results.baseline import BaselineUnavailable
from ..results.observable_law import ObservableLaw
from ..results.result import NO_FIDELITY, FidelityResult, amended, baseline_of, law_of, mean_error
from . import table
from .exact import losses_only
from .lindblad import lindblad

# The absolute error in Tr Pρ of the noiseless evolution, and of the master equation.
_SOLVER_ERROR = 2e-9


def solve(
    problem: Problem,
    observables: Sequence[Observable],
    method: Any,
    *,
    has_fidelity: bool = True,
    **sampling_arguments: Any,
) -> FidelityResult:
    """`table.solve`, with the observables. Without a fidelity, the first one takes its place."""
    if not has_fidelity:
        problem = _against(problem, observables[0], problem.measure.subspace)
    run = partial(table.solve, problem, observables=observables, **sampling_arguments)
    result = run(method=method)
    if result.method != "sampled":
        laws, declined = {}, {}
        for index, each in enumerate(observables):
            try:
                laws[index] = _analytic(problem, each, method, sampling_arguments)
            except (NotApplicable, ValueError) as error:
                if method != "auto":
                    raise ValueError(f"For {each.name}, {error}") from None
                declined[each.name] = str(error).rstrip(".")
        if declined:
            name, cause = next(iter(declined.items()))
            which = f" (as found for {name})" if len(declined) > 1 else ""
            reason = f"Sampled for {', '.join(declined)}, because {cause}{which}."
            sampled = amended(run(method="sampled"), reason=reason)
            laws = dict(enumerate(sampled._observables)) | laws
            notes = (*result.notes, reason)
            result = amended(result, _sample=partial(amended, sampled), notes=notes)
        result = amended(result, _observables=tuple(laws[i] for i in range(len(observables))))
    result = amended(result, _lindblad_expect=lindblad.expectation_baseline(problem, observables))
    return result if has_fidelity else _without_fidelity(result)


def _against(problem: Problem, observable: Observable, subspace: Array | None = None) -> Problem:
    """The problem whose fidelity is the observable's Tr Pρ."""
    if problem.dim > MAX_DENSE_DIM:
        raise NotApplicable(
            f"the analytic methods take observables up to dimension {MAX_DENSE_DIM}"
        )
    times = 1 if observable.is_constant else len(problem.times)
    _checks.require_memory(
        48 * times * problem.dim**2, f"Diagonalising {observable.name}", "Use a shorter tlist"
    )
    return replace(problem, measure=Measure(problem.initial, 1, observable.target(), subspace))


def _analytic(
    problem: Problem, observable: Observable, method: Any, sampling_arguments: dict[str, Any]
) -> ObservableLaw:
    """Raises NotApplicable where `auto` would sample, and ValueError if a forced method fails."""
    if not any(matrices.norm(matrices.traceless(part)) for part in observable.parts):
        # A multiple of the identity is at its upper bound in every state.
        none = np.zeros((len(problem.times), 1))
        certain = QuadraticFormLaw(none[:, 0], none, none)
        return ObservableLaw.of_law(observable, "exact", certain, none[:, 0])
    asked = _against(problem, observable)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = table.solve(asked, method, may_sample=False, **sampling_arguments)
    for each in caught:
        _checks.warn(f"For {observable.name}, scaled to [0, 1]: {each.message}", each.category)
    error = mean_error(result)
    if result.method == "quasistatic":
        with suppress(BaselineUnavailable):
            error = np.minimum(error, _quasistatic_error(asked, result))
    return ObservableLaw.of_law(observable, result.method, law_of(result), error + _SOLVER_ERROR)


def _quasistatic_error(problem: Problem, result: FidelityResult) -> Array:
    """Its relative error applies to what the noise changes, and that of its floor is measured."""
    floor = losses_only.floor(replace(problem, sources=()))
    change = np.abs(result.infidelity - floor) + result.std
    return result.error * change + np.abs(result.floor - floor) + reading_error.state_error(problem)


def _without_fidelity(result: FidelityResult) -> FidelityResult:
    """Hide what the observable that stood in for the fidelity left in its members."""
    hidden: dict[str, Any] = {"quantity": "none", "error": 0.0, "shares": None, "step_error": None}
    hidden["_baseline"] = replace(baseline_of(result), source=NO_FIDELITY)
    if (run := result._sampled_run) is not None:
        result = amended(result, _sample=partial(amended, run, **hidden))
    return amended(result, **hidden)
