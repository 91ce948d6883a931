"""Split a spectrum into sharp lines and a remainder with a short correlation time.

Over a run of length T a band of width B is the same process as about 4BT lines with Gaussian
amplitudes. If the whole spectrum needs few lines, that is all. Otherwise lines take the low
frequencies and the surroundings of each sharp feature, through smooth windows. What is left is
smooth, so its X is correlated only up to a short `max_lag`, and has a banded covariance matrix. The
covariance that this neglects is measured, not assumed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import ndtr

from ..._types import Array
from ...numerics.quadrature import PANEL_CYCLES, lumped
from .nufft import FourierSum
from .psd_table import Table, line_variance

#: The covariance that may be neglected, as a fraction of the variance of a mean step.
TOLERANCE = 1e-6
# The first max_lag that is tried, in steps.
_FIRST_MAX_LAG = 48
_MOST_PAIRS = 2**24
_MOST_CYCLES = 2**17
_MOST_BANDS = 32
# A window tapers as a normal distribution function, cut off this many standard deviations out.
_TAPER = 6.5
# The window on the low frequencies ends at this many times 1/max_lag.
_LOW_EDGE = 9.0


@dataclass(frozen=True, eq=False)
class Band:
    """Lines at `carrier + offsets`, each adding `variances` to X."""

    carrier: float
    offsets: Array
    variances: Array
    duration: float

    @cached_property
    def _envelope(self) -> BSpline:
        return FourierSum(self.offsets, 1.5 * self.duration).function(self.variances)

    def envelope(self, lags: Array) -> Array:
        """Cov(X_t, X_t+lag) is the real part of this times exp(2πi·carrier·lag)."""
        return self._envelope(lags).view(complex)[..., 0]

    def covariance(self, lags: Array) -> Array:
        return (self.envelope(lags) * np.exp(2j * np.pi * self.carrier * lags)).real


@dataclass(frozen=True, eq=False)
class SplitSpectrum:
    """A spectrum over one duration, as independent parts.

    Attributes:
        slow: Frequencies and powers of the lines that hardly oscillate during the run.
        bands: The other lines.
        remainder: The variance of X that no line holds.
        max_lag: The lag past which the remainder counts as uncorrelated; 0 if there is none.
    """

    table: Table
    slow: tuple[Array, Array]
    bands: tuple[Band, ...]
    remainder: float
    max_lag: float
    duration: float

    def smooth_variance(self, lags: Array) -> Array:
        """`far_variance` without the oscillation of the bands."""
        held = self.remainder + sum(float(band.variances.sum()) for band in self.bands)
        return line_variance(*self.slow, lags) + 2 * held

    def far_variance(self, lags: Array) -> Array:
        """v(lag), for lags past `max_lag`."""
        return self.smooth_variance(lags) - 2 * sum(band.covariance(lags) for band in self.bands)

    def remainder_covariance(self, lags: Array) -> Array:
        return (self.far_variance(lags) - many_variances(self.table, lags)) / 2

    @cached_property
    def neglected(self) -> float:
        """The largest covariance of X that is left out, from probes past `max_lag`."""
        if not 0 < self.max_lag < self.duration:
            return 0.0
        lags = self.max_lag * (self.duration / self.max_lag) ** np.linspace(0, 1, 192) ** 2
        rounding = 1e-11 * self.table.variance(lags)
        return float(np.max(np.abs(self.remainder_covariance(lags)) - rounding, initial=0))


def many_variances(table: Table, lags: Array) -> Array:
    """v at very many lags: by the FFT, to about 1e-8, where a long table makes that far cheaper."""
    distinct, which = np.unique(np.abs(lags), return_inverse=True)
    cycles = distinct * table.top
    chosen = (cycles > 16) & (cycles <= _MOST_CYCLES)
    direct_cost = np.minimum(cycles[chosen], len(table.left)).sum()
    if direct_cost < 1e6 + 200 * cycles[chosen].max(initial=0):
        return table.variance(lags)
    values = np.empty(len(distinct))
    whole = _build(table, distinct[chosen][-1], [(-np.inf, np.inf)], 0.0)
    values[chosen] = whole.far_variance(distinct[chosen])
    values[~chosen] = table.variance(distinct[~chosen])
    return values[which].reshape(lags.shape)


def step_variance(table: Table, step: float) -> float:
    """v(step), kept clear of the zeros that a sharp line gives it."""
    return float(table.variance(step * np.array([1 / np.sqrt(2), 0.87, 1])).max())


def split(table: Table, duration: float, steps: int) -> SplitSpectrum:
    """The cheapest split that meets TOLERANCE on about this many steps, or else the best one."""
    allowed = TOLERANCE * step_variance(table, duration / steps)
    effort = 1
    while True:
        cycles = min(effort * steps, _MOST_CYCLES)
        max_lag = effort * _FIRST_MAX_LAG * duration / steps
        last = max_lag >= duration or 2 * effort * _FIRST_MAX_LAG * steps > _MOST_PAIRS
        if table.top * duration <= (_MOST_CYCLES if last and max_lag < duration else cycles / 2):
            return _build(table, duration, [(-np.inf, np.inf)], 0.0)
        max_lag = min(max_lag, duration)
        windows, enough = _windows(table, max_lag, allowed, cycles / duration)
        if max_lag == duration:
            windows = windows[:1]
        if enough or last:
            parts = _build(table, duration, windows, max_lag)
            if last or parts.neglected <= allowed:
                return parts
        effort *= 2


def _windows(
    table: Table, max_lag: float, allowed: float, bandwidth: float
) -> tuple[list[tuple[float, float]], bool]:
    """Windows on the sharpest features within a total `bandwidth`, and whether they may suffice."""
    cell = _TAPER / max_lag
    windows = [(-np.inf, _LOW_EDGE / max_lag)]
    places, sizes = table.kinks((_LOW_EDGE - _TAPER) / max_lag, max_lag)
    cells, which = np.unique(np.floor(places / cell), return_inverse=True)
    scores = np.bincount(which, sizes**2)
    order = np.argsort(-scores, kind="stable")
    left_out = np.cumsum(scores[order][::-1])[::-1]
    wanted = int(np.sum(left_out > (allowed / 4) ** 2))
    count = wanted
    while count:
        # The tapers of two windows must not overlap.
        chosen = np.r_[np.ceil(_LOW_EDGE / _TAPER) - 2, np.sort(cells[order[:count]])]
        groups = np.split(chosen, np.flatnonzero(np.diff(chosen) > 5) + 1)
        trial = [((group[0] - 1) * cell, (group[-1] + 2) * cell) for group in groups]
        covered = sum(high - low + 2 * cell for low, high in trial)
        if covered <= bandwidth and len(trial) <= _MOST_BANDS:
            windows = [(-np.inf, trial[0][1]), *trial[1:]]
            break
        count = count * 3 // 4
    return windows, count == wanted


def _build(
    table: Table, duration: float, windows: list[tuple[float, float]], max_lag: float
) -> SplitSpectrum:
    taper = _TAPER / max_lag if max_lag else 0.0
    bands, remainder, covered = [], 0.0, 0.0
    for low, high in windows:
        nodes, powers = table.lines(max(low - taper, 0), high + taper, duration)
        if max_lag:
            outside = ndtr((low - nodes) * max_lag) + ndtr((nodes - high) * max_lag)
            outside[(nodes > low + taper) & (nodes < high - taper)] = 0
            remainder += _angle_variance(nodes, powers * outside)
            remainder += _angle_variance(*table.lines(covered, max(low - taper, covered), 0))
            powers, covered = powers * (1 - outside), high + taper
        nodes, powers = lumped(nodes, powers, np.floor(nodes * duration / PANEL_CYCLES))
        carrier = (low + high) / 2 if low > 0 else 0.0
        if not carrier:
            # Their X is huge and nearly constant, which would cancel in its increments.
            count = np.searchsorted(nodes, PANEL_CYCLES / duration)
            slow, nodes, powers = (nodes[:count], powers[:count]), nodes[count:], powers[count:]
        if len(nodes):
            variances = powers / (2 * np.pi * nodes) ** 2
            bands.append(Band(carrier, nodes - carrier, variances, duration))
    if max_lag:
        remainder += _angle_variance(*table.lines(covered, np.inf, 0))
    return SplitSpectrum(
        table, slow, tuple(bands), remainder, max_lag if remainder else 0.0, duration
    )


def _angle_variance(frequencies: Array, powers: Array) -> float:
    return float(np.sum(powers / (2 * np.pi * frequencies) ** 2))
