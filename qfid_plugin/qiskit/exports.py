"""Single gates' noise for Aer and for the layout passes. Both forget the memory between gates."""

import copy
from collections.abc import Iterator
from math import pi
from typing import TYPE_CHECKING, Any

from .. import _checks
from ..pulses.control_noise import ControlNoise
from ..pulses.default_shapes import VIRTUAL
from ..pulses.device import Device, gate_table, require_device, with_gate_table
from ..pulses.error_channel import error_channel
from ..pulses.gate_table import BackendLike, TargetLike, look_up
from .circuit_estimates import GateSolver, gate_model
from .circuit_timing import ScheduledCircuit, ScheduledGate, is_circuit
from .gates import angles_of, has_default_shape, play, quiet_deprecations

if TYPE_CHECKING:
    from qiskit import QuantumCircuit
    from qiskit.transpiler import Target
    from qiskit_aer.noise import NoiseModel

# A Target has one error for all angles of a gate; these are the largest in common use.
_ANGLES = {"rx": [pi], "ry": [pi], "r": [pi, 0.0], "rzz": [pi / 2]}


def to_noise_model(
    gates: "QuantumCircuit | TargetLike | BackendLike", device: Device, noise: ControlNoise
) -> "NoiseModel":
    """An Aer `NoiseModel` that follows each gate with its average error channel.

    Aer draws each gate's error afresh, so the model drops the noise's memory between gates and the
    spread from shot to shot. It has no noise on waiting qubits. Needs `qiskit-aer`.

    Args:
        gates: A circuit, whose gates are exported, or a `Target` or backend, for all of its gates
            that have no free angle. Aer tells gates apart by label, or else by name, so gates that
            differ only in their angles need labels.
        device: The model that plays them.
        noise: The noise on its controls.

    Examples:
        >>> import pytest, qfid_plugin as qf
        >>> _ = pytest.importorskip("qiskit_aer")
        >>> from qiskit import QuantumCircuit
        >>> from qfid_plugin.qiskit import ControlNoise, Device, to_noise_model
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.x(0)
        >>> noise = ControlNoise(amplitude=qf.QuasiStaticNoise(0.05))
        >>> to_noise_model(circuit, Device(1e-9, 1e8), noise).noise_instructions
        ['x']
    """
    try:
        from qiskit_aer.noise import NoiseModel, kraus_error
    except ImportError as error:
        raise ImportError("to_noise_model needs Aer: pip install qiskit-aer") from error
    require_device(device)
    if is_circuit(gates):
        listed = _distinct(ScheduledCircuit(gates, device).gates)
        basis = {gate.name for gate in listed}
    else:
        target = _target("gates", gates)
        listed, basis = list(_target_gates(target, device, {})), set(target.operation_names)
    model, known = NoiseModel(basis_gates=sorted(basis)), {}
    for gate in (gate for gate in listed if gate.played.duration):
        alone = gate_model(gate, device, noise)
        if not (alone.sources or alone.c_ops):
            continue
        problem, frame = alone.problem(alone.sources, alone.c_ops), alone.dynamics.final_frame
        key = (problem.fingerprint(), frame.tobytes(), *map(id, problem.processes))
        if key not in known:
            known[key] = kraus_error(error_channel(problem, frame))
        model.add_quantum_error(known[key], gate.label or gate.name, gate.qubits)
    if not known:
        _checks.warn("None of the noise acts on these gates: the model is empty.", UserWarning)
    return model


def to_target(
    target: TargetLike | BackendLike, device: Device, noise: ControlNoise, **options: Any
) -> "Target":
    """A copy of a `Target` in which each gate's error is its mean infidelity under this noise.

    The estimate replaces the stated error. Measurement, reset and virtual gates keep theirs, and so
    do gates that an error of 1 marks as broken.
    `rx`, `ry` and `r` are rated at the angle π, and `rzz` at π/2.

    Args:
        target: A `Target`, or a backend that has one.
        device: The model that plays its gates.
        noise: The noise on its controls.
        **options: As in `estimate`.

    Examples:
        >>> import qfid_plugin as qf
        >>> from qiskit.providers.fake_provider import GenericBackendV2
        >>> from qfid_plugin.qiskit import ControlNoise, Device, to_target
        >>> backend = GenericBackendV2(2, seed=1)
        >>> noise = ControlNoise(amplitude=qf.QuasiStaticNoise(0.05))
        >>> rated = to_target(backend, Device.from_target(backend), noise)
        >>> print(f"{rated['x'][(0,)].error:.6f}")
        0.004087
    """
    from qiskit.transpiler import InstructionProperties

    require_device(device)
    original, solver = _target("target", target), GateSolver(device, noise, options)
    with quiet_deprecations():
        rated = copy.deepcopy(original)
    for gate in _target_gates(original, device, _ANGLES):
        if (getattr(original[gate.name][gate.qubits], "error", None) or 0) >= 1:
            continue
        error = solver.figures(gate)["infidelity"]
        with quiet_deprecations():
            old = rated[gate.name][gate.qubits]
            kept = {"duration": getattr(old, "duration", None)}
            if (calibration := getattr(old, "calibration", None)) is not None:
                kept["calibration"] = calibration
            # Setting `error` in place would not reach the layout passes of Qiskit 2.
            new = InstructionProperties(error=error, **kept)
            rated.update_instruction_properties(gate.name, gate.qubits, new)
    return rated


def _target(name: str, given: Any) -> Any:
    target = getattr(given, "target", given)
    if not hasattr(target, "operation_names"):
        raise TypeError(
            f"{name} must be a Target or a backend with one, got {type(given).__name__}"
        )
    return target


def _distinct(gates: list[ScheduledGate]) -> list[ScheduledGate]:
    found: dict[Any, ScheduledGate] = {}
    for gate in gates:
        first = found.setdefault((gate.label or gate.name, gate.qubits), gate)
        if gate.played.duration and (first.name, first.angles) != (gate.name, gate.angles):
            raise ValueError(
                f"gates has different gates called {gate.label or gate.name!r} on the qubits "
                f"{list(gate.qubits)}, which Aer cannot tell apart. Give each angle its own label."
            )
    return list(found.values())


def _target_gates(
    target: Any, device: Device, angles: dict[str, list[float]]
) -> Iterator[ScheduledGate]:
    """The target's gates that take time. One warning names those that cannot be played."""
    from qiskit.circuit import Gate

    own = gate_table(device)
    timed = with_gate_table(device, own.completed(target))
    left_out = set()
    for name in sorted(set(target.operation_names) - set(VIRTUAL)):
        operation = target.operation_from_name(name)
        if not isinstance(operation, Gate) or name == "global_phase":
            continue
        if operation.is_parameterized() and name in angles:
            operation = operation.base_class(*angles[name])
        for qubits in target[name]:
            known = qubits is not None and set(qubits) <= set(device.qubits)
            known = known and operation.name == name and not operation.is_parameterized()
            calibrated = (
                known and own.calibrations is not None and own.calibrations.has(name, qubits)
            )
            listed = known and look_up(own.pulses, name, qubits) is not None
            if not (calibrated or listed or (known and has_default_shape(operation))):
                left_out.add(name)
                continue
            with quiet_deprecations():
                played = play(operation, tuple(qubits), timed, {})
            if played.duration:
                yield ScheduledGate(name, tuple(qubits), angles_of(operation), None, 0, played)
    if left_out:
        _checks.warn(
            f"No estimate was made for some or all of the gates {sorted(left_out)}: they have a "
            "free angle or no pulse, or are not on qubits of device.",
            UserWarning,
        )
