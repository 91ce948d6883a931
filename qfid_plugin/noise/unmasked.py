"""Arrays of numbers from the user. NumPy drops a mask in silence, and keeps what lay under it."""

from typing import Any

import numpy as np

from .. import _checks
from .._types import Array


def require_unmasked(name: str, values: Any) -> None:
    """For an array, or a list of its rows."""
    if any(map(np.ma.is_masked, values if isinstance(values, list | tuple) else [values])):
        raise ValueError(
            f"{name} has masked values, which would count as data. Fill them in, or leave out "
            "the rows or the stretch that holds them."
        )


def real_array(name: str, values: Any) -> Array:
    """A finite float copy of `values`."""
    require_unmasked(name, values)
    return _checks.real_array(name, values)
