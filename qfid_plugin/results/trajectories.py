"""What `ssesolve` returns."""

import json
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import qutip

from .. import _checks, _files
from .._files import ArrayRule
from .._types import Array
from ..noise.paths import Paths
from ..noise.process_records import (
    StoredProcess,
    available,
    from_record,
    replacing,
    storable,
    to_record,
)
from ..noise.processes.recorded import RecordedNoise
from ..noise.random.normals import unblocked
from ..noise.random.seeds import Seeds
from ..problem.qutip.spaces import SpecialDims, as_qobj

_FORMAT = _files.FileFormat(
    "qfid_plugin.trajectories",
    1,
    "saved trajectories",
    entries={"engine": _files.is_text, "dt": _files.is_size, "_dims": _files.is_dims},
    # The axes run over times, trajectories, levels, columns, noise sources and the paths' grid.
    arrays={
        "times": ArrayRule("t"),
        "step_error": ArrayRule("t"),
        "_states": ArrayRule("tndk", "c", optional=True),
        "_outputs": ArrayRule("t", "i"),
        "noise": ArrayRule("nNt"),
        "grid": ArrayRule("g"),
    },
)


class _StoredPaths(NamedTuple):
    """What a file keeps of the paths: their grid, and their values at the output times."""

    grid: Array
    noise: Array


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
    # None if a file could not hold them.
    _keys: list[Any] | None
    _dims: tuple[int, ...]
    _states: Array | None
    _paths: Paths | _StoredPaths
    _outputs: Array
    _processes: tuple[StoredProcess, ...] = ()

    def __post_init__(self) -> None:
        if isinstance(self._paths, Paths) and not self._processes:
            object.__setattr__(self, "_processes", tuple(map(storable, self._paths.processes)))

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
        if self._keys is None:
            raise ValueError(
                "The file could not hold the keys of e_ops, which were not text, numbers or "
                "tuples of these. expect has the values, in the same order."
            )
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
        if isinstance(self._paths, _StoredPaths):
            return self._paths.noise
        return self._angles_at(self._paths, self._outputs)

    def recordings(self) -> list[RecordedNoise]:
        """The paths at every time step, as one process for each source.

        In place of the original processes, and with `dt=result.dt`, they repeat the trajectories.
        `noise` holds the same paths at the output times only.
        """
        paths, grid = self._paths, self._paths.grid
        _checks.require_memory(
            24 * self.ntraj * len(self._processes) * len(grid),
            f"The paths of {self.ntraj} trajectories at {len(grid)} times",
            "Repeat fewer trajectories, with a part of the seeds",
        )
        if isinstance(paths, _StoredPaths):
            paths = Paths([available(process) for process in self._processes], grid)
        angles = self._angles_at(paths, np.arange(len(grid)))
        if paths is not self._paths:
            sizes = np.abs(angles).max(axis=(0, 2), keepdims=True)
            if np.any(np.abs(angles[..., self._outputs] - self.noise) > 1e-6 * sizes):
                raise ValueError(
                    "The processes do not draw the saved paths again. Either they are not those "
                    "of the run, or this machine factorises their covariance differently."
                )
        return [RecordedNoise(grid, source, kind="phase") for source in angles.swapaxes(0, 1)]

    def _angles_at(self, paths: Paths, points: Array) -> Array:
        found = np.zeros((self.ntraj, len(paths.laws), len(points)))
        for first in range(0, self.ntraj, 256):
            seeds, reached = self.seeds[first : first + 256], 0.0
            for steps, segment in paths.segments(seeds):
                angles = reached + np.moveaxis(unblocked(segment, len(seeds)), 2, 0).cumsum(axis=2)
                passed = (points > steps.start) & (points <= steps.stop)
                found[first : first + 256, :, passed] = angles[
                    ..., points[passed] - steps.start - 1
                ]
                reached = angles[..., -1:]
        return found

    def plot_bloch(self, bloch: qutip.Bloch | None = None, *, count: int = 20) -> qutip.Bloch:
        """Draw a qubit's first `count` trajectories, and the mean of all, on a `qutip.Bloch`.

        The run must have stored its states. Returns the sphere, rendered but not shown.
        """
        from ..plotting.bloch import plot_bloch

        return plot_bloch(self._states, bloch, count)

    def save(self, path: _files.FilePath) -> None:
        """Write to `path`, atomically, in a versioned format that `load` reads without pickle.

        Raises:
            TypeError: A function in `e_ops` returned something other than numbers.
        """
        arrays = {f"expect_{index}": runs for index, runs in enumerate(self.runs_expect)}
        if any(runs.dtype.kind not in "biufc" for runs in arrays.values()):
            raise TypeError("A file holds only numbers, but a function in e_ops returned others")
        if self._states is not None and isinstance(self._dims, SpecialDims):
            _checks.warn(
                "A file cannot describe a restricted space, so these states will load with the "
                f"plain dims {list(self._dims)}, in the same basis.",
                UserWarning,
            )
        header = {
            "processes": [to_record(process, arrays) for process in self._processes],
            "seeds": self.seeds.runs,
            "e_ops": len(self.runs_expect),
            "keys": _storable_keys(self._keys),
        }
        members = vars(self) | {"noise": self.noise, "grid": self._paths.grid}
        _files.write_archive(path, arrays | _FORMAT.pack(members, **header))

    def _with_processes(self, processes: Any) -> "TrajectoryResult":
        return replace(self, _processes=replacing(self._processes, processes))

    def _qobj(self, state: Array) -> qutip.Qobj:
        return as_qobj(state, self._dims)

    def __repr__(self) -> str:
        stored = "stored" if self._states is not None else "not stored"
        return (
            f"TrajectoryResult({self.ntraj} trajectories on {self.engine}, dt = {self.dt:.3g}, "
            f"{len(self.times)} times, {len(self.runs_expect)} e_ops, states {stored})"
        )


