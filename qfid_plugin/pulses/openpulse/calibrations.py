"""The table of defcals, and the choice of the most specific one for a gate."""

import cmath
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from .errors import QasmError
from .expressions import Evaluator, Variable
from .parsing import Block, kind, walk
from .values import Duration, PhysicalQubit, expect


@dataclass
class Calibration:
    block: Block
    #: For each argument and then each qubit, the value that it must have, or None for any.
    pattern: tuple[Any, ...]
    #: The names that the body takes from outside, among which are the frames that enter it.
    names: set[str]

    @property
    def fixed(self) -> set[int]:
        return {place for place, value in enumerate(self.pattern) if value is not None}


class Calibrations:
    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self._table: dict[tuple[str, int, int], dict[Any, Calibration]] = defaultdict(dict)

    def define(self, block: Block) -> None:
        """A later defcal with the same signature replaces the earlier one."""
        signature = block.signature
        operands = (*signature.arguments, *signature.qubits)
        pattern = (
            *(
                None if kind(a) == "ClassicalArgument" else self._fixed(a)
                for a in signature.arguments
            ),
            *(self._fixed(q) if q.name.startswith("$") else None for q in signature.qubits),
        )
        nodes = list(walk(block.body))
        local = {node.identifier.name for node in nodes if hasattr(node, "identifier")}
        local |= {_name(o) for o, value in zip(operands, pattern, strict=True) if value is None}
        names = {node.name for node in nodes if kind(node) == "Identifier"} - local
        key = (signature.name.name, len(signature.arguments), len(signature.qubits))
        self._table[key][pattern] = Calibration(block, pattern, names)

    def has(self, name: str) -> bool:
        return any(key[0] == name for key in self._table)

    def find(
        self, name: str, arguments: list[Any], qubits: list[PhysicalQubit]
    ) -> Calibration | None:
        candidates = self._table.get((name, len(arguments), len(qubits)), {}).values()
        self.evaluator.count_steps(len(candidates) // 4)
        given = (*arguments, *qubits)
        matches = [c for c in candidates if all(map(_matches, c.pattern, given))]
        best = max(reversed(matches), key=lambda match: len(match.fixed), default=None)
        for other in matches:
            if best is not None and not other.fixed <= best.fixed:
                lines = sorted(c.block.span.start_line for c in (best, other))
                raise QasmError(f"the defcals of lines {lines[0]} and {lines[1]} fit equally well")
        return best

    def find_builtin(
        self, name: str, arguments: list[Any], qubits: list[PhysicalQubit]
    ) -> Calibration | None:
        """For `delay`, `measure` and `reset`, whose defcal must not be passed over in silence."""
        if found := self.find(name, arguments, qubits):
            return found
        self.evaluator.count_steps(len(self._table) // 20)
        for (other, count, width), table in self._table.items():
            fits = count == len(arguments) and (width == 1 or name == "delay")
            for unusable in table.values() if other == name and not fits else ():
                if any(_matches(fixed, qubits[0]) for fixed in unusable.pattern[count:]):
                    wanted = "one duration" if arguments else "one qubit and no arguments"
                    raise QasmError(
                        f"the defcal of line {unusable.block.span.start_line} can never be used, "
                        f"since {name} takes {wanted}"
                    )
        return None

    def bound(self, calibration: Calibration, given: list[Any]) -> dict[str, Variable]:
        """The variables that a call's arguments and qubits become."""
        signature, variables = calibration.block.signature, {}
        operands = (*signature.arguments, *signature.qubits)
        for operand, fixed, value in zip(operands, calibration.pattern, given, strict=True):
            if fixed is None:
                name, declared = _name(operand), getattr(operand, "type", None)
                if declared is not None:
                    value = self.evaluator.converted(f"the argument {name}", declared, value)
                variables[name] = Variable(value, declared)
        return variables

    def _fixed(self, node: Any) -> Any:
        types = (int, float, complex, Duration, PhysicalQubit)
        return expect("a defcal's argument", self.evaluator.value(node), types, "a constant")


def _name(operand: Any) -> str:
    return operand.name.name if kind(operand) == "ClassicalArgument" else operand.name


def _matches(fixed: Any, given: Any) -> bool:
    if isinstance(fixed, Duration) and isinstance(given, Duration):
        fixed, given = fixed.samples, given.samples
    if isinstance(fixed, int | float | complex) and isinstance(given, int | float | complex):
        return cmath.isclose(fixed, given, rel_tol=1e-12, abs_tol=1e-15)
    return fixed is None or (isinstance(given, PhysicalQubit) and fixed == given)
