"""What a table of a spectrum means between its rows.

Rows that sample a smooth curve are joined by power laws. An analyser's rows are bins instead: each
holds the power S·Δf. A power law from a high bin to a low one falls at once, and loses most of a
line and 8% of unaveraged noise. Straight lines keep every bin's power, as the trapezoid rule does.

The two are told apart by the *bend* of a row: the logarithm of its ratio to the power law through
its neighbours. A power law misses about a sixth of the bend, as a fraction of the power there. Rows
are bins throughout a stretch of bent rows that holds a line or noise. A curve that only rises or
only falls is never taken for bins.
"""

import numpy as np
from scipy.ndimage import binary_dilation, binary_opening, binary_propagation, minimum_filter1d

from ... import _checks
from ..._types import Array

INTERPOLATIONS = ("auto", "power-law", "linear")
# On an even grid a line shows as a bend this sharp, or as a fall within this many rows of a peak.
_SHARP_BEND, _LINE_REACH = 0.25, 10
# On an uneven grid it must be narrower than a step, since smooth curves are often sampled coarsely.
_UNRESOLVED_BEND = 0.5
# A stretch ends where the bends stay below this.
_LEAST_BEND = 0.01
# Fewer steps in a row, or uneven ones past this fraction of their frequency, are not bins.
_LEAST_STEPS, _WIDEST_UNEVEN_STEP = 4, 0.05
# Unaveraged noise hardly ever stands this far above its median.
_LINE_OVER_MEDIAN = 30


def joined(frequencies: Array, psd: Array, interpolation: str) -> tuple[Array, Array, Array]:
    """The rows to interpolate, and for each step whether it is a straight line."""
    if interpolation != "auto" or len(psd) < 3:
        return frequencies, psd, np.full(len(psd) - 1, interpolation == "linear")
    centres = unrounded(frequencies)
    straight = _between_bins(centres, psd)
    if not straight.any():
        return frequencies, psd, straight
    # A bin at either end of the table reaches half a step past its row.
    if straight[-1]:
        centres = np.r_[centres, 1.5 * centres[-1] - centres[-2] / 2]
        psd, straight = np.r_[psd, psd[-1]], np.r_[straight, True]
    if straight[0] and centres[0] > 0:
        centres = np.r_[max(1.5 * centres[0] - centres[1] / 2, 0), centres]
        psd, straight = np.r_[psd[0], psd], np.r_[True, straight]
    return centres, psd, straight


def warn_of_line_at_joint(frequencies: Array, psd: Array) -> None:
    """Where two spans meet, a table does not show which of their widths a bin has."""
    steps = np.diff(unrounded(frequencies))
    wide, narrow = np.maximum(steps[1:], steps[:-1]), np.minimum(steps[1:], steps[:-1])
    # Rounding makes steps differ too, but then they differ again and again.
    changes = wide > 1.5 * narrow
    joints = changes & (np.convolve(changes, np.ones(9))[4:-4] <= 2)
    if joints.any():
        straight = _between_bins(frequencies, psd)
        joints &= straight[:-1] & straight[1:]
    for row in np.flatnonzero(joints) + 1:
        if psd[row] > _LINE_OVER_MEDIAN * np.median(psd[max(row - 10, 0) : row + 11]):
            _checks.warn(
                f"A line lies at {frequencies[row]:.6g}, where the step between rows changes from "
                f"{steps[row - 1]:.3g} to {steps[row]:.3g}. Its bin is given the mean of those "
                "widths, so its power is uncertain. Join the spans away from the line."
            )
            return


