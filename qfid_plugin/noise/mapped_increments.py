"""The increments of a function of a field: ∫ f(b) dt by quadrature on substeps.

Only the integral of a Gaussian field over a substep is drawn, which gives its average there. What
b does around that average is Gaussian too, of known variance, and f is averaged over it by
Gauss-Hermite quadrature. So the mean of f(b) is right on any substep, and a linear f is exact.
Fluctuators are read in the middle of each substep. Any other field is taken at its average.

Halving the solver's step on the same increments cannot see the error of this quadrature, so it is
measured here, on pilot paths, and the substeps are cut until it is small.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from .. import _checks
from .._types import Array
from . import estimates
from .increments import GaussianIncrements, Increments, SummedIncrements, Writer
from .normals import LANES, Normals, unblocked
from .portable import Portable
from .routines import NUMPY, Routines
from .seeds import Seeds
from .subdivision import subdivided
from .telegraph_increments import TelegraphIncrements, summed

#: The error of the quadrature, as a fraction of the variance of the mapped angle.
TOLERANCE = 1e-3
_HOPELESS_ERROR = 0.3
_LEAST_SUBSTEPS = 32
# The error is judged over windows of this many mean steps and longer, since the solver's step
# resolves the dynamics.
_SHORTEST_WINDOW = 4
_CHUNK_ENTRIES = 2**15
# Key the streams of the mapped field apart from those of the terms of any sum that holds it.
_FIELD_STREAM, _JUMP_STREAM = 2**30, 2**30 + 1


@dataclass(frozen=True, repr=False)
class FieldFunction:
    """Users' functions of the field, applied in turn, whose values are checked."""

    functions: tuple[Portable[Callable[[Array], Any]], ...]

    @classmethod
    def of(cls, f: Any) -> "FieldFunction":
        if not callable(f):
            raise TypeError(f"f must be a function of an array, got {type(f).__name__}")
        return cls((Portable(f),))

    def then(self, other: "FieldFunction") -> "FieldFunction":
        return FieldFunction(self.functions + other.functions)

    def __call__(self, field: Array) -> Array:
        for function in self.functions:
            try:
                with np.errstate(all="ignore"):
                    values = np.asarray(function.value(field.copy()))
            except (TypeError, ValueError) as error:
                raise TypeError(
                    f"f in process.map(f) must take an array, but raised {error!r}. Use NumPy's "
                    "functions, or np.vectorize(f)."
                ) from error
            if values.shape != field.shape or values.dtype.kind not in "biuf":
                raise TypeError(
                    "f in process.map(f) must return one real number for each value of b, but "
                    f"turned shape {field.shape} into shape {values.shape} of dtype {values.dtype}"
                )
            if not (finite := np.isfinite(values)).all():
                raise ValueError(
                    f"f in process.map(f) must be finite, but f({field[~finite][0]:.6g}) is "
                    f"{values[~finite][0]}"
                )
            field = values.astype(float, copy=False)
        return field

    def averaged(self, centres: Array, deviations: Array, count: int) -> Array:
        """E f(centre + deviation·z) over a standard normal z, on `count` Gauss-Hermite nodes."""
        nodes, weights = hermegauss(count)
        total = np.zeros(centres.shape)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            total += weight * self(centres + node * deviations)
        return total

    def mean_angle(self, field_variance: Callable[[Array], Array | float], times: Array) -> Array:
        """∫ E f(b) dt up to each time, for a Gaussian field."""
        if not np.any(times):
            return np.zeros(np.shape(times))
        edges = np.linspace(0, np.max(times), 257)
        deviations = np.sqrt(np.atleast_1d(field_variance(edges)))
        # The midpoint rule, unlike Gauss-Hermite quadrature, copes with a kink or a jump in f.
        z = (np.arange(-4000, 4000) + 0.5) / 500
        weights = np.exp(-(z**2) / 2)
        means = self(deviations[:, None] * z) @ weights / weights.sum()
        return np.interp(times, edges, np.r_[0, np.cumsum(means * np.diff(edges))])

    def __repr__(self) -> str:
        names = (getattr(f.value, "__name__", type(f.value).__name__) for f in self.functions)
        return "".join(f".map({name})" for name in names)


