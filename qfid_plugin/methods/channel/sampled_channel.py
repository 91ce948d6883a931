"""The channel of any noise, as the mean over the paths that `gatesolve` would take.

The Choi matrices and their squared magnitudes are only summed, which gives every element's standard
error. The step error needs values path by path, so the diagonal and one row are kept too. For a
propagator u, the row u_p·u* of its largest entry p fixes all other elements, and none of them
changes by more than about twice as much.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._types import Array
from ...problem.model import Problem
from ...problem.propagation import noiseless
from ...problem.readout import JudgedValue, Reading
from ...sampling.options import Options
from ...sampling.runner import Named
from ...sampling.step_error import warn_of_step_error
from ..montecarlo import sampling
from . import choi
from .choi import MeanChannel

#: The stated error is this many standard errors, which even the worst element rarely exceeds.
STANDARD_ERRORS = 4
_MOST_COLUMNS = 64
_SUM, _SQUARES = "Choi matrix", "squared Choi matrix"


@dataclass(frozen=True, eq=False)
class ChoiReadout:
    """Sums the last Choi matrices, and keeps some of their elements.

    Attributes:
        rows: The indices of the subspace.
        elements: `(2, count)`: the row and the column of each element that is kept.
    """

    rows: Array
    elements: Array

    @classmethod
    def of(cls, problem: Problem) -> "ChoiReadout":
        rows = choi.inside(problem)
        by_size = np.argsort(-np.abs(noiseless(problem)[-1, rows]).ravel(), kind="stable")
        count = min(len(by_size), _MOST_COLUMNS)
        columns = by_size[np.linspace(0, len(by_size) - 1, count).round().astype(int)]
        row = np.full(count - 1, columns[0])
        return cls(rows, np.array([np.r_[columns, row], np.r_[columns, columns[1:]]]))

    @cached_property
    def names(self) -> list[str]:
        return [f"element {row}, {column}" for row, column in self.elements.T]

    @cached_property
    def judged(self) -> tuple[JudgedValue, ...]:
        return tuple(
            JudgedValue(name, 1.0, imaginary)
            for name, (row, column) in zip(self.names, self.elements.T, strict=True)
            for imaginary in ((False,) if row == column else (False, True))
        )

    def __call__(self, states: Array, mixed: bool) -> Reading:
        entries, (row, column) = choi.entries_inside(states, self.rows, mixed), self.elements
        kept = (
            entries[..., row, column] if mixed else entries[..., row] * entries[..., column].conj()
        )
        last, ones = entries[-1], np.ones(entries.shape[1])
        summed: Named = {
            _SUM: choi.weighted_sum(last, ones),
            _SQUARES: choi.weighted_sum(last.real**2 + last.imag**2, ones),
        }
        return Reading(dict(zip(self.names, np.moveaxis(kept, 2, 0), strict=True)), summed)


def solve(problem: Problem, options: Options, reason: str) -> MeanChannel:
    readout, sums = ChoiReadout.of(problem), {_SUM: np.zeros(()), _SQUARES: np.zeros(())}

    def received(reading: Reading) -> Reading:
        for name, total in sums.items():
            sums[name] = total + reading.summed[name]
        return reading

    def watched(kept: Named) -> Array:
        """The kept element that scatters most, scaled to the scatter of the worst of all."""
        values = max((kept[name][-1] for name in readout.names), key=np.var)
        worst = _largest_variance(sums[_SUM] / len(values), sums[_SQUARES] / len(values))
        return values[None] * np.sqrt(worst / (values.var() or 1.0))

    _, plan, sample = sampling.trajectories(
        problem,
        options,
        [readout],
        bytes_each=16 * (1 + len(readout.names)),
        watched=watched,
        received=received,
    )
    mean, count = sample.means[_SUM], len(sample.seeds)
    stderr = np.sqrt(_largest_variance(mean, sample.means[_SQUARES]) / max(count - 1, 1))
    # Some errors of the step are estimated for the infidelity alone, which is the first row.
    step_error = plan.step_error[:, -1].max(keepdims=True)
    change = np.abs(mean - _noiseless_choi(problem)).max(keepdims=True)[0]
    warn_of_step_error(problem.times[-1:], step_error, np.array([stderr]), change, "channel")
    # A variance is a difference of sums, which hides a scatter below the root of their rounding.
    error = STANDARD_ERRORS * (stderr + 2e-8 / np.sqrt(count)) + 2 * step_error[0]
    error += choi.propagation_error(problem, choi.ENGINE_ERROR)
    return MeanChannel(
        mean, float(error), f"{reason} It is the mean of {count} paths.", float(stderr)
    )


def _largest_variance(mean: Array, mean_square: Array) -> float:
    return float(np.max(mean_square - np.abs(mean) ** 2, initial=0.0))


def _noiseless_choi(problem: Problem) -> Array:
    gate = noiseless(problem)[-1, choi.inside(problem)].ravel()
    return np.outer(gate, gate.conj())
