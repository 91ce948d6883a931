"""How large the error from the time step may be, beside the sampling error."""

import numpy as np

from .. import _checks
from .._types import Array


def step_allowance(stderr: Array, mean: Array) -> Array:
    """The largest step error that gives no warning: the standard error, or 0.01% of the mean."""
    return np.maximum(stderr, 1e-4 * np.abs(mean)) + 1e-18


def warn_of_step_error(
    times: Array, step_error: Array, stderr: Array, mean: Array, name: str = "fidelity"
) -> None:
    """For the fidelity, `mean` is that of the infidelity."""
    allowed = step_allowance(stderr, mean)
    worst = int(np.argmax(step_error / allowed))
    if step_error[worst] > allowed[worst]:
        _checks.warn(
            f"The time step may shift the mean {name} by {step_error[worst]:.2g} at "
            f"t = {times[worst]:.6g}, more than its standard error {stderr[worst]:.2g}. "
            "Pass a smaller dt."
        )
