"""Read `psi0` and `target` on a circuit's qubits as written, before layout and routing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._checks import require_memory
from ..._types import Array
from ...problem.qutip.argument_reader import Reader
from ...pulses.model.noisy_program import as_array, read_label, read_qubit_state
from ..schedule.scheduled_circuit import ScheduledCircuit


class Embedding(NamedTuple):
    """Which computational states a target acts on, before the program and after it."""

    inputs: Array
    outputs: Array
    which: str = "simulated"

    @classmethod
    def of_all(cls, count: int) -> "Embedding":
        return cls(np.arange(2**count), np.arange(2**count))

    def read(self, target: Any) -> Array:
        """The target as a unitary matrix."""
        matrix, side = as_array(target), len(self.inputs)
        if np.shape(matrix) != (side, side):
            raise ValueError(
                f"target must be a gate on the {side.bit_length() - 1} {self.which} qubits, a "
                f"matrix of side {side}; got shape {np.shape(matrix)}"
                + (". For a circuit's qubits as written, pass order='logical'.")
                * (self.which == "simulated")
            )
        return Reader([0, 1]).gate("target", matrix, np.eye(side))


class LogicalOrder:
    """`circuit` is the one given, but with all of its written qubits simulated, idle ones too."""

    def __init__(self, circuit: ScheduledCircuit) -> None:
        initial = circuit.initial_layout or tuple(range(circuit.num_qubits))
        final = circuit.final_layout or initial
        self.circuit = circuit.with_qubits({*initial, *final})
        position = {qubit: index for index, qubit in enumerate(self.circuit.qubits)}
        self._before, self._after = ([position[q] for q in layout] for layout in (initial, final))

    @property
    def width(self) -> int:
        return len(self._before)

    def state(self, psi0: Any) -> str | Array:
        """`psi0` on the simulated qubits. Those that routing borrows start in |0⟩."""
        count = len(self.circuit.qubits)
        if isinstance(psi0, str):
            label = read_label("psi0", psi0, self.width, "logical")
            bits = dict(zip(self._before, label[::-1], strict=True))
            return "".join(bits.get(index, "0") for index in reversed(range(count)))
        vector = read_qubit_state("psi0", psi0, self.width, "logical")
        require_memory(16 * 2.0**count, f"psi0 as a vector on {count} qubits", "Pass a label")
        state = np.zeros(2**count, dtype=complex)
        state[_basis_states(self._before)] = vector
        return state

    def embedding(self) -> Embedding:
        return Embedding(_basis_states(self._before), _basis_states(self._after), "logical")


def _basis_states(positions: Sequence[int]) -> Array:
    """The index among the simulated qubits' basis states of each one of the logical qubits."""
    bits = np.arange(2 ** len(positions))[:, None] >> np.arange(len(positions)) & 1
    return bits @ 2 ** np.array(positions)
