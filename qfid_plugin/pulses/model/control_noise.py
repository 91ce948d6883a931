"""Which noise acts on which controls."""

import numbers
from collections.abc import Collection, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks
from ..._types import Array
from ...noise.processes.base import NoiseProcess
from ...noise.processes.correlation import mixing_weights
from ...noise.processes.recorded import recorded_count

KINDS = ("amplitude", "detuning", "phase")
# The qubits, or the channels, that one source acts on.
Place = tuple[int, ...] | tuple[str, ...]


# Compared by identity: Qiskit hashes the arguments of a pass, and these may be dictionaries.
@dataclass(frozen=True, eq=False)
class ControlNoise:
    """Noise on the controls of a device, in seconds and rad/s.

    Each kind takes a process, of which every qubit gets an independent copy, or a dictionary of
    processes. Its keys are qubits (`0`), channels (`"u1"`), or tuples of either that share one
    source.

    Args:
        amplitude: The drive is multiplied by 1 + b(t), so `QuasiStaticNoise(0.01)` is 1% from
            shot to shot. A qubit stands for every channel that drives it.
        detuning: The qubit's frequency gains b(t), in rad/s. On a channel, the carrier's does.
        phase: The drive's phase gains X(t), in radians. A qubit stands for every channel at its
            carrier. Fidelity is judged in the frame that follows this phase.
        shared: The kinds whose process is one source for all qubits, as with a global laser;
            True for all kinds.
        correlation: For kinds that have a single process, how the qubits' copies of it are
            correlated: `{"detuning": 0.6}` for every pair, or a correlation matrix whose row i
            belongs to qubit i.
        zz: `{(q, r): ζ}` adds an always-on ζ·n n, in rad/s, which the noiseless reference lacks.

    Examples:
        >>> import qfid_plugin as qf
        >>> from qfid_plugin.qiskit import ControlNoise
        >>> noise = ControlNoise(
        ...     amplitude={"d0": qf.QuasiStaticNoise(0.01)},
        ...     phase=qf.OUPhaseNoise(300, 1e7, stationary=True),
        ...     shared="phase",
        ... )
        >>> noise.shared
        ('phase',)
    """

    amplitude: NoiseProcess | Mapping[Any, NoiseProcess] | None = None
    detuning: NoiseProcess | Mapping[Any, NoiseProcess] | None = None
    phase: NoiseProcess | Mapping[Any, NoiseProcess] | None = None
    _: KW_ONLY
    shared: bool | str | Collection[str] = False
    correlation: Mapping[str, ArrayLike] | None = None
    zz: Mapping[tuple[int, int], float] | None = None

    def __post_init__(self) -> None:
        for kind in KINDS:
            given = getattr(self, kind)
            if isinstance(given, Mapping):
                object.__setattr__(self, kind, dict(given))
                for key, process in given.items():
                    _place(kind, key)
                    _require_process(f"{kind}[{key!r}]", process)
            elif given is not None:
                _require_process(kind, given)
        shared: Any = self.shared
        if isinstance(shared, bool):
            shared = [kind for kind in KINDS if shared and getattr(self, kind) is not None]
        shared = [shared] if isinstance(shared, str) else shared
        if not isinstance(shared, Collection) or not all(kind in KINDS for kind in shared):
            raise ValueError(f"shared must be True, False or some of {KINDS}; got {self.shared!r}")
        for kind in shared:
            if not isinstance(getattr(self, kind), NoiseProcess):
                raise ValueError(
                    f"shared includes {kind}, which must then be a single process. In a "
                    "dictionary, a tuple of qubits or channels shares one source."
                )
        object.__setattr__(self, "shared", tuple(kind for kind in KINDS if kind in shared))
        if self.correlation is not None:
            object.__setattr__(self, "correlation", self._read_correlation(shared))
        if self.zz is not None:
            object.__setattr__(self, "zz", _read_zz(self.zz))

    def _read_correlation(self, shared: Collection[str]) -> dict[str, Array]:
        if not isinstance(self.correlation, Mapping):
            raise TypeError(
                "correlation must be a dictionary by kind, such as {'detuning': 0.6}, got "
                f"{type(self.correlation).__name__}"
            )
        matrices = {}
        for kind, given in self.correlation.items():
            process = getattr(self, _checks.one_of("each key of correlation", kind, KINDS))
            name = f"correlation[{kind!r}]"
            if kind in shared or not isinstance(process, NoiseProcess):
                raise ValueError(f"{name} needs {kind} to be a single process that is not shared")
            matrices[kind] = _checks.read_only(_checks.real_array(name, given))
            mixing_weights(process, given, len(matrices[kind]) if np.ndim(given) else 2, name)
        return matrices

    def _sources(self, kind: str, qubits: tuple[int, ...]) -> Iterator[tuple[Place, NoiseProcess]]:
        """The independent sources of one kind, when `qubits` are simulated."""
        given = getattr(self, kind)
        if isinstance(given, Mapping):
            yield from ((_place(kind, key), process) for key, process in given.items())
        elif kind in cast("tuple[str, ...]", self.shared):
            yield qubits, given
        elif given is not None:
            yield from (((qubit,), given) for qubit in qubits)


