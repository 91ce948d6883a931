"""The exact law for a register under one source: F is the product of the sites' F at one angle."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from .._types import Array
from .angle import AngleMarginal, Profile
from .drawn import DrawnMarginal, moment_from_draws
from .law import Law, Marginal
from .sampled import PointMass

# e^−40 is below rounding next to 1.
_NEGLIGIBLE = 40.0


class ProductProfile(Profile):
    """G = 1 − Π (1 − Σ depth·sin²(gap·x/2))^count."""

    def __init__(self, gaps: Array, depths: Array, counts: Array) -> None:
        self._gaps, self._depths, self._counts = gaps, depths, counts
        self.frequencies = gaps.ravel()
        widest = gaps.max(axis=1)
        # The product's frequencies are sums of independent ones, so Hoeffding's bound applies.
        self.bandwidth = float(min(counts @ widest, 9 * np.sqrt(counts @ widest**2)))

    def _pieces(self, x: Array) -> list[Array]:
        return np.array_split(x, 1 + len(x) * self._gaps.size // 2**18)

    def _losses(self, x: Array) -> Array:
        return (self._depths * np.sin(x[:, None, None] * self._gaps / 2) ** 2).sum(axis=2)

    def _alive(self, x: Array) -> Array:
        """Where F is above rounding, from F ≤ exp(−Σ losses), which a coarse grid resolves."""
        reach = np.abs(x).max(initial=0.0)
        curvature = self._counts @ (self._depths * self._gaps**2).sum(axis=1) / 2
        # Linear interpolation at this spacing is off by at most 2.
        count = int(reach * np.sqrt(curvature) / 4) + 2
        if 4 * count > len(x):
            return np.ones(len(x), dtype=bool)
        coarse = np.linspace(0, reach, count)
        exponent = np.concatenate([self._losses(p) @ self._counts for p in self._pieces(coarse)])
        return np.interp(np.abs(x), coarse, exponent) < _NEGLIGIBLE + 2

    def _at(self, x: Array) -> tuple[Array, Array]:
        losses = np.minimum(self._losses(x), 1 - 2.0**-53)
        rates = (self._depths * self._gaps / 2 * np.sin(x[:, None, None] * self._gaps)).sum(axis=2)
        log_fidelity = np.log1p(-losses) @ self._counts
        return -np.expm1(log_fidelity), np.exp(log_fidelity) * (rates / (1 - losses) @ self._counts)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        values, slopes = np.ones(len(x)), np.zeros(len(x))
        alive = self._alive(x)
        values[alive], slopes[alive] = np.hstack([self._at(p) for p in self._pieces(x[alive])])
        return values, slopes


@dataclass(frozen=True, eq=False)
class ProductLaw(Law):
    """Distinct sites, each with its eigenvalue gaps and their depths 4·p_j·p_l, and a count."""

    kind: ClassVar[str] = "product"
    axes: ClassVar[dict[str, str]] = {
        "gaps": "sp",
        "depths": "sp",
        "counts": "s",
        "angle_variance": "t",
    }

    gaps: Array
    depths: Array
    counts: Array
    angle_variance: Array

    @cached_property
    def _profile(self) -> ProductProfile:
        return ProductProfile(self.gaps, self.depths, self.counts)

    def _drawn(self, index: int) -> DrawnMarginal:
        sigma = np.sqrt(self.angle_variance[index])
        return DrawnMarginal(lambda z: self._profile(sigma * z[:, 0])[0], 1, self.gaps.size)

    def _expectation(self, order: int, function: Callable[[Array, int], Array]) -> Array:
        sigmas = np.sqrt(self.angle_variance)
        if self._profile.resolvable(sigmas, order):
            return self._profile.expectation(sigmas, order, function)
        return moment_from_draws("A moment", self._drawn, len(sigmas), function)

    def floor(self) -> Array:
        return np.zeros(len(self.angle_variance))

    def mean(self) -> Array:
        return self._expectation(1, lambda g, _: g)

    def mean_fidelity(self) -> Array:
        return 1 - self.mean()

    def variance(self) -> Array:
        mean = self.mean()
        return self._expectation(2, lambda g, index: (g - mean[index]) ** 2)

    def fidelity_moment(self, order: int) -> Array:
        return self._expectation(order, lambda g, _: (1 - g) ** order)

    def marginal(self, index: int) -> Marginal:
        sigma = np.sqrt(self.angle_variance[index])
        if sigma * self._profile.bandwidth == 0:
            return PointMass(0.0)
        if self._profile.resolvable(sigma):
            return AngleMarginal(self._profile, sigma)
        return self._drawn(index).announced()
