"""The exact law of G(x) for one normal angle x: its distribution and its moments."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import cached_property
from math import lcm

import numpy as np
from scipy.special import erf, erfc

from .._types import Array
from ..numerics.roots import rising_roots
from .law import Marginal

MAX_NODES = 2**21
# Standard deviations past which a normal has no mass in double precision.
_REACH = 9.0
_CELLS_PER_PERIOD = 16


class Profile(ABC):
    """The infidelity as a function of the angle: a sum of waves up to a known frequency."""

    #: The highest frequency that carries any weight.
    bandwidth: float
    #: Frequencies of which all others are whole combinations.
    frequencies: Array

    @abstractmethod
    def __call__(self, x: Array) -> tuple[Array, Array]:
        """G(x) and its slope."""

    @cached_property
    def _fundamental(self) -> tuple[float, float]:
        """A frequency of which all are nearly multiples, and the largest mismatch."""
        highest = float(self.frequencies.max())
        divisions = 1
        for ratio in np.unique(self.frequencies / highest).tolist():
            divisions = lcm(divisions, Fraction(ratio).limit_denominator(4096).denominator)
            if divisions > 4096:
                return highest, np.inf
        unit = highest / divisions
        return unit, float(
            np.abs(self.frequencies - np.round(self.frequencies / unit) * unit).max()
        )

    def equivalent(self, sigma: Array) -> Array:
        """A smaller deviation with the same law: a periodic G cannot tell wide normals apart."""
        if np.max(sigma) * self.bandwidth < 100:
            return sigma
        unit, mismatch = self._fundamental
        return np.where(mismatch < 1e-9 / np.max(sigma), np.minimum(sigma, _REACH / unit), sigma)

    def resolvable(self, sigma: Array, order: int = 1) -> bool:
        """Whether the waves within reach of the angle fit in a table."""
        periods = _REACH * np.max(self.equivalent(sigma)) * self.bandwidth / np.pi
        return bool(periods * max(order, _CELLS_PER_PERIOD) <= MAX_NODES)

    def expectation(
        self, sigmas: Array, order: int, function: Callable[[Array, int], Array]
    ) -> Array:
        """E[function(G, index)] for each deviation, `function` being a polynomial of `order`.

        The trapezoid rule is exact to rounding for a band-limited function times a normal.
        """
        sigmas = self.equivalent(sigmas)
        result = np.empty(len(sigmas))
        for group in _octaves(sigmas):
            if sigmas[group[0]] == 0:
                nodes = np.zeros(1)
            else:
                spacing = 2 * np.pi / (order * self.bandwidth + (_REACH + 2) / sigmas[group].min())
                count = np.ceil((_REACH + 1) * sigmas[group].max() / spacing)
                nodes = spacing * np.arange(-count, count + 1)
            values = self(nodes)[0]
            for index in group:
                weights = np.exp(-0.5 * (nodes / (sigmas[index] or 1.0)) ** 2)
                result[index] = weights @ function(values, index) / weights.sum()
        return result

    @cached_property
    def _tables(self) -> dict[int, tuple[Array, Array]]:
        return {}

    def monotone_cells(self, sigma: float) -> tuple[Array, Array]:
        """Angles between which G is monotone, and G at them. One octave of sigma shares them."""
        octave = int(np.frexp(sigma)[1])
        if octave not in self._tables:
            reach = _REACH * 2.0**octave
            half = max(int(_CELLS_PER_PERIOD * reach * self.bandwidth / (2 * np.pi)), 128)
            x = np.arange(-half, half + 1) * (reach / half)
            values, slopes = self(x)
            for find in (self._inflections, self._turning_points):
                extra = find(x, values, slopes)
                at, (more_values, more_slopes) = np.searchsorted(x, extra), self(extra)
                x, values = np.insert(x, at, extra), np.insert(values, at, more_values)
                slopes = np.insert(slopes, at, more_slopes)
            self._tables[octave] = x, values
        return self._tables[octave]

    def _inflections(self, x: Array, values: Array, slopes: Array) -> Array:
        """Where a cell's slope is nearest zero, since two turning points may hide around it."""
        left, right = slopes[:-1], slopes[1:]
        bend = 3 * (left + right) - 6 * np.diff(values) / np.diff(x)
        cells = np.flatnonzero((left * right > 0) & (np.abs(bend) > np.abs(right - left)))
        cells = cells[bend[cells] * left[cells] > 0]
        return x[cells] + np.diff(x)[cells] * (1 - (right - left)[cells] / bend[cells]) / 2

    def _turning_points(self, x: Array, values: Array, slopes: Array) -> Array:
        signs = np.sign(slopes)
        unsaturated = np.minimum(values[:-1], values[1:]) < 1
        cells = np.flatnonzero((signs[:-1] * signs[1:] < 0) & unsaturated)
        low, high, sign = x[cells], x[cells + 1], signs[cells + 1]
        nudge = 1e-5 * (high - low)

        def slope(at: Array, which: Array) -> tuple[Array, Array]:
            here, ahead = np.split(self(np.r_[at, at + nudge[which]])[1], 2)
            return sign[which] * here, sign[which] * (ahead - here) / nudge[which]

        return rising_roots(slope, low, high, (low + high) / 2)


