"""Every error of a Clifford circuit, pulled back to the start, where it is a Pauli string.

Stim does the propagation. What is no Clifford is carried along beside the tableau, as a rotation of
one qubit or of a pair. Angles that cancel before they spread further therefore do no harm, and a
transpiler leaves many of those.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from ... import _checks
from ..._types import Array
from ...problem.structure import NotApplicable
from ..errors import paulis
from ..errors.gate_errors import GateErrors
from ..errors.gate_response import GateResponse
from ..errors.locations import Location

# An angle typed to five digits still counts as a multiple of π/2.
_TOLERANCE = 1e-4
#: i^power · X^x · Z^z, as `(x, z, power)` with one bit for each qubit.
Pauli = tuple[int, int, int]
#: The rotations that wait on some qubits: the positions that each acts on, and its index.
Pending = tuple[tuple[tuple[int, ...], int], ...]
_WIDEST_ERROR = 4


class ErrorKind(NamedTuple):
    """Locations whose errors have the same form, in terms of the strings that are pulled back.

    Attributes:
        strings: Those strings, on the location's qubits and any that a rotation ties to them.
        mixing: `(strings, rows)`: their angles in terms of the location's.
        jumps: `GateResponse.jumps` on these strings, or None without T1 and T2.
        numbers: `(qubits, strings)`: the mean of each qubit's number operator.
        locations: The index of each location.
        first_terms: Its first term.
    """

    strings: tuple[str, ...]
    mixing: Array
    jumps: Array | None
    numbers: Array | None
    locations: list[int]
    first_terms: list[int]


class PulledBackErrors:
    """The terms of all errors, in the order of time. Each takes the initial state to phase·|key⟩.

    For a gate fidelity the initial state is a Bell pair on each qubit, and the key is the whole
    string. Terms with one key form a group. Group 0, of key 0, leaves the initial state alone.

    Args:
        label: The initial basis state, or None for the gate fidelity.

    Raises:
        NotApplicable: The circuit is not a Clifford circuit.
    """

    def __init__(self, errors: GateErrors, label: str | None) -> None:
        self._errors, self._width, self._label = errors, len(errors.qubits), label
        frame = _CliffordFrame(errors.qubits, label)
        kinds: dict[Any, ErrorKind] = {}
        self.group_of = {0: 0}
        #: The Z part of each term, which gives its sign on the states other than the initial one.
        self.z_parts: list[int] = []
        self.x_parts: list[int] = []
        groups, powers, bounds = list[int](), list[int](), [0]
        for index, location in enumerate(errors.locations):
            if location.operation is not None and location.response is not None:
                frame.apply(location.response, location.qubits)
            relaxes = errors.relaxes(location)
            if location.paulis or relaxes:
                qubits, pending = frame.pending_on(location.qubits, _WIDEST_ERROR)
                if (form := (location.response, location.paulis, relaxes, pending)) not in kinds:
                    kinds[form] = _error_kind(
                        location, relaxes, frame.rotation(pending, len(qubits))
                    )
                kind = kinds[form]
                kind.locations.append(index)
                kind.first_terms.append(len(groups))
                for x, z, power in frame.pulled_back(qubits, kind.strings):
                    groups.append(self.group_of.setdefault(self.key(x, z), len(self.group_of)))
                    powers.append(power)
                    self.x_parts.append(x)
                    self.z_parts.append(z)
            bounds.append(len(groups))
        self.kinds, self.keys = list(kinds.values()), list(self.group_of)
        self.groups = np.array(groups, dtype=int)
        self.phases = np.array([1, 1j, -1, -1j])[np.array(powers, dtype=int) % 4]
        #: The terms of location i are `bounds[i]` to `bounds[i + 1]`.
        self.bounds = np.array(bounds)
        #: The largest sum of the angles that were rounded to Cliffords, along a chain of gates.
        self.rounding = max(frame.rounding.values(), default=0.0)

    def key(self, x: int, z: int) -> int:
        return x if self._label is not None else x | z << self._width

    @cached_property
    def term_angles(self) -> Any:
        """The sparse map from the locations' angles to those of the terms."""
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for kind in self.kinds:
            first_rows = [self._errors.locations[index].rows.start for index in kind.locations]
            terms, rows = np.nonzero(kind.mixing)
            entries.append(
                (
                    np.tile(kind.mixing[terms, rows], len(first_rows)),
                    np.add.outer(kind.first_terms, terms).ravel(),
                    np.add.outer(first_rows, rows).ravel(),
                )
            )
        values, terms, rows = map(np.concatenate, zip(*entries, strict=True))
        shape = (len(self.groups), len(self._errors.offsets))
        return scipy.sparse.csr_array((values, (terms, rows)), shape=shape)

    @cached_property
    def group_angles(self) -> Any:
        """The sparse map from the locations' angles to the complex angle e of each group."""
        acting = np.flatnonzero(self.groups)
        entries = (self.phases[acting], (self.groups[acting], acting))
        shape = (len(self.keys), len(self.groups))
        return scipy.sparse.csr_array(entries, shape=shape) @ self.term_angles