def warn_of_bins_as_curve(frequencies: Array, psd: Array) -> None:
    """Too coarse a grid, or the table's end, can keep a line or noise from being taken for bins."""
    if len(psd) < 16 or frequencies[0] <= 0 or not psd.all():
        return
    spans, rises = np.diff(np.log(frequencies)), np.diff(np.log(psd))
    curve = ~_between_bins(unrounded(frequencies), psd)
    # How far each row stands above both its neighbours, or above the trend that reaches an end.
    slopes = rises / spans
    ends = -rises[0] + min(slopes[1], 0) * spans[0], rises[-1] - max(slopes[-2], 0) * spans[-1]
    heights = np.r_[ends[0], np.minimum(rises[:-1], -rises[1:]), ends[1]]
    heights *= np.r_[curve[0], curve] & np.r_[curve, curve[-1]]
    # A first step this wide is no bin, which would reach below zero.
    heights[0] *= frequencies[1] < 3.1 * frequencies[0]
    is_noisy = np.sum(heights > _UNRESOLVED_BEND) > max(4, len(psd) / 8)
    if is_noisy or heights.max() > np.log(_LINE_OVER_MEDIAN):
        _checks.warn(
            f"The spectrum has a one-row peak at {frequencies[heights.argmax()]:.6g}, yet its rows "
            "there are joined as a smooth curve, which loses the power of an analyser's bins. "
            "Choose interpolation='linear' for bins, or 'power-law' for a curve, in SpectralNoise."
        )


def unrounded(frequencies: Array) -> Array:
    """Evenly spaced frequencies, if these are such but for rounding, which alters bins' widths."""
    if len(frequencies) < 16:
        return frequencies
    changes = np.diff(frequencies, 2)
    places = np.arange(len(frequencies)) - (len(frequencies) - 1) / 2
    step = np.sum(places * frequencies) / np.sum(places**2)
    even = frequencies.mean() + step * places
    # Rounding changes many steps, both ways, and by more than it moves any row.
    jitter = min(changes.max(), -changes.min())
    is_frequent = np.sum(np.abs(changes) > jitter / 4) > max(4, len(changes) / 20)
    if is_frequent and 1e-6 * step < np.abs(frequencies - even).max() < jitter and even[1] > 0:
        return np.r_[max(even[0], 0) if frequencies[0] else 0, even[1:]]
    return frequencies


def _between_bins(frequencies: Array, psd: Array) -> Array:
    steps, left = np.diff(frequencies), frequencies[:-1]
    relative = steps / np.where(left > 0, left, steps)
    # On a logarithmic grid each step exceeds the one before by the fraction `relative`.
    alike = np.abs(np.diff(steps)) < 0.25 * steps[:-1] * np.minimum(relative[:-1], 0.25)
    alike = binary_opening(alike, np.ones(_LEAST_STEPS - 1))
    # No bin reaches below zero.
    even = (np.r_[alike, False] | np.r_[False, alike]) & (relative < 2.1)
    close = binary_opening(even | (relative < _WIDEST_UNEVEN_STEP), np.ones(_LEAST_STEPS))

    levels = np.log(np.maximum(psd, np.finfo(float).tiny))
    spans, rises = np.log1p(relative), np.diff(levels)
    bends = (rises[:-1] * spans[1:] - rises[1:] * spans[:-1]) / (spans[:-1] + spans[1:])
    peaks = (rises[:-1] > 0) & (rises[1:] <= 0)
    # The top of a line may be flat, or in the first row, so on an even grid a shoulder will do.
    on_even = (peaks & _stands_out(levels)[1:-1]) | ((bends > _SHARP_BEND) & peaks.any())
    marks = np.where(even[:-1] & even[1:], on_even, peaks & (bends > _UNRESOLVED_BEND))
    # A row in noise, or on the flank of a line, may lie on a power law by chance.
    bent = binary_dilation(np.abs(bends) > _LEAST_BEND)
    rough = close & (np.r_[bent, False] | np.r_[False, bent])
    return binary_propagation(rough & (np.r_[marks, False] | np.r_[False, marks]), mask=rough)


def _stands_out(levels: Array) -> Array:
    """Whether the spectrum falls to a third on both sides of each row, or the table ends."""
    lowest = minimum_filter1d(np.pad(levels, _LINE_REACH, "minimum"), _LINE_REACH + 1)
    half = _LINE_REACH // 2
    return levels - np.maximum(lowest[half : -3 * half], lowest[3 * half : -half]) > np.log(3)
