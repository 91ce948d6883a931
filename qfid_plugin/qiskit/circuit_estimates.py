"""A circuit's figures: for the whole of it, or gate by gate when it is too wide for that."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._version import __version__
from ..problem.measure import overlap_infidelity
from ..pulses.annotation import VERSION, annotation
from ..pulses.device import Device, qubit_models
from ..pulses.noisy_program import NoisyProgram, check_options
from .circuit_timing import ScheduledCircuit, ScheduledGate, alone, model_for

# Limits on the states, and on the entries of the state or gate; squared with T1 and T2.
_MOST_STATES, _MOST_MIXED_STATES, _MOST_ENTRIES = 128, 16, 1296
_CALIBRATION_TOLERANCE = 0.01


def _why_too_large(circuit: ScheduledCircuit, psi0: Any) -> str | None:
    """Why the circuit is past the limits of a pulse-level simulation, or None if it is not."""
    device = model_for(circuit.gates, circuit.device)
    sites = [qubit_models(device)[qubit] for qubit in circuit.qubits]
    states = math.prod(site.levels for site in sites)
    entries = states * (2 ** len(sites) if psi0 is None else 1)
    mixed = any(site.t1 or site.t2 for site in sites)
    most = _MOST_MIXED_STATES if mixed else _MOST_STATES
    if states <= most and entries ** (1 + mixed) <= _MOST_ENTRIES:
        return None
    return (
        f"The whole-circuit figure was not computed: {len(sites)} active qubits are past the "
        "limit, which for two-level qubits is 5, or 7 with psi0 (with T1 and T2: 2, or 4)."
    )


def circuit_model(circuit: ScheduledCircuit, noise: Any, psi0: Any) -> NoisyProgram:
    if too_large := _why_too_large(circuit, psi0):
        raise ValueError(f"{too_large} annotate gives a figure for each gate.")
    # Noise is described for a device, and a circuit may well avoid the noisy qubits.
    model = NoisyProgram(circuit.dynamics(), noise, psi0, strict=False, circuit=True)
    for message in _interpretation_warnings(circuit, model, psi0):
        model.warnings.append(message)
        _checks.warn(message, UserWarning)
    return model


def _interpretation_warnings(
    circuit: ScheduledCircuit, model: NoisyProgram, psi0: Any
) -> Iterator[str]:
    """Ways in which what is simulated may not be what the user has in mind."""
    if model.unused and not model.sources and circuit.duration:
        yield f"None of the noise acts in this circuit: {', '.join(model.unused)}."
    symmetric = psi0 is None or (isinstance(psi0, str) and len(set(psi0)) == 1)
    if circuit.reordered and not symmetric:
        yield (
            f"psi0 is read on the physical qubits {list(circuit.qubits)}, least significant first, "
            "but the layout changed their order. Pass qubits in the order that psi0 has."
        )
    if model.dynamics.played and (intended := circuit.intended()) is not None:
        register = model.dynamics.register
        goal = np.eye(register.dim)[:, register.computational] @ intended
        if (distance := overlap_infidelity(model.dynamics.columns, goal)) > _CALIBRATION_TOLERANCE:
            yield (
                f"Without noise, the calibrated pulses are already {distance:.2g} from the "
                "circuit's gates in infidelity. The figures describe those pulses as modelled. "
                "Device.from_target plays the gates exactly instead."
            )


def gate_model(gate: ScheduledGate, device: Device, noise: Any) -> NoisyProgram:
    return NoisyProgram(alone(gate, device), noise, strict=False)


class GateSolver:
    """Solves gates on their own, and those that pose the same problem only once."""

    def __init__(self, device: Device, noise: Any, options: Mapping[str, Any]) -> None:
        check_options(options)
        self._device, self._noise, self._options = device, noise, options
        self._known: dict[Any, dict[str, Any]] = {}

    def figures(self, gate: ScheduledGate) -> dict[str, Any]:
        model = gate_model(gate, self._device, self._noise)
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


def circuit_annotation(
    circuit: ScheduledCircuit,
    noise: Any,
    psi0: Any,
    target: Any,
    quantiles: Sequence[float],
    options: Mapping[str, Any],
) -> dict[str, Any]:
    too_large = _why_too_large(circuit, psi0)
    if too_large is None:
        note = annotation(circuit_model(circuit, noise, psi0), target, quantiles, options)
    else:
        if psi0 is not None or target is not None:
            too_large += " psi0 and target play no part in the figures for single gates."
        note = _gate_by_gate(circuit, noise, options) | {"warnings": [too_large]}
        _checks.warn(f"{too_large} The annotation has a figure for each gate.", UserWarning)
    origins: dict[str, set[str]] = {}
    for gate in circuit.gates:
        origins.setdefault(gate.played.origin, set()).add(gate.name)
    return note | {
        "whole_circuit": too_large is None,
        "pulses": {origin: sorted(names) for origin, names in origins.items()},
        "ideal_qubits": model_for(circuit.gates, circuit.device) is not circuit.device,
    }


def _gate_by_gate(
    circuit: ScheduledCircuit, noise: Any, options: Mapping[str, Any]
) -> dict[str, Any]:
    solver = GateSolver(circuit.device, noise, options)
    lasting = [gate for gate in circuit.gates if gate.played.duration]
    counts = Counter((gate.name, gate.qubits, gate.angles) for gate in lasting)
    rows = [
        {"name": gate.name, "qubits": list(gate.qubits), "angles": list(gate.angles)}
        | {"count": counts[key], **solver.figures(gate)}
        for key, gate in {(g.name, g.qubits, g.angles): g for g in lasting}.items()
    ]
    return {
        "version": VERSION,
        "library_version": __version__,
        **dict.fromkeys(("mean", "infidelity", "std", "quantiles", "lindblad")),
        "gates": rows,
        "duration": circuit.duration * circuit.device.dt,
        "qubits": list(circuit.qubits),
    }
