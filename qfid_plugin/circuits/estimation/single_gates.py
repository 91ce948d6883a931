"""Gates on their own, without the noise's memory of what came before."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...pulses.device.device import Device, without_relaxation
from ...pulses.model.control_noise import KINDS, ControlNoise, placements, require_noise
from ...pulses.model.error_channel import relaxation_fidelity
from ...pulses.model.noisy_program import NoisyProgram, check_options
from ...pulses.model.sources import relaxation_rates, require_known, zz_couplings
from ..schedule.scheduled_circuit import alone
from ..schedule.timetable import ScheduledGate

# Up to this process infidelity from T1 and T2, their closed form stands in for a joint solution.
_WEAK_RELAXATION = 0.03


def gate_model(gate: ScheduledGate, device: Device, noise: ControlNoise) -> NoisyProgram:
    return NoisyProgram(alone(gate, device), noise, strict=False)


def require_known_noise(noise: ControlNoise, device: Device) -> None:
    """Raise unless `device` has every qubit and channel that `noise` names."""
    require_noise(noise)
    zz_couplings(noise, device, ())
    for kind in KINDS:
        for placement in placements(noise, kind, device.qubits[:1]):
            for place in placement.places.values():
                require_known(kind, place, device)


class GateSolver:
    """Solves gates on their own, and those that pose the same problem only once.

    Every qubit of a real device has its own T1 and T2, so no two gates would be alike. But to
    first order these cost any gate on two-level qubits as much as a wait of its length. Where they
    are weak, the gate is therefore solved without them, and the two process fidelities multiplied.
    """

    def __init__(self, device: Device, noise: ControlNoise, options: Mapping[str, Any]) -> None:
        check_options(options)
        require_known_noise(noise, device)
        self._device, self._noise, self._options = device, noise, options
        self._lossless = without_relaxation(device)
        by_place = (kind for kind in KINDS if isinstance(getattr(noise, kind), Mapping))
        self._listed = {kind: _sources(noise, kind, ()) for kind in by_place}
        self._known: dict[Any, dict[str, Any]] = {}

    def figures(self, gate: ScheduledGate) -> dict[str, Any]:
        """The gate's `infidelity` and `std`, with the `method`, `error` and `stderr`."""
        seconds = gate.played.duration * self._device.dt
        kept = relaxation_fidelity(self._device, gate.qubits, seconds)
        automatic = self._options.get("method", "auto") == "auto"
        if gate.played.plays_samples or not (automatic and 0 < 1 - kept <= _WEAK_RELAXATION):
            return self._solved(gate, self._device)
        own = self._solved(gate, self._lossless)
        dim = 2 ** len(gate.qubits)
        loss = (1 - kept) * dim / (dim + 1)
        # What the product leaves out is of second order: relaxation times either error.
        error = own["error"] + (1 - kept) * (loss + own["infidelity"])
        scaled = {key: kept * own[key] for key in ("std", "stderr")}
        return own | scaled | {"infidelity": loss + kept * own["infidelity"], "error": error}

    def key(self, gate: ScheduledGate) -> Any:
        """Equal only for gates whose errors are equal, each on its qubits in their own order."""
        key, posed, _ = self._posed(gate, self._device)
        return key, posed.qubits == gate.qubits

    def _posed(
        self, gate: ScheduledGate, device: Device
    ) -> tuple[Any, ScheduledGate, ControlNoise]:
        """The key of a gate's problem, and the gate and the noise that pose it."""
        if gate.played.calibrated:
            return (gate.name, gate.angles, gate.qubits, gate.played.origin), gate, self._noise
        if gate.played.steps:
            # Both directions of a symmetric gate list their channels in one order.
            channels = gate.played.steps[0].channels
            gate = gate._replace(qubits=tuple(int(name[1:]) for name in channels))
        noise = self._noise_on(gate.qubits)
        return _anonymous_key(gate, device, noise), gate, noise

    def _solved(self, gate: ScheduledGate, device: Device) -> dict[str, Any]:
        key, gate, noise = self._posed(gate, device)
        if key not in self._known:
            result = gate_model(gate, device, noise).solve(**self._options)
            self._known[key] = {
                "infidelity": float(result.infidelity[-1]),
                "std": float(result.std[-1]),
                "method": result.method,
                "error": float(result.error),
                "stderr": float(result.stderr[-1]),
            }
        return self._known[key]

    def _noise_on(self, qubits: tuple[int, ...]) -> ControlNoise:
        """The noise without the entries for other qubits, of which a device may have hundreds."""
        members = {*qubits, *(f"d{qubit}" for qubit in qubits)}
        narrowed: dict[str, Any] = {
            kind: {place: process for place, process in own if not members.isdisjoint(place)}
            for kind, own in self._listed.items()
        }
        zz = {pair: rate for pair, rate in (self._noise.zz or {}).items() if members >= {*pair}}
        return replace(self._noise, zz=zz, **narrowed)


def _anonymous_key(gate: ScheduledGate, device: Device, noise: ControlNoise) -> tuple[Any, ...]:
    """Equal for default shapes that differ only in their qubits' numbers."""
    position: dict[Any, int] = {qubit: index for index, qubit in enumerate(gate.qubits)}
    position |= {f"d{qubit}": index for qubit, index in position.items()}
    sources = sorted(
        (kind, id(process), tuple(position[member] for member in place if member in position))
        for kind in KINDS
        for place, process in _sources(noise, kind, gate.qubits)
    )
    lifetimes = tuple(relaxation_rates(device, qubit) for qubit in gate.qubits)
    zz = tuple((noise.zz or {}).values())
    correlations = tuple(
        np.asarray(given)[np.ix_(gate.qubits, gate.qubits)].tobytes() if np.ndim(given) else None
        for given in (noise.correlation or {}).values()
    )
    return gate.name, gate.angles, gate.played.duration, tuple(sources), lifetimes, zz, correlations


def _sources(noise: ControlNoise, kind: str, qubits: tuple[int, ...]) -> list[tuple[Any, Any]]:
    """The place and the process of each source."""
    listed = placements(noise, kind, qubits)
    return [(place, each.process) for each in listed for place in each.places.values()]
