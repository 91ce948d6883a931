"""The error that steps make when a line of a tabulated spectrum is faster than they are.

A step holds the response r(t) constant, so the noise X enters as Σ Δr·X(tᵢ), read only at the
steps' ends. A line then passes for a slow one, often the same one for a step, its half and its
quarter, so halving cannot reveal it. Its effect is at most Σ|Δr| times the line's amplitude in X.
Most lines do far less, so the strongest are worked out from r itself.
A smooth spectrum is aliased too, but less with each halving, which therefore measures it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import spherical_jn

from .._types import Array
from ..noise.processes.base import NoiseProcess, increments, summands
from ..noise.spectral.psd_table import Table
from ..noise.spectral.spectral_noise import psd_table
from ..numerics import matrices
from ..problem.grid import Grid
from ..problem.model import Problem, Source
from ..problem.operators import Operator
from ..problem.propagation import evolve

# A line is this much stronger than the octave below it, at the run's frequency resolution.
_CONTRAST = 10.0
# An error that is slight next to the summed squares of the steps' kicks, and few enough steps.
_SLIGHT, _CHEAP = 1e-3, 2**13
# Limits on working lines out: how many, their width in cycles over the run, the radians by which
# H turns the state in a step, and the entries of all the steps' propagators.
_MOST_LINES, _NARROW, _WIDEST_TURN, _MOST_ENTRIES = 32, 0.25, 2.01, 2**22


class Aliasing(NamedTuple):
    """A bound on the error of the mean of ‖∫r dX‖² at each output time, and a period to resolve."""

    error: Array
    period: float


def aliased_infidelity(problem: Problem, grid: Grid) -> Aliasing:
    """For all sources together."""
    found = [Aliasing(np.zeros(len(grid.outputs)), np.inf)]
    for source in problem.sources:
        if (lines := spectral_lines(source.process, grid)).size:
            found.append(_of_source(problem, source, lines, grid))
    worst = max(found, key=lambda each: each.error[-1])
    return Aliasing(np.sum([each.error for each in found], axis=0), worst.period)


def resolve_lines(problem: Problem, grid: Grid) -> Grid:
    """Refine for the lines that are likely to matter, where that is cheap.

    This only spares a method from declining: it must still count `aliased_infidelity` as an error.
    """
    while np.isfinite((aliased := aliased_infidelity(problem, grid)).period):
        slight = _SLIGHT * sum(_kicks(source, grid) for source in problem.sources)
        if aliased.error[-1] < slight or 2 * problem.duration / aliased.period > _CHEAP:
            break
        grid = toward(grid, aliased.period)
    return grid


def toward(grid: Grid, period: float) -> Grid:
    """Halve the steps that are too wide for a period. That often moves its alias out of the way."""
    return grid.split(1 + (grid.widths > period / 2))


def _kicks(source: Source, grid: Grid) -> float:
    sizes = source.operator.spread(grid.points) / 2
    return float(sizes**2 @ increments(source.process, grid.points).variances)


def _of_source(problem: Problem, source: Source, lines: Array, grid: Grid) -> Aliasing:
    operator = source.operator.map(matrices.traceless)
    sizes = operator.spread(grid.points) / 2
    turned = problem.hamiltonian.spread(grid.points) * grid.widths
    changes = sizes * np.minimum(turned, 2)
    for matrix, shape in operator.terms:
        changes += matrices.norm(matrix) * shape.variation(grid.points)
    bound = aliasing(lines, grid, sizes, changes)
    known = turned.max() <= _WIDEST_TURN and grid.steps * problem.dim**2 <= _MOST_ENTRIES
    if not known or bound.error[-1] <= _SLIGHT * _kicks(source, grid):
        return bound
    narrow = np.flatnonzero(lines[2] * problem.duration <= _NARROW)
    strongest = narrow[lines[1, narrow].argsort()[-_MOST_LINES:]]
    error = _worked_out(problem, operator, lines[:, strongest], grid)
    if (rest := np.delete(lines, strongest, axis=1)).size:
        error += aliasing(rest, grid, sizes, changes).error
    return Aliasing(np.minimum(error, bound.error), bound.period)


def _worked_out(problem: Problem, operator: Operator, lines: Array, grid: Grid) -> Array:
    """What the slope of r within the steps adds to the response to each line, in all."""
    one, ends = np.eye(problem.dim, dtype=complex), np.arange(grid.steps + 1)
    frames = evolve(problem.hamiltonian, one, Grid(grid.points, ends))
    # Losses can take the state anywhere.
    states = frames @ (one if problem.c_ops else problem.initial / np.sqrt(problem.measure.k))

    def response(side: slice, fraction: float) -> Array:
        noise = operator.combine(operator.values(grid.points[:-1] + fraction * grid.widths))
        kicks = matrices.dagger(frames[side]) @ noise @ states[side]
        return kicks.reshape(grid.steps, -1).view(float)

    first, last = response(slice(-1), 1e-6), response(slice(1, None), 1 - 1e-6)
    error = np.zeros(len(grid.outputs))
    # Two frequencies stand for a line, since the response may vanish at its very centre.
    centres, variances, widths = lines
    pairs = np.r_[centres - widths / np.sqrt(12), centres + widths / np.sqrt(12)]
    for frequency, variance in zip(pairs, np.tile(variances / 2, 2), strict=True):
        half = np.pi * frequency * grid.widths
        waves = half * np.exp(2j * np.pi * frequency * grid.middles)
        level, slope = waves * spherical_jn(0, half), waves * spherical_jn(1, half)
        # Halving measures the error of the steps that resolve the line.
        parts = (
            level[:, None] * (first + last),
            (slope * (half > np.pi / 2))[:, None] * (last - first),
        )
        held, missed = (
            np.linalg.norm(np.add.reduceat(part, grid.outputs[:-1]).cumsum(axis=0), axis=1)
            for part in parts
        )
        error[1:] += variance * missed * (missed + 2 * held)
    return error


def spectral_lines(process: NoiseProcess, grid: Grid) -> Array:
    """The lines that the widest step aliases: rows of rising frequency, X's variance, and width."""
    found, slowest = [np.empty((3, 0))], 0.5 / grid.widths.max()
    for factor, part in summands(process):
        if factor and (table := psd_table(part)) is not None and table.top > slowest:
            lines = _lines_of(table, 1 / float(grid.points[-1]))
            found.append(lines[:, lines[0] > slowest] * [[1], [factor**2], [1]])
    lines = np.hstack(found)
    return lines[:, lines[0].argsort()]


