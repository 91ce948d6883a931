"""A field on short substeps, from which ∫ f(b) dt follows by quadrature.

Only the integral of a Gaussian field over a substep is drawn, which gives its average there. What
b does around that average is Gaussian too, of known variance, and f is averaged over it by
Gauss-Hermite quadrature. So the mean of f(b) is right on any substep, and a linear f is exact.
Fluctuators are read in the middle of each substep. Any other field is taken at its average.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..._types import Array
from ..increments.increment_laws import GaussianIncrements, Increments, SummedIncrements
from ..increments.telegraph_increments import TelegraphIncrements, summed
from ..random.normals import LANES, Normals
from ..random.routines import Routines
from .field_function import FieldFunction

# Keeps the mapped field's random streams apart from those of the other terms of a sum.
_FIELD_STREAM, _JUMP_STREAM = 2**30, 2**30 + 1


class SubstepField:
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

    @property
    def held_rows(self) -> int:
        return sum(law.held_rows for law in (self._averages, self._jumps) if law)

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
