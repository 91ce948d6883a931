"""T1 and T2 in a Clifford circuit, as rates between the initial state and each group's state.

The Pauli twirl of relaxation is right only to first order. Two things are added to it, which make
it right to second order wherever the qubit is entangled, and exact for a waiting GHZ state:

- The rates out of the initial state and back differ, since a qubit in |0⟩ does not decay.
- Without a jump, decay acts as exp(γt Z/4), a rotation by an imaginary angle. These angles add up
  within a group, as real ones do. The twirl holds each qubit's own square, which is taken out.
"""

from collections import defaultdict

import numpy as np
import scipy.sparse

from ..._types import Array
from ..errors.gate_errors import GateErrors
from .clifford_frame import ErrorKind, PulledBackErrors

# The third order of decay is examined in at most this many groups, where it flips this often.
_SEARCHED_GROUPS, _STRONG_DECAY = 400, 0.01


class GroupRelaxation:
    """With it, F = exp(`log_fidelity`) · Π (1 − `contrast` · sin²|e|) over the groups.

    Attributes:
        losses: Each location's infidelity from T1 and T2, to first order.
        dephasing: Each term's probability of a flip from pure dephasing.
    """

    def __init__(self, errors: GateErrors, terms: PulledBackErrors) -> None:
        self._terms = terms
        self._out, self._back, self._bias, self._omitted = np.zeros((4, len(terms.keys)))
        #: The group, the qubit and the probability of each flip that a decay causes.
        self._decays = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        self._damping = np.zeros(len(terms.keys), dtype=complex)
        self._own_damping: dict[tuple[int, int], complex] = defaultdict(complex)
        #: The two groups of each tilted jump, as first · groups + second, and its size.
        self._tilts = [(np.zeros(0, int), np.zeros(0))]
        #: The imaginary angle from dephasing that is partly harmless, as that of a target is.
        self._partial = np.zeros(len(terms.keys), dtype=complex)
        self.losses, self.dephasing = np.zeros(len(errors.locations)), np.zeros(len(terms.groups))
        for kind in terms.kinds:
            if kind.jumps is not None:
                own = [errors.locations[index] for index in kind.locations]
                qubits = np.array([location.qubits for location in own])
                self._add(kind, qubits, np.array(list(map(errors.relaxation, own))))
        total = self._out + self._back
        flipped = self._out * -np.expm1(-total) / np.where(total > 0, total, 1)
        # Past this the fidelity is 0 in any case, and sinh would overflow.
        lost = flipped - np.sinh(np.minimum(abs(self._damping), 300)) ** 2
        lost = np.minimum(lost, 1 - 1e-12)
        alone = abs(np.array(list(self._own_damping.values())))
        self.contrast = (1 - 2 * flipped) / (1 - lost)
        self.log_fidelity = float(
            np.log1p(-lost).sum() - 2 * np.sum(np.logaddexp(alone, -alone) - np.log(2))
        )

    def _add(self, kind: ErrorKind, qubits: Array, strengths: Array) -> None:
        """`strengths` is `(locations, qubits, 2)`: rate times duration, of decay and dephasing."""
        assert kind.jumps is not None
        assert kind.numbers is not None
        terms = np.add.outer(kind.first_terms, np.arange(len(kind.strings)))
        groups, phases = self._terms.groups[terms], self._terms.phases[terms]
        for qubit, (decay, dephasing) in enumerate(kind.jumps):
            for chi, strength in zip((decay, dephasing), strengths[:, qubit].T, strict=True):
                self._add_flips(chi, strength, groups, phases, kind.locations)
            self.dephasing[terms] += np.outer(strengths[:, qubit, 1], dephasing.diagonal().real)
            flips = np.outer(strengths[:, qubit, 0], decay.diagonal().real) * (groups > 0)
            owners = np.repeat(qubits[:, qubit], groups.shape[1])
            self._decays.append((groups.ravel(), owners, flips.ravel()))
            self._add_damping(decay, kind.numbers[qubit], strengths[:, qubit, 0], groups, phases)

    def _add_flips(
        self, chi: Array, strength: Array, groups: Array, phases: Array, locations: list[int]
    ) -> None:
        p, q = np.nonzero(abs(chi) > 1e-10)
        amounts, turns = np.outer(strength, chi[p, q]), phases[:, p] * phases[:, q].conj()
        together = groups[:, p] == groups[:, q]
        # A decay, whose χ is complex, also drives the state one way: that about doubles its effect.
        weight = 2 if chi.imag.any() else 1
        self._add_tilts(weight * amounts.real * turns, groups[:, p], groups[:, q])
        if weight == 1:
            np.add.at(self._partial, groups[:, p], amounts * turns * (groups[:, q] == 0))
        amounts *= together & (groups[:, p] > 0)
        np.add.at(self._out, groups[:, p], (amounts * turns).real)
        np.add.at(self._back, groups[:, p], (amounts * turns.conj()).real)
        np.add.at(self._bias, groups[:, p], abs(amounts.imag * turns.imag))
        self.losses[locations] += (amounts * turns).real.sum(axis=1)

    def _add_tilts(self, amounts: Array, first: Array, second: Array) -> None:
        """Jumps about a tilted axis belong to two groups at once. The rows are locations."""
        rows, columns = np.nonzero((first != second) & (first > 0))
        count = len(self._out)
        # A location's terms may cancel, so they are summed first.
        keys = (rows * count + first[rows, columns]) * count + second[rows, columns]
        distinct, places = np.unique(keys, return_inverse=True)
        sums = np.zeros(len(distinct), dtype=complex)
        np.add.at(sums, places, amounts[rows, columns])
        self._tilts.append((distinct % count**2, abs(sums)))

    def _add_damping(
        self, chi: Array, number: Array, strength: Array, groups: Array, phases: Array
    ) -> None:
        flips = chi.diagonal().real
        angles = np.outer(strength, number / 2) * (groups > 0)
        # On an unentangled qubit the jumps undo the imaginary angle, and the twirl is enough.
        unentangled = np.any(groups[:, flips > 1e-10] == 0, axis=1)
        np.add.at(self._omitted, groups[unentangled], abs(angles[unentangled]))
        groups, phases, strength = (each[~unentangled] for each in (groups, phases, strength))
        np.add.at(self._damping, groups, angles[~unentangled] * phases)
        p, q = np.nonzero(abs(chi.imag) > 1e-10)
        own = np.outer(strength, chi.imag[p, q]) * phases[:, q] * phases[:, p].conj()
        ordered = groups[:, p] < groups[:, q]
        pairs = zip(groups[:, p][ordered].tolist(), groups[:, q][ordered].tolist(), strict=True)
        for pair, value in zip(pairs, own[ordered].tolist(), strict=True):
            self._own_damping[pair] += value

    def log_error(self, angles: Array) -> float:
        """The size of the terms of log F that are left out. `angles` is `(groups, paths)`."""
        turned = np.mean(np.sin(abs(angles)) ** 2, axis=1)
        # The order in time matters between unequal rates, and between those and a rotation.
        order = np.minimum(self._out * self._back / 2, self._bias * (self._out + self._back))
        order += 2 * np.minimum(self._bias, 1) * turned
        drift = np.tanh(abs(self._damping)) + np.minimum(abs(angles.mean(axis=1)), 1)
        total = np.sum(order + 2 * (self._omitted + 2 * abs(self._partial)) * drift)
        return float(total + self._third_order() + self._tilt_error(turned))

    def _third_order(self) -> float:
        """That of decay, which is exact for a qubit whose jumps keep to the same two groups."""
        keys = self._terms.keys
        groups, qubits, flips = map(np.concatenate, zip(*self._decays, strict=True))
        shape = (len(keys), qubits.max(initial=0) + 1)
        by_qubit = scipy.sparse.csr_array((flips, (groups, qubits)), shape=shape)
        decay = np.maximum(by_qubit.sum(axis=1) - self._bias, 0)
        alone = by_qubit.max(axis=1).toarray().ravel()
        steady = np.zeros(len(keys))
        sizes = np.abs(list(self._own_damping.values()))
        np.maximum.at(steady, np.array(list(self._own_damping), int).ravel(), np.repeat(sizes, 2))
        largest = np.argsort(-decay)[:_SEARCHED_GROUPS]
        strong = largest[decay[largest] > _STRONG_DECAY]
        exact = np.zeros(len(keys))
        exact[strong] = np.minimum(steady, np.minimum(alone, decay))[strong]
        # A group may collect from many qubits, but the order is that of one of them or of a pair.
        third = 4 * (decay - exact) @ np.minimum(decay, 2 * alone) ** 2
        # The jumps of three qubits may undo each other, as on a GHZ state of that size.
        size_of = {keys[group]: float(decay[group]) for group in largest}
        for group in strong:
            others = (size * size_of.get(keys[group] ^ key, 0) for key, size in size_of.items())
            third += 4 * exact[group] * max(others)
        # So may those of all the qubits, each of which has two groups.
        jumps = -np.expm1(-4 * exact[exact > 0])
        return float(third + np.sqrt(np.prod(jumps)) * (len(jumps) >= 8))

    def _tilt_error(self, turned: Array) -> float:
        """A tilted jump is undone by one of the same two groups, or by a rotation of each."""
        codes, sizes = map(np.concatenate, zip(*self._tilts, strict=True))
        pairs, places = np.unique(codes, return_inverse=True)
        tilted, (first, second) = np.bincount(places, sizes), np.divmod(pairs, len(turned))
        both = np.where(second > 0, np.sqrt(turned[first] * turned[second]), turned[first])
        return float(tilted @ (tilted + 2 * both))
