"""Step doubling: the error of a step, from a second run with half that step on the same paths."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...noise.paths import Paths
from ...noise.processes.recorded import recorded_count
from ...noise.processes.telegraph import gaussian_equivalent
from ...noise.random.seeds import Seeds
from ...numerics import matrices
from ...problem.grid import Grid
from ...problem.model import Problem
from ...problem.readout import Reading, StateReadout, judged_in
from ...sampling.parallel import run_chunks
from ..aliased_lines import aliased_infidelity
from .engines.protocol import Engine
from .jobs import ReadingBatch
from .levy_area import missed_levy_area

# Fixed, so that the grid depends on the problem and on `ntraj` only.
TRIAL_SEED = 20240122

_RARE_EVENT_TRIALS = 512
# A change in a readout's value is ignored below this fraction of the largest that it can have.
RESOLUTION = 1e-6

#: Prepares an engine for a grid, its paths, and its loss points if the losses are split off.
Build = Callable[[Grid, Paths, Array | None], Engine]


def least_trials(problem: Problem) -> int:
    """How many trial paths it takes to meet what the noise can do."""
    if (recorded := recorded_count(problem.processes)) is not None:
        # The first rows of a recording need not be like the rest.
        return recorded
    known = all(gaussian_equivalent(process) is not None for process in problem.processes)
    return 0 if known else _RARE_EVENT_TRIALS


def missed_fast_noise(problem: Problem, grid: Grid) -> tuple[Array, float]:
    """The error at each output time that a step shares with its half, and the time scale of it."""
    causes = [missed_levy_area(problem, grid), aliased_infidelity(problem, grid)]
    return causes[0][0] + causes[1][0], max(causes, key=lambda cause: cause[0][-1])[1]


def resolving_parts(problem: Problem, grid: Grid) -> Array:
    """Into how many parts to cut each step, at least 2, to resolve H and the collapse operators.

    Otherwise a frequency of H can alias, or a fast loss can erase what the noise did before the
    step ends, and both happen to the step and its half alike.
    """
    turned = problem.hamiltonian.spread(grid.points) * grid.widths
    return np.maximum(np.ceil(np.maximum(turned / 2, decays(problem, grid))), 2)


def decays(problem: Problem, grid: Grid) -> Array:
    """An upper estimate of how many decay times each step lasts."""
    rates = np.zeros(grid.steps)
    for c in problem.c_ops:
        parts = (c.constant, *(matrix for matrix, _ in c.terms))
        sizes = np.sqrt([matrices.norm(matrices.adjoint(part) @ part) for part in parts])
        rates += (np.abs(c.means(grid.points)) @ sizes) ** 2
    return rates * grid.widths


@dataclass(frozen=True, eq=False)
class Trial:
    """Values with a step and with a finer one, summed over `count` paths.

    The values are shaped `(quantities, times)`, and the first quantity is the infidelity.

    Attributes:
        change_sums: The difference between the two, and its square.
        fine_sums: The finer value, to the powers 1 to 4.
        resolutions: `(quantities, 1)`: the changes that are too small to count.
        order: The power of the step to which the error of the mean is proportional.
    """

    change_sums: Array
    fine_sums: Array
    resolutions: Array
    count: int
    order: int

    @classmethod
    def of(
        cls,
        coarse: Reading,
        fine: Reading,
        readouts: Sequence[StateReadout],
        order: int,
        mixed: bool,
    ) -> "Trial":
        """A path that diverged counts as wholly wrong. `mixed` is that of the engine."""
        judged, sums = judged_in(readouts), []
        for each in judged:
            change, value = each.of(coarse) - each.of(fine), each.of(fine)
            if not np.isfinite(change).all():
                change, value = np.nan_to_num(change, nan=1.0), np.nan_to_num(value)
            square = value * value
            powers = (change, change * change, value, square, square * value, square * square)
            sums.append([power.sum(axis=1) for power in powers])
        change_sums, fine_sums = np.split(np.swapaxes(sums, 0, 1), [2])
        resolutions = np.array([[RESOLUTION * each.size] for each in judged])
        # A density matrix gives 1 − F by subtraction, so smaller changes are rounding.
        resolutions[0] = 1e-11 * mixed
        return cls(change_sums, fine_sums, resolutions, value.shape[1], order)

    def __add__(self, other: "Trial") -> "Trial":
        sums = self.change_sums + other.change_sums, self.fine_sums + other.fine_sums
        return Trial(*sums, self.resolutions, self.count + other.count, self.order)

    def only(self, quantities: slice) -> "Trial":
        sums = self.change_sums[:, quantities], self.fine_sums[:, quantities]
        return Trial(*sums, self.resolutions[quantities], self.count, self.order)

    def _mean_and_deviation(self, sums: Array) -> tuple[Array, Array]:
        mean, square = sums[:2] / self.count
        return mean, np.sqrt(np.maximum(square - mean**2, 0) * self.count / (self.count - 1))

    @property
    def values(self) -> tuple[Array, Array]:
        """Their mean and standard deviation."""
        return self._mean_and_deviation(self.fine_sums)

    @property
    def kurtosis(self) -> float:
        """Of the value that scatters most. 1 if even that is too narrow to tell."""
        widest = self.values[1].argmax()
        mean, square, cube, fourth = self.fine_sums.reshape(4, -1)[:, widest] / self.count
        variance = square - mean**2
        if variance <= 1e-6 * square or variance < 1e-100:
            return 1.0
        return float((fourth - 4 * mean * cube + 6 * mean**2 * square - 3 * mean**4) / variance**2)

    @property
    def bias(self) -> tuple[Array, Array]:
        """The size of the coarse mean's error, and the standard error of that estimate."""
        mean, deviation = self._mean_and_deviation(self.change_sums)
        pair = np.array([np.abs(mean), deviation / np.sqrt(self.count)]) / (1 - 2.0**-self.order)
        size, stderr = np.where(pair.sum(axis=0) < self.resolutions, 0, pair)
        return size, stderr

    @property
    def path_error(self) -> Array:
        """The root mean square error of a single coarse path."""
        return np.sqrt(self.change_sums[1] / self.count) / (1 - 2.0**-self.order)

    @property
    def error(self) -> Array:
        """The size of the bias plus its standard error."""
        size, stderr = self.bias
        return size + stderr


