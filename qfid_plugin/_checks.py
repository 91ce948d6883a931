"""Argument checks whose errors name the argument, the rule and the value."""

import math
import numbers
import os
import warnings
from collections.abc import Collection
from inspect import currentframe
from typing import Any

import numpy as np

from ._types import Array

MEMORY_LIMIT_VARIABLE = "QFID_MEMORY_LIMIT_GB"
DEFAULT_MEMORY_LIMIT_GB = 4.0
_EXTRAS = {
    "fast": "numba",
    "pulse": '"qiskit<2"',
    "openpulse": '"openpulse<2"',
    "circuits": "qiskit-aer stim",
}


class AccuracyWarning(UserWarning):
    """A result may be less accurate than it appears. The message says why and what to do."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the user's line, however deep the call."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def install_advice(extra: str) -> str:
    """How to get an optional dependency. This package is on no index, so its name would not do."""
    return f'Run pip install {_EXTRAS[extra]}, or pip install ".[{extra}]" in a clone.'


def real_number(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {type(value).__name__}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    number = real_number(name, value)
    if number < 0:
        raise ValueError(f"{name} must not be negative, got {value}")
    return number


def positive(name: str, value: Any) -> float:
    number = real_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return number


def integer(name: str, value: Any, minimum: int) -> int:
    """Accept whole floats too, since `ntraj=1e5` is how physicists write it."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def require_unmasked(name: str, values: Any) -> None:
    """For an array, or a list of its rows. NumPy drops a mask, and keeps what lay under it."""
    if any(map(np.ma.is_masked, values if isinstance(values, list | tuple) else [values])):
        raise ValueError(
            f"{name} has masked values, which would count as data. Fill them in, or leave out "
            "the rows or the stretch that holds them."
        )


def real_array(name: str, values: Any) -> Array:
    """Return a finite float copy of `values`."""
    require_unmasked(name, values)
    try:
        array = np.array(values)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array.astype(float, copy=False)


def read_only(array: Array) -> Array:
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def memory_limit() -> float:
    """The most bytes that one request may keep."""
    text = os.environ.get(MEMORY_LIMIT_VARIABLE, DEFAULT_MEMORY_LIMIT_GB)
    try:
        return positive(MEMORY_LIMIT_VARIABLE, float(text)) * 1e9
    except ValueError:
        raise ValueError(
            f"{MEMORY_LIMIT_VARIABLE} must be a positive number of gigabytes, got {text!r}"
        ) from None


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse a request of `size` bytes before any of it is allocated."""
    if size > memory_limit():
        raise ValueError(
            f"{what} would need {size / 1e9:.3g} GB, past the limit of "
            f"{memory_limit() / 1e9:.3g} GB. {remedy}, or raise the limit with the "
            f"environment variable {MEMORY_LIMIT_VARIABLE}."
        )
