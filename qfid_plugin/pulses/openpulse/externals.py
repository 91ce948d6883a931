"""What a program takes from outside: the device's frames and ports, and the values of inputs."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from ... import _checks
from . import values
from .device_frames import DeviceFrame
from .errors import QasmError
from .parsing import called, kind, walk
from .timeline import Frame, FrameTimeline
from .values import Duration, Port


class Externals:
    """The arguments `frames` and `inputs`, matched with the names in a program.

    Attributes:
        frames, ports, values: The names of each kind that it uses without declaring them.
        qubits: The physical qubits that it names.
    """

    def __init__(
        self, statements: list[Any], frames: dict[str, DeviceFrame], inputs: dict[str, Any]
    ) -> None:
        self._frames, self._inputs = frames, inputs
        nodes = list(walk(statements))
        declarations = [node for node in nodes if hasattr(node, "identifier")]
        self._types = {(node.identifier.name, kind(node.type)) for node in declarations}
        self._functions = {
            node.name.name for node in nodes if kind(node) in ("FunctionCall", "ExternDeclaration")
        }
        undeclared = _variables(nodes) - {name for name, _ in self._types}
        new_frames = [node for node in nodes if called(node) == "newframe" and node.arguments]
        ports = {n.arguments[0].name for n in new_frames if kind(n.arguments[0]) == "Identifier"}
        self.frames = sorted(undeclared & frames.keys())
        self.ports = sorted(undeclared & ports)
        self.values = sorted((undeclared - ports) & inputs.keys())
        names = {node.name for node in nodes if kind(node) == "Identifier"}
        self.qubits = {int(name[1:]) for name in names if name.startswith("$")}
        declared_inputs = {node.identifier.name for node in declarations if is_input_value(node)}
        if unknown := sorted(inputs.keys() - declared_inputs - {*self.values}):
            raise QasmError(
                f"inputs gives {', '.join(unknown)}, but the program's input variables are "
                f"{', '.join(sorted(declared_inputs)) or 'none'}. A port belongs in ports, and a "
                "frame in frames, also if it is declared as an input"
            )

    def warn_of_unknown_keys(self, ports: Iterable[str], waveforms: Iterable[str]) -> None:
        """No error, since one dictionary may serve many programs."""
        ports_of_frames = {frame.port for frame in self._frames.values() if frame.port}
        frames = {*self._declared("FrameType"), *self.frames}
        typed = [name for name, frame in self._frames.items() if not frame.from_braket]
        if not frames.isdisjoint(typed):
            # The others may be the rest of the device's. A frame that is missed is an error anyway.
            typed = [name for name in typed if difflib.get_close_matches(name, frames)]
        for argument, keys, what, known in (
            ("ports", ports, "port", {*self._declared("PortType"), *self.ports, *ports_of_frames}),
            ("frames", typed, "frame", frames),
            ("waveforms", waveforms, "function", self._functions),
        ):
            for key in sorted({*keys} - known):
                close = difflib.get_close_matches(key, known, n=1)
                _checks.warn(
                    f"{argument}[{key!r}] is not used: the program has no {what} of that name."
                    + (f" Did you mean {close[0]!r}?" if close else ""),
                    UserWarning,
                )

    def _declared(self, wanted: str) -> set[str]:
        return {name for name, declared in self._types if declared == wanted}

    @property
    def has_braket_frames(self) -> bool:
        return any(frame.from_braket for frame in self._frames.values())

    def undeclared(self, timeline: FrameTimeline) -> dict[str, Any]:
        found: dict[str, Any] = {name: Port(name) for name in self.ports}
        found |= {name: self.frame(name, timeline) for name in self.frames}
        return found | {name: self.input(name, None, timeline.device.dt) for name in self.values}

    def frame(self, name: str, timeline: FrameTimeline) -> Frame | None:
        if (given := self._frames.get(name)) is None:
            return None
        frame = timeline.new_frame(given.port, given.frequency, given.phase)
        if given.frequency is None:
            timeline.require_port(frame)
        if frame.channel and given.dt and abs(given.dt / timeline.device.dt - 1) > 1e-6:
            _checks.warn(
                f"The port of {name} has dt = {given.dt:g} s, but the device has "
                f"{timeline.device.dt:g} s, at which waveforms and lists of samples are played."
            )
        return frame

    def check_redeclared(self, name: str, frame: Frame, timeline: FrameTimeline) -> None:
        """A frame that the program makes itself takes nothing from `frames`."""
        if (given := self._frames.get(name)) is None:
            return
        same_port = timeline.channel_name(given.port) == timeline.channel_name(frame.port)
        if not (same_port and given.agrees_with(frame.frequency, frame.phase_offset)):
            _checks.warn(
                f"Line {timeline.line} makes the frame {name} itself, so frames[{name!r}] is not "
                "used. To say which channel its port is, use ports.",
                UserWarning,
            )

    def input(self, name: str, declared: Any, dt: float) -> Any:
        """The value as the program holds it, or None. Durations are given in seconds."""
        if name not in self._inputs:
            return None
        scalar = kind(getattr(declared, "base_type", declared))

        def convert(value: Any) -> Any:
            value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
            if isinstance(value, list | tuple | range):
                return [convert(item) for item in value]
            if not isinstance(value, numbers.Complex):
                raise TypeError(f"inputs[{name!r}] must hold numbers, got {type(value).__name__}")
            if scalar == "DurationType":
                return values.bounded(Duration(values.real(name, value) / dt))
            if scalar in ("IntType", "UintType") and isinstance(value, float) and value % 1 == 0:
                value = int(value)
            return values.bounded(value)

        return convert(self._inputs[name])


def is_input_value(node: Any) -> bool:
    """Whether `inputs` gives what this declares. An input port or frame is like an extern one."""
    is_input = kind(node) == "IODeclaration" and node.io_identifier.name == "input"
    return is_input and kind(node.type) not in ("PortType", "FrameType")


def _variables(nodes: list[Any]) -> set[str]:
    """The names in these nodes, without those of functions, gates and their parameters."""
    skipped = {id(n.name) for n in nodes if hasattr(n, "name") and kind(n) != "IndexedIdentifier"}
    for node in nodes:
        if kind(node) in ("Block", "SubroutineDefinition"):
            listed = getattr(getattr(node, "signature", node), "arguments", ())
            own = {part.name.name for part in listed if kind(part) == "ClassicalArgument"}
            skipped |= {id(n) for n in walk(node.body) if kind(n) == "Identifier" and n.name in own}
    return {node.name for node in nodes if kind(node) == "Identifier" and id(node) not in skipped}
