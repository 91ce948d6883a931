"""The small channels that a noisy circuit is made of, and the Pauli strings that each one reaches.

A channel Λ has the Pauli transfer matrix R, with Λ(Q) = Σ_P R[P, Q] P. An observable that is pulled
back through it changes as P → Σ_Q R[P, Q] Q. Strings are numbered as in `paulis.labels`, so the
letter on a channel's qubit k is the digit k of that number in base 4.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...numerics.exponentials import expm1
from ..errors import paulis
from ..errors.gate_response import GateResponse

#: For each of some qubits, the letters that an observable may have there: 0 to 3 for I, X, Y, Z.
Letters = tuple[tuple[int, ...], ...]
# A smaller element of a transfer matrix is rounding error.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class FixedChannel:
    """A gate's unitary, or else the transfer matrix of a loss. It is the same on every path."""

    unitary: Array | None = None
    loss: Array | None = None
    _reached: dict[Letters, Letters | None] = field(default_factory=dict)

    @cached_property
    def transfer(self) -> Array:
        if self.unitary is not None:
            return paulis.transfer_matrix(self.unitary)
        assert self.loss is not None
        return self.loss

    def reach(self, letters: Letters) -> Letters | None:
        """The letters before the channel, or None if it leaves every such observable as it is."""
        if letters not in self._reached:
            strings = string_numbers(letters)
            rows = self.transfer[strings]
            changes = abs(rows - np.eye(len(self.transfer))[strings]).max() > _ROUNDING
            reached = np.flatnonzero(abs(rows).max(axis=0) > _ROUNDING).tolist()
            self._reached[letters] = _letters_of(reached or [0], len(letters)) if changes else None
        return self._reached[letters]


class ErrorRotation(NamedTuple):
    """exp(−i·share·Σ_j angles[rows][j]·strings[j]). It is `static` if no path changes it."""

    strings: tuple[str, ...]
    rows: slice
    static: bool = False
    share: float = 1.0

    def reach(self, letters: Letters) -> Letters | None:
        """As `FixedChannel.reach`, whatever the angles are."""
        return _reach_of_rotation(self.strings, letters)

    def unitaries(self, angles: Array) -> Array:
        own = angles[self.rows, :1] if self.static else angles[self.rows]
        return paulis.rotations(self.strings, self.share * own)


Channel = FixedChannel | ErrorRotation


@cache
def string_numbers(letters: Letters) -> Array:
    """The strings that these letters make, with the first qubit's letter changing fastest."""
    weighted = ([letter << 2 * k for letter in own] for k, own in enumerate(letters))
    return np.array([sum(digits) for digits in product(*list(weighted)[::-1])])


def _letters_of(strings: Sequence[int], width: int) -> Letters:
    return tuple(tuple(sorted({each >> 2 * k & 3 for each in strings})) for k in range(width))


@lru_cache(maxsize=2**14)
def _reach_of_rotation(generators: tuple[str, ...], letters: Letters) -> Letters | None:
    """A generator G turns a string P towards GP if the two anticommute, and else leaves it."""
    numbers, shifts = paulis.positions(generators), 2 * np.arange(len(letters))[:, None, None]
    strings, turned = string_numbers(letters), False
    while True:
        own, other = strings[:, None] >> shifts & 3, numbers >> shifts & 3
        anticommute = np.sum((own != other) & (own > 0) & (other > 0), axis=0) % 2 == 1
        turned = turned or bool(anticommute.any())
        # Up to a phase, the product of two strings is the exclusive or of their numbers.
        wider = np.union1d(strings, (strings[:, None] ^ numbers)[anticommute])
        if len(wider) == len(strings):
            return _letters_of(strings.tolist(), len(letters)) if turned else None
        strings = wider


def transfer_matrices(unitaries: Array) -> Array:
    """`paulis.transfer_matrix` of a stack, by two large products instead of many small ones."""
    count, dim, _ = unitaries.shape
    if count == 1:
        return _transfer_matrix(unitaries.astype(complex).tobytes(), dim)[None]
    basis = paulis.matrices(paulis.labels(dim.bit_length() - 1)).reshape(dim**2, -1)
    both_sides = unitaries[:, :, None, :, None] * unitaries.conj()[:, None, :, None, :]
    images = (both_sides.reshape(-1, dim**2) @ basis.T).reshape(count, dim**2, -1)
    traces = images.swapaxes(1, 2).reshape(-1, dim**2) @ basis.conj().T
    return traces.real.reshape(images.shape).swapaxes(1, 2) / dim


@lru_cache(maxsize=256)
def _transfer_matrix(unitary: bytes, dim: int) -> Array:
    return paulis.transfer_matrix(np.frombuffer(unitary, complex).reshape(dim, dim))


def relaxation_generators(response: GateResponse, begin: float, end: float) -> Array:
    """`(qubits, 2, 4^k, 4^k)`: the transfer matrices' generators for decay and for dephasing.

    They hold from the fraction `begin` of a gate to `end`, at a rate of one per duration of the
    gate, and act after the whole gate, like all its errors.
    """
    operators = np.stack([response.lowering, response.controls[: response.width]], axis=1)
    weights = np.diff(np.clip(response.edges, begin, end))[:, None]
    chi = (operators * weights).swapaxes(2, 3) @ operators.conj()
    basis = paulis.matrices(paulis.labels(response.width))
    # The dissipator is Σ_P (P ρ A_P − {A_P P, ρ}/2), with A_P = Σ_Q χ[P, Q] Q.
    right = np.tensordot(chi, basis, 1)
    jumps = np.einsum("pab,...pcd->...adbc", basis, right, optimize=True)
    images = np.einsum("...adbc,qbc->...qad", jumps, basis, optimize=True)
    decay = (right @ basis).sum(axis=2)[:, :, None]
    return paulis.coefficients(images - (decay @ basis + basis @ decay) / 2).real.swapaxes(2, 3)


def loss_channel(generator: Array) -> FixedChannel:
    return FixedChannel(loss=expm1(generator) + np.eye(len(generator)))
