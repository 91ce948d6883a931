"""Which noise acts on which controls."""

import numbers
from collections.abc import Collection, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, cast

from ..noise.base import NoiseProcess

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

    def _sources(self, kind: str, qubits: tuple[int, ...]) -> Iterator[tuple[Place, NoiseProcess]]:
        """The independent sources of one kind, when `qubits` are simulated."""
        given = getattr(self, kind)
        if isinstance(given, Mapping):
            yield from ((_place(kind, key), process) for key, process in given.items())
        elif kind in cast("tuple[str, ...]", self.shared):
            yield qubits, given
        elif given is not None:
            yield from (((qubit,), given) for qubit in qubits)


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
