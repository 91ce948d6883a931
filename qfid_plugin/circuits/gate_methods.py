"""The ordered table of gate-level methods, and the one place that picks from it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..problem.structure import NotApplicable
from .clifford.product_of_cosines import ProductOfCosines
from .errors.gate_errors import GateErrors
from .estimator import Estimator
from .refinement import NEGLIGIBLE, Refined, refined
from .state_vectors import MOST_QUBITS, StateVectors

#: A basis state's label, a vector, or None for the gate fidelity.
Initial = str | Array | None


class GateMethod(NamedTuple):
    """One row of the table.

    Attributes:
        name: The value of `method=` that forces it.
        title: What messages call it.
        approximation: What they call the part of it that is not exact.
        build: Returns the estimator, or raises NotApplicable with the reason why it does not hold.
        most_qubits: The widest circuit that it takes.
        trusted: Past this relative error, it yields to a later row that takes the circuit.
    """

    name: str
    title: str
    approximation: str
    build: Callable[[GateErrors, Initial], Estimator]
    most_qubits: float = np.inf
    trusted: float = 0.03


def _clifford(errors: GateErrors, initial: Initial) -> Estimator:
    if isinstance(initial, np.ndarray):
        raise NotApplicable("psi0 is a vector, not a label such as 'zeros'")
    return ProductOfCosines(errors, initial)


GATE_METHODS = (
    GateMethod("clifford", "Clifford", "the product of cosines", _clifford),
    GateMethod("statevector", "state-vector", "the slicing of gates", StateVectors, MOST_QUBITS),
)


def choose(errors: GateErrors, initial: Initial, method: str) -> tuple[Refined, dict[str, str]]:
    """The first method that holds among those that `method` allows, and why others did not.

    Raises:
        NotApplicable: None holds. The message says why.
    """
    rows = [row for row in GATE_METHODS if method in (row.name, "auto")]
    declined: dict[str, str] = {}
    for index, row in enumerate(rows):
        can_yield = any(len(errors.qubits) <= later.most_qubits for later in rows[index + 1 :])
        try:
            found = refined(row.build(errors, initial))
            if not can_yield or found.error <= row.trusted * found.infidelity + NEGLIGIBLE:
                return found, declined
            declined[row.title] = f"{row.approximation} may be off by {found.error:.2g}"
        except NotApplicable as error:
            declined[row.title] = str(error)
        except ImportError as error:
            if not can_yield:
                raise
            declined[row.title] = f"{error.name} is not installed"
    raise NotApplicable(", and ".join(declined.values()))
