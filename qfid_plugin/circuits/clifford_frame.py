"""Every error of a Clifford circuit, pulled back to the start, where it is a Pauli string.

Stim does the propagation. A single-qubit gate that is no Clifford is carried along beside the
tableau, so that angles which cancel or add up to a Clifford before they matter do no harm.
"""

from collections.abc import Sequence
from functools import cache, cached_property, reduce
from itertools import permutations, product
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .. import _checks
from .._types import Array
from ..problem.structure import NotApplicable
from . import paulis
from .gate_errors import GateErrors
from .gate_response import GateResponse
from .locations import Location

# An angle typed to five digits still counts as a multiple of π/2.
_TOLERANCE = 1e-4
#: i^power · X^x · Z^z, as `(x, z, power)` with one bit for each qubit.
Pauli = tuple[int, int, int]


class ErrorKind(NamedTuple):
    """Locations whose errors have the same form, in terms of the strings that are pulled back.

    Attributes:
        strings: Those strings, on the location's qubits.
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
        self._errors, self._width = errors, len(errors.qubits)
        frame = _Frame(errors.qubits, label)
        kinds: dict[Any, ErrorKind] = {}
        self.group_of = {0: 0}
        #: The Z part of each term, which gives its sign on the states other than the initial one.
        self.z_parts: list[int] = []
        groups, powers, bounds = list[int](), list[int](), [0]
        for index, location in enumerate(errors.locations):
            if location.operation is not None and location.response is not None:
                frame.apply(
                    location.response, location.qubits, errors.operations[location.operation].name
                )
            relaxes = errors.relaxes(location)
            if location.paulis or relaxes:
                pending = tuple(frame.pending[qubit] for qubit in location.qubits)
                if (form := (location.response, location.paulis, relaxes, pending)) not in kinds:
                    kinds[form] = _error_kind(location, relaxes, frame.rotation(pending))
                kind = kinds[form]
                kind.locations.append(index)
                kind.first_terms.append(len(groups))
                for x, z, power in frame.pulled_back(location.qubits, kind.strings):
                    key = x if label is not None else x | z << self._width
                    groups.append(self.group_of.setdefault(key, len(self.group_of)))
                    powers.append(power)
                    self.z_parts.append(z)
            bounds.append(len(groups))
        self.kinds, self.keys = list(kinds.values()), list(self.group_of)
        self.groups = np.array(groups, dtype=int)
        self.phases = np.array([1, 1j, -1, -1j])[np.array(powers, dtype=int) % 4]
        #: The terms of location i are `bounds[i]` to `bounds[i + 1]`.
        self.bounds = np.array(bounds)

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
    mixing = rotation.T[:, paulis.positions(location.paulis)]
    needed, jumps, numbers = np.any(abs(mixing) > 1e-10, axis=1), None, None
    if relaxes and (response := location.response) is not None:
        jumps = rotation.T @ response.jumps @ rotation
        needed |= np.any(abs(jumps) > 1e-10, axis=(0, 1, 2))
        jumps = jumps[:, :, needed][..., needed]
        means = np.diff(response.edges) @ response.controls[: response.width]
        numbers = (means @ rotation)[:, needed]
    strings = tuple(np.array(paulis.labels(len(location.qubits)))[needed].tolist())
    return ErrorKind(strings, mixing[needed], jumps, numbers, [], [])


class _Frame:
    """The circuit so far: a Clifford, and then a pending rotation of each qubit."""

    def __init__(self, qubits: Sequence[int], label: str | None) -> None:
        stim = _stim()
        self._position = {qubit: index for index, qubit in enumerate(qubits)}
        self._inverse = stim.Tableau(len(qubits))
        for index, bit in enumerate(reversed(label or "")):
            if bit == "1":
                self._inverse.prepend(stim.Tableau.from_named_gate("X"), [index])
        #: Each qubit's pending rotation, as an index of `_rotations`.
        self.pending = dict.fromkeys(qubits, 0)
        self._rotations, self._index_of = [np.eye(4)], {_rounded(np.eye(4)): 0}
        self._unturned = set(() if label is None else qubits)
        self._steps: dict[Any, tuple[tuple[int, ...], Any]] = {}
        self._generators: dict[int, dict[str, Pauli]] = {}

    def rotation(self, pending: Sequence[int]) -> Array:
        return _on_each([self._rotations[index] for index in pending])

    def apply(self, gate: GateResponse, qubits: tuple[int, ...], name: str) -> None:
        if self._unturned:
            # On a basis state, a diagonal gate of any angle is only a phase.
            if self._unturned.issuperset(qubits) and _is_diagonal(gate.unitary):
                return
            self._unturned.difference_update(qubits)
        pending = tuple(self.pending[qubit] for qubit in qubits)
        if (gate, pending) not in self._steps:
            split = _split(
                paulis.transfer_matrix(gate.unitary), [self._rotations[i] for i in pending]
            )
            if split is None:
                raise NotApplicable(
                    f"it is not a Clifford circuit ({name!r} on the qubits {list(qubits)}, with "
                    "the rotations before it, is no Clifford gate)"
                )
            self._steps[gate, pending] = (
                tuple(map(self._indexed, split[0])),
                _inverse_tableau(split[1]),
            )
        after, inverse = self._steps[gate, pending]
        self._inverse.prepend(inverse, [self._position[qubit] for qubit in qubits])
        for qubit, index in zip(qubits, after, strict=True):
            self.pending[qubit] = index
            self._generators.pop(qubit, None)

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


def _on_each(rotations: Sequence[Array]) -> Array:
    """The tensor product, with the first qubit on the right."""
    return reduce(lambda right, left: np.kron(left, right), rotations)


def _rounded(rotation: Array) -> bytes:
    return (rotation.round(9) + 0.0).tobytes()


def _is_diagonal(matrix: Array) -> bool:
    return bool(abs(matrix.diagonal()).min() > 1 - 1e-14)


def _is_clifford(transfer: Array) -> bool:
    return bool(abs(transfer - transfer.round()).max() < _TOLERANCE)


def _split(gate: Array, pending: list[Array]) -> tuple[list[Array], Array] | None:
    """Write a gate after pending rotations as a Clifford before new ones, by transfer matrices."""
    width = len(pending)
    whole = gate @ _on_each(pending)
    if _is_clifford(whole):
        return [np.eye(4)] * width, whole.round()
    if width == 1:
        return [whole], np.eye(4)
    if not _is_clifford(gate):
        return None
    gate, after, absorbed = gate.round(), [], []
    for qubit, rotation in enumerate(pending):
        if (found := _passed_through(gate, width, qubit, rotation)) is None:
            return None
        after.append(found[0])
        absorbed.append(found[1])
    return after, gate @ _on_each(absorbed)


def _passed_through(
    gate: Array, width: int, qubit: int, rotation: Array
) -> tuple[Array, Array] | None:
    """Split a rotation into a Clifford and a part that is still on its qubit after the gate.

    Returns that part after the gate, and the Clifford.
    """
    if _is_clifford(rotation):
        return np.eye(4), rotation.round()

    def embedded(local: Array) -> Array:
        return np.kron(np.kron(np.eye(4 ** (width - 1 - qubit)), local), np.eye(4**qubit))

    own = np.arange(4) * 4**qubit
    for clifford in _single_qubit_cliffords():
        moved = gate @ embedded(rotation @ clifford.T) @ gate.T
        if abs(moved - embedded(local := moved[np.ix_(own, own)])).max() < _TOLERANCE:
            return local, clifford
    return None


@cache
def _single_qubit_cliffords() -> list[Array]:
    signed = (
        np.eye(4)[[0, *order]] * (1, *signs)
        for order, signs in product(permutations((1, 2, 3)), product((1, -1), repeat=3))
    )
    return [matrix for matrix in signed if np.linalg.det(matrix) > 0]


def _inverse_tableau(clifford: Array) -> Any:
    stim, width = _stim(), (len(clifford).bit_length() - 1) // 2

    def image(letter: int, qubit: int) -> Any:
        row = clifford[letter * 4**qubit]
        index = int(abs(row).argmax())
        return stim.PauliString(
            ("+" if row[index] > 0 else "-") + paulis.labels(width)[index][::-1]
        )

    xs, zs = ([image(letter, qubit) for qubit in range(width)] for letter in (1, 3))
    return stim.Tableau.from_conjugated_generators(xs=xs, zs=zs)
