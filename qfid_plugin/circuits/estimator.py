"""What a gate-level method offers to the code that samples it and that attributes its result."""

import math
from typing import Protocol

from .._types import Array
from ..noise.random.seeds import Seeds
from .errors.gate_errors import GateErrors


class Estimator(Protocol):
    """The infidelity of one circuit on any noise path.

    Attributes:
        name: The value of `method=` that forces it.
        description: What it does and leaves out, for `result.reason`.
        seconds: Roughly how long a path takes. It is a formula, so that runs are reproducible.
        chunk: How many paths to compute together.
        is_random: Whether it draws random numbers of its own, beside the noise paths.
        losses: Each location's infidelity from T1 and T2, to first order.
    """

    name: str
    description: str
    errors: GateErrors
    seconds: float
    chunk: int
    is_random: bool
    losses: Array

    def __call__(self, seeds: Seeds) -> Array:
        """`(2, paths)`: an infidelity, and a noisy estimate of the small part to take off it."""

    def with_errors(self, errors: GateErrors) -> "Estimator":
        """The same method on the same locations, with other noise paths."""

    def on(self, errors: GateErrors) -> "Estimator":
        """The same method on other locations."""

    def at_best_order(self, seeds: Seeds, tolerance: float) -> tuple["Estimator", float]:
        """The method with as many orders between locations as help, and its `own_error`."""

    def effect_of(self, angles: Array, infidelity: float) -> float:
        """How far further errors with these angles, one for each location, can move the mean."""

    def gradient(self, angles: Array, seeds: Seeds) -> Array:
        """g, shaped as `angles`, for which Σ g·angles is each path's first-order infidelity."""

    def own_error(self, angles: Array, infidelity: float) -> float:
        """The absolute error of the mean that this method adds to the model's, from a few paths."""


def effect_of_rotation(angle: float, infidelity: float) -> float:
    """The most that turning the state by this angle changes the infidelity."""
    return min(2 * angle * math.sqrt(max(infidelity * (1 - infidelity), 0)) + angle**2, 1.0)
