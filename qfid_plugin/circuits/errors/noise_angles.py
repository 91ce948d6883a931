"""The sparse linear map from noise paths to the angles of every location's error.

Each source has a time grid of its own, made of the edges of the gates that it acts on. The work
and the memory therefore follow the number of gates, not the qubits times the circuit's length.
"""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._types import Array
from ...noise.increments.increment_laws import GaussianIncrements
from ...noise.paths import Paths
from ...noise.processes.base import (
    GaussianNoise,
    NoiseProcess,
    gaussian_increments,
    mean_angle,
    summands,
)
from ...noise.processes.gaussian import QuasiStaticNoise
from ...noise.processes.recorded import recorded_count, require_recorded_rows
from ...noise.random.normals import Normals, draw, unblocked
from ...noise.random.seeds import Seeds
from . import paulis
from .gate_response import FINE_STEPS, GateResponse, running_integral

#: A qubit stands for its number operator, and a channel's name for its drive.
Control = int | str
_MOST_SUBSTEPS = 64
_PILOT_PATHS = 64
# Normals are drawn this many rows at a time, since each call has a cost for every trajectory.
_NORMAL_ROWS = 8192


class SourceGroup(NamedTuple):
    """One independent source, or several that are correlated.

    Attributes:
        members: The controls that each source acts on, by the source's name.
        mixing: The members' paths are this matrix times independent paths of the process.
    """

    process: NoiseProcess
    members: Mapping[str, tuple[Control, ...]]
    mixing: Array | None = None

    @property
    def copies(self) -> int:
        return 1 if self.mixing is None else self.mixing.shape[1]


class Exposure(NamedTuple):
    """Locations that play the same gate, and in which a control has the same role.

    Attributes:
        control: Which of the response's controls it is.
        places: `(3, locations)`: the start, the stop and the first row of each.
        parts: `(4, locations)`: the `Part` of each that counts, or None for all of it.
    """

    response: GateResponse
    control: int
    paulis: tuple[str, ...]
    places: Array
    parts: Array | None = None


