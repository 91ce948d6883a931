"""Merge the terms of a program's operator, and check that it is still their sum.

This covers what no circuit can be asked about: sampled pulses, `zz` and the noise's operators.
"""

from collections.abc import Sequence

import numpy as np

from ..._types import Array
from ...numerics.matrices import coordinates
from ...problem.operators import Operator, Term

REPORT_FAULT = "This is a fault in qfid_plugin. Please report it with the program and the device."
# Where in each piece to look. The merging does not use this irrational fraction.
_PLACE = 1 / np.e
# The largest ∫‖δA‖dt that is rounding, as a fraction of that integral of the terms' norms.
_ROUNDING = 1e-10


def simplified(constant: Array, terms: Sequence[Term]) -> Operator:
    """constant + Σ c(t)·matrix, compared with those terms on every piece of their common grid."""
    operator = Operator.from_terms(constant, terms)
    if operator.unmerged is None:
        return operator
    knots = np.unique(np.concatenate([coefficient.poly.x for _, coefficient in terms]))
    widths = np.diff(knots)
    times = knots[:-1] + _PLACE * widths
    # The image of one generic vector stands for each matrix, which is much cheaper.
    vector = np.exp(1j * np.arange(len(constant)) ** 2)
    parts = (constant, *(matrix for matrix, _ in terms), *operator.parts)
    images = coordinates([part @ vector for part in parts])
    weights = np.column_stack(
        [np.ones(len(times)), *(c(times) for _, c in terms), -operator.values(times)]
    )
    mismatch = widths @ np.linalg.norm(weights @ images, axis=1)
    size = widths @ np.abs(weights) @ [np.linalg.norm(part) for part in parts]
    if not mismatch <= _ROUNDING * size:
        raise RuntimeError(
            f"Merging the program's pulses changed them, so no figure is given. {REPORT_FAULT}"
        )
    return operator
