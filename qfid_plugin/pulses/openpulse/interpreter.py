"""Run a program's statements onto a timeline."""

from collections import ChainMap
from typing import Any

import numpy as np

from ..._types import Array
from ..program import FRAME_CHANGES
from . import values
from .calibrations import Calibration, Calibrations
from .errors import QasmError
from .expressions import Evaluator, Variable
from .parsing import kind
from .scanning import MEASURE
from .timeline import Frame, Timeline
from .values import Duration, Outcome, PhysicalQubit, Port, expect
from .waveforms import Waveforms

MAX_DEPTH = 32
_ARGUMENTS = {"newframe": 3, "play": 2, "get_phase": 1, "get_frequency": 1}
_ARGUMENTS |= dict.fromkeys(FRAME_CHANGES, 2)
_UNSUPPORTED = {
    "AliasStatement": "let",
    "Box": "box",
    "BreakStatement": "break",
    "ContinueStatement": "continue",
    "EndStatement": "end",
    "IODeclaration": "an input or output variable",
    "QuantumPhase": "gphase",
    "QuantumReset": "reset",
    "QubitDeclaration": "a qubit register (pulses act on $0, $1, ...)",
    "ReturnStatement": "return, other than at the end of a defcal,",
    "SubroutineDefinition": "def",
}


