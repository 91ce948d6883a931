"""Laws known through samples."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .. import _checks
from .._types import Array
from .law import Law, Marginal

_DENSITY_BINS = 4096


class PointMass(Marginal):
    """No spread at all, as at the first time or without noise."""

    def __init__(self, value: float) -> None:
        self._value = value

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
    """The empirical law, joined linearly between samples as `numpy.quantile` does."""

    def __init__(self, values: Array) -> None:
        self._sorted = np.sort(values)
        self.probability_error = 1 / np.sqrt(len(values))

    def tails(self, levels: Array) -> tuple[Array, Array]:
        values, last = self._sorted, len(self._sorted) - 1
        upper = np.clip(np.searchsorted(values, levels), 1, last)
        gap = values[upper] - values[upper - 1]
        passed = np.clip(levels - values[upper - 1], 0, gap)
        fraction = np.divide(passed, gap, out=(levels > values[upper]).astype(float), where=gap > 0)
        rank = upper - 1 + fraction
        return rank / last, (last - rank) / last

    def level(self, below: Array, above: Array) -> Array:
        count = len(self._sorted)
        rarest = np.minimum(below, above)
        if np.any((rarest > 0) & (rarest * count < 1 - 1e-9)):
            _checks.warn(
                f"A tail probability of {rarest[rarest > 0].min():.3g} is beyond what {count} "
                "samples resolve, so this quantile understates the tail. Use more trajectories."
            )
        return np.interp(below * (count - 1), np.arange(count), self._sorted)

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        return generator.choice(self._sorted, count)

    @cached_property
    def _angle_density(self) -> tuple[Array, Array]:
        """A kernel estimate in θ = arcsin √G, mirrored at 0 and π/2.

        It keeps all its mass in [0, 1], adapts to an infidelity of any size, and has the
        1/√G peaks that fidelity densities have at the ends.
        """
        angles = np.arcsin(np.sqrt(self._sorted))
        quartiles = np.subtract(*np.quantile(angles, [0.75, 0.25])) / 1.34
        spread = min(angles.std(), quartiles) if quartiles > 0 else angles.std()
        bandwidth = max(0.9 * spread * len(angles) ** -0.2, 1e-12 * angles[-1])
        span = (max(angles[0] - 5 * bandwidth, 0), min(angles[-1] + 5 * bandwidth, np.pi / 2))
        heights, edges = np.histogram(angles, _DENSITY_BINS, span, density=True)
        return edges, gaussian_filter1d(heights, bandwidth / (edges[1] - edges[0]), mode="reflect")

    def density(self, levels: Array) -> Array:
        edges, heights = self._angle_density
        angles = np.arcsin(np.sqrt(levels))
        inside = (angles >= edges[0]) & (angles <= edges[-1])
        height = np.interp(angles, (edges[1:] + edges[:-1]) / 2, heights) * inside
        with np.errstate(divide="ignore"):
            stretch = 0.5 / np.sqrt(levels * (1 - levels))
        return height * np.where(height > 0, stretch, 0.0)


def empirical(values: Array) -> Marginal:
    return PointMass(float(values[0])) if np.ptp(values) == 0 else Empirical(values)


@dataclass(frozen=True, eq=False)
class SampledLaw(Law):
    """The infidelity of every trajectory at every time."""

    kind: ClassVar[str] = "sampled"
    axes: ClassVar[dict[str, str]] = {"infidelities": "tn"}

    infidelities: Array

    def mean(self) -> Array:
        return self.infidelities.mean(axis=1)

    def variance(self) -> Array:
        return np.array([row.var(ddof=1) for row in self.infidelities])

    def fidelity_moment(self, order: int) -> Array:
        return np.array([np.mean((1 - row) ** order) for row in self.infidelities])

    def marginal(self, index: int) -> Marginal:
        return empirical(self.infidelities[index])
