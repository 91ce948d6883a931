"""Random telegraph noise: a two-level fluctuator."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks
from ..._types import Array
from ..increments import lorentzian
from ..increments.increment_laws import Increments
from ..increments.telegraph_increments import TelegraphIncrements
from .abstract import GaussianNoise, IncrementBasedNoise, NoiseProcess
from .base import summands
from .composite import CombinedNoise
from .gaussian import OUFieldNoise, QuasiStaticNoise, validate_fields


@dataclass(frozen=True)
class TelegraphNoise(IncrementBasedNoise):
    """H gains b(t)·S, where b = ±amplitude starts either way and flips at random.

    The jump times are drawn exactly, whatever the time step. The spectrum is that of
    `OUFieldNoise(amplitude, 1 / (2 * rate))`, but the noise is not Gaussian. Add several for an
    ensemble of fluctuators.

    Args:
        amplitude: The size of b, in rad/time. The two levels are twice this apart.
        rate: The rate of flips in each direction, in 1/time. The Lindblad rate is amplitude²/rate.

    Examples:
        >>> import qfid_plugin as qf
        >>> print(f"{qf.TelegraphNoise(amplitude=0.5, rate=0.5).variance(2.0):.6f}")
        0.567668
    """

    amplitude: float
    rate: float

    def __post_init__(self) -> None:
        validate_fields(self, amplitude=_checks.non_negative, rate=_checks.non_negative)

    @property
    def _tau(self) -> float:
        return 0.5 / self.rate if self.rate else np.inf

    def variance(self, t: ArrayLike) -> Array:
        """v(t) = Var(X_t − X_0)."""
        return lorentzian.variance(self.amplitude, self._tau, t)

    @property
    def white_rate(self) -> float | None:
        return self.amplitude**2 / self.rate if self.rate else None

    def _mean_angle_at(self, times: Array) -> Array:
        return np.zeros(np.shape(times))

    def _one_sided(self, frequencies: Array) -> Array:
        return lorentzian.one_sided_psd(self.amplitude, self._tau, frequencies)

    def _increments(self, grid: Array) -> Increments:
        return TelegraphIncrements(np.array([self.amplitude]), np.array([self.rate]), grid)

    def _is_identically_zero(self, duration: float) -> bool:
        return self.amplitude == 0

    def _identifying_arrays(self, times: Array) -> list[Array]:
        return [np.array([self.amplitude]), np.array([self.rate])]


def gaussian_equivalent(process: NoiseProcess) -> GaussianNoise | None:
    """The Gaussian process of the same covariance, for sums of Gaussian and telegraph noise.

    It has the same mean infidelity to second order in the noise, but not the same distribution.
    For any other process this returns None.
    """
    if isinstance(process, GaussianNoise):
        return process
    parts = []
    for factor, part in summands(process):
        if isinstance(part, TelegraphNoise):
            size = part.amplitude
            part = OUFieldNoise(size, part._tau) if part.rate else QuasiStaticNoise(size)
        if not isinstance(part, GaussianNoise):
            return None
        parts.append((factor, part))
    return CombinedNoise(tuple(parts))
