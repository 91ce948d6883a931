"""Timing for every benchmark: several runs, taken in turn, reported as a median and a range."""

import statistics
import time
from typing import NamedTuple


class Timing(NamedTuple):
    """Seconds."""

    median: float
    low: float
    high: float

    @classmethod
    def of(cls, runs):
        return cls(statistics.median(runs), min(runs), max(runs))

    def __str__(self):
        scale, unit = (1, "s") if self.median >= 0.1 else (1e3, "ms")
        median, low, high = (f"{scale * value:.3g}" for value in self)
        return f"{median} {unit} ({low} to {high})"


def side_by_side(*functions, repeats=5, warm=True):
    """One Timing for each function. They alternate, so that all see the same load."""
    for function in functions if warm else ():
        function()
    runs = [[] for _ in functions]
    for _ in range(repeats):
        for function, seconds in zip(functions, runs, strict=True):
            start = time.perf_counter()
            function()
            seconds.append(time.perf_counter() - start)
    return [Timing.of(seconds) for seconds in runs]
