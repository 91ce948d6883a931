"""What a device knows of a circuit's gates: how long they last, and which pulses play them."""

import numbers
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeAlias

from .. import _checks

# A gate's name, and its qubits or None for any.
Key = tuple[str, tuple[int, ...] | None]
#: As users write it: a gate's name, or its name and qubits.
GateKey: TypeAlias = str | tuple[str, int | tuple[int, ...]]
_LONGEST_GATE = 1.0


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
    """

    durations: Mapping[Key, float] = field(default_factory=dict)
    pulses: Mapping[Key, Any] = field(default_factory=dict)
    calibrations: Any = None
    tick: float | None = None
    stated: Mapping[Key, float] = field(default_factory=dict)
    two_way: frozenset[Key] = frozenset()

    @classmethod
    def of_backend(cls, backend: Any) -> "GateTable":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            defaults = backend.defaults() if hasattr(backend, "defaults") else None
            calibrations = getattr(defaults, "instruction_schedule_map", None)
            if hasattr(backend, "target"):
                return cls(calibrations=calibrations).completed(backend.target)
            properties = backend.properties() if hasattr(backend, "properties") else None
        durations: dict[Key, float] = {
            (gate.gate, tuple(gate.qubits)): properties.gate_length(gate.gate, gate.qubits)
            for gate in getattr(properties, "gates", ())
            if properties and any(entry.name == "gate_length" for entry in gate.parameters)
        }
        return cls(durations, {}, calibrations)

    def extended(self, durations: Any, pulses: Any) -> "GateTable":
        target, played = getattr(durations, "target", durations), _keyed("pulses", pulses)
        if hasattr(target, "operation_names"):
            lengths, typed, two_way = _durations(target), {}, _two_way(target)
        else:
            lengths = {key: _seconds(key, v) for key, v in _keyed("durations", durations).items()}
            typed, two_way = lengths, frozenset()
        return replace(
            self,
            tick=getattr(target, "dt", None) or self.tick,
            durations=_overridden(self.durations, lengths),
            pulses=_overridden(self.pulses, played),
            stated=_without(self.stated, lengths | played) | typed,
            two_way=self.two_way | two_way,
        )

    def completed(self, target: Any) -> "GateTable":
        """With a target's durations for the gates that have none yet."""
        return replace(
            self,
            tick=self.tick or target.dt,
            durations=_overridden(_durations(target), self.durations),
            two_way=self.two_way | _two_way(target),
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
