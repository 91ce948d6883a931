"""The Clifford group of one or two qubits, with each element as a shortest word in given gates.

Up to a phase, a Clifford is how it permutes the Pauli strings and their negatives. With K strings,
entry j < K of such a permutation is the image of string j, and entry j + K that of its negative.
"""

from functools import cache, reduce
from itertools import product

import numpy as np

from .._types import Array

#: The order of the group, by the dimension of its qubits.
ORDERS = {2: 24, 4: 11520}
_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# X and Z on each qubit. Their images fix a Clifford.
_GENERATORS = {2: [1, 3], 4: [1, 3, 4, 12]}
# Durations are compared in these parts of the longest, each of which outweighs any count of gates.
_TIME_PARTS, _PART = 10**9, 1000


@cache
def _strings(dim: int) -> Array:
    return np.array([reduce(np.kron, each) for each in product(_PAULIS, repeat=dim // 2)])


def nearest_clifford(block: Array) -> tuple[Array, float]:
    """A gate's permutation, and its average gate infidelity from that Clifford.

    `block` is the gate on the computational states, so leakage counts. The permutation is a
    Clifford only if the infidelity is small.
    """
    dim, strings = len(block), _strings(len(block))
    transfer = np.einsum("pab,qba->pq", strings, block @ strings @ block.conj().T).real / dim
    signed = np.vstack([transfer, -transfer])
    images = signed.argmax(axis=0)
    fidelity = (signed.max(axis=0).sum() / dim + transfer[0, 0]) / (dim + 1)
    return np.r_[images, (images + dim**2) % (2 * dim**2)].astype(np.uint8), float(1 - fidelity)


class CliffordGroup:
    """All products of some Cliffords, each as its quickest word, and then as the fewest gates.

    Args:
        gates: `(gates, 2K)`: their permutations.

    Attributes:
        elements: The permutations, in an order that depends only on the group.
        last_gates: The gate that ends each element's word, or −1 for the identity.
    """

    def __init__(self, gates: Array, durations: Array, dim: int) -> None:
        self._dim, identity = dim, np.arange(2 * dim**2, dtype=np.uint8)[None]
        self._index = np.full((2 * dim**2) ** len(_GENERATORS[dim]), -1, dtype=np.int32)
        layers, layer = [], identity
        while len(layer):
            self._index[self._keys(layer)] = 0
            layers.append(layer)
            products = gates[:, layer].reshape(-1, layer.shape[1])
            keys, first = np.unique(self._keys(products), return_index=True)
            layer = products[first[self._index[keys] < 0]]
        found = np.vstack(layers)
        self.elements = found[np.argsort(self._keys(found))]
        self._index[self._keys(self.elements)] = np.arange(len(found))
        self.identity = int(self.index(identity)[0])
        costs = 1 + _PART * np.round(durations / (durations.max() or 1) * _TIME_PARTS).astype(int)
        self._previous, self.last_gates = self._shortest_paths(gates, costs)

    def _keys(self, permutations: Array) -> Array:
        images = permutations[:, _GENERATORS[self._dim]]
        return images @ permutations.shape[1] ** np.arange(images.shape[1])

    def index(self, permutations: Array) -> Array:
        """Where each row stands in `elements`."""
        return self._index[self._keys(permutations)]

    def _shortest_paths(self, gates: Array, costs: Array) -> tuple[Array, Array]:
        """By Bellman and Ford: the element and the gate from which each is reached."""
        size = len(self.elements)
        totals, (previous, last) = np.full(size, 2**62), np.full((2, size), -1)
        totals[self.identity], changed = 0, True
        moves = [self.index(gate[self.elements]) for gate in gates]
        while changed:
            changed = False
            for gate, (reached, cost) in enumerate(zip(moves, costs, strict=True)):
                better = np.flatnonzero(totals + cost < totals[reached])
                totals[reached[better]] = totals[better] + cost
                previous[reached[better]], last[reached[better]] = better, gate
                changed |= bool(len(better))
        return previous, last

    def word(self, element: int) -> list[int]:
        """The gates that make an element, in the order in which they are played."""
        backwards = []
        while element != self.identity:
            backwards.append(int(self.last_gates[element]))
            element = int(self._previous[element])
        return backwards[::-1]

    def inverses(self, rows: Array, after_each: Array) -> Array:
        """For each row of elements, the one that undoes them, each followed by a permutation."""
        totals = np.tile(self.elements[self.identity], (len(rows), 1))
        followed = after_each[self.elements]
        for column in rows.T:
            totals = followed[column[:, None], totals]
        return self.index(np.argsort(totals, axis=1))
