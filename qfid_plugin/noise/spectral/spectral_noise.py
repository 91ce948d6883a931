"""Noise described by its power spectrum."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache, partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks
from ..._checks import real_array
from ..._types import Array
from ..increments.increment_laws import GaussianIncrements
from ..processes.abstract import NoiseProcess, StationaryIncrementNoise, to_one_sided
from ..processes.gaussian import validate_fields
from . import bands, tabulate
from .interpolation import INTERPOLATIONS, joined, warn_of_bins_as_curve, warn_of_line_at_joint
from .psd_table import Table
from .spectral_increments import SpectralIncrements


class TabulatedNoise(StationaryIncrementNoise):
    """What the processes whose spectrum is a `Table` share."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @abstractmethod
    def _rows(self) -> tuple[Array, Array]:
        """The frequencies and the one-sided densities."""

    @cached_property
    def _table(self) -> Table:
        return Table(*self._rows())

    @cached_property
    def _split(self) -> Callable[[float, int], bands.SplitSpectrum]:
        return lru_cache(maxsize=12)(partial(bands.split, self._table))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def variance(self, t: ArrayLike) -> Array:
        return self._table.variance(real_array("t", t))

    def _one_sided(self, frequencies: Array) -> Array:
        return self._table(frequencies)

    def _field_variance_between(self, edges: Array) -> float:
        return float(self._table.lines(0, np.inf, 0)[1].sum())

    def _quadrature_above(self, lowest: float) -> tuple[Array, Array]:
        return self._table.lines(lowest, np.inf, 0)

    def _increments(self, grid: Array) -> GaussianIncrements:
        return SpectralIncrements(self._table, self._split, grid)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class SpectralNoise(TabulatedNoise):
    """H gains b(t)·S, where b is stationary and Gaussian with a tabulated spectrum.

    A smooth curve is a power law between rows (a straight line next to a zero). Around a line, and
    in noisy data, the rows are an analyser's bins, and each keeps its power S·Δf. The spectrum is
    **zero outside the table**, or outside its first and last bin. Noise slower than the run is
    kept. There is no white limit, so the Lindblad baseline uses the rate v(T)/T by convention.

    Args:
        frequencies: Increasing and not negative: f in cycles per unit time, or ω.
        psd: The spectral density of b = dX/dt, with b in radians per unit time.
        convention: `"one-sided"` (Var b = ∫₀^∞ S df), or `"two-sided-angular"`
            (Var b = ∫ S dω/2π over all ω; give only the half with ω ≥ 0).
        description: What the noise is, for its `repr`. The file readers fill it in.
        interpolation: `"auto"` tells curves from bins as above. `"power-law"` and `"linear"` join
            all rows in that one way, from the first to the last.

    Examples:
        A Lorentzian is the spectrum of `OUFieldNoise(sigma=0.5, tau=1)`:

        >>> import numpy as np, qfid_plugin as qf
        >>> w = np.geomspace(1e-6, 1e4, 2000)
        >>> noise = qf.SpectralNoise(w, 0.5 / (1 + w**2), convention="two-sided-angular")
        >>> print(f"{noise.variance(2.0):.4f}")
        0.5677
    """

    frequencies: Array
    psd: Array
    convention: str
    description: str
    interpolation: str

    def __init__(
        self,
        frequencies: ArrayLike,
        psd: ArrayLike,
        *,
        convention: str,
        description: str = "",
        interpolation: str = "auto",
    ) -> None:
        to_one_sided(convention)
        _checks.one_of("interpolation", interpolation, INTERPOLATIONS)
        rows, values = _checked_rows(frequencies, psd)
        if not isinstance(description, str):
            raise TypeError(f"description must be text, got {type(description).__name__}")
        self.__setstate__(
            {
                "frequencies": rows,
                "psd": values,
                "convention": convention,
                "description": description,
                "interpolation": interpolation,
            }
        )
        if interpolation == "auto" and len(rows) > 2:
            warn_of_line_at_joint(rows, values)
            warn_of_bins_as_curve(rows, values)

    def __setstate__(self, state: dict[str, Any]) -> None:
        arrays = {name: _checks.read_only(state[name]) for name in ("frequencies", "psd")}
        self.__dict__.update({"interpolation": "power-law"} | state | arrays)

    @classmethod
    def from_function(
        cls,
        psd: Callable[[Any], Any],
        f_min: float,
        f_max: float,
        *,
        convention: str,
        points: ArrayLike = (),
    ) -> "SpectralNoise":
        """Tabulate a spectrum to a relative 1e-6 between two cutoffs.

        Args:
            psd: The density as a function of f or ω, as `convention` says.
            f_min: The low cutoff, in the same variable. It may be 0 if `psd(0)` is finite.
            f_max: The high cutoff.
            convention: As in `SpectralNoise`.
            points: Where the narrow features are. One narrower than 0.05% of its frequency, and
                without wings, can be missed unless it is listed here.

        Examples:
            >>> import qfid_plugin as qf
            >>> lorentzian = lambda w: 0.5 / (1 + w**2)
            >>> noise = qf.SpectralNoise.from_function(
            ...     lorentzian, 0, 1e4, convention="two-sided-angular"
            ... )
            >>> print(f"{noise.variance(2.0):.5f}")
            0.56767
        """
        to_one_sided(convention)
        rows = tabulate.of_function(
            tabulate.checked("psd", psd),
            *_cutoffs("f_min", f_min, "f_max", f_max),
            real_array("points", points).ravel(),
        )
        if not rows[1].any():
            _checks.warn("psd is zero wherever it was tried. List narrow features in points.")
        return cls(*rows, convention=convention, interpolation="power-law")

    @classmethod
    def from_environment(
        cls, environment: Any, w_min: float, w_max: float, *, points: ArrayLike = ()
    ) -> "SpectralNoise":
        """The field with the power spectrum of a `qutip.BosonicEnvironment`.

        The environment must be classical between the cutoffs: S(−ω) and S(ω) within 0.1% of their
        mean, as for a real correlation function or a temperature above 500·`w_max`.

        Args:
            environment: The bath that would couple to the noise operator.
            w_min: The low cutoff in angular frequency, which may be 0.
            w_max: The high cutoff.
            points: As in `from_function`.

        Examples:
            >>> import qutip, qfid_plugin as qf
            >>> bath = qutip.ExponentialBosonicEnvironment([0.25], [1.0], [], [])
            >>> print(f"{qf.SpectralNoise.from_environment(bath, 0, 1e4).variance(2.0):.5f}")
            0.56767
        """
        rows = tabulate.of_environment(
            environment,
            *_cutoffs("w_min", w_min, "w_max", w_max),
            real_array("points", points).ravel(),
        )
        return cls(*rows, convention="two-sided-angular", interpolation="power-law")

    @classmethod
    def from_trace(
        cls, samples: ArrayLike, sample_rate: float, *, nperseg: int | None = None
    ) -> "SpectralNoise":
        """Welch's estimate of the spectrum of a recorded field, about its mean.

        Args:
            samples: Evenly spaced values of b, in radians per unit time.
            sample_rate: Samples per unit time. Nothing is known above half of it.
            nperseg: Samples in a segment; by default an eighth of them, up to 65536. Slower noise
                keeps its power, spread over the lowest rows.

        Examples:
            >>> import numpy as np, qfid_plugin as qf
            >>> samples = np.random.default_rng(0).normal(0, 3.0, 100_000)
            >>> noise = qf.SpectralNoise.from_trace(samples, sample_rate=1.0)
            >>> print(f"{np.sqrt(noise.variance(1e-3)) / 1e-3:.1f}")
            3.0
        """
        series = real_array("samples", samples)
        rows = tabulate.of_trace(series, _checks.positive("sample_rate", sample_rate), nperseg)
        return cls(*rows, convention="one-sided", interpolation="linear")

    def _rows(self) -> tuple[Array, Array]:
        to_cycles, folding = to_one_sided(self.convention)
        return self.frequencies * to_cycles, self.psd * folding

    @cached_property
    def _joined(self) -> tuple[Array, Array, Array]:
        return joined(*self._rows(), self.interpolation)

    @cached_property
    def _table(self) -> Table:
        return Table(*self._joined)

    def _key(self) -> tuple[bytes, bytes, str, bytes]:
        straight = self._joined[2].tobytes()
        return self.frequencies.tobytes(), self.psd.tobytes(), self.convention, straight

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, SpectralNoise) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        low, high = self.frequencies[[0, -1]]
        rows = f"{len(self.psd)} rows from {low:.6g} to {high:.6g}, {self.convention}"
        return f"<SpectralNoise: {rows}{'; ' if self.description else ''}{self.description}>"


