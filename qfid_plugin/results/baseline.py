"""The Lindblad baseline as a result holds it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from .._checks import read_only
from .._types import Array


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


@dataclass(frozen=True, eq=False)
class Baseline:
    """Rates of the matching white noise, and its mean fidelity, computed on first use.

    Attributes:
        rates: One for each noise source.
        conventional: Whether some source has no white limit, so that its rate is a convention.
        source: The mean fidelity, a function that computes it, or why there is none.
        note: Sentences to show with the baseline, such as why it does not apply; or empty.
    """

    rates: Array
    conventional: bool
    source: Array | Callable[[], Array] | str
    note: str = ""

    @property
    def fidelity(self) -> Array:
        if isinstance(self._outcome, str):
            raise BaselineUnavailable(self._outcome)
        return read_only(self._outcome)

    def resolved(self) -> Array | str:
        """The mean fidelity, or why there is none."""
        return self._outcome if isinstance(self._outcome, str) else self.fidelity

    @cached_property
    def _outcome(self) -> Array | str:
        try:
            with unavailable_on_failure():
                return self.source() if callable(self.source) else self.source
        except BaselineUnavailable as error:
            return str(error)
