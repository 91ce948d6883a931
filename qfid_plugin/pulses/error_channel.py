"""The channel that noise adds to a pulse, averaged over noise paths."""

import numpy as np
import scipy.linalg

from .. import _checks
from .._types import Array
from ..methods.montecarlo.engines import strang
from ..noise.base import gaussian_increments
from ..problem.grid import Grid, step_grid
from ..problem.model import Problem
from ..problem.propagation import batches

_SEED = 20240611
_LEAST_STEPS = 32
_PAIRS = 1024
_MOST_MATCHED = 2048


def error_channel(problem: Problem, final_frame: Array) -> list[Array]:
    """Kraus operators that act after the noiseless gate. Leaked population returns fully mixed.

    Paths come in opposite pairs whose sample covariance is the true one, so the channel has no
    sampling error up to third order in the noise.
    """
    grid = step_grid(problem, angle=0.25).limited(problem.duration / _LEAST_STEPS)
    grid = Grid(grid.points, grid.outputs[[0, -1]])
    engine = strang.prepare(problem.ends_only(), grid)
    increments = _matched_increments(problem, grid)
    dim, k = problem.initial.shape
    choi = np.zeros((dim * k, dim * k), dtype=complex)
    for batch in batches(increments.shape[2], (dim * k) ** 2):
        states = engine.evolve(increments[:, :, batch])[-1]
        flat = states.reshape(len(states), -1)
        choi += states.sum(axis=0) if engine.mixed else flat.T @ flat.conj()
    weights, vectors = np.linalg.eigh(choi / increments.shape[2])
    kept = weights > 1e-14
    images = (vectors[:, kept] * np.sqrt(weights[kept])).T.reshape(-1, dim, k)
    inside = problem.initial.conj().T * final_frame
    undo = scipy.linalg.polar(inside @ engine.measure.goal[-1])[0].conj().T
    operators = list(inside @ images @ undo)
    lost, states = np.linalg.eigh(np.eye(k) - sum(m.conj().T @ m for m in operators))
    for weight, state in zip(lost[lost > 1e-12], states.T[lost > 1e-12], strict=True):
        operators += [np.sqrt(weight / k) * np.outer(end, state.conj()) for end in np.eye(k)]
    return operators


def _matched_increments(problem: Problem, grid: Grid) -> Array:
    laws = [gaussian_increments(process, grid.points) for process in problem.processes]
    if not laws:
        return np.zeros((1, grid.steps, 1))
    sizes = [law.n_normals for law in laws]
    matched = sum(sizes) <= _MOST_MATCHED
    pairs = max(_PAIRS, 2 * sum(sizes)) if matched else _PAIRS
    _checks.require_memory(32 * pairs * sum(sizes), "A gate's channel", "Use a shorter gate")
    normals = np.random.default_rng(_SEED).standard_normal((sum(sizes), pairs))
    if matched:
        normals = np.sqrt(pairs) * np.linalg.qr(normals.T)[0].T
    parts = np.split(normals, np.cumsum(sizes)[:-1])
    drawn = np.array([law.colour(p.copy()) for law, p in zip(laws, parts, strict=True)])
    return np.concatenate([drawn, -drawn], axis=2)
