"""When an expansion in the noise applies, and is accurate enough to be the answer."""

from typing import NamedTuple

from ... import _checks
from ...problem.model import Problem
from ...problem.structure import NotApplicable
from .response import MAX_DIM

TRUSTED_ERROR = 0.01
_TRUSTED_LEAKAGE_ERROR = 0.05
# Past this error of the mean, an expansion is not an approximation worth a warning.
_USELESS_ERROR = 0.2


class Errors(NamedTuple):
    """Relative errors at the worst time. `overall` covers the mean, spread and quantiles."""

    mean: float
    overall: float
    leakage: float

    @property
    def trusted(self) -> bool:
        return self.overall <= TRUSTED_ERROR and self.leakage <= _TRUSTED_LEAKAGE_ERROR

    def plus(self, error: float) -> "Errors":
        return Errors(self.mean + error, self.overall + error, self.leakage)


def require_dimension(problem: Problem) -> None:
    if not 1 < problem.dim <= MAX_DIM:
        raise NotApplicable(f"the weak-noise method takes dimensions from 2 to {MAX_DIM}")


def require_accuracy(order: str, errors: Errors, *, forced: bool, warn: bool = True) -> float:
    """The overall error, if it is acceptable. A forced method warns where `auto` declines."""
    if not errors.mean <= _USELESS_ERROR or not (errors.overall <= TRUSTED_ERROR or forced):
        size = f"about {errors.overall:.1%}" if errors.overall < 1 else "more than 100%"
        raise NotApplicable(f"{order} order in the noise would be off by {size}")
    if errors.leakage > _TRUSTED_LEAKAGE_ERROR:
        message = f"{order} order in the noise would miss about {errors.leakage:.0%} of the leakage"
        if not forced:
            raise NotApplicable(message)
        if warn:
            _checks.warn(f"With method='weak', {message}. Use method='sampled'.")
    if errors.overall > TRUSTED_ERROR and warn:
        _checks.warn(
            f"method='weak' is off by about {errors.mean:.1%} in the mean infidelity and up to "
            f"{errors.overall:.1%} in its spread or upper quantiles. Use method='sampled'."
        )
    return errors.overall
