"""T1 and T2 in a Clifford circuit, as rates between the initial state and each group's state.

The Pauli twirl of relaxation is right only to first order. Two things are added to it, which make
it right to second order wherever the qubit is entangled, and exact for a waiting GHZ state:

- The rates out of the initial state and back differ, since a qubit in |0⟩ does not decay.
- Without a jump, decay acts as exp(γt Z/4), a rotation by an imaginary angle. These angles add up
  within a group, as real ones do. The twirl holds each qubit's own square, which is taken out.
"""

from collections import defaultdict

import numpy as np

from .._types import Array
from .clifford_frame import ErrorKind, PulledBackErrors
from .gate_errors import GateErrors


class GroupRelaxation:
    """With it, F = exp(`log_fidelity`) · Π (1 − `contrast` · sin²|e|) over the groups.

    Attributes:
        losses: Each location's infidelity from T1 and T2, to first order.
        dephasing: Each term's probability of a flip from pure dephasing.
    """

    def __init__(self, errors: GateErrors, terms: PulledBackErrors) -> None:
        self._terms = terms
        self._out, self._back, self._bias, self._decay, self._omitted = np.zeros(
            (5, len(terms.keys))
        )
        self._damping = np.zeros(len(terms.keys), dtype=complex)
        self._own_damping: dict[tuple[int, int], complex] = defaultdict(complex)
        self._tilted = np.zeros(len(terms.keys))
        self.losses, self.dephasing = np.zeros(len(errors.locations)), np.zeros(len(terms.groups))
        for kind in terms.kinds:
            if kind.jumps is not None:
                self._add(
                    kind, np.array([errors.relaxation(errors.locations[i]) for i in kind.locations])
                )
        total = self._out + self._back
        flipped = self._out * -np.expm1(-total) / np.where(total > 0, total, 1)
        # Past this the fidelity is 0 in any case, and sinh would overflow.
        lost = flipped - np.sinh(np.minimum(abs(self._damping), 300)) ** 2
        lost = np.minimum(lost, 1 - 1e-12)
        own = abs(np.array(list(self._own_damping.values())))
        self.contrast = (1 - 2 * flipped) / (1 - lost)
        self.log_fidelity = float(
            np.log1p(-lost).sum() - 2 * np.sum(np.logaddexp(own, -own) - np.log(2))
        )

    def _add(self, kind: ErrorKind, strengths: Array) -> None:
        """`strengths` is `(locations, qubits, 2)`: rate times duration, of decay and dephasing."""
        assert kind.jumps is not None
        assert kind.numbers is not None
        terms = np.add.outer(kind.first_terms, np.arange(len(kind.strings)))
        groups, phases = self._terms.groups[terms], self._terms.phases[terms]
        for qubit, (decay, dephasing) in enumerate(kind.jumps):
            for chi, strength in zip((decay, dephasing), strengths[:, qubit].T, strict=True):
                self._add_flips(chi, strength, groups, phases, kind.locations)
            self.dephasing[terms] += np.outer(strengths[:, qubit, 1], dephasing.diagonal().real)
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
        amounts *= together & (groups[:, p] > 0)
        np.add.at(self._out, groups[:, p], (amounts * turns).real)
        np.add.at(self._back, groups[:, p], (amounts * turns.conj()).real)
        np.add.at(self._bias, groups[:, p], abs(amounts.imag * turns.imag))
        self.losses[locations] += (amounts * turns).real.sum(axis=1)

    def _add_tilts(self, amounts: Array, first: Array, second: Array) -> None:
        """Jumps about a tilted axis belong to two groups at once. The rows are locations."""
        rows, columns = np.nonzero((first != second) & (first > 0))
        count = len(self._tilted)
        # A location's terms may cancel, so they are summed first.
        keys = (rows * count + first[rows, columns]) * count + second[rows, columns]
        distinct, places = np.unique(keys, return_inverse=True)
        sums = np.zeros(len(distinct), dtype=complex)
        np.add.at(sums, places, amounts[rows, columns])
        np.add.at(self._tilted, distinct // count % count, abs(sums))

    def _add_damping(
        self, chi: Array, number: Array, strength: Array, groups: Array, phases: Array
    ) -> None:
        flips = chi.diagonal().real
        np.add.at(self._decay, groups, np.outer(strength, flips) * (groups > 0))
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
        third_order = np.maximum(self._decay - self._bias, 0) ** 3
        tilt = self._tilted * (self._tilted + 2 * turned)
        return float(np.sum(order + 2 * self._omitted * drift + 4 * third_order + tilt))
