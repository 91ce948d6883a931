"""Saved results, as files and as the arrays that other formats embed."""

import os
from functools import partial

from .._types import Array
from . import file_format
from .file_format import read_archive as read_archive
from .result import FidelityResult
from .result import to_arrays as to_arrays


def load(path: str | os.PathLike[str]) -> FidelityResult:
    """Read a result written by `FidelityResult.save`, in this release or any earlier one.

    Nothing in the file is executed.

    Raises:
        ValueError: The file is not a saved result, is damaged, or comes from a later release.
    """
    return read_archive(path, "a saved result", from_arrays)


def from_arrays(arrays: dict[str, Array]) -> FidelityResult:
    """The inverse of `to_arrays`. Damage raises KeyError, TypeError or ValueError."""
    members, sampled = file_format.decode(arrays)
    return FidelityResult(
        **members, _sample=None if sampled is None else partial(FidelityResult, **sampled)
    )
