"""Non-uniform fast Fourier transforms (NUFFT), with B-splines as the spreading kernel.

A wave sampled on a lattice and joined by B-splines is the same wave times sinc¹²(f·spacing), plus
aliases below 5e-9 of it while |f|·spacing ≤ 1/6. The same holds with time and frequency swapped.
Only sparse products and SciPy's FFT are used, so no result depends on the number of threads.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
from scipy.interpolate import BSpline

from ..._types import Array

_ORDER = 12
_OVERSAMPLING = 6
_BLOCK_ENTRIES = 2**20


def _knots(half: int) -> Array:
    return np.arange(-half - _ORDER / 2, half + _ORDER / 2 + 1)


def _splines(positions: Array, half: int) -> Any:
    """The sparse values at `positions` of the B-splines centred on −half, …, half."""
    return BSpline.design_matrix(positions, _knots(half), _ORDER - 1)


def _real_product(matrix: Any, values: Array) -> Array:
    """A real sparse matrix times real or complex columns, without a complex copy of the matrix."""
    return (matrix @ np.ascontiguousarray(values).view(float)).view(values.dtype)


def _column_blocks(columns: int, height: int) -> list[slice]:
    size = max(1, _BLOCK_ENTRIES // height)
    return [slice(start, start + size) for start in range(0, columns, size)]


class FourierSum:
    """A type-3 NUFFT: Σ a·exp(2πift) over fixed frequencies, for |t| ≤ `extent` and any a."""

    def __init__(self, frequencies: Array, extent: float) -> None:
        self._spacing = 1 / (_OVERSAMPLING * max(np.abs(frequencies).max(), 1 / extent))
        self._half = int(extent / self._spacing) + _ORDER // 2 + 1
        self._period = scipy.fft.next_fast_len(_OVERSAMPLING * self._half)
        self._bins = self._period // _OVERSAMPLING + _ORDER // 2 + 1
        cycles = frequencies * self._spacing
        self._spread = _splines(cycles * self._period, self._bins).T
        self._deconvolution = np.sinc(cycles)[:, None] ** -_ORDER

    def _coefficients(self, amplitudes: Array) -> Array:
        bins = np.zeros((amplitudes.shape[1], self._period), dtype=complex)
        spread = _real_product(self._spread, amplitudes * self._deconvolution).T
        bins[:, : self._bins + 1], bins[:, -self._bins :] = np.split(spread, [self._bins], 1)[::-1]
        places = np.arange(-self._half, self._half + 1)
        values = scipy.fft.ifft(bins, norm="forward", overwrite_x=True)[:, places]
        return (values * np.sinc(places / self._period) ** -_ORDER).T

    def function(self, amplitudes: Array) -> BSpline:
        """The sum for one set of amplitudes: real and imaginary parts along a last axis."""
        coefficients = self._coefficients(amplitudes[:, None].astype(complex))
        pairs = np.ascontiguousarray(coefficients).view(float)
        return BSpline(_knots(self._half) * self._spacing, pairs, _ORDER - 1)

    def at(self, times: Array) -> Any:
        """What `real_part` needs to know about these times."""
        return _splines(times / self._spacing, self._half)

    def real_part(self, amplitudes: Array, at: Any, phases: Array | None) -> Array:
        """Re(phases·sum) at the times, for each column of amplitudes."""
        values = np.empty((at.shape[0], amplitudes.shape[1]))
        for block in _column_blocks(amplitudes.shape[1], max(self._period, at.shape[0])):
            coefficients = self._coefficients(amplitudes[:, block])
            if phases is None:
                values[:, block] = _real_product(at, coefficients.real)
            else:
                values[:, block] = (phases[:, None] * _real_product(at, coefficients)).real
        return values


class NonuniformConvolution:
    """Σ_j K(t_i − t_j) q_j, for a K that is smooth on the lattice and zero outside [0, length]."""

    def __init__(self, times: Array, spacing: float, length: float) -> None:
        half = int(times[-1] / 2 / spacing) + _ORDER // 2 + 1
        self._splines = _splines((times - times[-1] / 2) / spacing, half)
        self._lags = spacing * np.arange(int(length / spacing) + 1)
        self._period = scipy.fft.next_fast_len(2 * half + len(self._lags) + 4 * _ORDER, real=True)

    def __call__(self, kernel: Callable[[Array], Array], strengths: Array) -> Array:
        """The kernel and the strengths are both real, or both complex."""
        fft, period = scipy.fft, self._period
        forward, back, bins = (fft.rfft, fft.irfft, fft.rfftfreq(period))
        if np.iscomplexobj(strengths):
            forward, back, bins = (fft.fft, fft.ifft, fft.fftfreq(period))
        response = forward(kernel(self._lags), period) / np.sinc(bins) ** (2 * _ORDER)
        sums = np.empty_like(strengths)
        for block in _column_blocks(strengths.shape[1], period):
            spread = _real_product(self._splines.T, strengths[:, block]).T
            smeared = back(forward(spread, period) * response, period)[:, : spread.shape[1]]
            sums[:, block] = _real_product(self._splines, smeared.T)
        return sums
