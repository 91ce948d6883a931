"""Upper tails of Q = Σ (b z + μ z²), by saddle-point inversion of its moment-generating function.

With K the cumulant-generating function, P(Q > x) = ∫ exp(K(s) − sx) ds / (2πi s) along any upward
contour to the right of 0. On a vertical line this is Imhof's integral. Here the contour starts at
the integrand's saddle point on the real axis and follows its steepest descent. It then hardly
oscillates, so a tail keeps its relative accuracy however small it is.
"""

import numpy as np

from .._types import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
# How far the contour may lean from the vertical, in radians. Past π/4 a normal term would grow.
_LEAN = 0.65
# The most by which the exponent may change along one segment, for the rule above to be exact.
_SEGMENT_CHANGE = 9.0
_NEGLIGIBLE_EXPONENT = -27.0
_MAX_SEGMENTS = 80


class SaddlePoints:
    """One saddle point for each row of `weights`, and the level x whose saddle point it is.

    A point is given by t = −log(1/s − 2μ₊), where μ₊ is the largest weight or 0. As t runs over the
    real line, s runs from 0 to the first singularity of K, and x rises through all its values.

    Attributes:
        level: x.
        level_slope: dx/dt.
        s: The saddle point.
    """

    def __init__(self, t: Array, squares: Array, weights: Array) -> None:
        """`squares` holds b², and `weights` is μ, shaped `(points, terms)`."""
        gap, largest = np.exp(-t), np.maximum(weights.max(axis=1), 0)
        self.s = 1 / (gap + 2 * largest)
        # q = s·r and r = 1/(1 − 2μs), without cancellation next to the singularity.
        q = 1 / (gap[:, None] + 2 * (largest[:, None] - weights))
        r = q / self.s[:, None]
        # In the variable w of s·(1 + w), the integrand is that of another quadratic form.
        self._poles, self._squares = 2 * weights * q, squares * q**2 * r
        self._pole_sum = self._poles.sum(axis=1)
        self._curvature = 1 + (self._poles**2 / 2 + self._squares).sum(axis=1)
        self._log_height = 1 + (np.log(r) - self._poles - squares * q**2).sum(axis=1) / 2
        self.level = (weights * r + squares * q * (1 + r) / 2).sum(axis=1) - 1 / self.s
        self.level_slope = self._curvature * gap

    def approximate_log_tail(self) -> Array:
        """Laplace's approximation to log P(Q > level), good to some tens of percent."""
        return self._log_height - np.log(2 * np.pi * self._curvature) / 2

    def log_tail_and_hazard(self, shift: Array | float = 0.0) -> tuple[Array, Array]:
        """log P(Q > x), and the density over that tail, at x = level + shift; shift is ≪ 1/s."""
        drift = 1 - self._pole_sum / 2 - self.s * shift
        corners = self._contour(drift)
        segments = np.diff(corners)[:, :, None]
        w = (corners[:, :-1, None] + segments * _NODES).reshape(len(drift), -1)
        factors = 1 - w[:, :, None] * self._poles[:, None]
        # NumPy's complex logarithm takes several times as long as these two real functions.
        logs = np.log(np.abs(factors)).sum(axis=2) + 1j * np.angle(factors).sum(axis=2)
        exponent = drift[:, None] * w - logs / 2
        if self._squares.any():
            exponent += w**2 / 2 * (self._squares[:, None] / factors).sum(axis=2)
        parts = np.exp(exponent) * (segments * _WEIGHTS).reshape(w.shape) / np.pi
        tail = np.maximum((parts / (1 + w)).imag.sum(axis=1), 1e-300)
        density = np.maximum(self.s * parts.imag.sum(axis=1), 0)
        return self._log_height - self.s * shift + np.log(tail), density / tail

    def _contour(self, drift: Array) -> Array:
        """The corners of a polygon in the upper half of the w plane, from the saddle point on.

        Which way it must lean can change along it, when the weights differ in size and sign.
        """
        width = self._curvature**-0.5
        corners = [0j * width, 1j * width]
        for _ in range(_MAX_SEGMENTS):
            w = corners[-1]
            inverse = 1 / (1 - w[:, None] * self._poles)
            normal = w[:, None] * self._squares * inverse
            exponent = (drift * w).real + (
                np.log(np.abs(inverse)) + (w[:, None] * normal).real
            ).sum(axis=1) / 2
            going = exponent + np.log(w.imag / width) > _NEGLIGIBLE_EXPONENT
            if not going.any():
                break
            slope = drift + (self._poles * inverse + normal * (1 + inverse)).sum(axis=1) / 2
            slope -= 1 / (1 + w)
            lean = np.clip(np.arctan2(-slope.real, slope.imag), -_LEAN, _LEAN)
            # No segment is longer than its distance from the singularities on the real axis.
            length = np.minimum(w.imag, _SEGMENT_CHANGE / np.abs(slope))
            corners.append(w + going * length * 1j * np.exp(-1j * lean))
        return np.column_stack(corners)
