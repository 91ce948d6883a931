"""Solve the HEOM at growing depths until the moments converge, with the cheapest integrator."""

import math
from typing import NamedTuple

import numpy as np

from ... import _checks
from ..._types import Array
from ...problem import reading_error
from ...problem.model import Problem
from ...problem.structure import NotApplicable
from ...results.moments import MomentResult
from . import static_average
from .copies import Copies, MixedCopies, PureCopies, SingleCopy
from .exponential import MatrixExponential, PiecewiseConstant
from .interaction_picture import InteractionPicture
from .modes import Levels, Mode, levels, occupations
from .polynomial import PolynomialSeries
from .system import EPSILON, DepthSolution, HeomSystem

MAX_ORDER = 16
MAX_LEVELS = 50_000
# Limits on the estimated seconds for one depth: in any case, and when a slower way is chosen
# only for its smaller rounding error.
MAX_SECONDS = 120.0
_PRECISION_SECONDS = 10.0
# Below this, estimating the other integrators would cost more than they could save.
_QUICK_SECONDS = 1.5e-3
_ALTERNATIVE = "Use a lower order or fewer noise sources, or sample with fidsolve"
# Fluctuators whose levels multiply to at most this number are not truncated.
_COMPLETE_LEVELS = 64

_Integrator = PiecewiseConstant | InteractionPicture


class _DepthPlan(NamedTuple):
    depth: int
    kept: list[tuple[int, ...]]
    integrator: _Integrator
    seconds: float


class _TooLarge(ValueError):
    """A depth is past the limits."""


def solve(problem: Problem, order: int, rtol: float) -> MomentResult:
    copies = _copies(problem, order)
    try:
        return _by_hierarchy(problem, copies, rtol)
    except _TooLarge:
        averaged = static_average.solve(problem, order, MAX_SECONDS) if order > 1 else None
        if averaged is None:
            raise
    return _checked(problem, averaged, averaged.errors, 0, rtol, "")


def mean_images(
    problem: Problem, starts: Array, tolerance: float, seconds: float
) -> tuple[Array, float]:
    """What the mean channel makes of `(starts, dim, dim)` Hermitian matrices, and the error.

    The hierarchy is deepened until no entry changes by more than `tolerance`, or until the next
    depth would take more than about `seconds`. If the first two would, it raises NotApplicable.
    """
    system = HeomSystem.of(problem, SingleCopy(problem.dim, len(problem.c_ops)), len(starts))
    choice = _IntegratorChoice(system, 100 * tolerance)

    def affordable(depths: list[float]) -> _DepthPlan | None:
        # Listing the levels takes time too, and none is solved faster than this.
        most = seconds / (1e-5 + 1e-7 * system.copies.size * len(starts))
        try:
            plan = choice.plan(depths, most)
        except _TooLarge:
            return None
        return plan if plan.seconds <= seconds else None

    def solved(plan: _DepthPlan) -> tuple[Array, float]:
        return plan.integrator.mapped(choice.levels(plan), plan.depth, starts)

    depths = _first_depths(system)
    following = affordable(_deeper(system, depths))
    plan = following and affordable(depths)
    if not plan:
        raise NotApplicable("the hierarchy would be too large")
    (images, error), change = solved(plan), 0.0
    while following and len(following.kept) > len(plan.kept):
        plan, depths, earlier, earlier_error = following, _deeper(system, depths), images, error
        images, error = solved(plan)
        change = float(np.abs(images - earlier).max())
        if change <= max(tolerance, error + earlier_error):
            break
        following = affordable(_deeper(system, depths))
    return images, change + error


def _require_memory(size: float, what: str) -> None:
    try:
        _checks.require_memory(size, what, _ALTERNATIVE)
    except ValueError as error:
        raise _TooLarge(str(error)) from None


def _by_hierarchy(problem: Problem, copies: Copies, rtol: float) -> MomentResult:
    order = copies.order
    _require_memory(2000.0 * copies.size, f"Moments up to order {order} in dimension {problem.dim}")
    system = HeomSystem.of(problem, copies)
    if problem.dim == 1 or not (system.operators or problem.c_ops):
        offset, none = system.reference[1], np.zeros(order)
        drift = 1e-9 if problem.hamiltonian.terms else EPSILON * (16 + system.hamiltonian_angle)
        moments = np.zeros((order, len(offset)))
        run = DepthSolution(offset, moments, none, none, drift * offset.any())
        return _result(problem, run, none, 0)
    choice = _IntegratorChoice(system, rtol)
    depths = _first_depths(system)
    # Two depths are needed for an error, so refuse now if the second is out of reach.
    following = choice.plan(_deeper(system, depths))
    if following.seconds > _PRECISION_SECONDS and order > 1:
        averaged = static_average.solve(problem, order, following.seconds)
        if averaged is not None:
            return _checked(problem, averaged, averaged.errors, 0, rtol, "")
    plan = choice.plan(depths)
    run = choice.run(plan)
    # Only now is it known how small the moments are, and so how much rounding they can bear.
    choice.allowed_rounding = rtol / 2 * (1.0 if system.is_mixed else _scales(run).min())
    if not all(choice.is_precise(each.integrator, each.depth) for each in (plan, following)):
        first, following = choice.plan(depths), choice.plan(_deeper(system, depths))
        if first.integrator is not plan.integrator:
            run = choice.run(first)
    change, unconverged = np.zeros(order), ""
    # With telegraph or white noise alone the hierarchy ends, and no level is left to add.
    while len(following.kept) > len(plan.kept):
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
    else:
        change = np.zeros(order)
    return _checked(problem, run, change + run.errors, plan.depth, rtol, unconverged)


