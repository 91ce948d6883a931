"""Fill in a function at isolated times where it is undefined, as sin(t)/t is at 0.

An ODE solver never lands on such a time, but a scan of the function does. Beside it, a formula
such as (1 − cos t)/t² is also mostly rounding error, which no fit could converge to.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._types import Array
from .coefficients import Coefficient
from .fitting import TOLERANCE, Sampler, padded

# Half-widths to try for the polynomial that bridges a singularity, as fractions of the run.
_REACHES = 4.0 ** -np.arange(2, 9)
# An even number, so that no node is at the centre.
_NODES = chebyshev.chebpts1(12)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
# Where the bridge is compared with the function, as fractions of its half-width.
_CHECKS = np.outer([-1, 1], 3.0 ** -np.arange(1, 24)).ravel()
# The area that a bridge may remove, relative to that of the function. More is a brief pulse.
_ROUNDING_AREA = 1e-7
_MAX_BRIDGES = 256


class UndefinedAt(ValueError):
    """A function has no finite value at `time`, nor beside it."""

    def __init__(self, time: float) -> None:
        super().__init__(time)
        self.time = time


class _Bridge(NamedTuple):
    """A Chebyshev series that stands in for the function between two times."""

    low: float
    high: float
    series: Array

    def __call__(self, times: Array) -> Array:
        position = 2 * (times - self.low) / (self.high - self.low) - 1
        return chebyshev.chebvander(position, len(self.series) - 1) @ self.series


class FilledFunction:
    """A `Sampler` on [start, stop], from one that returns NaN or infinity where it is undefined."""

    def __init__(self, sample: Sampler, start: float, stop: float) -> None:
        self._sample, self._start, self._stop = sample, start, stop
        self._bridges: list[_Bridge] = []

    def __call__(self, times: Array) -> Array:
        return self._filled(times, self._sample(times))

    def scan(self, times: Array) -> Array:
        """The values at increasing times. Removable singularities among them are bridged."""
        values = self._sample(times)
        finite = np.asarray(np.isfinite(values).all(axis=1))
        scale = np.abs(values[finite]).max(initial=0.0)
        suspects = np.flatnonzero(~finite | _spikes(np.where(finite[:, None], values, 0), scale))
        heights = np.abs(np.where(finite[:, None], values, 0)).max(axis=1, initial=0.0)
        mean = np.minimum(heights[1:], heights[:-1]) @ np.diff(times) / (times[-1] - times[0])
        for index in suspects if len(suspects) <= _MAX_BRIDGES else ():
            bridge = self._bridge(times[index], mean)
            if bridge is None:
                continue
            limit = bridge(times[[index]])
            if not np.abs(limit - padded(values[[index]], limit.shape[1])).max() < 1e-6 * scale:
                self._bridges.append(bridge)
        return self._filled(times, values)

    def _bridge(self, centre: float, mean: float) -> _Bridge | None:
        """The widest polynomial about `centre` that differs from the function only by rounding.

        `mean` is the function's mean height over the run.
        """
        duration = self._stop - self._start
        for reach in duration * _REACHES:
            low, high = max(centre - reach, self._start), min(centre + reach, self._stop)
            found = self._sample(low + (high - low) * (_NODES + 1) / 2)
            if not np.isfinite(found).all():
                continue
            bridge, height = _Bridge(low, high, _TO_SERIES @ found), np.abs(found).max()
            scale = max(height, mean)
            if np.abs(bridge.series[-2:]).max(initial=0.0) > 0.1 * TOLERANCE * scale:
                continue
            checks = np.clip(centre + reach * _CHECKS, low, high)
            values = self._sample(checks)
            misfit = np.abs(values - padded(bridge(checks), values.shape[1])).max(axis=1, initial=0)
            # Rounding error falls with the distance, unlike the side of a pulse or of a pole.
            distances = np.abs(checks - centre)
            misfit = np.nan_to_num(misfit, nan=height, posinf=height)
            if (
                (misfit * distances).max() <= _ROUNDING_AREA * height * duration
                and np.all(misfit[distances > reach / 4] <= 10 * TOLERANCE * scale)
                and misfit.max() <= 10 * height
            ):
                return bridge
        return None

    def _filled(self, times: Array, values: Array) -> Array:
        for bridge in self._bridges:
            inside = (times >= bridge.low) & (times <= bridge.high)
            if inside.any():
                values = padded(values, max(values.shape[1], bridge.series.shape[1]))
                values[inside] = padded(bridge(times[inside]), values.shape[1])
        undefined = ~np.isfinite(values).all(axis=1)
        if undefined.any():
            limits = self._one_sided_limits(times[undefined])
            values = padded(values, limits.shape[1])
            values[undefined] = limits
        return values

    def _one_sided_limits(self, times: Array) -> Array:
        """For a jump such as t/|t|, or a corner such as t·log t: the values just beside `times`."""
        step = 8 * np.spacing(max(abs(self._start), abs(self._stop)))
        steps = np.where(times < (self._start + self._stop) / 2, step, -step)
        near, far = np.split(self._sample(np.r_[times + steps, times + 2**16 * steps]), 2)
        bounded = np.abs(near).max(axis=1, initial=0.0) <= 4 * np.abs(far).max(axis=1, initial=0.0)
        good = np.isfinite(near).all(axis=1) & bounded
        if not good.all():
            raise UndefinedAt(float(times[~good][0]))
        return near


def require_bounded(coefficients: list[Coefficient], start: float, stop: float) -> None:
    """Catch a pole that no evaluation hit: the fit then peaks in pieces as narrow as rounding."""
    knots = coefficients[0].poly.x
    middles = knots[:-1] + np.diff(knots) / 2
    heights = np.abs([coefficient(middles) for coefficient in coefficients]).max(axis=0)
    ulps = np.diff(knots) / np.spacing(max(abs(start), abs(stop)))
    core, flanks, rest = (
        heights[(ulps >= low) & (ulps < high)].max(initial=0.0)
        for low, high in ((0, 4e3), (4e3, 4e6), (4e6, np.inf))
    )
    # Without rising flanks it is only a sliver of a pulse, cut off by the end of the run.
    if core > 4 * flanks > 16 * rest:
        raise UndefinedAt(float(start + middles[heights.argmax()]))


def _spikes(values: Array, scale: float) -> Array:
    """Which values stand out from those around them, as 0/0 does when rounding keeps it finite."""
    before, after = values[:-4], values[4:]
    height = np.abs(values[2:-2] - (before + after) / 2).max(axis=1, initial=0.0)
    slope = np.abs(after - before).max(axis=1, initial=0.0)
    return np.pad(height > 8 * slope + 1e-4 * scale, 2)
