"""The functions of OpenPulse that make, change and play on frames."""

from typing import Any

import numpy as np

from ..program.program import FRAME_CHANGES
from . import values
from .errors import QasmError
from .timeline import Frame, FrameTimeline
from .values import Duration, MeasurementResult, Port, expect
from .waveforms import Waveforms

_ARGUMENTS = dict.fromkeys(("get_phase", "get_frequency", "get_scale"), 1) | {"newframe": 3}
_ARGUMENTS |= dict.fromkeys((*FRAME_CHANGES, "play", "swap_phases", "set_scale", "shift_scale"), 2)


def is_frame_function(name: str) -> bool:
    return name in _ARGUMENTS or name == "capture" or name.startswith("capture_v")


def call_frame_function(
    timeline: FrameTimeline, shapes: Waveforms, name: str, arguments: list[Any]
) -> Any:
    if name not in _ARGUMENTS:
        return _capture(timeline, name, arguments)
    if len(arguments) != _ARGUMENTS[name]:
        raise QasmError(f"{name} takes {_ARGUMENTS[name]} arguments, got {len(arguments)}")
    first, last = arguments[0], arguments[-1]
    if name == "newframe":
        port = expect("the first argument of newframe", first, Port, "a port")
        frequency, phase = values.real("frequency", arguments[1]), values.real("phase", last)
        return timeline.new_frame(port.name, frequency, phase)
    if name == "play" and isinstance(last, Frame):
        first, last = last, first  # The order of earlier versions of the specification.
    frame = expect(f"the first argument of {name}", first, Frame, "a frame")
    match name:
        case "get_phase":
            return timeline.phase(frame)
        case "get_frequency":
            return frame.frequency
        case "get_scale":
            return frame.scale
        case "play":
            timeline.play(frame, shapes.samples("what is played", last))
        case "swap_phases":
            other = expect("the second argument of swap_phases", last, Frame, "a frame")
            difference = other.phase_offset - frame.phase_offset
            timeline.change(frame, "shift_phase", difference)
            timeline.change(other, "shift_phase", -difference)
        case _:
            timeline.change(frame, name, values.real(f"the value of {name}", last))
    return None


def _capture(timeline: FrameTimeline, name: str, arguments: list[Any]) -> MeasurementResult:
    frames = [value for value in arguments if isinstance(value, Frame)]
    if len(frames) != 1:
        raise QasmError(f"{name} takes one frame, got {len(frames)}")
    count = 1
    for value in arguments:
        if isinstance(value, Duration):
            count = max(count, values.whole_samples(f"the duration of {name}", value))
        elif isinstance(value, np.ndarray | list):
            count = max(count, len(value))
    if name == "capture_v0" and timeline.dialect.is_braket and not timeline.calls:
        # Braket's programs put no barrier before it, and mean a measurement.
        with timeline.measurement(timeline.qubit_read_by(frames[0])):
            return MeasurementResult()
    timeline.capture(frames[0], count)
    return MeasurementResult()
