"""White, Ornstein-Uhlenbeck and quasi-static noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from ... import _checks
from ..._types import Array
from ..increments import lorentzian
from ..increments.increment_laws import (
    GaussianIncrements,
    IndependentIncrements,
    MarkovIncrements,
    StaticIncrements,
)
from .abstract import GaussianNoise, NoiseProcess, StationaryIncrementNoise


def validate_fields(process: NoiseProcess, **checks: Callable[[str, Any], float]) -> None:
    for name, check in checks.items():
        object.__setattr__(process, name, check(name, getattr(process, name)))


@dataclass(frozen=True)
class WhiteNoise(StationaryIncrementNoise):
    """X = γW, with W a Wiener process: the noise that a Lindblad equation describes.

    Args:
        gamma: Strength, in rad/√time. The Lindblad rate is γ².

    Examples:
        >>> import qfid_plugin as qf
        >>> print(qf.WhiteNoise(0.5).variance(2.0))
        0.5
    """

    gamma: float

    _has_finite_field = False

    def __post_init__(self) -> None:
        validate_fields(self, gamma=_checks.non_negative)

    def variance(self, t: ArrayLike) -> Array:
        return self.gamma**2 * np.asarray(t, dtype=float)

    @property
    def white_rate(self) -> float:
        return self.gamma**2

    def _one_sided(self, frequencies: Array) -> Array:
        return np.full(np.shape(frequencies), 2 * self.gamma**2)

    def _increments(self, grid: Array) -> GaussianIncrements:
        return IndependentIncrements(self.variance(np.diff(grid)))


@dataclass(frozen=True)
class OUPhaseNoise(GaussianNoise):
    """dX = −kX dt + γ dW: the angle itself is Ornstein-Uhlenbeck.

    This is high-pass noise, such as the phase of a servo-locked laser, and the fidelity levels
    off. For a fluctuating field, which most tools call "OU noise", see `OUFieldNoise`.

    Args:
        gamma: Strength, in rad/√time. The Lindblad rate is γ².
        k: Rate at which X is pulled back to zero, in 1/time. `k=0` is white noise.
        stationary: Draw X_0 from the stationary law instead of starting at X_0 = 0.

    Examples:
        >>> import qfid_plugin as qf
        >>> print(f"{qf.OUPhaseNoise(gamma=0.2, k=0.1).variance(1e6):.2f}")
        0.20
    """

    gamma: float
    k: float
    stationary: bool = False

    _has_finite_field = False

    def __post_init__(self) -> None:
        validate_fields(self, gamma=_checks.non_negative, k=_checks.non_negative)
        if not isinstance(self.stationary, bool | np.bool_):
            raise TypeError(f"stationary must be True or False, got {self.stationary!r}")

    def variance(self, t: ArrayLike) -> Array:
        times = np.asarray(t, dtype=float)
        rate = self.k if self.stationary else 2 * self.k
        return self.gamma**2 * times * exprel(-rate * times)

    def covariance(self, t: Array, s: Array) -> Array:
        earlier = self.variance(np.minimum(t, s))
        decay = np.exp(-self.k * np.abs(np.subtract(t, s)))
        return earlier * (1 + decay) / 2 if self.stationary else earlier * decay

    @property
    def white_rate(self) -> float:
        return self.gamma**2

    def _one_sided(self, frequencies: Array) -> Array | None:
        if self.k == 0:
            return WhiteNoise(self.gamma)._one_sided(frequencies)
        w = 2 * np.pi * frequencies
        return 2 * (self.gamma * w / np.hypot(w, self.k)) ** 2 if self.stationary else None

    def _is_identically_zero(self, duration: float) -> bool:
        return not self.gamma

    def _increments(self, grid: Array) -> GaussianIncrements:
        steps = np.diff(grid)
        # The state is X itself, and a step changes it by (decay − 1)·X plus fresh noise.
        decay, readout = np.exp(-self.k * steps), np.expm1(-self.k * steps)
        fresh = self.variance(steps)
        if self.stationary:
            return MarkovIncrements(fresh, readout, decay, fresh / 2)
        accumulated = self.variance(grid[:-1])
        return MarkovIncrements(
            fresh + readout**2 * accumulated, readout, decay, fresh + decay * readout * accumulated
        )


@dataclass(frozen=True)
class OUFieldNoise(StationaryIncrementNoise):
    """H gains b(t)·S, where ⟨b(t) b(s)⟩ = σ² exp(−|t − s|/τ).

    This is low-pass noise, and the fidelity keeps falling.

    Args:
        sigma: Standard deviation of b, in rad/time.
        tau: Correlation time. The Lindblad rate is 2σ²τ.

    Examples:
        >>> import qfid_plugin as qf
        >>> print(f"{qf.OUFieldNoise(sigma=0.5, tau=1.0).variance(2.0):.6f}")
        0.567668
    """

    sigma: float
    tau: float

    def __post_init__(self) -> None:
        validate_fields(self, sigma=_checks.non_negative, tau=_checks.positive)

    @classmethod
    def from_coherence(cls, t2_star: float, t2_echo: float) -> "OUFieldNoise":
        """The detuning noise, on Z/2, whose coherences fall to 1/e at the given times.

        Both times are for pure dephasing. Take out relaxation first if it matters: it multiplies
        each coherence by exp(−t/2T1).

        Args:
            t2_star: When the Ramsey coherence reaches 1/e.
            t2_echo: When the Hahn-echo coherence does, counting both halves of the echo.

        Examples:
            >>> import qfid_plugin as qf
            >>> noise = qf.OUFieldNoise.from_coherence(t2_star=0.39387, t2_echo=2.89124)
            >>> print(f"{noise.sigma:.2f} {noise.tau:.1f}")
            3.60 25.0
        """
        ramsey = _checks.positive("t2_star", t2_star)
        if isinstance(t2_echo, float) and t2_echo > 1e50 * ramsey:
            raise ValueError(
                f"t2_echo = {t2_echo} means that an echo removes the noise completely, so it is "
                "static. Use QuasiStaticNoise(sqrt(2) / t2_star)."
            )
        echo = _checks.positive("t2_echo", t2_echo)
        if echo / ramsey <= 1 + 1e-12:
            raise ValueError(
                f"t2_echo must be longer than t2_star, but they are {t2_echo} and {t2_star}: an "
                "echo always removes part of an Ornstein-Uhlenbeck field. Equal times mean white "
                "noise, WhiteNoise(sqrt(2 / t2_star))."
            )
        return cls(*lorentzian.from_coherence(ramsey, echo))

    def variance(self, t: ArrayLike) -> Array:
        return lorentzian.variance(self.sigma, self.tau, t)

    @property
    def white_rate(self) -> float:
        return 2 * self.sigma**2 * self.tau

    def _one_sided(self, frequencies: Array) -> Array:
        return lorentzian.one_sided_psd(self.sigma, self.tau, frequencies)

    def _field_variance_between(self, edges: Array) -> float:
        return self.sigma**2

    def _increments(self, grid: Array) -> GaussianIncrements:
        steps = np.diff(grid)
        overlap = self.sigma * steps * exprel(-steps / self.tau)
        return MarkovIncrements(self.variance(steps), overlap, np.exp(-steps / self.tau), overlap)


@dataclass(frozen=True)
class QuasiStaticNoise(StationaryIncrementNoise):
    """H gains b·S, where b is normal and constant within each shot.

    Args:
        sigma: Standard deviation of b, in rad/time.

    Examples:
        >>> import qfid_plugin as qf
        >>> print(qf.QuasiStaticNoise(0.5).variance(4.0))
        4.0
    """

    sigma: float

    def __post_init__(self) -> None:
        validate_fields(self, sigma=_checks.non_negative)

    def variance(self, t: ArrayLike) -> Array:
        return (self.sigma * np.asarray(t, dtype=float)) ** 2

    def covariance(self, t: Array, s: Array) -> Array:
        return self.sigma**2 * np.multiply(t, s)

    def _one_sided(self, frequencies: Array) -> Array:
        return lorentzian.one_sided_psd(self.sigma, np.inf, frequencies)

    def _field_variance_between(self, edges: Array) -> float:
        return self.sigma**2

    def _increments(self, grid: Array) -> GaussianIncrements:
        return StaticIncrements(self.sigma * np.diff(grid))
