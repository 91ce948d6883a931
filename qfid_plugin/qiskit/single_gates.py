"""Gates on their own, without the noise's memory of what came before."""

import math
from collections.abc import Mapping
from typing import Any

from ..pulses.control_noise import KINDS, ControlNoise, placements, require_noise
from ..pulses.device import Device, qubit_models, without_relaxation
from ..pulses.noisy_program import NoisyProgram, check_options
from ..pulses.sources import relaxation_rates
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
        require_noise(noise)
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
        if (key := self._key(gate, device)) not in self._known:
            result = gate_model(gate, device, self._noise).solve(**self._options)
            self._known[key] = {
                "infidelity": float(result.infidelity[-1]),
                "std": float(result.std[-1]),
                "method": result.method,
                "error": float(result.error),
                "stderr": float(result.stderr[-1]),
            }
        return self._known[key]

    def _key(self, gate: ScheduledGate, device: Device) -> tuple[Any, ...]:
        """Equal for default shapes that differ only in their qubits' numbers."""
        pulse, noise, qubits = gate.played, self._noise, gate.qubits
        if pulse.origin not in ("default", "virtual", "idle") or noise.correlation:
            return gate.name, gate.angles, qubits
        position: dict[Any, int] = {qubit: index for index, qubit in enumerate(qubits)}
        position |= {f"d{qubit}": index for qubit, index in position.items()}
        sources = sorted(
            (kind, id(process), own)
            for kind in KINDS
            for process, places, _ in placements(noise, kind, qubits)
            for place in places.values()
            if (own := tuple(position[member] for member in place if member in position))
        )
        lifetimes = tuple(relaxation_rates(device, qubit) for qubit in qubits)
        driver = tuple(position[step.channel] for step in pulse.steps[:1])
        zz = tuple(rate for pair, rate in (noise.zz or {}).items() if set(pair) == set(qubits))
        return gate.name, gate.angles, pulse.duration, driver, tuple(sources), lifetimes, zz
