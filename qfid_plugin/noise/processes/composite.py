"""Sums, multiples and functions of noise processes."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._types import Array
from ..increments.increment_laws import (
    CombinedIncrements,
    GaussianIncrements,
    Increments,
)
from ..increments.telegraph_increments import summed
from ..mapped.field_function import FieldFunction
from ..mapped.mapped_increments import MappedIncrements
from ..mapped.substep_control import SubstepControl
from ..mapped.substep_field import SubstepField
from .abstract import GaussianNoise, IncrementBasedNoise, NoiseProcess


@dataclass(frozen=True, repr=False)
class SummedNoise(IncrementBasedNoise):
    """Σ factor · X over independent processes: what `+` and `*` return."""

    parts: tuple[tuple[float, NoiseProcess], ...]

    def variance(self, t: ArrayLike) -> Array:
        if len(self._recorded_counts()) > 1:
            # Recordings run row by row together, so they need not be independent.
            return NoiseProcess.variance(self, t)
        return np.sum([f**2 * part.variance(t) for f, part in self.parts], axis=0)

    @property
    def white_rate(self) -> float | None:
        total = 0.0
        for factor, part in self.parts:
            if part.white_rate is None:
                return None
            total += factor**2 * part.white_rate
        return total

    def lindblad_rate(self, duration: float) -> float:
        if len(self._recorded_counts()) > 1:
            return super().lindblad_rate(duration)
        return sum(f**2 * part.lindblad_rate(duration) for f, part in self.parts)

    def _one_sided(self, frequencies: Array) -> Array | None:
        total = np.zeros(np.shape(frequencies))
        for factor, part in self.parts:
            if factor:
                if (psd := part._one_sided(frequencies)) is None:
                    return None
                total = total + factor**2 * psd
        return total

    def _mean_angle_at(self, times: Array) -> Array:
        return np.sum([f * part._mean_angle_at(times) for f, part in self.parts], axis=0)

    def _increments(self, grid: Array) -> Increments:
        return summed([(f, part._increments(grid)) for f, part in self.parts])

    def _parts(self) -> tuple[tuple[float, NoiseProcess], ...]:
        return self.parts

    def _recorded_counts(self) -> tuple[int, ...]:
        return tuple(count for _, part in self.parts for count in part._recorded_counts())

    def _is_identically_zero(self, duration: float) -> bool:
        return all(f == 0 or part._is_identically_zero(duration) for f, part in self.parts)

    def _identifying_arrays(self, times: Array) -> list[Array]:
        return [
            a for f, part in self.parts for a in (np.array([f]), *part._identifying_arrays(times))
        ]

    def _check_paths_lasting(self, duration: float) -> None:
        for _, part in self.parts:
            part._check_paths_lasting(duration)
        super()._check_paths_lasting(duration)

    def __repr__(self) -> str:
        return " + ".join(repr(p) if f == 1 else f"{f!r} * {p!r}" for f, p in self.parts)


class CombinedNoise(SummedNoise, GaussianNoise):
    """A `SummedNoise` whose parts are all Gaussian."""

    parts: tuple[tuple[float, GaussianNoise], ...]

    def covariance(self, t: Array, s: Array) -> Array:
        return np.sum([f**2 * part.covariance(t, s) for f, part in self.parts], axis=0)

    def _field_variance_between(self, edges: Array) -> Array | float:
        return sum(f**2 * part._field_variance_between(edges) for f, part in self.parts)

    def _increments(self, grid: Array) -> GaussianIncrements:
        return CombinedIncrements([(f, part._increments(grid)) for f, part in self.parts])


@dataclass(frozen=True, repr=False)
class MappedNoise(IncrementBasedNoise):
    """The process whose field is a function of another's: what `map` returns."""

    source: NoiseProcess
    function: FieldFunction

    def _mapped_by(self, function: FieldFunction) -> NoiseProcess:
        return MappedNoise(self.source, self.function.then(function))

    @cached_property
    def _control(self) -> SubstepControl:
        return SubstepControl(self._field, self.function, repr(self))

    def __getstate__(self) -> dict[str, Any]:
        return {"source": self.source, "function": self.function}

    def _field(self, edges: Array) -> SubstepField:
        parts = self.source._parts()
        gaussian = CombinedNoise(tuple(p for p in parts if isinstance(p[1], GaussianNoise)))
        laws = [(f, part._increments) for f, part in parts]
        width = edges[-1] / (len(edges) - 1)
        fast = sum(f**2 * part._fast_psd_norm(width) for f, part in gaussian.parts)
        return SubstepField(laws, edges, gaussian._field_variance_between(edges), fast)

    def _mean_angle_at(self, times: Array) -> Array:
        if not isinstance(self.source, GaussianNoise):
            return super()._mean_angle_at(times)
        return self.function.mean_angle(self.source._field_variance_between, times)

    def _increments(self, grid: Array) -> Increments:
        limit = self.source._increments(grid[[0, -1]]).affordable_steps
        return MappedIncrements(self._control, grid, limit)

    def _recorded_counts(self) -> tuple[int, ...]:
        return self.source._recorded_counts()

    def _identifying_arrays(self, times: Array) -> list[Array]:
        return self.source._identifying_arrays(times) + super()._identifying_arrays(times)

    def _check_paths_lasting(self, duration: float) -> None:
        self.source._check_paths_lasting(duration)

    def __repr__(self) -> str:
        source = f"({self.source!r})" if isinstance(self.source, SummedNoise) else repr(self.source)
        return f"{source}{self.function!r}"


def weighted_sum(parts: Iterable[tuple[float, NoiseProcess]]) -> NoiseProcess:
    """Σ factor · process, for processes that are not sums themselves."""
    terms = tuple(parts)
    gaussian = all(isinstance(part, GaussianNoise) for _, part in terms)
    return CombinedNoise(terms) if gaussian else SummedNoise(terms)


NoiseProcess._make_weighted_sum = weighted_sum
NoiseProcess._make_mapped_process = MappedNoise
