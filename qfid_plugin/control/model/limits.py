"""The hardware's limits, and a map from bounded variables onto the pulses that keep to them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import erf

from ..._types import Array

# The slew penalty starts this far inside the limit, so that its minimum lies within the limit.
_SLEW_MARGIN = 2e-3
_SLEW_STIFFNESS = 0.05
# The filter's kernel is cut off at this many standard deviations.
_KERNEL_REACH = 6


class Disc(NamedTuple):
    """Two controls that are the quadratures of one drive, and the bound on their norm."""

    first: int
    second: int
    radius: float


@dataclass(frozen=True, eq=False)
class Limits:
    """The arguments of `optimize_pulse` that restrict the pulse.

    Attributes:
        lower: Each control's least value, which is finite.
        upper: Each control's greatest value.
        phase_only: The pairs in `discs` stay on their circles.
        slew_rate: Each control's greatest |du/dt|, which may be infinite; or None.
    """

    lower: Array
    upper: Array
    discs: tuple[Disc, ...] = ()
    phase_only: bool = False
    bandwidth: float | None = None
    slew_rate: Array | None = None
    zero_ends: bool = False

    @cached_property
    def peaks(self) -> Array:
        """Each control's greatest magnitude."""
        return np.maximum(np.abs(self.lower), np.abs(self.upper))

    def overshoot(self, amplitudes: Array) -> float:
        """The factor by which a pulse passes its bounds and norms; at most 1 if it does not."""
        reach = np.where(amplitudes > 0, self.upper, self.lower)
        ratios = [np.abs(amplitudes) / np.maximum(np.abs(reach), 1e-9 * self.peaks)]
        ratios += [np.hypot(amplitudes[:, i], amplitudes[:, j]) / r for i, j, r in self.discs]
        return max(float(ratio.max()) for ratio in ratios)