def _octaves(sigmas: Array) -> Iterator[Array]:
    """Groups of deviations close enough to share quadrature nodes."""
    octave = np.where(sigmas > 0, np.frexp(sigmas)[1], np.inf)
    return (np.flatnonzero(octave == value) for value in np.unique(octave))


def _normal_mass(a: Array, b: Array) -> Array:
    """The standard normal's mass between a and b, which lie on one side of zero."""
    a, b = np.abs(a) / np.sqrt(2), np.abs(b) / np.sqrt(2)
    return np.abs(np.where(a < 1, erf(b) - erf(a), erfc(a) - erfc(b))) / 2


class AngleMarginal(Marginal):
    """P(G < y) is the normal mass of the angles where G < y, found on cells where G is monotone."""

    def __init__(self, profile: Profile, sigma: float) -> None:
        self._profile = profile
        self._sigma = float(profile.equivalent(np.array(sigma)))

    def _at(self, z: Array) -> tuple[Array, Array]:
        value, slope = self._profile(self._sigma * z)
        return value, self._sigma * slope

    @cached_property
    def _table(self) -> tuple[Array, Array, Array]:
        """Cell boundaries in standard deviations, G at them, and the mass of each cell."""
        x, values = self._profile.monotone_cells(self._sigma)
        low, high = np.searchsorted(x, [-_REACH * self._sigma, _REACH * self._sigma])
        within = slice(max(low - 1, 0), high + 1)
        z = x[within] / self._sigma
        return z, values[within], _normal_mass(z[:-1], z[1:])

    def _evaluate(self, levels: Array) -> tuple[Array, Array, Array]:
        """Both tails and the density."""
        z, values, masses = self._table
        pieces = np.array_split(levels, 1 + len(levels) * len(z) // 2**22)
        if len(pieces) > 1 and len(levels) > 1:
            below, above, density = np.hstack([self._evaluate(piece) for piece in pieces])
            return below, above, density
        under = values < levels[:, None]
        below = (under[:, :-1] & under[:, 1:]) @ masses
        above = ~(under[:, :-1] | under[:, 1:]) @ masses
        row, cell = np.nonzero(under[:, :-1] != under[:, 1:])
        rising = under[row, cell]
        sign, low, high = np.where(rising, 1.0, -1.0), z[cell], z[cell + 1]

        def excess(x: Array, which: Array) -> tuple[Array, Array]:
            value, slope = self._at(x)
            return sign[which] * (value - levels[row[which]]), sign[which] * slope

        # Interpolating √G is exact near a zero of G, where Newton's method would crawl.
        start, stop, goal = np.sqrt([values[cell], values[cell + 1], levels[row]])
        share = np.divide(goal - start, stop - start, out=np.ones(len(row)), where=stop != start)
        roots = rising_roots(excess, low, high, low + (high - low) * share)
        first, second = _normal_mass(low, roots), _normal_mass(roots, high)
        with np.errstate(divide="ignore", over="ignore"):
            heights = np.exp(-(roots**2) / 2) / np.sqrt(2 * np.pi) / np.abs(self._at(roots)[1])

        def total(parts: Array) -> Array:
            return np.bincount(row, parts, len(levels)).astype(float)

        below += total(np.where(rising, first, second))
        above += total(np.where(rising, second, first))
        return below / (below + above), above / (below + above), total(heights)

    def tails(self, levels: Array) -> tuple[Array, Array]:
        below, above, _ = self._evaluate(levels)
        return below, above

    def density(self, levels: Array) -> Array:
        return np.where(levels == self._table[1].min(), np.inf, self._evaluate(levels)[2])

    def level(self, below: Array, above: Array) -> Array:
        _, values, masses = self._table
        middles = (np.sqrt(values[1:]) + np.sqrt(values[:-1])) / 2
        order = np.argsort(middles)
        guess = np.interp(below, np.cumsum(masses[order]) - masses[order] / 2, middles[order])
        # Where F is below rounding, G is exactly 1 and has an atom.
        saturated = masses[np.minimum(values[1:], values[:-1]) == values.max()].sum()
        levels = np.where(below == 0, values.min(), values.max())
        open_ = np.flatnonzero((below > 0) & (above > saturated))
        below, above = below[open_], above[open_]

        def excess(root: Array, which: Array) -> tuple[Array, Array]:
            under, over, density = self._evaluate(root**2)
            miss = np.where(below[which] < 0.5, under - below[which], above[which] - over)
            close = np.abs(miss) < 1e-13 * np.minimum(below, above)[which]
            return np.where(close, 0.0, miss), np.where(root > 0, density, 0.0) * 2 * root

        low, high = (np.full(len(open_), np.sqrt(end)) for end in (values.min(), values.max()))
        levels[open_] = rising_roots(excess, low, high, guess[open_]) ** 2
        return levels

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        return self._at(generator.standard_normal(count))[0]
