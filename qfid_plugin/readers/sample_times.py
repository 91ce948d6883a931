"""The sample rate of a trace, from its times or from the user."""

import re

import numpy as np

from .. import _checks
from .._types import Array
from .columns import time_column
from .data_table import ColumnValues
from .header import Header
from .noise_units import FREQUENCY, TIME
from .unit_choice import axis_unit

# A gap of one sample is an error of 1; times rounded in print are off by less than this.
_STEP_TOLERANCE = 0.25
_RATE_TOLERANCE = 0.1
_RATE = re.compile(r"(?i)sampl\w*[ _]?(?:rate|freq\w*)\W+(\d+(?:\.\d+)?(?:e[-+]?\d+)?)\W*(\w+)")
_INTERVAL_NAME = (
    r"sampl\w*[ _]?(?:interval|period)|time[ _]?step|x?[ _]?increment|delta[ _]?[xt]|dt"
)
_INTERVAL = re.compile(
    rf"(?i)\b(?:{_INTERVAL_NAME})\b\W*?(\d*\.?\d+(?:e[-+]?\d+)?)(?![.,]?\d) ?([^\W\d]*)"
)
# Where the times of this century lie, if they are in one of these units.
_EPOCHS = {
    (3.6e4, 7.5e4): "days, as a modified Julian date or a spreadsheet's date is",
    (7.3e5, 7.7e5): "days, as a MATLAB date is",
    (2.45e6, 2.48e6): "days, as a Julian date is",
    (9e11, 4e18): "ms, µs or ns since 1970",
}


def rate_of_times(
    header: Header, column: int, rows: ColumnValues, given: str | None, default: str | None
) -> float:
    """The rate in Hz. `given` and `default` are units, as in `axis_unit`."""
    times = rows.columns.pop(0)
    if step := _step_as_clock(header, column, times, given):
        raise ValueError(
            f"the times, from {times[0]:06.0f} on, look like clock times written as HHMMSS, "
            f"{step:.6g} s apart. If they are, pass sample_rate={1 / step:.6g} and the column of "
            "values as columns. If not, pass units=(time unit, other unit)"
        )
    unit = _seconds_per_unit(header, column, given, default)
    rate = _even_rate(times, rows) / unit
    if not (given or column in header.table.stamps or header.stated_unit(column, TIME)):
        _check_assumed_seconds(header, times[0], rate)
    return rate


def check_given_rate(header: Header, value_column: int, rate: float) -> None:
    """Warn if `sample_rate` overrides the file."""
    if problem := _differing_rate(header, rate) or _differing_times(header, value_column, rate):
        _checks.warn(
            f"The trace is read at {rate:g} Hz, as sample_rate says, but {problem}.", UserWarning
        )


def _seconds_per_unit(header: Header, column: int, given: str | None, default: str | None) -> float:
    if column not in header.table.stamps:
        return axis_unit(header, column, given, default).factor
    if given is not None and TIME.parse(given) != TIME.parse("s"):
        raise ValueError(f"units gives the time in {given!r}, but the file has clock times")
    return 1.0


def _step_as_clock(header: Header, column: int, times: Array, given: str | None) -> float | None:
    """The step in seconds, if the numbers may be HHMMSS and would then mean something else."""
    if column in header.table.stamps:
        return None
    if not any(re.search("(?i)hhmmss", text) for _, text in header.lines):
        stated = header.stated_unit(column, TIME)
        is_settled = given or (stated and stated.unit and stated.certain)
        # A date may come first, with a year of two or four digits.
        if is_settled or header.table.digits(column) not in (5, 6, 12, 14):
            return None
    hours, minutes, seconds = times % 1e6 // 1e4, times % 1e4 // 100, times % 100
    if hours.max() >= 24 or max(minutes.max(), seconds.max()) >= 60:
        return None
    steps = np.abs(np.diff(np.unwrap(3600 * hours + 60 * minutes + seconds, period=86400)))
    step = float(steps.mean())
    is_even = np.ptp(steps) < 2 * _STEP_TOLERANCE * step
    return step if is_even and np.abs(np.diff(times)).max() > 1.5 * step else None