@dataclass(frozen=True)
class PowerLawNoise(TabulatedNoise):
    """H gains b(t)·S, where b has the one-sided spectrum S(f) = amplitude / f^exponent.

    Args:
        amplitude: S at f = 1, with b in radians and f in cycles per unit time.
        exponent: 1 for flicker noise, 0 for band-limited white noise.
        f_min: The low cutoff, usually one over the time between calibrations. It may be 0 only
            if `exponent` is at most 0.8: the power grows without limit as it nears 1.
        f_max: The high cutoff.

    Examples:
        >>> import qfid_plugin as qf
        >>> print(f"{qf.PowerLawNoise(1e-3, 1, f_min=1e-4, f_max=1e3).variance(1.0):.6f}")
        0.008295
    """

    amplitude: float
    exponent: float
    f_min: float
    f_max: float

    def __post_init__(self) -> None:
        number = _checks.real_number
        validate_fields(
            self, amplitude=_checks.non_negative, exponent=number, f_min=number, f_max=number
        )
        _cutoffs("f_min", self.f_min, "f_max", self.f_max)
        if self.f_min == 0 and self.exponent > 0.8:
            raise ValueError(
                f"f_min must be positive for exponent = {self.exponent}: the power at low "
                "frequencies has no limit, or hardly one. Use one over the time between "
                "calibrations."
            )
        psd = self._rows()[1]
        if not np.isfinite(psd).all() or (self.amplitude and not psd.all()):
            raise ValueError(
                f"amplitude / f^exponent leaves the range of floating point between f_min and "
                f"f_max, for exponent = {self.exponent}"
            )

    def _rows(self) -> tuple[Array, Array]:
        # Without a low cutoff, stop where the power left out is below rounding in any run.
        lowest = self.f_min or self.f_max * 10 ** (-24 / (1 - max(self.exponent, 0)))
        frequencies = np.array([lowest, self.f_max])
        with np.errstate(over="ignore", invalid="ignore"):
            return frequencies, self.amplitude * frequencies**-self.exponent


