"""Give each instruction of a circuit its start time: as soon as its qubits are free."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ...circuits.schedule.gate_pulses import (
    GatePulse,
    angles_of,
    play,
    quiet_deprecations,
    samples_in,
)
from ...pulses.device.device import Device, gate_table, qubit_models
from ...pulses.device.gate_table import look_up
from ...pulses.model.control_noise import ControlNoise
from .classical_expressions import SECONDS, ExpressionEvaluator

# IBM's backends offer further kinds of these, such as measure_2, measure_fast and reset_2.
_MEASURE_OR_RESET = re.compile(r"(measure_reset|measure(?=_|$)|reset(?=_|$)).*")
_CONDITIONS = ("if_else", "switch_case")
_CONTROL_FLOW = (*_CONDITIONS, "while_loop", "for_loop", "box")
_MOST_INSTRUCTIONS = 5_000_000


class ScheduledGate(NamedTuple):
    """A gate, delay, measurement or reset, and the sample at which it starts."""

    name: str
    qubits: tuple[int, ...]
    angles: tuple[float, ...]
    label: str | None
    start: int
    played: GatePulse
    operation: Any = None
    clbits: tuple[int, ...] = ()

    @property
    def stop(self) -> int:
        return self.start + self.played.duration

    @property
    def kind(self) -> str:
        """One of "gate", "delay", "measure" and "reset"."""
        if self.played.origin in ("measure", "reset"):
            return self.played.origin
        return "delay" if self.name == "delay" else "gate"


class Conditional(NamedTuple):
    """An `if` or a `switch`. It lasts as long as its longest branch, whichever is taken.

    Attributes:
        branches: One for each of its blocks, and an empty one if it may take none of them.
        readable: The index of each `Clbit` in its scope, or None if nothing has written it yet.
        variables: The value of the variable of each enclosing `for` loop.
    """

    operation: Any
    start: int
    stop: int
    branches: tuple[list["Event"], ...]
    readable: Mapping[Any, int | None]
    variables: Mapping[Any, int]


Event = ScheduledGate | Conditional


class Timetable:
    """A circuit's instructions in time, with boxes opened and `for` loops unrolled.

    Args:
        noise: Decides which qubit drives a symmetric gate; see `pulses.symmetric_gates`.
        dynamic: Accept conditions and mid-circuit resets. Otherwise a reset may only come first.
        scheduled: A scheduler has padded the circuit, so that even a leading reset takes time.

    Attributes:
        events: In the order of the circuit.
        clock: The sample at which each qubit's last instruction ends.
        phase: The circuit's global phase.
    """

    def __init__(
        self,
        circuit: Any,
        device: Device,
        noise: ControlNoise | None = None,
        *,
        dynamic: bool = False,
        scheduled: bool = False,
    ) -> None:
        if _unrolled_size(circuit) > _MOST_INSTRUCTIONS:
            raise ValueError(
                f"program has more than the limit of {_MOST_INSTRUCTIONS} instructions, with its "
                "loops unrolled. Use a shorter circuit."
            )
        # Qiskit 1.4 counts the variables of loops among the parameters.
        unbound = set(circuit.parameters) - _loop_variables(circuit) if circuit.parameters else ()
        if names := sorted(parameter.name for parameter in unbound):
            raise ValueError(f"program has the unbound parameters {names}; use assign_parameters")
        self._device, self._noise = device, noise
        self._dynamic, self._timed_resets = dynamic, dynamic or scheduled
        self._known: dict[Any, tuple[tuple[float, ...], GatePulse, Any]] = {}
        self._width = circuit.num_qubits
        self.clock: dict[int, int] = defaultdict(int)
        self._variables: dict[Any, int] = {}
        self._written: dict[int, int] = defaultdict(int)
        self.phase = 0.0
        with quiet_deprecations():
            self._calibrations = getattr(circuit, "calibrations", {})
            self.events = self._block(circuit, range(self._width), range(circuit.num_clbits))

    def _block(self, block: Any, wires: Sequence[int], bits: Sequence[int]) -> list[Event]:
        qubit_of = dict(zip(block.qubits, wires, strict=True))
        clbit_of = dict(zip(block.clbits, bits, strict=True))
        self.phase += float(block.global_phase)
        clock, events = self.clock, list[Event]()
        for item in block.data:
            name, qubits = item.name, tuple([qubit_of[qubit] for qubit in item.qubits])
            clbits = tuple([clbit_of[clbit] for clbit in item.clbits])
            if getattr(item, "condition", None) and name not in _CONTROL_FLOW:
                raise ValueError(
                    f"program has {name!r} under c_if. Write the condition with if_test, and run "
                    "it on Simulator: control flow has no noiseless reference for a fidelity."
                )
            start = max([clock[qubit] for qubit in qubits], default=0)
            if self._dynamic and clbits and name not in _CONTROL_FLOW:
                # Measurements into one bit must keep their order.
                start = self._written[clbits[0]] = max(start, self._written[clbits[0]])
            if name in _CONTROL_FLOW:
                events += self._control_flow(item.operation, qubits, clbits, clbit_of)
            elif name == "barrier":
                clock.update(dict.fromkeys(qubits, start))
            elif name == "global_phase":
                self.phase += angles_of(item.operation)[0]
            elif kinds := _measurement_and_reset(item):
                for kind, length in zip(kinds, self._lengths(name, kinds, qubits), strict=True):
                    played, own = GatePulse(kind, length), clbits if kind == "measure" else ()
                    events.append(
                        ScheduledGate(
                            name, qubits, (), item.label, start, played, item.operation, own
                        )
                    )
                    clock[qubits[0]] = start = start + length
            else:
                angles, played, operation = self._played(item, qubits)
                for qubit in qubits:
                    clock[qubit] = start + played.duration
                events.append(
                    ScheduledGate(
                        name, qubits, angles, item.label, start, played, operation, clbits
                    )
                )
        return events

    def _played(
        self, item: Any, qubits: tuple[int, ...]
    ) -> tuple[tuple[float, ...], GatePulse, Any]:
        """Equal instructions share what this returns."""
        if item.is_standard_gate():
            key: Any = (item.name, qubits, *item.params)
        elif item.name == "delay":
            length = _samples("A delay", item.operation, self._device, self._variables)
            return (), GatePulse("idle", length), None
        elif item.name in ("initialize", "state_preparation", "store"):
            remedy = "Pass the state as psi0" if not self._dynamic else "Transpile it to gates"
            remedy = "Write conditions on bits and registers" if item.name == "store" else remedy
            raise ValueError(f"program has {item.name!r}, which no pulse plays. {remedy} instead.")
        else:
            key = (item.name, type(item.operation), qubits, angles_of(item.operation))
        if (known := self._known.get(key)) is None:
            if absent := [qubit for qubit in qubits if qubit not in qubit_models(self._device)]:
                raise ValueError(
                    f"program applies {item.name!r} to the qubits {absent}, which device lacks"
                )
            operation = item.operation
            played = play(operation, qubits, self._device, self._calibrations, self._noise)
            known = self._known[key] = angles_of(operation), played, operation
        return known

    def _lengths(self, name: str, kinds: list[str], qubits: tuple[int, ...]) -> list[int]:
        """The samples of each part of a measurement or reset: its own, or else the usual ones."""
        durations = gate_table(self._device).durations
        if kinds == ["reset"] and not self._timed_resets:
            return [0]
        if (own := look_up(durations, name, qubits)) is not None:
            seconds = [own, 0][: len(kinds)]
        else:
            seconds = [look_up(durations, kind, qubits) or 0 for kind in kinds]
        return [round(each / self._device.dt) for each in seconds]

    def _control_flow(
        self,
        operation: Any,
        qubits: tuple[int, ...],
        clbits: tuple[int, ...],
        scope: Mapping[Any, int],
    ) -> list[Event]:
        name = operation.name
        if name == "box":
            return self._box(operation, qubits, clbits)
        if name == "for_loop" and not _jumps(operation.blocks[0]):
            return self._loop(operation, qubits, clbits)
        if name in ("for_loop", "while_loop"):
            raise ValueError(
                f"program has a {name} of unknown length, and such control flow gives the noise "
                "no fixed times. Write out a fixed number of turns, each under if_test, and run "
                "it on Simulator."
            )
        if not self._dynamic:
            raise ValueError(
                f"program has {name!r} on the qubits {list(qubits)}: control flow has no "
                "noiseless reference for a fidelity. Simulator runs such circuits and gives counts."
            )
        readable = {bit: i if i in self._written else None for bit, i in scope.items()}
        return [self._conditional(operation, qubits, clbits, readable)]

    def _loop(self, loop: Any, qubits: tuple[int, ...], clbits: tuple[int, ...]) -> list[Event]:
        """Its variable is a `Parameter` of gates, or a `Var` that expressions read."""
        from qiskit.circuit import Parameter

        (values, variable, body), outer, events = loop.params, self._variables, []
        in_gates = isinstance(variable, Parameter) and variable in body.parameters
        for value in values:
            self._variables = outer | {variable: value}
            turn = body.assign_parameters({variable: value}) if in_gates else body
            events += self._block(turn, qubits, clbits)
        self._variables = outer
        return events

    def _box(self, box: Any, qubits: tuple[int, ...], clbits: tuple[int, ...]) -> list[Event]:
        if getattr(box, "annotations", None):
            raise ValueError(
                "program has a box with annotations, which would change what it plays. Apply "
                "them to the circuit first, or use a box without them."
            )
        if box.duration is None:
            return self._block(box.body, qubits, clbits)
        length = _samples("A box", box, self._device, self._variables)
        start = self._synchronise(qubits)
        events = self._block(box.body, qubits, clbits)
        if (needed := max([start, *(self.clock[qubit] for qubit in qubits)]) - start) > length:
            raise ValueError(
                f"program has a box of {length} samples whose content takes {needed}. Make it "
                "longer, or give it no duration."
            )
        for qubit in qubits:
            rest = GatePulse("idle", start + length - self.clock[qubit])
            events.append(ScheduledGate("delay", (qubit,), (), None, self.clock[qubit], rest))
            self.clock[qubit] = start + length
        return events

    def _conditional(
        self,
        operation: Any,
        qubits: tuple[int, ...],
        clbits: tuple[int, ...],
        readable: Mapping[Any, int | None],
    ) -> Conditional:
        # The controller decides for the whole device, so every qubit waits at both ends.
        everyone = range(self._width)
        start = stop = self._synchronise(everyone)
        branches = []
        for block in operation.blocks:
            self.clock.update(dict.fromkeys(everyone, start))
            branches.append(self._block(block, qubits, clbits))
            stop = max(stop, self._synchronise(everyone))
        self.clock.update(dict.fromkeys(everyone, stop))
        if operation.name == "if_else":
            complete = len(branches) == 2
        else:
            from qiskit.circuit import CASE_DEFAULT

            complete = CASE_DEFAULT in operation.cases()
        branches += [] if complete else [[]]
        return Conditional(operation, start, stop, tuple(branches), readable, self._variables)

    def _synchronise(self, qubits: Sequence[int]) -> int:
        latest = max((self.clock[qubit] for qubit in qubits), default=0)
        self.clock.update(dict.fromkeys(qubits, latest))
        return latest


def flattened(events: Sequence[Event]) -> list[ScheduledGate]:
    """The instructions of all branches."""
    found: list[ScheduledGate] = []
    for event in events:
        if isinstance(event, Conditional):
            found += [each for branch in event.branches for each in flattened(branch)]
        else:
            found.append(event)
    return found


def _measurement_and_reset(item: Any) -> list[str]:
    """Which of "measure" and "reset" an instruction does, in that order."""
    if not (match := _MEASURE_OR_RESET.fullmatch(item.name)):
        return []
    kinds = match[1].split("_")
    fits = (len(item.qubits), len(item.clbits)) == (1, kinds.count("measure"))
    # A user's own subcircuit may carry such a name.
    return kinds if fits and item.operation.definition is None else []


def _unrolled_size(block: Any) -> int:
    size = len(block.data) + 1
    for operation in (item.operation for item in block.data if item.name in _CONTROL_FLOW):
        turns = len(operation.params[0][:_MOST_INSTRUCTIONS]) if operation.name == "for_loop" else 1
        size += turns * sum(map(_unrolled_size, operation.blocks))
    return size


def _loop_variables(block: Any) -> set[Any]:
    found: set[Any] = set()
    for operation in (item.operation for item in block.data if item.name in _CONTROL_FLOW):
        found.update(*map(_loop_variables, operation.blocks))
        if operation.name == "for_loop":
            found.add(operation.params[1])
    return found


def _jumps(block: Any) -> bool:
    return any(
        item.name in ("break_loop", "continue_loop")
        or (item.name in _CONTROL_FLOW and any(map(_jumps, item.operation.blocks)))
        for item in block.data
    )


def tick_of(device: Device) -> float:
    """The seconds in a circuit's unit "dt": the target's, if the device has one."""
    return gate_table(device).tick or device.dt


def delay_samples(delay: Any, device: Device) -> int:
    return _samples("A delay", delay, device, {})


def _samples(what: str, timed: Any, device: Device, variables: Mapping[Any, int]) -> int:
    """The length of a delay or a box."""
    if timed.unit != "expr":
        unit = (SECONDS | {"dt": tick_of(device)})[timed.unit]
        return samples_in(what, float(timed.duration) * unit, device.dt)
    from qiskit.circuit.classical import expr

    if any(name not in variables for name in expr.iter_identifiers(timed.duration)):
        raise ValueError(
            f"{what} in program lasts a stretch or a variable time, which Qiskit's transpiler "
            "leaves for the hardware to resolve. Give its length as a number, in dt or in seconds."
        )
    seconds = ExpressionEvaluator({}, variables, tick_of(device)).number(timed.duration)
    if seconds is None or seconds < 0:
        raise ValueError(
            f"{what} in program lasts {timed.duration}, which is negative or undefined"
        )
    return samples_in(what, float(seconds), device.dt)
