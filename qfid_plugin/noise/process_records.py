"""Noise processes as JSON and arrays, for the file of a design."""

from typing import Any

import numpy as np

from .._types import Array
from .processes.base import NoiseProcess, summands
from .processes.gaussian import OUFieldNoise, OUPhaseNoise, QuasiStaticNoise, WhiteNoise
from .processes.recorded import RecordedNoise
from .processes.telegraph import TelegraphNoise
from .spectral.spectral_noise import PowerLawNoise, SpectralNoise, has_bins

# These names are part of the file format. Each argument is also an attribute.
_KINDS: dict[str, tuple[type[NoiseProcess], tuple[str, ...]]] = {
    "white": (WhiteNoise, ("gamma",)),
    "ou_phase": (OUPhaseNoise, ("gamma", "k", "stationary")),
    "ou_field": (OUFieldNoise, ("sigma", "tau")),
    "quasi_static": (QuasiStaticNoise, ("sigma",)),
    "power_law": (PowerLawNoise, ("amplitude", "exponent", "f_min", "f_max")),
    "spectral": (SpectralNoise, ("frequencies", "psd", "convention", "description")),
    "binned": (SpectralNoise, ("frequencies", "psd", "convention", "description", "interpolation")),
    "telegraph": (TelegraphNoise, ("amplitude", "rate")),
    "recorded": (RecordedNoise, ("times", "paths", "kind")),
}


def to_record(process: NoiseProcess | str, arrays: dict[str, Array]) -> Any:
    """A list of `[factor, kind, arguments]`, or a description if the process is code.

    An argument that is an array is added to `arrays`, and stands in the record as `[its name]`.
    """
    if isinstance(process, str):
        return process
    kinds = {cls: kind for kind, (cls, _) in _KINDS.items()}
    if not all(type(part) in kinds for _, part in summands(process)):
        return repr(process)

    def stored(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value.item() if isinstance(value, np.generic) else value
        arrays[name := f"process_{len(arrays)}"] = value
        return [name]

    record = []
    for factor, part in summands(process):
        kind = kinds[type(part)]
        if isinstance(part, SpectralNoise):
            kind = "binned" if has_bins(part) else "spectral"
        record.append(
            [factor, kind, {name: stored(getattr(part, name)) for name in _KINDS[kind][1]}]
        )
    return record


def from_record(record: Any, arrays: dict[str, Array]) -> NoiseProcess | str:
    """The inverse of `to_record`. The processes check their own arguments."""
    if isinstance(record, str):
        return record
    parts: list[Any] = []
    for factor, kind, arguments in record:
        cls, names = _KINDS[kind]
        values = {name: arguments[name] for name in names}
        if kind == "spectral":
            values["interpolation"] = "power-law"
        part: Any = cls(
            **{n: arrays[str(*v)] if isinstance(v, list) else v for n, v in values.items()}
        )
        parts.append(part if factor == 1 else factor * part)
    first, *others = parts
    return sum(others, first)
