"""The first-order weak-noise law: G = Σ μ z², a quadratic form with positive weights alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from .._types import Array
from .law import Law, Marginal
from .quadratic_form import QuadraticFormLaw


@dataclass(frozen=True, eq=False)
class ChiSquareLaw(Law):
    """The weights μ at each time."""

    kind: ClassVar[str] = "chi-square"
    axes: ClassVar[dict[str, str]] = {"weights": "tm"}

    weights: Array

    @cached_property
    def _form(self) -> QuadraticFormLaw:
        return QuadraticFormLaw(self.floor(), np.zeros_like(self.weights), self.weights)

    def floor(self) -> Array:
        return np.zeros(len(self.weights))

    def mean(self) -> Array:
        return self._form.mean()

    def variance(self) -> Array:
        return self._form.variance()

    def fidelity_moment(self, order: int) -> Array:
        return self._form.fidelity_moment(order)

    def marginal(self, index: int) -> Marginal:
        return self._form.marginal(index)
