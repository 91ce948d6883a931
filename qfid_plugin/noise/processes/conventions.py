"""The two conventions for the spectrum of the field b."""

from typing import Any

import numpy as np

from ... import _checks

# One-sided: Var b = ∫₀^∞ S(f) df. Two-sided angular: Var b = ∫ S(ω) dω/2π over all ω.
_TO_ONE_SIDED = {"one-sided": (1.0, 1.0), "two-sided-angular": (1 / (2 * np.pi), 2.0)}


def to_one_sided(convention: Any) -> tuple[float, float]:
    """The factors that turn a convention's frequencies and densities into one-sided ones."""
    return _TO_ONE_SIDED[_checks.one_of("convention", convention, _TO_ONE_SIDED)]
