"""Fit an Ornstein-Uhlenbeck process to a measured spectrum."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from ... import _checks
from ..._checks import real_array
from ..._types import Array
from ..processes.gaussian import OUFieldNoise, OUPhaseNoise
from .spectral_noise import SpectralNoise, TabulatedNoise

_MODELS = ("auto", "field", "phase")
_BINS_PER_DECADE = 10
# A bin holds this many rows if it can, so that a noisy estimate is averaged before its logarithm.
_ROWS_PER_BIN = 16
_LEAST_BINS = 8
_POOR_FIT_DB = 3.0
_LEAST_POWER_KEPT = 2 / 3
_CORNER_RANGE = 1e3


@dataclass(frozen=True, repr=False)
class OUFit:
    """What `fit_ou` returns.

    Attributes:
        process: The fitted `OUFieldNoise`, or stationary `OUPhaseNoise`.
        rms_db: The root-mean-square misfit of the spectrum, in decibels.
        worst_db: The largest misfit; positive where the measurement is above the fit.
        worst_frequency: Where that is. Frequencies are in cycles per unit time.
        corner: The frequency 1/2πτ or k/2π. Outside `band` it is not determined by the data.
        band: The frequencies that were fitted.
    """

    process: OUFieldNoise | OUPhaseNoise
    rms_db: float
    worst_db: float
    worst_frequency: float
    corner: float
    band: tuple[float, float]

    def __repr__(self) -> str:
        return (
            f"OUFit\n  process  {self.process!r}\n"
            f"  band     {self.band[0]:.4g} to {self.band[1]:.4g}, corner at {self.corner:.4g}\n"
            f"  misfit   {self.rms_db:.2g} dB rms, {self.worst_db:+.2g} dB at "
            f"{self.worst_frequency:.4g}"
        )


def fit_ou(noise: Any, *, model: str = "auto", band: tuple[float, float] | None = None) -> OUFit:
    """Fit S(f) = 4σ²τ/(1 + ω²τ²), or 2γ²ω²/(ω² + k²), to a one-sided spectrum, with ω = 2πf.

    The fit is least squares in decibels on band-averaged power, with equal weight for each decade.
    It warns if the misfit passes 3 dB rms, if it lacks a third of the power in the band, as it may
    where there are lines, or if the corner is outside the band. The solvers take the spectrum
    itself, so fit only where two parameters are wanted.

    Args:
        noise: A `SpectralNoise` or `PowerLawNoise`. For a time series, use what `read_trace` or
            `SpectralNoise.from_trace` returns.
        model: `"field"` for `OUFieldNoise`, `"phase"` for a stationary `OUPhaseNoise`, or
            `"auto"` for the one that fits better.
        band: The lowest and highest frequency to fit, in cycles per unit time; by default all.

    Examples:
        >>> import numpy as np, qfid_plugin as qf
        >>> f = np.geomspace(1e-3, 1e2, 500)
        >>> measured = qf.SpectralNoise(f, 1 / (1 + (2 * np.pi * f) ** 2), convention="one-sided")
        >>> fit = qf.fit_ou(measured)
        >>> print(f"{fit.process.sigma:.3f} {fit.process.tau:.3f} {fit.rms_db:.2f}")
        0.500 1.000 0.00
    """
    if not isinstance(noise, TabulatedNoise):
        raise TypeError(
            f"noise must be a SpectralNoise or PowerLawNoise, got {type(noise).__name__}. "
            "For a time series, use SpectralNoise.from_trace(samples, sample_rate)."
        )
    models = _MODELS[1:] if _checks.one_of("model", model, _MODELS) == "auto" else (model,)
    bins = _Bins(noise, _edges(noise, band))
    fit = min((bins.fit(name) for name in models), key=lambda fit: fit.rms_db)
    if fit.rms_db > _POOR_FIT_DB:
        _checks.warn(
            f"The Ornstein-Uhlenbeck fit is poor: {fit.rms_db:.1f} dB rms, and {fit.worst_db:+.1f} "
            f"dB at f = {fit.worst_frequency:.4g}. Solve with the spectrum itself, or narrow band."
        )
    elif (kept := bins.power_kept(fit.process)) < _LEAST_POWER_KEPT:
        _checks.warn(
            f"The Ornstein-Uhlenbeck fit holds only {kept:.0%} of the power in the band, and is "
            f"{fit.worst_db:+.1f} dB off at f = {fit.worst_frequency:.4g}. Solve with the spectrum "
            "itself."
        )
    elif not fit.band[0] < fit.corner < fit.band[1]:
        _checks.warn(
            f"The fitted corner, f = {fit.corner:.4g}, is outside the band: the data fix only one "
            "combination of the two parameters."
        )
    return fit


def _edges(noise: TabulatedNoise, band: Any) -> Array:
    rows = noise._rows()[0]
    rows = rows[rows > 0]
    low, high = rows[0], rows[-1]
    if band is not None:
        limits = real_array("band", band)
        if limits.shape != (2,):
            raise ValueError(f"band must be a pair (lowest, highest), got {band!r}")
        low, high = max(low, limits[0]), min(high, limits[1])
    if low >= high:
        raise ValueError(f"band must overlap the spectrum's {rows[0]:g} to {rows[-1]:g}: {band}")
    count = max(_LEAST_BINS, int(_BINS_PER_DECADE * np.log10(high / low)))
    edges = np.geomspace(low, high, count + 1)
    if isinstance(noise, SpectralNoise):
        passed, kept = np.searchsorted(rows, edges), [0]
        least = min(_ROWS_PER_BIN, (passed[-1] - passed[0]) // (4 * count))
        for index in range(1, count + 1):
            if passed[index] - passed[kept[-1]] >= least or index == count:
                kept.append(index)
        edges = edges[kept] if len(kept) > _LEAST_BINS else edges
    return edges


class _Bins:
    """The measured power in each bin, and quadrature nodes for a model's."""

    def __init__(self, noise: TabulatedNoise, edges: Array) -> None:
        self._edges, pairs = edges, zip(edges, edges[1:], strict=False)
        self._powers = np.array([noise._table.lines(low, high, 0)[1].sum() for low, high in pairs])
        if not self._powers.all():
            empty = edges[np.argmin(self._powers)]
            raise ValueError(f"The spectrum is zero near f = {empty:.4g}. Pass a narrower band.")
        points, weights = np.polynomial.legendre.leggauss(24)
        self._spans = np.diff(np.log(edges))
        self._nodes = edges[:-1, None] * np.exp(self._spans[:, None] * (1 + points) / 2)
        self._weights = self._nodes * self._spans[:, None] * weights / 2

    def _misfit(self, model: str, log_corner: float) -> tuple[Array, float]:
        """In decibels for each bin, once the best level of the flat part is taken out."""
        x = (self._nodes / np.exp(log_corner)) ** 2
        shape = (1 if model == "field" else x) / (1 + x)
        ratios = 10 * np.log10(self._powers / (shape * self._weights).sum(axis=1))
        level = np.average(ratios, weights=self._spans)
        return ratios - level, float(10 ** (level / 10))

    def power_kept(self, process: OUFieldNoise | OUPhaseNoise) -> float:
        """The process's variance in the band over the measured one: of b, or of X for a phase."""
        fitted = (process._one_sided(self._nodes) * self._weights).sum(axis=1)
        weights = 1 / self._edges[1:] ** 2 if isinstance(process, OUPhaseNoise) else 1
        return float(np.sum(weights * fitted) / np.sum(weights * self._powers))

    def fit(self, model: str) -> OUFit:
        def cost(log_corner: float) -> float:
            return float(np.average(self._misfit(model, log_corner)[0] ** 2, weights=self._spans))

        low, high = float(self._edges[0]), float(self._edges[-1])
        trials = np.linspace(np.log(low / _CORNER_RANGE), np.log(high * _CORNER_RANGE), 200)
        best = int(np.argmin([cost(trial) for trial in trials]))
        bounds = trials[max(best - 1, 0)], trials[min(best + 1, len(trials) - 1)]
        found = minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-9})
        misfit, level = self._misfit(model, found.x)
        corner, worst = float(np.exp(found.x)), int(np.argmax(np.abs(misfit)))
        rate = 2 * np.pi * corner
        process: OUFieldNoise | OUPhaseNoise = OUFieldNoise(np.sqrt(level * rate / 4), 1 / rate)
        if model == "phase":
            process = OUPhaseNoise(np.sqrt(level / 2), rate, stationary=True)
        place = float(np.sqrt(self._edges[worst] * self._edges[worst + 1]))
        return OUFit(process, found.fun**0.5, float(misfit[worst]), place, corner, (low, high))
