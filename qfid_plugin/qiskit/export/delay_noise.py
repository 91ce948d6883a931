"""The average channel of a delay, which Aer adds to each delay of a circuit as it runs it."""

from typing import Any

import numpy as np

from ...circuits.estimation.single_gates import gate_model
from ...circuits.schedule.gate_pulses import GatePulse
from ...noise.processes.base import GaussianNoise, NoiseProcess
from ...noise.processes.recorded import recorded_count
from ...pulses.device.device import Device, qubit_models
from ...pulses.model.control_noise import ControlNoise
from ..convert.circuit_reader import ScheduledGate, delay_samples

_SEED = 20240611
_PATHS = 2**16


class DelayNoise:
    """A function of `(delay, qubits)` for Aer's `LocalNoisePass`.

    Detuning, phase noise and relaxation all commute while a qubit waits, so the channel has a
    closed form. For noise that is not Gaussian, the mean phase factor is sampled.
    """

    def __init__(self, device: Device, noise: ControlNoise) -> None:
        self._device = device
        #: On each qubit with noise, the processes on its number operator, each after its weight.
        self._processes: dict[int, list[tuple[float, NoiseProcess]]] = {}
        for qubit, site in qubit_models(device).items():
            if site.defect is None:
                wait = ScheduledGate("delay", (qubit,), (), None, 0, GatePulse("idle", 1))
                model = gate_model(wait, device, noise)
                found = [(s.constants[qubit][1, 1].real, s.process) for s in model.sources]
                if found or model.c_ops:
                    self._processes[qubit] = found
        self._known: dict[tuple[int, int], Any] = {}

    @property
    def qubits(self) -> set[int]:
        """Those on which a wait is noisy."""
        return set(self._processes)

    def __call__(self, delay: Any, qubits: list[int]) -> Any:
        key = qubits[0], delay_samples(delay, self._device)
        if key not in self._known:
            self._known[key] = self._error(*key) if key[0] in self._processes and key[1] else None
        return self._known[key]

    def _error(self, qubit: int, samples: int) -> Any:
        from qiskit_aer.noise import kraus_error

        seconds = samples * self._device.dt
        population, coherence = qubit_models(self._device)[qubit].decay_factors(seconds)
        factors = [_phase_factor(weight, p, seconds) for weight, p in self._processes[qubit]]
        kept = coherence * np.prod(factors, dtype=complex)
        dephased = np.sqrt(max(population - abs(kept) ** 2, 0))
        decayed = [[0, np.sqrt(1 - population)], [0, 0]]
        return kraus_error([np.diag([1, kept]), np.array(decayed), np.diag([0, dephased])])


def _phase_factor(weight: float, process: NoiseProcess, seconds: float) -> complex:
    """The mean of exp(−i·weight·X) after `seconds`."""
    if isinstance(process, GaussianNoise):
        return complex(np.exp(-(weight**2) * process.variance(seconds) / 2))
    count = min(recorded_count([process]) or _PATHS, _PATHS)
    paths = process.sample_paths(np.array([0, seconds]), count, np.random.default_rng(_SEED))
    return complex(np.mean(np.exp(-1j * weight * paths[:, -1])))