class Parametrisation:
    """The map from `(segments, controls)` variables of order 1 to amplitudes within the limits.

    A bounded control is its variable times a constant. A disc has polar coordinates: a signed
    radius, and a phase. The bandwidth is a Gaussian filter, whose averages keep those bounds. Only
    the slew rate is no box: `penalty` enforces it nearly, and `within_slew_rate` exactly.

    Attributes:
        lower: The variables' lower bounds.
        upper: Their upper bounds.
        phases: A mask of the columns that are phases.
    """

    def __init__(self, limits: Limits, times: Array) -> None:
        self.limits, self.times = limits, times
        rows = np.ones((len(times) - 1, 1))
        self.lower, self.upper = (
            rows * ends / limits.peaks for ends in (limits.lower, limits.upper)
        )
        self.phases = np.zeros(len(limits.peaks), dtype=bool)
        for radial, angular, _ in limits.discs:
            self.phases[angular] = True
            self.lower[:, radial] = 1 if limits.phase_only else -1
        if limits.zero_ends:
            self.lower[[0, -1]] = self.upper[[0, -1]] = 0
        self.lower[:, self.phases], self.upper[:, self.phases] = -np.inf, np.inf
        self._filter = self._filter_adjoint = self._largest_jumps = None
        if limits.bandwidth is not None:
            self._filter = _gaussian_filter(times, limits.bandwidth, limits.zero_ends)
            self._filter_adjoint = self._filter.T.tocsr()
        if limits.slew_rate is not None and len(rows) > 1:
            self._largest_jumps = np.diff(middles(times))[:, None] * limits.slew_rate

    def clipped(self, variables: Array) -> Array:
        return np.clip(variables, self.lower, self.upper)

    def random(self, rng: np.random.Generator, rate: float) -> Array:
        """A random pulse, whose features are each about a quarter turn at the angular `rate`."""
        features = np.clip(rate * self.times[-1] * rng.uniform(0.3, 0.7), 3, len(self.times))
        marks = np.linspace(0, self.times[-1], int(features))
        knots = rng.uniform(-1, 1, (len(self.phases), len(marks)))
        knots[self.phases] = np.cumsum(2 * knots[self.phases], axis=1)
        wave = np.column_stack([np.interp(middles(self.times), marks, row) for row in knots])
        lower, upper = (np.where(self.phases, 0, ends) for ends in (self.lower, self.upper))
        variables = np.where(self.phases, wave, (lower + upper) / 2 + wave * (upper - lower))
        for disc in self.limits.discs:
            variables[:, disc.first] = 1 - np.abs(wave[:, disc.first]) / 2
            variables[:, disc.second] += rng.uniform(0, 2 * np.pi)
        return self.clipped(variables)

    def amplitudes(self, variables: Array) -> Array:
        unfiltered = self._cartesian(variables)
        filtered = unfiltered if self._filter is None else self._filter @ unfiltered
        # Only rounding is clipped.
        return np.minimum(np.maximum(filtered, self.limits.lower), self.limits.upper)

    def _cartesian(self, variables: Array) -> Array:
        amplitudes = variables * self.limits.peaks
        for radial, angular, _ in self.limits.discs:
            field = amplitudes[:, radial] * np.exp(1j * variables[:, angular])
            amplitudes[:, radial], amplitudes[:, angular] = field.real, field.imag
        return amplitudes

    def pull_back(self, variables: Array, gradient: Array) -> Array:
        """The chain rule: a gradient with respect to the amplitudes, for the variables."""
        if self._filter_adjoint is not None:
            gradient = self._filter_adjoint @ gradient
        pulled = gradient * self.limits.peaks
        for radial, angular, _ in self.limits.discs:
            turned = (pulled[:, radial] + 1j * pulled[:, angular]) * np.exp(
                -1j * variables[:, angular]
            )
            pulled[:, radial], pulled[:, angular] = turned.real, variables[:, radial] * turned.imag
        return pulled

    def variables(self, amplitudes: Array) -> Array:
        """The nearest variables whose pulse, before the filter, is `amplitudes`."""
        variables = amplitudes / self.limits.peaks
        for radial, angular, _ in self.limits.discs:
            field = variables[:, radial] + 1j * variables[:, angular]
            variables[:, radial], variables[:, angular] = np.abs(field), np.unwrap(np.angle(field))
        return self.clipped(variables)

    def penalty(self, amplitudes: Array) -> tuple[float, Array | float]:
        """A quadratic penalty on slewing too fast, and its gradient."""
        if self._largest_jumps is None:
            return 0.0, 0.0
        used = np.diff(amplitudes, axis=0) / self._largest_jumps
        excess = np.sign(used) * np.maximum(np.abs(used) - (1 - _SLEW_MARGIN), 0)
        forces = 2 * _SLEW_STIFFNESS * excess / self._largest_jumps
        return _SLEW_STIFFNESS * np.vdot(excess, excess), -np.diff(
            forces, axis=0, prepend=0, append=0
        )

    def slews_too_fast(self, amplitudes: Array) -> bool:
        jumps = self._largest_jumps
        return jumps is not None and bool(np.any(np.abs(np.diff(amplitudes, axis=0)) > jumps))

    def within_slew_rate(self, variables: Array) -> Array:
        """Flatten a pulse until it keeps to the slew rate."""
        if not self.slews_too_fast(self.amplitudes(variables)):
            return variables
        shape = variables = self.variables(self._cartesian(variables))
        flat = shape.mean(axis=0) * (self.phases | (not self.limits.zero_ends))
        for flattening in np.geomspace(1e-4, 1, 60):
            variables = self.clipped(shape + flattening * (flat - shape))
            if not self.slews_too_fast(self.amplitudes(variables)):
                break
        return variables


def middles(times: Array) -> Array:
    return (times[1:] + times[:-1]) / 2


def resampled(amplitudes: Array, times: Array, new_times: Array) -> Array:
    """The mean of a piecewise-constant pulse between other times. It is zero outside its own."""
    areas = np.cumsum(amplitudes * np.diff(times)[:, None], axis=0)
    running = [np.interp(new_times, times, np.r_[0, area]) for area in areas.T]
    return np.diff(np.transpose(running), axis=0) / np.diff(new_times)[:, None]


def _gaussian_filter(times: Array, bandwidth: float, zero_ends: bool) -> scipy.sparse.csr_array:
    """A low-pass filter that halves the power at `bandwidth`. Its rows are weighted averages."""
    deviation, centres = np.sqrt(np.log(2)) / (2 * np.pi * bandwidth), middles(times)
    scale, reach = np.sqrt(2) * deviation, _KERNEL_REACH * deviation
    starts = np.searchsorted(times[1:], centres - reach)
    counts = np.searchsorted(times[:-1], centres + reach) - starts
    pointers, rows = np.r_[0, np.cumsum(counts)], np.repeat(np.arange(len(centres)), counts)
    columns = np.arange(len(rows)) + (starts - pointers[:-1])[rows]
    left, right = (erf((times[columns + side] - centres[rows]) / scale) for side in (0, 1))
    gains = 1 / np.bincount(rows, right - left)
    if zero_ends:
        # The filter's own step response takes the pulse to zero.
        gains *= erf((centres - centres[0]) / scale) * erf((centres[-1] - centres) / scale)
    return scipy.sparse.csr_array(((right - left) * gains[rows], columns, pointers))
