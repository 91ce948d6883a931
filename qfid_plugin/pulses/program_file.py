"""The JSON file of a PulseProgram."""

import json
import os
from pathlib import Path
from typing import Any

from .. import _checks
from .._files import atomic_writer
from .._types import Array
from .program import PULSES, Instruction, PulseProgram

FORMAT = "qfid_plugin.PulseProgram"
VERSION = 1


def save(program: PulseProgram, path: str | os.PathLike[str]) -> None:
    content = {
        "format": FORMAT,
        "version": VERSION,
        "name": program.name,
        "dt": program.dt,
        "duration": program.duration,
        "instructions": [_entry(step) for step in program.instructions],
        "spans": program.spans,
        "phase_sign": program.phase_sign,
        "global_phase": program.global_phase,
        "metadata": program.metadata,
    }
    try:
        text = json.dumps(content, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"metadata must hold only what JSON can: {error}") from None
    with atomic_writer(path) as file:
        file.write(text.encode() + b"\n")


def _entry(step: Instruction) -> dict[str, Any]:
    entry = {"kind": step.kind, "channel": step.channel, "start": step.start, "label": step.label}
    entry["value"] = _split(step.value) if step.kind in PULSES else step.value
    if step.kind == "ideal":
        entry |= {"generator": _split(step.generator), "partners": step.partners}
    if step.ibm_samples is not None:
        entry["ibm_samples"] = _split(step.ibm_samples)
    return entry


def _split(samples: Array) -> dict[str, list[float]]:
    return {"real": samples.real.tolist(), "imag": samples.imag.tolist()}


def load(path: str | os.PathLike[str]) -> PulseProgram:
    file = Path(path)
    _checks.require_memory(10 * file.stat().st_size, f"Reading {file}", "Use a shorter program")
    try:
        content = json.loads(file.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{file} is not a saved PulseProgram: {error}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{file} is not a saved PulseProgram")
    if type(content.get("version")) is not int:
        raise ValueError(f"{file} is damaged: its version is {content.get('version')!r}")
    if content["version"] != VERSION:
        raise ValueError(
            f"{file} has format version {content.get('version')!r}, and this release reads "
            f"version {VERSION}. Upgrade qfid_plugin."
        )
    try:
        return PulseProgram(
            content["dt"],
            [_instruction(**entry) for entry in content["instructions"]],
            duration=_checks.integer("duration", content["duration"], 0),
            **{
                key: content[key]
                for key in ("spans", "metadata", "phase_sign", "global_phase", "name")
            },
        )
    except KeyError as error:
        raise ValueError(f"{file} is damaged: it lacks the field {error}") from None
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise ValueError(f"{file} is damaged: {error}") from None


def _instruction(**entry: Any) -> Instruction:
    if entry["kind"] in PULSES:
        entry["value"] = _joined(entry["value"])
    for key in {"ibm_samples", "generator"} & set(entry):
        entry[key] = _joined(entry[key])
    return Instruction(**entry)


def _joined(parts: Any) -> Array:
    real, imaginary = (_checks.real_array("samples", parts[key]) for key in ("real", "imag"))
    if real.shape != imaginary.shape:
        raise ValueError("the real and imaginary samples differ in length")
    return real + 1j * imaginary
