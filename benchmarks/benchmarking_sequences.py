"""Drawing and compiling the sequences of randomized benchmarking, beside Qiskit's Cliffords."""

from functools import partial

import numpy as np
from qiskit.quantum_info import Clifford, random_clifford

import qfid_plugin as qf

from timing import side_by_side

LENGTHS, COUNT = [1, 10, 30, 100], 10
H, S, ONE = np.array([[1, 1], [1, -1]]) / 2**0.5, np.diag([1, 1j]), np.eye(2)
LOCAL = [np.kron(*pair) for gate in (H, S) for pair in ((gate, ONE), (ONE, gate))]


def in_qiskit(width):
    rng = np.random.default_rng(1)
    for length in LENGTHS * COUNT:
        total = Clifford.from_label("I" * width)
        for _ in range(length):
            drawn = random_clifford(width, rng)
            total = total.compose(drawn)
            drawn.to_circuit()
        total.adjoint().to_circuit()


if __name__ == "__main__":
    print("| Case | qfid_plugin | Qiskit's `Clifford` |\n|---|---|---|")
    for width, gates in ((1, [H, S]), (2, [*LOCAL, np.diag([1, 1, 1, -1])])):
        ours = partial(qf.experiments.randomized_benchmarking, gates, LENGTHS, count=COUNT, seeds=1)
        found, peer = side_by_side(ours, partial(in_qiskit, width), repeats=3)
        print(f"| {COUNT} sequences at each of {LENGTHS}, width {width} | {found} | {peer} |")
