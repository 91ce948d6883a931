"""Scan a user's function of time for pulses, and fit it, as far as calling it can reveal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ... import _checks
from ..._types import Array
from ..coefficients import Coefficient
from ..fitting import Sampler, briefest_pulse, fit, scan_times
from ..singularities import FilledFunction, UndefinedAt, require_bounded
from . import landmarks

# A misfit counts as a missed pulse above this fraction of the area of the whole function.
_HIDDEN_AREA = 1e-8
# How far from each breakpoint to look, as fractions of the run.
_BREAKPOINT_DISTANCES = 4.0 ** -np.arange(5, 24)
# What Python raises where NumPy would return NaN or infinity, or at the very end of a table.
UNDEFINED = (ArithmeticError, ValueError, IndexError)
GIVE_BREAKPOINTS = "give its start and end, or its centre, in breakpoints="


class Timeline(NamedTuple):
    """The output times, and the times at which the user says that a function changes quickly."""

    times: Array
    breakpoints: Array

    def near_breakpoints(self) -> Array:
        """Times between the breakpoints, and ever closer to each from both sides."""
        start, stop, marks = self.times[0], self.times[-1], self.breakpoints
        offsets = (stop - start) * np.r_[-_BREAKPOINT_DISTANCES, _BREAKPOINT_DISTANCES]
        near = np.r_[(marks[:, None] + offsets).ravel(), (marks[1:] + marks[:-1]) / 2]
        return near[(near > start) & (near < stop)]


class GuardedFunction:
    """A user's function of time that returns NaN where it is undefined, and names other errors."""

    def __init__(self, name: str, function: Callable[[float], Any]) -> None:
        self.name, self.function = name, function
        self.last_error: Exception | None = None

    def __call__(self, t: float) -> Any:
        try:
            return self.function(t)
        except UNDEFINED as error:
            self.last_error = error
            return np.nan
        except Exception as error:
            raise ValueError(f"{self.name} could not be evaluated: {error!r}") from error

    def undefined(self, t: float) -> ValueError:
        """The error to raise for a time at which the function has no finite value."""
        self.last_error = None
        with np.errstate(all="ignore"):
            self(t)
        if self.last_error is None:
            return ValueError(f"{self.name} is NaN or infinite at t = {t:.6g}")
        error = ValueError(
            f"{self.name} could not be evaluated at t = {t:.6g}: {self.last_error!r}"
        )
        error.__cause__ = self.last_error
        return error


def fit_samples(
    given: GuardedFunction,
    sample: Sampler,
    timeline: Timeline,
    knots: Array,
    counts: tuple[int, int, int],
) -> tuple[list[Coefficient], bool]:
    """Fit what `sample` makes of the function `given`. Also say if it was constant.

    `knots` are times at which pieces start. `counts` are the evaluations in the first scan, in a
    second one if that saw no change, and at most.
    """
    filled = FilledFunction(sample, timeline.times[0], timeline.times[-1])
    try:
        with np.errstate(all="ignore"):
            return _scan_and_fit(given, filled, timeline, knots, counts)
    except UndefinedAt as undefined:
        time = undefined.time
    raise given.undefined(time)


def _scan_and_fit(
    given: GuardedFunction,
    sample: FilledFunction,
    timeline: Timeline,
    knots: Array,
    counts: tuple[int, int, int],
) -> tuple[list[Coefficient], bool]:
    """Scan until the points lie closer than the briefest pulse that is not at a breakpoint."""
    (count, deep, most), name, times = counts, given.name, timeline.times
    duration, hidden = times[-1] - times[0], np.empty(0)
    marks = timeline.breakpoints - times[0]
    while True:
        scan = scan_times(times, count, np.r_[hidden, timeline.near_breakpoints()])
        values = sample.scan(scan)
        flat = bool(np.all(values == values[0]))
        if flat and count < deep:
            count = deep
            continue
        coefficients = fit(name, sample, scan, values, knots if len(knots) else None)
        if not len(hidden) and len(hidden := _hidden(sample, given.function, coefficients, times)):
            continue
        require_bounded(coefficients, times[0], times[-1])
        spacing = duration / count
        widths = (briefest_pulse(c, spacing, knots - times[0], marks) for c in coefficients)
        briefest = min(widths, default=np.inf)
        if briefest == np.inf:
            return coefficients, flat
        if 1.5 * duration / briefest > most:
            _checks.warn(
                f"{name} has a pulse of width {briefest:.2g}, too brief to search the whole run "
                f"for. Others like it are missed. For each such pulse, {GIVE_BREAKPOINTS}."
            )
            return coefficients, flat
        count = int(1.5 * duration / briefest) + 1


def _hidden(sample: Sampler, given: Any, fitted: list[Coefficient], times: Array) -> Array:
    """Times near the function's landmarks where it has a pulse that the fit lacks."""
    probes, distances = landmarks.probes(given, times[0], times[-1])
    misfit = sample(probes)
    for column, coefficient in zip(misfit.T, fitted, strict=False):
        column -= coefficient(probes - times[0])
    # By area, since rounding can be large in a sliver beside a point such as x = 0 of sin(x)/x.
    areas = np.abs(misfit).max(axis=1, initial=0.0) * distances
    return probes[areas > _HIDDEN_AREA * sum(coefficient.area for coefficient in fitted)]
