"""The values of a program, their types and their arithmetic."""

import cmath
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..program.program import MAX_SAMPLES
from .errors import QasmError, WrongArguments


@dataclass(frozen=True)
class Duration:
    samples: float


@dataclass(frozen=True)
class Port:
    name: str


@dataclass(frozen=True)
class PhysicalQubit:
    index: int


class MeasurementResult:
    """The result of a measurement, which can be stored but not used."""


CONSTANTS = {"pi": math.pi, "π": math.pi, "tau": math.tau, "τ": math.tau}
CONSTANTS |= {"euler": math.e, "ℇ": math.e}
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "sin": math.sin,
    "cos": math.cos,
    "tan": math.tan,
    "arcsin": math.asin,
    "arccos": math.acos,
    "arctan": math.atan,
    "log": math.log,
    "floor": lambda x: float(math.floor(x)),
    "ceiling": lambda x: float(math.ceil(x)),
    "exp": lambda x: cmath.exp(x) if isinstance(x, complex) else math.exp(x),
    "sqrt": lambda x: cmath.sqrt(x) if isinstance(x, complex) else math.sqrt(x),
    "real": lambda x: complex(x).real,
    "imag": lambda x: complex(x).imag,
}
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COMPARISONS |= {"==": operator.eq, "!=": operator.ne}
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_BITWISE = {"&": operator.and_, "|": operator.or_, "^": operator.xor, ">>": operator.rshift}
_NUMBER = (int, float, complex)
_NAMES = {np.ndarray: "waveform", list: "array", MeasurementResult: "measurement result"}
_NAMES |= {PhysicalQubit: "qubit"}


def described(value: Any) -> str:
    name = _NAMES.get(type(value), type(value).__name__.lower())
    return "nothing" if value is None else f"{'an' if name[0] in 'aeiou' else 'a'} {name}"


def expect(what: str, value: Any, types: Any, wanted: str) -> Any:
    if not isinstance(value, types):
        raise WrongArguments(f"{what} must be {wanted}, got {described(value)}")
    return value


def real(what: str, value: Any) -> float:
    return float(expect(what, value, (int, float), "a real number"))


def number(what: str, value: Any) -> complex:
    return complex(expect(what, value, _NUMBER, "a number"))


def length(what: str, value: Any) -> float:
    return expect(what, value, Duration, "a duration, such as 40ns or 160dt").samples


def whole_samples(what: str, value: Any) -> int:
    samples = length(what, value)
    if not 0 <= round(samples, 6) <= MAX_SAMPLES:
        raise QasmError(f"{what} is {samples:.9g} samples, outside the limits 0 and {MAX_SAMPLES}")
    if abs(samples - round(samples)) > 1e-6:
        raise QasmError(f"{what} is {samples:.12g} samples of the device's dt, not a whole number")
    return round(samples)


def covering_samples(what: str, value: Any) -> int:
    """Braket plays every sample that begins within a waveform's length."""
    return whole_samples(what, Duration(math.ceil(round(length(what, value), 6))))


def bounded(value: Any) -> Any:
    if isinstance(value, int) and abs(value) >= 2**64:
        raise QasmError("an integer does not fit in 64 bits")
    if not cmath.isfinite(value.samples if isinstance(value, Duration) else value):
        raise QasmError("a number is too large")
    return value


def function(name: str, arguments: list[Any]) -> Any:
    if len(arguments) != 1:
        raise QasmError(f"{name} takes 1 argument, got {len(arguments)}")
    value = expect(f"the argument of {name}", arguments[0], _NUMBER, "a number")
    try:
        return bounded(FUNCTIONS[name](value))
    except (ArithmeticError, TypeError, ValueError):
        raise QasmError(f"{name}({value}) has no value") from None


def binary(symbol: str, left: Any, right: Any) -> Any:
    try:
        result = _binary(symbol, left, right)
    except ZeroDivisionError:
        raise QasmError("division by zero") from None
    except OverflowError:
        raise QasmError("a number is too large") from None
    except TypeError:
        result = None
    if result is None:
        raise QasmError(
            f"{symbol} is not supported between {described(left)} and {described(right)}"
        )
    return bounded(result)


def _binary(symbol: str, left: Any, right: Any) -> Any:
    if isinstance(left, Duration) or isinstance(right, Duration):
        return _with_duration(symbol, left, right)
    if not (isinstance(left, _NUMBER) and isinstance(right, _NUMBER)):
        return None
    if isinstance(left, int) and isinstance(right, int):
        if symbol in ("&&", "||"):
            return bool(left and right if symbol == "&&" else left or right)
        if symbol in _BITWISE and (symbol != ">>" or right >= 0):
            return _BITWISE[symbol](left, right)
        if symbol == "<<" and 0 <= right <= 64:
            return left << right
        if symbol == "%" and left >= 0 and right >= 0:
            return left % right
        if symbol == "**" and 0 <= right <= 64:
            return left**right
        if symbol == "/" and left % right:
            # The language rounds this, but its compilers disagree, and few authors mean it.
            raise QasmError(f"{left}/{right} divides integers with a remainder; write {left}.0")
        if symbol == "/":
            return left // right
    if symbol == "**":
        return (1.0 * left) ** right
    operation = _ARITHMETIC.get(symbol) or _COMPARISONS.get(symbol)
    return operation(left, right) if operation else None


def _with_duration(symbol: str, left: Any, right: Any) -> Any:
    if isinstance(left, Duration) and isinstance(right, Duration):
        if symbol in _COMPARISONS:
            # Converting units rounds, and 3 * 10ns must still equal 30ns.
            return _COMPARISONS[symbol](round(left.samples - right.samples, 6), 0)
        if symbol in ("+", "-"):
            return Duration(_ARITHMETIC[symbol](left.samples, right.samples))
        return left.samples / right.samples if symbol == "/" else None
    if symbol == "*" and isinstance(right, Duration):
        left, right = right, left
    if symbol in ("*", "/") and isinstance(right, int | float):
        return Duration(_ARITHMETIC[symbol](left.samples, right))
    return None
