"""A circuit's figures as an annotation: at the pulse level, the gate level, or gate by gate."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._types import Array
from ..._version import __version__
from ...problem.measure import overlap_infidelity
from ...problem.structure import NotApplicable
from ...pulses.device.device import channels_of, qubit_models
from ...pulses.model.noisy_program import NoisyProgram, warn_and_keep
from ...pulses.program.program import Span
from ...results.distribution import probabilities
from ...results.result import FidelityResult
from ..estimation.circuit_estimates import NoisyCircuit, distinct_gates
from ..estimation.logical_order import Embedding
from ..estimation.single_gates import GateSolver
from ..gate_level import METHODS, GateLevelSolver
from ..location_costs import Costs, attributed, without_interference
from ..state_vectors import StateVectors
from .program_annotation import VERSION, annotation, instruction_entry, result_figures, shares_entry

# At the gate level, a target is compared on at most this many qubits, inputs and outputs together.
_MOST_TARGET_QUBITS = 22
# Past this difference between the first order and the mean, the shares are called rough.
_AGREEMENT = 0.1


def circuit_annotation(noisy: NoisyCircuit, quantiles: Sequence[float]) -> dict[str, Any]:
    circuit = noisy.circuit

    def annotating(model: NoisyProgram) -> dict[str, Any]:
        embedding = noisy.logical.embedding() if noisy.logical else None
        return annotation(model, noisy.target, quantiles, noisy.options, embedding)

    if (note := noisy.at_pulse_level(annotating)) is None:
        note = _wide_annotation(noisy, np.ravel(probabilities("quantiles", quantiles)))
    missed = (note.get("target_infidelity") or 0) > 1e-9
    moved = circuit.permuted or circuit.initial_layout != circuit.final_layout
    if missed and moved and noisy.logical is None:
        warn_and_keep(
            note["warnings"],
            f"target is read on the physical qubits {list(circuit.qubits)}, but layout or "
            "routing moved the circuit's qubits. If target refers to the circuit as you wrote "
            "it, pass order='logical'.",
        )
    origins: dict[str, set[str]] = {}
    for gate in circuit.gates:
        origins.setdefault(gate.played.origin, set()).add(gate.name)
    return note | {
        "whole_circuit": note["mean"] is not None,
        "pulses": {origin: sorted(names) for origin, names in origins.items()},
        "ideal_qubits": not noisy.circuit.plays_samples,
    }


def _wide_annotation(noisy: NoisyCircuit, levels: Array) -> dict[str, Any]:
    circuit, device = noisy.circuit, noisy.circuit.device
    try:
        solver, result = noisy.gate_level()
    except (NotApplicable, ImportError) as error:
        if noisy.method in METHODS:
            raise ValueError(noisy.refusal(error)) from None
        note = _without_whole_circuit(noisy, error)
    else:
        note = _at_gate_level(noisy, solver, result, levels)
    return note | {
        "gates": _single_gates(noisy),
        "duration": circuit.duration * device.dt,
        "qubits": list(circuit.qubits),
        "warnings": list(dict.fromkeys(noisy.warnings)),
    }


def costs_of(solver: GateLevelSolver, result: FidelityResult) -> tuple[Costs, dict[str, Any]]:
    """Each location's cost, and the annotation's entries on the sources' shares."""
    assert result.seeds is not None
    infidelity = float(result.infidelity[-1])
    costs, shares, first_order = attributed(solver.first_order, result.seeds, infidelity)
    rough = abs(first_order - infidelity) > _AGREEMENT * infidelity + 3 * costs.stderrs.sum()
    return costs, shares_entry(shares, "rough first order" if rough else "first order")