def _checked(
    problem: Problem, run: DepthSolution, errors: Array, depth: int, rtol: float, unconverged: str
) -> MomentResult:
    """The result, with a warning if it misses rtol."""
    result = _result(problem, run, errors, depth)
    # A mixed state's infidelity is a difference of large terms, so its rounding is absolute.
    peaks = 1.0 if problem.measure.branches > 1 and not unconverged else run.peaks
    if np.any(errors > rtol * np.maximum(_scales(run), peaks)):
        variance = f", and the variance by {result.variance_error:.1e}" if len(errors) > 1 else ""
        cause = unconverged or "the error of rounding and integration is larger than that"
        remedy = _ALTERNATIVE if unconverged else "Use a larger rtol if that is enough"
        _checks.warn(
            f"momentsolve did not reach rtol = {rtol:g}: {cause}. The mean may be off by "
            f"{result.error:.1e}{variance}. {remedy}."
        )
    return result


def _copies(problem: Problem, order: int) -> Copies:
    if order == 1:
        return SingleCopy(problem.dim, len(problem.c_ops))
    pure = not problem.c_ops and problem.measure.branches == 1
    return (PureCopies if pure else MixedCopies)(problem.dim, order)


def _depth_for(system: HeomSystem, mode: Mode, share: float, most: float) -> int:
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


def _depth_for_resonances(system: HeomSystem, mode: Mode) -> int:
    """The depth from which a slow field cannot hide a resonance with a smooth pulse.

    At depth n the field takes values about πσ/√n apart. A smooth pulse has no spectral tails, so
    two shallow depths can both be off resonance at every value, and agree that nothing happens.
    """
    length = system.longest_smooth_pulse
    if mode.rate * length > 1:
        return 0
    angle = mode.strength * system.spreads[mode.source].peak / system.copies.order * length
    return int(min(angle / 4, MAX_LEVELS) ** 2)


def _first_depths(system: HeomSystem) -> list[float]:
    """The depth of each mode to try first, which is infinite where all levels are kept.

    A phase mode starts deep enough. Truncating it adds a false decay, and after a long time two
    shallow depths would agree on a state that has decayed completely.
    """
    counts = [mode.fluctuators + 1 for mode in system.modes]
    complete = math.prod(filter(math.isfinite, counts)) <= _COMPLETE_LEVELS

    def first(mode: Mode) -> float:
        if complete and math.isfinite(mode.fluctuators):
            return math.inf
        if mode.phase:
            return _depth_for(system, mode, 1e-4, 80)
        return max(_depth_for(system, mode, 1e-4, 7), _depth_for_resonances(system, mode))

    return list(map(first, system.modes))


def _deeper(system: HeomSystem, depths: list[float]) -> list[float]:
    # At least two more, since a mode that starts at 0 starts in the even levels only.
    deeper = [d if d == math.inf else d + max(2, d // 3 if d < 12 else d // 2) for d in depths]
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
    """Picks the integrator for each depth.

    Attributes:
        allowed_rounding: Integrators with a larger rounding error are avoided, if that is cheap.
    """

    def __init__(self, system: HeomSystem, rtol: float) -> None:
        self.system, self.allowed_rounding = system, math.inf
        self.integrators: list[_Integrator] = [InteractionPicture(system, rtol)]
        if PiecewiseConstant.applies(system):
            self.integrators[:0] = [MatrixExponential(system), PolynomialSeries(system)]

    def is_precise(self, integrator: _Integrator, depth: int) -> bool:
        if isinstance(integrator, InteractionPicture):
            return True
        return integrator.rounding(depth) <= self.allowed_rounding

    def plan(self, depths: list[float], most_levels: float = math.inf) -> _DepthPlan:
        kept = occupations(self.system.modes, depths, min(most_levels, MAX_LEVELS))
        if kept is None:
            raise _TooLarge(
                f"The hierarchy of {len(depths)} noise modes needs more than {MAX_LEVELS} levels. "
                f"{_ALTERNATIVE}."
            )
        count, depth, limit = len(kept), max(map(sum, kept)), _checks.memory_limit()
        what = f"The hierarchy of {count} levels of {self.system.copies.size} entries each"
        costs: dict[_Integrator, float] = {}
        for each in self.integrators:
            if each.memory(count) <= limit:
                costs[each] = each.seconds(count, depth)
                if costs[each] < _QUICK_SECONDS and self.is_precise(each, depth):
                    break
        if not costs:
            _require_memory(min(each.memory(count) for each in self.integrators), what)
        precise = [e for e in costs if costs[e] <= _PRECISION_SECONDS and self.is_precise(e, depth)]
        best = min(precise or costs, key=costs.__getitem__)
        if not costs[best] <= MAX_SECONDS:
            raise _TooLarge(
                f"{what} would take about {costs[best]:.2g} s, past the limit of "
                f"{MAX_SECONDS:g} s. Check the units of H, the noise and tlist. {_ALTERNATIVE}."
            )
        return _DepthPlan(depth, kept, best, costs[best])

    def levels(self, plan: _DepthPlan) -> Levels:
        return levels(self.system.modes, plan.kept, len(self.system.operators))

    def run(self, plan: _DepthPlan) -> DepthSolution:
        return plan.integrator.run(self.levels(plan), plan.depth)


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
    if angle := reading_error.state_error(problem):
        infidelity = np.clip(run.offset + mean, 0.0, 1.0).max(keepdims=True)
        error += order * infidelity[0] * reading_error.relative_error(problem, angle, infidelity)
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
