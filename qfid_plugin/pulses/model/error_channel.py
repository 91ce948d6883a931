"""The channel that noise adds to a gate or a wait, averaged over noise paths.

A gate's comes from the methods of `channelsolve`, and a wait's has a closed form.
Choi matrices are Σ vec(K) vec(K)† over the Kraus operators K, flattened row by row.
"""

import math
from collections.abc import Iterable

import numpy as np
import scipy.linalg

from ..._types import Array
from ...methods.channel.repeatable import mean_channel
from ...noise.processes.base import GaussianNoise, NoiseProcess
from ...noise.processes.recorded import recorded_count
from ..device.device import Device, qubit_models
from .noisy_program import NoisyProgram

_SEED = 20240611
_WAIT_PATHS = 2**16
# A smaller loss of trace is the integrators' error, and no leakage.
_LEAST_LEAKAGE = 1e-10


def error_channel(model: NoisyProgram) -> list[Array]:
    """Kraus operators that act after the noiseless gate. Leaked population returns fully mixed."""
    problem, dynamics = model.problem(model.sources, model.c_ops), model.dynamics
    inside, k = dynamics.register.computational, problem.initial.shape[1]
    images = dynamics.final_frame[inside, None] * kraus_operators(mean_channel(problem), k)
    operators = images @ scipy.linalg.polar(dynamics.columns[inside])[0].conj().T
    kept, states = np.linalg.eigh(sum(m.conj().T @ m for m in operators))
    leaks = kept < 1 - _LEAST_LEAKAGE
    # The other states keep their whole trace, to rounding, as Aer demands.
    operators = operators @ (states / np.sqrt(np.where(leaks, 1, kept))) @ states.conj().T
    returns = [
        np.sqrt((1 - weight) / k) * np.outer(end, state.conj())
        for weight, state in zip(kept[leaks], states.T[leaks], strict=True)
        for end in np.eye(k)
    ]
    return [*operators, *returns]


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
