"""Noise processes as JSON and arrays, for saved files.

A process that is code (a user's class, or the result of `map`) is stored as its description only.
"""

from collections.abc import Sequence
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
#: A process, or the description of one that is code.
StoredProcess = NoiseProcess | str
_KIND_OF = {cls: kind for kind, (cls, _) in _KINDS.items()}


def storable(process: StoredProcess) -> StoredProcess:
    """What a file can keep of the process."""
    if isinstance(process, str) or all(type(part) in _KIND_OF for _, part in summands(process)):
        return process
    return repr(process)


def available(process: StoredProcess) -> NoiseProcess:
    """The process, or an error that says how to supply it."""
    if isinstance(process, str):
        raise ValueError(
            f"The file could not hold the process {process}. Give every source's process to "
            "load(path, processes=[...])."
        )
    return process


def replacing(stored: Sequence[StoredProcess], processes: Any) -> tuple[NoiseProcess, ...]:
    """The argument `processes` of `load`, checked against the stored ones that it replaces."""
    if not isinstance(processes, list | tuple) or not all(
        isinstance(process, NoiseProcess) for process in processes
    ):
        raise TypeError("processes must be a list of noise processes")
    if len(processes) != len(stored):
        raise ValueError(
            f"processes has {len(processes)} entries, but the file has {len(stored)} sources"
        )
    return tuple(processes)


def to_record(process: StoredProcess, arrays: dict[str, Array]) -> Any:
    """A list of `[factor, kind, arguments]`, or a description if the process is code.

    An argument that is an array is added to `arrays`, and stands in the record as `[its name]`.
    """
    if isinstance(process := storable(process), str):
        return process

    def stored(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value.item() if isinstance(value, np.generic) else value
        arrays[name := f"process_{len(arrays)}"] = value
        return [name]

    record = []
    for factor, part in summands(process):
        kind = _KIND_OF[type(part)]
        if isinstance(part, SpectralNoise):
            kind = "binned" if has_bins(part) else "spectral"
        record.append(
            [factor, kind, {name: stored(getattr(part, name)) for name in _KINDS[kind][1]}]
        )
    return record


def from_record(record: Any, arrays: dict[str, Array]) -> StoredProcess:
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
