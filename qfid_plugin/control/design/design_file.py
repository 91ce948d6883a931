"""The format of a saved `PulseDesign`.

The two results are inside it in their own format, under the prefixes `result.` and `guess_result.`.
Version 2 added the record of a spectrum that is interpolated as an analyser's bins.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ... import _files
from ..._files import ArrayRule, Arrays, is_count, is_text, list_of
from ...noise.process_records import from_record, to_record
from ...numerics.matrices import dagger
from ...results.storage import from_arrays, to_arrays
from ..model.controlled_system import ControlledSystem

FORMAT = _files.FileFormat(
    "qfid_plugin.design",
    2,
    "a saved pulse design",
    entries={
        "noiseless_infidelity": lambda value: type(value) is float and 0 <= value <= 1,
        "reached_target": lambda value: type(value) is bool,
        "stopped": lambda value: value in (None, "time limit", "interrupt"),
        "notes": list_of(is_text),
        "_source_names": list_of(is_text),
        "_dims": _files.is_dims,
        "_tail_fraction": lambda value: type(value) is float and 0 < value <= 1,
        "_was_guessed": lambda value: type(value) is bool,
        "_descents": is_count,
    },
    # The axes run over segments, their edges, controls, levels, initial columns and noise sources.
    arrays={
        "amplitudes": ArrayRule("sc"),
        "times": ArrayRule("e"),
        "guess": ArrayRule("sc"),
        "guess_times": ArrayRule("e"),
        "_initial": ArrayRule("dk", "iufc"),
    },
)
_SYSTEM = {
    "drift": ArrayRule("dd", "iufc"),
    "controls": ArrayRule("cdd", "iufc"),
    "fixed": ArrayRule("Ndd", "iufc"),
    "gains": ArrayRule("Nc"),
}
_RESULTS = ("result", "guess_result")


def encode(members: Mapping[str, Any]) -> Arrays:
    """The arrays that stand for the fields of a `PulseDesign`."""
    arrays = {name: getattr(members["_system"], name) for name in _SYSTEM}
    records = [to_record(process, arrays) for process in members["_processes"]]
    seeds = [members["seeds"].entropy, members["seeds"].spawn_key]
    for name in _RESULTS:
        arrays |= _files.with_prefix(f"{name}.", to_arrays(members[name]))
    return arrays | FORMAT.pack(members, seeds=seeds, processes=records)


def decode(arrays: Arrays) -> dict[str, Any]:
    """The inverse of `encode`."""
    members, header = FORMAT.unpack(arrays)
    processes = tuple(from_record(record, arrays) for record in header["processes"])
    if len(header["source_names"]) not in (0, len(processes)):
        raise ValueError("its source_names do not fit its sources")
    segments, controls = members["amplitudes"].shape
    sizes = {"e": segments + 1, "c": controls, "d": math.prod(header["dims"]), "N": len(processes)}
    _files.check_arrays(arrays, _SYSTEM | dict(FORMAT.arrays), **sizes)
    if not (members["amplitudes"].size and members["_initial"].size):
        raise ValueError("its amplitudes or its initial state are empty")
    for name in ("drift", "controls", "fixed"):
        if not np.array_equal(arrays[name], dagger(arrays[name])):
            raise ValueError(f"{name} is not Hermitian")
    if any(np.any(np.diff(arrays[name]) <= 0) for name in ("times", "guess_times")):
        raise ValueError("its times do not increase")
    if not list_of(list_of(is_count))(header["seeds"]):
        raise ValueError(f"its seeds are {header['seeds']!r}")
    entropy, spawn_key = _files.as_tuples(header["seeds"])
    return members | {
        **{name: from_arrays(_files.under_prefix(f"{name}.", arrays)) for name in _RESULTS},
        "seeds": np.random.SeedSequence(entropy, spawn_key=spawn_key),
        "_system": ControlledSystem(*(arrays[name] for name in _SYSTEM)),
        "_processes": processes,
    }
