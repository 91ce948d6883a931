"""The exact law when the noise commutes: F = ‖Σ_j exp(−i λ_j·x) m_j‖², with x normal."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from .. import _checks
from .._types import Array
from .angle import AngleMarginal, Profile
from .drawn import DrawnMarginal, moment_from_draws
from .law import Law, Marginal
from .sampled import PointMass
from .waves import TrigonometricSeries, merged

_FEW_LEVELS = 12
_MAX_WAVE_PAIRS = 2**29
_ROUNDING = 1e-14


class LevelProfile(Profile):
    """G as a function of the angles, at one time."""

    def __init__(self, eigenvalues: Array, amplitudes: Array, offset: float) -> None:
        self._amplitudes, self._offset = amplitudes, offset
        self._total = amplitudes.sum(axis=0).conj()
        # Removing the mean phase keeps the two terms of G below from cancelling.
        weights = np.abs(amplitudes @ self._total) + 1e-300
        self._eigenvalues = eigenvalues - weights @ eigenvalues / weights.sum()
        self.frequencies = eigenvalues[:, 0] - eigenvalues[:, 0].min()
        self.bandwidth = float(self.frequencies.max())

    def at_angles(self, angles: Array) -> tuple[Array, Array]:
        """G at `(points, angles)`, and its slope along the first angle."""
        pieces = np.array_split(angles, 1 + len(angles) * len(self._eigenvalues) // 2**20)
        values, slopes = np.hstack([self._at(piece) for piece in pieces])
        return values, slopes

    def _at(self, angles: Array) -> tuple[Array, Array]:
        changes = np.expm1(-1j * (angles @ self._eigenvalues.T))
        shift = changes @ self._amplitudes
        speed = (-1j * self._eigenvalues[:, 0] * (1 + changes)) @ self._amplitudes
        values = self._offset - 2 * (shift @ self._total).real - (np.abs(shift) ** 2).sum(axis=1)
        slopes = -2 * (speed * (self._total + shift.conj())).real.sum(axis=1)
        return np.clip(values, 0, 1), slopes

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return self.at_angles(x[:, None])


@dataclass(frozen=True, eq=False)
class CommutingLaw(Law):
    """The law of a few jointly normal angles x, each eigenspace j gaining the phase λ_j·x.

    Attributes:
        eigenvalues: λ, shaped `(eigenspaces, angles)`.
        amplitudes: The vectors m_j, shaped `(times or 1, eigenspaces, any)`.
        offset: The infidelity without noise.
        covariance: Of the angles, at each time.
    """

    kind: ClassVar[str] = "commuting"
    axes: ClassVar[dict[str, str]] = {
        "eigenvalues": "nr",
        "amplitudes": "unq",
        "offset": "t",
        "covariance": "trr",
    }

    eigenvalues: Array
    amplitudes: Array
    offset: Array
    covariance: Array

    @cached_property
    def _waves(self) -> TrigonometricSeries:
        first, second = np.triu_indices(len(self.eigenvalues), 1)
        _checks.require_memory(
            len(first) * (48 * len(self.amplitudes) + 32 * self.eigenvalues.shape[1]),
            f"The closed form over {len(self.eigenvalues)} eigenspaces of noise_ops",
            "Use productsolve or fewer times",
        )
        overlaps = self.amplitudes.conj() @ self.amplitudes.swapaxes(1, 2)
        frequencies, amplitudes = merged(
            self.eigenvalues[first] - self.eigenvalues[second], 2 * overlaps[:, first, second]
        )
        return TrigonometricSeries(frequencies, amplitudes, self.offset, self.covariance)

    @cached_property
    def _first_profile(self) -> LevelProfile:
        return self._profile(0, self.eigenvalues)

    def _profile(self, index: int, eigenvalues: Array) -> LevelProfile:
        amplitudes = self.amplitudes[min(index, len(self.amplitudes) - 1)]
        return LevelProfile(eigenvalues, amplitudes, self.offset[index])

    def _quadrature(self, order: int, function: Callable[[Array, int], Array]) -> Array | None:
        """E[function(G, index)], if there is one angle and it is not too wide."""
        sigmas = np.sqrt(self.covariance[:, 0, 0])
        shared = self._first_profile
        if self.eigenvalues.shape[1] > 1 or not shared.resolvable(sigmas, order):
            return None
        if len(self.amplitudes) == 1:
            return shared.expectation(sigmas, order, function)

        def at(index: int) -> Array:
            profile = self._profile(index, self.eigenvalues)
            return profile.expectation(sigmas[[index]], order, lambda g, _: function(g, index))

        return np.concatenate([at(index) for index in range(len(sigmas))])

    def floor(self) -> Array:
        return np.clip(self.offset, 0, 1)

    def mean(self) -> Array:
        many = len(self.eigenvalues) > 16 * _FEW_LEVELS
        mean = self._quadrature(1, lambda g, _: g) if many else None
        return np.clip(self._waves.mean() if mean is None else mean, 0, 1)

    def variance(self) -> Array:
        if len(self.eigenvalues) > _FEW_LEVELS:
            mean = self.mean()
            variance = self._quadrature(2, lambda g, index: (g - mean[index]) ** 2)
            if variance is not None:
                return variance
        waves = len(self._waves.frequencies)
        if waves > 4096 or waves**2 * len(self.offset) > _MAX_WAVE_PAIRS:
            return moment_from_draws(
                "The variance", self._drawn, len(self.offset), lambda g, _: (g - g.mean()) ** 2
            )
        return self._waves.variance()

    def fidelity_moment(self, order: int) -> Array:
        moment = self._quadrature(order, lambda g, _: (1 - g) ** order)
        if moment is None:
            moment = self._waves.fidelity_moment(order)
        if moment is None:
            moment = moment_from_draws(
                f"Moment {order}", self._drawn, len(self.offset), lambda g, _: (1 - g) ** order
            )
        return moment

    def _whitened(self, index: int) -> Array:
        """The eigenvalues along independent standard normal angles, without idle ones."""
        # Angles differ widely in size, so only their correlations tell rounding from a small one.
        sigmas = np.sqrt(np.maximum(np.diag(self.covariance[index]), 0))
        units = np.where(sigmas > 0, sigmas, 1)
        shares, directions = np.linalg.eigh(self.covariance[index] / units / units[:, None])
        shares[shares < _ROUNDING] = 0
        scaled = (self.eigenvalues * sigmas) @ (directions * np.sqrt(shares))
        left, sizes, _ = np.linalg.svd(scaled - scaled.mean(axis=0), full_matrices=False)
        return (left * sizes)[:, sizes > _ROUNDING * sizes[0]]

    def _drawn(self, index: int) -> DrawnMarginal:
        whitened = self._whitened(index)
        eigenvalues = whitened if whitened.shape[1] else 0 * self.eigenvalues
        profile = self._profile(index, eigenvalues)
        return DrawnMarginal(lambda x: profile.at_angles(x)[0], *eigenvalues.shape[::-1])

    def marginal(self, index: int) -> Marginal:
        eigenvalues = self._whitened(index)
        if eigenvalues.shape[1] == 0:
            return PointMass(float(self.offset[index]))
        if eigenvalues.shape[1] > 1:
            return self._drawn(index)
        if self.eigenvalues.shape[1] == 1 and len(self.amplitudes) == 1:
            profile, sigma = self._first_profile, np.sqrt(self.covariance[index, 0, 0])
        else:
            profile, sigma = self._profile(index, eigenvalues), np.float64(1)
        if profile.resolvable(sigma):
            return AngleMarginal(profile, sigma)
        return self._drawn(index).announced()
