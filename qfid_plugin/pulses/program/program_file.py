"""The JSON file of a PulseProgram. This module sees a program as a dictionary of its fields."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ... import _checks
from ..._files import atomic_writer
from ..._types import Array

FORMAT = "qfid_plugin.PulseProgram"
VERSION = 1
_FIELDS = (
    "name",
    "dt",
    "duration",
    "instructions",
    "spans",
    "phase_sign",
    "global_phase",
    "metadata",
)
_KINDS_WITH_SAMPLES = ("play", "ideal")


def write(path: str | os.PathLike[str], fields: Mapping[str, Any]) -> None:
    content = {"format": FORMAT, "version": VERSION} | {key: fields[key] for key in _FIELDS}
    content["instructions"] = [_encoded(step) for step in fields["instructions"]]
    try:
        text = json.dumps(content, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"metadata must hold only what JSON can: {error}") from None
    with atomic_writer(path) as file:
        file.write(text.encode() + b"\n")


def _encoded(step: Mapping[str, Any]) -> dict[str, Any]:
    entry = {key: step[key] for key in ("kind", "channel", "start", "label", "value")}
    if step["kind"] in _KINDS_WITH_SAMPLES:
        entry["value"] = _split(step["value"])
    if step["kind"] == "ideal":
        entry |= {"generator": _split(step["generator"]), "partners": step["partners"]}
    if step["ibm_samples"] is not None:
        entry["ibm_samples"] = _split(step["ibm_samples"])
    return entry


def _split(samples: Array) -> dict[str, list[float]]:
    return {"real": samples.real.tolist(), "imag": samples.imag.tolist()}


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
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
    with reporting_damage(file):
        fields = {key: content[key] for key in _FIELDS}
        fields["instructions"] = [_decoded(**entry) for entry in fields["instructions"]]
        fields["duration"] = _checks.integer("duration", fields["duration"], 0)
    return fields


@contextmanager
def reporting_damage(file: str | os.PathLike[str]) -> Iterator[None]:
    """Turns an error caused by the file's content into one that names the file."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{file} is damaged: it lacks the field {error}") from None
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise ValueError(f"{file} is damaged: {error}") from None


def _decoded(**entry: Any) -> dict[str, Any]:
    if entry["kind"] in _KINDS_WITH_SAMPLES:
        entry["value"] = _joined(entry["value"])
    for key in {"ibm_samples", "generator"} & set(entry):
        entry[key] = _joined(entry[key])
    return entry


def _joined(parts: Any) -> Array:
    real, imaginary = (_checks.real_array("samples", parts[key]) for key in ("real", "imag"))
    if real.shape != imaginary.shape:
        raise ValueError("the real and imaginary samples differ in length")
    return real + 1j * imaginary
