"""Variables and expressions, evaluated on the syntax tree."""

import math
from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..._types import Array
from . import values
from .errors import QasmError
from .parsing import called, kind
from .scanning import ASSIGN, ASSIGNMENTS, LIST, TIME_UNIT
from .timeline import Frame
from .values import Duration, MeasurementResult, PhysicalQubit, Port, expect
from .waveforms import Waveforms

MAX_STEPS = 1_000_000
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0}


@dataclass
class Variable:
    """`type` is the parser's node, or None if the variable is constant."""

    value: Any
    type: Any = None
    #: How to give it a value, for the error if it has none.
    advice: str = ""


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
        whole = target
        indices: list[Any] = []
        while kind(whole) == "IndexExpression":
            indices[:0] = expect("an index", whole.index, list, "an integer")
            whole = whole.collection
        name = whole.name if kind(whole) == "Identifier" else "this"
        if (variable := self.scope.get(name)) is None or variable.type is None:
            raise QasmError(f"{name} is not a variable that can be assigned to")
        if isinstance(value, MeasurementResult):
            variable.value = value
            return
        if symbol != "=":
            value = self._binary(symbol[:-1], self.value(target), value)
        if not indices:
            variable.value = self.converted(name, variable.type, value)
            return
        if kind(variable.type) not in ("ArrayType", "ArrayReferenceType"):
            raise QasmError(f"{name} is not an array, so its elements cannot be assigned to")
        if variable.value is None:
            variable.value = self._unset(variable.type.dimensions)
        row = self._element(variable.value, indices[:-1])
        position = self._position(row, self.value(indices[-1]))
        if isinstance(row[position], list):
            raise QasmError("assigning to a whole row of an array is not supported")
        row[position] = self.converted(f"each element of {name}", variable.type.base_type, value)

    def _unset(self, dimensions: list[Any]) -> list[Any] | None:
        """An array whose elements have no value yet."""
        if not dimensions:
            return None
        size = expect("a size", self.value(dimensions[0]), int, "an integer")
        self.count_steps(max(size, 0))
        return [self._unset(dimensions[1:]) for _ in range(size)]

    def value(self, node: Any) -> Any:
        self.count_steps()
        match kind(node):
            case "IntegerLiteral" | "FloatLiteral" | "BooleanLiteral" | "BitstringLiteral":
                return values.bounded(node.value)
            case "ImaginaryLiteral":
                return values.bounded(complex(0, node.value))
            case "DurationLiteral":
                return self._duration(node.value, node.unit.name)
            case "Identifier":
                return self._named(node.name)
            case "UnaryExpression" if node.op.name == "-":
                return self._binary("*", -1, self.value(node.expression))
            case "UnaryExpression" if node.op.name == "!":
                return not self.condition(node.expression)
            case "BinaryExpression" if called(node.rhs) == ASSIGN:
                symbol, source = node.rhs.arguments[0], node.rhs.arguments[1:]
                if len(source) != 1:
                    raise QasmError("syntax error: an assignment needs one value")
                return self._assign(node.lhs, ASSIGNMENTS[symbol.value], self.value(source[0]))
            case "BinaryExpression":
                return self._binary(node.op.name, self.value(node.lhs), self.value(node.rhs))
            case "ArrayLiteral" | "DiscreteSet":
                return [self.value(item) for item in node.values]
            case "IndexExpression":
                return self._element(self.value(node.collection), node.index)
            case "IndexedIdentifier":
                return reduce(self._element, node.indices, self.value(node.name))
            case "Concatenation":
                parts = [self.value(node.lhs), self.value(node.rhs)]
                joined = [q for part in parts for q in (part if isinstance(part, list) else [part])]
                self.count_steps(len(joined))
                return joined
            case "SizeOf" if node.index is None:
                return len(expect("what sizeof takes", self.value(node.target), list, "an array"))
            case "Cast":
                value = self.value(node.argument)
                truncates = kind(node.type) in ("IntType", "UintType") and isinstance(value, float)
                return self.converted("a cast", node.type, int(value) if truncates else value)
            case "FunctionCall":
                arguments = [self.value(item) for item in node.arguments]
                return arguments if node.name.name == LIST else self.call(node.name.name, arguments)
        raise QasmError("this expression is not supported")

    def _duration(self, count: float, unit: str) -> Duration:
        dt = self.shapes.device.dt
        return values.bounded(Duration(count * (_SECONDS.get(unit, dt) / dt)))

    def _binary(self, symbol: str, left: Any, right: Any) -> Any:
        if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
            return self.shapes.arithmetic(symbol, left, right)
        return values.binary(symbol, left, right)

    def condition(self, node: Any) -> bool:
        return bool(expect("a condition", self.value(node), int, "known before the program runs"))

    def sequence(self, node: Any, ends: tuple[int, int] | None = None) -> Sequence[Any]:
        """What a loop or a slice runs over. A range includes its end, by default from `ends`."""
        if kind(node) != "RangeDefinition":
            return expect("what a loop runs over", self.value(node), list, "a range or an array")
        if ends is None and (node.start is None or node.end is None):
            raise QasmError("a loop's range needs both of its ends")
        parts = zip((node.start, node.end, node.step), (*(ends or (0, 0)), 1), strict=True)
        start, end, step = (
            default if part is None else expect("a range", self.value(part), int, "of integers")
            for part, default in parts
        )
        if ends is not None:
            start, end = (i + ends[1] + 1 if i < 0 else i for i in (start, end))
        if step == 0:
            raise QasmError("a range's step must not be zero")
        self.count_steps(max(0, (end - start) // step))
        return range(start, end + (1 if step > 0 else -1), step)

    def converted(self, what: str, declared: Any, value: Any) -> Any:
        """The value as the declared type holds it."""
        if isinstance(value, MeasurementResult):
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
            case "PortType":
                return expect(what, value, Port, "a port")
            case "ArrayReferenceType":
                return expect(what, value, list, "an array")
            case "ArrayType":
                return self._array(what, declared.base_type, declared.dimensions, value)
        raise QasmError(f"giving {what} a value is not supported for its type")

    def _named(self, name: str) -> Any:
        if name.startswith("$"):
            return PhysicalQubit(int(name[1:]))
        if (variable := self.scope.get(name)) is not None:
            if variable.value is None:
                raise QasmError(f"{name} has no value yet{variable.advice}")
            return variable.value
        if name in values.CONSTANTS:
            return values.CONSTANTS[name]
        if name.startswith(TIME_UNIT):
            return self._duration(1, name.removeprefix(TIME_UNIT))
        if name in self.arrays:
            return self.arrays[name]
        raise QasmError(
            f"{name} is not declared. If it is a frame of the device, give it in frames; if it is "
            f"a value, declare its type, as in `input duration {name};`, and give it in inputs"
        )

    def _element(self, array: Any, indices: Any) -> Any:
        """One element for an integer, and a list of them for a range or a set."""
        nodes = indices if isinstance(indices, list) else [indices]
        for node in nodes:
            if kind(node) not in ("RangeDefinition", "DiscreteSet"):
                position = self._position(array, self.value(node))
                array = array[position]
            elif len(nodes) == 1:
                last = len(expect("what is indexed", array, list, "an array")) - 1
                array = [array[self._position(array, i)] for i in self.sequence(node, (0, last))]
                if not array:
                    raise QasmError("this slice is empty")
            else:
                raise QasmError("a slice of an array with several dimensions is not supported")
        if array is None:
            raise QasmError("this element has no value yet")
        return array

    def _position(self, array: Any, index: Any) -> int:
        size = len(expect("what is indexed", array, list, "an array"))
        if not -size <= expect("an index", index, int, "an integer") < size:
            raise QasmError(f"the index {index} is outside an array of {size}")
        return index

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
