"""From text or a file to a PulseProgram."""

import codecs
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ..device.device import Device
from ..program.program import PulseProgram
from .assembly import assemble
from .device_frames import BraketFrame, FrameLike, device_frames
from .dialect import Dialect
from .errors import QasmError
from .externals import Externals
from .frame_functions import is_frame_function
from .interpreter import Interpreter
from .parsing import parse
from .timeline import FrameTimeline
from .waveforms import Waveforms

MAX_SIZE = 16_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_openpulse(
    source: str | os.PathLike[str],
    device: Device,
    *,
    ports: Mapping[str, str | None] | None = None,
    frames: Mapping[str, FrameLike] | Iterable[BraketFrame] | None = None,
    inputs: Mapping[str, ArrayLike] | None = None,
    waveforms: Mapping[str, Callable[..., ArrayLike]] | None = None,
) -> PulseProgram:
    """An OpenQASM 3 program with `cal` and `defcal` blocks, as a `PulseProgram` for `device`.

    It reads programs as oqpy and the Amazon Braket SDK write them. Measurements are moved to the
    end, and left out. What is not supported raises a ValueError with its line. This needs the
    extra `openpulse`.

    Args:
        source: A path, or the program's text: any string with a semicolon or a line break.
        device: Gives `dt`, and the carriers that the frames' frequencies are compared with.
        ports: The device's channel for each port that is not named after one, or None for a
            readout port.
        frames: The frames that the program takes from the device, as `extern frame` or without
            declaring them. For each name: a channel or port such as `"d0"`, for a frame at its
            carrier; `(channel, frequency)` in hertz, or `(channel, frequency, phase)`; or None
            for a readout frame. Braket's `Frame` objects will do too, in a dictionary or a list.
        inputs: The value of each `input` variable, with durations in seconds.
        waveforms: Functions that give the samples of `extern` waveforms, by name. They get the
            call's arguments, with durations in seconds, and replace the standard definitions.

    Warns:
        UserWarning: If a key of `ports`, `frames` or `waveforms` names nothing in the program.

    Examples:
        >>> from math import tau
        >>> from qfid_plugin.qiskit import Device
        >>> text = '''
        ... cal { port drive; frame xy = newframe(drive, 5e9, 0); }
        ... defcal x $0 { play(xy, constant(0.5, 20ns)); }
        ... x $0; delay[60ns] $0; x $0;
        ... '''
        >>> device = Device(1e-9, tau * 50e6, frequencies=tau * 5e9)
        >>> [span[:3] for span in read_openpulse(text, device, ports={"drive": "d0"}).spans]
        [('x $0', 0, 20), ('delay', 20, 80), ('x $0', 80, 100)]
    """
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"source must be OpenQASM 3 text or a path, got {type(source).__name__}. "
            "Pass to_qasm() of an oqpy program, to_ir() of a Braket pulse sequence, or the source "
            "of a Braket circuit's to_ir()."
        )
    if not isinstance(device, Device):
        raise TypeError(f"device must be a Device, got {type(device).__name__}")
    ports, inputs = _by_name("ports", ports), _by_name("inputs", inputs)
    declared_frames, custom = device_frames(frames), _by_name("waveforms", waveforms)
    if reserved := next(filter(is_frame_function, custom), None):
        raise ValueError(f"waveforms cannot replace {reserved}, which is an instruction")
    inline = source if isinstance(source, str) and re.search(r"[;\n]|^\s*$", source) else None
    try:
        text = _read(Path(source)) if inline is None else inline
        if len(text) > MAX_SIZE:
            raise QasmError(f"the program is longer than the limit of {MAX_SIZE} characters")
        text = re.sub(r"\r+\n|\r", "\n", text.removeprefix("\ufeff"))
        statements, arrays = parse(text)
        externals = Externals(statements, declared_frames, inputs)
        externals.warn_of_unknown_keys(ports, custom)
        undeclared = bool(externals.frames or externals.ports)
        dialect = Dialect(text, statements, undeclared, externals.has_braket_frames)
        timeline = FrameTimeline(device, ports, dialect)
        shapes = Waveforms(device, custom, dialect.is_braket)
        Interpreter(timeline, shapes, arrays, externals).run_program(statements)
        return assemble(timeline, name=Path(source).stem if inline is None else "")
    except QasmError as error:
        where = os.fspath(source) if inline is None else "source"
        raise ValueError(f"{where}{',' if error.line else ':'} {error}") from error.__cause__


def _by_name(name: str, given: Any) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise TypeError(f"{name} must be a dictionary whose keys are names in the program")
    return dict(given)


def _read(path: Path) -> str:
    with open(path, "rb") as file:
        data = file.read(MAX_SIZE + 1)
    if len(data) > MAX_SIZE:
        raise QasmError(f"the file is larger than the limit of {MAX_SIZE // 10**6} MB")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    # A byte that cannot be decoded does no harm in a comment, and is refused anywhere else.
    return data.decode(encoding, errors="replace").rstrip("\x1a\x00")
