"""Numbers that can be read, but are unlikely to be the noise that their header says they are."""

import numpy as np

from .. import _checks
from .._types import Array
from .data_table import ColumnValues
from .noise_units import Unit

# SCPI instruments write 9.9e37 for an overload, and 9.91e37 for a missing value.
_NO_READING = (9.89e37, 9.92e37)
_BLOCK = 2**16
# A step this many times the usual one is a glitch.
_GLITCH = 30


def check_spectrum(frequencies: Array, values: Array, unit: Unit, spelt: str) -> None:
    """The frequencies are in Hz, and ascend."""
    # Real noise passes 0 dB only close to the carrier, where it falls steeply.
    never_negative = values.min() >= 0 and values[-1] > values[0] - 3
    if unit.form == "dB" and unit.kind != "other" and never_negative:
        _checks.warn(
            f"Every level is at least 0 {spelt}, which is more noise than carrier. If the numbers "
            "are linear or lack their minus sign, convert them.",
            UserWarning,
        )
    if unit.form == "dB" and 1e6 < frequencies[0] > 0.9 * frequencies[-1]:
        _checks.warn(
            f"The frequencies, {frequencies[0]:.9g} to {frequencies[-1]:.9g} Hz, are read as "
            "offsets from the carrier. If they include the carrier's frequency, subtract it.",
            UserWarning,
        )


def require_readings(rows: ColumnValues) -> None:
    values, (low, high) = rows.columns[-1], _NO_READING
    if max(values.max(), -values.min()) > low:
        rows.require(
            (np.abs(values) < low) | (np.abs(values) > high),
            "9.9e37 is an instrument's code for an overload or a missing value. Remove the row, "
            "or pick a stretch without it with lines=(first, last)",
        )


def require_unwrapped(rows: ColumnValues, radians: float) -> None:
    """For a phase whose unit is this many radians."""
    phases = rows.columns[-1]
    if (spread := np.ptp(phases) * radians) > 2.01 * np.pi:
        return
    steps = np.diff(phases)
    steps *= radians
    # An arctangent wraps modulo π, and a quadrature Costas loop modulo π/2.
    for period, name in ((np.pi, "π"), (np.pi / 2, "π/2")):
        if 0.5 * period < spread < 1.01 * period:
            turns = np.exp(2j * np.pi / period * steps[:_BLOCK])
            jumps = np.abs(steps - np.angle(turns.mean()) * period / (2 * np.pi))
            # Wraps are near a whole period, where the largest steps of mere noise are near half.
            if (wraps := jumps > period / 2).any() and np.median(jumps[wraps]) > 0.75 * period:
                problem = f"the phase seems wrapped modulo {name}. Unwrap it with that period first"
                rows.require(~wraps, problem, first_row=1)
    smooth = np.abs(steps, out=steps) < np.pi
    rows.require(smooth, "the phase jumps by more than π. Unwrap it first", first_row=1)


def check_trace(rows: ColumnValues) -> None:
    values = rows.columns[-1]
    if not np.ptp(values):
        _checks.warn(
            f"Every value of the trace is {values[0]:g}, so it has no noise. If that is the wrong "
            "column, pass columns.",
            UserWarning,
        )
        return
    stride = 1 + len(values) // _BLOCK
    steps = values[1::stride] - values[:-1:stride]
    slope, resolution = np.median(steps), np.spacing(np.median(np.abs(values[::stride])))
    if 0 < steps.std() < 3 * resolution and np.spacing(abs(slope)) < 1e-6 * resolution:
        _checks.warn(
            f"Values near {values[0]:.3g} are rounded to {resolution:.2g} when read, which adds to "
            "their noise. Remove their common leading digits in the file.",
            UserWarning,
        )
    moves = np.abs(steps - slope)
    moves = moves[moves > 8 * np.spacing(np.abs(values[1::stride]) + np.abs(values[:-1:stride]))]
    if not len(moves):
        return
    # The standard deviation of normal steps, from their lower quartile: dropouts may be many.
    usual = np.quantile(moves, 0.25) / 0.32
    for start in range(0, len(values) - 1, _BLOCK):
        jumps = np.abs(np.diff(values[start : start + _BLOCK + 1]) - slope)
        if jumps.max() > _GLITCH * usual:
            _checks.warn(
                f"The trace jumps by {jumps.max() / usual:.2g} times its usual step at "
                f"{rows.place(start + int(jumps.argmax()) + 1)}, which counts as noise. If that is "
                "a dropout or a lost lock, pick a stretch without it with lines=(first, last).",
                UserWarning,
            )
            return
