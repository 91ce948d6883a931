"""The qubits and control lines that a Device is made of."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import _checks


@dataclass(frozen=True)
class QubitModel:
    """H = frequency·n + anharmonicity·n(n − 1)/2, in rad/s. None means unknown or absent.

    Attributes:
        defect: Why the qubit cannot be simulated, if its backend lacks a value that was asked for.
    """

    levels: int
    frequency: float | None
    anharmonicity: float | None
    t1: float | None
    t2: float | None
    defect: str | None = None

    def decay_factors(self, seconds: float) -> tuple[float, float]:
        """What T1 and T2 leave of the excited population, and of the coherence."""
        decay = seconds / self.t1 if self.t1 else 0.0
        return math.exp(-decay), math.exp(-seconds / self.t2 if self.t2 else -decay / 2)

    def require_usable(self) -> None:
        if self.defect:
            raise ValueError(self.defect)

    def require_anharmonicity(self, qubit: int) -> None:
        if self.levels > 2 and self.anharmonicity is None:
            raise ValueError(
                f"The backend gives qubit {qubit} no anharmonicity: IBM writes 0 for values that "
                "it does not disclose. Use levels=2, or build a Device from your own numbers."
            )


@dataclass(frozen=True)
class Channel:
    """A control line.

    Attributes:
        drives: `(qubit, Ω)`: a sample of 1 turns that qubit at Ω rad/s. The first owns the line.
        oscillators: `(qubit, weight)`: the carrier is this combination of the qubits' carriers.
        carrier: In rad/s, or None if the device has no frequencies.
    """

    drives: tuple[tuple[int, float], ...]
    oscillators: tuple[tuple[int, float], ...]
    carrier: float | None

    @property
    def qubits(self) -> set[int]:
        return {qubit for qubit, _ in (*self.drives, *self.oscillators)}


def qubit_numbers(given: Any) -> tuple[int, ...]:
    listed = [given] if isinstance(given, numbers.Integral) else given
    if not is_list(listed):
        raise TypeError(f"qubits must be a list of qubit numbers, got {given!r}")
    qubits = tuple(_checks.integer("each of qubits", qubit, 0) for qubit in listed)
    if not qubits or len(set(qubits)) < len(qubits):
        raise ValueError(f"qubits must list one or more distinct qubits, got {list(qubits)}")
    return qubits


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )
