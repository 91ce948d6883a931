"""The value of one of Qiskit's classical expressions, by the rules of OpenQASM 3.

An unsigned integer wraps around at its width, shifts bring in zeros, and any value but 0 is true.
`&&` and `||` read their right side only if it matters. What the rules leave undefined is None: a
division by zero, an index past the end, and a float that does not fit the integer it is cast to.
"""

import math
import operator
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import partial
from typing import Any

from .decision_diagrams import Diagram, Diagrams

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_BITWISE = {"BIT_AND": operator.and_, "BIT_OR": operator.or_, "BIT_XOR": operator.xor}
_ARITHMETIC = {"ADD": operator.add, "SUB": operator.sub, "MUL": operator.mul}
_RELATIONS = {
    "EQUAL": operator.eq,
    "NOT_EQUAL": operator.ne,
    "LESS": operator.lt,
    "LESS_EQUAL": operator.le,
    "GREATER": operator.gt,
    "GREATER_EQUAL": operator.ge,
}


class ExpressionEvaluator:
    """Evaluates expressions for all values of the measured bits at once, as decision diagrams.

    A value is a list: the bits of a Bool or a Uint, least significant first, or else one number.

    Args:
        clbits: The index of each `Clbit` that may be read, or None if it is still 0 for certain.
        variables: The value of the variable of each enclosing `for` loop.
        tick: The seconds in the unit "dt".
    """

    def __init__(
        self, clbits: Mapping[Any, int | None], variables: Mapping[Any, int], tick: float
    ) -> None:
        self.diagrams = Diagrams()
        self._clbits, self._variables, self._units = clbits, variables, SECONDS | {"dt": tick}
        self._selecting = False

    def branch(self, operation: Any) -> Diagram:
        """The index of the block that an `if` or a `switch` takes, or their count for none."""
        from qiskit.circuit import CASE_DEFAULT
        from qiskit.circuit.classical import expr

        if operation.name == "if_else":
            condition, cases, otherwise = operation.condition, {1: 0}, 1
            if isinstance(condition, tuple):
                condition, cases = condition[0], {int(condition[1]): 0}
        else:
            condition, listed = operation.target, list(operation.cases_specifier())
            cases = {label: index for index, (labels, _) in enumerate(listed) for label in labels}
            otherwise = cases.pop(CASE_DEFAULT, len(listed))
        bits = self._value(expr.lift(condition))
        # Each bit rules out the labels that differ from it, until at most one is left.
        labels = frozenset(label for label in cases if 0 <= label < 2 ** len(bits))
        matching = [self._apply(partial(_matching, p, labels), bit) for p, bit in enumerate(bits)]
        labels = self._folded(operator.and_, matching)
        return self._apply(lambda left: cases[min(left)] if left else otherwise, labels)

    def number(self, node: Any) -> Diagram:
        """The value as a single number. That of a duration is in seconds."""
        lowest, *higher = self._value(node)
        weighted = [self._apply(operator.lshift, bit, p) for p, bit in enumerate(higher, 1)]
        return self._folded(operator.add, [lowest, *weighted])

    def _apply(self, function: Callable[..., Any], *operands: Diagram) -> Diagram:
        """Undefined wherever an operand is."""
        return self.diagrams.apply(lambda *own: None if None in own else function(*own), *operands)

    def _folded(self, function: Callable[[Any, Any], Any], parts: list[Diagram]) -> Diagram:
        """`functools.reduce` by halves, so that n bits cost n·log n steps and not n²."""
        if not (half := len(parts) // 2):
            return parts[0]
        low, high = self._folded(function, parts[:half]), self._folded(function, parts[half:])
        return self._apply(function, low, high)

    def _choice(self, bit: Diagram, zero: Diagram, one: Diagram) -> Diagram:
        """The side that is not chosen may be undefined."""
        return self.diagrams.apply(lambda b, *own: None if b is None else own[b], bit, zero, one)

    def _value(self, node: Any) -> list[Diagram]:
        match type(node).__name__:
            case "Value" if _kind(node) == "Duration":
                # In exact decimals, so that 300 ns is three times 0.1 µs.
                factors = node.value.value(), self._units[node.value.unit()]
                return [math.prod(Fraction(str(factor)) for factor in factors)]
            case "Value":
                return self._stored(node.value, node)
            case "Var":
                return self._variable(node)
            case "Cast":
                return self._cast(node)
            case "Unary" if node.op.name == "NEGATE":
                return [self._apply(operator.neg, self.number(node.operand))]
            case "Unary":
                return [self._apply(operator.xor, bit, 1) for bit in self._value(node.operand)]
            case "Index":
                return self._shifted(node.target, node.index, 1, None)[:1]
            case "Binary":
                return self._binary(node)
        raise ValueError(
            f"program has the expression {node}, whose value only the hardware can resolve. "
            "Write conditions on bits, registers and numbers."
        )

    def _stored(self, number: Diagram, node: Any) -> list[Diagram]:
        """A number as a value of the type of `node`."""
        if _kind(node) in ("Float", "Duration"):
            return [number]
        places = range(getattr(node.type, "width", 1))
        return [self._apply(lambda n, place: int(n) >> place & 1, number, p) for p in places]

    def _variable(self, node: Any) -> list[Diagram]:
        if node in self._variables:
            return self._stored(self._variables[node], node)
        if node.standalone:
            raise ValueError(
                f"program reads the classical variable {node.name!r}, which has no value here. "
                "Write conditions on bits, registers and the variables of for loops."
            )
        clbits = list(node.var) if _kind(node) == "Uint" else [node.var]
        if not all(clbit in self._clbits for clbit in clbits):
            raise ValueError(
                f"program has a condition on {node.var}, which its block does not hold. Build the "
                "blocks with `with circuit.if_test(...)`, which uses the circuit's bits."
            )
        # Diagrams stay small if they first decide on the bits that select among others, and then
        # on the bits of all registers side by side.
        return [
            0 if index is None else self.diagrams.bit(index, (self._selecting, place))
            for place, index in enumerate(self._clbits[clbit] for clbit in clbits)
        ]

    def _cast(self, node: Any) -> list[Diagram]:
        if _kind(node) == "Duration":
            return self._value(node.operand)
        if _kind(node) == "Float":
            return [self._apply(_finite_float, self.number(node.operand))]
        if _kind(node) == "Bool":
            largest = self._folded(max, self._value(node.operand))
            return [self._apply(lambda number: int(number != 0), largest)]
        width, value = node.type.width, self._value(node.operand)
        if _kind(node.operand) == "Float":
            return self._stored(
                self._apply(lambda x: x if -1 < x < 2**width else None, *value), node
            )
        return (value + [0] * width)[:width]

    def _binary(self, node: Any) -> list[Diagram]:
        name = node.op.name
        if name in ("SHIFT_LEFT", "SHIFT_RIGHT"):
            return self._shifted(node.left, node.right, -1 if name == "SHIFT_LEFT" else 1, 0)
        if name in ("MUL", "DIV") or (name in _ARITHMETIC and _kind(node) != "Uint"):
            operands = self.number(node.left), self.number(node.right)
            return self._stored(
                self._apply(partial(_calculated, name, _kind(node)), *operands), node
            )
        pairs = list(zip(self._value(node.left), self._value(node.right), strict=True))
        if name in _BITWISE:
            return [self._apply(_BITWISE[name], *pair) for pair in pairs]
        if name in ("LOGIC_AND", "LOGIC_OR"):
            left, right = pairs[0]
            return [self._choice(left, *((0, right) if name == "LOGIC_AND" else (right, 1)))]
        if name in _RELATIONS:
            # The most significant bit that differs decides.
            signs = [self._apply(lambda a, b: (a > b) - (a < b), *pair) for pair in pairs]
            sign = self._folded(lambda low, high: high or low, signs)
            return [self._apply(lambda sign: int(_RELATIONS[name](sign, 0)), sign)]
        column, bits = 0, []
        for pair in pairs:
            # The sum of each column holds the carry, or the borrow, for the next.
            column = self._apply(lambda c, a, b: _ARITHMETIC[name](a, b) + (c >> 1), column, *pair)
            bits.append(self._apply(operator.and_, column, 1))
        return bits

    def _shifted(self, target: Any, amount: Any, sign: int, fill: int | None) -> list[Diagram]:
        """Bit i becomes bit i + sign·amount of the target, or `fill` if it has none."""
        outer, self._selecting = self._selecting, True
        steps = self._value(amount)
        self._selecting = outer
        bits = self._value(target)
        for place, step in enumerate(steps):
            sources = (i + sign * 2**place for i in range(len(bits)))
            moved = [bits[i] if 0 <= i < len(bits) else fill for i in sources]
            bits = [self._choice(step, *pair) for pair in zip(bits, moved, strict=True)]
        return bits


def _kind(node: Any) -> str:
    """By name, since Qiskit 1.4 has neither Float nor Duration."""
    return node.type.kind.__name__


def _matching(place: int, labels: frozenset[int], bit: int) -> frozenset[int]:
    return frozenset(label for label in labels if label >> place & 1 == bit)


def _finite_float(number: Any) -> float | None:
    return float(number) if abs(number) < 1e308 else None


def _calculated(name: str, kind: str, left: Any, right: Any) -> Any:
    """The result of arithmetic, which is of this `kind`."""
    if name == "DIV" and not right:
        return None
    if kind == "Duration":
        left, right = Fraction(str(left)), Fraction(str(right))
    divide = operator.floordiv if kind == "Uint" else operator.truediv
    result = _ARITHMETIC.get(name, divide)(left, right)
    return _finite_float(result) if kind == "Float" else result
