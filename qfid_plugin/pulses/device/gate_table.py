"""What a device knows of a circuit's gates: how long they last, and which pulses play them."""

import difflib
import numbers
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeAlias

from ... import _checks
from .default_shapes import SHAPES

# A gate's name, and its qubits or None for any.
Key = tuple[str, tuple[int, ...] | None]
#: As users write it: a gate's name, or its name and qubits.
GateKey: TypeAlias = str | tuple[str, int | tuple[int, ...]]
_LONGEST_GATE = 1.0
#: Qiskit's two-qubit gates that have no shape of their own, and play the logarithm of their matrix.
PLAYED_BY_MATRIX = (
    *("ch", "cp", "crx", "cry", "crz", "cs", "csdg", "csx", "cu", "cu1", "cu3", "cy"),
    *("dcx", "iswap", "rxx", "ryy", "rzx", "swap", "xx_minus_yy", "xx_plus_yy"),
)
_TWO_QUBIT_GATES = ("cx", "cz", "ecr", "rzz", *PLAYED_BY_MATRIX)
#: The instructions that take a duration without a pulse, and the number of qubits of each.
STANDARD_WIDTHS = dict.fromkeys((*SHAPES, "h", "measure", "reset"), 1) | dict.fromkeys(
    _TWO_QUBIT_GATES, 2
)


class TargetLike(Protocol):
    """A `qiskit.transpiler.Target`."""

    @property
    def operation_names(self) -> Any: ...


class BackendLike(Protocol):
    """A Qiskit backend, of version 1 or 2."""

    @property
    def version(self) -> int: ...


@dataclass(frozen=True, eq=False)
class GateTable:
    """Durations in seconds, the user's pulses, and a backend's `InstructionScheduleMap` if any.

    Attributes:
        tick: The dt of the target that gave the durations, in which its scheduler writes delays.
        stated: The durations that the user typed, and has not replaced with a pulse since.
        two_way: The two-qubit gates that a target offers in both directions.
        broken: The instructions that a backend marks as out of order.
    """

    durations: Mapping[Key, float] = field(default_factory=dict)
    pulses: Mapping[Key, Any] = field(default_factory=dict)
    calibrations: Any = None
    tick: float | None = None
    stated: Mapping[Key, float] = field(default_factory=dict)
    two_way: frozenset[Key] = frozenset()
    broken: frozenset[Key] = frozenset()

    @classmethod
    def of_backend(cls, backend: Any) -> "GateTable":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            defaults = backend.defaults() if hasattr(backend, "defaults") else None
            calibrations = getattr(defaults, "instruction_schedule_map", None)
            if hasattr(backend, "target"):
                return cls(calibrations=calibrations).completed(backend)
            properties = backend.properties() if hasattr(backend, "properties") else None
        durations: dict[Key, float] = {
            (gate.gate, tuple(gate.qubits)): properties.gate_length(gate.gate, gate.qubits)
            for gate in getattr(properties, "gates", ())
            if properties and any(entry.name == "gate_length" for entry in gate.parameters)
        }
        return cls(durations, {}, calibrations, broken=_broken(backend))

    def extended(self, durations: Any, pulses: Any) -> "GateTable":
        target, played = getattr(durations, "target", durations), _keyed("pulses", pulses)
        if hasattr(target, "operation_names"):
            lengths, typed, two_way = _durations(target), {}, _two_way(target)
        else:
            lengths = {key: _seconds(key, v) for key, v in _keyed("durations", durations).items()}
            typed, two_way = lengths, frozenset()
        self._warn_of_mistyped(typed, played)
        return replace(
            self,
            tick=getattr(target, "dt", None) or self.tick,
            durations=_overridden(self.durations, lengths),
            pulses=_overridden(self.pulses, played),
            stated=_without(self.stated, lengths | played) | typed,
            two_way=self.two_way | two_way,
            broken=self.broken.difference(() if typed else lengths) | _broken(durations),
        )

    def completed(self, backend: Any) -> "GateTable":
        """With the durations of a backend, or of its target, for the gates that have none yet."""
        target = getattr(backend, "target", backend)
        return replace(
            self,
            tick=self.tick or target.dt,
            durations=_overridden(_durations(target), self.durations),
            two_way=self.two_way | _two_way(target),
            broken=self.broken | _broken(backend),
        )

    def _warn_of_mistyped(self, durations: Mapping[Key, float], pulses: Mapping[Key, Any]) -> None:
        """A pulse may bring a new name, but a duration alone cannot play a new gate."""
        known = {*STANDARD_WIDTHS, *(name for name, _ in (*self.durations, *self.pulses))}
        known.update(getattr(self.calibrations, "instructions", ()))
        pulsed = {name for name, _ in pulses}
        for argument, keys in (("durations", durations), ("pulses", pulses)):
            for name, qubits in keys:
                plain, width = name.strip().lower(), STANDARD_WIDTHS.get(name)
                own = name in pulsed or name.startswith(("measure_", "reset_"))
                if name not in known and (plain in known or not own):
                    close = difflib.get_close_matches(plain, sorted(known), 1)
                    advice = f" Did you mean {close[0]!r}?" if close else ""
                    _checks.warn(
                        f"{argument} has the key {name!r}, which names no gate that device knows, "
                        f"so it applies only to a gate of your own with that name.{advice}",
                        UserWarning,
                    )
                elif width and qubits is not None and not len(qubits) == len({*qubits}) == width:
                    _checks.warn(
                        f"{argument} has the key {(name, qubits)}, which matches nothing: {name!r} "
                        f"acts on {'one qubit' if width == 1 else 'two different qubits'}.",
                        UserWarning,
                    )


