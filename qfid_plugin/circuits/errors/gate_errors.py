"""The gate-level noise model: a noise path becomes a small error after each gate and wait."""

import copy
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ..._types import Array
from ...noise.processes.base import check_paths
from ...noise.processes.gaussian import WhiteNoise
from ...noise.processes.recorded import recorded_count
from ...noise.random.seeds import Seeds
from ...problem.superoperators import DenseLiouvillian
from ...pulses.device.device import Device
from ...pulses.model.control_noise import KINDS, ControlNoise, placements, require_noise
from ...pulses.model.error_channel import kraus_operators
from ...pulses.model.sources import relaxation_rates, require_known, zz_couplings
from . import paulis
from .locations import Location, Operation, Part, crosstalk, gates_and_waits, in_order
from .noise_angles import Control, Exposure, NoiseAngles, SourceGroup
from .slices import factors, is_cut


class GateErrors:
    """The errors of a scheduled circuit under control noise, `zz`, T1 and T2.

    The error of a gate is the first term of its Magnus expansion, unless it is `sliced`. That of a
    wait is exact.

    Args:
        operations: In the circuit's order, without delays: every gap is a wait.
        qubits: The simulated qubits, least significant first.
        duration: In samples.
        ends: For some qubits, the sample after which they get no noise.
        alternatives: Other lists of operations, such as the branches of an `if`, which are to see
            the same noise paths.

    Attributes:
        locations: In an order of execution, with each operation once.
        alternatives: The locations of each alternative. They index the same `angles`.
        offsets: The angles without noise, which are those of `zz`.
        unused: The names of the sources that have nothing to act on.
    """

    def __init__(
        self,
        operations: Sequence[Operation],
        device: Device,
        noise: ControlNoise,
        qubits: Sequence[int],
        duration: int,
        *,
        ends: Mapping[int, int] | None = None,
        alternatives: Sequence[Sequence[Operation]] = (),
    ) -> None:
        require_noise(noise)
        self.operations, self.qubits = operations, tuple(qubits)
        self.dt, self.duration = device.dt, duration
        #: Each qubit's rates of decay and of pure dephasing.
        self.rates = {qubit: np.array(relaxation_rates(device, qubit)) for qubit in self.qubits}
        self.zz, unused_zz = zz_couplings(noise, device, self.qubits)
        self._branches = branches = [operations, *alternatives]
        owners = dict(drive for branch in branches for each in branch for drive in each.drives)
        self.groups, self.unused = _source_groups(noise, device, self.qubits, owners)
        if not duration:
            self.groups = []
        for process in {id(group.process): group.process for group in self.groups}.values():
            check_paths(process, duration * self.dt)
        self.unused += unused_zz
        stops = {qubit: min(duration, (ends or {}).get(qubit, duration)) for qubit in self.qubits}
        self._noisy = {c for group in self.groups for own in group.members.values() for c in own}
        rows = _Rows(self._noisy)
        per_sample = {pair: rate * self.dt for pair, rate in self.zz.items()}
        self.locations, *self.alternatives = (
            rows.assign(branch, gates_and_waits(branch, stops), per_sample) for branch in branches
        )
        self.offsets, self._exposures = rows.offsets(), rows.exposures()
        #: The model with whole gates, if this one has them in slices.
        self.whole: GateErrors | None = None
        self._steps: dict[str, Any] = {}
        self._channels: dict[Any, Array] = {}

    @cached_property
    def noise(self) -> NoiseAngles:
        if self.whole is not None:
            return self.whole.noise.for_parts(self._exposures, len(self.offsets))
        shape = (len(self.offsets), self.duration)
        return NoiseAngles(self.groups, self._exposures, shape, self.dt, **self._steps)

    def _changed(self, **changes: Any) -> "GateErrors":
        changed = copy.copy(self)
        vars(changed).pop("noise", None)
        vars(changed).update(changes)
        if self.whole is not None:
            shared = {name: changes[name] for name in changes.keys() & {"groups", "_steps"}}
            changed.whole = self.whole._changed(**shared)
        return changed

    def sliced(self, slices: int) -> "GateErrors":
        """The same paths, with the error of each gate as a product over this many slices or more.

        A slice is a location with neither an operation nor a response.
        """
        rows = _Rows(self._noisy)
        locations, *alternatives = (
            self._in_slices(own, operations, rows, slices)
            for own, operations in zip(
                [self.locations, *self.alternatives], self._branches, strict=True
            )
        )
        changed = self._changed(
            locations=locations,
            alternatives=alternatives,
            offsets=rows.offsets(),
            _exposures=rows.exposures(),
            whole=self,
        )
        vars(changed).pop("_row_sums", None)
        return changed

    def _in_slices(
        self, locations: list[Location], operations: Sequence[Operation], rows: "_Rows", slices: int
    ) -> list[Location]:
        timed = list[tuple[float, Location]]()
        for each in locations:
            if is_cut(each):
                if each.coupling is None:
                    timed.append((each.start, each._replace(paulis=(), rows=slice(0, 0))))
            elif each.coupling is None:
                timed.append((each.start, rows.with_noise(each, operations)))
            else:
                timed.append((each.start, rows.with_angles(each, self.offsets[each.rows])))
        for time, (each, part, share) in factors(locations, slices):
            if each.coupling is None:
                piece = rows.with_noise(each, operations, part)
                timed.append((time, Location(None, *piece[1:4], None, *piece[5:])))
            else:
                piece, angles = each.coupling.during(each.start, each.stop, part)
                timed.append((time, rows.with_angles(piece, share * angles)))
        return [location for _, location in sorted(timed, key=lambda entry: entry[0])]

    def with_steps(self, **steps: Any) -> "GateErrors":
        """The same locations, with another `tolerance`, `widest` or `factor` for `NoiseAngles`."""
        return self._changed(_steps=self._steps | steps)

    def on_paths_of(self, finer: "GateErrors") -> "GateErrors":
        """The same steps, on the paths that a seed gives with the steps of `finer`."""
        return self._changed(noise=self.noise.on_paths_of(finer.noise))

    @cached_property
    def lindblad_rates(self) -> list[float]:
        """One for each group of sources."""
        distinct = {id(group.process): group.process for group in self.groups}
        rates = {key: p.lindblad_rate(self.duration * self.dt) for key, p in distinct.items()}
        return [rates[id(group.process)] for group in self.groups]

    def without_memory(self) -> "GateErrors":
        """The same locations, with each source replaced by its mean and its white noise."""
        rates = self.lindblad_rates
        white = {rate: WhiteNoise(math.sqrt(rate)) for rate in rates}
        groups = [g._replace(process=white[r]) for g, r in zip(self.groups, rates, strict=True)]
        changed = self._changed(groups=groups, _steps={})
        changed.offsets = self.offsets + changed.noise.mean_angles([g.process for g in self.groups])
        return changed

    def without_sources(self) -> "GateErrors":
        """The same locations, with only `zz`, T1 and T2."""
        return self._changed(groups=[])

    @property
    def recorded_paths(self) -> int | None:
        """How many paths the noise's recordings hold, if it has any."""
        return recorded_count(group.process for group in self.groups)

    def by_location(self, values: Array) -> Array:
        """Sum an array over the rows of each location."""
        return self._row_sums @ values

    @cached_property
    def _row_sums(self) -> Any:
        rows = [row for each in self.locations for row in range(each.rows.start, each.rows.stop)]
        bounds = np.cumsum([0, *(len(each.paulis) for each in self.locations)])
        shape = (len(self.locations), len(self.offsets))
        return scipy.sparse.csr_array((np.ones(len(rows)), rows, bounds), shape=shape)

    def angles(self, seeds: Seeds) -> Array:
        """The angles of all locations, shaped `(rows, paths)`."""
        return self.noise.weights @ self.noise.increments(seeds) + self.offsets[:, None]

    def unitaries(self, location: Location, angles: Array) -> Array:
        """A location's error on each path, shaped `(paths, d, d)`."""
        if location.paulis and location.coupling is not None:
            static = _static_rotation(location.paulis, angles[location.rows, 0].tobytes())
            return np.broadcast_to(static, (angles.shape[1], *static.shape))
        if location.paulis:
            return paulis.rotations(location.paulis, angles[location.rows])
        dim = 2 ** len(location.qubits)
        return np.broadcast_to(np.eye(dim, dtype=complex), (angles.shape[1], dim, dim))

    @cached_property
    def relaxing(self) -> set[int]:
        """The qubits that have a T1 or a T2."""
        return {qubit for qubit, rates in self.rates.items() if rates.any()}

    def relaxes(self, location: Location) -> bool:
        lasts = location.response is not None and location.stop > location.start
        return lasts and not self.relaxing.isdisjoint(location.qubits)

    def relaxation(self, location: Location) -> Array:
        """`(qubits, 2)`: the rates of decay and dephasing, times the location's duration."""
        seconds = (location.stop - location.start) * self.dt
        return seconds * np.array([self.rates[qubit] for qubit in location.qubits])

    def kraus(self, location: Location) -> Array | None:
        """The Kraus operators of T1 and T2 that follow a location, or None if there are none."""
        if location.response is None or not self.relaxes(location):
            return None
        key = (location.response, location.qubits, location.stop - location.start)
        if key not in self._channels:
            chi = np.tensordot(self.relaxation(location), location.response.jumps, 2)
            self._channels[key] = _relaxation_channel(chi, len(location.qubits))
        return self._channels[key]


