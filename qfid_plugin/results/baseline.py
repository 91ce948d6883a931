"""The Lindblad baseline as a result holds it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from .._checks import read_only
from .._types import Array


class BaselineUnavailable(ValueError):
    """The Lindblad equation is too large to solve."""


@dataclass(frozen=True, eq=False)
class Baseline:
    """Rates of the matching white noise, and its mean fidelity, computed on first use.

    Attributes:
        rates: One for each noise source.
        conventional: Whether some source has no white limit, so that its rate is a convention.
        source: The mean fidelity, a function that computes it, or why there is none.
    """

    rates: Array
    conventional: bool
    source: Array | Callable[[], Array] | str

    @cached_property
    def fidelity(self) -> Array:
        if isinstance(self.source, str):
            raise BaselineUnavailable(self.source)
        return read_only(self.source() if callable(self.source) else self.source)

    def resolved(self) -> Array | str:
        """The mean fidelity, or why there is none."""
        try:
            return self.fidelity
        except BaselineUnavailable as error:
            return str(error)
