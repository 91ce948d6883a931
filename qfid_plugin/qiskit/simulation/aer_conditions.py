"""Conditions in the only terms that Aer evaluates reliably: and, or and not of single bits.

Aer lacks shifts, indices and arithmetic, and it misreads casts: to Aer, a register of 2 is false.
"""

from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import Clbit
from qiskit.circuit.classical import expr

from ...circuits.schedule.timetable import Conditional
from ..convert.classical_expressions import ExpressionEvaluator
from ..convert.decision_diagrams import Diagram, TooIntricate, decisions_in

# An expression is a tree, which repeats what a diagram shares. A part that reads more bits than
# this is therefore stored in a spare bit.
_LARGEST_TREE = 40
_MOST_SPARE_BITS = 1000


class AerCondition(NamedTuple):
    """After the `stores`, each a bit and its new value, `digits` spell the branch's index.

    Attributes:
        digits: Boolean expressions, least significant first.
    """

    stores: list[tuple[Clbit, Any]]
    digits: list[Any]


class AerConditions:
    """Translates a circuit's conditions, which all use the same spare bits after its own."""

    def __init__(self, circuit: QuantumCircuit, tick: float) -> None:
        self._own, self._tick = list(circuit.clbits), tick
        # The first is set for good once a shot meets a condition that is undefined.
        self._spare: list[Clbit] = []

    def blank_circuit(self) -> QuantumCircuit:
        """One that has all the classical bits."""
        return QuantumCircuit([*self._own, *self._spare])

    def own_bits(self, outcomes: Iterable[int]) -> list[int]:
        """Aer's outcomes without the spare bits."""
        width, listed = len(self._own), list(outcomes)
        if any(bits >> width & 1 for bits in listed):
            raise ValueError(
                "A shot met a condition that has no value: it divides by zero, takes an index past "
                "the end, or casts a float to an integer that cannot hold it. Guard that part "
                "with expr.logic_and."
            )
        return [bits % 2**width for bits in listed] if self._spare else listed

    def translated(self, event: Conditional) -> AerCondition:
        operation, readable, variables = event.condition
        evaluator = ExpressionEvaluator(readable, variables, self._tick)
        apply, stores = evaluator.diagrams.apply, list[tuple[Clbit, Any]]()
        try:
            branch = evaluator.branch(operation)
            places = range((len(event.branches) - 1).bit_length())
            tests = [apply(lambda index, p: (index or 0) >> p & 1, branch, p) for p in places]
            digits = [self._expression(test, stores) for test in tests]
            if undefined := apply(lambda index: int(index is None), branch):
                met, flag = self._expression(undefined, stores), self._spare_bit(0)
                stores.append((flag, expr.logic_or(flag, met)))
        except (TooIntricate, RecursionError):
            raise ValueError(
                f"Simulator cannot run the {operation.name} of this circuit: its condition "
                "is too intricate. Products, quotients and floats may depend on about 12 measured "
                "bits. Split it into nested conditions on fewer bits."
            ) from None
        return AerCondition(stores, digits)

    def _expression(self, test: Diagram, stores: list[tuple[Clbit, Any]]) -> Any:
        """A diagram whose leaves are 0 and 1 as an expression, for which it may add to `stores`."""
        # For each part, its expression and how many bits that reads.
        known: dict[Diagram, tuple[Any, int]] = {0: (expr.lift(False), 0), 1: (expr.lift(True), 0)}
        for decision in decisions_in(test):
            bit, terms, size = expr.lift(self._own[decision.clbit]), [], 0
            for term, rest in ((expr.logic_not(bit), decision.zero), (bit, decision.one)):
                if rest != 0:
                    inner, reads = known[rest]
                    terms.append(expr.logic_and(term, inner) if reads else term)
                    size += 1 + reads
            known[decision] = reduce(expr.logic_or, terms), size
            if size > _LARGEST_TREE:
                stores.append((self._spare_bit(len(stores) + 1), known[decision][0]))
                known[decision] = expr.lift(stores[-1][0]), 1
        return known[test][0]

    def _spare_bit(self, index: int) -> Clbit:
        if index > _MOST_SPARE_BITS:
            raise TooIntricate
        self._spare += [Clbit() for _ in range(index + 1 - len(self._spare))]
        return self._spare[index]
