"""The channel that noise adds to a pulse, averaged over noise paths."""

from itertools import compress

import numpy as np
import scipy.linalg

from ... import _checks
from ..._types import Array
from ...methods.montecarlo.engines import selection
from ...methods.montecarlo.engines.split_losses import splits_losses
from ...methods.montecarlo.jobs import evolve
from ...methods.montecarlo.loss_spacing import LossSpacing
from ...noise.paths import Paths
from ...noise.processes.base import GaussianNoise, gaussian_increments
from ...noise.processes.recorded import recorded_count
from ...noise.random.seeds import Seeds
from ...problem.grid import Grid, step_grid
from ...problem.model import Problem
from ...problem.propagation import batches

_SEED = 20240611
_LEAST_STEPS = 32
_PAIRS = 1024
_NON_GAUSSIAN_PAIRS = 8192
_MOST_MATCHED = 2048


def error_channel(problem: Problem, final_frame: Array) -> list[Array]:
    """Kraus operators that act after the noiseless gate. Leaked population returns fully mixed.

    Gaussian paths come in opposite pairs whose sample covariance is the true one, so the channel
    has no sampling error up to third order in the noise. A recording contributes all its paths.
    Other noise is sampled, which leaves an error of 1 to 2% in the infidelity that it causes.
    """
    grid = step_grid(problem, angle=0.25).limited(problem.duration / _LEAST_STEPS)
    grid = Grid(grid.points, grid.outputs[[0, -1]])
    problem = problem.ends_only()
    losses = LossSpacing(problem, split=splits_losses(problem)).choose(
        grid, most_steps=8 * grid.steps
    )
    increments = _increments(problem, losses.grid)
    engine = selection.trial_engine(problem, losses.grid, increments.shape[2], losses.indices)
    dim, k = problem.initial.shape
    choi = np.zeros((dim * k, dim * k), dtype=complex)
    for batch in batches(increments.shape[2], (dim * k) ** 2):
        states = evolve(engine, increments[:, :, batch])[-1]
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


def _increments(problem: Problem, grid: Grid) -> Array:
    if not problem.sources:
        return np.zeros((1, grid.steps, 1))
    gaussian = np.array([isinstance(process, GaussianNoise) for process in problem.processes])
    laws = [gaussian_increments(p, grid.points) for p in compress(problem.processes, gaussian)]
    sizes = [law.n_normals for law in laws]
    matched = 0 < sum(sizes) <= _MOST_MATCHED
    pairs = max(_PAIRS if gaussian.all() else _NON_GAUSSIAN_PAIRS, 2 * sum(sizes) * matched)
    if recorded := recorded_count(problem.processes):
        pairs = -(-pairs // recorded) * recorded
    rows = sum(sizes) + len(gaussian) * grid.steps
    _checks.require_memory(24 * pairs * rows, "A gate's channel", "Use a shorter gate")
    normals = np.random.default_rng(_SEED).standard_normal((sum(sizes), pairs))
    if matched:
        normals = np.sqrt(pairs) * np.linalg.qr(normals.T)[0].T
    drawn = np.empty((len(gaussian), grid.steps, pairs))
    parts = np.split(normals, np.cumsum(sizes, dtype=int))[:-1]
    for index, law, part in zip(np.flatnonzero(gaussian), laws, parts, strict=True):
        drawn[index] = law.colour(part.copy())
    others = Paths(list(compress(problem.processes, ~gaussian)), grid.points)
    drawn[~gaussian] = others.draw(Seeds.from_argument(_SEED, pairs))
    if not laws:
        return drawn
    return np.concatenate([drawn, np.where(gaussian, -1, 1)[:, None, None] * drawn], axis=2)