class Placement(NamedTuple):
    """Where a process acts: as one source, or as correlated copies.

    Attributes:
        places: By the name of each source.
        mixing: `(places, copies)`: how independent copies make up the noise of each place.
    """

    process: NoiseProcess
    places: dict[str, Place]
    mixing: Array | None = None


def placements(noise: ControlNoise, kind: str, qubits: tuple[int, ...]) -> list[Placement]:
    """The noise of one kind, when `qubits` are simulated."""
    given, found = getattr(noise, kind), {}
    for place, process in noise._sources(kind, qubits):
        if (name := source_name(kind, place)) in found:
            raise ValueError(f"noise lists {name} twice; add the two processes instead")
        found[name] = Placement(process, {name: place})
    if (correlation := (noise.correlation or {}).get(kind)) is not None:
        name, matrix = f"correlation[{kind!r}]", np.asarray(correlation)
        if matrix.ndim and max(qubits) >= len(matrix):
            raise ValueError(
                f"{name} has {len(matrix)} rows, but qubit {max(qubits)} is simulated. Row i "
                "belongs to the device's qubit i."
            )
        own = matrix[np.ix_(qubits, qubits)] if matrix.ndim else matrix
        places = {name: each.places[name] for name, each in found.items()}
        return [Placement(given, places, mixing_weights(given, own, len(qubits), name).T)]
    if len(found) > 1 and not isinstance(given, Mapping) and recorded_count([given]):
        raise ValueError(
            f"{kind} is a recording, so the qubits cannot have independent copies of it. Give each "
            f"qubit its own in a dictionary, or pass shared={kind!r} if they all see this one."
        )
    return list(found.values())


def source_name(kind: str, place: Place) -> str:
    return f"{kind} " + "+".join(m if isinstance(m, str) else f"q{m}" for m in place)


def require_noise(noise: Any) -> None:
    if not isinstance(noise, ControlNoise):
        raise TypeError(
            "noise must be a ControlNoise, such as ControlNoise(amplitude=process), got "
            f"{type(noise).__name__}"
        )


def _read_zz(given: Any) -> dict[tuple[int, int], float]:
    if not isinstance(given, Mapping):
        raise TypeError(
            f"zz must be a dictionary such as {{(0, 1): zeta}}, got {type(given).__name__}"
        )
    rates: dict[tuple[int, int], float] = {}
    for key, value in given.items():
        if not (isinstance(key, tuple) and len(key) == 2 and key[0] != key[1]):
            raise TypeError(f"A key of zz must be a pair of different qubits, got {key!r}")
        first, second = (_checks.integer("each qubit in zz", qubit, 0) for qubit in key)
        if (second, first) in rates:
            raise ValueError(f"zz lists the qubits {second} and {first} twice; give each pair once")
        rates[first, second] = _checks.real_number(f"zz[{key}]", value)
    return rates


def _require_process(name: str, given: Any) -> None:
    if not isinstance(given, NoiseProcess):
        raise TypeError(
            f"{name} must be a noise process such as QuasiStaticNoise(sigma), "
            f"got {type(given).__name__}"
        )


def _place(kind: str, key: Any) -> Place:
    members = key if isinstance(key, tuple) else (key,)
    # Qiskit's channel objects carry their name.
    members = tuple(getattr(member, "name", member) for member in members)
    if members and len(set(members)) == len(members):
        if all(isinstance(member, str) for member in members):
            return members
        if all(isinstance(m, numbers.Integral) and not isinstance(m, bool) for m in members):
            return tuple(map(int, members))
    raise TypeError(
        f"A key of {kind} must be a qubit, a channel name, or a tuple of distinct qubits or of "
        f"distinct channels; got {key!r}"
    )
