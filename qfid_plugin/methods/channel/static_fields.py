"""The channel of quasi-static noise at any strength, by quadrature over the fields.

As a function of a field b/σ, the channel oscillates no faster than the bandwidth
ω = σ∫(λ_max − λ_min)dt of the source's operator. So a Gauss-Hermite rule of n nodes is within
ω²ⁿ·n!/(2n)!, however narrow a resonance is. Strong noise needs fewer nodes of the trapezoid rule.
"""

import math
from functools import reduce

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ..._types import Array
from ...numerics.batching import batches
from ...numerics.romberg import extrapolate
from ...problem.grid import step_grid
from ...problem.model import Problem
from ...problem.structure import NotApplicable, active_sources
from ...problem.superoperators import decay_exponents
from ..hierarchy.modes import TAIL, node_count
from ..hierarchy.system import spread_of
from ..montecarlo.engines.selection import trial_engine
from ..montecarlo.jobs import evolve
from ..quasistatic import is_quasistatic
from . import choi
from .choi import MeanChannel

_NODE_ERROR, _STEP_TOLERANCE, _TRUSTED_ERROR = 1e-10, 1e-7, 1e-5
_MOST_HERMITE_NODES = 100
# The steps on all grids together, in units of the first grid's: usually, and on the finest at most.
_USUAL_PARTS, _MOST_PARTS = 15, 64


def solve(problem: Problem, seconds: float) -> MeanChannel:
    """Raises NotApplicable for other noise, or if it would take more than about `seconds`."""
    if not is_quasistatic(problem):
        raise NotApplicable("it takes QuasiStaticNoise, and no other")
    sigmas = np.zeros(len(problem.sources))
    for index, source in active_sources(problem):
        sigmas[index] = math.sqrt(source.process.variance(1.0))
    operators = [source.operator for source in problem.sources]
    bandwidths = sigmas * [spread_of(each, 1, problem.duration).area for each in operators]
    grid = step_grid(problem).limited(problem.duration / 4)
    turned = 3 * sigmas @ [each.spread(grid.points) for each in operators] * grid.widths
    parts = np.maximum(np.ceil(np.maximum(turned, decay_exponents(problem, grid))), 1)
    count = math.prod(map(_node_count, bandwidths))
    if engine_seconds(problem, count, _USUAL_PARTS * parts.sum()) > seconds:
        raise NotApplicable(f"a quadrature over the fields would take {count:.3g} solves")
    grid, rules = grid.split(parts), list(map(_rule, bandwidths))
    normals = np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij")
    fields = sigmas[:, None] * np.reshape(normals, (len(sigmas), -1))
    weights, rows = reduce(np.kron, (each for _, each in rules)), choi.inside(problem)

    def evaluate(cuts: int) -> Array:
        finer, total = grid.split(cuts), np.zeros((len(rows) ** 2,) * 2, dtype=complex)
        engine = trial_engine(problem, finer, len(weights))
        held = (problem.dim * problem.columns) ** (1 + engine.mixed) + len(sigmas) * finer.steps
        for batch in batches(len(weights), held):
            states = evolve(engine, fields[:, None, batch] * finer.widths[:, None])[-1]
            entries = choi.entries_inside(states, rows, engine.mixed)
            total += choi.weighted_sum(entries, weights[batch])
        # One row for each element, whose change then counts absolutely.
        return total.reshape(-1, 1)

    flat, error = extrapolate(evaluate, _STEP_TOLERANCE, _MOST_PARTS, _STEP_TOLERANCE)
    if not error <= _TRUSTED_ERROR:
        raise NotApplicable(f"the quadrature's time steps would leave an error of {error:.1g}")
    error += len(sigmas) * _NODE_ERROR + choi.propagation_error(problem, choi.ENGINE_ERROR)
    reason = f"The noise is constant within each shot, so {len(weights)} solves give the mean."
    return MeanChannel(flat.reshape(len(rows) ** 2, -1), error, reason)


def engine_seconds(problem: Problem, paths: float, steps: float) -> float:
    """About how long an engine takes for this many paths."""
    dim = problem.dim
    columns = 2 * problem.measure.k**2 * dim if problem.c_ops else problem.columns
    each = 1e-9 * (60 + dim * (30 + columns * (2 + 0.5 * dim)))
    return steps * len(problem.sources) * (paths * each + 2e-5 + 2e-9 * dim**3)


def _hermite_count(bandwidth: float) -> float:
    """The fewest Gauss-Hermite nodes that suffice, or infinity."""
    bound = 1.0
    for n in range(1, _MOST_HERMITE_NODES):
        bound *= min(bandwidth, _MOST_HERMITE_NODES) ** 2 / (4 * n - 2)
        if bound <= _NODE_ERROR:
            return n
    return math.inf


def _node_count(bandwidth: float) -> float:
    return min(_hermite_count(bandwidth), 2 * node_count(bandwidth) + 1)


def _rule(bandwidth: float) -> tuple[Array, Array]:
    """Nodes and weights for the mean over a standard normal."""
    count = int(_node_count(bandwidth))
    if count == _hermite_count(bandwidth):
        nodes, weights = hermegauss(count)
    else:
        nodes = np.linspace(-TAIL, TAIL, count)
        weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()
