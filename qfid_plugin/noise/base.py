"""What a noise process is, what a Gaussian one adds, and their sums and multiples.

The public methods are promised to users, whose subclasses may use any other public name. What only
the package needs is therefore a private method, which other folders reach through the functions at
the end of this module.
"""

import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._types import Array
from .conventions import to_one_sided
from .increments import CombinedIncrements, DenseIncrements, GaussianIncrements, Increments, recur
from .normals import LANES, Normals, draw, unblocked
from .seeds import Seeds


class NoiseProcess(ABC):
    """A random process X in dψ = −i(H dt + S ∘ dX)ψ, which can draw its own paths.

    X is an accumulated angle: the Hamiltonian sees the field b = dX/dt. Times are counted from
    the start of the run.
    """

    # Makes `np.float64(2) * process` reach __rmul__ instead of building an object array.
    __array_ufunc__ = None

    @abstractmethod
    def sample_paths(self, times: Array, ntraj: int, rng: np.random.Generator) -> Array:
        """Draw independent paths of X_t − X_0, shaped `(ntraj, len(times))`.

        Args:
            times: Increasing from 0, and not always evenly spaced.
            ntraj: The number of paths.
            rng: The source of all randomness.
        """

    @abstractmethod
    def variance(self, t: ArrayLike) -> Array:
        """v(t) = Var(X_t − X_0)."""

    @property
    def white_rate(self) -> float | None:
        """The rate of the white noise that this process tends to, or None if there is none."""
        return None

    def lindblad_rate(self, duration: float) -> float:
        """The rate of the baseline's collapse operator √rate·S.

        Without a white limit this is a convention: v(T)/T, which matches v at the final time.
        """
        rate = self.white_rate
        return float(self.variance(duration)) / duration if rate is None else rate

    def spectrum(self, frequencies: ArrayLike, *, convention: str) -> Array:
        """The power spectral density of the field b = dX/dt.

        Quasi-static noise is infinite at 0 and zero elsewhere. A process whose field is not
        stationary has no spectrum, and raises ValueError.

        Args:
            frequencies: f ≥ 0 in cycles per unit time, or any ω in radians per unit time.
            convention: `"one-sided"` (Var b = ∫₀^∞ S df) or `"two-sided-angular"`
                (Var b = ∫ S dω/2π over all ω).

        Examples:
            >>> import qfid_plugin as qf
            >>> print(qf.OUFieldNoise(1.0, 1.0).spectrum([0, 1], convention="two-sided-angular"))
            [2. 1.]
        """
        to_cycles, folding = to_one_sided(convention)
        values = _checks.real_array("frequencies", frequencies)
        if convention == "one-sided" and np.any(values < 0):
            raise ValueError("frequencies must not be negative in a one-sided spectrum")
        psd = self._one_sided(np.abs(values) * to_cycles)
        if psd is None:
            raise ValueError(
                f"{self!r} has no spectrum: it is not stationary, or is known only by its "
                "covariance. OUPhaseNoise has one with stationary=True."
            )
        return psd / folding

    def _one_sided(self, frequencies: Array) -> Array | None:
        return None

    @abstractmethod
    def _increments(self, grid: Array) -> Increments: ...

    def _parts(self) -> tuple[tuple[float, "NoiseProcess"], ...]:
        return ((1.0, self),)

    # Until their callers use the functions below.
    def one_sided_psd(self, frequencies: Array) -> Array | None:
        return self._one_sided(frequencies)

    def increments(self, grid: Array) -> Any:
        return self._increments(grid)

    def summands(self) -> Any:
        return self._parts()


