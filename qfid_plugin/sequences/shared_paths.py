"""Sample trains on shared noise paths, with slices whose error is measured by halving them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _checks
from .._types import Array
from ..methods.montecarlo.engines import compiled, selection
from ..methods.montecarlo.levy_area import missed_levy_area
from ..methods.montecarlo.step_doubling import TRIAL_SEED, Trial, least_trials
from ..noise.paths import NUMPY, Paths, Routines, affordable_steps
from ..noise.processes.recorded import recorded_count
from ..noise.random.normals import LANES, unblocked
from ..noise.random.seeds import Seeds
from ..problem.grid import Grid, require_steps
from ..problem.readout import Reading, StateReadout, judged_in
from ..sampling.options import Options
from ..sampling.parallel import THREADS_BYTES, Chunks, fitting_in_chunk, run_chunks, thread_count
from ..sampling.runner import Runner, Sample
from ..sampling.step_error import step_allowance
from ..sampling.stopping import Stopping
from . import step_slices as slices
from .playback import Playback, SlicedStep, nearest
from .step import StepModel
from .train import Noise, Train

# Past this size of a state vector or a flattened density matrix, propagators cost too much.
_MAX_SIZE = 16
# A train joins a group if that adds at most this fraction of its own points, or leaves few in all.
_NEW_POINTS, _FEW_POINTS = 0.5, 64
# On a recording, the error of each path, relative to the mean infidelity.
_PATH_ERROR = 1e-3
# Times that differ by less than this fraction are one time, reached by different sums.
_SAME_TIME = 1e-14


class Run(NamedTuple):
    """The sample's rows run over the trains. `step_error` is shaped `(judged values, trains)`."""

    sample: Sample
    step_error: Array
    engine: str
    dt: float


def suits(train: Train, noise: Noise, options: Options) -> bool:
    """Whether a train can be played from its steps' propagators."""
    size = train.measure.dim ** (1 + train.has_losses)
    if size > _MAX_SIZE or options.engine == "ssesolve" or options.scheme is not None or not noise:
        return False
    limit = affordable_steps(list(noise.values()), train.duration)
    return 4 * slices.slice_count(train, noise) <= limit


def groups(trains: Sequence[Train], noise: Noise) -> Iterator[list[Train]]:
    """Trains whose slices mostly share their edges, each list from the most steps to the fewest."""
    limit = affordable_steps(list(noise.values()), max(t.duration for t in trains)) // 16
    members: list[Train] = []
    grid = np.zeros(1)
    for train in sorted(trains, key=lambda train: -train.duration):
        own = _points(train, {s: slices.slice_grid(s, s.coupled(noise), 0) for s in train.steps})
        new = own[np.abs(grid[nearest(grid, own)] - own) > _SAME_TIME * own] if members else own
        total = len(grid) + len(new)
        close = len(new) <= _NEW_POINTS * len(own) and (total <= limit or not len(new))
        if members and not (close or total <= _FEW_POINTS):
            yield sorted(members, key=lambda train: -len(train.order))
            members, new = [], own
        grid = np.union1d(grid, new) if members else own
        members.append(train)
    yield sorted(members, key=lambda train: -len(train.order))


def run(
    trains: Sequence[Train],
    noise: Noise,
    options: Options,
    readouts: Sequence[StateReadout] = (),
    received: Callable[[Reading], Reading] = lambda reading: reading,
) -> Run:
    """Sample one of the `groups`. `received` is as in `Runner.run`."""
    judged = judged_in(readouts)
    size = max(each.size for each in judged)
    stopping = Stopping.of(options, noise.values(), lambda: np.inf, size=size)

    def require_room(ntraj: int) -> None:
        what = f"ntraj = {ntraj} for {len(trains)} sequences"
        _checks.require_memory(24 * ntraj * len(trains) * len(judged), what, "Use fewer of either")

    with Runner(options, stopping, require_room) as runner:
        with runner.setting_up():
            group = _Group(trains, noise, options, readouts)
            level, step_error = group.choose_level()
            job = group.job(level)
        sample = runner.run(
            job,
            group.chunks(job),
            is_random=True,
            watched=lambda kept: np.concatenate([kept[each.name] for each in judged]),
            received=received,
        )
    return Run(sample, step_error, group.engine, float(np.diff(job.paths.grid).max()))


@dataclass(frozen=True, eq=False)
class _Job:
    """Maps seeds to a playback's reading."""

    paths: Paths
    routines: Routines
    playback: Playback

    def angles(self, seeds: Seeds) -> Array:
        angles = np.zeros((len(self.paths.laws), self.paths.steps + 1, len(seeds)))
        for steps, segment in self.paths.segments(seeds, self.routines):
            angles[:, steps.start + 1 : steps.stop + 1] = unblocked(segment, len(seeds))
        return np.cumsum(angles, axis=1, out=angles)

    def __call__(self, seeds: Seeds) -> Reading:
        return self.playback(self.angles(seeds))


