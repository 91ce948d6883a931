"""One or two quasi-static sources, at any strength.

F is then a smooth function of one normal for each source. It is solved for at Chebyshev points,
and the law follows from the interpolant.

The values cannot show whether there are enough points: a narrow resonance may lie between them.
But F oscillates no faster than the *bandwidth* σ∫(λ_max − λ_min)dt of the source's operator, and
that bounds the error of an interpolant of any degree.
"""

import math

import numpy as np
import scipy.fft
from numpy.polynomial.chebyshev import chebvander
from scipy.special import ndtri

from .. import _checks
from .._types import Array
from ..distributions.interpolated import REACH, InterpolatedLaw
from ..noise.processes.base import summands
from ..noise.processes.gaussian import QuasiStaticNoise
from ..numerics.batching import batches
from ..numerics.romberg import extrapolate
from ..problem.grid import Grid, graded, step_grid
from ..problem.model import Problem
from ..problem.operators import Operator
from ..problem.structure import NotApplicable, active_sources
from ..problem.superoperators import decay_exponents
from ..results.result import FidelityResult
from .lindblad import lindblad
from .montecarlo.engines.protocol import Engine, infidelity_of, leakage_of
from .montecarlo.engines.selection import trial_engine
from .montecarlo.jobs import evolve

MAX_DIM = 256
_DEGREES = np.arange(4, 513, 2)
# Relative to what the noise changes: the interpolant's error, and the change between two grids.
_INTERPOLATION_TOLERANCE, _STEP_TOLERANCE = 3e-4, 2e-3
_TRUSTED_ERROR = 0.01
# Until it is known what the noise changes: a guess, as a fraction of the most that it could.
_FIRST_GUESS = 1e-3
# How far interpolating along a second normal can magnify the first's error (Lebesgue's constant).
_MAGNIFICATION = 5.0
# Radians by which H, and the noise at three standard deviations, may turn the state in a step.
_STEP_ANGLE = 2.0
# Estimated seconds: past these, sampling is the faster way, or the request is refused.
_SECONDS, _LOSSY_SECONDS, _FORCED_SECONDS = 5.0, 40.0, 300.0
# The first grid and two halvings.
_GRIDS = 7
_USUAL_POINTS = 24
# Fewer points repay solving the first grid again if they are at most this fraction.
_WORTH_SHORTENING = 0.75
_TYPICAL_NORMALS = ndtri((np.arange(16) + 0.5) / 16)


def solve(problem: Problem, *, forced: bool) -> FidelityResult:
    """Raises NotApplicable for other noise, or if the interpolant would take too long."""
    sigmas = _strengths(problem)
    if problem.dim > MAX_DIM:
        raise NotApplicable(f"the quasi-static method takes dimensions up to {MAX_DIM}")
    seconds = _FORCED_SECONDS if forced else _LOSSY_SECONDS if problem.c_ops else _SECONDS
    solves = _Solves(problem, sigmas, seconds)
    values, interpolation_error = solves.interpolable()
    values, step_error = solves.without_step_error(values)
    coefficients = _coefficients(values)
    error = step_error + interpolation_error
    if not error <= _TRUSTED_ERROR:
        if not forced:
            raise NotApplicable(f"interpolating in the noise would be off by about {error:.1%}")
        _checks.warn(f"method='quasistatic' is off by about {error:.1%}. Use method='sampled'.")
    leakage = None
    if problem.measure.subspace is not None:
        leakage = np.clip(InterpolatedLaw(coefficients[1]).mean(), 0, 1)
    return FidelityResult(
        times=problem.times,
        quantity=problem.measure.quantity,
        method="quasistatic",
        reason=(
            f"The noise is constant within each shot, so {values[0, 0].size} solves and an "
            "interpolant give the whole distribution."
        ),
        error=error,
        leakage=leakage,
        _law=InterpolatedLaw(coefficients[0]),
        _baseline=lindblad.baseline(problem),
    )


def is_quasistatic(problem: Problem) -> bool:
    """Whether there is noise, and all of it is constant within a shot."""
    parts = [part for _, s in active_sources(problem) for part in summands(s.process)]
    return bool(parts) and all(type(part) is QuasiStaticNoise for factor, part in parts if factor)


def _strengths(problem: Problem) -> dict[int, float]:
    """The standard deviation of each active source's field."""
    if not is_quasistatic(problem):
        raise NotApplicable("it takes QuasiStaticNoise, and no other")
    sigmas = {i: math.sqrt(source.process.variance(1.0)) for i, source in active_sources(problem)}
    if len(sigmas) > 2:
        raise NotApplicable(f"there are {len(sigmas)} quasi-static sources, not one or two")
    return sigmas


