"""Saved results: a NumPy `.npz` archive of plain arrays, one of which is a JSON header."""

import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .. import _checks
from .._files import atomic_writer
from .._types import Array
from ..distributions.chi_square import ChiSquareLaw
from ..distributions.commuting import CommutingLaw
from ..distributions.law import Law
from ..distributions.product import ProductLaw
from ..distributions.sampled import SampledLaw
from ..noise.seeds import Root, SeedRange, Seeds
from .baseline import Baseline

FORMAT = "qfid_plugin.result"
VERSION = 1

_LAWS: dict[str, type[Law]] = {
    law.kind: law for law in (CommutingLaw, ProductLaw, ChiSquareLaw, SampledLaw)
}


def _is_size(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < np.inf


# The header's entries, each with a test of its value.
_SCALARS: dict[str, Callable[[Any], bool]] = {
    "quantity": lambda value: value in ("state", "gate"),
    "method": lambda value: value in ("exact", "weak", "sampled"),
    "reason": lambda value: isinstance(value, str),
    "engine": lambda value: isinstance(value, str | None),
    "error": _is_size,
    "dt": lambda value: value is None or _is_size(value),
}
_OPTIONAL_ARRAYS = {"leakage": "t", "shares": "Nt", "step_error": "t"}


def write(path: str | os.PathLike[str], members: Mapping[str, Any]) -> None:
    """Save a result, given as the keyword arguments of `FidelityResult`."""
    law, baseline, seeds = members["_law"], members["_baseline"], members["seeds"]
    lindblad = baseline.resolved()
    header = {
        "format": FORMAT,
        "version": VERSION,
        **{name: members[name] for name in _SCALARS},
        "law": law.kind,
        "fingerprint": members["_fingerprint"],
        "seeds": None if seeds is None else seeds.runs,
        "conventional_rates": baseline.conventional,
        "lindblad_missing": lindblad if isinstance(lindblad, str) else None,
    }
    arrays = {
        "header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8),
        "times": members["times"],
        "lindblad_rates": baseline.rates,
        "lindblad": None if isinstance(lindblad, str) else lindblad,
        **{name: members[name] for name in _OPTIONAL_ARRAYS},
        **{f"law_{name}": array for name, array in law.arrays().items()},
    }
    present: dict[str, Any] = {name: array for name, array in arrays.items() if array is not None}
    with atomic_writer(path) as file:
        np.savez(file, **present)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The keyword arguments of the `FidelityResult` that was saved at `path`."""
    try:
        with zipfile.ZipFile(os.fspath(path)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            _checks.require_memory(size, "its arrays", "Load it on a larger machine")
            arrays = {
                name.removesuffix(".npy"): _array(archive, name) for name in archive.namelist()
            }
        return _members(json.loads(arrays["header"].tobytes()), arrays)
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
    raise ValueError(f"path: cannot read {path!s} as a saved result: {cause}")


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
    if array.dtype.kind not in "iufc" or not np.isfinite(array).all():
        raise ValueError(f"{name} does not hold finite numbers")
    return array


def _members(header: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Any]:
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if type(header["version"]) is not int:
        raise ValueError(f"its version is {header['version']!r}, not a whole number")
    if header["version"] != VERSION:
        raise ValueError(
            f"it has format version {header['version']!r}, and this release reads version "
            f"{VERSION}. Upgrade qfid_plugin."
        )
    for name, is_valid in _SCALARS.items():
        if not is_valid(header[name]):
            raise ValueError(f"its {name} is {header[name]!r}")
    law = _LAWS[header["law"]]
    optional = {name: axes for name, axes in _OPTIONAL_ARRAYS.items() if name in arrays}
    lengths = _lengths(
        arrays,
        {"times": "t", "lindblad_rates": "N"}
        | ({} if header["lindblad_missing"] else {"lindblad": "t"})
        | optional
        | {f"law_{name}": axes for name, axes in law.axes.items()},
    )
    seeds = None
    if law is SampledLaw:
        seeds = Seeds(
            tuple(SeedRange(Root(tuple(e), tuple(k)), a, b) for (e, k), a, b in header["seeds"])
        )
        if len(seeds) != lengths["n"]:
            raise ValueError("its seeds do not match its trajectories")
    members: dict[str, Any] = {name: header[name] for name in _SCALARS}
    members.update({name: arrays[name] for name in optional})
    return dict(
        times=arrays["times"],
        seeds=seeds,
        **members,
        _law=law(**{name: arrays[f"law_{name}"] for name in law.axes}),
        _baseline=Baseline(
            arrays["lindblad_rates"],
            bool(header["conventional_rates"]),
            header["lindblad_missing"] or arrays["lindblad"],
        ),
        _fingerprint=header["fingerprint"],
    )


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
