"""Read a `QuantumCircuit` into a `Timetable`, with boxes opened and `for` loops unrolled."""

import re
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from ...circuits.schedule.gate_pulses import GateDefinition, GatePulse, samples_in
from ...circuits.schedule.timetable import Timetable
from ...pulses.device.device import Device, gate_table, qubit_models
from ...pulses.model.control_noise import ControlNoise
from .classical_expressions import SECONDS, ExpressionEvaluator
from .gates import angles_of, definition_of, pulse_of, quiet_deprecations

# IBM's backends offer further kinds of these, such as measure_2, measure_fast and reset_2.
_MEASURE_OR_RESET = re.compile(r"(measure_reset|measure(?=_|$)|reset(?=_|$)).*")
_CONTROL_FLOW = ("if_else", "switch_case", "while_loop", "for_loop", "box")
_MOST_INSTRUCTIONS = 5_000_000


class Condition(NamedTuple):
    """What chooses the branch of an `if` or a `switch`.

    Attributes:
        readable: The index of each `Clbit` in its scope, or None if nothing has written it yet.
        variables: The value of the variable of each enclosing `for` loop.
    """

    operation: Any
    readable: Mapping[Any, int | None]
    variables: Mapping[Any, int]


def is_circuit(program: Any) -> bool:
    qiskit = sys.modules.get("qiskit")
    return qiskit is not None and isinstance(program, qiskit.QuantumCircuit)


class CircuitReader:
    """Fills its `timetable` with a circuit's instructions.

    Args:
        noise: Decides which qubit drives a symmetric gate.
        dynamic: Accept conditions, and note the bit that each measurement writes.
        scheduled: A scheduler has padded the circuit, so that even a leading reset takes time.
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
        self._known: dict[Any, tuple[GatePulse, GateDefinition]] = {}
        self._variables: dict[Any, int] = {}
        self.timetable = Timetable(circuit.num_qubits, device)
        with quiet_deprecations():
            self._calibrations = getattr(circuit, "calibrations", {})
            self._block(circuit, range(circuit.num_qubits), range(circuit.num_clbits))

    def _block(self, block: Any, wires: Sequence[int], bits: Sequence[int]) -> None:
        qubit_of = dict(zip(block.qubits, wires, strict=True))
        clbit_of = dict(zip(block.clbits, bits, strict=True))
        timetable = self.timetable
        timetable.phase += float(block.global_phase)
        for item in block.data:
            name, qubits = item.name, tuple([qubit_of[qubit] for qubit in item.qubits])
            clbits = tuple([clbit_of[clbit] for clbit in item.clbits])
            written = clbits if self._dynamic else ()
            if getattr(item, "condition", None) and name not in _CONTROL_FLOW:
                raise ValueError(
                    f"program has {name!r} under c_if. Write the condition with if_test, and run "
                    "it on Simulator: control flow has no noiseless reference for a fidelity."
                )
            if name in _CONTROL_FLOW:
                self._control_flow(item.operation, qubits, clbits, clbit_of)
            elif name == "barrier":
                timetable.barrier(qubits)
            elif name == "global_phase":
                timetable.phase += angles_of(item.operation)[0]
            elif (kinds := _measurement_and_reset(item)) == ["reset"] and not self._timed_resets:
                timetable.add(name, qubits, GatePulse("reset", 0))
            elif kinds:
                timetable.add_readout(name, kinds, qubits[0], written)
            else:
                timetable.add(name, qubits, *self._played(item, qubits), item.label, written)

    def _played(
        self, item: Any, qubits: tuple[int, ...]
    ) -> tuple[GatePulse, GateDefinition | None]:
        """Equal instructions share what this returns."""
        if item.is_standard_gate():
            key: Any = (item.name, qubits, *item.params)
        elif item.name == "delay":
            length = samples_of("A delay", item.operation, self._device, self._variables)
            return GatePulse("idle", length), None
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
            gate = definition_of(item.operation)
            played = pulse_of(gate, qubits, self._device, self._noise, self._calibrations)
            known = self._known[key] = played, gate
        return known

    def _control_flow(
        self,
        operation: Any,
        qubits: tuple[int, ...],
        clbits: tuple[int, ...],
        scope: Mapping[Any, int],
    ) -> None:
        from qiskit.circuit import CASE_DEFAULT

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
        readable = {bit: i if i in self.timetable.written else None for bit, i in scope.items()}
        fills: list[Any] = [partial(self._block, body, qubits, clbits) for body in operation.blocks]
        if not (len(fills) == 2 if name == "if_else" else CASE_DEFAULT in operation.cases()):
            # It may take none of its blocks, which is one more branch.
            fills.append(lambda: None)
        condition = Condition(operation, readable, self._variables)
        return self.timetable.add_conditional(condition, fills)

    def _loop(self, loop: Any, qubits: tuple[int, ...], clbits: tuple[int, ...]) -> None:
        """Its variable is a `Parameter` of gates, or a `Var` that expressions read."""
        from qiskit.circuit import Parameter

        (values, variable, body), outer = loop.params, self._variables
        in_gates = isinstance(variable, Parameter) and variable in body.parameters
        for value in values:
            self._variables = outer | {variable: value}
            turn = body.assign_parameters({variable: value}) if in_gates else body
            self._block(turn, qubits, clbits)
        self._variables = outer

    def _box(self, box: Any, qubits: tuple[int, ...], clbits: tuple[int, ...]) -> None:
        if getattr(box, "annotations", None):
            raise ValueError(
                "program has a box with annotations, which would change what it plays. Apply "
                "them to the circuit first, or use a box without them."
            )
        fill = partial(self._block, box.body, qubits, clbits)
        if box.duration is None:
            fill()
        else:
            length = samples_of("A box", box, self._device, self._variables)
            self.timetable.add_box(qubits, length, fill)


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


def samples_of(what: str, timed: Any, device: Device, variables: Mapping[Any, int]) -> int:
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
