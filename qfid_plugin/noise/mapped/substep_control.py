"""Choose the substeps on which a function of a field is integrated.

Halving the solver's step on the same increments cannot see the error of this quadrature. It is
measured here, against three times as many substeps on the same pilot paths.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ... import _checks
from ..._types import Array
from ..increments.pilot_paths import PILOT_SEED
from ..random.normals import LANES, Normals, unblocked
from ..random.routines import NUMPY
from ..random.seeds import Seeds
from .field_function import FieldFunction
from .substep_field import SubstepField

#: The error of the quadrature, as a fraction of the variance of the mapped angle.
TOLERANCE = 1e-3
_HOPELESS_ERROR = 0.3
_LEAST_SUBSTEPS = 32
# The error is judged over this many of the solver's steps and longer, since they resolve the
# dynamics. The pilot paths are summed over windows of as many substeps.
_WINDOW = 4
_CHUNK_ENTRIES = 2**15


@dataclass(frozen=True, eq=False)
class SubstepControl:
    """Chooses the substeps for all the grids of a run, so that they share their pilot paths.

    Attributes:
        field_on: Gives the field on any substeps.
        function: What is integrated.
        name: What messages call the process.
    """

    field_on: Callable[[Array], SubstepField]
    function: FieldFunction
    name: str
    _measured: dict[tuple[float, int], list[float]] = field(default_factory=dict)

    def substeps(self, duration: float, steps: int, limit: int) -> int:
        """How many even substeps a run of `steps` needs, if a grid may have up to `limit`."""
        most = 1 << (limit // 3).bit_length() - 1
        first = count = min(max(1 << (steps - 1).bit_length(), _LEAST_SUBSTEPS), most)
        while True:
            if (duration, count) not in self._measured:
                self._measured[duration, count] = self._errors(duration, count)
            error = max(self._measured[duration, count][(count // first).bit_length() - 1 :])
            if error <= TOLERANCE or count == most:
                self._report(error, count)
                return count
            # The error falls at best with the third power of the substep.
            count = min(count << int(np.clip(np.log2(error / TOLERANCE) / 3, 1, 3)), most)

    def _errors(self, duration: float, count: int) -> list[float]:
        """The relative error of `count` substeps over 1, 2, 4, … windows, up to the whole run."""
        coarse, fine = (self.field_on(np.linspace(0, duration, n + 1)) for n in (count, 3 * count))
        # Few substeps need more paths for the same statistics.
        blocks = int(np.clip(2048 // count, 1, 16))
        seeds = Seeds.from_argument(PILOT_SEED, blocks * LANES)
        read = fine.reader(Normals(seeds, (0,), NUMPY.draw), NUMPY)
        size, width, rectified = _CHUNK_ENTRIES // len(seeds), duration / count, 0.0
        angles = np.empty((2, blocks, count // _WINDOW, LANES))
        for start in range(0, count, size):
            cells = slice(start, min(start + size, count))
            thirds = slice(3 * cells.start, 3 * cells.stop)
            parts = read(thirds)
            averages, jumps = parts.reshape(2, blocks, -1, 3, LANES)
            centres = averages.mean(axis=2) + jumps[:, :, 1]
            rough = coarse.integrals(self.function, centres, cells)
            better = fine.integrals(self.function, np.add(*parts), thirds)
            rectified += np.sum((rough / width - self.function(centres)) ** 2)
            filled = angles[:, :, cells.start // _WINDOW : cells.stop // _WINDOW]
            filled[0] = rough.reshape(blocks, -1, _WINDOW, LANES).sum(axis=2)
            filled[1] = better.reshape(blocks, -1, 3 * _WINDOW, LANES).sum(axis=2)

        def unseen(windows: int) -> float:
            # f rectifies the part of b that is too fast for either grid. The mean of that is
            # kept, but its fluctuation is not.
            time = windows * _WINDOW * width
            return 2 * rectified / (count * len(seeds)) * time * min(coarse.envelope_time, time)

        rough, better = unblocked(angles, len(seeds))
        return _relative_errors(rough, better, unseen)

    def _report(self, error: float, count: int) -> None:
        if error > _HOPELESS_ERROR:
            raise ValueError(
                f"The integral of {self.name} does not converge on {count} substeps. Its field is "
                "not finite, or is too fast for a run this long. Lower its bandwidth."
            )
        if error > TOLERANCE:
            _checks.warn(
                f"On the most substeps, {count}, the integral of {self.name} still has an error "
                f"of about {error:.1g} of its variance. Lower the bandwidth of the noise."
            )


def _relative_errors(rough: Array, better: Array, unseen: Callable[[int], float]) -> list[float]:
    """The errors over 1, 2, 4, … windows, from `(windows, paths)` angles on both grids.

    Over the whole run the bias and the variance count. Over any shorter time it is the Allan
    variance, which is what an echo sees. `unseen` is the variance that both grids lack.
    """
    # Keeps rounding from counting where f(b) is constant.
    floor = 1e-20 * np.mean(np.abs(better).sum(axis=0) ** 2) + np.finfo(float).tiny
    ratios, shifts, length = [], [], 1
    while len(better) > 1:
        changes, errors = np.diff(better, axis=0), np.diff(rough - better, axis=0)
        allan = np.mean(changes**2) + floor
        # The error is correlated with the signal, so it can shift a variance by far more than its
        # own. Shorter windows measure that best. The shift grows at most in proportion to the
        # time, and at most in proportion to the variance.
        shift = _significant(np.mean(errors * (errors + 2 * changes), axis=0))
        shifts.append((shift / length, shift / allan))
        shifted = max(min(rate * length / allan, fraction) for rate, fraction in shifts)
        lacking = 4 * unseen(length) - unseen(2 * length)
        ratios.append(max(shifted, np.mean(errors**2) / allan) + lacking / allan)
        rough, better, length = rough[::2] + rough[1::2], better[::2] + better[1::2], 2 * length
    variance, missed = better.var() + floor, (rough - better)[0]
    bias = _significant(missed) / np.sqrt(variance)
    ratios.append(max(bias, (missed.var() + unseen(length)) / variance))
    # The finer substeps are not exact either.
    return [1.5 * float(ratio) for ratio in ratios]


def _significant(samples: Array) -> float:
    """How far the mean is from zero, beyond two standard errors."""
    return float(abs(samples.mean()) - 2 * samples.std() / np.sqrt(len(samples)))
