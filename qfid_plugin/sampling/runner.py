"""The one loop over noise paths: run a job in rounds, and gather what it reads out."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, closing
from typing import NamedTuple, Self

import numpy as np

from .. import _checks
from .._types import Array
from ..noise.random.seeds import Seeds
from ..problem.readout import INFIDELITY, Reading
from .options import Options
from .parallel import Chunks, run_chunks
from .progress_bars import progress, setting_up
from .stopping import Stopping, sample_variances

#: It must pickle, and what it gives for a path must depend on that path's seed alone.
Job = Callable[[Seeds], Reading]
Named = dict[Hashable, Array]


class Sample(NamedTuple):
    """A finished run: its seeds, what was kept of each path, and the means of what was summed."""

    seeds: Seeds
    kept: Named
    means: Named


class Runner:
    """One run. As a context it holds the progress bar, which also covers the set-up.

    Args:
        require_room: Raises if the results of this many paths would not fit in memory.
    """

    def __init__(
        self, options: Options, stopping: Stopping, require_room: Callable[[int], None]
    ) -> None:
        require_room(stopping.first_round)
        self._options, self._stopping, self._require_room = options, stopping, require_room
        self._bar = progress(stopping.first_round, options.progress_bar)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._bar.close()

    def setting_up(self) -> AbstractContextManager[None]:
        """The context in which to prepare a job, if that can take long."""
        return setting_up(self._bar)

    def run(
        self,
        job: Job,
        chunks: Chunks,
        *,
        is_random: bool,
        watched: Callable[[Named], Array] = lambda kept: kept[INFIDELITY],
        received: Callable[[Reading], Reading] = lambda reading: reading,
    ) -> Sample:
        """Run until the stopping rule is met.

        Args:
            is_random: Whether paths differ at all. If not, one stands for all.
            watched: Gives the `(quantities, paths)` values whose standard errors end the run.
            received: Checks or completes each chunk's reading, in the calling process.
        """
        options, bar = self._options, self._bar
        done, goal = 0, self._stopping.first_round
        if not is_random:
            one = received(job(options.seeds[:1]))
            bar.update(goal)
            copies = {name: np.repeat(values, goal, axis=1) for name, values in one.kept.items()}
            return Sample(options.seeds[:goal], copies, one.summed)
        total = Reading({}, {})
        while done < goal:
            self._require_room(goal)
            bar.total, seeds = goal, options.seeds[done:goal]
            with closing(run_chunks(job, seeds, chunks, options.executor)) as outputs:
                for place, reading in outputs:
                    _add(total, received(reading), done + place.start, goal)
                    bar.update(place.stop - place.start)
            done = goal
            if done < options.ntraj:
                goal = self._stopping.next_round(watched(total.kept))
        if options.target_stderr is not None:
            _warn_if_missed(watched(total.kept), options.target_stderr)
        means = {name: values / done for name, values in total.summed.items()}
        return Sample(options.seeds[:done], total.kept, means)


def _add(total: Reading, reading: Reading, first: int, count: int) -> None:
    """Add the paths from number `first` on to `total`, whose arrays grow to hold `count` paths."""
    for name, values in reading.summed.items():
        total.summed[name] = total.summed.get(name, 0) + values
    for name, values in reading.kept.items():
        held = total.kept.get(name, values[:, :0])
        # A user's function may give real values on some paths, and complex ones on others.
        dtype = np.result_type(held, values)
        if held.shape[1] < count or dtype != held.dtype:
            total.kept[name] = np.empty((len(values), count, *values.shape[2:]), dtype)
            total.kept[name][:, :first] = held[:, :first]
        total.kept[name][:, first : first + values.shape[1]] = values


def _warn_if_missed(values: Array, target: float) -> None:
    count = values.shape[1]
    if (stderr := np.sqrt(sample_variances(values).max() / count)) > target:
        _checks.warn(
            f"The standard error is {stderr:.2g} after all ntraj = {count} trajectories, above "
            f"target_stderr = {target:.2g}. Raise ntraj."
        )
