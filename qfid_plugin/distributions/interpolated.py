"""The law under one or two quasi-static sources, where G is a smooth function of their normals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import expit, logit

from .. import _checks
from .._types import Array
from ..numerics.roots import rising_roots
from .law import ClippedMarginal, Law, Marginal
from .sampled import PointMass
from .sections import REACH, Sections, basis, normal_density

__all__ = ["REACH", "InterpolatedLaw"]

# Sections are at most this far apart, in standard deviations. Toward the minimum of G, round which
# contours are small, their spacing is this fraction of their distance from it, down to a limit.
_SPACING, _GRADING, _FINEST = 0.05, 0.06, 2e-4
# A rarer tail is not much more than the mass beyond REACH.
_RAREST = 1e-10


def _on_grid(coefficients: Array, first: Array, second: Array) -> Array:
    rows, columns = coefficients.shape
    return basis(first, rows) @ coefficients @ basis(second, columns).T


def _quadrature(count: int, order: int) -> tuple[Array, Array]:
    """The Gauss-Chebyshev rule for the normal mean of a power of a series of `count` terms."""
    if count == 1:
        return np.zeros(1), np.ones(1)
    nodes = min(order * count // 2 + 48, 2048)
    angles = np.pi * (np.arange(nodes) + 0.5) / nodes
    z = REACH * np.cos(angles)
    weights = normal_density(z) * np.sin(angles)
    return z, weights / weights.sum()


def _weighted_values(coefficients: Array, order: int) -> tuple[Array, Array]:
    (first, rows), (second, columns) = (_quadrature(n, order) for n in coefficients.shape)
    return _on_grid(coefficients, first, second).ravel(), np.outer(rows, columns).ravel()


def _likely_minimum(coefficients: Array) -> Array:
    """Where G is least within a few standard deviations, found on ever finer grids."""
    centre, offsets = np.zeros(2), np.linspace(-4, 4, 33)
    for _ in range(6):
        first, second = centre[:, None] + offsets
        values = _on_grid(coefficients, first, second)
        # Along a level valley, prefer the most likely point.
        values += 1e-6 * np.ptp(values) * (offsets[:, None] ** 2 + offsets**2) / offsets[0] ** 2
        centre += offsets[list(np.unravel_index(np.argmin(values), values.shape))]
        offsets = offsets / 8
    return centre


def _graded_rule(centre: float) -> tuple[Array, Array]:
    """The trapezoid rule for a standard normal, in a variable that crowds nodes round `centre`."""
    scale, ratio = _SPACING / _GRADING, _FINEST * _GRADING / _SPACING
    half = int((2 * REACH / scale - np.log(ratio)) / _GRADING)
    u = _GRADING * np.arange(-half, half + 1)
    z = centre + scale * np.arcsinh(ratio * np.sinh(u))
    weights = normal_density(z) * np.cosh(u) / np.hypot(1, ratio * np.sinh(u))
    inside = np.abs(z) < REACH
    return z[inside], weights[inside] / weights[inside].sum()


class InterpolatedMarginal(ClippedMarginal):
    """Exact for one normal. For two, exact along either and a quadrature across it.

    With two, each tail probability is good to about 0.5% of itself. The density is good to
    about 1%, or 10% on the flank of a sharp peak.
    """

    def __init__(self, coefficients: Array) -> None:
        self._coefficients = coefficients
        if coefficients.shape[1] == 1:
            self._families = [Sections(coefficients, np.zeros(1), np.ones(1))]
        else:
            first, second = _likely_minimum(coefficients)
            self._families = [
                Sections(coefficients, *_graded_rule(second)),
                Sections(coefficients.T, *_graded_rule(first)),
            ]
        self._support = (
            min(family.lowest for family in self._families),
            max(family.highest for family in self._families),
        )

    def _evaluate(self, levels: Array) -> tuple[Array, Array, Array]:
        below, above, parts = np.stack([each.evaluate(levels) for each in self._families], axis=1)
        # Trust most the sections that cross the contour most squarely.
        weights = (parts / np.maximum(parts.max(axis=0), 1e-300)) ** 4 + 1e-30
        below, above = (weights * below).sum(axis=0), (weights * above).sum(axis=0)
        return below / (below + above), above / (below + above), parts.sum(axis=0)

    def _invert(self, tail: Array, upper: Array) -> Array:
        if np.any(tail < _RAREST):
            _checks.warn(
                f"The noise was followed to {REACH:g} standard deviations, so a quantile with a "
                f"tail probability below {_RAREST:g} may understate the tail."
            )
        lowest, span = self._support[0], self._support[1] - self._support[0]
        tolerance = 1e-10 if len(self._families) == 1 else 2e-4

        # Near either end of the support, log(tail) is nearly straight in the logit of the level.
        def miss(x: Array, which: Array) -> tuple[Array, Array]:
            below, above, density = self._evaluate(lowest + span * expit(x))
            found = np.maximum(np.where(upper[which], above, below), 1e-300)
            excess = np.log(found / tail[which]) * np.where(upper[which], -1, 1)
            slope = span * expit(x) * expit(-x) * density / found
            return np.where(np.abs(excess) < tolerance, 0, excess), slope

        values, weights = _weighted_values(self._coefficients, 4)
        order = np.argsort(values)
        ranks = np.cumsum(weights[order]) - weights[order] / 2
        guess = np.interp(np.where(upper, 1 - tail, tail), ranks, values[order])
        start = logit(np.clip((guess - lowest) / span, 1e-12, 1 - 1e-12))
        widest = np.full(len(tail), 37.0)
        return lowest + span * expit(rising_roots(miss, -widest, widest, start))

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        rows, columns = self._coefficients.shape
        pieces = np.array_split(generator.standard_normal((count, 2)), 1 + count // 4096)
        values = [
            (basis(z[:, 0], rows) @ self._coefficients * basis(z[:, 1], columns)).sum(axis=1)
            for z in pieces
        ]
        return np.clip(np.concatenate(values), 0, 1)


@dataclass(frozen=True, eq=False)
class InterpolatedLaw(Law):
    """G = Σ c_jk T_j(z₁/REACH) T_k(z₂/REACH) at each time, z₁ and z₂ being standard normals.

    T is the Chebyshev polynomial. With one source, the last axis of the coefficients has length 1.
    """

    kind: ClassVar[str] = "interpolated"
    axes: ClassVar[dict[str, str]] = {"coefficients": "tnm"}

    coefficients: Array

    @cached_property
    def _series(self) -> list[Array]:
        """Each time's coefficients, less a tail of rounding errors, with the longer axis first."""
        trimmed = []
        for series in self.coefficients:
            rows, columns = np.nonzero(np.abs(series) > 1e-15 * np.abs(series).max())
            kept = series[: rows.max(initial=0) + 1, : columns.max(initial=0) + 1]
            trimmed.append(kept if kept.shape[0] >= kept.shape[1] else kept.T)
        return trimmed

    def _expectation(self, order: int, function: Callable[[Array, int], Array]) -> Array:
        """E[function(G, index)] at each time, `function` being a polynomial of `order`."""
        rules = (_weighted_values(series, order) for series in self._series)
        return np.array([weights @ function(g, index) for index, (g, weights) in enumerate(rules)])

    def floor(self) -> Array:
        origin = np.zeros(1)
        return np.clip([_on_grid(series, origin, origin)[0, 0] for series in self._series], 0, 1)

    def mean(self) -> Array:
        return np.clip(self._expectation(1, lambda g, _: g), 0, 1)

    def variance(self) -> Array:
        mean = self.mean()
        return self._expectation(2, lambda g, index: (g - mean[index]) ** 2)

    def fidelity_moment(self, order: int) -> Array:
        return self._expectation(order, lambda g, _: (1 - np.clip(g, 0, 1)) ** order)

    def marginal(self, index: int) -> Marginal:
        series = self._series[index]
        # Values of G carry rounding errors of about 1e-16 √G at best.
        if np.abs(series.ravel()[1:]).sum() <= 1e-14 * np.sqrt(np.abs(series).sum()):
            return PointMass(float(np.clip(series[0, 0], 0, 1)))
        return InterpolatedMarginal(series)
