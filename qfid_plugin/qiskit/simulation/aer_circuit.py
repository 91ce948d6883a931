"""One Aer circuit that stands for many noise paths: each path binds its own rotation angles."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import IfElseOp, Instruction, Parameter
from qiskit.circuit.library import UnitaryGate

from ..._types import Array
from ...circuits.errors import paulis
from ...numerics.matrices import dagger
from .aer_conditions import AerCondition

_X = np.array([[0, 1], [1, 0]])
_HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
# Each takes its Pauli matrix to Z.
_TO_Z = {"X": _HADAMARD, "Y": _HADAMARD @ np.diag([1, -1j])}


class AerCircuit:
    """Aer takes a path's matrices only as the angles of standard gates, so they are built of those.

    One-qubit unitaries are multiplied up, and become a single `u` gate once something else acts.

    Attributes:
        values: For each parameter, its value on each path.
    """

    def __init__(self, like: QuantumCircuit, qubits: Sequence[int]) -> None:
        """`like` gives the classical bits. `qubits` are the physical qubits that are simulated."""
        self._circuit = QuantumCircuit(len(qubits))
        self._circuit.add_bits(like.clbits)
        self._wire = {qubit: index for index, qubit in enumerate(qubits)}
        self._pending: dict[int, Array] = {}
        self.values: dict[Parameter, Array] = {}

    def finished(self) -> QuantumCircuit:
        self.flush_all()
        return self._circuit

    def branch(self) -> "AerCircuit":
        """An empty circuit on the same bits, whose parameters join this one's."""
        body = AerCircuit(self._circuit, list(self._wire))
        body.values = self.values
        return body

    def unitary(self, qubit: int, matrix: Array) -> None:
        """`matrix` may have a leading axis of paths."""
        earlier = self._pending.get(qubit)
        self._pending[qubit] = matrix if earlier is None else _product(matrix, earlier)

    def gate(self, qubits: Sequence[int], matrix: Array) -> None:
        """The same matrix on every path. The first qubit is the least significant."""
        if len(qubits) == 1:
            self.unitary(qubits[0], matrix)
        elif not np.array_equal(matrix, np.eye(len(matrix))):
            gate = UnitaryGate(_plain(matrix), check_input=False)
            self._circuit.append(gate, self._flush(qubits), copy=False)

    def error(self, qubits: Sequence[int], strings: tuple[str, ...], angles: Array) -> None:
        """An error without a gate. Strings go there and back, which errs only at third order."""
        if len(qubits) == 1:
            self.unitary(qubits[0], paulis.rotations(strings, angles))
            return
        identity = np.eye(2 ** len(qubits))
        if is_written_exactly(identity, strings):
            self.noisy_gate(qubits, identity, strings, angles)
            return
        for j in (*range(len(strings)), *reversed(range(len(strings)))):
            self.noisy_gate(qubits, identity, strings[j : j + 1], angles[j : j + 1] / 2)

    def noisy_gate(
        self, qubits: Sequence[int], gate: Array, strings: tuple[str, ...], angles: Array
    ) -> None:
        """`gate`, and then exp(−i Σ_j angles[j] · strings[j]). The first qubit is the rightmost."""
        if strings and _is_controlled(gate, strings):
            blocks = [_block(strings, angles, bit) @ gate[bit::2, bit::2] for bit in (0, 1)]
            self._controlled(qubits[0], qubits[1], *blocks)
            return
        self.gate(qubits, gate)
        # Strings that do not commute are applied in turn, which errs at second order.
        local: dict[int, dict[str, Array]] = {}
        for string, row in zip(strings, angles, strict=True):
            if len(letter := string.replace("I", "")) > 1:
                self._pauli_rotation(qubits, string, row)
            else:
                local.setdefault(qubits[string[::-1].index(letter)], {})[letter] = row
        for qubit, rows in local.items():
            self.unitary(qubit, paulis.rotations(tuple(rows), np.array(list(rows.values()))))

    def _controlled(self, control: int, target: int, zero: Array, one: Array) -> None:
        """`zero` or `one` on the target, as one `rzz` gate in the eigenbasis of their quotient."""
        # Not `cp`: Aer silently leaves the parameters of controlled gates unbound.
        gamma, alpha, basis = _eigensystem(_product(one, dagger(zero)))
        self.unitary(target, _product(dagger(basis), zero))
        self._circuit.rzz(self._angle(-alpha), *self._flush([control, target]))
        self.unitary(target, _product(basis, paulis.rotations(("Z",), alpha[None] / 2)))
        self.unitary(control, paulis.rotations(("Z",), gamma[None] / 2))

    def _pauli_rotation(self, qubits: Sequence[int], label: str, angles: Array) -> None:
        """exp(−i·angle·P), for a Pauli string on two or more qubits with the first rightmost."""
        factors = {
            q: letter for q, letter in zip(qubits, label[::-1], strict=True) if letter != "I"
        }
        turned = {qubit: _TO_Z[letter] for qubit, letter in factors.items() if letter != "Z"}
        for qubit, matrix in turned.items():
            self.unitary(qubit, matrix)
        *gathered, last = self._flush(list(factors))
        ladder = list(pairwise(gathered))
        for control, target in ladder:
            self._circuit.cx(control, target)
        self._circuit.rzz(self._angle(2 * angles), gathered[-1], last)
        for control, target in reversed(ladder):
            self._circuit.cx(control, target)
        for qubit, matrix in turned.items():
            self.unitary(qubit, matrix.conj().T)

    def kraus(self, qubits: Sequence[int], operators: Array) -> None:
        channel = Instruction("kraus", len(qubits), 0, list(map(_plain, operators)))
        self._circuit.append(channel, self._flush(qubits), copy=False)

    def reset(self, qubit: int) -> None:
        self._circuit.reset(self._flush([qubit]))

    def measure(self, qubit: int, clbit: int, misread: Array | None = None) -> None:
        """On the paths marked `misread`, the bit is wrong but the qubit is not."""
        flips = [] if misread is None else [np.where(misread[:, None, None], _X, np.eye(2))]
        for flip in flips:
            self.unitary(qubit, flip)
        self._circuit.measure(self._flush([qubit]), [clbit])
        for flip in flips:
            self.unitary(qubit, flip)

    def conditional(self, condition: AerCondition, branches: Sequence["AerCircuit"]) -> None:
        self.flush_all()
        for clbit, value in condition.stores:
            self._circuit.store(clbit, value)
        self._choose(condition.digits, [branch.finished() for branch in branches])

    def _choose(self, digits: Sequence[Any], bodies: Sequence[QuantumCircuit]) -> None:
        """Play the body whose index has these binary digits, with one `if` for each digit."""
        circuit = self._circuit
        if len(bodies) == 1:
            circuit.compose(bodies[0], inplace=True, copy=False)
            return
        place = (len(bodies) - 1).bit_length() - 1
        upper, lower = self.branch(), self.branch()
        upper._choose(digits, bodies[2**place :])
        lower._choose(digits, bodies[: 2**place])
        choice = IfElseOp(digits[place], upper.finished(), lower.finished())
        circuit.append(choice, circuit.qubits, circuit.clbits, copy=False)

    def flush_all(self) -> None:
        self._flush(list(self._pending))

    def _flush(self, qubits: Sequence[int]) -> list[int]:
        """Write out these qubits' pending unitaries, and return their wires."""
        for qubit in qubits:
            if (matrix := self._pending.pop(qubit, None)) is not None:
                self._circuit.u(*map(self._angle, _euler_angles(matrix)), self._wire[qubit])
        return [self._wire[qubit] for qubit in qubits]

    def _angle(self, values: Array) -> Any:
        if np.size(values) == 1:
            return values.item()
        parameter = Parameter(f"angle{len(self.values)}")
        self.values[parameter] = values
        return parameter


