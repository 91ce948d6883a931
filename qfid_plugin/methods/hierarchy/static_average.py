"""Moments under quasi-static noise alone, without copies of the system.

Each value of the fields gives one master equation and one F, whose powers are then averaged. For a
large mixed state that is far cheaper than the hierarchy, which would hold d²ᵐ entries.
"""

import math
from dataclasses import replace
from functools import partial
from operator import mul

import numpy as np

from ...problem.model import Problem
from ...problem.operators import Operator
from ...problem.propagation import bound_measure
from ..lindblad.lindblad import estimated_seconds, mean_fidelity
from .modes import decompose, node_count, static_nodes
from .system import EPSILON, DepthSolution, spread_of

# The error of the master equation where an operator changes smoothly.
_INTEGRATION_ERROR = 1e-9


def solve(problem: Problem, order: int, max_seconds: float) -> DepthSolution | None:
    """None unless the noise is quasi-static, and this takes less than about `max_seconds`."""
    modes = []
    for index, (operator, process) in enumerate(problem.sources):
        white, own = decompose(index, process, problem.source_name(index))
        if white or not all(mode.is_static_normal for mode in own):
            return None
        area = spread_of(operator, order, problem.duration).area
        modes += [(mode, mode.strength * area) for mode in own if area]
    nodes = math.prod(2 * node_count(bandwidth) + 1 for _, bandwidth in modes)
    quiet = replace(problem, sources=())
    if not nodes * estimated_seconds(quiet) < max_seconds:
        return None
    quiet = replace(quiet, measure=bound_measure(problem))
    fields, weights = static_nodes(modes, len(problem.sources))
    infidelities = np.empty((len(weights), len(problem.times)))
    for row, values in zip(infidelities, fields, strict=True):
        pairs = zip(problem.sources, values, strict=True)
        shifts = [source.operator.map(partial(mul, float(field))) for source, field in pairs]
        shifted = Operator.sum([problem.hamiltonian, *shifts])
        row[:] = 1 - mean_fidelity(replace(quiet, hamiltonian=shifted))
    offset, powers = weights @ infidelities, np.arange(1, order + 1)
    deviations = infidelities - offset
    moments = np.array([weights @ deviations**n for n in powers])
    angle = spread_of(problem.hamiltonian, 1, problem.duration).area
    error = EPSILON * (1000 + 4 * angle + 40 * sum(bandwidth for _, bandwidth in modes))
    if any(c.degree for operator in problem.operators for c in operator.coefficients):
        error += _INTEGRATION_ERROR
    sizes = np.array([(weights @ (np.abs(deviations) + error) ** (n - 1)).max() for n in powers])
    return DepthSolution(offset, moments, powers * sizes * error, offset.max() ** powers, 0.0)