def _error_kind(location: Location, relaxes: bool, rotation: Array) -> ErrorKind:
    """`rotation` is the transfer matrix of the gates that are not in the tableau."""
    labels = paulis.labels(_width(rotation))
    rotation = rotation[: 4 ** len(location.qubits)]
    mixing = rotation.T[:, paulis.positions(location.paulis)]
    needed, jumps, numbers = np.any(abs(mixing) > 1e-10, axis=1), None, None
    if relaxes and (response := location.response) is not None:
        jumps = rotation.T @ response.jumps @ rotation
        needed |= np.any(abs(jumps) > 1e-10, axis=(0, 1, 2))
        jumps = jumps[:, :, needed][..., needed]
        means = np.diff(response.edges) @ response.controls[: response.width]
        numbers = (means @ rotation)[:, needed]
    strings = tuple(np.array(labels)[needed].tolist())
    return ErrorKind(strings, mixing[needed], jumps, numbers, [], [])


class _CliffordFrame:
    """The circuit so far: a Clifford, and then pending rotations of qubits and of pairs."""

    def __init__(self, qubits: Sequence[int], label: str | None) -> None:
        stim = _stim()
        self._position = {qubit: index for index, qubit in enumerate(qubits)}
        self._inverse = stim.Tableau(len(qubits))
        for index, bit in enumerate(reversed(label or "")):
            if bit == "1":
                self._inverse.prepend(stim.Tableau.from_named_gate("X"), [index])
        #: For each qubit with a pending rotation, the qubits that it acts on, and its index.
        self._pending: dict[int, tuple[tuple[int, ...], int]] = {}
        self._rotations, self._index_of = list[Array](), dict[bytes, int]()
        self._steps: dict[Any, tuple[Pending, Any, float]] = {}
        self.rounding: dict[int, float] = {}
        self._generators: dict[int, dict[str, Pauli]] = {}

    def pending_on(self, qubits: tuple[int, ...], most: int) -> tuple[tuple[int, ...], Pending]:
        """These qubits followed by those that rotations tie to them, and the rotations."""
        if self._pending.keys().isdisjoint(qubits):
            return qubits, ()
        rotations = sorted({self._pending[qubit] for qubit in qubits if qubit in self._pending})
        tied = tuple(dict.fromkeys([*qubits, *(qubit for own, _ in rotations for qubit in own)]))
        if len(tied) > max(most, len(qubits)):
            raise NotApplicable(
                f"it is not a Clifford circuit (other angles spread over the qubits {sorted(tied)})"
            )
        return tied, tuple((tuple(map(tied.index, own)), index) for own, index in rotations)

    def rotation(self, pending: Pending, width: int) -> Array:
        factors = (_embedded(self._rotations[index], own, width) for own, index in pending)
        return reduce(np.matmul, factors, np.eye(4**width))

    def apply(self, gate: GateResponse, qubits: tuple[int, ...]) -> None:
        qubits, pending = self.pending_on(qubits, 2)
        if (gate, pending) not in self._steps:
            transfer = _embedded(
                paulis.transfer_matrix(gate.unitary), range(gate.width), len(qubits)
            )
            transfer = transfer @ self.rotation(pending, len(qubits))
            rotations, clifford = _split(transfer)
            after = tuple((own, self._indexed(rotation)) for own, rotation in rotations.items())
            lost = float(abs(self.rotation(after, len(qubits)) @ clifford - transfer).max())
            self._steps[gate, pending] = after, _inverse_tableau(clifford), lost * (lost > 1e-13)
        after, inverse, lost = self._steps[gate, pending]
        if lost or self.rounding:
            lost += max(self.rounding.get(qubit, 0.0) for qubit in qubits)
            self.rounding |= dict.fromkeys(qubits, lost)
        self._inverse.prepend(inverse, [self._position[qubit] for qubit in qubits])
        for qubit in qubits:
            self._pending.pop(qubit, None)
            self._generators.pop(qubit, None)
        for positions, index in after:
            own = tuple(qubits[position] for position in positions)
            self._pending |= dict.fromkeys(own, (own, index))

    def _indexed(self, rotation: Array) -> int:
        index = self._index_of.setdefault(_rounded(rotation), len(self._rotations))
        if index == len(self._rotations):
            self._rotations.append(rotation)
        return index

    def pulled_back(self, qubits: tuple[int, ...], strings: tuple[str, ...]) -> list[Pauli]:
        """C† P C for each string P on these qubits, where C is the Clifford so far."""
        images = [self._images(qubit) for qubit in reversed(qubits)]
        if len(images) == 1:
            return [images[0][string] for string in strings]
        return [reduce(_times, map(dict.__getitem__, images, string)) for string in strings]

    def _images(self, qubit: int) -> dict[str, Pauli]:
        if qubit not in self._generators:
            x = _as_bits(self._inverse.x_output(self._position[qubit]))
            z = _as_bits(self._inverse.z_output(self._position[qubit]))
            y = _times((x[0], x[1], x[2] + 1), z)
            self._generators[qubit] = {"I": (0, 0, 0), "X": x, "Y": y, "Z": z}
        return self._generators[qubit]