def psd_table(process: NoiseProcess) -> Table | None:
    """The one-sided spectrum of a process that is given by a table, and None for any other."""
    return process._table if isinstance(process, TabulatedNoise) else None


def has_bins(noise: SpectralNoise) -> bool:
    """Whether the spectrum differs from power laws between its rows."""
    return bool(noise._joined[2].any())


def _cutoffs(low_name: str, low: Any, high_name: str, high: Any) -> tuple[float, float]:
    cutoffs = _checks.non_negative(low_name, low), _checks.positive(high_name, high)
    if cutoffs[0] >= cutoffs[1]:
        raise ValueError(f"{low_name} must be below {high_name}, got {low} and {high}")
    return cutoffs


def _checked_rows(frequencies: Any, psd: Any) -> tuple[Array, Array]:
    if callable(psd) or callable(frequencies):
        raise TypeError("For a psd that is a function, use SpectralNoise.from_function")
    rows, values = real_array("frequencies", frequencies), real_array("psd", psd)
    if rows.ndim != 1 or not 2 <= len(rows) <= tabulate.MAX_ROWS:
        raise ValueError(
            f"frequencies must list from 2 to {tabulate.MAX_ROWS} values, got shape {rows.shape}"
        )
    if values.shape != rows.shape:
        raise ValueError(f"psd has shape {values.shape}, but frequencies has shape {rows.shape}")
    for name, array, hint in (
        ("frequencies", rows, "Give only the non-negative half of a two-sided spectrum."),
        ("psd", values, "Convert decibels to a density first."),
    ):
        if array.min() < 0:
            i = np.argmax(array < 0)
            raise ValueError(f"{name} must not be negative, but {name}[{i}] = {array[i]}. {hint}")
    stalled = np.flatnonzero(np.diff(rows) <= 0)
    if len(stalled):
        i = stalled[0]
        raise ValueError(
            f"frequencies must be strictly increasing, but frequencies[{i + 1}] = {rows[i + 1]} "
            f"follows {rows[i]}"
        )
    return rows, values
