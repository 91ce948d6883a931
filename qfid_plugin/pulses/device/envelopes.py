"""Gaussian and DRAG envelopes in the two conventions."""

import numpy as np

from ..._types import Array

ENVELOPES = ("qiskit", "ibm")


def drag(duration: int, sigma: float, beta: float, envelope: str) -> Array:
    """Samples of unit amplitude at the midpoints t = k + 1/2; `beta=0` is a Gaussian.

    With G a Gaussian about the centre, Qiskit plays (G(t) − G(−1)) / (1 − G(−1)), and IBM's
    backends G(t) − G(−1/2), which is lifted but not renormalised.
    """

    def gaussian(offset: Array | float) -> Array:
        return np.exp(-0.5 * (offset / sigma) ** 2)

    offsets = np.arange(duration) + 0.5 - duration / 2
    if envelope == "ibm":
        lifted = gaussian(offsets) - gaussian(duration / 2 + 0.5)
    else:
        floor = gaussian(duration / 2 + 1)
        lifted = (gaussian(offsets) - floor) / (1 - floor)
    return lifted * (1 - 1j * beta * offsets / sigma**2)