class _Group:
    """Trains of one size, under the same processes."""

    def __init__(
        self,
        trains: Sequence[Train],
        noise: Noise,
        options: Options,
        readouts: Sequence[StateReadout],
    ) -> None:
        self._trains, self._noise, self._options, self._readouts = trains, noise, options, readouts
        self._names = {step: step.coupled(noise) for train in trains for step in train.steps}
        self._least = {s: slices.level_for(s, n, options.dt) for s, n in self._names.items()}
        self.engine = selection.choose(trains[0].steps[0].problem(noise), options.engine, None)

    def _grids(self, level: int) -> dict[StepModel, Grid]:
        return {s: slices.slice_grid(s, n, self._least[s] + level) for s, n in self._names.items()}

    def _grid(self, level: int) -> Array:
        grids = self._grids(level)
        require_steps(
            max(sum(len(at) * grids[s].steps for s, at in t.places) for t in self._trains)
        )
        grid = _points(self._trains[0], grids)
        for train in self._trains[1:]:
            own = _points(train, grids)
            if len(new := own[np.abs(grid[nearest(grid, own)] - own) > _SAME_TIME * own]):
                grid = np.union1d(grid, new)
        return grid

    def _playback(self, level: int, grid: Array) -> tuple[Playback, Routines]:
        sliced, order, routines = {}, list(self._noise), NUMPY
        for step, own in self._grids(level).items():
            splitting = slices.splitting(step, self._names[step], self._least[step] + level)
            engine = (
                compiled.CompiledEngine.of(splitting) if self.engine == "compiled" else splitting
            )
            sources, routines = [order.index(name) for name in self._names[step]], engine.routines
            sliced[step] = SlicedStep(engine, sources, own.points)
        return Playback.of(self._trains, sliced, grid, self._readouts), routines

    def job(self, level: int) -> _Job:
        grid = self._grid(level)
        playback, routines = self._playback(level, grid)
        return _Job(Paths(list(self._noise.values()), grid), routines, playback)

    def chunks(self, job: _Job) -> Chunks:
        held = 8 * len(self._noise) * job.paths.steps + 8 * job.paths.held_rows
        held += 64 * job.playback.initial.size * job.playback.initial.shape[1]
        size = fitting_in_chunk(held, 4 * LANES)
        plays = sum(len(train.order) for train in self._trains)
        seconds = size * 2e-8 * (plays * job.playback.initial[0].size + job.paths.steps)
        threads = min(thread_count(), max(1, THREADS_BYTES // (2 * size * held + 2**26)))
        return Chunks(size, seconds, threads if self.engine == "compiled" else 0)

    def choose_level(self) -> tuple[int, Array]:
        """The first level whose error is below half the sampling error, and that error."""
        options, processes = self._options, list(self._noise.values())
        if all(slices.is_one_kick(step, names) for step, names in self._names.items()):
            return 0, np.zeros((len(judged_in(self._readouts)), len(self._trains)))
        limit = affordable_steps(processes, max(train.duration for train in self._trains))
        level = 0
        while True:
            fine = self.job(level + 1)
            trial = self._trial(level, fine)
            mean, deviation = trial.values
            stderr = np.maximum(deviation / np.sqrt(options.ntraj), options.target_stderr or 0)
            error, allowed = trial.error, step_allowance(stderr / 2, mean) + trial.resolutions
            error[0] += self._unseen_error(level)
            excess = float((error / allowed).max())
            if recorded_count(processes) is not None:
                each = trial.path_error[0] / (_PATH_ERROR * mean[0] + 1e-11)
                excess = max(excess, float(each.max()))
            if excess <= 1 or options.dt is not None or 2 * fine.paths.steps > limit:
                return level, error
            # The error falls fourfold with each level, once it has begun to fall.
            room = np.log2(limit / fine.paths.steps)
            level += int(min(np.ceil(np.log2(excess) / 2), 3, room))

    def _trial(self, level: int, fine: _Job) -> Trial:
        """This level against the next, on the same trial paths."""
        coarse = self._playback(level, fine.paths.grid)[0]

        def compare(seeds: Seeds) -> Trial:
            angles = fine.angles(seeds)
            return Trial.of(coarse(angles), fine.playback(angles), self._readouts, 2, coarse.mixed)

        needed = max(least_trials(step.problem(self._noise)) for step in self._names)
        # The error of the estimate must keep up with the sampling error.
        count = max(needed, LANES, min(self._options.ntraj // 64, 1024))
        seeds = Seeds.from_argument(TRIAL_SEED, recorded_count(list(self._noise.values())) or count)
        if len(seeds) == 1:
            # One path has no scatter, which two copies of it say.
            return compare(seeds) + compare(seeds)
        with closing(run_chunks(compare, seeds, self.chunks(fine), None)) as outputs:
            trials = [trial for _, trial in outputs]
        return sum(trials[1:], trials[0])

    def _unseen_error(self, level: int) -> Array:
        """For each train, the error from fast noise that a slice shares with its halves."""
        grids = self._grids(level)
        areas = {s: missed_levy_area(s.problem(self._noise), g)[0][-1] for s, g in grids.items()}
        return np.array(
            [
                sum(len(at) * areas[step] for step, at in train.places)
                + slices.aliased_infidelity(train, self._noise, [grids[s] for s in train.steps])
                for train in self._trains
            ]
        )


def _points(train: Train, grids: dict[StepModel, Grid]) -> Array:
    return slices.laid_out(train, [grids[step] for step in train.steps])[0]