def _at_gate_level(
    noisy: NoisyCircuit, solver: GateLevelSolver, result: FidelityResult, levels: Array
) -> dict[str, Any]:
    circuit, device, errors = noisy.circuit, noisy.circuit.device, noisy.errors
    costs, shares = costs_of(solver, result)
    figures = result_figures(result, levels, noisy.warnings)
    error = solver.memoryless.stderr + min(result.error, 1) * (1 - (figures["lindblad"] or 1))
    leaks = any(each.response and each.response.leakage is not None for each in errors.operations)
    return {
        **figures,
        "lindblad_method": "gate level",
        "lindblad_error": error,
        "leakage": None if leaks else 0.0,
        **shares,
        "unused_noise": errors.unused,
        "instructions": _instructions(costs),
        **costs.summary(),
        "target_infidelity": None if noisy.target is None else _target_infidelity(noisy),
        "levels": [qubit_models(circuit.model)[qubit].levels for qubit in circuit.qubits],
        "envelope": device.envelope,
        "frame": {
            "approximation": "gate level",
            "basis": device.basis,
            "phase_sign": 1,
            "carriers": [channels_of(device)[f"d{q}"].carrier for q in circuit.qubits],
            # Virtual Z rotations act on the state here, so no frame gains a phase.
            "final_phases": {},
            "phase_noise_error": 0.0,
        },
    }


def _instructions(costs: Costs) -> list[dict[str, Any]]:
    """The cost of each gate, wait and stretch of crosstalk that takes time."""
    errors, rows = costs.errors, []
    figures = zip(costs.infidelities.tolist(), costs.stderrs.tolist(), strict=True)
    for location, (cost, stderr) in zip(errors.locations, figures, strict=True):
        if location.stop > location.start:
            label = "idle" if location.is_wait else "zz"
            if location.operation is not None:
                label = errors.operations[location.operation].name
            span = Span(
                label, location.start, location.stop, tuple(f"d{q}" for q in location.qubits)
            )
            rows.append(instruction_entry(span, cost, stderr))
    return rows


def _without_whole_circuit(noisy: NoisyCircuit, error: Exception) -> dict[str, Any]:
    note = {"version": VERSION, "library_version": __version__}
    note |= dict.fromkeys(("mean", "infidelity", "std", "quantiles", "lindblad"))
    message = f"{noisy.refusal(error)} The annotation has a figure for each gate."
    if noisy.psi0 is not None or noisy.target is not None:
        message += " psi0 and target play no part in its figures."
    noisy.warn(message)
    try:
        costs, figures = without_interference(noisy.errors, noisy.options.get("seeds"))
    except NotApplicable:
        return note
    return note | figures | costs.summary() | {"unused_noise": noisy.errors.unused}


def _target_infidelity(noisy: NoisyCircuit) -> float | None:
    count = len(noisy.circuit.qubits)
    width = count if noisy.logical is None else noisy.logical.width
    if count + width > _MOST_TARGET_QUBITS or noisy.circuit.plays_samples:
        noisy.warn(
            "target plays no part: at the gate level it is compared only with default shapes, "
            f"on up to {_MOST_TARGET_QUBITS // 2} qubits."
        )
        return None
    embedding = Embedding.of_all(count) if noisy.logical is None else noisy.logical.embedding()
    start, initial = np.eye(2**width), noisy.initial
    if initial is not None:
        vector = np.eye(1, 2**count, int(initial, 2))[0] if isinstance(initial, str) else initial
        start = vector[embedding.inputs, None]
    before, after = np.zeros((2, 2**count, start.shape[1]), dtype=complex)
    before[embedding.inputs] = start
    after[embedding.outputs] = embedding.read(noisy.target) @ start
    return overlap_infidelity(StateVectors(noisy.errors, "0").without_noise(before), after)


def _single_gates(noisy: NoisyCircuit) -> list[dict[str, Any]]:
    options = dict(noisy.options)
    if noisy.method in METHODS:
        del options["method"]
    solver = GateSolver(noisy.circuit.device, noisy.noise, options)
    counts = Counter((gate.name, gate.qubits, gate.angles) for gate in noisy.circuit.gates)
    return [
        {"name": gate.name, "qubits": list(gate.qubits), "angles": list(gate.angles)}
        | {"count": counts[key], **solver.figures(gate)}
        for key, gate in distinct_gates(noisy.circuit.gates).items()
    ]
