"""The error that steps make when a line of a tabulated spectrum is faster than they are.

A step holds the response r(t) constant, so the noise X enters as Σ Δr·X(tᵢ), read only at the
steps' ends. A line then passes for a slow one, often the same one for a step, its half and its
quarter, so halving cannot reveal it. Its effect is at most Σ|Δr| times the line's amplitude in X.
A smooth spectrum is aliased too, but less with each halving, which therefore measures it.
"""

from typing import NamedTuple

import numpy as np

from .._types import Array
from ..noise.base import NoiseProcess, increments, summands
from ..noise.spectral.spectral_noise import psd_table
from ..problem import matrices
from ..problem.grid import Grid
from ..problem.model import Problem

# A line is this much stronger than the octave below it, at the run's frequency resolution.
_CONTRAST = 10.0
# Of the power in the lines that are too fast, the part that a finer step is chosen to resolve.
_RESOLVED_SHARE = 0.99
# An error that is slight next to the summed squares of the steps' kicks, and few enough steps.
_SLIGHT, _CHEAP = 1e-4, 2**13


class Aliasing(NamedTuple):
    """A bound on the error of the mean of ‖∫r dX‖² at each output time, and a period to resolve."""

    error: Array
    period: float


def aliased_infidelity(problem: Problem, grid: Grid) -> Aliasing:
    """For all sources together."""
    found = [Aliasing(np.zeros(len(grid.outputs)), np.inf)]
    for operator, process in problem.sources:
        lines = spectral_lines(process, grid)
        if lines.size:
            sizes = operator.spread(grid.points) / 2
            turned = problem.hamiltonian.spread(grid.points) * grid.widths
            changes = sizes * np.minimum(turned, 2)
            for matrix, shape in operator.terms:
                changes += matrices.norm(matrices.traceless(matrix)) * shape.variation(grid.points)
            found.append(aliasing(lines, grid, sizes, changes))
    worst = max(found, key=lambda each: each.error[-1])
    return Aliasing(np.sum([each.error for each in found], axis=0), worst.period)


def resolve_lines(problem: Problem, grid: Grid) -> Grid:
    """Refine for the lines that are likely to matter, where that is cheap.

    This only spares a method from declining: it must still count `aliased_infidelity` as an error.
    """
    while np.isfinite((aliased := aliased_infidelity(problem, grid)).period):
        kicks = sum(
            (operator.spread(grid.points) / 2) ** 2 @ increments(process, grid.points).variances
            for operator, process in problem.sources
        )
        if aliased.error[-1] < _SLIGHT * kicks or 2 * problem.duration / aliased.period > _CHEAP:
            break
        grid = grid.limited(aliased.period / 2)
    return grid


def spectral_lines(process: NoiseProcess, grid: Grid) -> Array:
    """The lines that the widest step aliases: a row of rising frequencies, and X's variances."""
    found, resolution = [np.empty((2, 0))], 1 / grid.points[-1]
    slowest = 0.5 / grid.widths.max()
    for factor, part in summands(process):
        table = psd_table(part)
        if table is None or table.top <= slowest:
            continue
        middles = (table.left + table.right) / 2
        powers = factor**2 * table(middles) * (table.right - table.left)
        ends = np.column_stack([table.left, table.right]).ravel()
        running = np.r_[0, np.cumsum(powers * (table.right > slowest / 4))].repeat(2)[1:-1]
        start = np.minimum(table.left, middles - resolution / 2)
        octave, below, above = np.interp([start / 2, start, start + resolution], ends, running)
        stands_out = (above - below) * start / 2 > _CONTRAST * (below - octave) * resolution
        lines = stands_out & (middles > slowest) & (powers > 0)
        found.append(np.array([middles[lines], powers[lines] / (2 * np.pi * middles[lines]) ** 2]))
    lines = np.hstack(found)
    return lines[:, lines[0].argsort()]


def aliasing(lines: Array, grid: Grid, sizes: Array, changes: Array) -> Aliasing:
    """`sizes` and `changes` bound ‖r‖, and how far r moves, in each step."""
    frequencies, variances = lines
    faster = np.r_[np.cumsum(variances[::-1])[::-1], 0]
    amplitudes = np.sqrt(faster[frequencies.searchsorted(0.5 / grid.widths, side="right")])
    false = np.cumsum(amplitudes * changes)
    # The true response to a fast line comes from the two ends, and interferes with the false one.
    true = 2 * np.maximum.accumulate(amplitudes * sizes)
    highest = frequencies[faster[:-1] >= (1 - _RESOLVED_SHARE) * faster[0]][-1]
    return Aliasing(np.r_[0, false * (false + 2 * true)][grid.outputs], 0.999 / float(highest))
