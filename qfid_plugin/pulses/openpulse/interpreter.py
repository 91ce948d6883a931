"""Run a program's statements onto a timeline."""

from collections import ChainMap
from contextlib import suppress
from typing import Any

from ..._types import Array
from . import values
from .errors import QasmError
from .expressions import Evaluator, Variable
from .externals import Externals, is_input_value
from .frame_functions import call_frame_function, is_frame_function
from .operations import Operations
from .parsing import Block, called, kind, walk
from .scanning import MEASURE
from .timeline import Frame, FrameTimeline
from .values import MeasurementResult, PhysicalQubit, Port, expect
from .waveforms import Waveforms, how_to_define

MAX_DEPTH = 32


class _Jump(Exception):
    """Leaves the statements that are running. A `return` carries its value."""


class _Break(_Jump): ...


class _Continue(_Jump): ...


class _Return(_Jump): ...


class _End(_Jump): ...


class Interpreter:
    def __init__(
        self,
        timeline: FrameTimeline,
        shapes: Waveforms,
        arrays: dict[str, Array],
        externals: Externals,
    ) -> None:
        self.timeline, self.shapes, self.externals = timeline, shapes, externals
        self.evaluator = Evaluator(shapes, arrays, self._function)
        self.operations = Operations(timeline, self.evaluator, self._run_body)
        self.externs: set[str] = set()
        self.subroutines: dict[str, Any] = {}
        # How many scopes are open, and how many of them are bodies of definitions.
        self._depth = self._bodies = self._declared_qubits = 0

    def run_program(self, statements: list[Any]) -> None:
        self.operations.qubits |= self.externals.qubits
        for name, value in self.externals.undeclared(self.timeline).items():
            self.evaluator.declare(name, Variable(value))
        with suppress(_End):
            self._run(statements)
        self.operations.check_absent_qubits()

    def _run(self, statements: list[Any]) -> None:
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
        evaluator, operations = self.evaluator, self.operations
        match kind(node):
            case "Block" if node.signature is None:
                self._cal(node)
            case "Block" | "SubroutineDefinition":
                self._define(node)
            case "ClassicalDeclaration" | "ConstantDeclaration" | "IODeclaration":
                self._declare(node)
            case "QubitDeclaration":
                self._declare_qubits(node)
            case "AliasStatement":
                evaluator.declare(node.target.name, Variable(evaluator.value(node.value)))
            case "ExpressionStatement":
                result = evaluator.value(node.expression)
                if not (
                    isinstance(result, MeasurementResult | None)
                    or called(node.expression) in self.subroutines
                ):
                    raise QasmError(f"this gives {values.described(result)}, which nothing uses")
            case "QuantumGate":
                operations.gate(node)
            case "QuantumPhase" if not node.modifiers:
                # A global phase changes no fidelity.
                values.real("the angle of gphase", evaluator.value(node.argument))
            case "QuantumReset":
                operations.reset(node)
            case "DelayInstruction":
                operations.delay(node)
            case "QuantumBarrier":
                operations.barrier(node)
            case "Box":
                self._box(node)
            case "ExternDeclaration":
                self.externs.add(node.name.name)
            case "Include":
                if node.filename != "stdgates.inc":
                    raise QasmError(
                        f"include opens no files; paste in the text of {node.filename!r}"
                    )
            case _:
                self._control_flow(node)

    def _control_flow(self, node: Any) -> None:
        evaluator = self.evaluator
        match kind(node):
            case "ForInLoop":
                name = node.identifier.name
                with suppress(_Break):
                    for item in evaluator.sequence(node.set_declaration):
                        variable = Variable(evaluator.converted(name, node.type, item), node.type)
                        with suppress(_Continue):
                            self._scoped(node.block, {name: variable})
            case "WhileLoop":
                with suppress(_Break):
                    while evaluator.condition(node.while_condition):
                        with suppress(_Continue):
                            self._scoped(node.block, {})
            case "BranchingStatement":
                taken = evaluator.condition(node.condition)
                self._scoped(node.if_block if taken else node.else_block, {})
            case "BreakStatement":
                raise _Break
            case "ContinueStatement":
                raise _Continue
            case "ReturnStatement" if self._bodies:
                raise _Return(node.expression and evaluator.value(node.expression))
            case "EndStatement" if not self._bodies:
                raise _End
            case "ReturnStatement" | "EndStatement":
                raise QasmError("return belongs inside a defcal or def, and end outside them")
            case _:
                raise QasmError("this statement is not supported")

    def _scoped(self, body: list[Any], variables: dict[str, Variable], outer: Any = None) -> None:
        if self._depth >= MAX_DEPTH:
            raise QasmError(f"calls and loops nest past the limit of {MAX_DEPTH}")
        self.evaluator.count_steps()
        scope = self.evaluator.scope
        self.evaluator.scope = (scope if outer is None else outer).new_child(variables)
        self._depth += 1
        try:
            self._run(body)
        finally:
            self._depth -= 1
            self.evaluator.scope = scope

    def _run_body(self, body: list[Any], variables: dict[str, Variable]) -> Any:
        """The body of a defcal, a gate or a def sees only its own and the global variables."""
        line = self.timeline.line
        self._bodies += 1
        try:
            self._scoped(body, variables, ChainMap(self.evaluator.globals))
        except _Return as jump:
            return jump.args[0]
        except QasmError as error:
            error.caller = line
            raise
        finally:
            self._bodies -= 1
            self.timeline.line = line
        return None

    def _box(self, node: Any) -> None:
        """It keeps its duration even if `break` or `return` leaves it early."""
        left_by = None
        with self.operations.box(node):
            try:
                self._scoped(node.body, {})
            except _Jump as jump:
                left_by = jump
        if left_by is not None:
            raise left_by

    def _cal(self, block: Block) -> None:
        timeline, dialect = self.timeline, self.timeline.dialect
        if (dialect.is_braket or dialect.is_uncertain) and timeline.latest and not timeline.calls:
            # Braket writes a circuit's pulse gate as a cal block, which follows the gates before.
            for frame in self.operations.named_in(block.body)[0]:
                qubits = [] if frame.qubit is None else [frame.qubit]
                if dialect.is_braket:
                    timeline.barrier([frame], qubits)
                elif timeline.would_wait([frame], qubits):
                    dialect.note_difference(timeline.line, "the start of the cal block")
        self._run(block.body)

    def _define(self, node: Any) -> None:
        if self._depth:
            raise QasmError("a defcal, gate or def must be defined at the top level")
        if kind(node) == "SubroutineDefinition":
            name = node.name.name
            if name in self.subroutines or name in self.shapes.custom:
                raise QasmError(f"{name} is already defined, in the program or in waveforms")
            self.subroutines[name] = node
            names = {part.name for part in walk(node.body) if kind(part) == "Identifier"}
            self.operations.subroutine_names[name] = names - {a.name.name for a in node.arguments}
        elif kind(node.signature) == "QuantumGateDefinition":
            self.operations.gate_definitions[node.signature.name.name] = node
        else:
            self.operations.define(node)

    def _declare(self, node: Any) -> None:
        name, declared = node.identifier.name, node.type
        if kind(declared) == "StretchType":
            raise QasmError("stretch is not supported; give the delay a duration")
        value: Any = None
        advice = ""
        if is_input_value(node):
            value = self.externals.input(name, declared, self.timeline.device.dt)
            advice = f": pass it as inputs={{{name!r}: value}}"
        elif getattr(node, "init_expression", None) is not None:
            value = self.evaluator.value(node.init_expression)
            if isinstance(value, Frame) and not self._depth:
                self.externals.check_redeclared(name, value, self.timeline)
            if value is None:
                raise QasmError(f"{name} is given nothing")
        elif kind(declared) == "FrameType":
            value = self.externals.frame(name, self.timeline)
            advice = f": give its channel in frames, as frames={{{name!r}: 'd0'}}, or use newframe"
        elif kind(declared) == "PortType":
            value = Port(name)
        if value is not None:
            value = self.evaluator.converted(name, declared, value)
        # Frames enter a defcal by name, so a name must keep its frame.
        fixed = kind(node) == "ConstantDeclaration" or kind(declared) in ("PortType", "FrameType")
        self.evaluator.declare(name, Variable(value, None if fixed else declared, advice))

    def _declare_qubits(self, node: Any) -> None:
        """Virtual qubits become $0, $1, ... in the order of their declarations."""
        size = 1 if node.size is None else self.evaluator.value(node.size)
        if expect("a register's size", size, int, "an integer") < 1:
            raise QasmError("a register's size must be positive")
        self.evaluator.count_steps(size)
        indices = range(self._declared_qubits, self._declared_qubits + size)
        self._declared_qubits += size
        self.operations.qubits.update(indices)
        qubits = list(map(PhysicalQubit, indices))
        self.evaluator.declare(node.qubit.name, Variable(qubits if node.size else qubits[0]))

    def _function(self, name: str, arguments: list[Any]) -> Any:
        if name == MEASURE:
            return self.operations.measure(*arguments)
        if name in self.subroutines:
            return self._subroutine(self.subroutines[name], arguments)
        if name == "newframe" and self._bodies and not self.timeline.calls:
            raise QasmError(
                "a frame made in a def would start at time 0 in every call. Make it outside, and "
                "pass it as an argument"
            )
        if is_frame_function(name):
            return call_frame_function(self.timeline, self.shapes, name, arguments)
        if name in self.shapes:
            return self.shapes.call(name, arguments, name in self.externs)
        if name in values.FUNCTIONS:
            return values.function(name, arguments)
        types = set(map(type, arguments))
        if name in self.externs and MeasurementResult in types and Frame not in types:
            return MeasurementResult()  # Such as a discriminator.
        raise QasmError(f"the function {name} is not supported. {how_to_define(name)}")

    def _subroutine(self, node: Any, arguments: list[Any]) -> Any:
        name, variables = node.name.name, {}
        if len(arguments) != len(node.arguments):
            raise QasmError(f"{name} takes {len(node.arguments)} arguments, got {len(arguments)}")
        for parameter, value in zip(node.arguments, arguments, strict=True):
            what, declared = f"the argument {parameter.name.name}", getattr(parameter, "type", None)
            if declared is None:
                expect(what, value, PhysicalQubit if parameter.size is None else list, "qubits")
            else:
                value = self.evaluator.converted(what, declared, value)
            variables[parameter.name.name] = Variable(value, declared)
        result = self._run_body(node.body, variables)
        if node.return_type is None:
            return result
        return self.evaluator.converted(f"the result of {name}", node.return_type, result)
