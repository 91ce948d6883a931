"""The waveforms of the Amazon Braket SDK, sampled as it samples them: at t = 0, dt, 2·dt, ...

Times are in samples.
"""

import numpy as np
from scipy.special import erf

from ..._types import Array

#: The arguments of each waveform, by its name and their number.
BRAKET_SIGNATURES = {
    ("gaussian", 4): ("length", "sigma", "amplitude", "zero_at_edges"),
    ("drag_gaussian", 5): ("length", "sigma", "beta", "amplitude", "zero_at_edges"),
    ("erf_square", 6): ("length", "width", "sigma", "off_center", "amplitude", "zero_at_edges"),
    ("erf_square", 5): ("length", "width", "sigma", "amplitude", "zero_at_edges"),
}


def braket_shape(
    count: int,
    length: float,
    sigma: float,
    zero_at_edges: float,
    beta: float = 0.0,
    width: float | None = None,
    off_center: float = 0.0,
) -> Array:
    """A Gaussian with a DRAG term, or with `width` a square with error-function edges."""
    centre = length / 2 + off_center

    def envelope(offset: Array) -> Array:
        if width is None:
            return np.exp(-0.5 * (offset / sigma) ** 2)
        return erf((width / 2 + offset) / sigma) + erf((width / 2 - offset) / sigma)

    offsets = np.arange(count) - centre
    peak, first = envelope(np.array([0.0, -centre]))
    floor = first if zero_at_edges else 0.0
    return (envelope(offsets) - floor) / (peak - floor) * (1 - 1j * beta * offsets / sigma / sigma)
