"""The increments of two-level fluctuators."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._types import Array
from ..random.jumps import Fluctuators
from ..random.normals import Normals
from ..random.routines import Routines
from . import lorentzian
from .increment_laws import Increments, SummedIncrements, Writer

MAX_JUMPS = 10**6


class TelegraphIncrements(Increments):
    """The sum of independent fluctuators with these amplitudes and rates."""

    def __init__(self, amplitudes: Array, rates: Array, grid: Array) -> None:
        if (jumps := rates.sum() * grid[-1]) > MAX_JUMPS:
            raise ValueError(
                f"TelegraphNoise would jump {jumps:.3g} times in each path, past the limit of "
                f"{MAX_JUMPS:.0e}. A fluctuator this fast acts as Gaussian noise: replace it with "
                "OUFieldNoise(amplitude, 1 / (2 * rate))."
            )
        self.amplitudes, self.rates, self.grid = amplitudes, rates, grid

    @cached_property
    def variances(self) -> Array:
        widths, which = np.unique(np.diff(self.grid), return_inverse=True)
        with np.errstate(divide="ignore"):
            taus = 0.5 / self.rates
        pieces = np.array_split(widths, 1 + len(widths) * len(taus) // 2**20)
        sizes = (lorentzian.variance(self.amplitudes, taus, piece[:, None]) for piece in pieces)
        return np.concatenate([size.sum(axis=1) for size in sizes])[which]

    @property
    def held_rows(self) -> int:
        return len(self.rates) + 3

    def writer(self, normals: Normals, routines: Routines) -> Writer:
        state = Fluctuators.start(normals.keys(), self.amplitudes, self.rates)

        def write(out: Array, steps: slice) -> None:
            routines.integrate_jumps(out, self.grid[steps.start : steps.stop + 1], *state)

        return write


def summed(parts: Sequence[tuple[float, Increments]]) -> SummedIncrements:
    """A weighted sum, in which all the fluctuators become one last part."""
    others = [(f, part) for f, part in parts if not isinstance(part, TelegraphIncrements)]
    fluctuators = [(f, part) for f, part in parts if isinstance(part, TelegraphIncrements)]
    if fluctuators:
        amplitudes = np.concatenate([f * part.amplitudes for f, part in fluctuators])
        rates = np.concatenate([part.rates for _, part in fluctuators])
        others.append((1.0, TelegraphIncrements(amplitudes, rates, fluctuators[0][1].grid)))
    return SummedIncrements(others)
