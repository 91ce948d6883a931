"""The Lindblad baseline as a result holds it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from .._checks import read_only
from .._types import Array

SOLVERS = ("mesolve", "built-in")


class BaselineUnavailable(ValueError):
    """The Lindblad equation could not be solved. The message says why."""


@contextmanager
def unavailable_on_failure() -> Iterator[None]:
    """The baseline is only a comparison, so no failure in it may cost the user the result."""
    try:
        yield
    except BaselineUnavailable:
        raise
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise BaselineUnavailable(f"The Lindblad baseline could not be solved: {cause}") from error


class Solution(NamedTuple):
    """The baseline's mean fidelity, and which of `SOLVERS` gave it, if that is known."""

    fidelity: Array
    solver: str | None


@dataclass(frozen=True, eq=False)
class Baseline:
    """Rates of the matching white noise, and its mean fidelity, computed on first use.

    Attributes:
        rates: One for each noise source.
        conventional: Whether some source has no white limit, so that its rate is a convention.
        source: The solution, a function that computes it, or why there is none. A bare mean
            fidelity counts as built-in.
        note: Sentences to show with the baseline, such as why it does not apply; or empty.
    """

    rates: Array
    conventional: bool
    source: Solution | Array | Callable[[], Solution | Array] | str
    note: str = ""

    @property
    def fidelity(self) -> Array:
        if isinstance(self._outcome, str):
            raise BaselineUnavailable(self._outcome)
        return read_only(self._outcome.fidelity)

    @property
    def solver(self) -> str | None:
        return None if isinstance(self._outcome, str) else self._outcome.solver

    @property
    def is_solved(self) -> bool:
        """Whether asking for the outcome costs nothing."""
        return "_outcome" in vars(self) or not callable(self.source)

    def resolved(self) -> Array | str:
        """The mean fidelity, or why there is none."""
        return self._outcome if isinstance(self._outcome, str) else self.fidelity

    @cached_property
    def _outcome(self) -> Solution | str:
        try:
            with unavailable_on_failure():
                found = self.source() if callable(self.source) else self.source
        except BaselineUnavailable as error:
            return str(error)
        return found if isinstance(found, Solution | str) else Solution(found, "built-in")


@dataclass(frozen=True, eq=False)
class LindbladExpectations:
    """The baseline's `(observables, times)` expectation values, computed on first use.

    Attributes:
        source: The values, a function that computes them, or why there are none.
    """

    source: Array | Callable[[], Array] | str = "This solver gives no Lindblad baseline for e_ops."

    @cached_property
    def outcome(self) -> Array | str:
        """The values, or why there are none."""
        try:
            with unavailable_on_failure():
                found = self.source() if callable(self.source) else self.source
        except BaselineUnavailable as error:
            return str(error)
        return found if isinstance(found, str) else read_only(found)
