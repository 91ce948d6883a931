"""What a noise process is, and what a Gaussian one adds.

The public methods are promised to users, whose subclasses may use any other public name. What only
the package needs is therefore a private method, which other folders reach through `base.py`. The
private names are long, so that a subclass does not take one by chance.
"""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, overload

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks
from ..._checks import real_array
from ..._types import Array
from ..increments import pilot_paths
from ..increments.increment_laws import (
    DenseIncrements,
    GaussianIncrements,
    Increments,
)
from ..increments.user_increments import UserIncrements, check_sampler
from ..mapped.field_function import FieldFunction

# One-sided: Var b = ∫₀^∞ S(f) df. Two-sided angular: Var b = ∫ S(ω) dω/2π over all ω.
_TO_ONE_SIDED = {"one-sided": (1.0, 1.0), "two-sided-angular": (1 / (2 * np.pi), 2.0)}


def to_one_sided(convention: Any) -> tuple[float, float]:
    """The factors that turn a convention's frequencies and densities into one-sided ones."""
    return _TO_ONE_SIDED[_checks.one_of("convention", convention, _TO_ONE_SIDED)]


class NoiseProcess(ABC):
    """A random process X in dψ = −i(H dt + S ∘ dX)ψ, which can draw its own paths.

    X is an accumulated angle: the Hamiltonian sees the field b = dX/dt. Times are counted from
    the start of the run. Processes add (`a + b`: independent sources on one operator) and scale
    (`2 * a` doubles X).

    To write your own, subclass this and define `sample_paths`. The solvers then sample it. If it
    is Gaussian with zero mean, subclass `GaussianNoise` instead, which every method takes.

    Examples:
        A detuning that is constant in each shot, and uniform between −1 and 1:

        >>> import numpy as np, qfid_plugin as qf
        >>> class Uniform(qf.NoiseProcess):
        ...     def sample_paths(self, times, ntraj, rng):
        ...         return rng.uniform(-1, 1, size=(ntraj, 1)) * times
        >>> print(f"{Uniform().variance(1.0):.1f}")
        0.3
    """

    # Makes `np.float64(2) * process` reach __rmul__ instead of building an object array.
    __array_ufunc__ = None

    _has_finite_field: ClassVar[bool] = True
    # `composite.py` sets these two, because what they return derives from this class.
    _make_weighted_sum: ClassVar[Callable[..., "NoiseProcess"]]
    _make_mapped_process: ClassVar[Callable[..., "NoiseProcess"]]

    @abstractmethod
    def sample_paths(self, times: Array, ntraj: int, rng: np.random.Generator) -> Array:
        """Draw independent paths of X_t − X_0, shaped `(ntraj, len(times))`.

        Args:
            times: Increasing from 0, and not always evenly spaced. The law of a path must not
                depend on which times are asked for.
            ntraj: The number of paths.
            rng: The source of all randomness.
        """

    def variance(self, t: ArrayLike) -> Array:
        """v(t) = Var(X_t − X_0).

        For a mapped process, and for your own unless you override this, it is estimated from 4096
        paths of a fixed seed. That is good to a few percent, unless rare events dominate.
        """
        return pilot_paths.moments(self._increments, t, self._recorded_counts())[1]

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
        values = real_array("frequencies", frequencies)
        if convention == "one-sided" and np.any(values < 0):
            raise ValueError("frequencies must not be negative in a one-sided spectrum")
        psd = self._one_sided(np.abs(values) * to_cycles)
        if psd is None:
            raise ValueError(
                f"{self!r} has no spectrum: it is not stationary, or is known only by its "
                "covariance or its paths. OUPhaseNoise has one with stationary=True."
            )
        return psd / folding

    def map(self, f: Callable[[Array], ArrayLike]) -> "NoiseProcess":
        """The process whose field is f(b), such as b² for a qubit at its sweet spot.

        f(b) may have a mean. That counts as noise: the noiseless reference does not include it.
        The integral of f(b) over a time step is taken on finer steps, until its measured error is
        about 0.1% of the variance. White noise and phase noise have no finite field b to map.

        Args:
            f: Takes an array of values of b, and returns an array of the same shape.

        Examples:
            >>> import numpy as np, qfid_plugin as qf
            >>> squared = qf.OUFieldNoise(0.5, 2.0).map(np.square)
            >>> paths = squared.sample_paths([0, 2, 4], 1000, np.random.default_rng(0))
            >>> print(f"{paths[:, -1].mean():.0f}")
            1
        """
        for _, part in self._parts():
            if not part._has_finite_field:
                raise ValueError(
                    f"{part!r} cannot be mapped: white noise and phase noise have no finite field "
                    "b. Give the noise a bandwidth, with OUFieldNoise or SpectralNoise."
                )
        return self._mapped_by(FieldFunction.of(f))

    def _mapped_by(self, function: FieldFunction) -> "NoiseProcess":
        return NoiseProcess._make_mapped_process(self, function)

    def _mean_angle_at(self, times: Array) -> Array:
        return pilot_paths.moments(self._increments, times, self._recorded_counts())[0]

    def _one_sided(self, frequencies: Array) -> Array | None:
        return None

    def _increments(self, grid: Array) -> Increments:
        return UserIncrements(self, grid)

    def _parts(self) -> tuple[tuple[float, "NoiseProcess"], ...]:
        return ((1.0, self),)

    def _recorded_counts(self) -> tuple[int, ...]:
        """The number of paths in each recording that this process holds."""
        return ()

    def _is_identically_zero(self, duration: float) -> bool:
        # Neither paths nor variances can show this: the noise may be rare, or act only briefly.
        return False

    def _identifying_arrays(self, times: Array) -> list[Array]:
        return [pilot_paths.summary(self._increments(times[[0, -1]]), 1)]

    def _check_paths_lasting(self, duration: float) -> None:
        check_sampler(self, duration)

    def __add__(self, other: "NoiseProcess") -> "NoiseProcess":
        if not isinstance(other, NoiseProcess):
            return NotImplemented
        return NoiseProcess._make_weighted_sum(self._parts() + other._parts())

    def __radd__(self, other: Any) -> "NoiseProcess":
        # `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: float) -> "NoiseProcess":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        scale = _checks.real_number("the factor on a noise process", factor)
        return NoiseProcess._make_weighted_sum((scale * own, part) for own, part in self._parts())

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "NoiseProcess":
        return self * (1 / divisor)


