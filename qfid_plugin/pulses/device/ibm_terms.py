"""A restricted parser for IBM's Hamiltonian strings. Nothing in them is ever run.

line    = "_SUM[" letter "," first "," last "," line "]"  |  sum ["||" channel]
sum     = product {("+" | "-") product}
product = factor {("*" | "/") factor}
factor  = ("+" | "-") factor | number | variable | operator | "(" sum ")"
"""

import cmath
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

# A product of ("n" | "lower" | "raise", qubit) factors, and a sum of them with weights.
Monomial = tuple[tuple[str, int], ...]
Polynomial = dict[Monomial, complex]

MAX_LENGTH = 500
MAX_DEPTH = 16
MAX_MONOMIALS = 64
MAX_LINES = 20_000
MAX_CHARACTERS = 500_000

_SUM = re.compile(r"_SUM\[([a-z]),(\d{1,6}),(\d{1,6}),(.*)\]", re.ASCII)
_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|np\.pi|[A-Za-z_]\w*|.", re.ASCII)
_OPERATOR = re.compile(r"(I|O|N|Z|X|Y|Sp|Sm)(\d{1,6})", re.ASCII)
_CHANNEL = re.compile(r"[DUdu]\d{1,6}", re.ASCII)
_MEANINGS: dict[str, dict[str, complex]] = {
    "I": {"": 1},
    "O": {"n": 1},
    "N": {"n": 1},
    "Z": {"": 1, "n": -2},
    "X": {"lower": 1, "raise": 1},
    "Y": {"lower": -1j, "raise": 1j},
    "Sp": {"raise": 1},
    "Sm": {"lower": 1},
}


def parse(lines: Any, variables: Mapping[str, float]) -> dict[str, Polynomial]:
    """The operator that each channel multiplies; the static part is under `""`."""
    if not isinstance(lines, list | tuple) or not all(isinstance(line, str) for line in lines):
        raise TypeError("the Hamiltonian's h_str must be a list of strings")
    totals: dict[str, Polynomial] = defaultdict(lambda: defaultdict(complex))
    count = characters = 0
    for line in lines:
        try:
            if len(line) > MAX_LENGTH:
                raise ValueError(f"it is longer than {MAX_LENGTH} characters")
            for text in _unrolled("".join(line.split()), 0):
                count, characters = count + 1, characters + len(text)
                if count > MAX_LINES or characters > MAX_CHARACTERS:
                    raise ValueError("the Hamiltonian has too many terms once its sums are written")
                expression, driven, channel = text.partition("||")
                if driven and not _CHANNEL.fullmatch(channel):
                    raise ValueError(f"{channel!r} is not a drive or control channel")
                for monomial, weight in _Parser(expression, variables).whole().items():
                    totals[channel.lower()][monomial] += weight
        except ValueError as error:
            raise ValueError(f"Cannot read the Hamiltonian term {line[:80]!r}: {error}") from None
    return {channel: dict(polynomial) for channel, polynomial in totals.items()}


def _unrolled(text: str, depth: int) -> Iterator[str]:
    match = _SUM.fullmatch(text)
    if match is None:
        yield text
        return
    letter, first, last, body = match.groups()
    if depth >= 2 or int(last) < int(first):
        raise ValueError("its sums are empty, or nested more than two deep")
    slot = re.compile(rf"\{{{letter}([-+]\d{{1,6}})?\}}")
    # Splitting on the slot leaves its offset, or None, at every odd place.
    pieces = slot.split(body)
    for index in range(int(first), int(last) + 1):
        filled = (str(index + int(p or 0)) if i % 2 else p for i, p in enumerate(pieces))
        yield from _unrolled("".join(filled), depth + 1)


class _Parser:
    def __init__(self, text: str, variables: Mapping[str, float]) -> None:
        self._tokens = ["", *reversed(_TOKEN.findall(text))]
        self._variables = {"pi": math.pi, "np.pi": math.pi, **variables}

    def whole(self) -> Polynomial:
        result = self._sum(0)
        if self._tokens[-1]:
            raise ValueError(f"{self._tokens[-1]!r} is not expected there")
        if not all(map(cmath.isfinite, result.values())):
            raise ValueError("its value is not finite")
        return result

    def _sum(self, depth: int) -> Polynomial:
        total = self._product(depth)
        while self._tokens[-1] in ("+", "-"):
            # The sign is left for the next factor to read.
            for monomial, weight in self._product(depth).items():
                total[monomial] = total.get(monomial, 0) + weight
        return total

    def _product(self, depth: int) -> Polynomial:
        product = self._factor(depth)
        while self._tokens[-1] in ("*", "/"):
            dividing, factor = self._tokens.pop() == "/", self._factor(depth)
            if dividing:
                if set(factor) != {()} or factor[()] == 0:
                    raise ValueError("it divides by zero or by an operator")
                factor = {(): 1 / factor[()]}
            product = _multiplied(product, factor)
        return product

    def _factor(self, depth: int) -> Polynomial:
        if depth > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep")
        token = self._tokens.pop()
        if token in ("+", "-"):
            return _multiplied({(): -1 if token == "-" else 1}, self._factor(depth + 1))
        if token == "(":
            inner = self._sum(depth + 1)
            if self._tokens.pop() != ")":
                raise ValueError("a bracket is not closed")
            return inner
        if token in self._variables:
            return {(): self._variables[token]}
        if match := _OPERATOR.fullmatch(token):
            meaning = _MEANINGS[match[1]].items()
            return {((kind, int(match[2])),) if kind else (): weight for kind, weight in meaning}
        if re.match(r"\.?[0-9]", token):
            return {(): float(token)}
        raise ValueError(
            f"{token!r} is not a number, a variable or an operator" if token else "it ends early"
        )


def _multiplied(left: Polynomial, right: Polynomial) -> Polynomial:
    if len(left) * len(right) > MAX_MONOMIALS:
        raise ValueError(f"it multiplies out to more than {MAX_MONOMIALS} products")
    product: Polynomial = {}
    for first, a in left.items():
        for second, b in right.items():
            # Operators on different qubits commute, and the sort is stable.
            monomial = tuple(sorted(first + second, key=lambda factor: factor[1]))
            product[monomial] = product.get(monomial, 0) + a * b
    return product
