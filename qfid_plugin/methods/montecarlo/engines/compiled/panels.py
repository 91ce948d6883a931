"""Where the step matrices differ from zero. A short step of a banded H is banded to rounding."""

from typing import NamedTuple

import numpy as np

from ....._types import Array
from .....numerics.batching import batches

_HEIGHT = 8
# The entries are at most 1, and their own rounding errors are about this large.
_ROUNDING = 1e-15
# Many small products are slower than one large one, unless they skip enough.
_MOST_COVERED = 0.7


class Panels(NamedTuple):
    """Rectangles of one shape that span all rows. `corners` holds each one's top and left."""

    corners: Array
    height: int
    width: int

    @classmethod
    def covering(cls, matrices: Array) -> "Panels":
        size = matrices.shape[1]
        whole = cls(np.zeros((1, 2), dtype=np.int64), size, size)
        if size <= _HEIGHT:
            return whole
        used = np.zeros((size, size), dtype=bool)
        for batch in batches(len(matrices), size**2):
            # Written so that NaN counts as used, and still shows in the result.
            used |= ~np.all(np.abs(matrices[batch]) <= _ROUNDING, axis=0)
        tops = np.minimum(np.arange(0, size, _HEIGHT), size - _HEIGHT)
        columns = np.array([used[top : top + _HEIGHT].any(axis=0) for top in tops])
        lefts, rights = columns.argmax(axis=1), size - columns[:, ::-1].argmax(axis=1)
        width = int((rights - lefts).max())
        if len(tops) * _HEIGHT * width > _MOST_COVERED * size**2:
            return whole
        corners = np.column_stack([tops, np.minimum(lefts, size - width)])
        return cls(corners.astype(np.int64), _HEIGHT, width)
