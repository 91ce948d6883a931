"""Starting points for a qubit: the square pulse, and composite pulses that cancel static errors."""

import numpy as np

from ..._types import Array
from ...numerics.matrices import dagger
from ..model.limits import resampled
from .design_problem import DesignProblem

_PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# A sequence that the limits would clip by more than this is left out.
_MOST_OVERSHOOT = 1.3


def composite_pulses(problem: DesignProblem) -> list[tuple[float, Array]]:
    """Durations with their amplitudes on the coarse grid; none unless a qubit is to be rotated.

    That takes controls which turn the qubit about the axes of one plane, the target's among them.
    """
    measure = problem.measure
    if not measure.is_overlap or 2 not in (measure.k, measure.dim):
        return []
    qubit = measure.initial if measure.k == 2 else np.eye(2)
    axes = _pauli_parts(dagger(qubit) @ problem.system.controls @ qubit).real
    _, strengths, directions = np.linalg.svd(axes)
    if np.sum(strengths > 1e-9 * strengths[0]) < 2:
        return []
    normal = directions[2]
    if measure.k == 2:
        rotation = _gate_rotation(dagger(qubit) @ measure.goal[0])
    else:
        rotation = _state_rotation(measure.initial, measure.goal[0], directions)
    angle = float(np.linalg.norm(rotation))
    if angle < 1e-6 or abs(rotation @ normal) > 1e-6:
        return []
    plane = np.array([rotation, np.cross(normal, rotation)]) / angle
    pulses = []
    for turns, phases in _sequences(angle):
        unit = np.column_stack([np.cos(phases), np.sin(phases)]) @ plane @ np.linalg.pinv(axes)
        # At the duration 1 the qubit turns at the rate of the summed angles.
        amplitudes = unit * np.sum(turns)
        shortest = problem.limits.overshoot(amplitudes)
        duration = float(np.clip(shortest, *problem.durations))
        if shortest <= _MOST_OVERSHOOT * duration:
            edges = duration * np.cumsum([0, *turns]) / np.sum(turns)
            grid = problem.grid(duration, coarse=True)
            pulses.append((duration, resampled(amplitudes / duration, edges, grid)))
    return pulses


def _sequences(angle: float) -> list[tuple[list[float], list[float]]]:
    """The angles and phases of each sequence for a rotation by `angle` ≤ π about the phase 0."""
    pi, wimperis, corpse = np.pi, np.arccos(-angle / (4 * np.pi)), np.arcsin(np.sin(angle / 2) / 2)
    sequences = {
        "square": ([angle], [0.0]),
        "square, the long way round": ([2 * pi - angle], [pi]),
        "BB1": ([angle, pi, 2 * pi, pi], [0, wimperis, 3 * wimperis, wimperis]),
        "SK1": ([angle, 2 * pi, 2 * pi], [0, -wimperis, wimperis]),
        "CORPSE": (
            [2 * pi + angle / 2 - corpse, 2 * (pi - corpse), angle / 2 - corpse],
            [0, pi, 0],
        ),
    }
    if abs(angle - pi) < 1e-6:
        sequences["Knill"] = [pi] * 5, list(np.radians([60, 30, 120, 30, 60]))
    return list(sequences.values())


def _pauli_parts(matrices: Array) -> Array:
    """v, such that a 2 × 2 matrix is v·σ/2 plus a multiple of the identity."""
    return np.einsum("...ab,pba->...p", matrices, _PAULIS)


def _gate_rotation(gate: Array) -> Array:
    """The axis times the angle, which is at most π."""
    special = gate * np.exp(-0.5j * np.angle(np.linalg.det(gate)))
    cosine, sine = np.trace(special).real / 2, -_pauli_parts(special).imag / 2
    half_angle = np.arctan2(np.linalg.norm(sine), abs(cosine))
    return np.copysign(2, cosine) * sine / np.sinc(half_angle / np.pi)


def _state_rotation(start: Array, end: Array, directions: Array) -> Array:
    """A rotation between two states, about an axis in the plane of the first two `directions`."""
    first, last = (_pauli_parts(state @ dagger(state)).real for state in (start, end))
    axis = np.cross(directions[2], last - first)
    length = np.linalg.norm(axis)
    axis = axis / length if length > 1e-9 else directions[0]
    sine, cosine = axis @ np.cross(first, last), first @ last - (first @ axis) ** 2
    return np.arctan2(sine, cosine) * axis