class _Solves:
    """Infidelity and leakage at Chebyshev points, as `(2, times, first normal, second normal)`."""

    def __init__(self, problem: Problem, sigmas: dict[int, float], seconds: float) -> None:
        self._problem, self._sigmas, self._seconds = problem, sigmas, seconds
        # A density matrix gives 1 − F by subtraction.
        self.rounding = 1e-12 if problem.c_ops else 1e-18
        grid = graded(step_grid(problem, angle=_STEP_ANGLE), 4)
        rates = sum(
            3 * s * problem.sources[i].operator.spread(grid.points) for i, s in sigmas.items()
        )
        # In a step of many lifetimes the loss erases what the noise did, and halving cannot tell.
        changes = np.maximum(rates * grid.widths, decay_exponents(problem, grid))
        parts = np.maximum(np.ceil(changes / _STEP_ANGLE), 1)
        self._require_time(_DEGREES[0] ** len(sigmas), parts.sum())
        self._grid = grid.split(parts)
        self._bandwidths = np.array(
            [s * _angles(problem.sources[i].operator, self._grid) for i, s in sigmas.items()]
        )

    def _require_time(self, points: float, steps: float) -> None:
        problem = self._problem
        columns = 2 * problem.measure.k**2 * problem.dim if problem.c_ops else problem.columns
        each = 1e-9 * (60 + problem.dim * (30 + columns * (2 + 0.5 * problem.dim)))
        seconds = _GRIDS * steps * len(problem.sources) * (points * each + 2e-9 * problem.dim**3)
        if seconds > self._seconds or 64 * points * len(problem.times) > _checks.memory_limit():
            raise NotApplicable(
                f"an interpolant would take {points:.0f} solves of {4 * steps:.0f} steps"
            )

    def _at(self, normals: Array, engine: Engine, grid: Grid) -> Array:
        """`(2, times, points)` values for `(2, points)` normals."""
        problem, found = self._problem, []
        side = problem.dim * problem.columns
        held = max(len(problem.times) * side ** (1 + bool(problem.c_ops)), grid.steps) // 4
        for batch in batches(normals.shape[1], held):
            fields = np.zeros((len(problem.sources), 1, batch.stop - batch.start))
            for (index, sigma), row in zip(self._sigmas.items(), normals, strict=False):
                fields[index] = sigma * row[batch]
            states = evolve(engine, fields * grid.widths[:, None])
            found.append([infidelity_of(engine, states), leakage_of(engine, states)])
        return np.concatenate(found, axis=2)

    def interpolable(self) -> tuple[Array, float]:
        """Values on the first grid that fix the interpolant, and a bound on its relative error."""
        sources = len(self._sigmas)
        bounds = _interpolation_errors(self._bandwidths) * _MAGNIFICATION ** (sources - 1)
        least = self.rounding / _INTERPOLATION_TOLERANCE
        scale = _FIRST_GUESS * np.minimum(self._bandwidths.max(axis=0), 1) ** 2 + least
        engine = trial_engine(self._problem, self._grid, _USUAL_POINTS**sources)
        while True:
            # The margin spares a third round, should the next values change the scale a little.
            enough = (bounds / scale).max(axis=2) <= _INTERPOLATION_TOLERANCE / 4
            if not enough.any(axis=1).all():
                raise NotApplicable(
                    f"interpolating in the noise would take a degree above {_DEGREES[-1]}"
                )
            chosen = enough.argmax(axis=1)
            shape = (*(_DEGREES[chosen] + 1).tolist(), 1)[:2]
            self._require_time(math.prod(shape), self._grid.steps)
            values = self._first_values(shape, engine)
            typical = _typical_change(_coefficients(values[0])) + least
            error = float((bounds[np.arange(sources), chosen].sum(axis=0) / typical).max())
            if error <= _INTERPOLATION_TOLERANCE:
                break
            scale = np.minimum(scale, typical)
        # Every coefficient is known now, and the finer grids need only those that count.
        fewer, omitted = _shortened(_coefficients(values), least)
        if math.prod(fewer) > _WORTH_SHORTENING * math.prod(shape):
            return values, error
        return self._first_values(fewer, engine), error + omitted

    def _first_values(self, shape: tuple[int, ...], engine: Engine) -> Array:
        values = self._at(_points(shape).reshape(2, -1), engine, self._grid)
        return values.reshape(*values.shape[:2], *shape)

    def without_step_error(self, first: Array) -> tuple[Array, float]:
        """Extrapolate to steps of no width. The error counts where the normals are likely."""
        normals = _points(first.shape[2:]).reshape(2, -1)
        likelihood = np.exp(-(normals**2).sum(axis=0) / 8)

        def evaluate(parts: int) -> Array:
            values = first
            if parts > 1:
                grid = self._grid.split(parts)
                engine = trial_engine(self._problem, grid, normals.shape[1])
                values = self._at(normals, engine, grid).reshape(first.shape)
            centre = _centre(values)[..., None]
            changes = (values.reshape(*values.shape[:2], -1) - centre) * likelihood
            # Each row must settle on its own: the floor, what noise adds, and the leakage.
            floor = np.broadcast_to(centre[0], changes.shape[1:])
            leakage = np.c_[centre[1], changes[1]]
            rows = [np.pad(floor, ((0, 0), (0, 1))), np.pad(changes[0], ((0, 0), (0, 1))), leakage]
            return np.concatenate(rows)

        rows, error = extrapolate(evaluate, _STEP_TOLERANCE, 64, self.rounding)
        floor, added, leakage = np.split(rows, 3)
        infidelity = floor[:, :1] + added[:, :-1] / likelihood
        leaked = leakage[:, :1] + leakage[:, 1:] / likelihood
        return np.array([infidelity, leaked]).reshape(first.shape), error


