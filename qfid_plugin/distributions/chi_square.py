"""The weak-noise law: G = Σ μ_i z_i², a generalised chi-squared with positive weights."""

from dataclasses import dataclass
from math import comb, factorial
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from .._types import Array
from .law import Law, Marginal
from .roots import rising_roots
from .sampled import PointMass

# The upper half of a hyperbola that opens to the right, with trapezoid weights.
_STEP, _OPENING = 0.08, 0.5
_PARAMETER = _STEP * np.arange(90)
_CONTOUR = _OPENING * (np.cosh(_PARAMETER) - 1) + 1j * np.sinh(_PARAMETER)
_TANGENT = (_OPENING * np.sinh(_PARAMETER) + 1j * np.cosh(_PARAMETER)) * _STEP / np.pi
_TANGENT[0] /= 2


class ChiSquareMarginal(Marginal):
    """Saddle-point inversion of the moment-generating function: Imhof's integral, on a contour
    that is bent through the saddle point.

    There the integrand does not oscillate, so each tail keeps its relative accuracy however small
    it is. Mass past G = 1, which the weak-noise law does not know to be impossible, sits at 1.
    """

    def __init__(self, weights: Array) -> None:
        self._scale = float(weights.max())
        self._weights = weights[weights > 0] / self._scale

    def _evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        """Both tails and the density of G / scale at x > 0."""
        pieces = np.array_split(x, 1 + len(x) * len(self._weights) // 2**13)
        below, above, density = np.hstack([self._invert(piece) for piece in pieces])
        return below, above, density

    def _invert(self, x: Array) -> tuple[Array, Array, Array]:
        # In the variable s·x the integrand is Π(1 − 2ws)^−½ e^−s / s, whatever the size of x.
        w = self._weights / x[:, None]
        upper = x > self._weights.sum()

        def gradient(s: Array, which: Array) -> tuple[Array, Array]:
            ratios = w[which] / (1 - 2 * w[which] * s[:, None])
            return ratios.sum(axis=1) - 1 - 1 / s, 2 * (ratios**2).sum(axis=1) + 1 / s**2

        low = np.where(upper, 0.0, -1.0 - w.shape[1] / 2)
        high = np.where(upper, x / 2 - 0.25 * x / (x + 2), -1.0)
        saddle = rising_roots(gradient, low, high, (low + high) / 2)
        width = gradient(saddle, np.arange(len(x)))[1] ** -0.5
        s = saddle[:, None] + width[:, None] * _CONTOUR
        exponent = -s - 0.5 * np.log(1 - 2 * s[:, :, None] * w[:, None]).sum(axis=2)
        integrand = np.exp(exponent) * width[:, None] * _TANGENT
        tail = np.clip((integrand / s).imag.sum(axis=1) * np.sign(saddle), 0, 1)
        density = np.maximum(integrand.imag.sum(axis=1) / x, 0)
        return np.where(upper, 1 - tail, tail), np.where(upper, tail, 1 - tail), density

    def _at_levels(self, levels: Array) -> tuple[Array, Array, Array]:
        farthest = 1500 + 4 * self._weights.sum()
        x = np.clip(levels, 1e-200 * self._scale, farthest * self._scale) / self._scale
        return self._evaluate(np.maximum(x, 1e-200))

    def tails(self, levels: Array) -> tuple[Array, Array]:
        below, above, _ = self._at_levels(levels)
        outside = (levels <= 0) | (levels > 1)
        return np.where(outside, levels > 1, below), np.where(outside, levels <= 0, above)

    def density(self, levels: Array) -> Array:
        density = self._at_levels(levels)[2] / self._scale
        return np.where((levels == 0) & (len(self._weights) == 1), np.inf, density)

    def level(self, below: Array, above: Array) -> Array:
        levels = np.where(below == 0, 0.0, 1.0)
        open_ = np.flatnonzero((below > 0) & (above > 0))
        lower = below[open_] < 0.5
        goal = np.where(lower, below[open_], above[open_])

        def excess(log_x: Array, which: Array) -> tuple[Array, Array]:
            under, over, density = self._evaluate(np.exp(log_x))
            tail = np.maximum(np.where(lower[which], under, over), 1e-300)
            miss = np.log(tail / goal[which]) * np.where(lower[which], 1, -1)
            return np.where(np.abs(miss) < 1e-11, 0.0, miss), np.exp(log_x) * density / tail

        # Start from the Wilson-Hilferty quantile of the gamma law with the same two moments.
        total = self._weights.sum()
        spread = 2 / 9 * (self._weights**2).sum() / total**2
        root = 1 - spread + np.sqrt(spread) * ndtri(goal) * np.where(lower, 1, -1)
        guess = np.log(total * np.maximum(root, 0.05) ** 3)
        low, high = np.full(len(goal), -460.0), np.full(len(goal), np.log(1500 + 4 * total))
        levels[open_] = np.minimum(self._scale * np.exp(rising_roots(excess, low, high, guess)), 1)
        return levels

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        total = np.zeros(count)
        for weight in self._weights:
            total += weight * generator.standard_normal(count) ** 2
        return np.minimum(self._scale * total, 1)


@dataclass(frozen=True, eq=False)
class ChiSquareLaw(Law):
    """The weights μ at each time, largest first."""

    kind: ClassVar[str] = "chi-square"
    axes: ClassVar[dict[str, str]] = {"weights": "tm"}

    weights: Array

    def mean(self) -> Array:
        return self.weights.sum(axis=1)

    def variance(self) -> Array:
        return 2 * (self.weights**2).sum(axis=1)

    def fidelity_moment(self, order: int) -> Array:
        # Powers of 1 − G blow up where the law has mass past G = 1, which no fidelity has.
        if order > 100 or 4 * order * self.weights.max() > 1:
            raise ValueError(f"n = {order} is too high a moment for the weak-noise law; sample it")
        cumulants = [1 - self.mean()] + [
            (-2.0) ** n * factorial(n - 1) / 2 * (self.weights**n).sum(axis=1)
            for n in range(2, order + 1)
        ]
        moments: list[Any] = [np.ones(len(self.weights))]
        for n in range(order):
            moments.append(sum(comb(n, j) * cumulants[j] * moments[n - j] for j in range(n + 1)))
        return moments[order]

    def marginal(self, index: int) -> Marginal:
        weights = self.weights[index]
        return ChiSquareMarginal(weights) if weights.any() else PointMass(0.0)
