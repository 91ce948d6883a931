"""Variables and expressions, evaluated on the syntax tree."""

import math
from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ..._types import Array
from . import values
from .errors import QasmError
from .parsing import called, kind
from .scanning import ASSIGN, ASSIGNMENTS, LIST
from .timeline import Frame
from .values import Duration, Outcome, PhysicalQubit, expect
from .waveforms import Waveforms

MAX_STEPS = 1_000_000
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0}
_UNSUPPORTED = {"SizeOf": "sizeof", "BitstringLiteral": "a bit string"}


@dataclass
class Variable:
    """`type` is the parser's node, or None if the variable is constant."""

    value: Any
    type: Any = None


class Evaluator:
    def __init__(
        self, shapes: Waveforms, arrays: dict[str, Array], call: Callable[[str, list[Any]], Any]
    ) -> None:
        self.shapes, self.arrays, self.call = shapes, arrays, call
        self.globals: dict[str, Variable] = {}
        self.scope = ChainMap(self.globals)
        self.steps = 0

    def count_steps(self, steps: int = 1) -> None:
        self.steps += steps
        if self.steps > MAX_STEPS:
            raise QasmError(f"the program expands past the limit of {MAX_STEPS} steps")

    def declare(self, name: str, variable: Variable) -> None:
        if name in self.scope.maps[0]:
            raise QasmError(f"{name} is already declared")
        self.scope[name] = variable

    def _assign(self, target: Any, symbol: str, value: Any) -> None:
        whole = getattr(target, "collection", target)
        name = whole.name if kind(whole) == "Identifier" else "this"
        if (variable := self.scope.get(name)) is None or variable.type is None:
            raise QasmError(f"{name} is not a variable that can be assigned to")
        if isinstance(value, Outcome):
            variable.value = value
        elif kind(target) != "Identifier":
            raise QasmError("assigning to an element of an array is not supported")
        else:
            if symbol != "=":
                value = values.binary(symbol[:-1], self.value(target), value)
            variable.value = self.converted(name, variable.type, value)

    def value(self, node: Any) -> Any:
        self.count_steps()
        match kind(node):
            case "IntegerLiteral" | "FloatLiteral" | "BooleanLiteral":
                return values.bounded(node.value)
            case "ImaginaryLiteral":
                return values.bounded(complex(0, node.value))
            case "DurationLiteral":
                dt = self.shapes.device.dt
                return values.bounded(
                    Duration(node.value * (_SECONDS.get(node.unit.name, dt) / dt))
                )
            case "Identifier":
                return self._named(node.name)
            case "UnaryExpression" if node.op.name == "-":
                return values.binary("*", -1, self.value(node.expression))
            case "UnaryExpression" if node.op.name == "!":
                return not self.condition(node.expression)
            case "BinaryExpression" if called(node.rhs) == ASSIGN:
                symbol, source = node.rhs.arguments[0], node.rhs.arguments[1:]
                if len(source) != 1:
                    raise QasmError("syntax error: an assignment needs one value")
                return self._assign(node.lhs, ASSIGNMENTS[symbol.value], self.value(source[0]))
            case "BinaryExpression":
                return values.binary(node.op.name, self.value(node.lhs), self.value(node.rhs))
            case "ArrayLiteral" | "DiscreteSet":
                return [self.value(item) for item in node.values]
            case "IndexExpression":
                return self._element(self.value(node.collection), node.index)
            case "Cast":
                value = self.value(node.argument)
                truncates = kind(node.type) in ("IntType", "UintType") and isinstance(value, float)
                return self.converted("a cast", node.type, int(value) if truncates else value)
            case "FunctionCall":
                arguments = [self.value(item) for item in node.arguments]
                return arguments if node.name.name == LIST else self.call(node.name.name, arguments)
        raise QasmError(f"{_UNSUPPORTED.get(kind(node), 'this expression')} is not supported")

    def condition(self, node: Any) -> bool:
        return bool(expect("a condition", self.value(node), int, "known before the program runs"))

    def sequence(self, node: Any) -> Sequence[Any]:
        """What a loop runs over. A range includes its end."""
        if kind(node) != "RangeDefinition":
            return expect("what a loop runs over", self.value(node), list, "a range or an array")
        if node.start is None or node.end is None:
            raise QasmError("a loop's range needs both of its ends")
        start, step, end = (
            1 if part is None else expect("a range", self.value(part), int, "of integers")
            for part in (node.start, node.step, node.end)
        )
        if step == 0:
            raise QasmError("a range's step must not be zero")
        self.count_steps(max(0, (end - start) // step))
        return range(start, end + (1 if step > 0 else -1), step)

    def converted(self, what: str, declared: Any, value: Any) -> Any:
        """The value as the declared type holds it."""
        if isinstance(value, Outcome):
            return value
        match kind(declared):
            case "FloatType" | "AngleType":
                return values.real(what, value)
            case "ComplexType":
                return values.number(what, value)
            case "DurationType":
                return Duration(values.length(what, value))
            case "BoolType":
                return bool(expect(what, value, int, "true or false"))
            case "IntType" | "UintType" | "BitType":
                return self._integer(what, declared, value)
            case "WaveformType":
                return self.shapes.samples(what, value)
            case "FrameType":
                return expect(what, value, Frame, "a frame")
            case "ArrayType":
                return self._array(what, declared.base_type, declared.dimensions, value)
        raise QasmError(f"giving {what} a value is not supported for its type")

    def _named(self, name: str) -> Any:
        if name.startswith("$"):
            return PhysicalQubit(int(name[1:]))
        if (variable := self.scope.get(name)) is not None:
            if variable.value is None:
                raise QasmError(f"{name} has no value yet")
            return variable.value
        if name in values.CONSTANTS:
            return values.CONSTANTS[name]
        if name in self.arrays:
            return self.arrays[name]
        raise QasmError(f"{name} is not declared")

    def _element(self, array: Any, indices: Any) -> Any:
        for node in expect("an index", indices, list, "an integer"):
            size = len(expect("what is indexed", array, list, "an array"))
            index = expect("an index", self.value(node), int, "an integer")
            if not -size <= index < size:
                raise QasmError(f"the index {index} is outside an array of {size}")
            array = array[index]
        return array

    def _integer(self, what: str, declared: Any, value: Any) -> int:
        whole = int(expect(what, value, int, "an integer"))
        bits = 1 if kind(declared) == "BitType" else 64
        if declared.size is not None:
            bits = min(64, expect("a size", self.value(declared.size), int, "an integer"))
        least = -math.ldexp(1, bits - 1) if kind(declared) == "IntType" else 0
        if not least <= whole < least + math.ldexp(1, bits):
            raise QasmError(f"{whole} does not fit in the type of {what}")
        return whole

    def _array(self, what: str, base: Any, dimensions: list[Any], value: Any) -> Any:
        self.count_steps()
        if not dimensions:
            return self.converted(f"each element of {what}", base, value)
        size = self.value(dimensions[0])
        if len(expect(what, value, list, "an array")) != expect("a size", size, int, "an integer"):
            raise QasmError(f"{what} is declared with {size} elements, but given {len(value)}")
        return [self._array(what, base, dimensions[1:], item) for item in value]
