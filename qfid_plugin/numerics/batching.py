"""Ways to bound the work on a long array: take it in batches, and take equal rows once."""

from collections.abc import Iterator

import numpy as np

from .._types import Array

_BATCH_ENTRIES = 2**20


def batches(count: int, entries_each: int) -> Iterator[slice]:
    """Slices of `range(count)` whose work arrays stay a few megabytes."""
    size = max(1, _BATCH_ENTRIES // max(entries_each, 1))
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The first of each group of rows that agree to rounding, and every row's group.

    Replacing each row by the first of its group changes a column, summed over the rows, by at
    most 1e-12 of the sum of its magnitudes.
    """
    means = np.abs(rows).mean(axis=0)
    keys = np.round(rows / np.where(means > 0, means, 1) * 2.0**40) + 0.0
    changed = np.r_[True, np.any(keys[1:] != keys[:-1], axis=1)]
    starts = np.flatnonzero(changed)
    _, first, group = np.unique(keys[starts], axis=0, return_index=True, return_inverse=True)
    return starts[first], group.ravel()[np.cumsum(changed) - 1]
