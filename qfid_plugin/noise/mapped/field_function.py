"""A user's function of the field b, and its averages over a Gaussian b."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ..._checks import require_unmasked
from ..._types import Array
from ..increments.user_increments import Portable


@dataclass(frozen=True, repr=False)
class FieldFunction:
    """Users' functions of the field, applied in turn, whose values are checked."""

    functions: tuple[Portable[Callable[[Array], Any]], ...]

    @classmethod
    def of(cls, f: Any) -> "FieldFunction":
        if not callable(f):
            raise TypeError(f"f must be a function of an array, got {type(f).__name__}")
        return cls((Portable(f),))

    def then(self, other: "FieldFunction") -> "FieldFunction":
        return FieldFunction(self.functions + other.functions)

    def __call__(self, field: Array) -> Array:
        for function in self.functions:
            try:
                with np.errstate(all="ignore"):
                    values = np.asarray(returned := function.value(field.copy()))
            except (TypeError, ValueError) as error:
                raise TypeError(
                    f"f in process.map(f) must take an array, but raised {error!r}. Use NumPy's "
                    "functions, or np.vectorize(f)."
                ) from error
            require_unmasked("what f in process.map(f) returns", returned)
            if values.shape != field.shape or values.dtype.kind not in "biuf":
                raise TypeError(
                    "f in process.map(f) must return one real number for each value of b, but "
                    f"turned shape {field.shape} into shape {values.shape} of dtype {values.dtype}"
                )
            if not (finite := np.isfinite(values)).all():
                raise ValueError(
                    f"f in process.map(f) must be finite, but f({field[~finite][0]:.6g}) is "
                    f"{values[~finite][0]}"
                )
            field = values.astype(float, copy=False)
        return field

    def averaged(self, centres: Array, deviations: Array, count: int) -> Array:
        """E f(centre + deviation·z) over a standard normal z, on `count` Gauss-Hermite nodes."""
        nodes, weights = hermegauss(count)
        total = np.zeros(centres.shape)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            total += weight * self(centres + node * deviations)
        return total

    def mean_angle(self, field_variance: Callable[[Array], Array | float], times: Array) -> Array:
        """∫ E f(b) dt up to each time, for a Gaussian field."""
        if not np.any(times):
            return np.zeros(np.shape(times))
        edges = np.linspace(0, np.max(times), 257)
        deviations = np.sqrt(np.atleast_1d(field_variance(edges)))
        # The midpoint rule, unlike Gauss-Hermite quadrature, copes with a kink or a jump in f.
        z = (np.arange(-4000, 4000) + 0.5) / 500
        weights = np.exp(-(z**2) / 2)
        means = self(deviations[:, None] * z) @ weights / weights.sum()
        return np.interp(times, edges, np.r_[0, np.cumsum(means * np.diff(edges))])

    def __repr__(self) -> str:
        names = (getattr(f.value, "__name__", type(f.value).__name__) for f in self.functions)
        return "".join(f".map({name})" for name in names)
