"""Solve the HEOM at growing depths until the moments converge, with the cheapest integrator."""

import math
from typing import NamedTuple

import numpy as np

from ... import _checks
from ..._types import Array
from ...problem.model import Problem
from ...results.moments import MomentResult
from .arnoldi import Arnoldi
from .copies import Copies, MixedCopies, PureCopies
from .exponential import MatrixExponential
from .interaction_picture import InteractionPicture
from .modes import Mode, levels, occupations
from .system import EPSILON, DepthSolution, HeomSystem

MAX_ORDER = 16
MAX_LEVELS = 50_000
# Limits on the estimated seconds for one depth: in any case, and when a slower integrator is
# chosen only for its smaller rounding error.
MAX_SECONDS = 120.0
_PRECISION_SECONDS = 10.0
_ALTERNATIVE = "Use a lower order or fewer noise sources, or sample with fidsolve"


class _DepthPlan(NamedTuple):
    depth: int
    kept: list[tuple[int, ...]]
    integrator: MatrixExponential | InteractionPicture


class _TooLarge(ValueError):
    """A depth is past the limits."""


def solve(problem: Problem, order: int, rtol: float) -> MomentResult:
    system = HeomSystem.of(problem, _copies(problem, order))
    if problem.dim == 1 or not (system.operators or problem.c_ops):
        offset, none = system.reference[1], np.zeros(order)
        drift = 1e-9 if problem.hamiltonian.terms else EPSILON * (16 + system.hamiltonian_angle)
        run = DepthSolution(
            offset, np.zeros((order, len(offset))), none, none, drift * offset.any()
        )
        return _result(problem, run, none, 0)
    choice = _IntegratorChoice(system, rtol)
    depths = [_first_depth(system, mode) for mode in system.modes]
    # Two depths are needed for an error, so refuse now if the second is out of reach.
    following = choice.plan(_deeper(system, depths))
    plan = choice.plan(depths) if depths else following
    run = choice.run(plan)
    if choice.prefer_precision(run, following):
        following = choice.plan(_deeper(system, depths))
        if not isinstance(plan.integrator, InteractionPicture):
            run = choice.run(choice.plan(depths))
    change, unconverged = np.zeros(order), ""
    while depths:
        plan, depths, previous = following, _deeper(system, depths), run
        run = choice.run(plan)
        change = np.abs(run.moments - previous.moments).max(axis=1)
        if np.all(change <= np.maximum(rtol / 2 * _scales(run), run.errors + previous.errors)):
            break
        try:
            following = choice.plan(_deeper(system, depths))
        except _TooLarge:
            unconverged = (
                f"the hierarchy had not converged at depth {plan.depth}, the most that fits"
            )
            break
    errors = change + run.errors
    result = _result(problem, run, errors, plan.depth)
    if np.any(errors > rtol * np.maximum(_scales(run), run.peaks)):
        variance = f", and the variance by {result.variance_error:.1e}" if order > 1 else ""
        remedy = _ALTERNATIVE if unconverged else "Use a larger rtol if that is enough"
        _checks.warn(
            f"momentsolve did not reach rtol = {rtol:g}: "
            f"{unconverged or 'rounding error is larger than that'}. The mean may be off by "
            f"{result.error:.1e}{variance}. {remedy}."
        )
    return result


def _copies(problem: Problem, order: int) -> Copies:
    copies = (MixedCopies if problem.c_ops else PureCopies)(problem.dim, order)
    _checks.require_memory(
        2000.0 * max(copies.size, copies.side**2),
        f"Moments up to order {order} in dimension {problem.dim}",
        _ALTERNATIVE,
    )
    return copies


def _depth_for(system: HeomSystem, mode: Mode, share: float, most: int) -> int:
    """The depth at which truncation neglects about this share of the mode's effect.

    The noise displaces the mode like an oscillator, so its levels fill by a Poisson law.
    """
    filling = min(system.displacement(mode), 1e4) ** 2
    lifetimes = max(1.0, mode.rate * system.problem.duration * filling)
    depth, weight = 2, lifetimes * max(filling, filling**2) / 2
    # A mode that starts at 0 fills the levels from the start, and converges half as fast.
    while weight > (share**2 if mode.starts_at_zero else share) and depth < most:
        depth += 1
        weight *= filling / depth
    return depth


def _first_depth(system: HeomSystem, mode: Mode) -> int:
    """The depth to try first.

    A phase mode starts deep enough. Truncating it adds a false decay, and after a long time two
    shallow depths would agree on a state that has decayed completely.
    """
    return _depth_for(system, mode, 1e-4, 80 if mode.phase else 7)