class IncrementBasedNoise(NoiseProcess):
    """A process that draws its paths through its own `_increments`, as the solvers do."""

    @abstractmethod
    def _increments(self, grid: Array) -> Increments: ...

    def sample_paths(self, times: ArrayLike, ntraj: int, rng: np.random.Generator) -> Array:
        grid, count = real_array("times", times), _checks.integer("ntraj", ntraj, 1)
        if grid.ndim != 1 or len(grid) < 2 or grid[0] != 0 or np.any(np.diff(grid) <= 0):
            raise ValueError("times must list at least two times, start at 0 and increase strictly")
        if count > (recorded := min(self._recorded_counts(), default=count)):
            raise ValueError(f"ntraj = {count} is more than the {recorded} recorded paths")
        _checks.require_memory(
            16 * count * len(grid), f"ntraj = {count} at {len(grid)} times", "Draw fewer paths"
        )
        seed = int(np.random.default_rng(rng).integers(2**63))
        return np.vstack(
            list(pilot_paths.angles(self._increments(grid), len(grid) - 1, seed, count))
        )

    def _check_paths_lasting(self, duration: float) -> None:
        # A law refuses a duration that it cannot cover.
        self._increments(np.array([0.0, duration]))


class GaussianNoise(IncrementBasedNoise):
    """A zero-mean Gaussian process X in dψ = −i(H dt + S ∘ dX)ψ.

    Its covariance determines it, which the exact and the weak method rely on. A sum or a multiple
    of processes is a `GaussianNoise` exactly when all of them are.

    To write your own, subclass this and define `covariance`.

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

    def _mean_angle_at(self, times: Array) -> Array:
        return np.zeros(np.shape(times))

    def _field_variance_between(self, edges: Array) -> Array | float:
        """Var b in each step. By default, that of its average over the middle ninth of the step."""
        middles = (edges[1:] + edges[:-1]) / 2

        def averaged_over(widths: Array) -> Array:
            start, end = middles - widths / 2, middles + widths / 2
            change = self.variance(start) + self.variance(end) - 2 * self.covariance(start, end)
            return np.maximum(change, 0) / widths**2

        # The average of white noise has ten times the variance over a tenth of the time.
        brief = np.minimum(middles, 1e-3 * edges[-1])
        if averaged_over(brief / 10).mean() > 9 * averaged_over(brief).mean():
            raise ValueError(f"{self!r} cannot be mapped: it has no finite field b")
        return averaged_over(np.diff(edges) / 9)

    def _quadrature_above(self, lowest: float) -> tuple[Array, Array]:
        """Nodes, and the power at each, for smooth integrals of the spectrum above `lowest`."""
        frequencies, spacing = lowest * np.exp(np.arange(300) / 10), 1 / 10
        psd = self._one_sided(frequencies)
        return frequencies, 0 * frequencies if psd is None else psd * frequencies * spacing

    def _fast_psd_norm(self, width: float) -> float:
        """√∫ S² df, for the part of the field that averaging over `width` removes."""
        frequencies, powers = self._quadrature_above(0.01 / width)
        psd = self._one_sided(frequencies)
        removed = 1 - np.sinc(frequencies * width) ** 2
        return 0.0 if psd is None else float(np.sqrt(np.sum(powers * psd * removed**2)))

    def _increments(self, grid: Array) -> GaussianIncrements:
        return DenseIncrements(self.covariance, grid, type(self).__name__)

    def _identifying_arrays(self, times: Array) -> list[Array]:
        return [self.covariance(times, times[::-1] / 2), self.variance(times)]

    if TYPE_CHECKING:
        # Sums and multiples of Gaussian processes are Gaussian.
        @overload
        def __add__(self, other: "GaussianNoise") -> "GaussianNoise": ...
        @overload
        def __add__(self, other: NoiseProcess) -> NoiseProcess: ...
        def __add__(self, other: NoiseProcess) -> NoiseProcess: ...
        def __mul__(self, factor: float) -> "GaussianNoise": ...
        def __rmul__(self, factor: float) -> "GaussianNoise": ...
        def __truediv__(self, divisor: float) -> "GaussianNoise": ...


class StationaryIncrementNoise(GaussianNoise):
    """A process whose field b is stationary, so that v(t) alone determines it."""

    @abstractmethod
    def variance(self, t: ArrayLike) -> Array:
        """v(t) = Var(X_t − X_0)."""

    def covariance(self, t: Array, s: Array) -> Array:
        lag = np.abs(np.subtract(t, s))
        return 0.5 * (self.variance(t) + self.variance(s) - self.variance(lag))

    def _is_identically_zero(self, duration: float) -> bool:
        # v(t) = ∫ S sin²(πft)/(πf)² df, and no built-in spectrum lies only at the sine's zeros.
        return not self.variance(duration)