def is_written_exactly(gate: Array, strings: tuple[str, ...]) -> bool:
    """Whether `noisy_gate` plays the exponential of the sum of these strings without error."""
    return len(gate) == 2 or paulis.all_commute(strings) or _is_controlled(gate, strings)


def _is_controlled(gate: Array, strings: tuple[str, ...]) -> bool:
    """Whether a two-qubit gate and its error leave the first qubit's bit alone."""
    blocks = len(gate) == 4 and not gate[::2, 1::2].round(12).any()
    return blocks and all(string[1] in "IZ" for string in strings)


def _plain(matrix: Array) -> Array:
    """Aer silently misreads an array that is read-only or not contiguous."""
    return np.array(matrix, dtype=complex, order="C")


def _product(left: Array, right: Array) -> Array:
    """`left @ right`, which NumPy is slow to take for many 2×2 matrices."""
    return left[..., :, :1] * right[..., :1, :] + left[..., :, 1:] * right[..., 1:, :]


def _block(strings: tuple[str, ...], angles: Array, bit: int) -> Array:
    """A two-qubit error whose first qubit has only I and Z, when that qubit is in |bit⟩."""
    summed = np.zeros((4, angles.shape[1]))
    for (letter, control), row in zip(map(tuple, strings), angles, strict=True):
        summed["IXYZ".index(letter)] += -row if bit and control == "Z" else row
    return np.exp(-1j * summed[0])[:, None, None] * paulis.rotations(tuple("XYZ"), summed[1:])


def _eigensystem(matrix: Array) -> tuple[Array, Array, Array]:
    """γ, α and the eigenvectors of 2×2 unitaries exp(iγ − iα n·σ)."""
    root = _determinant_root(matrix)
    diagonal, corner = matrix[:, 1, 1] / root, 1j * matrix[:, 1, 0] / root
    alpha = np.arctan2(np.hypot(diagonal.imag, abs(corner)), diagonal.real)
    polar, turn = np.arctan2(abs(corner), diagonal.imag), np.exp(1j * np.angle(corner))
    cosine, sine = np.cos(polar / 2), np.sin(polar / 2) * turn
    basis = np.moveaxis(np.array([[cosine, -sine.conj()], [sine, cosine]]), -1, 0)
    return np.angle(root), alpha, basis


def _determinant_root(matrix: Array) -> Array:
    determinant = matrix[..., 0, 0] * matrix[..., 1, 1] - matrix[..., 0, 1] * matrix[..., 1, 0]
    return np.sqrt(determinant.astype(complex))


def _euler_angles(matrix: Array) -> tuple[Array, Array, Array]:
    """θ, φ and λ of Qiskit's U gate, for unitaries on the last two axes."""
    root = _determinant_root(matrix)
    cosine, sine = matrix[..., 1, 1] / root, matrix[..., 1, 0] / root
    half_sum, half_difference = np.angle(cosine), np.angle(sine)
    theta = 2 * np.arctan2(abs(sine), abs(cosine))
    return theta, half_sum + half_difference, half_sum - half_difference