@lru_cache(maxsize=8)
def _lines_of(table: Table, resolution: float) -> Array:
    middles, widths = (table.left + table.right) / 2, table.right - table.left
    powers = table(middles) * widths
    ends = np.column_stack([table.left, table.right]).ravel()
    # Drift can hold so much power that the rest would be lost to rounding.
    running = np.r_[0, np.cumsum(powers * (table.right > resolution / 8))].repeat(2)[1:-1]
    start = np.minimum(table.left, middles - resolution / 2)
    octave, below, above = np.interp([start / 2, start, start + resolution], ends, running)
    stands_out = (above - below) * start / 2 > _CONTRAST * (below - octave) * resolution
    lines = np.array([middles, powers / (2 * np.pi * middles) ** 2, widths])
    return lines[:, stands_out & (powers > 0)]


def aliasing(lines: Array, grid: Grid, sizes: Array, changes: Array) -> Aliasing:
    """`sizes` and `changes` bound ‖r‖, and how far r moves, in each step."""
    frequencies, variances, _ = lines
    faster = np.r_[np.cumsum(variances[::-1])[::-1], 0]
    amplitudes = np.sqrt(faster[frequencies.searchsorted(0.5 / grid.widths, side="right")])
    false = np.cumsum(amplitudes * changes)
    # The true response to a fast line comes from the two ends, and interferes with the false one.
    true = 2 * np.maximum.accumulate(amplitudes * sizes)
    median = float(frequencies[faster[:-1] >= faster[0] / 2][-1])
    return Aliasing(np.r_[0, false * (false + 2 * true)][grid.outputs], 0.999 / median)
