"""The single-qubit Z phases that bring a target gate closest to the noiseless evolution."""

from dataclasses import replace

import numpy as np

from .._types import Array
from .measure import Measure

_STARTS = 8
_MOST_SWEEPS = 200


def qubit_bits(indices: Array, dims: tuple[int, ...]) -> Array | None:
    """The `(states, qubits)` value of each qubit in these basis states, if they are qubits'.

    A qubit is a tensor factor that takes two levels. Without such a structure the states count in
    binary, in the order given, with the first qubit the most significant.
    """
    count = len(indices).bit_length() - 1
    if count == 0 or len(indices) != 2**count:
        return None
    digits = np.array(np.unravel_index(indices, dims))
    varying = [row for row in digits if len(set(row.tolist())) > 1]
    if len(varying) == count and all(len(set(row.tolist())) == 2 for row in varying):
        return np.array([row == row.max() for row in varying], dtype=float).T
    return (np.arange(len(indices))[:, None] >> np.arange(count)[::-1] & 1).astype(float)


def local_z_phases(diagonals: Array, bits: Array) -> Array:
    """The angles θ for which exp(iθ·bits)·V is nearest to U, given the diagonal of UV†.

    `diagonals` has a row for each of the measure's overlaps. The search is coordinate ascent: with
    the other angles fixed, the fidelity is a cosine of each.
    """
    form = diagonals.T @ diagonals.conj()
    # Near a good gate, the phases between the states that differ in one qubit are a close guess.
    flips = [(np.abs(bits[:, None] - bits - one).sum(axis=2) == 0) for one in np.eye(bits.shape[1])]
    candidates = [_ascend(form, bits, np.angle([form[pairs].sum() for pairs in flips]))]
    if candidates[0][0] < 0.9 * np.abs(form).sum():
        starts = np.random.default_rng(0).uniform(-np.pi, np.pi, (_STARTS, bits.shape[1]))
        candidates += [_ascend(form, bits, start) for start in starts]
    return max(candidates, key=lambda found: found[0])[1]


def _ascend(form: Array, bits: Array, angles: Array) -> tuple[float, Array]:
    """Maximise u†·form·u over u = exp(i·bits·angles)."""
    for _ in range(_MOST_SWEEPS):
        largest = 0.0
        for qubit, excited in enumerate(bits.T):
            u = np.exp(1j * bits @ angles)
            turn = float(np.angle((excited * u).conj() @ form @ ((1 - excited) * u)))
            angles[qubit] += turn
            largest = max(largest, abs(turn))
        if largest < 1e-13:
            break
    u = np.exp(1j * bits @ angles)
    return float((u.conj() @ form @ u).real), np.angle(np.exp(1j * angles))


def with_gates(measure: Measure, gates: Array) -> Measure:
    """Turn a measure whose target is the identity gate into one for `(times or 1, k, k)` gates."""
    by_outcome = measure.goal.reshape(1, -1, measure.k) @ gates
    return replace(measure, target=by_outcome.reshape(len(gates), measure.dim, -1))