class _Rows:
    """Gives each location its rows among the angles, and notes which controls act in it."""

    def __init__(self, noisy: set[Control]) -> None:
        self._noisy, self._count = noisy, 0
        self._places: dict[Any, list[tuple[float, ...]]] = defaultdict(list)
        self._supports: dict[Any, tuple[str, ...]] = {}
        self._static: list[tuple[slice, Array]] = []

    def assign(
        self,
        operations: Sequence[Operation],
        locations: list[Location],
        zz: Mapping[tuple[int, int], float],
    ) -> list[Location]:
        assigned = [self.with_noise(location, operations) for location in locations]
        return in_order(assigned + [self.with_angles(*each) for each in crosstalk(locations, zz)])

    def with_angles(self, location: Location, angles: Array) -> Location:
        rows = self._take(len(angles))
        self._static.append((rows, angles))
        return Location(*location[:6], rows, location.coupling)

    def _take(self, count: int) -> slice:
        self._count += count
        return slice(self._count - count, self._count)

    def with_noise(
        self, location: Location, operations: Sequence[Operation], part: Part | None = None
    ) -> Location:
        operation, qubits, start, stop, response = location[:5]
        if response is None or start == stop:
            return location
        drives = () if operation is None else operations[operation].drives
        controls: list[Control] = [*qubits, *(channel for channel, _ in drives)]
        noisy = tuple(index for index, control in enumerate(controls) if control in self._noisy)
        if (response, noisy) not in self._supports:
            self._supports[response, noisy] = response.support(noisy)
        strings = self._supports[response, noisy]
        rows = self._take(len(strings))
        for index in noisy:
            self._places[controls[index], response, index, strings, part is None].append(
                (start, stop, rows.start, *(part or ()))
            )
        return Location(operation, qubits, start, stop, response, strings, rows)

    def offsets(self) -> Array:
        offsets = np.zeros(self._count)
        for rows, angles in self._static:
            offsets[rows] = angles
        return offsets

    def exposures(self) -> dict[Control, list[Exposure]]:
        found = defaultdict(list)
        for (control, response, index, strings, whole), places in self._places.items():
            table = np.array(places).T
            parts = None if whole else table[3:]
            found[control].append(Exposure(response, index, strings, table[:3].astype(int), parts))
        return dict(found)