def _deeper(system: HeomSystem, depths: list[int]) -> list[int]:
    # At least two more, since a mode that starts at 0 starts in the even levels only.
    deeper = [depth + max(2, depth // 3 if depth < 12 else depth // 2) for depth in depths]
    if len(depths) == 1:
        return deeper
    # A weak mode need not follow a strong one past the depth at which it is below rounding.
    capped = [
        max(depth, min(_depth_for(system, mode, 1e-20, most) + 2, most))
        for mode, depth, most in zip(system.modes, depths, deeper, strict=True)
    ]
    return deeper if capped == depths else capped


def _scales(run: DepthSolution) -> Array:
    """The size that each moment's error is relative to."""
    scales = np.full(len(run.moments), np.abs(run.offset + run.moments[0]).max())
    if len(scales) > 1:
        scales[1] = np.abs(run.moments[1]).max()
        scales[0] = min(scales[0], math.sqrt(scales[1]))
    return scales


class _IntegratorChoice:
    """Picks the integrator for each depth."""

    def __init__(self, system: HeomSystem, rtol: float) -> None:
        self.system, self.rtol, self.interaction_picture = (
            system,
            rtol,
            InteractionPicture(system, rtol),
        )
        self.exponentials = [
            kind(system) for kind in (MatrixExponential, Arnoldi) if kind.applies(system)
        ]

    def plan(self, depths: list[int]) -> _DepthPlan:
        kept, depth = occupations(depths, MAX_LEVELS), max(depths, default=0)
        if kept is None:
            raise _TooLarge(
                f"The hierarchy of {len(depths)} noise modes at depth {depth} has more than "
                f"{MAX_LEVELS} levels. {_ALTERNATIVE}."
            )
        count, limit = len(kept), _checks.memory_limit()
        what = f"The hierarchy of {count} levels of {self.system.copies.size} entries each"
        integrators: list[MatrixExponential | InteractionPicture] = [
            self.interaction_picture,
            *self.exponentials,
        ]
        fitting = [each for each in integrators if each.memory(count) <= limit]
        if not fitting:
            least = min(each.memory(count) for each in integrators)
            try:
                _checks.require_memory(least, what, _ALTERNATIVE)
            except ValueError as error:
                raise _TooLarge(str(error)) from None
        best = min(fitting, key=lambda each: each.seconds(count, depth))
        if not (seconds := best.seconds(count, depth)) <= MAX_SECONDS:
            raise _TooLarge(
                f"{what} would take about {seconds:.2g} s, past the limit of {MAX_SECONDS:g} s. "
                f"Check the units of H, the noise and tlist. {_ALTERNATIVE}."
            )
        return _DepthPlan(depth, kept, best)

    def run(self, plan: _DepthPlan) -> DepthSolution:
        hierarchy = levels(self.system.modes, plan.kept, len(self.system.operators))
        return plan.integrator.run(hierarchy, plan.depth)

    def prefer_precision(self, run: DepthSolution, following: _DepthPlan) -> bool:
        """Switch to the interaction picture if rounding would miss rtol; return whether it did."""
        rounding = max((each.rounding(following.depth) for each in self.exponentials), default=0.0)
        if 4 * rounding <= self.rtol * _scales(run).min():
            return False
        count = len(following.kept)
        if (
            self.interaction_picture.memory(count) > _checks.memory_limit()
            or self.interaction_picture.seconds(count, following.depth) > _PRECISION_SECONDS
        ):
            return False
        self.exponentials = []
        return True


def _result(problem: Problem, run: DepthSolution, errors: Array, depth: int) -> MomentResult:
    """Turn the moments of D = 1 − F − offset, and their errors, into those of F."""
    order, mean = len(errors), run.moments[0]
    moments = np.ones((order + 1, len(mean)))
    error = 0.0
    for n in range(1, order + 1):
        terms = [
            math.comb(n, j) * (1 - run.offset) ** (n - j) * (-1) ** j * run.moments[j - 1]
            for j in range(n, 0, -1)
        ]
        moments[n] = sum(terms) + (1 - run.offset) ** n
        shares = sum(math.comb(n, j) * errors[j - 1] for j in range(1, n + 1))
        error = max(error, shares + n * run.offset_error)
    variance, variance_error = None, None
    if order > 1:
        variance = np.maximum(run.moments[1] - mean**2, 0.0)
        variance_error = float(errors[1] + (2 * np.abs(mean).max() + errors[0]) * errors[0])
    return MomentResult(
        times=problem.times,
        infidelity=np.clip(run.offset + mean, 0.0, 1.0),
        error=float(error),
        variance_error=variance_error,
        depth=depth,
        _variance=variance,
        _moments=np.clip(moments, 0.0, 1.0),
    )
