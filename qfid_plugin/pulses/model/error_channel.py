"""The channel that noise adds to a gate or a wait, averaged over noise paths.

A gate's comes from `mean_channel`, the only function here that solves anything. A wait's has a
closed form. Choi matrices are Σ vec(K) vec(K)† over the Kraus operators K, flattened row by row.
"""

import math
from collections.abc import Iterable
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
from ...noise.processes.base import GaussianNoise, NoiseProcess, gaussian_increments
from ...noise.processes.recorded import recorded_count
from ...noise.random.seeds import Seeds
from ...numerics.batching import batches
from ...problem.grid import Grid, step_grid
from ...problem.model import Problem
from ..device.device import Device, qubit_models
from .noisy_program import NoisyProgram

_SEED = 20240611
_LEAST_STEPS = 32
_PAIRS = 1024
_NON_GAUSSIAN_PAIRS = 8192
_MOST_MATCHED = 2048
_WAIT_PATHS = 2**16


def error_channel(model: NoisyProgram) -> list[Array]:
    """Kraus operators that act after the noiseless gate. Leaked population returns fully mixed."""
    problem, dynamics = model.problem(model.sources, model.c_ops), model.dynamics
    inside, k = dynamics.register.computational, problem.initial.shape[1]
    images = dynamics.final_frame[:, None] * kraus_operators(mean_channel(problem), k)
    undo = scipy.linalg.polar(dynamics.columns[inside])[0].conj().T
    operators = list(images[:, inside] @ undo)
    lost, states = np.linalg.eigh(np.eye(k) - sum(m.conj().T @ m for m in operators))
    for weight, state in zip(lost[lost > 1e-12], states.T[lost > 1e-12], strict=True):
        operators += [np.sqrt(weight / k) * np.outer(end, state.conj()) for end in np.eye(k)]
    return operators


def kraus_operators(choi: Array, inputs: int) -> Array:
    """Those of a channel on this many states, in order of rising weight."""
    weights, vectors = np.linalg.eigh(choi)
    kept = weights > 1e-14
    return (vectors[:, kept] * np.sqrt(weights[kept])).T.reshape(-1, len(choi) // inputs, inputs)


def relaxation_fidelity(device: Device, qubits: Iterable[int], seconds: float) -> float:
    """The process fidelity that T1 and T2 alone leave to qubits that wait."""
    factors = (qubit_models(device)[qubit].decay_factors(seconds) for qubit in qubits)
    return math.prod((1 + population + 2 * coherence) / 4 for population, coherence in factors)


class WaitChannel:
    """The channel of one qubit that waits, for any length of time.

    Detuning, phase noise and relaxation all commute during a wait, so the channel has a closed
    form. For noise that is not Gaussian, the mean phase factor is sampled.

    Args:
        model: A wait of any length on that qubit alone.
    """

    def __init__(self, model: NoisyProgram) -> None:
        [qubit] = model.dynamics.qubits
        self._site = qubit_models(model.dynamics.device)[qubit]
        # Each process acts on the number operator, with a weight.
        self._sources = [(s.constants[qubit][1, 1].real, s.process) for s in model.sources]

    def kraus(self, seconds: float) -> list[Array]:
        population, coherence = self._site.decay_factors(seconds)
        factors = [_phase_factor(weight, process, seconds) for weight, process in self._sources]
        kept = coherence * np.prod(factors, dtype=complex)
        dephased = np.sqrt(max(population - abs(kept) ** 2, 0))
        decayed = [[0, np.sqrt(1 - population)], [0, 0]]
        return [np.diag([1, kept]), np.array(decayed), np.diag([0, dephased])]


def _phase_factor(weight: float, process: NoiseProcess, seconds: float) -> complex:
    """The mean of exp(−i·weight·X) after `seconds`."""
    if isinstance(process, GaussianNoise):
        return complex(np.exp(-(weight**2) * process.variance(seconds) / 2))
    count = min(recorded_count([process]) or _WAIT_PATHS, _WAIT_PATHS)
    paths = process.sample_paths(np.array([0, seconds]), count, np.random.default_rng(_SEED))
    return complex(np.mean(np.exp(-1j * weight * paths[:, -1])))


def mean_channel(problem: Problem) -> Array:
    """The Choi matrix of the mean channel from a gate problem's columns to its last time.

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
    return choi / increments.shape[2]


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
