"""Read Qiskit's observables into sums of Pauli terms."""

from collections.abc import Hashable, Mapping
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse

from ...circuits.observables.cones import Term
from ...circuits.observables.evaluation import PauliSums

# A smaller imaginary part, relative to the largest coefficient, is rounding error.
_ROUNDING = 1e-10


def read_observables(observables: Any, circuit: Any) -> tuple[PauliSums, tuple[Hashable, ...], str]:
    """The sums, their keys, and whether they were a "single" one, a "list" or a "dictionary"."""
    from qiskit.quantum_info import PauliList

    if isinstance(observables, Mapping):
        form = "dictionary"
        given = {k.item() if isinstance(k, np.generic) else k: v for k, v in observables.items()}
    elif isinstance(observables, list | tuple | PauliList):
        form, given = "list", dict(enumerate(observables))
    else:
        form, given = "single", {0: observables}
    if not given:
        raise ValueError("observables is empty")
    columns: dict[Term, int] = {(): 0}
    entries = []
    for row, (key, observable) in enumerate(given.items()):
        name = "observables" if form == "single" else f"observables[{key!r}]"
        for term, weight in _terms(name, observable, circuit).items():
            entries.append((weight, row, columns.setdefault(term, len(columns))))
    values, rows, places = np.reshape(entries, (-1, 3)).T
    indices, shape = (rows.astype(int), places.astype(int)), (len(given), len(columns))
    weights = scipy.sparse.csr_array((values, indices), shape=shape)
    return PauliSums(list(columns), weights), tuple(given), form


def _terms(name: str, observable: Any, circuit: Any) -> dict[Term, float]:
    operator = _sparse_pauli_op(name, observable)
    if operator.num_qubits != circuit.num_qubits:
        advice = "" if circuit.layout is None else ". Use its apply_layout(circuit.layout)"
        raise ValueError(
            f"{name} acts on {operator.num_qubits} qubits, but circuit has "
            f"{circuit.num_qubits}{advice}"
        )
    try:
        coefficients = np.asarray(operator.coeffs, dtype=complex)
    except (TypeError, RuntimeError):
        raise ValueError(f"{name} has unbound parameters; use assign_parameters") from None
    if not np.isfinite(coefficients).all():
        raise ValueError(f"{name} has coefficients that are not finite")
    strings = operator.paulis
    letters = np.array([0, 1, 3, 2])[strings.x + 2 * strings.z]
    sums: dict[Term, complex] = {}
    for row, weight in zip(letters, coefficients * (-1j) ** strings.phase, strict=True):
        term = tuple((qubit, int(row[qubit])) for qubit in np.flatnonzero(row).tolist())
        sums[term] = sums.get(term, 0) + weight
    if any(abs(weight.imag) > _ROUNDING * abs(coefficients).max() for weight in sums.values()):
        raise ValueError(f"{name} is not Hermitian: its Pauli terms need real coefficients")
    return {term: weight.real for term, weight in sums.items() if weight.real}


def _sparse_pauli_op(name: str, observable: Any) -> Any:
    from qiskit.exceptions import QiskitError
    from qiskit.quantum_info import Pauli, SparsePauliOp

    if not isinstance(observable, str | Pauli | SparsePauliOp):
        advice = " Make a sum with SparsePauliOp.from_list." * isinstance(observable, Number)
        raise TypeError(
            f"{name} must be a SparsePauliOp, a Pauli or a label such as 'ZI', got "
            f"{type(observable).__name__}.{advice}"
        )
    try:
        return SparsePauliOp(observable)
    except QiskitError:
        raise ValueError(f"{name} is {observable!r}, not a label of I, X, Y and Z") from None
