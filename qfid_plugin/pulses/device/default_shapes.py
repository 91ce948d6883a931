"""Qiskit's standard gates as rectangular ideal pulses and virtual Z rotations."""

from collections.abc import Callable
from math import pi
from typing import NamedTuple

import numpy as np

from ..._types import Array

_X, _Y, _Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
_ONE = np.diag([0, 1])
# The gate's first qubit is the least significant, so it stands on the right.
_CROSS_RESONANCE = np.kron(_X, _Z)
_ECHO_SHARE = 0.1


class Shape(NamedTuple):
    """exp(i·phase) · P(frame) on the first qubit · exp(−iG) for each segment's G in turn.

    Attributes:
        segments: Each one's share of the duration, and its generator.
    """

    segments: tuple[tuple[float, Array], ...] = ()
    frame: float = 0.0
    phase: float = 0.0


def _pulse(generator: Array, *, frame: float = 0.0, phase: float = 0.0) -> Shape:
    return Shape(((1.0, generator),), frame, phase)


def _echoed() -> Shape:
    half, tone = (1 - _ECHO_SHARE) / 2, pi / 8 * _CROSS_RESONANCE
    flip = pi / 2 * np.kron(np.eye(2), _X)
    return Shape(((half, tone), (_ECHO_SHARE, flip), (half, -tone)), phase=pi / 2)


def _about(axis: float, angle: float) -> Array:
    return angle / 2 * (np.cos(axis) * _X + np.sin(axis) * _Y)


def _general_rotation(theta: float, phi: float, lam: float) -> Shape:
    """U(θ, φ, λ) as IBM's backends play it: two π/2 pulses between virtual Z rotations."""
    first, second = _about(-lam, pi / 2), _about(pi - lam - theta, pi / 2)
    return Shape(((0.5, first), (0.5, second)), theta + phi + lam, -theta / 2)


SHAPES: dict[str, Callable[..., Shape]] = {
    "id": lambda: Shape(),
    "rz": lambda angle: Shape(frame=angle, phase=-angle / 2),
    "p": lambda angle: Shape(frame=angle),
    "u1": lambda angle: Shape(frame=angle),
    "z": lambda: Shape(frame=pi),
    "s": lambda: Shape(frame=pi / 2),
    "sdg": lambda: Shape(frame=-pi / 2),
    "t": lambda: Shape(frame=pi / 4),
    "tdg": lambda: Shape(frame=-pi / 4),
    "x": lambda: _pulse(pi / 2 * _X, phase=pi / 2),
    "y": lambda: _pulse(pi / 2 * _Y, phase=pi / 2),
    "sx": lambda: _pulse(pi / 4 * _X, phase=pi / 4),
    "sxdg": lambda: _pulse(-pi / 4 * _X, phase=-pi / 4),
    "rx": lambda angle: _pulse(angle / 2 * _X),
    "ry": lambda angle: _pulse(angle / 2 * _Y),
    "r": lambda angle, axis: _pulse(_about(axis, angle)),
    "u2": lambda phi, lam: _pulse(_about(pi / 2 - lam, pi / 2), frame=phi + lam),
    "u3": _general_rotation,
    "u": _general_rotation,
    "rzz": lambda angle: _pulse(angle / 2 * np.kron(_Z, _Z)),
    "cz": lambda: _pulse(pi * np.kron(_ONE, _ONE)),
    "cx": lambda: _pulse(pi / 2 * np.kron(_X, _ONE), frame=pi / 2),
    "ecr": _echoed,
}
VIRTUAL = ("rz", "p", "u1", "z", "s", "sdg", "t", "tdg")
