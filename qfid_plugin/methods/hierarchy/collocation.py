"""Exponential Chebyshev collocation: one step of y' = −rate·y + f(t, y).

Within the step, f is replaced by the polynomial through its values at Chebyshev nodes.

The decay is integrated exactly, so a fast one needs no short steps. The first node is the start
of the step. The polynomial ignores it, so that a fast transient does not ring from step to step;
it serves to detect a transient that is over before the second node.
"""

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import exprel

from ..._types import Array
from ...problem.operators import Operator

COUNT = 20
NODES = np.r_[0, (1 - np.cos(np.pi * np.arange(1, 2 * COUNT - 2, 2) / (2 * COUNT - 3))) / 2]
_TO_SERIES = np.zeros((COUNT - 1, COUNT))
_TO_SERIES[:, 1:] = np.linalg.inv(chebyshev.chebvander(2 * NODES[1:] - 1, COUNT - 2))
_INTEGRAL = chebyshev.chebint(_TO_SERIES, lbnd=-1, scl=0.5)
# Maps f at the nodes to its last two Chebyshev coefficients, scaled to estimate the error of ∫f.
TAIL = _TO_SERIES[-2:] / COUNT
# Past this decay in one step, integration by parts is stable; below it, quadrature is exact.
FAST = 100.0


def _basis(points: Array, series: Array = _TO_SERIES) -> Array:
    return chebyshev.chebvander(2 * points - 1, len(series) - 1) @ series


def integrals(points: Array) -> Array:
    """The weights of f at the nodes in ∫f from 0 to each point."""
    return _basis(points, _INTEGRAL) * (points > 0)[:, None]


PLAIN = integrals(NODES)
# Maps f at the nodes to the difference between f and the polynomial at the start of the step.
MISS = np.eye(COUNT)[0] - _basis(NODES)[0]
_GAUSS_POINTS, _GAUSS_WEIGHTS = legendre.leggauss(48)
_LAGS = np.outer(NODES, (1 + _GAUSS_POINTS) / 2)
_QUADRATURE = _basis(NODES[:, None] - _LAGS) * np.outer(NODES, _GAUSS_WEIGHTS / 2)[:, :, None]
_DERIVATIVES = np.array(
    [_basis(NODES, chebyshev.chebder(_TO_SERIES, n, scl=-2)) for n in range(COUNT - 1)]
)


def damped(decays: Array) -> Array:
    """For each z, the weights of f at the nodes in ∫₀ᶜ exp(−z(c − s)) f(s) ds at each node c."""
    weights, fast = np.empty((len(decays), COUNT, COUNT)), decays > FAST
    kernel = np.exp(-decays[~fast, None] * _LAGS[:, None])
    weights[~fast] = (kernel @ _QUADRATURE).swapaxes(0, 1)
    if fast.any():
        steady = np.tensordot((1 / decays[fast, None]) ** np.arange(1, COUNT), _DERIVATIVES, 1)
        weights[fast] = steady - np.exp(-decays[fast, None] * NODES)[:, :, None] * steady[:, :1]
    weights[decays == 0] = PLAIN
    # Make the rule exact for a constant f. Fast phase noise would multiply that error by z.
    shortfall = NODES * exprel(-decays[:, None] * NODES) - weights.sum(axis=2)
    weights[:, np.arange(COUNT), np.arange(COUNT)] += shortfall
    return weights


def at_nodes(operator: Operator, start: float, width: float) -> Array:
    """The operator within a step. At either end it continues the step's own polynomial."""
    if not operator.terms:
        return operator.basis
    weights = np.ones((COUNT, len(operator.basis)))
    for column, coefficient in enumerate(operator.coefficients, start=1):
        knots = coefficient.poly.x
        piece = min(max(int(knots.searchsorted(start + width / 2)) - 1, 0), len(knots) - 2)
        series = coefficient.poly.c[::-1, piece]
        offsets = start - knots[piece] + width * NODES
        weights[:, column] = offsets[:, None] ** np.arange(len(series)) @ series
    flat = weights @ operator.basis.reshape(len(operator.basis), -1)
    return flat.reshape(COUNT, operator.dim, operator.dim)


def frames_at_nodes(hamiltonians: Array, frame: Array, width: float) -> tuple[Array, Array]:
    """The noiseless propagator U at the nodes, from U = `frame`, and dU/ds for s in [0, 1]."""
    generators, dim = -1j * width * hamiltonians, len(frame)
    if dim <= 3:
        blocks = PLAIN[:, None, :, None] * generators.swapaxes(0, 1)
        system = np.eye(COUNT * dim) - blocks.reshape(COUNT * dim, -1)
        frames = np.linalg.solve(system, np.tile(frame, (COUNT, 1))).reshape(COUNT, dim, dim)
        return frames, generators @ frames
    frames = term = np.broadcast_to(frame, (COUNT, dim, dim))
    for _ in range(200):
        term = (PLAIN @ (generators @ term).reshape(COUNT, -1)).reshape(COUNT, dim, dim)
        frames = frames + term
        if not 1e-16 < np.abs(term).max() < 1e3:
            break
    return frames, generators @ frames
