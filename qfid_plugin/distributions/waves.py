"""Closed-form Gaussian averages of G(x) = offset + Σ a(1 − cos ω·x) + b sin ω·x."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from .._types import Array
from ..numerics.batching import batches

MAX_PRODUCTS = 2**22


def merged(frequencies: Array, amplitudes: Array) -> tuple[Array, Array]:
    """Add up the `(times, waves)` amplitudes of waves whose frequencies agree to rounding."""
    if len(frequencies) < 2:
        return frequencies, amplitudes
    peaks = np.abs(frequencies).max(axis=0)
    keys = np.round(frequencies / np.where(peaks > 0, peaks, 1) * 2.0**44).astype(np.int64)
    order = np.lexsort(keys.T)
    new = np.r_[True, np.any(np.diff(keys[order], axis=0) != 0, axis=1)]
    if new.all():
        return frequencies, amplitudes
    adder = scipy.sparse.csr_array((np.ones(len(order)), (np.cumsum(new) - 1, order)))
    return frequencies[order[new]], (adder @ amplitudes.T).T


@dataclass(frozen=True, eq=False)
class TrigonometricSeries:
    """Frequencies `(waves, angles)`, and amplitudes a + ib shaped `(times or 1, waves)`."""

    frequencies: Array
    amplitudes: Array
    offset: Array
    covariance: Array

    def _spreads(self, frequencies: Array, times: slice) -> Array:
        """Var(ω·x), shaped `(times, waves)`."""
        return np.maximum(((frequencies @ self.covariance[times]) * frequencies).sum(axis=-1), 0)

    @staticmethod
    def _rows(amplitudes: Array, times: slice) -> Array:
        return amplitudes if len(amplitudes) == 1 else amplitudes[times]

    def mean(self) -> Array:
        losses = [
            self._rows(self.amplitudes, times).real
            * -np.expm1(-self._spreads(self.frequencies, times) / 2)
            for times in batches(len(self.offset), self.frequencies.size)
        ]
        return self.offset + np.concatenate([loss.sum(axis=1) for loss in losses])

    def variance(self) -> Array:
        """Cov(cos u, cos w) = e^−(Var u + Var w)/2 (cosh Cov(u, w) − 1); sines have sinh."""
        parts = []
        for times in batches(len(self.offset), len(self.frequencies) ** 2):
            shared = self.frequencies @ self.covariance[times] @ self.frequencies.T
            own = np.diagonal(shared, axis1=1, axis2=2)
            damping = np.exp(np.minimum(np.abs(shared) - (own[:, None] + own[:, :, None]) / 2, 0))
            cosines = damping * np.expm1(-np.abs(shared)) ** 2 / 2
            rows = self._rows(self.amplitudes, times)[:, None]
            total = rows.real @ cosines @ rows.real.swapaxes(1, 2)
            if rows.imag.any():
                sines = -np.sign(shared) * damping * np.expm1(-2 * np.abs(shared)) / 2
                total += rows.imag @ sines @ rows.imag.swapaxes(1, 2)
            parts.append(total[:, 0, 0])
        return np.maximum(np.concatenate(parts), 0)

    def fidelity_moment(self, order: int) -> Array | None:
        """E[F^order] by multiplying out the series, or None if it has too many terms."""
        offset = self.offset[: len(self.amplitudes), None]
        constant = 1 - offset - self.amplitudes.real.sum(axis=1, keepdims=True)
        zero = np.zeros((1, self.frequencies.shape[1]))
        base = merged(
            np.vstack([zero, self.frequencies, -self.frequencies]),
            np.hstack([constant, self.amplitudes / 2, self.amplitudes.conj() / 2]),
        )
        frequencies, amplitudes = base
        for _ in range(order - 1):
            if amplitudes.size * len(base[0]) > MAX_PRODUCTS:
                return None
            frequencies, amplitudes = merged(
                (frequencies[:, None] + base[0]).reshape(-1, zero.size),
                (amplitudes[:, :, None] * base[1][:, None]).reshape(len(amplitudes), -1),
            )
        return np.concatenate(
            [
                np.sum(
                    self._rows(amplitudes, times).real
                    * np.exp(-self._spreads(frequencies, times) / 2),
                    axis=1,
                )
                for times in batches(len(self.offset), frequencies.size)
            ]
        )