class GaussianNoise(NoiseProcess):
    """A zero-mean Gaussian process X in dψ = −i(H dt + S ∘ dX)ψ.

    X is an accumulated angle: the Hamiltonian sees the field b = dX/dt. Times are counted from
    the start of the run. Processes add (`a + b`: independent sources on one operator) and scale
    (`2 * a` doubles X).

    To write your own, subclass this and define `covariance`. Define the class at the top level
    of a module if runs are to go to other processes.

    Examples:
        A hum of random amplitude and phase, b(t) = A cos ωt + B sin ωt:

        >>> import numpy as np, qfid_plugin as qf
        >>> class Hum(qf.GaussianNoise):
        ...     def covariance(self, t, s):
        ...         sigma, w = 0.1, 3.0
        ...         waves = 1 + np.cos(w * (t - s)) - np.cos(w * t) - np.cos(w * s)
        ...         return (sigma / w) ** 2 * waves
        >>> print(f"{Hum().variance(1.0):.6f}")
        0.004422
    """

    @abstractmethod
    def covariance(self, t: Array, s: Array) -> Array:
        """Cov(X_t − X_0, X_s − X_0), for arrays of times t, s ≥ 0 that broadcast together."""

    def variance(self, t: ArrayLike) -> Array:
        """v(t) = Var(X_t − X_0)."""
        times = np.asarray(t, dtype=float)
        return self.covariance(times, times)

    def sample_paths(self, times: Array, ntraj: int, rng: np.random.Generator) -> Array:
        return draw_paths(self, times, ntraj, rng)

    def _increments(self, grid: Array) -> GaussianIncrements:
        return DenseIncrements(self.covariance, grid, type(self).__name__)

    def _parts(self) -> tuple[tuple[float, "GaussianNoise"], ...]:
        return ((1.0, self),)

    def __add__(self, other: "GaussianNoise") -> "GaussianNoise":
        if not isinstance(other, GaussianNoise):
            return NotImplemented
        return CombinedNoise(self._parts() + other._parts())

    def __radd__(self, other: Any) -> "GaussianNoise":
        # `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: float) -> "GaussianNoise":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        scale = _checks.real_number("the factor on a noise process", factor)
        return CombinedNoise(tuple((scale * own, part) for own, part in self._parts()))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "GaussianNoise":
        return self * (1 / divisor)


class StationaryIncrementNoise(GaussianNoise):
    """A process whose field b is stationary, so that v(t) alone determines it."""

    @abstractmethod
    def variance(self, t: ArrayLike) -> Array:
        """v(t) = Var(X_t − X_0)."""

    def covariance(self, t: Array, s: Array) -> Array:
        lag = np.abs(np.subtract(t, s))
        return 0.5 * (self.variance(t) + self.variance(s) - self.variance(lag))


@dataclass(frozen=True, repr=False)
class CombinedNoise(GaussianNoise):
    """Σ factor · X over independent processes: what `+` and `*` return."""

    parts: tuple[tuple[float, GaussianNoise], ...]

    def covariance(self, t: Array, s: Array) -> Array:
        return np.sum([f**2 * part.covariance(t, s) for f, part in self.parts], axis=0)

    def variance(self, t: ArrayLike) -> Array:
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
        return sum(f**2 * part.lindblad_rate(duration) for f, part in self.parts)

    def _one_sided(self, frequencies: Array) -> Array | None:
        total = np.zeros(np.shape(frequencies))
        for factor, part in self.parts:
            if factor:
                if (psd := part._one_sided(frequencies)) is None:
                    return None
                total = total + factor**2 * psd
        return total

    def _increments(self, grid: Array) -> GaussianIncrements:
        return CombinedIncrements([(f, part._increments(grid)) for f, part in self.parts])

    def _parts(self) -> tuple[tuple[float, GaussianNoise], ...]:
        return self.parts

    def __repr__(self) -> str:
        return " + ".join(repr(p) if f == 1 else f"{f!r} * {p!r}" for f, p in self.parts)


def summands(process: NoiseProcess) -> tuple[tuple[float, NoiseProcess], ...]:
    """The independent processes that add up to this one, each after its factor."""
    return process._parts()


def one_sided_psd(process: NoiseProcess, frequencies: Array) -> Array | None:
    """The one-sided spectrum of the field b, or None if it has none."""
    return process._one_sided(frequencies)


def increments(process: NoiseProcess, grid: Array) -> Increments:
    """The law of the increments on `grid`, which starts at 0 and increases."""
    return process._increments(grid)


def gaussian_increments(process: NoiseProcess, grid: Array) -> GaussianIncrements:
    """`increments` with their covariance, for a method that has already required Gaussian noise."""
    if not isinstance(process, GaussianNoise):
        raise TypeError(f"{process!r} is not Gaussian")
    return process._increments(grid)


def draw_paths(process: NoiseProcess, times: ArrayLike, ntraj: int, rng: Any) -> Array:
    """`sample_paths` for a process that defines `_increments`."""
    grid, count = _checks.real_array("times", times), _checks.integer("ntraj", ntraj, 1)
    if grid.ndim != 1 or len(grid) < 2 or grid[0] != 0 or np.any(np.diff(grid) <= 0):
        raise ValueError("times must list at least two times, start at 0 and increase strictly")
    _checks.require_memory(
        24 * max(count, LANES) * len(grid),
        f"ntraj = {count} at {len(grid)} times",
        "Draw fewer paths at once",
    )
    seeds = Seeds.from_argument(int(np.random.default_rng(rng).integers(2**63)), count)
    normals = Normals(seeds, (0,), draw)
    drawn = np.zeros((normals.blocks, len(grid) - 1, LANES))
    process._increments(grid).writer(normals, recur)(drawn, slice(0, len(grid) - 1))
    return np.cumsum(np.c_[np.zeros(count), unblocked(drawn, count).T], axis=1)
