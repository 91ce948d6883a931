"""The JSON file of a PulseProgram. This module sees a program as a dictionary of its fields."""

import json
from collections.abc import Mapping
from typing import Any

from ... import _checks, _files
from ..._types import Array

FORMAT = _files.FileFormat("qfid_plugin.PulseProgram", 1, "a saved PulseProgram")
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


def write(path: _files.FilePath, fields: Mapping[str, Any]) -> None:
    content = FORMAT.header({}) | {key: fields[key] for key in _FIELDS}
    content["instructions"] = [_encoded(step) for step in fields["instructions"]]
    try:
        text = json.dumps(content, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"metadata must hold only what JSON can: {error}") from None
    with _files.atomic_writer(path) as file:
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


def read_fields(path: _files.FilePath) -> dict[str, Any]:
    content = FORMAT.checked_header(_files.read_json(path))
    fields = {key: content[key] for key in _FIELDS}
    fields["instructions"] = [_decoded(**entry) for entry in fields["instructions"]]
    fields["duration"] = _checks.integer("duration", fields["duration"], 0)
    return fields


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
