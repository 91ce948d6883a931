"""The frames that a device declares, as the argument `frames` gives them."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Protocol, TypeAlias

from ... import _checks


class BraketFrame(Protocol):
    """A `braket.pulse.Frame`."""

    port: Any
    frequency: float
    phase: float


#: A channel or port; that with a frequency in hertz, and perhaps a phase; or None to read out.
FrameLike: TypeAlias = (
    str | tuple[str | None, float] | tuple[str | None, float, float] | BraketFrame | None
)


class DeviceFrame(NamedTuple):
    """`port` is None for a readout frame, and `frequency` for one at its channel's carrier."""

    port: str | None
    frequency: float | None = None
    phase: float = 0.0
    #: The port's sample time, if the vendor states it.
    dt: float | None = None
    from_braket: bool = False

    def agrees_with(self, frequency: float, phase: float) -> bool:
        return self.frequency is None or (
            math.isclose(self.frequency, frequency, rel_tol=1e-12)
            and math.isclose(self.phase, phase, abs_tol=1e-12)
        )


def device_frames(given: object) -> dict[str, DeviceFrame]:
    if isinstance(given, Iterable) and not isinstance(given, Mapping | str):
        given = {getattr(frame, "id", None): frame for frame in given}
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError("frames must be a dictionary by name, or a list of Braket's frames")
    return {name: _device_frame(f"frames[{name!r}]", frame) for name, frame in given.items()}


def _device_frame(what: str, frame: Any) -> DeviceFrame:
    dt = None
    if isinstance(frame, str | None):
        return DeviceFrame(frame)
    if from_braket := all(hasattr(frame, name) for name in ("port", "frequency", "phase")):
        dt = getattr(frame.port, "dt", None)
        frame = getattr(frame.port, "id", frame.port), frame.frequency, frame.phase
    if not (isinstance(frame, tuple | list) and len(frame) in (2, 3)) or not isinstance(
        frame[0], str | None
    ):
        raise TypeError(
            f"{what} must be a channel such as 'd0', (channel, frequency in Hz), (channel, "
            f"frequency, phase), None for a readout frame, or one of Braket's frames; got {frame!r}"
        )
    port, frequency, phase = frame[0], frame[1], frame[2] if len(frame) == 3 else 0.0
    frequency = _checks.real_number(f"the frequency of {what}", frequency)
    phase = _checks.real_number(f"the phase of {what}", phase)
    return DeviceFrame(port, frequency, phase, dt, from_braket)
