"""The light cone of a Pauli term: the stages that change it, as it is pulled back to the start.

For each qubit, the walk keeps the letters that the term may have there. A stage that leaves all
such strings as they are is dropped, which is exact. So diagonal gates with diagonal errors do not
widen the cone of a Z, and neither do T1 and T2.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from .channels import Letters
from .stages import ConeStage

#: The qubits on which a Pauli string is not the identity, each with its letter: 1 to 3 for X, Y, Z.
Term = tuple[tuple[int, int], ...]
_IDENTITY = (0,)


class Link(NamedTuple):
    """A stage in a cone, with the term's letters on its qubits.

    Attributes:
        first: For each qubit, whether this is its first stage in the cone, which finds it in |0⟩.
    """

    stage: ConeStage
    after: Letters
    before: Letters
    first: tuple[bool, ...] = ()


class Cone(NamedTuple):
    """What one term depends on.

    Attributes:
        links: From the end of the circuit to its start.
        qubits: Those of the links.
        sizes: For each link, the most Pauli coefficients that the term has there.
    """

    term: Term
    links: list[Link]
    qubits: frozenset[int]
    sizes: list[int]

    @property
    def reached(self) -> frozenset[int]:
        """`qubits`, less those that share a stage but on which the term stays the identity."""
        return frozenset(
            qubit
            for stage, after, before, _ in self.links
            for qubit, *letters in zip(stage.qubits, after, before, strict=True)
            if letters != [_IDENTITY, _IDENTITY]
        )


def cone_of(term: Term, stages: Sequence[ConeStage]) -> Cone:
    letters: dict[int, tuple[int, ...]] = {qubit: (letter,) for qubit, letter in term}
    links, seen = [], letters.keys()
    for stage in reversed(stages):
        if seen.isdisjoint(stage.qubits):
            continue
        after = tuple([letters.get(qubit, _IDENTITY) for qubit in stage.qubits])
        if (before := stage.reach(after)) is not None:
            letters.update(zip(stage.qubits, before, strict=True))
            links.append(Link(stage, after, before))
    links = _with_late_starts(links[::-1])[::-1]
    sizes, size = [], 1
    for _, after, before, first in links:
        kept = math.prod(len(own) for own, ends in zip(before, first, strict=True) if not ends)
        earlier = size // math.prod(map(len, after)) * kept
        sizes.append(max(size, earlier))
        size = earlier
    return Cone(term, links, frozenset(q for link in links for q in link.stage.qubits), sizes)


def _with_late_starts(links: list[Link]) -> list[Link]:
    """Put off what acts on a qubit alone until it first meets another, and mark the first stages.

    The term, on its way back, is then rid of each qubit as soon as possible.
    """
    waiting: dict[int, list[Link]] = defaultdict(list)
    ordered, met = [], set[int]()
    for link in links:
        qubits = link.stage.qubits
        if len(qubits) == 1 and qubits[0] not in met:
            waiting[qubits[0]].append(link)
        else:
            ordered += [each for qubit in qubits for each in waiting.pop(qubit, ())] + [link]
            met.update(qubits)
    ordered += [link for own in waiting.values() for link in own]
    marked, started = [], set[int]()
    for stage, after, before, _ in ordered:
        marked.append(Link(stage, after, before, tuple([q not in started for q in stage.qubits])))
        started.update(stage.qubits)
    return marked
