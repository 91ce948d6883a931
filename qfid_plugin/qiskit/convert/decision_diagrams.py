"""Functions of classical bits as reduced ordered decision diagrams (Bryant, 1986).

A diagram is either a `Decision` on one bit or a leaf, which is any plain value. Equal parts are one
object, so a parity or a comparison of n bits takes about n decisions, not a table of 2ⁿ rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

# A second or two of work.
_MOST_STEPS = 300_000

Diagram: TypeAlias = Any


class TooIntricate(Exception):
    """A diagram has outgrown its limit."""


@dataclass(frozen=True, eq=False)
class Decision:
    """`zero` or `one`, by the value of `clbit`. Both hold only decisions of a lower `rank`."""

    clbit: int
    rank: tuple[int, ...]
    zero: Diagram
    one: Diagram


class Diagrams:
    """Makes diagrams that can be combined with one another."""

    def __init__(self) -> None:
        self._ranks: dict[int, tuple[int, ...]] = {}
        self._decisions: dict[Any, Decision] = {}
        self._steps = 0

    def bit(self, clbit: int, rank: tuple[int, ...]) -> Diagram:
        """The value of one bit, which keeps the rank that it is first given."""
        self._ranks.setdefault(clbit, (*rank, len(self._ranks)))
        return self._decision(clbit, 0, 1)

    def apply(self, function: Callable[..., Any], *operands: Diagram) -> Diagram:
        """The diagram of `function` of the operands' values."""
        known: dict[tuple[Diagram, ...], Diagram] = {}
        # A stack of our own, since a register may have more bits than Python has levels of calls.
        pending = [operands]
        while pending:
            if (parts := pending.pop()) in known:
                continue
            if undecided := [part for part in parts if isinstance(part, Decision)]:
                top = max(undecided, key=lambda part: part.rank).clbit
                zero, one = zip(*(_outcomes(part, top) for part in parts), strict=True)
                if zero not in known or one not in known:
                    pending += [parts, zero, one]
                    continue
                known[parts] = self._decision(top, known[zero], known[one])
            else:
                known[parts] = function(*parts)
            self._steps += 1
            if self._steps > _MOST_STEPS:
                raise TooIntricate
        return known[operands]

    def _decision(self, clbit: int, zero: Diagram, one: Diagram) -> Diagram:
        if zero == one:
            return zero
        # As keys, 1 and 1.0 would be the same.
        key = clbit, zero, one, type(zero), type(one)
        return self._decisions.setdefault(key, Decision(clbit, self._ranks[clbit], zero, one))


def decisions_in(diagram: Diagram) -> list[Decision]:
    """Each one once, after those that it holds."""
    found: dict[Decision, None] = {}
    pending = [diagram]
    while pending:
        if isinstance(part := pending.pop(), Decision) and part not in found:
            found[part] = None
            pending += [part.zero, part.one]
    return sorted(found, key=lambda decision: decision.rank)


def _outcomes(diagram: Diagram, clbit: int) -> tuple[Diagram, Diagram]:
    if isinstance(diagram, Decision) and diagram.clbit == clbit:
        return diagram.zero, diagram.one
    return diagram, diagram
