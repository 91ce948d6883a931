"""The joint law of a process's increments over the steps of a time grid."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.linalg

from ..._checks import require_unmasked
from ..._types import Array
from ..random.normals import LANES, Normals
from ..random.routines import Routines, recur

MAX_DENSE_STEPS = 8192
_BLOCK_ENTRIES = 2**21

# Fills a `(blocks, steps, LANES)` array with the increments of a slice of the steps.
Writer = Callable[[Array, slice], None]


class Increments(ABC):
    """The random vector of increments ΔX_i, and how to draw it."""

    #: Automatic refinement stops at this many steps.
    affordable_steps: int = 2**19

    @property
    @abstractmethod
    def variances(self) -> Array:
        """The size of each step, for planning: Var(ΔX_i), plus the square of any mean.

        It is exact for Gaussian and telegraph noise, and may be a rough estimate for any other.
        """

    @property
    @abstractmethod
    def held_rows(self) -> int:
        """About how many numbers `writer` holds for each path."""

    @abstractmethod
    def writer(self, normals: Normals, routines: Routines) -> Writer:
        """Draw paths a few steps at a time, in order."""


class GaussianIncrements(Increments):
    """Zero-mean Gaussian increments, whose covariance is written C below."""

    @property
    def n_normals(self) -> int:
        """How many standard normals make one path."""
        return len(self.variances)

    @abstractmethod
    def colour(self, normals: Array) -> Array:
        """Map `(n_normals, paths)` standard normals linearly to `(steps, paths)` increments.

        `normals` may be overwritten.
        """

    @property
    def held_rows(self) -> int:
        return self.n_normals + len(self.variances)

    def writer(self, normals: Normals, routines: Routines) -> Writer:
        # By default all the normals of a path become its increments at once.
        drawn = [self.colour(block) for block in normals.take(self.n_normals)]

        def write(out: Array, steps: slice) -> None:
            for target, block in zip(out, drawn, strict=True):
                target[:] = block[steps]

        return write

    @abstractmethod
    def causal(self, weights: Array) -> Array:
        """Return y_i = Σ_{j<i} C_ij w_j + C_ii w_i / 2, for real `(steps, m)` weights.

        The covariance of Σ_{i<n} w_i ΔX_i is then Σ_{i<n} (w_i y_iᵀ + y_i w_iᵀ), for every n.
        """

    @abstractmethod
    def covariance_times(self, weights: Array) -> Array:
        """Return C @ weights, for real `(steps, m)` weights."""


class _RecursiveIncrements(GaussianIncrements):
    """Increments that need one new normal per step, and so are never held whole."""

    @property
    @abstractmethod
    def innovations(self) -> tuple[Array, Array, Array, Array]:
        """The Kalman filter's innovations form: `(deviation, readout, decay, gain)` by step.

        With z standard normal: ΔX = deviation·z + readout·state, then
        state ← decay·state + gain·z. This is the Cholesky factor of C, so one normal per step
        gives the exact law.
        """

    def colour(self, normals: Array) -> Array:
        recur(normals[None], np.zeros((1, normals.shape[1])), *self.innovations)
        return normals

    @property
    def held_rows(self) -> int:
        return 1

    def writer(self, normals: Normals, routines: Routines) -> Writer:
        state, columns = np.zeros((normals.blocks, LANES)), self.innovations

        def write(out: Array, steps: slice) -> None:
            normals.fill(out)
            routines.recur(out, state, *(column[steps] for column in columns))

        return write


class IndependentIncrements(_RecursiveIncrements):
    """White noise."""

    def __init__(self, variances: Array) -> None:
        self._variances = variances

    @property
    def variances(self) -> Array:
        return self._variances

    @cached_property
    def innovations(self) -> tuple[Array, Array, Array, Array]:
        none = np.zeros(len(self._variances))
        return np.sqrt(self._variances), none, none, none

    def causal(self, weights: Array) -> Array:
        return 0.5 * self._variances[:, None] * weights

    def covariance_times(self, weights: Array) -> Array:
        return self._variances[:, None] * weights


class StaticIncrements(GaussianIncrements):
    """Increments that are all multiples of one normal."""

    def __init__(self, deviations: Array) -> None:
        self._deviations = deviations[:, None]

    @property
    def variances(self) -> Array:
        return self._deviations[:, 0] ** 2

    @property
    def n_normals(self) -> int:
        return 1

    def colour(self, normals: Array) -> Array:
        return self._deviations * normals

    @property
    def held_rows(self) -> int:
        return 1

    def writer(self, normals: Normals, routines: Routines) -> Writer:
        drawn = normals.take(1)

        def write(out: Array, steps: slice) -> None:
            np.multiply(self._deviations[steps], drawn, out=out)

        return write

    def causal(self, weights: Array) -> Array:
        terms = self._deviations * weights
        return self._deviations * (np.cumsum(terms, axis=0) - 0.5 * terms)

    def covariance_times(self, weights: Array) -> Array:
        return self._deviations * (self._deviations.T @ weights)


class MarkovIncrements(_RecursiveIncrements):
    """The increments of a scalar Gauss-Markov state, such as an Ornstein-Uhlenbeck process.

    For j < i, C_ij = readout_i · Π_{j<l<i} decay_l · coupling_j.
    """

    def __init__(self, variances: Array, readout: Array, decay: Array, coupling: Array) -> None:
        self._variances = variances
        self._readout, self._decay, self._coupling = readout, decay, coupling

    @property
    def variances(self) -> Array:
        return self._variances

    @cached_property
    def innovations(self) -> tuple[Array, Array, Array, Array]:
        deviations, gains = [], []
        explained = 0.0  # The variance of the state that the increments so far account for.
        columns = (self._variances, self._readout, self._decay, self._coupling)
        for variance, readout, decay, coupling in zip(*(c.tolist() for c in columns), strict=True):
            innovation = variance - readout * readout * explained
            # Below this the remainder is rounding error, and dividing by it would amplify that.
            deviation = innovation**0.5 if innovation > 1e-15 * variance else 0.0
            gain = (coupling - decay * explained * readout) / deviation if deviation else 0.0
            explained = decay * decay * explained + gain * gain
            deviations.append(deviation)
            gains.append(gain)
        return np.array(deviations), np.array(self._readout), np.array(self._decay), np.array(gains)

    def causal(self, weights: Array) -> Array:
        rows, state = weights.copy(), np.zeros((1, weights.shape[1]))
        recur(rows[None], state, 0.5 * self._variances, self._readout, self._decay, self._coupling)
        return rows

    def covariance_times(self, weights: Array) -> Array:
        # Backwards in time, readout and coupling change places.
        columns = (self._variances, self._coupling, self._decay, self._readout)
        mirrored = MarkovIncrements(*(column[::-1] for column in columns))
        return self.causal(weights) + mirrored.causal(weights[::-1])[::-1]


class DenseIncrements(GaussianIncrements):
    """Any Gaussian process, by a pivoted Cholesky factorisation of its covariance matrix."""

    affordable_steps = MAX_DENSE_STEPS

    def __init__(self, covariance: Callable[[Array, Array], Array], grid: Array, name: str) -> None:
        self._covariance, self._grid, self._name = covariance, grid, name

    def __getstate__(self) -> dict[str, Array]:
        # The factor is all that workers need, and they may be unable to import the user's class.
        return {"_factor": self._factor, "variances": self.variances}

    def _at(self, t: Array, s: Array) -> Array:
        require_unmasked(f"what {self._name}.covariance returns", values := self._covariance(t, s))
        values = np.broadcast_to(values, np.broadcast_shapes(t.shape, s.shape))
        if np.iscomplexobj(values) or not np.isfinite(values).all():
            raise ValueError(f"{self._name}.covariance must return finite real numbers")
        return values

    def _rows(self, start: int, stop: int) -> Array:
        """C[start:stop, :stop]."""
        values = self._at(self._grid[start : stop + 1, None], self._grid[None, : stop + 1])
        return np.diff(np.diff(values, axis=0), axis=1)

    @cached_property
    def variances(self) -> Array:
        left, right = self._grid[:-1], self._grid[1:]
        return np.maximum(
            self._at(left, left) + self._at(right, right) - 2 * self._at(left, right), 0.0
        )

    @cached_property
    def _factor(self) -> Array:
        steps = len(self._grid) - 1
        if steps > MAX_DENSE_STEPS:
            raise ValueError(
                f"{self._name} is sampled from its covariance matrix, which is limited to "
                f"{MAX_DENSE_STEPS} steps; this run needs {steps}. Use a larger dt or fewer times."
            )
        matrix = self._rows(0, steps)
        rounding = 8 * np.finfo(float).eps * np.abs(self._at(self._grid, self._grid)).max()
        # Pivoting copes with the singular covariance of a smooth process, and finds its rank.
        packed, pivots, rank, _ = scipy.linalg.lapack.dpstrf(matrix, lower=1, tol=rounding)
        factor = np.zeros((steps, max(rank, 1)))
        factor[pivots - 1, :rank] = np.tril(packed[:, :rank])
        mismatch = np.abs(factor @ factor.T - matrix).max()
        if mismatch > 1e-6 * np.abs(matrix).max() + 1e3 * rounding:
            raise ValueError(
                f"{self._name}.covariance is not symmetric and positive semi-definite, "
                "so no Gaussian process has it"
            )
        return factor

    @property
    def n_normals(self) -> int:
        return self._factor.shape[1]

    def colour(self, normals: Array) -> Array:
        return self._factor @ normals

    def causal(self, weights: Array) -> Array:
        steps = len(weights)
        result = np.empty_like(weights)
        height = max(1, _BLOCK_ENTRIES // steps)
        for start in range(0, steps, height):
            stop = min(start + height, steps)
            rows = np.tril(self._rows(start, stop), start)
            rows[np.arange(stop - start), np.arange(start, stop)] *= 0.5
            result[start:stop] = rows @ weights[:stop]
        return result

    def covariance_times(self, weights: Array) -> Array:
        return self._factor @ (self._factor.T @ weights)


class SummedIncrements(Increments):
    """A weighted sum of independent processes."""

    def __init__(self, parts: Sequence[tuple[float, Increments]]) -> None:
        self.parts = tuple(parts)
        self.affordable_steps = min(part.affordable_steps for _, part in parts)

    @property
    def variances(self) -> Array:
        return np.sum([factor**2 * part.variances for factor, part in self.parts], axis=0)

    @property
    def held_rows(self) -> int:
        return sum(part.held_rows for _, part in self.parts)

    def writer(self, normals: Normals, routines: Routines) -> Writer:
        (scale, first), *others = (
            (factor, part.writer(normals.part(index), routines))
            for index, (factor, part) in enumerate(self.parts)
        )

        def write(out: Array, steps: slice) -> None:
            first(out, steps)
            if scale != 1:
                out *= scale
            spare = np.empty_like(out)
            for factor, other in others:
                other(spare, steps)
                if factor != 1:
                    spare *= factor
                out += spare

        return write


class CombinedIncrements(SummedIncrements, GaussianIncrements):
    """A weighted sum of independent Gaussian processes."""

    parts: tuple[tuple[float, GaussianIncrements], ...]

    @property
    def n_normals(self) -> int:
        return sum(part.n_normals for _, part in self.parts)

    def colour(self, normals: Array) -> Array:
        bounds = np.cumsum([part.n_normals for _, part in self.parts])[:-1]
        shares = zip(self.parts, np.split(normals, bounds), strict=True)
        first, *others = (factor * part.colour(share) for (factor, part), share in shares)
        return sum(others, first)

    def causal(self, weights: Array) -> Array:
        first, *others = (factor**2 * part.causal(weights) for factor, part in self.parts)
        return sum(others, first)

    def covariance_times(self, weights: Array) -> Array:
        first, *others = (f**2 * part.covariance_times(weights) for f, part in self.parts)
        return sum(others, first)


def subdivided(grid: Array, widest: float) -> tuple[Array, Array]:
    """A grid with no step wider than `widest`, and the place of each original point in it."""
    counts = np.maximum(np.ceil(np.diff(grid) / widest * (1 - 1e-9)), 1).astype(int)
    places = np.r_[0, np.cumsum(counts)]
    return np.interp(np.arange(places[-1] + 1), places, grid), places