class NoiseAngles:
    """angles = weights @ increments, where the increments of all sources are stacked.

    Args:
        tolerance: A gate is cut into steps until they miss at most this fraction of the variance
            of its error.
        widest: The widest step, in seconds, of a gate in which the timing of the noise matters.
        factor: Such a gate gets this power of two times the steps that those two ask for.

    Attributes:
        sources: Each source's rows among the increments, by its name.
        unresolved: The summed variance of what the steps miss, and of the leakage.
        strengths: `(2, rows)`. At each location's first row, the mean square of the angle that the
            noise would give it if no part of the gate cancelled another: from the controls whose
            operators are constant, and from those that the gate turns.
    """

    def __init__(
        self,
        groups: Sequence[SourceGroup],
        exposures: Mapping[Control, Sequence[Exposure]],
        shape: tuple[int, int],
        dt: float,
        tolerance: float = 0.01,
        widest: float | None = None,
        factor: int = 1,
    ) -> None:
        terms, duration = shape
        self.groups, self.unresolved = groups, 0.0
        self.strengths = np.zeros((2, terms))
        self._dt, self._sample_grids = dt, list[Array]()
        self.sources: dict[str, slice] = {}
        self._laws: list[GaussianIncrements | Paths] = []
        resolution = _Resolution(dt, tolerance, widest, factor)
        column = 0
        for group in groups:
            exposed = {
                name: [exposure for control in controls for exposure in exposures.get(control, ())]
                for name, controls in group.members.items()
            }
            points = [np.array([0.0, duration])]
            for exposure in (each for own in exposed.values() for each in own):
                times, missed = resolution.grid_points(group.process, exposure)
                points.append(times)
                self.unresolved += missed
                if exposure.response.turns:
                    kind = int(not exposure.response.is_constant(exposure.control))
                    strengths = resolution.strengths(group.process, exposure)
                    self.strengths[kind, exposure.places[2]] += strengths
            grid = np.unique(np.concatenate(points))
            self._sample_grids.append(grid)
            for name in exposed:
                self.sources[name] = slice(column, column + len(grid) - 1)
                column += len(grid) - 1
            if isinstance(group.process, GaussianNoise):
                self._laws.append(gaussian_increments(group.process, grid * dt))
            else:
                self._laws.append(Paths([group.process] * group.copies, grid * dt))
        self.weights = self._weights_for(exposures, terms)
        #: How many normals make one path of the Gaussian sources.
        self.normals = sum(
            group.copies * law.n_normals
            for group, law in zip(groups, self._laws, strict=True)
            if not isinstance(law, Paths)
        )

    def _weights_for(self, exposures: Mapping[Control, Sequence[Exposure]], terms: int) -> Any:
        entries, column = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))], 0
        for group, grid in zip(self.groups, self._sample_grids, strict=True):
            for controls in group.members.values():
                own = (exposure for control in controls for exposure in exposures.get(control, ()))
                entries += [_weights(exposure, grid, column, self._dt) for exposure in own]
                column += len(grid) - 1
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return scipy.sparse.csr_array((values, (rows, columns)), shape=(terms, column))

    def for_parts(
        self, exposures: Mapping[Control, Sequence[Exposure]], terms: int
    ) -> "NoiseAngles":
        """The same paths, as the angles of parts of the same locations."""
        changed = copy.copy(self)
        changed.weights = self._weights_for(exposures, terms)
        return changed

    def on_paths_of(self, finer: "NoiseAngles") -> "NoiseAngles":
        """These angles on the paths of the same sources with finer steps, to compare the two."""
        steps, column = [np.zeros(0, int)], 0
        for group, own, fine in zip(
            self.groups, self._sample_grids, finer._sample_grids, strict=True
        ):
            for _ in group.members:
                steps.append(column + np.searchsorted(own, fine[1:]) - 1)
                column += len(own) - 1
        changed = copy.copy(finer)
        changed.weights = self.weights[:, np.concatenate(steps)]
        return changed

    def increments(self, seeds: Seeds) -> Array:
        """ΔX of every source, shaped `(increments, paths)`. A path depends only on its seed."""
        require_recorded_rows([group.process for group in self.groups], seeds)
        stacked = np.empty((self.weights.shape[1], len(seeds)))
        row = 0
        for group, paths in zip(self.groups, self._independent_paths(seeds), strict=True):
            mixed = paths if group.mixing is None else np.tensordot(group.mixing, paths, 1)
            block = mixed.reshape(-1, len(seeds))
            stacked[row : row + len(block)] = block
            row += len(block)
        return stacked

    def mean_angles(self, processes: Sequence[NoiseProcess]) -> Array:
        """The mean of the angles if the groups had these processes instead."""
        means = [np.zeros(0)]
        for group, process, grid in zip(self.groups, processes, self._sample_grids, strict=True):
            signs = np.ones(1) if group.mixing is None else group.mixing.sum(axis=1)
            means.append(np.outer(signs, np.diff(mean_angle(process, grid * self._dt))).ravel())
        return self.weights @ np.concatenate(means)

    def _independent_paths(self, seeds: Seeds) -> Iterator[Array]:
        """`(copies, steps, paths)` for each group."""
        stream, left = Normals(seeds, (0,), draw), self.normals
        normals = np.empty((0, len(seeds)))
        for index, (group, law) in enumerate(zip(self.groups, self._laws, strict=True)):
            if isinstance(law, Paths):
                yield law.draw(independent_seeds(seeds, index))
                continue
            needed = group.copies * law.n_normals
            if len(normals) < needed:
                fresh = min(max(needed, _NORMAL_ROWS), left)
                normals = np.vstack([normals, unblocked(stream.take(fresh), len(seeds))])
                left -= fresh
            own, normals = normals[:needed], normals[needed:]
            yield np.array([law.colour(part) for part in np.split(own, group.copies)])


def independent_seeds(seeds: Seeds, key: int) -> Seeds:
    """Seeds of the same trajectories, with random numbers of their own for each key."""
    return Seeds(
        tuple(
            run._replace(root=run.root._replace(spawn_key=(*run.root.spawn_key, 1, key)))
            for run in seeds.runs
        )
    )


