"""What `ssesolve` returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import qutip

from .. import _checks
from .._types import Array
from ..noise.paths import Paths
from ..noise.processes.recorded import RecordedNoise
from ..noise.random.normals import unblocked
from ..noise.random.seeds import Seeds
from ..problem.qutip.spaces import as_qobj


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TrajectoryResult:
    """Trajectories under coloured noise, under the names that `qutip.ssesolve` uses.

    Attributes:
        times: The output times.
        runs_expect: For each of `e_ops`, its value on every trajectory: `(ntraj, times)`.
        seeds: One SeedSequence per trajectory. Pass it to a solver to repeat the run.
        engine: What integrated the trajectories.
        dt: The widest step of the noise paths.
        step_error: The estimated error, from the time step, of the mean fidelity at each time.
    """

    times: Array
    runs_expect: list[Array]
    seeds: Seeds
    engine: str
    dt: float
    step_error: Array
    _keys: list[Any]
    _dims: tuple[int, ...]
    _states: Array | None
    _paths: Paths
    _outputs: Array

    @property
    def ntraj(self) -> int:
        """The number of trajectories."""
        return len(self.seeds)

    @cached_property
    def expect(self) -> list[Array]:
        """For each of `e_ops`, its mean over the trajectories at each time."""
        return [runs.mean(axis=0) for runs in self.runs_expect]

    @property
    def average_expect(self) -> list[Array]:
        """The same as `expect`."""
        return self.expect

    @cached_property
    def std_expect(self) -> list[Array]:
        """For each of `e_ops`, its standard deviation over the trajectories."""
        return [runs.std(axis=0) for runs in self.runs_expect]

    @property
    def e_data(self) -> dict[Any, Array]:
        """`expect` under the keys of `e_ops`, if that was a dictionary."""
        return dict(zip(self._keys, self.expect, strict=True))

    @cached_property
    def states(self) -> list[qutip.Qobj]:
        """The mean density matrix at each time; empty unless states were stored."""
        if self._states is None:
            return []
        if self._states.shape[3] > 1:
            return [self._qobj(runs.mean(axis=0)) for runs in self._states]
        return [self._qobj(kets.T @ kets.conj() / len(kets)) for kets in self._states[..., 0]]

    @property
    def average_states(self) -> list[qutip.Qobj]:
        """The same as `states`."""
        return self.states

    @cached_property
    def runs_states(self) -> list[list[qutip.Qobj]]:
        """Each trajectory's states: kets, or density matrices if mixed; empty unless stored."""
        if self._states is None:
            return []
        return [[self._qobj(state) for state in run] for run in self._states.swapaxes(0, 1)]

    @cached_property
    def noise(self) -> Array:
        """The paths X_t − X_0, shaped `(ntraj, sources, times)`."""
        return self._angles_at(self._outputs)

    def recordings(self) -> list[RecordedNoise]:
        """The paths at every time step, as one process for each source.

        In place of the original processes, and with `dt=result.dt`, they repeat the trajectories.
        `noise` holds the same paths at the output times only.
        """
        grid = self._paths.grid
        _checks.require_memory(
            24 * self.ntraj * len(self._paths.laws) * len(grid),
            f"The paths of {self.ntraj} trajectories at {len(grid)} times",
            "Repeat fewer trajectories, with a part of the seeds",
        )
        angles = self._angles_at(np.arange(len(grid)))
        return [RecordedNoise(grid, source, kind="phase") for source in angles.swapaxes(0, 1)]

    def _angles_at(self, points: Array) -> Array:
        paths = np.zeros((self.ntraj, len(self._paths.laws), len(points)))
        for first in range(0, self.ntraj, 256):
            seeds, reached = self.seeds[first : first + 256], 0.0
            for steps, segment in self._paths.segments(seeds):
                angles = reached + np.moveaxis(unblocked(segment, len(seeds)), 2, 0).cumsum(axis=2)
                passed = (points > steps.start) & (points <= steps.stop)
                paths[first : first + 256, :, passed] = angles[
                    ..., points[passed] - steps.start - 1
                ]
                reached = angles[..., -1:]
        return paths

    def plot_bloch(self, bloch: qutip.Bloch | None = None, *, count: int = 20) -> qutip.Bloch:
        """Draw a qubit's first `count` trajectories, and the mean of all, on a `qutip.Bloch`.

        The run must have stored its states. Returns the sphere, rendered but not shown.
        """
        from ..plotting.bloch import plot_bloch

        return plot_bloch(self._states, bloch, count)

    def _qobj(self, state: Array) -> qutip.Qobj:
        return as_qobj(state, self._dims)

    def __repr__(self) -> str:
        stored = "stored" if self._states is not None else "not stored"
        return (
            f"TrajectoryResult({self.ntraj} trajectories on {self.engine}, dt = {self.dt:.3g}, "
            f"{len(self.times)} times, {len(self.runs_expect)} e_ops, states {stored})"
        )
