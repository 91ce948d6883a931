"""The state space of the simulated qubits, in Qiskit's order, and its static operators."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from ..._types import Array
from ..device.device import Device
from ..device.device_parts import Channel

MAX_DIM = 729
# A dressed state with less than this of its bare state has no clear label.
_LEAST_OVERLAP = 0.75


class Register:
    """The first qubit is the least significant. Matrices are in the device's `basis`."""

    def __init__(self, device: Device, qubits: Sequence[int]) -> None:
        self.device, self.qubits = device, tuple(qubits)
        self.dims = [device._sites[qubit].levels for qubit in reversed(self.qubits)]
        self.dim = math.prod(self.dims)
        if self.dim > MAX_DIM:
            raise ValueError(
                f"Simulating {len(self.qubits)} qubits takes more states than the limit of "
                f"{MAX_DIM}. Pass qubits='active' or a list of qubits, or use fewer levels."
            )
        for qubit in self.qubits:
            device._sites[qubit].require_usable()
            device._sites[qubit].require_anharmonicity(qubit)
        digits = np.unravel_index(np.arange(self.dim), self.dims)
        #: Each qubit's level in each basis state.
        self.levels = dict(zip(reversed(self.qubits), digits, strict=True))
        self.computational = np.flatnonzero(np.max(digits, axis=0) < 2)
        self._couplings = {p: j for p, j in device._couplings.items() if set(p) <= set(qubits)}

    @cached_property
    def clusters(self) -> list[list[int]]:
        """Groups of qubits that couplings join."""
        if not self._couplings:
            return [[qubit] for qubit in self.qubits]
        joined = [[(q, r) in self._couplings for q in self.qubits] for r in self.qubits]
        count, labels = connected_components(np.array(joined), directed=False)
        return [[self.qubits[i] for i in np.flatnonzero(labels == n)] for n in range(count)]

    def number(self, qubit: int) -> Array:
        return self._in_basis(np.diag(self.levels[qubit].astype(float)))

    def lowering(self, qubit: int) -> Array:
        return self._in_basis(self._bare_lowering(qubit))

    def drive(self, channel: Channel) -> Array:
        """A, such that a sample d on resonance adds (d·A + conj(d)·A†)/2 to H."""
        return np.sum([rabi * self.lowering(qubit) for qubit, rabi in channel.drives], axis=0)

    def static(self, frame: Mapping[int, float]) -> Array:
        """H without drives, in a frame that turns the qubits of each cluster alike."""
        bare = np.sum([self._bare_static(c, frame[c[0]]) for c in self.clusters], axis=0)
        matrix = self._in_basis(bare)
        return matrix if self._dressed is None else np.diag(matrix.diagonal())

    def _bare_lowering(self, qubit: int) -> Array:
        stride = math.prod(self.dims[len(self.dims) - self.qubits.index(qubit) :])
        return np.diag(np.sqrt(self.levels[qubit][stride:]), stride)

    def _bare_static(self, cluster: list[int], frame: float) -> Array:
        matrix = np.zeros((self.dim, self.dim))
        for qubit in cluster:
            site, n = self.device._sites[qubit], self.levels[qubit]
            detuning = (site.frequency or 0.0) - frame
            matrix += np.diag(detuning * n + (site.anharmonicity or 0.0) * n * (n - 1) / 2)
        for (first, second), strength in self._couplings.items():
            if first in cluster:
                hop = self._bare_lowering(first).T @ self._bare_lowering(second)
                matrix += strength * (hop + hop.T)
        return matrix

    def _in_basis(self, bare: Array) -> Array:
        return bare if self._dressed is None else self._dressed.T @ bare @ self._dressed

    @cached_property
    def _dressed(self) -> Array | None:
        """Column j is the eigenstate nearest to the bare state j."""
        if self.device.basis == "bare" or not self._couplings:
            return None
        vectors = np.eye(self.dim)
        for cluster in self.clusters:
            if len(cluster) > 1:
                vectors = vectors @ self._eigenstates(cluster)
        return vectors

    def _eigenstates(self, cluster: list[int]) -> Array:
        matrix = self._bare_static(cluster, self.device._sites[cluster[0]].frequency or 0.0)
        # Block by block, so that states which merely share an energy are not mixed.
        count, blocks = connected_components(matrix != 0, directed=False)
        vectors = np.zeros_like(matrix)
        for block in range(count):
            states = np.ix_(blocks == block, blocks == block)
            found = np.linalg.eigh(matrix[states])[1]
            found = found[:, linear_sum_assignment(found**2, maximize=True)[1]]
            vectors[states] = found * np.where(found.diagonal() < 0, -1, 1)
        overlap = (vectors.diagonal()[self.computational] ** 2).min()
        if overlap < _LEAST_OVERLAP:
            raise ValueError(
                f"The qubits {cluster} are too near resonance for their dressed states to be "
                f"labelled: one holds only {overlap:.0%} of its bare state. Give the Device "
                "basis='bare'."
            )
        return vectors
