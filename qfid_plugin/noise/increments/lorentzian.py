"""Formulas for a field with ⟨b(t) b(s)⟩ = σ² exp(−|t − s|/τ): Ornstein-Uhlenbeck or telegraph."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import exprel, factorial

from ..._types import Array

# Series in −x, highest power first, of two functions whose closed forms cancel for small x:
# (x − 1 + e^−x)/x², and (x − 3 + 4e^(−x/2) − e^−x)/x³.
_RAMSEY_SERIES = 1 / factorial(np.arange(18, 1, -1))
_ECHO_SERIES = (1 - 4 / 2.0 ** np.arange(19, 2, -1)) / factorial(np.arange(19, 2, -1))


def variance(sigma: float | Array, tau: float | Array, t: ArrayLike) -> Array:
    """Var(X_t − X_0). `tau` may be infinite."""
    times = np.asarray(t, dtype=float)
    x = times / tau
    early = np.polyval(_RAMSEY_SERIES, -np.minimum(x, 1.0))
    late = (1 - exprel(-x)) / np.maximum(x, 1.0)
    return 2 * (sigma * times) ** 2 * np.where(x < 1, early, late)


def one_sided_psd(sigma: float, tau: float, frequencies: Array) -> Array:
    if tau == np.inf:
        return np.where((frequencies == 0) & (sigma > 0), np.inf, 0.0)
    return 4 * tau * (sigma / np.hypot(1, 2 * np.pi * frequencies * tau)) ** 2


def from_coherence(t2_star: float, t2_echo: float) -> tuple[float, float]:
    """σ and τ for which the phase has variance 2 at both times, where t2_echo > t2_star."""
    ratio = t2_echo / t2_star

    def mismatch(log_tau: float) -> float:
        tau = np.exp(log_tau)
        return float(np.log(_echo_variance(tau, ratio) / variance(1.0, tau, 1.0)))

    # In units of t2_star, τ tends to (ratio − 1)/2 for fast noise and to ratio³/6 for slow.
    tau = np.exp(brentq(mismatch, np.log((ratio - 1) / 1e3), 3 * np.log(ratio) + 1, xtol=1e-14))
    return float(np.sqrt(2 / variance(1.0, tau, 1.0)) / t2_star), float(tau * t2_star)


def _echo_variance(tau: float, t: float) -> float:
    """Var(2X_{t/2} − X_t − X_0), the phase that a Hahn echo leaves, for σ = 1."""
    x = t / tau
    if x < 1:
        return float(2 * t**2 * x * np.polyval(_ECHO_SERIES, -x))
    return float(2 * tau**2 * (x - 3 + 4 * np.exp(-x / 2) - np.exp(-x)))
