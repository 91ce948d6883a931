"""The law of Chebyshev series in one standard normal, from their roots on monotone pieces."""

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import ndtr

from .._types import Array
from ..numerics.roots import rising_roots

#: Each series is in z / REACH on |z| ≤ REACH, and constant beyond, where the mass is 2.6e-12.
REACH = 7.0


def basis(z: Array, count: int) -> Array:
    """The first `count` Chebyshev polynomials at each z, along a new last axis."""
    x = np.clip(z / REACH, -1, 1)
    if x.size > 200:
        return chebyshev.chebvander(x, count - 1)
    # For few points the recurrence spends its time in Python.
    return np.cos(np.arccos(x)[..., None] * np.arange(count))


def derivative(coefficients: Array, axis: int) -> Array:
    """The series of d/dz along `axis`, in the same shape."""
    padding = [(0, int(each == axis)) for each in range(coefficients.ndim)]
    return chebyshev.chebder(np.pad(coefficients, padding), scl=1 / REACH, axis=axis)


def normal_density(z: Array) -> Array:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def _normal_mass(a: Array, b: Array) -> Array:
    """The mass between a and b, in either order, where the ends of the range stand for ±∞."""
    side = np.where(a + b > 0, -1.0, 1.0)
    first, second = (ndtr(side * np.where(np.abs(z) < REACH, z, z * 10)) for z in (a, b))
    return np.abs(second - first)


class Sections:
    """G(z, y) along z at several fixed y, each with its weight in a quadrature over y."""

    def __init__(self, coefficients: Array, positions: Array, weights: Array) -> None:
        across = basis(positions, coefficients.shape[1])
        series = coefficients, derivative(coefficients, 0), derivative(coefficients, 1)
        # Shaped (sections, 3, degrees): the series in z of G, ∂G/∂z and ∂G/∂y.
        self._series = np.stack([across @ each.T for each in series], axis=1)
        self._rounding = 4e-16 * np.abs(self._series[:, 0]).sum(axis=1)

        every = np.arange(len(positions))
        turning, turning_z = self._turning_points()
        section = np.r_[every, turning, every]
        z = np.r_[np.full(len(every), -REACH), turning_z, np.full(len(every), REACH)]
        order = np.lexsort((z, section))
        section, z = section[order], z[order]
        values = _values(self._series[section], z)[0]
        first = np.flatnonzero(section[:-1] == section[1:])
        # The two ends of each monotone piece, the one with the lower G first.
        ends = np.where(values[first] <= values[first + 1], [first, first + 1], [first + 1, first])
        self._section, self._z, self._values = section[first], z[ends], values[ends]
        self._weights = weights[self._section]
        self._masses = self._weights * _normal_mass(*self._z)
        self.lowest, self.highest = float(values.min()), float(values.max())

    def _turning_points(self) -> tuple[Array, Array]:
        """The section and the z of each. A pair within one cell is too shallow to matter."""
        count = self._series.shape[2]
        grid = -REACH * np.cos(np.linspace(0, np.pi, 8 * count + 16))
        rising = self._series[:, 1] @ basis(grid, count).T > 0
        section, cell = np.nonzero(rising[:, :-1] != rising[:, 1:])
        slopes = self._series[section, 1] * np.where(rising[section, cell], -1, 1)[:, None]
        series = np.stack([slopes, derivative(slopes, 1)], axis=1)
        low, high = grid[cell], grid[cell + 1]
        return section, _roots(
            series, 0 * low, 1e-15 * np.abs(slopes).sum(axis=1), low, high, (low + high) / 2
        )

    def evaluate(self, levels: Array) -> Array:
        """Rows P(G < level), P(G ≥ level) and these sections' part of the density.

        The density is an integral along the contour G = level. Sections see it badly where they
        touch the contour, so each crossing is weighted by sin² of its angle. The sections in the
        other direction supply the rest.
        """
        entries = len(levels) * len(self._section) * self._series.shape[2]
        if entries > 2**21 and len(levels) > 1:
            return np.hstack([self.evaluate(half) for half in np.array_split(levels, 2)])
        starts_below, ends_below = self._values[:, None] < levels[:, None]
        row, piece = np.nonzero(starts_below & ~ends_below)
        (low, high), (least, most) = self._z[:, piece], self._values[:, piece]
        section, sign = self._section[piece], np.sign(high - low)
        series = self._series[section] * sign[:, None, None]
        # This start is exact for a parabola that rises from its vertex.
        start = low + (high - low) * np.sqrt((levels[row] - least) / (most - least))
        bracket = np.minimum(low, high), np.maximum(low, high)
        z = _roots(series[:, :2], sign * levels[row], self._rounding[section], *bracket, start)
        _, along, across = _values(series, z)
        gradient = np.maximum(np.hypot(along, across), 1e-300)
        density = normal_density(z) * (np.abs(along) / gradient) / gradient
        below, above, density = (
            np.bincount(row, self._weights[piece] * part, len(levels))
            for part in (_normal_mass(low, z), _normal_mass(z, high), density)
        )
        return np.array(
            [below + ends_below @ self._masses, above + ~starts_below @ self._masses, density]
        )


def _values(series: Array, z: Array) -> Array:
    """Each of the `(points, kinds, degrees)` series at its own point, shaped `(kinds, points)`."""
    return np.einsum("pkn,pn->kp", series, basis(z, series.shape[2]))


def _roots(
    series: Array, goals: Array, tolerances: Array, low: Array, high: Array, start: Array
) -> Array:
    """Where each rising series, given with its derivative, reaches its goal."""

    def miss(z: Array, which: Array) -> tuple[Array, Array]:
        value, slope = _values(series[which], z)
        value -= goals[which]
        return np.where(np.abs(value) <= tolerances[which], 0, value), slope

    return rising_roots(miss, low, high, start)
