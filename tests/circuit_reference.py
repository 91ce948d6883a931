"""A circuit under constant noise fields, from the manual's words and without qfid_plugin.

Gates start as soon as they can and are the rectangular pulses of the manual's table. Virtual Z
rotations act on the state at once. The mean over the fields is a Gauss-Hermite sum.
"""

import itertools
from collections import defaultdict
from math import pi
from typing import NamedTuple

import numpy as np
from qiskit.circuit.library import SGate
from qiskit.quantum_info import Operator

ONE, X, Z, N = np.eye(2), np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.diag([0, 1])
# Each segment's share of the time and its generator, with the gate's first qubit on the right.
SEGMENTS = {
    "x": [(1, pi / 2 * X)],
    "sx": [(1, pi / 4 * X)],
    "cz": [(1, pi * np.kron(N, N))],
    "cx": [(1, pi / 2 * np.kron(X, N))],
    "ecr": [
        (0.45, pi / 8 * np.kron(X, Z)),
        (0.1, pi / 2 * np.kron(ONE, X)),
        (0.45, -pi / 8 * np.kron(X, Z)),
    ],
}


class Field(NamedTuple):
    """One normal variable, which is the detuning or the amplitude error of all of `qubits`."""

    kind: str
    qubits: tuple[int, ...]
    sigma: float


def quadrature(sigmas, order=9):
    """The fields at each node, and its weight."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    picks = np.array(list(itertools.product(range(order), repeat=len(sigmas))), dtype=int)
    return nodes[picks] * sigmas, np.prod(weights[picks] / weights.sum(), axis=1)


def infidelity_moments(noisy, ideal, weights):
    """The mean and spread of 1 − F between stacked columns and `ideal`; a state is one column."""
    overlaps, k = ideal.conj().T @ noisy, ideal.shape[1]
    squares = abs(np.trace(overlaps, axis1=1, axis2=2)) ** 2 + (abs(overlaps) ** 2).sum(axis=(1, 2))
    losses = 1 - squares / (k * (k + 1))
    mean = weights @ losses
    return mean, np.sqrt(weights @ (losses - mean) ** 2)


class PlayedCircuit:
    """`samples(name, qubits)` is the length of a gate or a measurement; delays are in samples."""

    def __init__(self, circuit, qubits, dt, samples):
        self.qubits, self.dt = list(qubits), dt
        self.pulses, self.turns, self.read_out = [], defaultdict(list), {}
        clock, gate_stops, delay_stops = defaultdict(int), [0], []
        for item in circuit.data:
            name, wires = item.name, tuple(circuit.find_bit(bit).index for bit in item.qubits)
            start = stop = max(clock[wire] for wire in wires)
            if name == "delay":
                stop += item.operation.duration
                delay_stops += [stop] * (wires[0] in self.qubits)
            elif name == "measure":
                stop += samples(name, wires)
                self.read_out[wires[0]] = start
            elif name == "rz":
                self.turns[start].append(self.on(wires, item.operation))
                gate_stops.append(stop)
            elif name != "barrier":
                stop += samples(name, wires)
                self._play(name, wires, start, stop)
                gate_stops.append(stop)
            clock.update(dict.fromkeys(wires, stop))
        self.duration = max(gate_stops + (list(self.read_out.values()) or delay_stops))

    def _play(self, name, wires, start, stop):
        segments = SEGMENTS.get(name, [])
        # Each segment has one sample, and its share of the rest.
        shares = np.cumsum([0] + [share for share, _ in segments])
        edges = [
            start + round(s * (stop - start - len(segments))) + i for i, s in enumerate(shares)
        ]
        for (left, right), (_, generator) in zip(itertools.pairwise(edges), segments, strict=True):
            rate = self.on(wires, generator) / ((right - left) * self.dt)
            self.pulses.append((left, right, wires[0], rate))
        if name == "cx":
            self.turns[stop].append(self.on(wires[:1], SGate()))

    def on(self, wires, matrix):
        everything = Operator(np.eye(2 ** len(self.qubits)))
        return everything.compose(Operator(matrix), [self.qubits.index(w) for w in wires]).data

    def evolve(self, columns, fields=(), values=((),), zz=None):
        """What becomes of `columns` for each row of `values`."""
        values, numbers = np.array(values), {qubit: self.on([qubit], N) for qubit in self.qubits}
        edges = {0, self.duration, *self.turns, *self.read_out.values()}
        edges = sorted(edges.union(*(pulse[:2] for pulse in self.pulses)))

        def error(kind, qubit):
            felt = [field.kind == kind and qubit in field.qubits for field in fields]
            return (values @ np.array(felt, dtype=float))[:, None, None]

        for start, stop in zip(edges, [*edges[1:], self.duration], strict=True):
            for turn in self.turns.get(start, ()):
                columns = turn @ columns
            noisy = [q for q in self.qubits if start < self.read_out.get(q, self.duration)]
            H = np.zeros((len(values), *numbers[self.qubits[0]].shape), dtype=complex)
            for qubit in noisy:
                H += error("detuning", qubit) * numbers[qubit]
            for (first, second), rate in (zz or {}).items():
                if first in noisy and second in noisy:
                    H += rate * numbers[first] @ numbers[second]
            for left, right, driver, rate in self.pulses:
                if left <= start < right:
                    H += (1 + error("amplitude", driver)) * rate
            energies, vectors = np.linalg.eigh(H * (stop - start) * self.dt)
            turned = np.exp(-1j * energies)[..., None] * (vectors.conj().swapaxes(1, 2) @ columns)
            columns = vectors @ turned
        return columns

    def infidelity(self, columns, fields, zz=None):
        """The mean and the spread from shot to shot."""
        values, weights = quadrature([field.sigma for field in fields])
        noisy = self.evolve(columns, fields, values, zz)
        return infidelity_moments(noisy, self.evolve(columns)[0], weights)