def _stim() -> Any:
    try:
        import stim
    except ImportError as error:
        advice = _checks.install_advice("circuits")
        raise ImportError(
            f"The method for Clifford circuits needs Stim. {advice}", name="stim"
        ) from error
    return stim


def _times(left: Pauli, right: Pauli) -> Pauli:
    swaps = (left[1] & right[0]).bit_count()
    return left[0] ^ right[0], left[1] ^ right[1], left[2] + right[2] + 2 * swaps


def _as_bits(string: Any) -> Pauli:
    xs, zs = string.to_numpy(bit_packed=True)
    x, z = int.from_bytes(xs.tobytes(), "little"), int.from_bytes(zs.tobytes(), "little")
    return x, z, (x & z).bit_count() + (2 if string.sign == -1 else 0)


def _width(transfer: Array) -> int:
    return (len(transfer).bit_length() - 1) // 2


def _embedded(transfer: Array, positions: Sequence[int], width: int) -> Array:
    """A transfer matrix on some of `width` qubits, the first of which is the least significant."""
    order = [*positions, *(qubit for qubit in range(width) if qubit not in positions)]
    digits = np.arange(4**width)[:, None] >> 2 * np.array(order) & 3
    places = digits @ 4 ** np.arange(width)
    return np.kron(np.eye(4**width // len(transfer)), transfer)[np.ix_(places, places)]


def _rounded(rotation: Array) -> bytes:
    return (rotation.round(9) + 0.0).tobytes()


def _is_clifford(transfer: Array) -> bool:
    return bool(abs(transfer - transfer.round()).max() < _TOLERANCE)


def _split(transfer: Array) -> tuple[dict[tuple[int, ...], Array], Array]:
    """Write a transfer matrix as rotations, by the qubits that they act on, after a Clifford."""
    if _is_clifford(transfer):
        return {}, transfer.round()
    width, clifford = _width(transfer), transfer
    rotations: dict[tuple[int, ...], Array] = {}
    for qubit in range(width):
        # If the rest is a Clifford, three strings are taken to operators on this qubit alone.
        rows = transfer[np.arange(1, 4) * 4**qubit]
        axes = rows[:, np.sum(rows**2, axis=0) > 1 - _TOLERANCE**2]
        if axes.shape != (3, 3):
            return {tuple(range(width)): transfer}, np.eye(len(transfer))
        if not _is_clifford(axes):
            left, _, right = np.linalg.svd(axes * np.sign(np.linalg.det(axes)))
            rotations[(qubit,)] = scipy.linalg.block_diag(1, left @ right)
            clifford = _embedded(rotations[(qubit,)].T, [qubit], width) @ clifford
    return rotations, clifford.round()


def _inverse_tableau(clifford: Array) -> Any:
    stim, width = _stim(), _width(clifford)

    def image(letter: int, qubit: int) -> Any:
        row = clifford[letter * 4**qubit]
        index = int(abs(row).argmax())
        return stim.PauliString(
            ("+" if row[index] > 0 else "-") + paulis.labels(width)[index][::-1]
        )

    xs, zs = ([image(letter, qubit) for qubit in range(width)] for letter in (1, 3))
    return stim.Tableau.from_conjugated_generators(xs=xs, zs=zs)
