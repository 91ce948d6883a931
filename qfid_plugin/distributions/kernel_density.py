"""A kernel density estimate for infidelities."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._types import Array

_BINS = 4096


class KernelDensity:
    """A Gaussian kernel estimate in θ = arcsin √G, mirrored at both ends (Silverman's bandwidth).

    It keeps all its mass in [0, 1], adapts to an infidelity of any size, and has the 1/√G peaks
    that fidelity densities have at the ends. Where the samples stop abruptly, as on the floor that
    losses set, that edge takes the place of 0 or 1.
    """

    def __init__(self, values: Array) -> None:
        least, low, lower, upper, high, most = np.quantile(values, [0, 0.05, 0.25, 0.75, 0.95, 1])
        # An edge is abrupt if the last 5% of the samples are half as dense as the middle ones.
        abrupt = 0.2 * (upper - lower)
        self._start = least if low - least < abrupt else 0.0
        self._width = (most if most - high < abrupt else 1.0) - self._start
        angles = self._angles(values)
        quartiles = np.subtract(*np.quantile(angles, [0.75, 0.25])) / 1.34
        spread = min(angles.std(), quartiles) if quartiles > 0 else angles.std()
        bandwidth = max(0.9 * spread * len(angles) ** -0.2, 1e-12 * angles.max())
        span = max(angles.min() - 5 * bandwidth, 0), min(angles.max() + 5 * bandwidth, np.pi / 2)
        heights, self._edges = np.histogram(angles, _BINS, span, density=True)
        self._heights = gaussian_filter1d(heights, bandwidth * _BINS / np.ptp(span), mode="reflect")

    def _angles(self, levels: Array) -> Array:
        return np.arcsin(np.sqrt(np.clip((levels - self._start) / self._width, 0, 1)))

    def __call__(self, levels: Array) -> Array:
        edges, angles = self._edges, self._angles(levels)
        inside = (angles >= edges[0]) & (angles <= edges[-1])
        inside &= (levels >= self._start) & (levels - self._start <= self._width)
        height = np.interp(angles, (edges[1:] + edges[:-1]) / 2, self._heights) * inside
        with np.errstate(divide="ignore"):
            stretch = 1 / (self._width * np.sin(2 * angles))
        return height * np.where(height > 0, stretch, 0.0)