class Field:
    """The field of a sum of processes on substeps, as an average part and a part with jumps.

    Args:
        laws: Each term's factor, and what gives its increments on a grid.
        edges: The ends of the substeps.
        gaussian_variance: Var b of the Gaussian terms together, in each substep.
        fast_psd_norm: √∫ S² df of what those terms do around their average over a substep.
    """

    def __init__(
        self,
        laws: Sequence[tuple[float, Callable[[Array], Increments]]],
        edges: Array,
        gaussian_variance: Array | float,
        fast_psd_norm: float,
    ) -> None:
        self.widths = np.diff(edges)
        parts = list(summed([(factor, law_on(edges)) for factor, law_on in laws]).parts)
        self._jumps = None
        if isinstance(jumps := parts[-1][1], TelegraphIncrements):
            # A field that is constant between jumps is its own average over a brief window.
            windows = edges[:-1, None] + self.widths[:, None] * [0.5, 0.5 + 1e-6]
            grid = np.r_[0, windows.ravel()]
            self._jumps = TelegraphIncrements(jumps.amplitudes, jumps.rates, grid)
            parts.pop()
        self._averages = SummedIncrements(parts) if parts else None
        gaussian = [f**2 * law.variances for f, law in parts if isinstance(law, GaussianIncrements)]
        unresolved = np.maximum(gaussian_variance - sum(gaussian) / self.widths**2, 0)
        #: The standard deviation of b around its average, in each substep.
        self.deviations = np.sqrt(unresolved)
        fraction = np.max(unresolved) / (np.max(gaussian_variance) or 1.0)
        #: How many Gauss-Hermite nodes that takes.
        self.nodes = 1 if fraction < 1e-9 else 2 if fraction < 0.01 else 3 if fraction < 0.1 else 5
        #: For how long the square of that part stays correlated. For a narrow line this is long.
        self.envelope_time = fast_psd_norm**2 / (2 * np.max(unresolved) ** 2 or np.inf)
        self.held_rows = sum(law.held_rows for law in (self._averages, self._jumps) if law)

    def reader(self, normals: Normals, routines: Routines) -> Callable[[slice], Array]:
        """Reads slices of the substeps in order: both parts, `(2, blocks, cells, LANES)`."""
        averages, jumps = self._averages, self._jumps
        write_averages = averages and averages.writer(normals.part(_FIELD_STREAM), routines)
        write_jumps = jumps and jumps.writer(normals.part(_JUMP_STREAM), routines)

        def read(cells: slice) -> Array:
            parts = np.zeros((2, normals.blocks, cells.stop - cells.start, LANES))
            if write_averages:
                write_averages(parts[0], cells)
                parts[0] /= self.widths[cells, None]
            if jumps and write_jumps:
                pairs = np.empty((normals.blocks, 2 * parts.shape[2], LANES))
                write_jumps(pairs, slice(2 * cells.start, 2 * cells.stop))
                windows = np.diff(jumps.grid[2 * cells.start : 2 * cells.stop + 1])[1::2, None]
                np.divide(pairs[:, 1::2], windows, out=parts[1], where=windows > 0)
            return parts

        return read

    def integrals(self, function: FieldFunction, values: Array, cells: slice) -> Array:
        """∫ f(b) dt over each of these substeps, from the values of b."""
        averages = function.averaged(values, self.deviations[cells, None], self.nodes)
        return averages * self.widths[cells, None]


