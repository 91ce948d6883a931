"""The format of saved results: a NumPy `.npz` archive of plain arrays, one being a JSON header.

Version 2 added the arrays `floor` and `target_phases`, the header's entries in `_NEW_IN_2`, the
laws `quadratic-form` and `interpolated`, and further methods. An analytic result may also hold a
sampled run of its problem: a whole second result, whose arrays' names start with `sampled/`.
Version 3 added the header's `lindblad_solver`.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from .. import _checks
from .._types import Array
from ..distributions.chi_square import ChiSquareLaw
from ..distributions.commuting import CommutingLaw
from ..distributions.interpolated import InterpolatedLaw
from ..distributions.law import Law
from ..distributions.product import ProductLaw
from ..distributions.quadratic_form import QuadraticFormLaw
from ..distributions.sampled import SampledLaw
from ..noise.random.seeds import Root, SeedRange, Seeds
from .baseline import SOLVERS, Baseline, Solution

FORMAT = "qfid_plugin.result"
VERSION = 3

#: The keyword arguments of `FidelityResult`.
Members = dict[str, Any]
_Built = TypeVar("_Built")

_LAWS: dict[str, type[Law]] = {
    law.kind: law
    for law in (
        CommutingLaw,
        ProductLaw,
        ChiSquareLaw,
        QuadraticFormLaw,
        InterpolatedLaw,
        SampledLaw,
    )
}
_SAMPLED = "sampled/"


def _is_size(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < np.inf


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _are_texts(value: Any) -> bool:
    return isinstance(value, list) and all(map(_is_text, value))


# The header's entries that are members of the result, each with a test of its value.
_HEADER_MEMBERS: dict[str, Callable[[Any], bool]] = {
    "quantity": lambda value: value in ("state", "gate"),
    "method": _is_text,
    "reason": _is_text,
    "engine": lambda value: value is None or _is_text(value),
    "error": _is_size,
    "dt": lambda value: value is None or _is_size(value),
    "notes": _are_texts,
    "source_names": _are_texts,
    "time_unit": lambda value: value is None or _is_text(value),
}
_BASELINE_ENTRIES: dict[str, Callable[[Any], bool]] = {
    "lindblad_note": _is_text,
    "lindblad_solver": lambda value: value is None or value in SOLVERS,
}
# What a version-1 header stands for. Its floor is the law's, which a sampled law does not know.
_NEW_IN_2: dict[str, Any] = {
    "notes": [],
    "source_names": [],
    "time_unit": None,
    "lindblad_note": "",
}
# The arrays that are members of the result and may be absent, with their axes.
_ARRAY_MEMBERS = {"leakage": "t", "shares": "Nt", "step_error": "t", "target_phases": "z"}


def encode(members: Mapping[str, Any], sampled: Mapping[str, Any] | None) -> dict[str, Array]:
    """The arrays that stand for a result, and for its sampled run if it has one."""
    law, baseline, seeds = members["_law"], members["_baseline"], members["seeds"]
    lindblad = baseline.resolved()
    header = {
        "format": FORMAT,
        "version": VERSION,
        **{name: members[name] for name in _HEADER_MEMBERS},
        "law": law.kind,
        "fingerprint": members["_fingerprint"],
        "seeds": None if seeds is None else seeds.runs,
        "conventional_rates": baseline.conventional,
        "lindblad_missing": lindblad if isinstance(lindblad, str) else None,
        "lindblad_note": baseline.note,
        "lindblad_solver": baseline.solver,
    }
    arrays = {
        "header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8),
        "times": members["times"],
        "floor": members["_floor"],
        "lindblad_rates": baseline.rates,
        "lindblad": None if isinstance(lindblad, str) else lindblad,
        **{name: members[name] for name in _ARRAY_MEMBERS},
        **{f"law_{name}": array for name, array in law.arrays().items()},
    }
    if sampled is not None:
        arrays |= {_SAMPLED + name: array for name, array in encode(sampled, None).items()}
    return {name: array for name, array in arrays.items() if array is not None}


def decode(arrays: dict[str, Array]) -> tuple[Members, Members | None]:
    """The inverse of `encode`, for any version up to this one."""
    members = _members(arrays)
    inner = {
        name.removeprefix(_SAMPLED): a for name, a in arrays.items() if name.startswith(_SAMPLED)
    }
    sampled = _members(inner) if inner else None
    if sampled is not None and not np.array_equal(sampled["times"], members["times"]):
        raise ValueError("its sampled run has other times")
    return members, sampled


def read_archive(
    path: str | os.PathLike[str], what: str, build: Callable[[dict[str, Array]], _Built]
) -> _Built:
    """`build` applied to the arrays in a file. Any damage raises a ValueError that names `what`."""
    try:
        with zipfile.ZipFile(os.fspath(path)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            _checks.require_memory(size, "its arrays", "Load it on a larger machine")
            arrays = {
                name.removesuffix(".npy"): _array(archive, name) for name in archive.namelist()
            }
        return build(arrays)
    except KeyError as error:
        cause = f"it lacks {error}"
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        MemoryError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        cause = str(error)
    raise ValueError(f"path: cannot read {path!s} as {what}: {cause}")


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
    # A share is NaN where the noise adds no infidelity.
    if array.dtype.kind not in "iufc" or not (
        name.endswith("shares.npy") or np.isfinite(array).all()
    ):
        raise ValueError(f"{name} does not hold finite numbers")
    return array


def _current_header(arrays: dict[str, Array]) -> dict[str, Any]:
    """The checked header, migrated to the current version."""
    header = json.loads(arrays["header"].tobytes())
    if header["format"] == "qfid_plugin.design":
        raise ValueError("it is a pulse design: use PulseDesign.load")
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    version = header["version"]
    if type(version) is not int or version < 1:
        raise ValueError(f"its version is {version!r}, not a whole number from 1 up")
    if version > VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads up to version {VERSION}. "
            "Upgrade qfid_plugin."
        )
    if version == 1:
        header |= _NEW_IN_2
    if version < 3:
        header["lindblad_solver"] = None
    for name, is_valid in (_HEADER_MEMBERS | _BASELINE_ENTRIES).items():
        if not is_valid(header[name]):
            raise ValueError(f"its {name} is {header[name]!r}")
    return header


def _members(arrays: dict[str, Array]) -> Members:
    header = _current_header(arrays)
    law = _LAWS[header["law"]]
    lengths = _lengths(
        arrays,
        {"times": "t", "lindblad_rates": "N"}
        | ({} if header["lindblad_missing"] else {"lindblad": "t"})
        | {name: axes for name, axes in (_ARRAY_MEMBERS | {"floor": "t"}).items() if name in arrays}
        | {f"law_{name}": axes for name, axes in law.axes.items()},
    )
    if len(header["source_names"]) not in (0, lengths["N"]):
        raise ValueError("its source_names do not match its sources")
    seeds = None
    if law is SampledLaw:
        seeds = Seeds(
            tuple(SeedRange(Root(tuple(e), tuple(k)), a, b) for (e, k), a, b in header["seeds"])
        )
        if len(seeds) != lengths["n"]:
            raise ValueError("its seeds do not match its trajectories")
    return {
        "times": arrays["times"],
        "seeds": seeds,
        **{name: header[name] for name in _HEADER_MEMBERS},
        **{name: arrays.get(name) for name in _ARRAY_MEMBERS},
        "_floor": arrays.get("floor"),
        "_law": law(**{name: arrays[f"law_{name}"] for name in law.axes}),
        "_baseline": Baseline(
            arrays["lindblad_rates"],
            bool(header["conventional_rates"]),
            header["lindblad_missing"] or Solution(arrays["lindblad"], header["lindblad_solver"]),
            header["lindblad_note"],
        ),
        "_fingerprint": header["fingerprint"],
    }


def _lengths(arrays: dict[str, Array], expected: dict[str, str]) -> dict[str, int]:
    """The length of each lettered axis, checking that the arrays agree on it."""
    lengths: dict[str, int] = {}
    for name, axes in expected.items():
        shape = arrays[name].shape
        if len(shape) != len(axes) or any(
            lengths.setdefault(axis.replace("u", "t"), length) != length
            for axis, length in zip(axes, shape, strict=True)
            if (axis, length) != ("u", 1)
        ):
            raise ValueError(f"{name} has shape {shape}, which does not fit the other arrays")
    return lengths
