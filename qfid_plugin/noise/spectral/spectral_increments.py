"""The increments of noise with a tabulated spectrum, on any grid, at a cost linear in its steps."""

from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.special import ndtr
from threadpoolctl import ThreadpoolController

from ... import _checks
from ..._types import Array
from ...numerics.quadrature import group_members
from ..increments.increment_laws import GaussianIncrements
from .bands import Band, SplitSpectrum, many_variances, split, step_variance
from .nufft import FourierSum, NonuniformConvolution
from .psd_table import Table

# Up to this many steps, the covariance matrix itself is the cheapest exact description.
_FEW_STEPS = 256
_BLOCK_PAIRS = 2**20
# The remainder's covariance fades to zero between one `max_lag` and this many.
_FADE = 1.3
# Lattice spacings over which the far kernel is switched on.
_SWITCH = 48
# The fraction of the run, past its end, over which the far kernel is switched off.
_OVERHANG = 0.25
_NOTICEABLE_ERROR = 1e-4


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class SpectralIncrements(GaussianIncrements):
    """Exact to about 1e-8 of a mean step's variance, or to `bands.TOLERANCE` with a remainder."""

    affordable_steps = 2**17

    def __init__(
        self, table: Table, splitter: Callable[[float, int], SplitSpectrum], grid: Array
    ) -> None:
        self._table, self._splitter, self._grid = table, splitter, grid
        self._steps, self._duration = len(grid) - 1, float(grid[-1])

    def __getstate__(self) -> dict[str, Any]:
        # Workers that only draw paths need nothing but the factors, so those are not recomputed.
        names = ("_factors", "variances", "_table", "_grid", "_steps", "_duration")
        return {name: getattr(self, name) for name in names} | {
            "_splitter": partial(split, self._table)
        }

    @cached_property
    def variances(self) -> Array:
        return self._table.variance(np.diff(self._grid))

    @cached_property
    def _split(self) -> SplitSpectrum:
        parts = self._splitter(self._duration, 1 << (self._steps - 1).bit_length())
        self._warn_of_error(parts.neglected, self._duration / self._steps)
        return parts

    def _warn_of_error(self, error: float, step: float) -> None:
        size = step_variance(self._table, step)
        if error > _NOTICEABLE_ERROR * size:
            _checks.warn(
                f"On these {self._steps} steps the covariance of the tabulated noise is only good "
                f"to {error / size:.1g} of a step's variance. Use fewer or more even steps, or "
                "smooth the spectrum far above the step rate."
            )

    @cached_property
    def _factors(self) -> list["_MatrixFactor | _BandFactor"]:
        """Independent parts, each a linear map from its own normals to increments."""
        grid = self._grid
        few_lines = 16 * self._table.top * self._duration < self._steps - 32
        # LAPACK rounds differently on different numbers of threads.
        with _thread_pools().limit(limits=1):
            if self._steps <= _FEW_STEPS and not few_lines:
                return [_MatrixFactor(self._covariance_root())]
            parts = self._split
            factors: list[_MatrixFactor | _BandFactor] = [
                _MatrixFactor(_slow_line_factor(*parts.slow, grid))
            ]
            factors += [_BandFactor(band, grid) for band in parts.bands]
            if parts.max_lag:
                factor, diagonal_shift = _remainder_factor(parts, grid)
                self._warn_of_error(diagonal_shift, min(grid[1], self._duration / self._steps))
                factors.append(_MatrixFactor(factor, of_angles=True))
        return factors

    @cached_property
    def _lag_variances(self) -> Array:
        return many_variances(self._table, self._grid[:, None] - self._grid)

    @cached_property
    def _covariance(self) -> Array:
        return -np.diff(np.diff(self._lag_variances, axis=0), axis=1) / 2

    def _covariance_root(self) -> Array:
        """A square root of the covariance that keeps the digits of the narrowest steps."""
        spread, covariance = self._lag_variances, self._covariance
        # Scaling up a very short step magnifies rounding, which shows as a negative eigenvalue.
        for floor in (1e-30, 1e-12, 1e-8, 1.0):
            sizes = np.sqrt(self.variances + floor * spread.max() + np.finfo(float).tiny)
            values, vectors = np.linalg.eigh(covariance / sizes / sizes[:, None])
            if values[0] > -1e-7:
                break
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        lengths = np.linalg.norm(root, axis=1)
        return root * (np.sqrt(self.variances) / np.where(lengths > 0, lengths, 1))[:, None]

    @property
    def n_normals(self) -> int:
        return sum(factor.n_normals for factor in self._factors)

    def colour(self, normals: Array) -> Array:
        bounds = np.cumsum([factor.n_normals for factor in self._factors])[:-1]
        shares = zip(self._factors, np.split(normals, bounds), strict=True)
        first, *others = (factor(share) for factor, share in shares)
        return sum(others, first)

    def causal(self, weights: Array) -> Array:
        # Summing by parts leaves y = ΔZ/2, where Z_i = Σ_{j<i} v(t_i − t_j)·(w_j − w_{j−1}).
        grid, weight_jumps = self._grid, np.diff(weights, axis=0, prepend=0, append=0)
        # Beyond a few steps this is Ewald summation: nearby pairs are summed directly, and the
        # smooth far part of v by FFT convolution.
        exact = partial(many_variances, self._table)
        if self._steps <= _FEW_STEPS:
            sums = _near_sums(grid, np.inf, exact, weight_jumps, 0, len(grid))
            return np.diff(sums, axis=0) / 2
        parts = self._split
        widest = max((np.abs(band.offsets).max() for band in parts.bands), default=0.0)
        spacing = 1 / max(8 * widest, 2 * self._steps / self._duration)
        max_lag = max(_SWITCH * spacing, parts.max_lag)

        def switch(lags: Array) -> Array:
            return ndtr(13 * (lags / (_SWITCH * spacing) - 0.5))

        def window(lags: Array) -> Array:
            # v is largest past the end, so it is switched off there slowly and completely.
            return switch(lags) * ndtr(17 * (0.5 - (lags / self._duration - 1) / _OVERHANG))

        def near(lags: Array) -> Array:
            distinct, which = np.unique(lags, return_inverse=True)
            far = switch(distinct) * parts.far_variance(distinct)
            return (exact(distinct) - far)[which]

        def baseband(lags: Array) -> Array:
            low = sum(band.covariance(lags) for band in parts.bands if not band.carrier)
            return window(lags) * (parts.smooth_variance(lags) - 2 * low)

        def envelope(band: Band, lags: Array) -> Array:
            return window(lags) * band.envelope(lags)

        convolve = NonuniformConvolution(grid, spacing, (1 + _OVERHANG) * self._duration)
        sums = convolve(baseband, weight_jumps)
        for band in parts.bands:
            if band.carrier:
                phases = np.exp(2j * np.pi * band.carrier * grid)[:, None]
                sums -= 2 * (phases * convolve(partial(envelope, band), weight_jumps / phases)).real
        # The first sums can be far below the FFT's rounding, so they are taken directly.
        early = int(np.searchsorted(grid, max_lag))
        sums[:early] = _near_sums(grid, max_lag, exact, weight_jumps, 0, early)
        sums[early:] += _near_sums(grid, max_lag, near, weight_jumps, early, len(grid))
        return np.diff(sums, axis=0) / 2

    @cached_property
    def _mirrored(self) -> "SpectralIncrements":
        return SpectralIncrements(self._table, self._splitter, self._duration - self._grid[::-1])

    def covariance_times(self, weights: Array) -> Array:
        if self._steps <= _FEW_STEPS:
            return self._covariance @ weights
        return self.causal(weights) + self._mirrored.causal(weights[::-1])[::-1]


