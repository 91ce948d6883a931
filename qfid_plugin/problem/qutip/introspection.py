"""Look inside QuTiP's coefficients, which have no accessors, for hints of where they change."""

import gc
import io
import numbers
import pickle
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import qutip

from ..._types import Array


def referents(item: Any) -> Iterable[Any]:
    """The objects that `item` holds.

    A string that QuTiP compiled with Cython keeps its text and its numbers in C fields, which only
    its recipe for pickling shows.
    """
    if isinstance(item, qutip.Coefficient) and type(item).__name__ == "StrCoefficient":
        with suppress(TypeError):
            return item.__reduce__()[1:]
    # QuTiP may have stored a real argument as a complex one.
    return [item.real] if isinstance(item, complex) else gc.get_referents(item)


def stored_axes(function: Any) -> list[Array]:
    """The time axes held by a QuTiP array coefficient, or by sums and products of them.

    QuTiP has no accessor for these, so they are collected as the object pickles itself. They
    only tell the fit where to start; the values always come from calling the coefficient.
    """
    found = []

    class Collector(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if isinstance(item, np.ndarray):
                if item.ndim == 1 and item.dtype == float and np.all(np.diff(item) > 0):
                    found.append(item)
                return 0
            own = type(item).__module__.startswith("qutip")
            plain = isinstance(item, tuple | str | numbers.Number)
            return None if own or plain or _is_qutip_callable(item) else 0

    try:
        Collector(io.BytesIO()).dump(function)
    except (pickle.PicklingError, TypeError, AttributeError):
        return []
    return found


def _is_qutip_callable(item: Any) -> bool:
    return callable(item) and str(getattr(item, "__module__", "")).startswith("qutip")
