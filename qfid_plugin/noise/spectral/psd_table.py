"""A tabulated one-sided spectrum, and its integrals against oscillating functions."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...numerics.quadrature import PANEL_CYCLES, group_members, legendre, lumped

_SERIES_TERMS = 24
_BLOCK_ENTRIES = 2**18
# Eight Legendre nodes are exact to rounding over this ratio of frequencies, and this phase.
_WIDEST_RATIO = 1.5
_WIDEST_PHASE = 3.0


class Table:
    """S(f): a power law between rows, and zero outside them.

    It is a straight line over the steps that `straight` marks, and where f or S is 0. It is held
    as pieces S = level·(f/left)^exponent + slope·(f − left), over each of which neither f nor a
    power law changes by much.
    """

    def __init__(self, frequencies: Array, psd: Array, straight: Array | bool = False) -> None:
        straight = np.full(len(psd) - 1, straight)
        if frequencies[0] == 0:
            near_zero = np.array([0, 1e-20, 1])
            ramp = psd[0] + (psd[1] - psd[0]) * near_zero[:2]
            straight = np.r_[True, True, straight[1:]]
            frequencies = np.r_[frequencies[1] * near_zero, frequencies[2:]]
            psd = np.r_[ramp, psd[1:]]
        left, right, first, last = frequencies[:-1], frequencies[1:], psd[:-1], psd[1:]
        straight |= (first == 0) | (last == 0)
        spans = np.log1p((right - left) / np.where(left > 0, left, right))
        rises = np.log(np.where(straight, 1, last)) - np.log(np.where(straight, 1, first))
        counts = np.ceil(np.maximum(spans / np.log(_WIDEST_RATIO), np.abs(rises))).astype(int)
        counts[left == 0] = 1
        row, place = group_members(counts)
        fraction = place / counts[row]
        starts = np.minimum(left[row] * np.exp(spans[row] * fraction), right[row])
        stops = np.r_[starts[1:], right[-1]]
        slopes = np.where(straight, (last - first) / (right - left), 0)[row]
        levels = np.where(
            straight[row],
            first[row] + slopes * (starts - left[row]),
            np.exp(np.log(np.where(straight, 1, first))[row] + rises[row] * fraction),
        )
        kept = (stops > starts) & (first + last > 0)[row]
        self.left, self.right, self._level = starts[kept], stops[kept], levels[kept]
        self._slope, self._exponent = slopes[kept], (rises / spans)[row][kept]
        self._quadratures: dict[int, _VarianceQuadrature] = {}

    @property
    def top(self) -> float:
        """The highest frequency with any noise."""
        return float(self.right[-1]) if len(self.right) else 0.0

    def _on(self, pieces: Array, frequencies: Array) -> Array:
        left = self.left[pieces]
        offsets = frequencies - left
        growth = np.exp(self._exponent[pieces] * np.log1p(offsets / np.where(left > 0, left, 1)))
        return np.maximum(self._level[pieces] * growth + self._slope[pieces] * offsets, 0)

    def __call__(self, frequencies: Array) -> Array:
        if not self.top:
            return np.zeros(np.shape(frequencies))
        pieces = np.maximum(np.searchsorted(self.left, frequencies, side="right") - 1, 0)
        inside = np.clip(frequencies, self.left[pieces], self.right[pieces])
        return np.where(inside == frequencies, self._on(pieces, inside), 0.0)

    def lines(
        self, low: float, high: float, duration: float, among: Array | None = None
    ) -> tuple[Array, Array]:
        """Sorted nodes and weights of ∫ S(f) g(f) df, for any g as smooth as cos(2πf·duration)."""
        overlapping = (self.right > low) & (self.left < high)
        pieces = np.flatnonzero(overlapping if among is None else overlapping & among)
        left, right = np.maximum(self.left[pieces], low), np.minimum(self.right[pieces], high)
        counts = 1 + (2 * np.pi * duration * (right - left) / _WIDEST_PHASE).astype(int)
        piece, place = group_members(counts)
        widths = ((right - left) / counts)[piece]
        starts = left[piece] + place * widths
        nodes, weights = legendre(starts, starts + widths)
        return nodes.ravel(), (weights * self._on(pieces[piece, None], nodes)).ravel()

    def variance(self, times: Array) -> Array:
        """v(t) = ∫ S(f) sin²(πft)/(πf)² df, to a relative 1e-12 or so."""
        distinct, which = np.unique(np.abs(times), return_inverse=True)
        values = np.zeros(len(distinct))
        if self.top:
            # Times within a factor of four share a rule, and so do all that see no oscillation.
            classes = np.ceil(np.log2(np.maximum(distinct * self.top, 1)) / 2).astype(int)
            for index in np.unique(classes).tolist():
                values[classes == index] = self._quadrature(index)(distinct[classes == index])
        return values[which].reshape(np.shape(times))

    def _quadrature(self, index: int) -> "_VarianceQuadrature":
        """Pieces that hold many oscillations are integrated by parts, and the rest by nodes."""
        if index not in self._quadratures:
            longest = 4.0**index / self.top
            slowest = 2 * np.pi * longest / 4
            fast = slowest * self.left > 4 * (np.abs(self._exponent - 2) + _SERIES_TERMS)
            fast &= slowest * (self.right - self.left) > 1
            nodes, powers = self.lines(0, np.inf, longest, ~fast)
            slow = lumped(nodes, powers, np.floor(nodes * longest / PANEL_CYCLES))
            nodes, powers = self.lines(0, np.inf, 0, fast)
            plateau = 2 * float(np.sum(powers / (2 * np.pi * nodes) ** 2))
            ends, terms = self._end_terms(np.flatnonzero(fast), slowest, _SERIES_TERMS)
            self._quadratures[index] = _VarianceQuadrature(*slow, plateau, ends, terms, slowest)
        return self._quadratures[index]

    def _end_terms(self, pieces: Array, rate: float, count: int) -> tuple[Array, Array]:
        """The pieces' ends, and the drop at each of G⁽ⁿ⁾/rateⁿ⁺¹, where G = S/(2πf)²."""
        ends = np.r_[self.right[pieces], self.left[pieces]]
        signs, pieces = np.repeat([1.0, -1.0], len(pieces)), np.tile(pieces, 2)
        distinct, which = np.unique(ends, return_inverse=True)
        common = signs / (2 * np.pi * ends) ** 2 / rate
        curved, tilted = common * self._on(pieces, ends), common * self._slope[pieces] / rate
        terms = np.empty((count, len(distinct)))
        for n in range(count):
            terms[n] = np.bincount(which, curved + n * tilted, len(distinct))
            curved = curved * (self._exponent[pieces] - 2 - n) / (rate * ends)
            if n:
                tilted = tilted * (-1 - n) / (rate * ends)
        return distinct, terms

    def kinks(self, above: float, lag: float) -> tuple[Array, Array]:
        """The corners and steps of S, and about how much covariance of X each leaves at `lag`."""
        pieces = np.flatnonzero((self.right > above) & (self.left > 0))
        ends, (steps, corners) = self._end_terms(pieces, 2 * np.pi * lag, 2)
        # Corners closer together than 1/lag mostly cancel.
        gaps = np.diff(ends, prepend=-np.inf, append=np.inf)
        crowding = np.minimum(2 * np.pi * lag * np.maximum(gaps[1:], gaps[:-1]), 1) ** 2
        return ends[ends > above], (np.abs(steps) + crowding * np.abs(corners))[ends > above]