def _even_rate(times: Array, rows: ColumnValues) -> float:
    """Samples per unit of `times`. Reversing time leaves a spectrum as it is."""
    deviations = np.diff(times)
    usual = np.median(deviations)
    deviations -= usual
    problem = (
        "the time step differs from the others, but Welch's estimate needs even sampling. Pick an "
        "even stretch with lines=(first, last). If the times are only rounded or logged late, "
        "pass sample_rate and columns"
    )
    rows.require(np.abs(deviations, out=deviations) < _STEP_TOLERANCE * abs(usual), problem, 1)
    step = (times[-1] - times[0]) / (len(times) - 1)
    deviations = np.linspace(times[0], times[-1], len(times))
    deviations -= times
    allowed = max(1, 1e-3 * len(times)) * abs(step)
    rows.require(np.abs(deviations, out=deviations) < allowed, problem)
    return float(1 / abs(step))


def _check_assumed_seconds(header: Header, first_time: float, rate: float) -> None:
    """For times without a unit, which were taken to be in seconds."""
    advice = "Pass units=(time unit, other unit)"
    if rate == 1:
        advice += " or, if they count the rows, pass sample_rate and columns"
    if stated := _differing_rate(header, rate):
        raise ValueError(f"{stated}, but times in seconds give {rate:g} Hz. {advice}")
    # An oscilloscope may number its rows, and give their spacing in a column of the header.
    mention = _mention_of_interval(header) if rate == 1 else None
    if mention and not _INTERVAL.search(mention.string):
        raise ValueError(
            f"the times go up by 1 with no unit, and the header mentions {mention[0]!r}. {advice}"
        )
    for (low, high), unit in _EPOCHS.items():
        if low < first_time < high:
            _checks.warn(
                f"The times have no unit and are read in seconds, but {first_time:.12g} could be "
                f"in {unit}. {advice}.",
                UserWarning,
            )


def _mention_of_interval(header: Header) -> re.Match[str] | None:
    words = (re.search(rf"(?i)\b(?:{_INTERVAL_NAME})\b", text[:200]) for _, text in header.lines)
    return next(filter(None, words), None)


def _differing_rate(header: Header, rate: float) -> str | None:
    for line, text in header.lines:
        if (match := _RATE.search(text[:200])) and (unit := FREQUENCY.parse(match[2])):
            stated = float(match[1]) * unit.factor
            if abs(stated - rate) > _RATE_TOLERANCE * rate:
                return f"line {line} states a sample rate of {stated:g} Hz"
        if (match := _INTERVAL.search(text[:200])) and (unit := TIME.parse(match[2] or "s")):
            interval = float(match[1]) * unit.factor
            if interval and abs(interval * rate - 1) > _RATE_TOLERANCE:
                return f"line {line} states a sample interval of {match[1]} {match[2]}".strip()
    return None


def _differing_times(header: Header, value_column: int, rate: float) -> str | None:
    if (found := time_column(header, value_column)) is None:
        return None
    column, holds_times = found
    try:
        (times,) = header.table.read({TIME: column}).columns
        step = _step_as_clock(header, column, times, None)
        if step and abs(step * rate - 1) < 0.01:
            return None
        unit = _seconds_per_unit(header, column, None, "s") if holds_times else 1.0
    except ValueError:
        return None  # Times that cannot be read are a reason to pass sample_rate.
    # Rounded times repeat and then jump, so the usual step is taken among the nonzero ones.
    steps = np.abs(np.diff(times)) * unit
    if not steps.any():
        return None
    if (steps == 1).all() and not header.stated_unit(column, TIME) and _mention_of_interval(header):
        return None  # They count the rows.
    usual, expected = np.median(steps[steps > 0]), len(steps) / rate
    if holds_times and abs(steps.sum() - expected) > 0.01 * expected + usual:
        return f"its times give {len(steps) / steps.sum():g} Hz on average"
    return "its times have gaps" if steps.max() > 1.75 * usual else None