def _weights(exposure: Exposure, grid: Array, column: int, dt: float) -> tuple[Array, Array, Array]:
    """Values, rows and columns: the mean of the control's operator over each step of the grid."""
    response, index, strings, (starts, stops, first_rows), parts = exposure
    opens, closes = (starts, stops) if parts is None else starts + parts[:2] * (stops - starts)
    first = np.searchsorted(grid, opens, side="right") - 1
    counts = np.searchsorted(grid, closes) - first
    owner = np.repeat(np.arange(len(starts)), counts)
    steps = first[owner] + np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    lengths = (stops - starts)[owner]
    low, high = (0, 1) if parts is None else parts[:2, owner]
    begin, end = (
        np.clip((grid[s] - starts[owner]) / lengths, low, high) for s in (steps, steps + 1)
    )
    areas = response.integral(index, end) - response.integral(index, begin)
    if parts is not None:
        low, high, level, slope = parts[:, owner, None]
        moments = response.moment(index, end) - response.moment(index, begin)
        areas = level * areas + slope * (moments - (low + high) / 2 * areas) / (high - low)
    scales = (lengths if index < response.width else 1 / dt) / (grid[steps + 1] - grid[steps])
    areas = areas[:, paulis.positions(strings)]
    entry, term = np.nonzero(abs(areas) > 1e-13)
    return (
        areas[entry, term] * scales[entry],
        first_rows[owner[entry]] + term,
        column + steps[entry],
    )


class _Resolution:
    """Chooses the steps within each gate, by comparing them with a fine grid on a few paths."""

    def __init__(self, dt: float, tolerance: float, widest: float | None, factor: int) -> None:
        self._factor = factor
        self._dt, self._tolerance, self._widest = dt, tolerance, widest or math.inf
        self._paths: dict[tuple[int, int], Array] = {}
        self._chosen: dict[tuple[int, GateResponse, int, int], tuple[int, float]] = {}

    def grid_points(self, process: NoiseProcess, exposure: Exposure) -> tuple[Array, float]:
        """The times, in samples, that these locations need, and the variance that they miss."""
        response, index, _, (starts, stops, _), _ = exposure
        static = all(isinstance(part, QuasiStaticNoise) for _, part in summands(process))
        if static and response.leakage is None:
            return np.zeros(0), 0.0
        if response.is_constant(index):
            return np.r_[starts, stops], 0.0
        points, missed = [], 0.0
        for length in np.unique(stops - starts).tolist():
            if (key := (id(process), response, index, length)) not in self._chosen:
                self._chosen[key] = self._substeps(process, response, index, length)
            count, variance = self._chosen[key]
            own = starts[stops - starts == length]
            points.append(np.ravel(own[:, None] + length * np.arange(count + 1) / count))
            missed += variance * len(own)
        return np.concatenate(points), missed

    def strengths(self, process: NoiseProcess, exposure: Exposure) -> Array:
        response, index, _, (starts, stops, _), _ = exposure
        size = np.diff(response.edges) @ np.sum(response.controls[index] ** 2, axis=1)
        lengths, which = np.unique(stops - starts, return_inverse=True)
        totals = [self._pilot(process, response, index, n).sum(axis=0) for n in lengths.tolist()]
        return size * np.mean(np.square(totals), axis=1)[which]

    def _pilot(
        self, process: NoiseProcess, response: GateResponse, index: int, length: int
    ) -> Array:
        """`(steps, paths)` increments during a gate, in the unit of this control's operator."""
        seconds = length * self._dt
        if (key := (id(process), length)) not in self._paths:
            count = min(_PILOT_PATHS, recorded_count([process]) or _PILOT_PATHS)
            grid = np.linspace(0, seconds, FINE_STEPS + 1)
            self._paths[key] = Paths([process], grid).draw(Seeds.from_argument(0, count))[0]
        return self._paths[key] / (1 if index < response.width else seconds)

    def _substeps(
        self, process: NoiseProcess, response: GateResponse, index: int, length: int
    ) -> tuple[int, float]:
        seconds, edges = length * self._dt, np.linspace(0, 1, FINE_STEPS + 1)
        paths = self._pilot(process, response, index, length)

        def step_means(values: Array) -> Array:
            return np.diff(running_integral(response.edges, values, edges), axis=0) * FINE_STEPS

        def variance(weights: Array) -> float:
            return float(np.sum((weights.T @ paths) ** 2)) / paths.shape[1]

        fine = step_means(response.controls[index])
        allowed, count = self._tolerance * variance(fine), 1

        def missed_by(count: int) -> float:
            coarse = fine.reshape(count, -1, fine.shape[1]).mean(axis=1)
            return variance(fine - np.repeat(coarse, FINE_STEPS // count, axis=0))

        while count < _MOST_SUBSTEPS and (
            missed_by(count) > allowed or seconds / count > self._widest
        ):
            count *= 2
        count = min(count * self._factor, FINE_STEPS)
        missed = missed_by(count)
        if response.leakage is not None:
            missed += variance(step_means(response.leakage[index]))
        return count, missed
