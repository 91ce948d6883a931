"""Saved designs: a NumPy `.npz` archive of plain arrays, one of which is a JSON header.

The two results are inside it in their own format, under the prefixes `result.` and `guess_result.`.
Version 2 added the record of a spectrum that is interpolated as an analyser's bins.
"""

import json
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._files import atomic_writer
from ..._types import Array
from ...noise.process_records import from_record, to_record
from ...noise.processes.base import NoiseProcess
from ...numerics.matrices import dagger
from ...results.storage import from_arrays, read_archive, to_arrays
from ..model.controlled_system import ControlledSystem

FORMAT = "qfid_plugin.design"
VERSION = 2

_RESULTS = ("result", "guess_result")
_PULSES = ("times", "amplitudes", "guess_times", "guess")
_OPERATORS = ("drift", "controls", "fixed", "gains")


def _is_list_of(kind: type) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, list) and all(type(item) is kind for item in value)


# The header's entries: the member of `PulseDesign` that each holds, and a test of its value.
_SCALARS: dict[str, tuple[str, Callable[[Any], bool]]] = {
    "noiseless_infidelity": ("noiseless_infidelity", lambda v: type(v) is float and 0 <= v <= 1),
    "reached_target": ("reached_target", lambda v: type(v) is bool),
    "stopped": ("stopped", lambda v: v in (None, "time limit", "interrupt")),
    "notes": ("notes", _is_list_of(str)),
    "source_names": ("_names", _is_list_of(str)),
    "dims": ("_dims", lambda v: _is_list_of(int)(v) and min(v, default=0) > 0),
    "tail_fraction": ("_fraction", lambda v: type(v) is float and 0 < v <= 1),
    "was_guessed": ("_was_guessed", lambda v: type(v) is bool),
    "descents": ("_descents", lambda v: type(v) is int and v >= 0),
}


def save(members: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """`members` are the fields of a `PulseDesign`."""
    arrays: dict[str, Any] = {name: members[name] for name in _PULSES}
    arrays |= {name: getattr(members["_system"], name) for name in _OPERATORS}
    arrays["initial"] = members["_initial"]
    header = {
        "format": FORMAT,
        "version": VERSION,
        **{entry: members[member] for entry, (member, _) in _SCALARS.items()},
        "seeds": [members["seeds"].entropy, members["seeds"].spawn_key],
        "processes": [to_record(process, arrays) for process in members["_processes"]],
    }
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    for name in _RESULTS:
        arrays |= {f"{name}.{key}": array for key, array in to_arrays(members[name]).items()}
    with atomic_writer(path) as file:
        np.savez(file, **arrays)


def load(path: str | os.PathLike[str], processes: Any) -> dict[str, Any]:
    """The fields of a `PulseDesign`, with `processes` in the place of the stored ones if given."""
    members = read_archive(path, "a saved pulse design", _members)
    if processes is not None:
        count = len(members["_processes"])
        if not isinstance(processes, list | tuple) or not all(
            isinstance(p, NoiseProcess) for p in processes
        ):
            raise TypeError("processes must be a list of noise processes")
        if len(processes) != count:
            raise ValueError(
                f"processes has {len(processes)} entries, but the design has {count} sources"
            )
        members["_processes"] = tuple(processes)
    return members


def _members(arrays: dict[str, Array]) -> dict[str, Any]:
    header = json.loads(arrays["header"].tobytes())
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if type(header["version"]) is not int or not 1 <= header["version"] <= VERSION:
        raise ValueError(
            f"it has format version {header['version']!r}, and this release reads up to "
            f"version {VERSION}. Upgrade qfid_plugin."
        )
    members: dict[str, Any] = {}
    for entry, (member, is_valid) in _SCALARS.items():
        if not is_valid(value := header[entry]):
            raise ValueError(f"its {entry} is {value!r}")
        members[member] = tuple(value) if isinstance(value, list) else value
    processes = tuple(from_record(record, arrays) for record in header["processes"])
    if len(header["source_names"]) not in (0, len(processes)):
        raise ValueError("its source_names do not fit its sources")
    _check_arrays(arrays, math.prod(header["dims"]), len(processes))
    for name in _RESULTS:
        prefix = f"{name}."
        own = {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}
        members[name] = from_arrays(own)
    entropy, spawn_key = header["seeds"]
    if not (_is_list_of(int)(entropy) and _is_list_of(int)(spawn_key)):
        raise ValueError(f"its seeds are {header['seeds']!r}")
    return members | {
        **{name: arrays[name] for name in _PULSES},
        "seeds": np.random.SeedSequence(tuple(entropy), spawn_key=tuple(spawn_key)),
        "_system": ControlledSystem(*(arrays[name] for name in _OPERATORS)),
        "_processes": processes,
        "_initial": arrays["initial"],
    }


def _check_arrays(arrays: dict[str, Array], dim: int, sources: int) -> None:
    if arrays["amplitudes"].ndim != 2 or not arrays["amplitudes"].size:
        raise ValueError(f"amplitudes has shape {arrays['amplitudes'].shape}")
    segments, controls = arrays["amplitudes"].shape
    shapes = {
        "times": (segments + 1,),
        "guess_times": (segments + 1,),
        "guess": (segments, controls),
        "drift": (dim, dim),
        "controls": (controls, dim, dim),
        "fixed": (sources, dim, dim),
        "gains": (sources, controls),
        "initial": (dim, max(1, arrays["initial"].size // dim)),
    }
    for name, shape in shapes.items():
        if arrays[name].shape != shape:
            raise ValueError(
                f"{name} has shape {arrays[name].shape}, which does not fit the other arrays"
            )
    for name in (*_PULSES, "gains"):
        if arrays[name].dtype.kind != "f":
            raise ValueError(f"{name} does not hold real numbers")
    for name in ("drift", "controls", "fixed"):
        if not np.array_equal(arrays[name], dagger(arrays[name])):
            raise ValueError(f"{name} is not Hermitian")
    if any(np.any(np.diff(arrays[name]) <= 0) for name in ("times", "guess_times")):
        raise ValueError("its times do not increase")
