"""Time dependence as piecewise polynomials.

Every coefficient is converted to this one form at the edge. It evaluates in bulk, integrates
exactly, knows its pulse edges and pickles, whatever the user's function was.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from math import comb

import numpy as np
from scipy.interpolate import PPoly

from .._types import Array

# Jumps below these fractions of the values beside them are no pulse edges: between two constant
# pieces, and beside a curved one, which every method integrates with error control.
_ROUNDING, _SMALLEST_JUMP = 1e-14, 1e-7
_gauss_rule = cache(np.polynomial.legendre.leggauss)


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A function of the elapsed time on [0, duration].

    Attributes:
        poly: The function.
        edges: Interior times at which it jumps or has a corner.
        fitted: Whether `poly` approximates a function known only where it was evaluated.
    """

    poly: PPoly
    edges: Array
    fitted: bool = False

    @classmethod
    def from_poly(cls, poly: PPoly, *, fitted: bool = False) -> "Coefficient":
        if not np.isfinite(poly.c).all():
            raise ValueError(
                "A coefficient overflows in this unit of time. Use one nearer to tlist."
            )
        used = np.flatnonzero(np.any(poly.c != 0, axis=1))
        poly = PPoly(poly.c[used[0] if len(used) else -1 :], poly.x)
        return cls(poly, _edges(poly), fitted)

    @classmethod
    def from_window(cls, poly: PPoly, start: float, stop: float) -> "Coefficient":
        """Cut [start, stop] out of a polynomial in absolute time, holding its end values."""
        knots = np.unique(np.clip(np.r_[start, poly.x, stop], start, stop))
        inside = (knots[:-1] >= poly.x[0]) & (knots[:-1] < poly.x[-1])
        moved = taylor_coefficients(poly, np.clip(knots[:-1], poly.x[0], poly.x[-1]))
        moved[1:, ~inside] = 0
        return cls.from_poly(PPoly(moved[::-1], knots - start))

    def __call__(self, times: Array) -> Array:
        return self.poly(times)

    @property
    def degree(self) -> int:
        return len(self.poly.c) - 1

    @cached_property
    def probes(self) -> Array:
        """Times whose values determine the polynomial."""
        fractions = (np.arange(self.degree + 1) + 0.5) / (self.degree + 1)
        return (self.poly.x[:-1, None] + np.diff(self.poly.x)[:, None] * fractions).ravel()

    @cached_property
    def peak(self) -> float:
        return float(np.abs(self(self.probes)).max())

    @cached_property
    def area(self) -> float:
        """About ∫|c| dt."""
        heights = np.abs(self(self.probes)).reshape(-1, self.degree + 1).mean(axis=1)
        return float(heights @ np.diff(self.poly.x))

    @cached_property
    def jumps(self) -> Array:
        """The size of the jump at each interior knot."""
        return _mismatch(self.poly)

    def window(self, start: float, stop: float) -> PPoly:
        """The function between two times, in the time since `start`."""
        knots = self.poly.x
        inner = knots[np.searchsorted(knots, start, side="right") : np.searchsorted(knots, stop)]
        origins = np.r_[start, inner]
        return PPoly(taylor_coefficients(self.poly, origins)[::-1], np.r_[origins, stop] - start)

    def means(self, grid: Array) -> Array:
        """The exact average over each step, so that no pulse loses area to the grid."""
        cuts = np.sort(np.r_[grid, np.setdiff1d(np.clip(self.poly.x, grid[0], grid[-1]), grid)])
        widths = np.diff(cuts)
        nodes, weights = _gauss_rule(self.degree // 2 + 1)
        parts = self(cuts[:-1, None] + widths[:, None] * (nodes + 1) / 2) @ (weights / 2)
        if len(cuts) == len(grid):
            return parts
        first, steps = np.searchsorted(cuts, grid[:-1]), np.diff(grid)
        # Refining beside a singularity can leave steps that round to no width at all.
        areas = np.add.reduceat(parts * widths, first)
        return np.divide(areas, steps, out=parts[first], where=steps > 0)

    def variation(self, grid: Array) -> Array:
        """How far the function travels within each step, jumps at the step's ends aside."""
        margin = 1e-6 * np.diff(grid)
        inner = np.column_stack([grid[:-1] + margin, grid[1:] - margin]).ravel()
        times = np.union1d(inner, self.probes)
        travelled = np.r_[0, np.cumsum(np.abs(np.diff(self(times))))]
        return np.diff(travelled[np.searchsorted(times, inner)])[::2]

    def parts(self) -> tuple["Coefficient", "Coefficient"]:
        """The real and the imaginary part."""
        real, imaginary = (
            Coefficient(PPoly(c, self.poly.x), self.edges, self.fitted)
            for c in (self.poly.c.real, self.poly.c.imag)
        )
        return real, imaginary


def common_knots(coefficients: Sequence[Coefficient]) -> Array:
    """The grid on whose pieces each of the coefficients is one polynomial."""
    return np.unique(np.concatenate([c.poly.x for c in coefficients]))


def common_nodes(coefficients: Sequence[Coefficient]) -> tuple[Array, Array]:
    """Times whose values determine all the coefficients, and the span that each stands for."""
    knots = common_knots(coefficients)
    nodes, weights = _gauss_rule(max(c.degree for c in coefficients) + 1)
    widths = np.diff(knots)[:, None]
    # In a sliver a node can round up to the next piece, and the sliver would go unseen.
    last = np.nextafter(knots[1:, None], -np.inf)
    times = np.minimum(knots[:-1, None] + widths * (nodes + 1) / 2, last)
    return times.ravel(), (widths * weights / 2).ravel()


def taylor_coefficients(poly: PPoly, origins: Array) -> Array:
    """The Taylor coefficients at each origin, in rising order."""
    piece = np.clip(np.searchsorted(poly.x, origins, side="right") - 1, 0, len(poly.x) - 2)
    shift, rising = origins - poly.x[piece], poly.c[::-1, piece]
    powers = range(len(rising))
    return np.array(
        [sum(comb(n, m) * rising[n] * shift ** (n - m) for n in powers[m:]) for m in powers]
    )


def _mismatch(poly: PPoly) -> Array:
    return np.abs(np.polyval(poly.c, np.diff(poly.x))[:-1] - poly.c[-1, 1:])


def _edges(poly: PPoly) -> Array:
    """Judged against the pieces on either side, never the peak: a weak pulse may last for long."""
    widths = np.diff(poly.x)
    heights = np.abs([np.polyval(poly.c, part * widths) for part in (0, 0.5, 1)]).max(axis=0)
    beside = np.maximum(heights[:-1], heights[1:])
    curved = poly.c[:-1].any(axis=0)
    # The mean keeps the far tails of a smooth pulse from counting.
    smallest = _SMALLEST_JUMP * np.maximum(beside, np.average(heights, weights=widths))
    jumps = _mismatch(poly) > np.where(curved[:-1] | curved[1:], smallest, _ROUNDING * beside)
    corners = _mismatch(poly.derivative()) * np.minimum(widths[:-1], widths[1:]) > 100 * smallest
    return poly.x[1:-1][jumps | corners]
