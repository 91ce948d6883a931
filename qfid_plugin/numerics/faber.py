"""exp(tG)·y by a series of Faber polynomials, from products with G alone.

These are the Chebyshev polynomials of an ellipse in the complex plane. If the ellipse holds the
numerical range of G, the n-th is at most 2 in norm, so the length of the series is known before
it is summed. It takes about one product for each radian of rotation, and fewer for a decay.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.linalg.blas import daxpy

from .._types import Array
from .batching import batches

_EPSILON = float(np.finfo(float).eps)
# The ellipse reaches into the right half-plane, so terms exceed their sum by up to exp(this).
_MAX_GROWTH = 2.0
# These keep a step to about 600 terms, all of which are read for each output time within it.
_MAX_ANGLE, _MAX_DECAY = 500.0, 4000.0
# Candidates for how far the ellipse overhangs the rectangle, relative to its size.
_OVERHANGS = 2.0 ** np.arange(-24, 1)
# Logarithms of the radii on which Cauchy's estimate of the coefficients is tried.
_LOG_RADII = np.geomspace(0.02, 8, 24)[:, None]


class NumericalRange(NamedTuple):
    """A rectangle that holds ⟨y, Gy⟩ for all unit y: left ≤ Re ≤ right, and |Im| ≤ height."""

    left: float
    right: float
    height: float


class FaberSeries:
    """The cheapest ellipse and steps for a real generator over a duration.

    Attributes:
        steps: The number of equal steps.
        terms: The number of products with G in each.
    """

    def __init__(self, bounds: NumericalRange, duration: float) -> None:
        least = 1e-3 / duration
        half_width, height = (bounds.right - bounds.left) / 2, max(bounds.height, least)
        overhang = _OVERHANGS * max(half_width, height)
        # The semi-axes of ellipses through the corners of the rectangle.
        real = half_width + overhang
        imaginary = height * real / np.sqrt(overhang * (real + half_width))
        tip = bounds.right + overhang
        limits = [tip / _MAX_GROWTH, imaginary / _MAX_ANGLE, real / _MAX_DECAY]
        steps = np.ceil(duration * np.max(limits, axis=0))
        reach = tip + real * (np.cosh(_LOG_RADII) - 1) + imaginary * np.sinh(_LOG_RADII)
        terms = np.ceil(((reach * duration / steps - math.log(_EPSILON)) / _LOG_RADII).min(axis=0))
        best = int(np.argmin(steps * terms))
        self.steps, self.terms = int(steps[best]), int(terms[best])
        self._width = duration / self.steps
        self._tip, self._real, self._imaginary = tip[best], real[best], imaginary[best]

    @property
    def products(self) -> float:
        return float(self.steps) * self.terms

    @property
    def rounding(self) -> float:
        """The error for an initial vector of norm 1."""
        growth = math.exp(self._tip * self._width)
        return (
            _EPSILON * self.steps * (16 * growth + 2 * self._width * (self._real + self._imaginary))
        )

    def _coefficients(self, times: Array) -> Array:
        """The `(times, terms + 1)` Fourier coefficients of exp(tz), with z on the ellipse."""
        count = scipy.fft.next_fast_len(self.terms + 1, real=True)
        angles = np.pi * np.arange(count + 1) / count
        boundary = self._tip - 2 * self._real * np.sin(angles / 2) ** 2
        boundary = boundary + 1j * self._imaginary * np.sin(angles)
        values = np.exp(times[:, None] * boundary)
        return scipy.fft.hfft(values, norm="forward")[:, : self.terms + 1]

    def evolve(
        self,
        generator: Callable[[Array], Array],
        state: Array,
        times: Array | None = None,
        read: Callable[[Array], Array] = lambda state: np.empty(0),
    ) -> tuple[Array, Array]:
        """The final state, and the linear function `read` of the state at increasing `times`."""
        times, shape = np.empty(0) if times is None else times, state.shape
        step_of = np.clip(times // self._width, 0, self.steps - 1)
        whole = self._coefficients(np.array([self._width]))[0].tolist()
        centre, radius = self._tip - self._real, (self._real + self._imaginary) / 2
        flattening = (self._real - self._imaginary) / (2 * radius)
        parts = np.empty((self.terms + 1, len(read(state))))
        readings = np.empty((len(times), parts.shape[1]))
        for step in range(self.steps):
            wanted = np.arange(*step_of.searchsorted([step, step + 1]))
            current, parts[0] = state.flatten(), read(state)
            previous, total = 0 * current, whole[0] * current
            # F_n = (G − centre)/radius · F_{n−1} − flattening · F_{n−2}, in place.
            for n in range(1, self.terms + 1):
                previous *= -2 * flattening if n == 2 else -flattening
                previous = daxpy(generator(current.reshape(shape)).ravel(), previous, a=1 / radius)
                previous, current = current, daxpy(current, previous, a=-centre / radius)
                total = daxpy(current, total, a=whole[n])
                if len(wanted):
                    parts[n] = read(current.reshape(shape))
            for batch in batches(len(wanted), 8 * self.terms):
                offsets = times[wanted[batch]] - step * self._width
                readings[wanted[batch]] = self._coefficients(offsets) @ parts
            state = total.reshape(shape)
        return state, readings
