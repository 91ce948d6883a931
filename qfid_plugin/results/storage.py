"""Opening saved results."""

import os

from . import file_format
from .result import FidelityResult


def load(path: str | os.PathLike[str]) -> FidelityResult:
    """Read a result written by `FidelityResult.save`. Nothing in the file is executed.

    Raises:
        ValueError: The file is not a saved result, is damaged, or comes from a later release.
    """
    return FidelityResult(**file_format.read(path))
