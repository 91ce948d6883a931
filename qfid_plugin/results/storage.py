"""Saved results, as files and as the arrays that other formats embed."""

from functools import partial

from .._files import Arrays, FilePath
from . import file_format
from .result import FidelityResult
from .result import to_arrays as to_arrays


def read(path: FilePath) -> FidelityResult:
    return file_format.FORMAT.read(path, from_arrays)


def from_arrays(arrays: Arrays) -> FidelityResult:
    """The inverse of `to_arrays`. Damage raises KeyError, TypeError or ValueError."""
    members, sampled = file_format.decode(arrays)
    return FidelityResult(
        **members, _sample=None if sampled is None else partial(FidelityResult, **sampled)
    )
