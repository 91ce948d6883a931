"""Lay a circuit's gates out in time. Its qubit i is the device's qubit i."""

import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from .. import _checks
from ..pulses.device import Device, channels_of, gate_table, qubit_models, require_device
from ..pulses.device_parts import qubit_numbers
from ..pulses.dynamics import Dynamics
from ..pulses.gate_table import look_up
from ..pulses.ideal import idealised
from ..pulses.program import Instruction, PulseProgram, Span
from .gates import GatePulse, angles_of, play, quiet_deprecations, samples_in

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


def is_circuit(program: Any) -> bool:
    qiskit = sys.modules.get("qiskit")
    return qiskit is not None and isinstance(program, qiskit.QuantumCircuit)


class ScheduledGate(NamedTuple):
    """A gate or a delay, and the sample at which it starts."""

    name: str
    qubits: tuple[int, ...]
    angles: tuple[float, ...]
    label: str | None
    start: int
    played: GatePulse

    @property
    def stop(self) -> int:
        return self.start + self.played.duration


class ScheduledCircuit:
    """Each gate starts as soon as its qubits are free, so a schedule's delays are kept.

    `properties` is the transpiler's property set, for a circuit that does not carry its layout yet.
    """

    def __init__(
        self, circuit: Any, device: Device, qubits: Any = None, properties: Any = None
    ) -> None:
        require_device(device)
        if names := sorted(parameter.name for parameter in circuit.parameters):
            raise ValueError(f"program has the unbound parameters {names}; use assign_parameters")
        self.name, self.device = circuit.name, device
        self._phase = float(circuit.global_phase)
        self._measured: dict[int, int] = {}
        self._clock: dict[int, int] = defaultdict(int)
        self._operations: list[tuple[Any, tuple[int, ...]]] = []
        self._placement = _placement(circuit, properties)
        with quiet_deprecations():
            timed = list(self._timed(circuit))
        self.gates = [each for each in timed if each.name != "delay"]
        driven = {qubit for gate in self.gates for qubit in gate.qubits}
        waiting = {each.qubits[0] for each in timed}
        if self._placement is not None:
            waiting &= set(self._placement)
        elif qubits is None and driven:
            waiting -= self._padding(circuit, waiting - driven - set(self._measured))
        self.qubits = self._simulated(qubits, driven, waiting | set(self._measured))
        delays = [d for d in timed if d.name == "delay" and d.qubits[0] in self.qubits]
        # With a measurement, the delays that pad other qubits during the readout do not count.
        ends = list(self._measured.values()) or [delay.stop for delay in delays]
        self.duration = max([0, *ends, *(gate.stop for gate in self.gates)])
        self._delays = [delay for delay in delays if delay.start < min(delay.stop, self.duration)]
        first_read = min(self._measured.values(), default=self.duration)
        if any(min(delay.stop, self.duration) > 2 * first_read for delay in self._delays):
            _checks.warn(
                "A qubit is measured while others still wait for most of the circuit. It is "
                "simulated, with its noise, until the last measurement begins.",
                UserWarning,
            )

    def _padding(self, circuit: Any, idle: set[int]) -> set[int]:
        """`idle`, if a scheduler filled every qubit to one length and the layout has been lost."""
        units = {item.operation.unit for item in circuit.data if item.operation.name == "delay"}
        ends = [self._clock[qubit] for qubit in range(circuit.num_qubits)]
        if not idle or units != {"dt"} or max(ends) - min(ends) > 0.01 * max(ends):
            return set()
        _checks.warn(
            f"{len(idle)} qubits hold only delays that look like a scheduler's padding, and are "
            "left out. Pass qubits to choose which are simulated.",
            UserWarning,
        )
        return idle

    def _timed(self, circuit: Any) -> Iterator[ScheduledGate]:
        from qiskit.circuit import ControlFlowOp

        calibrations = getattr(circuit, "calibrations", {})
        clock = self._clock
        known: dict[Any, GatePulse] = {}
        for item in circuit.data:
            operation, name = item.operation, item.operation.name
            qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
            start = max((clock[qubit] for qubit in qubits), default=0)
            conditional = isinstance(operation, ControlFlowOp) or getattr(
                operation, "condition", None
            )
            if conditional or name in ("reset", "initialize", "store"):
                raise ValueError(
                    f"program has {name!r} on the qubits {list(qubits)}: reset, control flow and "
                    "conditions cannot be simulated. For an initial state, pass psi0."
                )
            clock.update(dict.fromkeys(qubits, start))
            if name == "measure":
                self._measured.setdefault(qubits[0], start)
                readout = look_up(gate_table(self.device).durations, name, qubits) or 0.0
                clock[qubits[0]] += round(readout / self.device.dt)
            elif name == "global_phase":
                self._phase += angles_of(operation)[0]
            elif name == "delay":
                length = _delay(operation, self.device)
                clock[qubits[0]] += length
                if qubits[0] not in self._measured:
                    yield ScheduledGate(name, qubits, (), None, start, GatePulse("idle", length))
            elif name != "barrier":
                self._operations.append((operation, qubits))
                self._require_playable(name, qubits)
                angles = angles_of(operation)
                if (key := (name, type(operation), qubits, angles)) not in known:
                    known[key] = play(operation, qubits, self.device, calibrations)
                clock.update(dict.fromkeys(qubits, start + known[key].duration))
                yield ScheduledGate(name, qubits, angles, operation.label, start, known[key])

    def _require_playable(self, name: str, qubits: tuple[int, ...]) -> None:
        if early := [qubit for qubit in qubits if qubit in self._measured]:
            raise ValueError(
                f"program applies {name!r} to qubit {early[0]} after measuring it. A mid-circuit "
                "measurement cannot be simulated; only final ones are left out."
            )
        if absent := [qubit for qubit in qubits if qubit not in qubit_models(self.device)]:
            raise ValueError(f"program applies {name!r} to the qubits {absent}, which device lacks")

    def _simulated(self, given: Any, driven: set[int], waiting: set[int]) -> tuple[int, ...]:
        active = given is None or (isinstance(given, str) and given == "active")
        if active and not driven | waiting:
            raise ValueError("program has no gate, delay or measurement on any qubit")
        chosen = qubit_numbers(sorted(driven | waiting) if active else given)
        if missing := sorted(driven - set(chosen)):
            raise ValueError(f"qubits leaves out {missing}, on which program has gates")
        if absent := sorted(set(chosen) - set(self.device.qubits)):
            raise ValueError(f"program involves the qubits {absent}, which device lacks")
        return chosen

    @property
    def reordered(self) -> bool:
        """Whether the layout put the simulated qubits in another order than they were written."""
        placed = [qubit for qubit in self._placement or () if qubit in self.qubits]
        return placed != [qubit for qubit in self.qubits if qubit in placed]

    def intended(self) -> Any:
        """The matrix that the gates stand for, or None if one of them does not say."""
        from qiskit import QiskitError, QuantumCircuit
        from qiskit.quantum_info import Operator

        plain = QuantumCircuit(len(self.qubits))
        for operation, qubits in self._operations:
            plain.append(operation, [self.qubits.index(qubit) for qubit in qubits])
        try:
            return Operator(plain).data
        except QiskitError:
            return None

    def program(self) -> PulseProgram:
        timed = sorted(self.gates + self._delays, key=lambda each: each.start)
        return assemble(timed, self.device, self.duration, self.name, self._phase)

    def dynamics(self) -> Dynamics:
        return Dynamics(self.program(), model_for(self.gates, self.device), self.qubits)