@lru_cache(maxsize=1024)
def _static_rotation(strings: tuple[str, ...], angles: bytes) -> Array:
    return paulis.rotations(strings, np.frombuffer(angles)[:, None])[0]


def _source_groups(
    noise: ControlNoise, device: Device, qubits: tuple[int, ...], owners: Mapping[str, int]
) -> tuple[list[SourceGroup], list[str]]:
    """The sources that act, and the names of those that have nothing to act on."""

    def controls(kind: str, place: Iterable[int | str]) -> tuple[Control, ...]:
        members = set(place)
        if kind == "amplitude":
            return tuple(name for name, owner in owners.items() if members & {name, owner})
        return tuple(qubit for qubit in qubits if members & {qubit, f"d{qubit}"})

    groups, unused = [], []
    for kind in KINDS:
        for process, places, mixing in placements(noise, kind, qubits):
            for place in places.values():
                require_known(kind, place, device)
            members = {name: controls(kind, place) for name, place in places.items()}
            unused += [name for name, own in members.items() if not own]
            if any(members.values()):
                groups.append(SourceGroup(process, members, mixing))
    return groups, unused


def _relaxation_channel(chi: Array, width: int) -> Array:
    """The Kraus operators of exp(D), where Dρ = Σ χ[P, Q] (P ρ Q − {Q P, ρ}/2)."""
    basis, dim = paulis.matrices(paulis.labels(width)), 2**width
    generator = DenseLiouvillian.of(basis, np.tensordot(chi.conj(), basis, 1)).superoperator()
    choi = scipy.linalg.expm(generator).reshape((dim,) * 4).swapaxes(1, 2).reshape(dim * dim, -1)
    return kraus_operators(choi, dim)[::-1].copy()
