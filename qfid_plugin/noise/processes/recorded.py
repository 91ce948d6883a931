"""Noise paths that were measured, or simulated elsewhere."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks
from ..._checks import real_array
from ..._types import Array
from ..increments.increment_laws import Increments, Writer
from ..mapped.field_function import FieldFunction
from ..random.normals import Normals, blocked
from ..random.routines import Routines
from ..random.seeds import Seeds
from .abstract import IncrementBasedNoise, NoiseProcess
from .base import summands
from .composite import MappedNoise, SummedNoise

_KINDS = ("field", "phase")
# A run may outlast its recording by this fraction, which is rounding in their times.
_ROUNDING = 1e-9
_CHUNK_ENTRIES = 2**20


@dataclass(frozen=True, init=False, eq=False, repr=False)
class RecordedNoise(IncrementBasedNoise):
    """Your own paths. By default each runs once, in order: row i of `samples` belongs to path i.

    The recording's first time is the start of the run, and it must last at least as long. Any
    mean in the paths is kept, and counts as noise.

    Args:
        times: When the values were taken, increasing.
        paths: One path in each row, with a value for each time.
        kind: `"field"` for b in rad/time, held until the next time, so that the last value is not
            used. `"phase"` for the angle X in radians, joined by straight lines.

    Examples:
        >>> import qfid_plugin as qf
        >>> noise = qf.RecordedNoise([0, 1, 2], [[1, 3, 0], [-1, -3, 0]], kind="field")
        >>> print(noise.variance(2.0))
        16.0
    """

    times: Array
    paths: Array
    kind: str

    def __init__(
        self, times: ArrayLike, paths: ArrayLike, *, kind: Literal["field", "phase"]
    ) -> None:
        _checks.one_of("kind", kind, _KINDS)
        taken, values = real_array("times", times), real_array("paths", paths)
        if taken.ndim != 1 or len(taken) < 2 or np.any(np.diff(taken - taken[0]) <= 0):
            raise ValueError("times must list at least two times, and increase strictly")
        if values.ndim != 2 or not len(values) or values.shape[1] != len(taken):
            raise ValueError(
                f"paths must hold one path in each row, with a value for each of the {len(taken)} "
                f"times, but has shape {values.shape}. To cut one long trace into paths, use "
                "RecordedNoise.from_trace."
            )
        self.__dict__.update(
            times=_checks.read_only(taken), paths=_checks.read_only(values), kind=kind
        )

    @classmethod
    def from_trace(
        cls,
        samples: ArrayLike,
        sample_rate: float,
        duration: float,
        *,
        kind: Literal["field", "phase"],
        period: float | None = None,
    ) -> "RecordedNoise":
        """Cut one long trace into consecutive shots. What is left at its end is not used.

        Standard errors assume independent shots, so this warns if neighbouring ones are alike.

        Args:
            samples: Evenly spaced values of the field or the phase.
            sample_rate: Samples per unit time.
            duration: The length of a shot, which is rounded up to whole samples.
            kind: As in `RecordedNoise`.
            period: The time from the start of one shot to the start of the next, rounded up
                likewise. By default there is no gap between shots.

        Examples:
            >>> import numpy as np, qfid_plugin as qf
            >>> trace = np.random.default_rng(0).normal(size=1000)
            >>> qf.RecordedNoise.from_trace(trace, sample_rate=10, duration=2, kind="field")
            <RecordedNoise: 50 paths of the field, at 21 times over 2>
        """
        trace, rate = real_array("samples", samples), sample_rate
        rate, length = _checks.positive("sample_rate", rate), _checks.positive("duration", duration)
        spacing = length if period is None else _checks.positive("period", period)
        if spacing < length:
            raise ValueError(
                f"period must be at least the duration, {duration}, got {period}: shots that "
                "overlap are not independent"
            )
        if trace.ndim != 1 or not len(trace):
            raise ValueError(f"samples must be one series of values, got shape {trace.shape}")
        if _checks.one_of("kind", kind, _KINDS) == "field":
            # The last value is held for one more sample.
            trace = np.r_[trace, trace[-1]]
        steps, stride = (int(np.ceil(x * rate * (1 - _ROUNDING / 2))) for x in (length, spacing))
        if steps >= len(trace):
            raise ValueError(
                f"samples lasts {(len(trace) - 1) / rate:.6g}, less than duration = {duration}"
            )
        shots = np.lib.stride_tricks.sliding_window_view(trace, steps + 1)[::stride]
        recording = cls(np.arange(steps + 1) / rate, shots, kind=kind)
        _warn_if_alike(recording._angles[:, -1])
        return recording

    @property
    def _has_finite_field(self) -> bool:  # type: ignore[override]
        return self.kind == "field"

    @cached_property
    def _elapsed(self) -> Array:
        return self.times - self.times[0]

    @cached_property
    def _angles(self) -> Array:
        """X_t − X_0, shaped like `paths`."""
        if self.kind == "phase":
            return self.paths - self.paths[:, :1]
        steps = self.paths[:, :-1] * np.diff(self.times)
        return np.c_[np.zeros(len(steps)), np.cumsum(steps, axis=1)]

    def _on(self, times: Array) -> "_RecordedIncrements":
        if np.max(times, initial=0) > self._elapsed[-1] * (1 + _ROUNDING):
            raise ValueError(
                f"{self!r} is shorter than the run, which lasts {np.max(times):.12g}. Shorten the "
                "run, or record longer paths."
            )
        return _RecordedIncrements(self._elapsed, self._angles, times)

    def _moments(self, t: ArrayLike) -> Array:
        """The mean and the variance over the paths, along a first axis."""
        times = real_array("t", t)
        if np.any(times < 0):
            raise ValueError("t must not be negative")
        pieces = np.array_split(times.ravel(), 1 + times.size * len(self.paths) // _CHUNK_ENTRIES)
        angles = (self._on(piece).angles(slice(None), slice(None)) for piece in pieces)
        return np.hstack([(x.mean(axis=0), x.var(axis=0)) for x in angles]).reshape(2, *times.shape)

    def variance(self, t: ArrayLike) -> Array:
        """v(t) = Var(X_t − X_0), over the recorded paths."""
        return self._moments(t)[1]

    def _mean_angle_at(self, times: Array) -> Array:
        return self._moments(times)[0]

    def _mapped_by(self, function: FieldFunction) -> NoiseProcess:
        held = function(self.paths[:, :-1])
        return RecordedNoise(self.times, np.c_[held, held[:, -1]], kind="field")

    def _increments(self, grid: Array) -> Increments:
        return self._on(grid)

    def _recorded_counts(self) -> tuple[int, ...]:
        return (len(self.paths),)

    def _is_identically_zero(self, duration: float) -> bool:
        return not self._angles.any()

    def _identifying_arrays(self, times: Array) -> list[Array]:
        return [self._elapsed, self._angles @ np.cos(np.arange(len(self.times)))]

    def __repr__(self) -> str:
        return (
            f"<RecordedNoise: {len(self.paths)} paths of the {self.kind}, at {len(self.times)} "
            f"times over {self._elapsed[-1]:.6g}>"
        )


def _warn_if_alike(totals: Array) -> None:
    deviations = totals - totals.mean()
    if (square := deviations @ deviations) > 1e-24 * (totals @ totals):
        correlation = deviations[1:] @ deviations[:-1] / square
        if correlation > max(0.2, 3 / np.sqrt(len(totals))):
            _checks.warn(
                f"Neighbouring shots of this trace have a correlation of {correlation:.2f}, so the "
                "standard errors of a result will be too small. A longer period spaces them out."
            )


class _RecordedIncrements(Increments):
    """Trajectory i takes row i. Pilot runs may ask for more, and start again from the first row."""

    def __init__(self, times: Array, angles: Array, grid: Array) -> None:
        self._angles = angles
        self._before = np.minimum(np.searchsorted(times, grid, "right"), len(times) - 1) - 1
        self._fractions = (grid - times[self._before]) / np.diff(times)[self._before]

    def angles(self, rows: Array | slice, points: slice) -> Array:
        """X on these paths at these points of the grid."""
        chosen = (
            np.arange(len(self._angles))[rows, None] if isinstance(rows, slice) else rows[:, None]
        )
        left, right = (self._angles[chosen, self._before[points] + shift] for shift in (0, 1))
        return left + self._fractions[points] * (right - left)

    @cached_property
    def variances(self) -> Array:
        spread_out = slice(None, None, 1 + len(self._angles) * len(self._before) // _CHUNK_ENTRIES)
        return np.mean(np.diff(self.angles(spread_out, slice(None))) ** 2, axis=0)

    @property
    def held_rows(self) -> int:
        return 1

    def writer(self, normals: Normals, routines: Routines) -> Writer:
        rows = normals.seeds.indices() % len(self._angles)

        def write(out: Array, steps: slice) -> None:
            out[:] = blocked(np.diff(self.angles(rows, slice(steps.start, steps.stop + 1))).T)

        return write


def recorded_count(processes: Iterable[NoiseProcess]) -> int | None:
    """How many paths the recordings in these processes hold, or None if there are none."""
    counts = sorted({count for process in processes for count in process._recorded_counts()})
    if len(counts) > 1:
        raise ValueError(
            "Recordings run together, row by row, so they must hold the same number of paths, "
            f"but these hold {' and '.join(map(str, counts))}"
        )
    return counts[0] if counts else None


def recorded_times(process: NoiseProcess) -> Array:
    """The elapsed times at which any recording in this process may change its field."""
    if isinstance(process, RecordedNoise):
        return process._elapsed
    if isinstance(process, MappedNoise):
        return recorded_times(process.source)
    if process._recorded_counts():
        return np.unique(np.concatenate([recorded_times(part) for _, part in summands(process)]))
    return np.empty(0)


def require_recorded_rows(processes: Iterable[NoiseProcess], seeds: Seeds) -> None:
    """Raise unless every trajectory of these seeds has a recorded path of its own."""
    if (count := recorded_count(processes)) is None:
        return
    if len(seeds) > count:
        raise ValueError(
            f"ntraj = {len(seeds)} is more than the {count} recorded paths, and a repeated path "
            "is not a new sample. Leave ntraj out to run each once."
        )
    rows = seeds.indices()
    if rows.max() >= count or len(np.unique(rows)) < len(rows):
        raise ValueError(
            "With RecordedNoise, seeds must be a single seed, or taken from the seeds of one "
            "result of this recording: trajectory i of a seed takes row i of the recording."
        )


def split_recorded(process: NoiseProcess) -> tuple[NoiseProcess, NoiseProcess]:
    """The process with only the even rows of its recordings, and with only the odd ones."""
    return _with_rows(process, slice(0, None, 2)), _with_rows(process, slice(1, None, 2))


def _with_rows(process: NoiseProcess, rows: slice) -> NoiseProcess:
    if isinstance(process, RecordedNoise):
        return replace(process, paths=process.paths[rows])
    if isinstance(process, MappedNoise):
        return replace(process, source=_with_rows(process.source, rows))
    if process._recorded_counts():
        return SummedNoise(tuple((f, _with_rows(part, rows)) for f, part in summands(process)))
    return process
