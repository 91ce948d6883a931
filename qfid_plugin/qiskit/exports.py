"""Single gates' noise for Aer and for the layout passes. Both forget the memory between gates."""

import copy
from collections.abc import Iterator
from math import pi
from numbers import Real
from typing import TYPE_CHECKING, Any, Unpack

from .. import _checks
from ..circuits.estimation.single_gates import GateSolver, gate_model
from ..circuits.schedule.gate_pulses import GateDefinition
from ..circuits.schedule.gate_warnings import gate_warnings
from ..circuits.schedule.timetable import ScheduledGate, flattened
from ..pulses.device.default_shapes import SHAPES, VIRTUAL
from ..pulses.device.device import Device, gate_table, qubit_models, require_device, with_gate_table
from ..pulses.device.gate_table import BackendLike, TargetLike, look_up, target_of
from ..pulses.model.control_noise import ControlNoise, require_noise
from ..pulses.model.error_channel import WaitChannel, error_channel
from ..pulses.model.noisy_program import SolverOptions
from .convert.circuit_reader import CircuitReader, is_circuit, samples_of
from .convert.gates import definition_of, pulse_of, quiet_deprecations

if TYPE_CHECKING:
    from qiskit import QuantumCircuit
    from qiskit.transpiler import Target
    from qiskit_aer.noise import NoiseModel

# A Target has one error for all angles of a gate; these are the largest in common use.
_ANGLES = {"rx": [pi], "ry": [pi], "r": [pi, 0.0], "rzz": [pi / 2]} | {
    "u2": [0.0, 0.0],
    "u3": [pi, 0.0, 0.0],
    "u": [pi, 0.0, 0.0],
}


def to_noise_model(
    gates: "QuantumCircuit | TargetLike | BackendLike", device: Device, noise: ControlNoise
) -> "NoiseModel":
    """An Aer `NoiseModel` that follows each gate and each delay with its average error channel.

    Aer draws each gate's error afresh, so the model drops the noise's memory between gates and the
    spread from shot to shot, which `Simulator` keeps. A waiting qubit has noise only where the
    circuit has a delay, so schedule it first. A gate's channel comes from the methods of
    `channelsolve`. Noise that is not Gaussian may be sampled, which leaves an error of 1 to 2% in
    the infidelity that it causes. Needs the extra `circuits`.

    Args:
        gates: A circuit, whose gates are exported, or a `Target` or backend, for all of its gates
            that have no free angle. Aer tells gates apart by label, or else by name, so gates that
            differ only in their angles need labels. A backend's model knows no labels, and warns
            of that.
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
        from qiskit_aer.noise import LocalNoisePass, NoiseModel, kraus_error
    except ImportError as error:
        advice = _checks.install_advice("circuits")
        raise ImportError(f"to_noise_model needs Aer. {advice}") from error
    from qiskit.circuit import Delay

    require_device(device)
    solver = GateSolver(device, noise, {})
    if is_circuit(gates):
        delays = _DelayNoise(device, noise)
        events = flattened(CircuitReader(gates, device, noise, dynamic=True).timetable.events)
        for message in gate_warnings(events, device):
            _checks.warn(message, UserWarning)
        _warn_of_gaps(events, set(delays.channels))
        _warn_of_measurements(events, device)
        listed = _distinct([event for event in events if event.kind == "gate"])
        basis = {gate.name for gate in listed}
    else:
        target = target_of("gates", gates)
        device = with_gate_table(device, gate_table(device).completed(target))
        delays = _DelayNoise(device, noise)
        listed, basis = list(_target_gates(target, device, noise, {})), set(target.operation_names)
        _checks.warn(
            "In a model made from a backend, a gate that has a label gets no noise, and a qubit no "
            "T1 while it is measured in mid-circuit. Pass the circuit as gates to have its labels "
            "covered and its measurements checked.",
            UserWarning,
        )
    _warn_of_crosstalk(noise)
    model, known = NoiseModel(basis_gates=sorted(basis)), dict[Any, Any]()
    for gate in (gate for gate in listed if gate.played.duration):
        if (key := solver.key(gate)) not in known:
            alone, known[key] = gate_model(gate, device, noise), None
            if alone.sources or alone.c_ops or alone.zz:
                known[key] = kraus_error(error_channel(alone))
        if known[key] is not None:
            model.add_quantum_error(known[key], gate.label or gate.name, gate.qubits)
    if delays.channels:
        # Aer has no public way to make an error depend on a delay's length. Its own
        # NoiseModel.from_backend uses this list for that.
        model._custom_noise_passes.append(LocalNoisePass(delays, op_types=Delay))
    elif all(error is None for error in known.values()):
        _checks.warn("None of the noise acts on these gates: the model is empty.", UserWarning)
    return model


def to_target(
    target: TargetLike | BackendLike,
    device: Device,
    noise: ControlNoise,
    **options: Unpack[SolverOptions],
) -> "Target":
    """A copy of a `Target` in which each gate's error is its mean infidelity under this noise.

    The estimate replaces the stated error. Measurement, reset and gates that take no time keep
    theirs, and so do gates that an error of 1 marks as broken.
    `rx`, `ry`, `r` and `u` are rated at the angle π, and `rzz` at π/2.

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
    require_noise(noise)
    original, solver = target_of("target", target), GateSolver(device, noise, options)
    with quiet_deprecations():
        rated = copy.deepcopy(original)
    _warn_of_crosstalk(noise)
    timed = with_gate_table(device, gate_table(device).completed(original))
    for gate in _target_gates(original, timed, noise, _ANGLES):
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


