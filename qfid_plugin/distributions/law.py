"""What a method hands to the result: the law of the infidelity G = 1 − F."""

from abc import ABC, abstractmethod
from dataclasses import fields
from typing import Any, ClassVar

import numpy as np

from .._types import Array


class Marginal(ABC):
    """The law of G at one time. Methods take and return flat arrays."""

    #: The number of samples or draws that it rests on, or None if it is analytic.
    count: int | None = None
    #: What the user can do about a tail that they do not reach.
    tail_advice: str = "Use more trajectories."

    @property
    def probability_error(self) -> float:
        """A bound on two standard errors of any probability."""
        return 0.0 if self.count is None else self.count**-0.5

    def atoms(self) -> tuple[Array, Array]:
        """The values that G takes with a probability above zero, and those probabilities."""
        return np.zeros(0), np.zeros(0)

    def snapped(self, levels: Array) -> Array:
        """The levels, with any that differs from an atom only by rounding moved onto it."""
        return levels

    @abstractmethod
    def tails(self, levels: Array) -> tuple[Array, Array]:
        """P(G < level) and P(G ≥ level), each accurate when it is small."""

    @abstractmethod
    def density(self, levels: Array) -> Array:
        """The probability density of G."""

    @abstractmethod
    def level(self, below: Array, above: Array) -> Array:
        """The inverse of `tails`; `below + above` is 1."""

    @abstractmethod
    def draw(self, generator: np.random.Generator, count: int) -> Array:
        """Random values of G."""


class Law(ABC):
    """The law of G at every output time: a dataclass of arrays, which is how it is saved."""

    #: The name under which it is saved.
    kind: ClassVar[str]
    #: The axes of each field, one letter an axis. `t` is time, and `u` is time or of length 1.
    axes: ClassVar[dict[str, str]]
    __dataclass_fields__: ClassVar[dict[str, Any]]

    @abstractmethod
    def mean(self) -> Array:
        """E[G]."""

    @abstractmethod
    def variance(self) -> Array:
        """Var(G), which is also Var(F)."""

    @abstractmethod
    def fidelity_moment(self, order: int) -> Array:
        """E[F^order]."""

    @abstractmethod
    def marginal(self, index: int) -> Marginal:
        """The law at one output time."""

    def floor(self) -> Array | None:
        """G without noise, if the law holds it."""
        return None

    def arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


class ClippedMarginal(Marginal):
    """An approximate law that does not know that 0 ≤ G ≤ 1. Mass outside sits at the nearer end."""

    @abstractmethod
    def _evaluate(self, levels: Array) -> tuple[Array, Array, Array]:
        """P(G < level), P(G ≥ level) and the density, before clipping."""

    @abstractmethod
    def _invert(self, tail: Array, upper: Array) -> Array:
        """The levels with the probability 0 < `tail` ≤ ½ above them if `upper`, or else below."""

    #: The least and the greatest value of G, before clipping.
    _support: tuple[float, float]

    def tails(self, levels: Array) -> tuple[Array, Array]:
        below, above, _ = self._evaluate(levels)
        outside = (levels <= 0) | (levels > 1)
        return np.where(outside, levels > 1, below), np.where(outside, levels <= 0, above)

    def density(self, levels: Array) -> Array:
        return self._evaluate(levels)[2]

    def level(self, below: Array, above: Array) -> Array:
        tail, upper = np.minimum(below, above), above < below
        levels = np.where(upper, self._support[1], self._support[0])
        levels[tail > 0] = self._invert(tail[tail > 0], upper[tail > 0])
        return np.clip(levels, 0, 1)
