"""Warn of a key in `args` that nothing reads, which is most often a mistyped one.

A function with a default value, or a `QobjEvo` that holds an earlier one, would otherwise keep it
silently. Neither says which keys it reads, so each is called with a stand-in for one key's value.
"""

import inspect
import re
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import qutip
from scipy.interpolate import BSpline, PPoly

from ... import _checks
from ..._types import Array
from .time_dependence import as_array, bind_args


class _Unusable:
    """A value that raises on any use. Arithmetic on a bare object does so already."""

    def _refuse(self, *_: Any) -> NoReturn:
        raise TypeError("the value was used")

    __bool__ = __eq__ = __ne__ = __hash__ = __str__ = __format__ = _refuse


def warn_of_unused_args(args: dict[str, Any], users: Sequence[tuple[Any, Array]]) -> None:
    """`users` holds each function or coefficient of the call, with times at which to try it."""
    functions = [
        (given, times)
        for given, times in users
        if isinstance(given, str)
        or (callable(given) and not isinstance(given, qutip.Qobj | BSpline | PPoly))
    ]
    # The first time settles nearly every key, so all functions get that before any gets the rest.
    trials = [(given, times[:1]) for given, times in functions] + functions
    unused = [key for key in args if not any(_reads(f, args, key, times) for f, times in trials)]
    if unused:
        _checks.warn(
            f"args has the keys {unused}, which no coefficient or function reads. Check their "
            "spelling.",
            UserWarning,
        )


def _reads(given: Any, args: dict[str, Any], key: str, times: Array) -> bool:
    if isinstance(given, str):
        return key in re.findall(r"\w+", given)
    changed = args | {key: _Unusable()}
    try:
        if isinstance(given, qutip.Coefficient):
            usual, other = given.replace_arguments(args), given.replace_arguments(changed)
        elif inspect.isfunction(given) and key in inspect.signature(given).parameters:
            return True
        else:
            usual, other = bind_args(given, args), bind_args(given, changed)
        with np.errstate(all="ignore"):
            return not all(
                np.array_equal(as_array(usual(t)), as_array(other(t))) for t in times.tolist()
            )
    except Exception:
        return True
