"""The filter function: to first order, a source adds ∫₀^∞ S(f) F(f) df to the final infidelity.

    F(f) = ‖∫ r(t) exp(2πift) dt‖²,

where r is the kernel of `response`, and S is one-sided. Within each step r is a cubic, which is
transformed exactly (Filon's method): a staircase would give F false peaks at multiples of the step
rate, where phase noise has most of its power.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._checks import memory_limit
from ..._types import Array
from ...noise.processes.base import NoiseProcess, one_sided_psd, summands
from ...noise.processes.gaussian import QuasiStaticNoise
from ...noise.spectral.psd_table import Table
from ...noise.spectral.spectral_noise import psd_table
from ...numerics.quadrature import PANEL_CYCLES, lumped
from ...problem.grid import Grid, graded, step_grid
from ...problem.measure import Measure
from ...problem.model import Problem
from ...problem.structure import NotApplicable
from ...results.sensitivity import Sensitivity
from .response import MAX_DIM, Response

MAX_STEPS = 2**13
_POINTS = np.polynomial.legendre.leggauss(4)[0]
# From values at the four points to the coefficients of the Legendre polynomials.
_TO_LEGENDRE = np.linalg.inv(np.polynomial.legendre.legvander(_POINTS, 3))
# Far above the pulse's own frequencies only the average of F's ripple is followed.
_PANELS_PER_E_FOLD = 12


@dataclass(frozen=True, eq=False)
class FilterFunction(Sensitivity):
    """F(f) for one source, and its integrals against spectra."""

    def costs(self, process: NoiseProcess, edges: Array) -> Array | None:
        """∫ S F df between the edges, which run from 0 to ∞; None if there is no spectrum."""
        costs = np.zeros(len(edges) - 1)
        for factor, part in summands(process):
            if isinstance(part, QuasiStaticNoise):
                costs[0] += (factor * part.sigma) ** 2 * self(np.zeros(1))[0]
            elif factor:
                if (table := self._table_of(part)) is None:
                    return None
                for band, (low, high) in enumerate(zip(edges, edges[1:], strict=False)):
                    frequencies, powers = self._lines(table, low, high)
                    costs[band] += factor**2 * powers @ self(frequencies)
        return costs

    def _table_of(self, process: NoiseProcess) -> Table | None:
        if (table := psd_table(process)) is not None:
            return table
        frequencies = np.r_[0, np.logspace(-16, 9, 1001)] / self.points[-1]
        psd = one_sided_psd(process, frequencies)
        return None if psd is None else Table(frequencies, psd)

    def _lines(self, table: Table, low: float, high: float) -> tuple[Array, Array]:
        duration = self.points[-1]
        resolved = float(np.clip(max(len(self.points) / 4, 64) / duration, low, high))
        slow, slow_powers = table.lines(low, resolved, duration)
        slow, slow_powers = lumped(slow, slow_powers, np.floor(slow * duration / PANEL_CYCLES))
        parts = [(slow, slow_powers)]
        if resolved < min(high, table.top):
            count = 1 + int(_PANELS_PER_E_FOLD * np.log(min(high, table.top) / resolved))
            cuts = np.geomspace(resolved, min(high, table.top), count + 1)
            for left, right in zip(cuts, cuts[1:], strict=False):
                fast, powers = table.lines(left, right, 1 / (right - left))
                parts.append(lumped(fast, powers, np.zeros(len(fast))))
        return np.concatenate([f for f, _ in parts]), np.concatenate([p for _, p in parts])


def filter_functions(problem: Problem) -> list[FilterFunction]:
    """One for each source, about the evolution under H alone. May raise NotApplicable."""
    if not 1 < problem.dim <= MAX_DIM:
        raise NotApplicable(f"the sensitivity is computed for dimensions from 2 to {MAX_DIM}")
    grid = graded(step_grid(problem, angle=1.0), 16)
    limit = min(MAX_STEPS, int(memory_limit() // (500 * problem.dim**2)))
    if grid.steps > limit:
        raise NotApplicable(f"the sensitivity would need more than {limit} steps")
    nodes = (grid.points[:-1, None] + grid.widths[:, None] * (1 + _POINTS) / 2).ravel()
    found = []
    for kernel in _kernels(problem, grid, nodes):
        values = kernel.reshape(grid.steps, 4, -1)
        found.append(FilterFunction(grid.points, np.einsum("np,spc->nsc", _TO_LEGENDRE, values)))
    return found


def _kernels(problem: Problem, grid: Grid, nodes: Array) -> Iterator[Array]:
    """Each source's response kernel, shaped `(nodes, components)`."""
    measure = problem.measure
    if measure.is_overlap:
        response = Response.at(problem, grid, nodes)
        yield from (response.kernel(S, S.values(nodes)) for S, _ in problem.sources)
        return
    # With a mixed start, a projector or a traced-out factor, many final states count as success.
    whole = replace(problem, measure=Measure(np.eye(problem.dim, dtype=complex), problem.dim))
    response = Response.at(whole, grid, np.r_[nodes, grid.points[-1]])
    initial = np.broadcast_to(measure.initial, (len(nodes), *measure.initial.shape))
    for S, _ in problem.sources:
        changes = response.frames[-1] @ response[:-1].kicks(S, S.values(nodes), initial)
        yield _principal_components(_failing_part(measure, changes))


def _failing_part(measure: Measure, changes: Array) -> Array:
    """Real vectors whose squared norm is the infidelity of each change to a perfect state."""
    parts = []
    for weight, bases in measure.distances:
        basis = bases[-1]
        rows = changes.swapaxes(1, 2).reshape(len(changes), -1, len(basis))
        residual = np.sqrt(weight / measure.k) * (rows - rows @ basis.conj() @ basis.T)
        parts += [part.reshape(len(changes), -1) for part in (residual.real, residual.imag)]
    return np.hstack(parts)


def _principal_components(kernel: Array) -> Array:
    """The same inner products between nodes, in as few components as they need."""
    left, sizes, _ = np.linalg.svd(kernel, full_matrices=False)
    rank = max(1, int(np.sum(sizes > 1e-8 * sizes[0])))
    return left[:, :rank] * sizes[:rank]