class MappedIncrements(Increments):
    """`field_on` gives the field on any substeps, of which there may be up to `limit`."""

    def __init__(
        self,
        field_on: Callable[[Array], Field],
        function: FieldFunction,
        grid: Array,
        limit: int,
        name: str,
    ) -> None:
        self._field_on, self._function, self._grid = field_on, function, grid
        self._limit, self._name = limit, name
        self.affordable_steps = limit // 2

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("_substeps", "_function", "_grid")}

    @cached_property
    def _substeps(self) -> tuple[Field, Array]:
        """The field on the substeps, and the number of substeps before each point of the grid."""
        duration, steps = self._grid[-1], len(self._grid) - 1
        most = 1 << (self._limit // 3).bit_length() - 1
        first = count = min(max(1 << (steps - 1).bit_length(), _LEAST_SUBSTEPS), most)
        while True:
            error = self._error(count, _SHORTEST_WINDOW * count // first)
            if error <= TOLERANCE or count == most:
                break
            # The error falls with the second or third power of the substep, once that is short.
            count = min(count << int(np.clip(np.log2(error / TOLERANCE) / 3, 1, 3)), most)
        self._report(error, count)
        edges, places = subdivided(self._grid, duration / count)
        return self._field_on(edges), places

    def _error(self, count: int, shortest_window: int) -> float:
        """The error of `count` even substeps, against three times as many on the same paths."""
        coarse, fine = (
            self._field_on(np.linspace(0, self._grid[-1], n + 1)) for n in (count, 3 * count)
        )
        # Few substeps need more paths for the same statistics.
        blocks = int(np.clip(2048 // count, 1, 16))
        seeds = Seeds.from_argument(estimates.PILOT_SEED, blocks * LANES)
        read = fine.reader(Normals(seeds, (0,), NUMPY.draw), NUMPY)
        size = _CHUNK_ENTRIES // len(seeds)
        window = min(shortest_window, 8)
        angles = np.empty((2, blocks, count // window, LANES))
        width, rectified = self._grid[-1] / count, 0.0
        for start in range(0, count, size):
            cells = slice(start, min(start + size, count))
            thirds = slice(3 * cells.start, 3 * cells.stop)
            parts = read(thirds)
            averages, jumps = parts.reshape(2, blocks, -1, 3, LANES)
            centres = averages.mean(axis=2) + jumps[:, :, 1]
            rough = coarse.integrals(self._function, centres, cells)
            rectified += np.sum((rough / width - self._function(centres)) ** 2)
            better = fine.integrals(self._function, np.add(*parts), thirds)
            filled = angles[:, :, cells.start // window : cells.stop // window]
            filled[0] = rough.reshape(blocks, -1, window, LANES).sum(axis=2)
            filled[1] = better.reshape(blocks, -1, 3 * window, LANES).sum(axis=2)

        def unseen(windows: int) -> float:
            # f rectifies the part of b that is too fast for either grid. Its mean is kept, but
            # its fluctuation over this many windows is not.
            time = windows * window * width
            return 2 * rectified / (count * len(seeds)) * time * min(coarse.envelope_time, time)

        rough, better = unblocked(angles, len(seeds))
        return _relative_error(rough, better, shortest_window // window, unseen)

    def _report(self, error: float, count: int) -> None:
        if error > _HOPELESS_ERROR:
            raise ValueError(
                f"The integral of {self._name} does not converge on {count} substeps. Its field is "
                "not finite, or is too fast for a run this long. Lower its bandwidth."
            )
        if error > TOLERANCE:
            _checks.warn(
                f"On the most substeps, {count}, the integral of {self._name} still has an error "
                f"of about {error:.1g} of its variance. Lower the bandwidth of the noise."
            )

    @cached_property
    def variances(self) -> Array:
        return estimates.mean_squares(self, len(self._grid) - 1)

    @property
    def held_rows(self) -> int:
        return self._substeps[0].held_rows

    def writer(self, normals: Normals, routines: Routines) -> Writer:
        field, places = self._substeps
        read = field.reader(normals, routines)
        size = max(_CHUNK_ENTRIES // (normals.blocks * LANES), 32)
        used = (len(normals.seeds) - 1) % LANES + 1

        def write(out: Array, steps: slice) -> None:
            out[:] = 0
            for start in range(places[steps.start], places[steps.stop], size):
                cells = slice(start, min(start + size, places[steps.stop]))
                values = np.add(*read(cells))
                # Spare lanes may hold values at which f is not defined.
                values[-1, :, used:] = values[-1, :, :1]
                first, last = np.searchsorted(places, [cells.start, cells.stop - 1], "right") - 1
                cuts = np.maximum(places[first : last + 1] - start, 0)
                out[:, first - steps.start : last + 1 - steps.start] += np.add.reduceat(
                    field.integrals(self._function, values, cells), cuts, axis=1
                )

        return write


def _relative_error(
    rough: Array, better: Array, shortest: int, unseen: Callable[[int], float]
) -> float:
    """The worst of several measures of error, from `(windows, paths)` angles.

    Over the whole run they are the bias and the mean square error. Over each shorter time, down to
    `shortest` windows, the errors are judged against the Allan variance, as in an echo.
    `unseen` is the variance that both lack, over so many windows.
    """
    total, missed = better.sum(axis=0), (rough - better).sum(axis=0)
    # Keeps rounding from counting where f(b) is constant.
    floor = 1e-20 * np.mean(np.abs(better).sum(axis=0) ** 2) + np.finfo(float).tiny
    variance = total.var() + floor
    ratios = [
        _significant(missed) / np.sqrt(variance),
        (missed.var() + unseen(len(better))) / variance,
    ]
    length, lost = 1, 0.0
    while len(better) > 1:
        changes, errors = np.diff(better, axis=0), np.diff(rough - better, axis=0)
        # The error is correlated with the signal, so it can shift a variance by far more than its
        # own. That shift grows as the time does, and short windows measure it best.
        shift = _significant(np.mean(errors * (errors + 2 * changes), axis=0))
        lost = max(2 * lost, shift, np.mean(errors**2))
        if length >= shortest:
            # A fluctuation slower than the window hardly shows in its Allan variance.
            lacking = 4 * unseen(length) - unseen(2 * length)
            ratios.append((lost + lacking) / (np.mean(changes**2) + floor))
        rough, better, length = rough[::2] + rough[1::2], better[::2] + better[1::2], 2 * length
    # The finer substeps are not exact either.
    return 1.5 * float(max(ratios))


def _significant(samples: Array) -> float:
    """How far the mean is from zero, beyond two standard errors."""
    return float(abs(samples.mean()) - 2 * samples.std() / np.sqrt(len(samples)))