@dataclass(frozen=True, eq=False)
class _VarianceQuadrature:
    """v(t) for a range of times from `rate`/2π on.

    The slow part of the spectrum is a sum over lines. The fast part is a constant, `plateau`, less
    an oscillating integral, which is an asymptotic series in the `terms` at the pieces' `ends`.
    """

    frequencies: Array
    powers: Array
    plateau: float
    ends: Array
    terms: Array
    rate: float

    def __call__(self, times: Array) -> Array:
        values = line_variance(self.frequencies, self.powers, times)
        if len(self.ends):
            size = max(1, _BLOCK_ENTRIES // len(self.ends))
            for start in range(0, len(times), size):
                block = slice(start, start + size)
                values[block] += self.plateau - 2 * self._oscillating_part(times[block])
        return np.maximum(values, 0)

    def _oscillating_part(self, times: Array) -> Array:
        """∫ G cos ωf df = [G sin/ω + G′ cos/ω² − G″ sin/ω³ − …], with ω = 2πt."""
        cycles = times[:, None] * self.ends
        phases, ratio = 2 * np.pi * (cycles - np.rint(cycles)), self.rate / (2 * np.pi * times)
        # einsum, unlike BLAS, rounds the same way on any number of threads.
        series = np.einsum("tk,nk->nt", np.sin(phases), self.terms[::2])
        series += np.einsum("tk,nk->nt", np.cos(phases), self.terms[1::2]) * ratio
        return ratio * np.polynomial.polynomial.polyval(-(ratio**2), series, tensor=False)


def line_variance(frequencies: Array, powers: Array, times: Array) -> Array:
    """v(t) of a field made of sharp lines at positive frequencies."""
    values = np.empty(len(times))
    size = max(1, _BLOCK_ENTRIES // max(len(frequencies), 1))
    for start in range(0, len(times), size):
        waves = np.sin(np.pi * times[start : start + size, None] * frequencies)
        waves /= np.pi * frequencies
        values[start : start + size] = np.einsum("tk,tk,k->t", waves, waves, powers)
    return values
