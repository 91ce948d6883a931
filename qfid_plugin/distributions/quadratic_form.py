"""The weak-noise law: G = G₀ + Σ (b z + μ z²), a generalised chi-squared distribution."""

from dataclasses import dataclass
from math import comb, factorial
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from .._types import Array
from ..numerics.batching import batches
from ..numerics.roots import rising_roots
from .law import ClippedMarginal, Law, Marginal
from .saddle_point import SaddlePoints
from .sampled import PointMass

# In standard deviations: no float can hold a tail further out, and no smaller term counts.
_FARTHEST, _NEGLIGIBLE = 2000.0, 1e-30
_CONTOUR_POINTS = 512


class QuadraticFormMarginal(ClippedMarginal):
    """Both tails to a relative 1e-8. A lower tail is the upper one of the form's negative."""

    def __init__(self, offset: float, linear: Array, weights: Array) -> None:
        self._offset = offset
        peak = max(np.abs(linear).max(), np.abs(weights).max())
        self._std = peak * np.sqrt(np.sum((linear / peak) ** 2 + 2 * (weights / peak) ** 2))
        terms = np.array([linear, weights]) / self._std
        terms[np.abs(terms) < _NEGLIGIBLE] = 0
        self._linear, self._weights = terms[:, terms.any(axis=0)]
        low, high = -np.inf, np.inf
        if (rising := np.all(self._weights > 0)) or np.all(self._weights < 0):
            vertex = offset - self._std * np.sum(self._linear**2 / self._weights) / 4
            low, high = (vertex, high) if rising else (low, vertex)
        self._support = low, high

    def _saddles(self, t: Array, signs: Array) -> SaddlePoints:
        return SaddlePoints(t, self._linear**2, signs[:, None] * self._weights)

    def _bracket(self, signs: Array) -> tuple[Array, Array]:
        """The range of the saddle points' parameter t."""
        largest = np.where(signs > 0, self._weights.max(), -self._weights.min())
        high = np.log(10 * _FARTHEST / np.maximum(largest, 1e-96))
        return np.full(len(signs), -5.0), high

    def _evaluate(self, levels: Array) -> tuple[Array, Array, Array]:
        reach = self._std * (_FARTHEST + abs(self._weights.sum()))
        x = np.clip(levels - self._offset, -reach, reach) / self._std
        upper = x > self._weights.sum()
        signs = np.where(upper, 1.0, -1.0)
        tail, density = np.zeros((2, len(x)))
        inside = np.flatnonzero((levels > self._support[0]) & (levels < self._support[1]))
        for batch in batches(len(inside), _CONTOUR_POINTS * len(self._weights)):
            at = inside[batch]
            tail[at], density[at] = self._upper_tail(signs[at] * x[at], signs[at])
        if len(self._weights) == 1:
            density[np.isin(levels, self._support)] = np.inf
        return np.where(upper, 1 - tail, tail), np.where(upper, tail, 1 - tail), density / self._std

    def _upper_tail(self, x: Array, signs: Array) -> tuple[Array, Array]:
        """P(sign·Q > x) and the density, for the standardised form Q."""

        def miss(t: Array, which: Array) -> tuple[Array, Array]:
            saddles = self._saddles(t, signs[which])
            distance = saddles.level - x[which]
            return np.where(np.abs(distance) * saddles.s < 1e-3, 0, distance), saddles.level_slope

        saddles = self._saddles(rising_roots(miss, *self._bracket(signs), 0 * x), signs)
        # A level that no saddle point comes near is within rounding of the end of the support.
        shift = np.clip(x - saddles.level, -0.01 / saddles.s, 0.01 / saddles.s)
        log_tail, hazard = saddles.log_tail_and_hazard(shift)
        return np.exp(log_tail), np.exp(log_tail) * hazard

    def _invert(self, tail: Array, upper: Array) -> Array:
        signs, x = np.where(upper, 1.0, -1.0), np.empty(len(tail))
        for batch in batches(len(tail), _CONTOUR_POINTS * len(self._weights)):
            x[batch] = self._upper_quantile(tail[batch], signs[batch])
        return self._offset + self._std * signs * x

    def _upper_quantile(self, tail: Array, signs: Array) -> Array:
        """Searching over saddle points rather than levels saves solving for each level's."""
        goal, levels = np.log(tail), np.empty(len(tail))

        def approximate_miss(t: Array, which: Array) -> tuple[Array, Array]:
            saddles = self._saddles(t, signs[which])
            miss = goal[which] - saddles.approximate_log_tail()
            return np.where(np.abs(miss) < 0.02, 0, miss), saddles.s * saddles.level_slope

        def exact_miss(t: Array, which: Array) -> tuple[Array, Array]:
            saddles = self._saddles(t, signs[which])
            log_tail, hazard = saddles.log_tail_and_hazard()
            miss = goal[which] - log_tail
            # Once close, a last Newton step in the level squares the error at no cost.
            close = np.abs(miss) < 1e-5
            levels[which] = saddles.level - np.divide(miss, hazard, out=0 * miss, where=close)
            return np.where(close, 0, miss), hazard * saddles.level_slope

        bracket = self._bracket(signs)
        start = rising_roots(approximate_miss, *bracket, np.log(1 - ndtri(tail)))
        rising_roots(exact_miss, *bracket, start)
        return levels

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        total = np.zeros(count)
        for linear, weight in zip(self._linear, self._weights, strict=True):
            z = generator.standard_normal(count)
            total += (linear + weight * z) * z
        return np.clip(self._offset + self._std * total, 0, 1)


@dataclass(frozen=True, eq=False)
class QuadraticFormLaw(Law):
    """G = offset + Σ (linear·z + weights·z²) at each time, over independent standard normals z.

    The weights may have either sign. The moments are those of the form itself, while `marginal`
    moves whatever mass lies outside [0, 1] to the nearer end.
    """

    kind: ClassVar[str] = "quadratic-form"
    axes: ClassVar[dict[str, str]] = {"offset": "t", "linear": "tm", "weights": "tm"}

    offset: Array
    linear: Array
    weights: Array

    def floor(self) -> Array:
        return np.clip(self.offset, 0, 1)

    def mean(self) -> Array:
        return np.maximum(self.offset + self.weights.sum(axis=1), 0)

    def variance(self) -> Array:
        return (self.linear**2 + 2 * self.weights**2).sum(axis=1)

    def fidelity_moment(self, order: int) -> Array:
        # Powers of 1 − G blow up where the law has mass outside [0, 1], which no fidelity has.
        size = max(np.abs(self.weights).max(initial=0), np.abs(self.linear).max(initial=0) / 4)
        if order > 100 or 4 * order * size > 1:
            raise ValueError(f"n = {order} is too high a moment for the weak-noise law; sample it")
        cumulants = [1 - self.mean()]
        for n in range(2, order + 1):
            terms = self.weights ** (n - 2) * (self.weights**2 + n * self.linear**2 / 4)
            cumulants.append((-2.0) ** n * factorial(n - 1) / 2 * terms.sum(axis=1))
        moments: list[Any] = [np.ones(len(self.offset))]
        for n in range(order):
            moments.append(sum(comb(n, j) * cumulants[j] * moments[n - j] for j in range(n + 1)))
        return moments[order]

    def marginal(self, index: int) -> Marginal:
        offset, linear, weights = float(self.offset[index]), self.linear[index], self.weights[index]
        if linear.any() or weights.any():
            return QuadraticFormMarginal(offset, linear, weights)
        return PointMass(float(np.clip(offset, 0, 1)))
