"""A circuit's density matrix under stepwise noise, `zz`, T1 and T2, without qfid_plugin."""

import itertools

import numpy as np
import scipy.sparse
from circuit_reference import N, PlayedCircuit, X, Z
from scipy.sparse.linalg import expm_multiply

DT = 1e-9
SAMPLES = {"x": 20, "sx": 20, "rx": 20, "rzz": 30, "cz": 40, "cx": 50, "ecr": 60, "measure": 100}
DURATIONS = {name: count * DT for name, count in SAMPLES.items()}
_GENERATORS = {"rx": X / 2, "rzz": np.kron(Z, Z) / 2}
_LOWERING = np.array([[0, 1], [0, 0]])


class LossyCircuit(PlayedCircuit):
    """All of a circuit's qubits, with the gate times of `SAMPLES`."""

    def __init__(self, circuit):
        self._angles = (item.params[0] for item in circuit.data if item.name in _GENERATORS)
        super().__init__(circuit, range(circuit.num_qubits), DT, lambda name, _: SAMPLES[name])

    def _play(self, name, wires, start, stop):
        if name not in _GENERATORS:
            return super()._play(name, wires, start, stop)
        rate = next(self._angles) * self.on(wires, _GENERATORS[name]) / ((stop - start) * DT)
        return self.pulses.append((start, stop, wires[0], rate))

    def density_matrix(self, fields=None, step=10**9, zz=None, t1=None, t2=None):
        """`fields[kind, qubit]` lists values that are each held for `step` samples."""
        fields, dim = fields or {}, 2 ** len(self.qubits)
        numbers = [self.on([qubit], N) for qubit in self.qubits]
        edges = {*range(0, self.duration, step), self.duration, *self.turns}
        edges = sorted(edges.union(self.read_out.values(), *(pulse[:2] for pulse in self.pulses)))
        one, rho = np.eye(dim), np.diag(np.eye(dim, dtype=complex)[0])

        def both(left, right):
            return scipy.sparse.kron(left, right.T, "csr")

        def dissipator(jump):
            loss = jump.conj().T @ jump
            return both(jump, jump.conj().T) - (both(loss, one) + both(one, loss)) / 2

        losses = [
            dissipator(self.on([q], _LOWERING)) / t1[q]
            + dissipator(numbers[q]) * (2 / t2[q] - 1 / t1[q])
            for q in (self.qubits if t1 else ())
        ]
        for start, stop in itertools.pairwise([*edges, self.duration]):
            for turn in self.turns.get(start, ()):
                rho = turn @ rho @ turn.conj().T
            if start == stop:
                break
            now = {key: values[start // step] for key, values in fields.items()}
            noisy = [q for q in self.qubits if start < self.read_out.get(q, self.duration)]
            H = sum((now.get(("detuning", q), 0) * numbers[q] for q in noisy), 0j * one)
            for (first, second), rate in (zz or {}).items():
                H += rate * (first in noisy and second in noisy) * numbers[first] @ numbers[second]
            for left, right, driver, rate in self.pulses:
                H += (left <= start < right) * (1 + now.get(("amplitude", driver), 0)) * rate
            generator = -1j * (both(H, one) - both(one, H)) + sum(losses[q] for q in noisy if t1)
            rho = expm_multiply(generator * (stop - start) * DT, rho.ravel()).reshape(dim, dim)
        return rho

    def values(self, observables, **model):
        rho = self.density_matrix(**model)
        return np.array([np.trace(each.to_matrix() @ rho).real for each in observables])
