"""Laws known through samples."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from .._types import Array
from .kernel_density import KernelDensity
from .law import Law, Marginal


class PointMass(Marginal):
    """No spread at all, as at the first time or without noise."""

    def __init__(self, value: float, count: int | None = None) -> None:
        self._value, self.count = value, count

    @property
    def probability_error(self) -> float:
        return 0.0

    def atoms(self) -> tuple[Array, Array]:
        return np.array([self._value]), np.ones(1)

    def snapped(self, levels: Array) -> Array:
        tolerance = 0.0 if self.count is None else 100 * _rounding(np.array(self._value))
        return np.where(np.abs(levels - self._value) <= tolerance, self._value, levels)

    def tails(self, levels: Array) -> tuple[Array, Array]:
        below = (self._value < levels).astype(float)
        return below, 1 - below

    def density(self, levels: Array) -> Array:
        return np.where(levels == self._value, np.inf, 0.0)

    def level(self, below: Array, above: Array) -> Array:
        return np.full(below.shape, self._value)

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        return np.full(count, self._value)


class Empirical(Marginal):
    """The empirical law, joined linearly between samples as `numpy.quantile` does.

    Samples that agree to rounding form an atom, which has exactly their share of the probability.
    """

    def __init__(self, values: Array) -> None:
        self.count = count = len(values)
        self._sorted, self._ranks = np.sort(values), np.arange(count) / (count - 1)
        self._tolerance = min(100 * _rounding(values), 1e-6 * np.ptp(values))
        edges = np.flatnonzero(np.r_[True, np.diff(self._sorted) > self._tolerance, True])
        starts, stops = edges[:-1], edges[1:]
        # A peak of the density also crowds samples together, but fewer, or over a wider range.
        tied = stops - starts >= max(2, 1e-3 * count)
        tied &= self._sorted[stops - 1] - self._sorted[starts] <= 10 * self._tolerance
        self._in_atom = np.zeros(count, dtype=bool)
        for start, stop in zip(starts[tied], stops[tied], strict=True):
            self._sorted[start:stop] = self._sorted[(start + stop) // 2]
            self._ranks[start:stop] = np.linspace(start, stop, stop - start) / count
            self._in_atom[start:stop] = True
        self._atoms = self._sorted[starts[tied]], (stops - starts)[tied] / count

    def atoms(self) -> tuple[Array, Array]:
        return self._atoms

    def snapped(self, levels: Array) -> Array:
        atoms = self._atoms[0]
        if not len(atoms):
            return levels
        nearest = atoms[np.searchsorted((atoms[1:] + atoms[:-1]) / 2, levels)]
        return np.where(np.abs(levels - nearest) <= 10 * self._tolerance, nearest, levels)

    def tails(self, levels: Array) -> tuple[Array, Array]:
        values, ranks = self._sorted, self._ranks
        upper = np.clip(np.searchsorted(values, levels), 1, len(values) - 1)
        gap = values[upper] - values[upper - 1]
        passed = np.clip(levels - values[upper - 1], 0, gap)
        fraction = np.divide(passed, gap, out=(levels > values[upper]).astype(float), where=gap > 0)
        below = ranks[upper - 1] + fraction * (ranks[upper] - ranks[upper - 1])
        return below, 1 - below

    def level(self, below: Array, above: Array) -> Array:
        return np.interp(below, self._ranks, self._sorted)

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        return generator.choice(self._sorted, count)

    @cached_property
    def _spread_density(self) -> KernelDensity | None:
        spread = self._sorted[~self._in_atom]
        return KernelDensity(spread) if len(spread) and np.ptp(spread) else None

    def density(self, levels: Array) -> Array:
        density = np.zeros(len(levels))
        if self._spread_density is not None:
            density = self._spread_density(levels) * np.mean(~self._in_atom)
        return np.where(np.isin(levels, self._atoms[0]), np.inf, density)


def _rounding(values: Array) -> float:
    """About how far rounding moves an infidelity, which is a sum of squared amplitudes."""
    return 1e-14 * float(np.sqrt(values.max()))


def empirical(values: Array) -> Marginal:
    if np.ptp(values) <= 10 * _rounding(values):
        return PointMass(float(values[0]), len(values))
    return Empirical(values)


@dataclass(frozen=True, eq=False)
class SampledLaw(Law):
    """The infidelity of every trajectory at every time."""

    kind: ClassVar[str] = "sampled"
    axes: ClassVar[dict[str, str]] = {"infidelities": "tn"}

    infidelities: Array

    def mean(self) -> Array:
        return self.infidelities.mean(axis=1)

    def variance(self) -> Array:
        return np.array([row.var(ddof=min(1, len(row) - 1)) for row in self.infidelities])

    def fidelity_moment(self, order: int) -> Array:
        return np.array([np.mean((1 - row) ** order) for row in self.infidelities])

    def marginal(self, index: int) -> Marginal:
        values = self.infidelities[index]
        # At the first time no noise has acted, so the one value there is certain.
        return empirical(values) if index or np.ptp(values) else PointMass(float(values[0]))