class Interpreter:
    def __init__(self, timeline: Timeline, shapes: Waveforms, arrays: dict[str, Array]) -> None:
        self.timeline, self.shapes = timeline, shapes
        self.evaluator = Evaluator(shapes, arrays, self._function)
        self.calibrations = Calibrations(self.evaluator)
        self.externs: set[str] = set()
        self.depth = 0

    def run(self, statements: list[Any]) -> None:
        for statement in statements:
            self.timeline.line = line = statement.span.start_line
            try:
                self.evaluator.count_steps()
                self._statement(statement)
            except RecursionError:
                raise QasmError("the program nests too deeply", line) from None
            except QasmError as error:
                error.line = error.line or line
                raise

    def _statement(self, node: Any) -> None:
        evaluator = self.evaluator
        match kind(node):
            case "Block" if node.signature is None:
                self.run(node.body)
            case "Block":
                if self.depth:
                    raise QasmError("a defcal must be defined at the top level")
                self.calibrations.define(node)
            case "ClassicalDeclaration" | "ConstantDeclaration":
                self._declare(node)
            case "ExpressionStatement":
                result = evaluator.value(node.expression)
                if not isinstance(result, Outcome | None):
                    raise QasmError(f"this gives {values.described(result)}, which nothing uses")
            case "QuantumGate":
                self._gate(node)
            case "DelayInstruction":
                if not node.qubits:
                    raise QasmError("a delay must name its frames or qubits")
                count = values.whole_samples("the delay", evaluator.value(node.duration))
                self.timeline.delay(count, *self._operands(node.qubits))
            case "QuantumBarrier" if node.qubits:
                self.timeline.barrier(*self._operands(node.qubits))
            case "QuantumBarrier":
                if self.timeline.calls:
                    raise QasmError("a barrier in a defcal must name its frames or qubits")
                self.timeline.barrier_all()
            case "ForInLoop":
                name = node.identifier.name
                for item in evaluator.sequence(node.set_declaration):
                    value = evaluator.converted(name, node.type, item)
                    self._scoped(node.block, {name: Variable(value, node.type)})
            case "WhileLoop":
                while evaluator.condition(node.while_condition):
                    self._scoped(node.block, {})
            case "BranchingStatement":
                taken = evaluator.condition(node.condition)
                self._scoped(node.if_block if taken else node.else_block, {})
            case "ReturnStatement" if self.calibrations.ends_one(node):
                if node.expression is not None:
                    evaluator.value(node.expression)
            case "ExternDeclaration":
                self.externs.add(node.name.name)
            case "Include":
                if node.filename != "stdgates.inc":
                    raise QasmError(
                        f"include opens no files; paste in the text of {node.filename!r}"
                    )
            case other:
                raise QasmError(f"{_UNSUPPORTED.get(other, 'this statement')} is not supported")

    def _scoped(self, body: list[Any], variables: dict[str, Variable], outer: Any = None) -> None:
        if self.depth >= MAX_DEPTH:
            raise QasmError(f"calls and loops nest past the limit of {MAX_DEPTH}")
        self.evaluator.count_steps()
        scope = self.evaluator.scope
        self.evaluator.scope = (scope if outer is None else outer).new_child(variables)
        self.depth += 1
        self.run(body)
        self.depth -= 1
        self.evaluator.scope = scope

    def _declare(self, node: Any) -> None:
        name, declared, value = node.identifier.name, node.type, None
        if kind(declared) == "StretchType":
            raise QasmError("stretch is not supported")
        if node.init_expression is not None:
            value = self.evaluator.value(node.init_expression)
            value = self.evaluator.converted(name, declared, value)
        # Frames enter a defcal by name, so a name must keep its frame.
        fixed = kind(node) == "ConstantDeclaration" or kind(declared) in ("PortType", "FrameType")
        held = Port(name) if kind(declared) == "PortType" else value
        self.evaluator.declare(name, Variable(held, None if fixed else declared))

    def _operands(self, nodes: list[Any]) -> tuple[list[Frame], list[int]]:
        operands = [
            expect(
                "an operand",
                self.evaluator.value(node),
                Frame | PhysicalQubit,
                "a frame or a qubit",
            )
            for node in nodes
        ]
        if len(set(operands)) < len(operands):
            raise QasmError("an operand is listed twice")
        frames = [operand for operand in operands if isinstance(operand, Frame)]
        return frames, [operand.index for operand in operands if isinstance(operand, PhysicalQubit)]

    def _qubits(self, nodes: list[Any]) -> list[PhysicalQubit]:
        frames, indices = self._operands(nodes)
        if frames:
            raise QasmError("a gate acts on qubits such as $0, not on frames")
        return [PhysicalQubit(index) for index in indices]

    def _gate(self, node: Any) -> None:
        if node.modifiers or node.duration is not None:
            raise QasmError("a gate with a modifier or a duration is not supported")
        name, qubits = node.name.name, self._qubits(node.qubits)
        arguments = [self.evaluator.value(argument) for argument in node.arguments]
        label = f"{name} {', '.join(f'${qubit.index}' for qubit in qubits)}"
        if (calibration := self.calibrations.find(name, arguments, qubits)) is None:
            detail = " with these arguments" if arguments else ""
            raise QasmError(f"no defcal before this line fits {label}{detail}")
        self._call(label, calibration, arguments, qubits)

    def _call(
        self,
        label: str,
        calibration: Calibration,
        arguments: list[Any],
        qubits: list[PhysicalQubit],
    ) -> None:
        variables = self.calibrations.bound(calibration, [*arguments, *qubits])
        outside = self.evaluator.globals
        self.evaluator.count_steps(len(calibration.names) // 4)
        named = (outside[name].value for name in calibration.names if name in outside)
        frames = [value for value in named if isinstance(value, Frame)]
        body, line = calibration.block.body, self.timeline.line
        try:
            with self.timeline.call(label, frames, [qubit.index for qubit in qubits]):
                self._scoped(body, variables, ChainMap(outside))
        except QasmError as error:
            error.caller = line
            raise
        self.timeline.line = line

    def _measure(self, qubit: Any) -> Outcome:
        timeline, qubits = (
            self.timeline,
            [expect("what is measured", qubit, PhysicalQubit, "a qubit")],
        )
        start, readouts = timeline.barrier_all(), timeline.readouts
        if calibration := self.calibrations.find("measure", [], qubits):
            measuring, timeline.measuring = timeline.measuring, True
            self._call("measure", calibration, [], qubits)
            timeline.measuring = measuring
        if timeline.readouts == readouts:
            timeline.measure(start)
        timeline.barrier_all(pause=1)  # Whatever follows is after the measurement, however short.
        return Outcome()

    def _function(self, name: str, arguments: list[Any]) -> Any:
        if name == MEASURE:
            return self._measure(*arguments)
        if name in _ARGUMENTS:
            if len(arguments) != _ARGUMENTS[name]:
                raise QasmError(f"{name} takes {_ARGUMENTS[name]} arguments, got {len(arguments)}")
            return self._instruction(name, *arguments)
        if name in self.shapes:
            return self.shapes.call(name, arguments)
        if name in values.FUNCTIONS:
            return values.function(name, arguments)
        if name == "capture" or name.startswith("capture_v"):
            return self._capture(name, arguments)
        types = set(map(type, arguments))
        if name in self.externs and Outcome in types and Frame not in types:
            return Outcome()  # Such as a discriminator.
        raise QasmError(f"the function {name} is not supported; define a waveform in waveforms")

    def _instruction(self, name: str, first: Any, *rest: Any) -> Any:
        timeline = self.timeline
        if name == "newframe":
            port = expect("the first argument of newframe", first, Port, "a port")
            frequency, phase = values.real("frequency", rest[0]), values.real("phase", rest[1])
            return timeline.new_frame(port.name, frequency, phase)
        if name == "play" and isinstance(rest[0], Frame):
            first, rest = rest[0], (first,)  # The order of earlier versions of the specification.
        frame = expect(f"the first argument of {name}", first, Frame, "a frame")
        if name == "get_phase":
            return timeline.phase(frame)
        if name == "get_frequency":
            return frame.frequency
        if name == "play":
            timeline.play(frame, self.shapes.samples("what is played", rest[0]))
        else:
            timeline.change(frame, name, values.real(f"the value of {name}", rest[0]))
        return None

    def _capture(self, name: str, arguments: list[Any]) -> Outcome:
        frames = [value for value in arguments if isinstance(value, Frame)]
        if len(frames) != 1:
            raise QasmError(f"{name} takes one frame, got {len(frames)}")
        count = 1
        for value in arguments:
            if isinstance(value, Duration):
                count = max(count, values.whole_samples(f"the duration of {name}", value))
            elif isinstance(value, np.ndarray | list):
                count = max(count, len(value))
        self.timeline.capture(frames[0], count)
        return Outcome()