def _neighbours(grid: Array, max_lag: float, start: int, stop: int) -> Iterator[Any]:
    """Blocks of rows i of the sparse matrix of lags t_i − t_j, for 0 < lag ≤ max_lag."""
    first = np.searchsorted(grid, grid[start:stop] - max_lag)
    counts = np.arange(start, stop) - first
    cuts = np.flatnonzero(np.diff(np.cumsum(counts) // _BLOCK_PAIRS)) + 1
    for rows in np.split(np.arange(stop - start), cuts):
        row, place = group_members(counts[rows])
        columns = first[rows][row] + place
        lags = grid[start + rows][row] - grid[columns]
        pointers = np.r_[0, np.cumsum(counts[rows])]
        yield scipy.sparse.csr_array((lags, columns, pointers), shape=(len(rows), len(grid)))


def _near_sums(
    grid: Array,
    max_lag: float,
    kernel: Callable[[Array], Array],
    weight_jumps: Array,
    start: int,
    stop: int,
) -> Array:
    sums = []
    for block in _neighbours(grid, max_lag, start, stop):
        block.data = kernel(block.data)
        sums.append(block @ weight_jumps)
    return np.concatenate(sums)


class _MatrixFactor:
    """An explicit factor. A sparse product gives a path the same bits in any batch."""

    def __init__(self, matrix: Any, *, of_angles: bool = False) -> None:
        self._matrix, self._of_angles = scipy.sparse.csr_array(matrix), of_angles
        self.n_normals: int = matrix.shape[1]

    def __call__(self, normals: Array) -> Array:
        values = self._matrix @ normals
        return np.diff(values, axis=0) if self._of_angles else values


def _slow_line_factor(frequencies: Array, powers: Array, grid: Array) -> Array:
    """The integral over each step of every line's cosine and sine."""
    if not len(frequencies):
        return np.zeros((len(grid) - 1, 1))
    widths = np.diff(grid)[:, None]
    sizes = np.sqrt(powers) * widths * np.sinc(frequencies * widths)
    phases = 2 * np.pi * frequencies * (grid[:-1, None] + widths / 2)
    return np.hstack([sizes * np.cos(phases), sizes * np.sin(phases)])


class _BandFactor:
    """The lines of a band, each with a normal amplitude in both quadratures."""

    def __init__(self, band: Band, grid: Array) -> None:
        times = grid - grid[-1] / 2
        self._waves = FourierSum(band.offsets, grid[-1] / 2)
        self._at, self._sizes = self._waves.at(times), np.sqrt(band.variances)[:, None]
        self._phases = np.exp(2j * np.pi * band.carrier * times) if band.carrier else None
        self.n_normals = 2 * len(band.offsets)

    def __call__(self, normals: Array) -> Array:
        amplitudes = self._sizes * (normals[::2] + 1j * normals[1::2])
        return np.diff(self._waves.real_part(amplitudes, self._at, self._phases), axis=0)


def _remainder_factor(parts: SplitSpectrum, grid: Array) -> tuple[Any, float]:
    """The Cholesky factor of the remainder's X, and the shift of the diagonal that it needed."""
    max_lag, bounds = _FADE * parts.max_lag, [0]
    while bounds[-1] < len(grid):
        bounds.append(int(np.searchsorted(grid, grid[bounds[-1]] + max_lag, side="right")))
    _checks.require_memory(
        64 * float(np.sum(np.diff(bounds) ** 2)),
        f"Sampling tabulated noise on {len(grid) - 1} steps as uneven as these",
        "Use fewer or more evenly spaced times",
    )
    blocks = list(_neighbours(grid, max_lag, 0, len(grid)))
    for block in blocks:
        lags, which = np.unique(block.data, return_inverse=True)
        fade = ndtr(10 * (0.5 - (lags / parts.max_lag - 1) / (_FADE - 1)))
        fade[lags <= parts.max_lag] = 1
        block.data = (fade * parts.remainder_covariance(lags))[which]
    lower = scipy.sparse.vstack(blocks, format="csr")
    variance = float(parts.remainder_covariance(np.zeros(1))[0])
    diagonal_shift = 1e-15 * float(parts.smooth_variance(np.zeros(1))[0])
    while True:
        try:
            return _block_cholesky(lower, variance + diagonal_shift, bounds), diagonal_shift
        except np.linalg.LinAlgError:
            diagonal_shift *= 8


def _block_cholesky(lower: Any, diagonal: float, bounds: list[int]) -> Any:
    """Factor a matrix in which only neighbouring blocks of rows are coupled."""
    rows, corner = [], np.zeros((0, 0))
    for start, stop in zip(bounds, bounds[1:], strict=False):
        before = start - len(corner)
        strip = lower[start:stop, before:stop].toarray()
        coupling, own = strip[:, : len(corner)], strip[:, len(corner) :]
        if len(corner):
            coupling[:] = scipy.linalg.solve_triangular(corner, coupling.T, lower=True).T
        own[:] = corner = np.linalg.cholesky(
            own + diagonal * np.eye(len(own)) - coupling @ coupling.T
        )
        row = scipy.sparse.csr_array(strip)
        shape = (stop - start, lower.shape[1])
        rows.append(scipy.sparse.csr_array((row.data, row.indices + before, row.indptr), shape))
    return scipy.sparse.vstack(rows, format="csr")
