"""Gates on their own, without the noise's memory of what came before."""

import math
from collections.abc import Mapping
from typing import Any

from ..pulses.control_noise import ControlNoise
from ..pulses.device import Device, qubit_models, without_relaxation
from ..pulses.noisy_program import NoisyProgram, check_options
from .circuit_timing import alone
from .instruction_timing import ScheduledGate

# Up to this process infidelity from T1 and T2, their closed form stands in for a joint solution.
_WEAK_RELAXATION = 0.03


def gate_model(gate: ScheduledGate, device: Device, noise: ControlNoise) -> NoisyProgram:
    return NoisyProgram(alone(gate, device), noise, strict=False)


class GateSolver:
    """Solves gates on their own, and those that pose the same problem only once.

    Every qubit of a real device has its own T1 and T2, so no two gates would be alike. But to
    first order these cost any gate on two-level qubits as much as a wait of its length. Where they
    are weak, the gate is therefore solved without them, and the two process fidelities multiplied.
    """

    def __init__(self, device: Device, noise: ControlNoise, options: Mapping[str, Any]) -> None:
        check_options(options)
        self._device, self._noise, self._options = device, noise, options
        self._lossless = without_relaxation(device)
        self._known: dict[Any, dict[str, Any]] = {}

    def figures(self, gate: ScheduledGate) -> dict[str, Any]:
        """The gate's `infidelity` and `std`, with the `method`, `error` and `stderr`."""
        seconds = gate.played.duration * self._device.dt
        sites = [qubit_models(self._device)[qubit] for qubit in gate.qubits]
        factors = (site.decay_factors(seconds) for site in sites)
        kept = math.prod((1 + population + 2 * coherence) / 4 for population, coherence in factors)
        two_level = all(step.kind != "play" for step in gate.played.steps)
        automatic = self._options.get("method", "auto") == "auto"
        if not (two_level and automatic and 0 < 1 - kept <= _WEAK_RELAXATION):
            return self._solved(gate, self._device)
        own = self._solved(gate, self._lossless)
        dim = 2 ** len(gate.qubits)
        loss = (1 - kept) * dim / (dim + 1)
        # What the product leaves out is of second order: relaxation times either error.
        error = own["error"] + (1 - kept) * (loss + own["infidelity"])
        scaled = {key: kept * own[key] for key in ("std", "stderr")}
        return own | scaled | {"infidelity": loss + kept * own["infidelity"], "error": error}

    def _solved(self, gate: ScheduledGate, device: Device) -> dict[str, Any]:
        model = gate_model(gate, device, self._noise)
        problem = model.problem(model.sources, model.c_ops)
        if (key := (problem.fingerprint(), *map(id, problem.processes))) not in self._known:
            result = model.solve(**self._options)
            self._known[key] = {
                "infidelity": float(result.infidelity[-1]),
                "std": float(result.std[-1]),
                "method": result.method,
                "error": float(result.error),
                "stderr": float(result.stderr[-1]),
            }
        return self._known[key]