class _DelayNoise:
    """A function of `(delay, qubits)` for Aer's `LocalNoisePass`, which gives the delay's error."""

    def __init__(self, device: Device, noise: ControlNoise) -> None:
        self._device, self._known = device, dict[tuple[int, int], Any]()
        usable = (qubit for qubit, site in qubit_models(device).items() if site.defect is None)
        waits = ((q, gate_model(ScheduledGate.wait(q, 0, 1), device, noise)) for q in usable)
        #: For each qubit on which a wait is noisy.
        self.channels = {q: WaitChannel(wait) for q, wait in waits if wait.sources or wait.c_ops}

    def __call__(self, delay: Any, qubits: list[int]) -> Any:
        from qiskit_aer.noise import kraus_error

        qubit, samples = key = qubits[0], samples_of("A delay", delay, self._device, {})
        if qubit in self.channels and samples and key not in self._known:
            self._known[key] = kraus_error(self.channels[qubit].kraus(samples * self._device.dt))
        return self._known.get(key)


def _distinct(gates: list[ScheduledGate]) -> list[ScheduledGate]:
    found: dict[Any, ScheduledGate] = {}
    for gate in gates:
        first = found.setdefault((gate.label or gate.name, gate.qubits), gate)
        one, other = ((each.name, each.angles, each.played.origin) for each in (first, gate))
        driven = gate.played.steps or first.played.steps
        if one != other and (driven or first.played.duration != gate.played.duration):
            raise ValueError(
                f"gates has different gates called {gate.label or gate.name!r} on the qubits "
                f"{list(gate.qubits)}, which Aer cannot tell apart. Give each angle its own label, "
                "after transpiling, or use Simulator."
            )
    return list(found.values())


def _warn_of_crosstalk(noise: ControlNoise) -> None:
    if noise.zz:
        _checks.warn(
            "An export has zz only during a gate on both qubits of a pair. Simulator and estimate "
            "have it at all times.",
            UserWarning,
        )


def _warn_of_gaps(events: list[ScheduledGate], noisy: set[int]) -> None:
    """Aer adds noise to instructions only, so it misses a wait that no delay spells out."""
    free: dict[int, int] = {}
    for event in events:
        for qubit in noisy.intersection(event.qubits):
            if event.start > free.get(qubit, event.start):
                _checks.warn(
                    f"Qubit {qubit} waits for another without a delay, and Aer adds no noise "
                    "there. Transpile with scheduling_method='alap', which writes such waits as "
                    "delays, or use Simulator.",
                    UserWarning,
                )
                return
            free[qubit] = event.stop


def _warn_of_measurements(events: list[ScheduledGate], device: Device) -> None:
    """Aer applies a measurement's error before it, so it has no place for a decay during it."""
    measured: set[int] = set()
    for event in (each for each in events if each.kind != "delay"):
        if event.kind != "reset" and (used := measured.intersection(event.qubits)):
            _checks.warn(
                f"Qubit {min(used)} is used again after a measurement, and Aer adds no T1 while "
                "that lasts. Simulator does.",
                UserWarning,
            )
            return
        measured.difference_update(event.qubits)
        site = qubit_models(device).get(event.qubits[0])
        if event.kind == "measure" and event.played.duration and site and site.t1:
            measured.add(event.qubits[0])


def _target_gates(
    target: Any, device: Device, noise: ControlNoise, angles: dict[str, list[float]]
) -> Iterator[ScheduledGate]:
    """The target's gates that take time. A warning names those that cannot be played."""
    from qiskit.circuit import Gate

    usable = {qubit for qubit, site in qubit_models(device).items() if site.defect is None}
    left_out, unusable = set(), set()
    for name in sorted(target.operation_names):
        operation = target.operation_from_name(name)
        if not isinstance(operation, Gate) or name == "global_phase":
            continue
        if operation.is_parameterized() and (name in angles or name in VIRTUAL):
            operation = operation.base_class(*angles.get(name, [0.0]))
        fixed = operation.name == name and all(isinstance(p, Real) for p in operation.params)
        gate = definition_of(operation) if fixed else None
        for qubits in target[name]:
            if lacking := set(qubits or ()) - usable:
                unusable |= lacking
            elif qubits is not None and gate and _has_pulse(gate, qubits, device):
                with quiet_deprecations():
                    played = pulse_of(gate, tuple(qubits), device, noise)
                if played.duration:
                    yield ScheduledGate(name, tuple(qubits), gate.angles, None, 0, played, gate)
            elif name not in VIRTUAL:
                left_out.add(name)
    if left_out:
        _checks.warn(
            f"No estimate was made for some or all of the gates {sorted(left_out)}: they have a "
            "free angle or no pulse, or the target does not list their qubits.",
            UserWarning,
        )
    if unusable:
        _checks.warn(
            f"No estimate was made for the gates on the qubits {sorted(unusable)}: device lacks "
            "them, or their T1 and T2.",
            UserWarning,
        )


def _has_pulse(gate: GateDefinition, qubits: tuple[int, ...], device: Device) -> bool:
    table = gate_table(device)
    if table.calibrations is not None and table.calibrations.has(gate.name, qubits):
        return True
    if look_up(table.pulses, gate.name, qubits) is not None:
        return True
    timed = gate.name in SHAPES or look_up(table.durations, gate.name, qubits)
    return bool(timed) and gate.has_default_shape