def model_for(gates: list[ScheduledGate], device: Device) -> Device:
    """The device's own Hamiltonian if any gate plays samples; otherwise its ideal qubits."""
    sampled = any(step.kind == "play" for gate in gates for step in gate.played.steps)
    return device if sampled else idealised(device)


def alone(gate: ScheduledGate, device: Device) -> Dynamics:
    """One gate on its own qubits, the first of which is the least significant."""
    program = assemble([gate._replace(start=0)], device, gate.played.duration, gate.name, 0.0)
    return Dynamics(program, model_for([gate], device), gate.qubits)


def assemble(
    timed: list[ScheduledGate], device: Device, duration: int, name: str, phase: float
) -> PulseProgram:
    playing = {step.channel for each in timed for step in each.played.steps}
    steps, spans = [], []
    for each in timed:
        played, stop = each.played, min(each.stop, duration)
        channels = tuple(f"d{qubit}" for qubit in each.qubits)
        steps += [replace(step, start=each.start + step.start) for step in played.steps]
        if played.origin == "idle":
            steps.append(Instruction("delay", channels[0], each.start, stop - each.start))
        # A virtual Z turns the frame of every channel that runs at the qubit's carrier.
        for channel in sorted({channels[0], *playing} & set(channels_of(device))):
            weight = dict(channels_of(device)[channel].oscillators).get(each.qubits[0], 0)
            if weight * played.frame:
                steps.append(Instruction("shift_phase", channel, stop, -weight * played.frame))
        if stop > each.start:
            spans.append(Span(each.label or each.name, each.start, stop, channels))
    phase += sum(each.played.phase for each in timed)
    return PulseProgram(
        device.dt,
        steps,
        duration=duration,
        name=name,
        spans=spans,
        phase_sign=1,
        global_phase=phase,
    )


def _delay(operation: Any, device: Device) -> int:
    dt = device.dt
    if operation.unit == "dt":
        return samples_in("A delay", int(operation.params[0]) * (gate_table(device).tick or dt), dt)
    if operation.unit not in _SECONDS:
        raise ValueError(
            f"program has a delay in the unit {operation.unit!r}. Resolve stretches by "
            "transpiling, or give its length in dt or in seconds."
        )
    return samples_in("A delay", float(operation.params[0]) * _SECONDS[operation.unit], dt)


def _placement(circuit: Any, properties: Any) -> list[int] | None:
    """Where the layout put each of the user's qubits, without the ancillas that it added."""
    if circuit.layout is not None:
        return circuit.layout.initial_index_layout(filter_ancillas=True)
    if properties is None or (layout := properties["layout"]) is None:
        return None
    added = [register for register in layout.get_registers() if register.name.startswith("ancilla")]
    ancillas = {qubit for register in added for qubit in register}
    own = [qubit for qubit in layout.get_virtual_bits() if qubit not in ancillas]
    order = properties["original_qubit_indices"] or {}
    return [layout[qubit] for qubit in sorted(own, key=lambda qubit: order.get(qubit, 0))]
