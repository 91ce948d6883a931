"""What a program takes from outside: the device's frames and ports, and the values of inputs."""

import numbers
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
        used, declared, ports, declared_inputs = set(), set(), set(), set()
        for node in walk(statements):
            if kind(node) == "Identifier":
                used.add(node.name)
            elif hasattr(node, "identifier"):
                declared.add(node.identifier.name)
                if kind(node) == "IODeclaration" and node.io_identifier.name == "input":
                    declared_inputs.add(node.identifier.name)
            elif called(node) == "newframe" and node.arguments:
                ports.add(getattr(node.arguments[0], "name", None))
            elif kind(node) == "ClassicalArgument" and kind(node.type) == "PortType":
                declared.add(node.name.name)
        undeclared = used - declared
        self.frames = sorted(undeclared & frames.keys())
        self.ports = sorted(name for name in undeclared if name in ports)
        self.values = sorted(undeclared & inputs.keys())
        self.qubits = {int(name[1:]) for name in used if name.startswith("$")}
        if unknown := sorted(inputs.keys() - declared_inputs - undeclared):
            raise QasmError(
                f"inputs gives {', '.join(unknown)}, but the program's input variables are "
                f"{', '.join(sorted(declared_inputs)) or 'none'}"
            )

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