@dataclass(frozen=True, eq=False)
class StepDoubling:
    """Engines on two grids. `cuts` are the places of the coarse grid's points in the fine one."""

    coarse: Engine
    coarse_paths: Paths
    fine: Engine
    fine_paths: Paths
    cuts: Array
    order: int
    readouts: Sequence[StateReadout]

    @classmethod
    def of(
        cls,
        problem: Problem,
        grid: Grid,
        loss_points: Array | None,
        build: Build,
        order: int,
        limit: int,
        readouts: Sequence[StateReadout],
    ) -> "StepDoubling":
        parts = resolving_parts(problem, grid)
        if parts.sum() > limit:
            parts = np.minimum(parts, 3)
        finer, cuts = grid.split(parts), np.r_[0, np.cumsum(parts)].astype(int)
        finer_losses = None
        if loss_points is not None:
            same = cuts[loss_points]
            lasting = np.add.reduceat(decays(problem, grid), loss_points[:-1])
            counts = np.clip(np.ceil(lasting), 2, np.diff(same))
            finer_losses = Grid(same, np.arange(0)).split(counts).points.round().astype(int)
        paths, finer_paths = (Paths(problem.processes, each.points) for each in (grid, finer))
        coarse, fine = build(grid, paths, loss_points), build(finer, finer_paths, finer_losses)
        return cls(coarse, paths, fine, finer_paths, cuts, order, readouts)

    @property
    def reference_error(self) -> float:
        """How far the two noiseless states are apart, which the fidelity alone would not show."""
        distance = np.linalg.norm(
            self.fine.measure.goal - self.coarse.measure.goal, axis=(1, 2)
        ).max()
        return float(np.nan_to_num(distance, nan=1.0))

    def trial(self, first: int, stop: int) -> Trial:
        """On the trial paths with these numbers."""
        seeds = Seeds.from_argument(TRIAL_SEED, stop)[first:]
        chunks = self.fine.chunks(self.fine_paths, 1024, states=bool(self.readouts))
        with closing(run_chunks(self, seeds, chunks, None)) as outputs:
            trials = [trial for _, trial in outputs]
        return sum(trials[1:], trials[0])

    def __call__(self, seeds: Seeds) -> Trial:
        coarse, fine = (
            ReadingBatch(each, self.readouts, len(seeds)) for each in (self.coarse, self.fine)
        )
        with np.errstate(all="ignore"):
            for steps, increments in self.fine_paths.segments(seeds, self.fine.routines, self.cuts):
                fine.advance(steps, increments)
                coarse.advance(*joined_increments(steps, increments, self.cuts))
            return Trial.of(
                coarse.finish(), fine.finish(), self.readouts, self.order, self.fine.mixed
            )


def joined_increments(steps: slice, increments: Array, cuts: Array) -> tuple[slice, Array]:
    """A segment of paths, on the coarser grid whose points are at `cuts`."""
    first, last = cuts.searchsorted([steps.start, steps.stop]).tolist()
    starts = cuts[first:last] - steps.start
    if (
        np.array_equal(starts, np.arange(0, increments.shape[2] - 1, 2))
        and not increments.shape[2] % 2
    ):
        return slice(first, last), increments[:, :, ::2] + increments[:, :, 1::2]
    return slice(first, last), np.add.reduceat(increments, starts, axis=2)
