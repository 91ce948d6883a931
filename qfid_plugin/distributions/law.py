"""What a method hands to the result: the law of the infidelity G = 1 − F."""

from abc import ABC, abstractmethod
from dataclasses import fields
from typing import Any, ClassVar

import numpy as np

from .._types import Array


class Marginal(ABC):
    """The law of G at one time. Methods take and return flat arrays."""

    #: Bound on the absolute error of probabilities when they come from draws, otherwise 0.
    probability_error: float = 0.0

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

    def arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
