"""Losses without classical noise: every shot is alike, and one master equation gives it."""

from dataclasses import replace

import numpy as np

from ..._types import Array
from ...distributions.quadratic_form import QuadraticFormLaw
from ...problem.measure import Measure
from ...problem.model import Problem
from ...problem.propagation import noiseless
from ...problem.structure import NotApplicable, active_sources
from ...results.baseline import BaselineUnavailable
from ...results.result import FidelityResult
from ..lindblad import lindblad

# The absolute error of the master equation's solution.
_SOLVER_ERROR = 1e-9


def has_only_losses(problem: Problem) -> bool:
    return bool(problem.c_ops) and not active_sources(problem)


def floor(problem: Problem) -> Array:
    """The infidelity without classical noise, at each time."""
    if problem.c_ops:
        return 1 - lindblad.mean_fidelity(replace(problem, sources=()))
    if problem.measure.target is None:
        return np.zeros(len(problem.times))
    return problem.measure.infidelity(noiseless(problem))


def solve(problem: Problem) -> FidelityResult:
    """Raises NotApplicable if the master equation is too large."""
    try:
        infidelity = floor(problem)
        leakage = None if problem.measure.subspace is None else _leakage(problem)
    except BaselineUnavailable as error:
        raise NotApplicable(f"the master equation is too large ({error})") from None
    nothing = np.zeros((len(infidelity), 1))
    return FidelityResult(
        times=problem.times,
        quantity=problem.measure.quantity,
        method="exact",
        reason="There is no classical noise, so one master equation gives every shot.",
        error=_SOLVER_ERROR / max(infidelity.max(), _SOLVER_ERROR),
        leakage=leakage,
        _law=QuadraticFormLaw(infidelity, nothing, nothing),
        _baseline=lindblad.baseline(problem),
    )


def _leakage(problem: Problem) -> Array:
    """Leakage is the infidelity of the average input against the subspace's projector."""
    measure = problem.measure
    if not measure.outside.any():
        return np.zeros(len(problem.times))
    inside = np.eye(measure.dim, dtype=complex)[None, :, ~measure.outside]
    return floor(replace(problem, measure=Measure(measure.initial / np.sqrt(measure.k), 1, inside)))