def _storable_keys(keys: list[Any] | None) -> Any:
    """The keys of `e_ops` as JSON, or None if they would come back changed."""
    try:
        stored = json.loads(json.dumps(keys, default=np.generic.item, allow_nan=False))
    except (TypeError, ValueError):
        return None
    return stored if keys is not None and _files.as_tuples(stored) == tuple(keys) else None


def read(path: _files.FilePath) -> TrajectoryResult:
    return _FORMAT.read(path, _from_arrays)


def _from_arrays(arrays: _files.Arrays) -> TrajectoryResult:
    members, header = _FORMAT.unpack(arrays)
    seeds, keys = Seeds.from_runs(header["seeds"]), header["keys"]
    processes = tuple(from_record(record, arrays) for record in header["processes"])
    sizes = {"n": len(seeds), "d": math.prod(header["dims"]), "N": len(processes)}
    _files.check_arrays(arrays, _FORMAT.arrays, **sizes)
    paths = _StoredPaths(members.pop("grid"), members.pop("noise"))
    if np.any(np.diff(paths.grid) <= 0) or np.any(np.diff(paths.grid[members["_outputs"]]) < 0):
        raise ValueError("its times do not increase")
    # A function in e_ops may return arrays, and values that are not finite.
    runs = [arrays[f"expect_{index}"] for index in range(header["e_ops"])]
    shape = len(seeds), len(members["times"])
    if any(values.shape[:2] != shape or values.dtype.kind not in "biufc" for values in runs):
        raise ValueError("its expectation values do not fit the other arrays")
    if keys is not None and len(keys := list(_files.as_tuples(keys))) != len(runs):
        raise ValueError("its keys do not fit its expectation values")
    return TrajectoryResult(
        **members, runs_expect=runs, seeds=seeds, _keys=keys, _paths=paths, _processes=processes
    )