def target_of(name: str, given: Any) -> Any:
    target = getattr(given, "target", given)
    if not hasattr(target, "operation_names") or not target.num_qubits:
        raise TypeError(
            f"{name} must be a Target with qubits, or its backend; got {type(given).__name__}"
        )
    return target


def look_up(table: Mapping[Key, Any], name: str, qubits: tuple[int, ...]) -> Any:
    return table.get((name, qubits), table.get((name, None)))


def _overridden(old: Mapping[Key, Any], new: Mapping[Key, Any]) -> dict[Key, Any]:
    return _without(old, new) | dict(new)


def _without(table: Mapping[Key, Any], new: Mapping[Key, Any]) -> dict[Key, Any]:
    return {key: v for key, v in table.items() if key not in new and (key[0], None) not in new}


def _two_way(target: Any) -> frozenset[Key]:
    listed = {(name, qubits) for name in target.operation_names for qubits in target[name]}
    pairs = ((name, qubits) for name, qubits in listed if len(qubits or ()) == 2)
    return frozenset((name, qubits) for name, qubits in pairs if (name, qubits[::-1]) in listed)


def _durations(target: Any) -> dict[Key, float]:
    return {
        (name, qubits and tuple(qubits)): properties.duration
        for name in target.operation_names
        for qubits, properties in target[name].items()
        if properties is not None and properties.duration is not None
    }


def _broken(backend: Any) -> frozenset[Key]:
    """Those with an error of 1, and those that IBM's properties call not operational."""
    found: set[Key] = set()
    target = getattr(backend, "target", backend)
    for name in getattr(target, "operation_names", ()):
        for qubits, properties in target[name].items():
            if (getattr(properties, "error", None) or 0) >= 1:
                found.add((name, qubits and tuple(qubits)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        report = backend.properties() if hasattr(backend, "properties") else None
    if report is not None:
        faulty = set(report.faulty_qubits())
        found.update(("measure", (qubit,)) for qubit in faulty)
        for gate in report.gates:
            stated = {entry.name: entry.value for entry in gate.parameters}
            failing = stated.get("gate_error", 0) >= 1 or not stated.get("operational", True)
            if failing or not faulty.isdisjoint(gate.qubits):
                found.add((gate.gate, tuple(gate.qubits)))
    return frozenset(found)


def _seconds(key: Key, value: Any) -> float:
    seconds = _checks.non_negative(f"the duration of {key[0]}", value)
    if seconds >= _LONGEST_GATE:
        raise ValueError(f"durations must be in seconds, but {key[0]} has {seconds:g}")
    return seconds


def _keyed(name: str, given: Any) -> dict[Key, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"{name} must be a dictionary, got {type(given).__name__}")
    return {_key(name, key): value for key, value in (given or {}).items()}


def _key(name: str, key: Any) -> Key:
    if isinstance(key, str):
        return key, None
    if isinstance(key, tuple) and len(key) == 2 and isinstance(key[0], str):
        qubits = key[1] if isinstance(key[1], tuple) else (key[1],)
        if all(isinstance(qubit, numbers.Integral) for qubit in qubits):
            return key[0], tuple(map(int, qubits))
    raise TypeError(f"A key of {name} must be a gate's name or (name, qubits), got {key!r}")
