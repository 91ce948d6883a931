"""The filter function F(f) = ‖∫ r(t) exp(2πift) dt‖² of a response kernel r."""

from dataclasses import dataclass

import numpy as np
from scipy.special import spherical_jn

from .._types import Array
from ..numerics.batching import batches


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """F(f) for one source, from `(4, steps, components)` Legendre coefficients of r."""

    points: Array
    coefficients: Array

    def __call__(self, frequencies: Array) -> Array:
        widths = np.diff(self.points)
        middles = self.points[:-1] + widths / 2
        _, first, which = np.unique(
            np.round(np.log(widths), 12), return_index=True, return_inverse=True
        )
        values = np.empty(len(frequencies))
        for batch in batches(len(frequencies), max(self.coefficients.shape)):
            f = frequencies[batch, None]
            waves = widths * np.exp(2j * np.pi * f * middles)
            transform = sum(
                1j**n * (waves * spherical_jn(n, np.pi * f * widths[first])[:, which]) @ terms
                for n, terms in enumerate(self.coefficients)
            )
            values[batch] = np.sum(np.abs(transform) ** 2, axis=1)
        return values