def _points(shape: tuple[int, ...]) -> Array:
    """The `(2, *shape)` normals at Chebyshev points of the second kind, from the top down."""
    axes = [REACH * np.sin(np.linspace(np.pi / 2, -np.pi / 2, n)) * (n > 1) for n in shape]
    return np.array(np.meshgrid(*axes, indexing="ij"))


def _centre(values: Array) -> Array:
    return values[..., values.shape[-2] // 2, values.shape[-1] // 2]


def _coefficients(values: Array) -> Array:
    """Of the Chebyshev series through the values, along the last two axes."""
    for axis in (-2, -1):
        if (count := values.shape[axis]) > 1:
            values = scipy.fft.dct(values, type=1, axis=axis) / (count - 1)
            np.moveaxis(values, axis, 0)[[0, -1]] /= 2
    return values


def _angles(operator: Operator, grid: Grid) -> Array:
    """A bound on ∫(λ_max − λ_min)dt of an operator, up to each output time."""
    spreads = np.ptp(np.linalg.eigvalsh(operator.basis), axis=1)
    # A coefficient that changes sign within a step has more area than its mean shows.
    fine = grid.split(8 if operator.terms else 1)
    areas = np.abs(operator.means(fine.points)) @ spreads * fine.widths
    return np.r_[0, np.cumsum(areas)][fine.outputs]


def _interpolation_errors(bandwidths: Array) -> Array:
    """`(sources, _DEGREES, times)` bounds on the error, for `(sources, times)` bandwidths ω.

    At a complex normal z, |F − ½| ≤ ½·exp(ω|Im z|). If that is at most M on the Bernstein ellipse
    of radius ρ, the interpolant of degree n is within 4Mρ⁻ⁿ/(ρ − 1).
    """
    reach, beyond = REACH * np.maximum(bandwidths[:, None], 1e-100), _DEGREES[:, None] + 1.0
    # The best ρ, nearly.
    radius = np.maximum((beyond + np.sqrt(np.maximum(beyond**2 - reach**2, 0))) / reach, 1.001)
    exponent = reach * (radius - 1 / radius) / 2 - (beyond - 1) * np.log(radius)
    return 2 * np.exp(np.minimum(exponent, 0)) / (radius - 1)


def _shortened(coefficients: Array, least: float) -> tuple[tuple[int, ...], float]:
    """The fewest points along each normal for infidelity and leakage, and the error of so few."""
    scales = np.array([_typical_change(each) + least for each in coefficients])
    # An omitted term is missing, and is also taken for a lower one.
    sizes = 2 * np.abs(coefficients) / scales[..., None, None]
    counts, omitted = [], 0.0
    for along in (sizes.sum(axis=3), sizes.sum(axis=2)):
        tails = np.r_[np.cumsum(along[..., ::-1], axis=2).max(axis=(0, 1))[::-1], 0]
        count = 1 + 2 * int(np.argmax(tails[1::2] <= _INTERPOLATION_TOLERANCE / 2))
        counts.append(min(max(count, 3), along.shape[2]))
        omitted += float(tails[counts[-1]])
    return tuple(counts), omitted


def _typical_change(coefficients: Array) -> Array:
    """At each time, the median distance of the interpolant from its value without noise."""
    first, second = (
        chebvander(np.r_[0, _TYPICAL_NORMALS] / REACH, n - 1) for n in coefficients.shape[1:]
    )
    values = first @ coefficients @ second.T
    typical = np.median(np.abs(values[:, 1:, 1:] - values[:, :1, :1]), axis=(1, 2))
    rounding = 1e-14 * np.abs(coefficients).sum(axis=(1, 2))
    return typical + rounding / _INTERPOLATION_TOLERANCE
