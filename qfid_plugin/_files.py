"""What all saved files share: the header, the checks on reading, and atomic writing.

A file is a NumPy `.npz` archive without pickles, whose array `header` holds UTF-8 JSON. A pulse
program is that JSON alone. The header starts with the name of the format and its version. One saved
object can hold another, whose arrays' names then start with a prefix.

To add a format, declare a `FileFormat` beside its class, and list its module in `qfid_plugin.load`.
`results/moments.py` is the shortest example.
"""

import json
import os
import secrets
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeVar

import numpy as np

from . import _checks
from ._types import Array

FilePath = str | os.PathLike[str]
Arrays = dict[str, Array]
#: Whether a value from a header is valid.
EntryTest = Callable[[Any], bool]
_Built = TypeVar("_Built")


def is_text(value: Any) -> bool:
    return isinstance(value, str)


def is_size(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < np.inf


def is_count(value: Any) -> bool:
    return type(value) is int and value >= 0


def is_dims(value: Any) -> bool:
    return list_of(is_count)(value) and min(value, default=0) > 0


def list_of(test: EntryTest) -> EntryTest:
    return lambda value: isinstance(value, list) and all(map(test, value))


def none_or(test: EntryTest) -> EntryTest:
    return lambda value: value is None or test(value)


class ArrayRule(NamedTuple):
    """What a stored array must be.

    Attributes:
        axes: A letter for each axis. Axes with the same letter must be equally long.
        kinds: The allowed values of `dtype.kind`.
    """

    axes: str
    kinds: str = "f"
    finite: bool = True
    optional: bool = False


class _Unreadable(ValueError):
    """The file may be sound, but this reader cannot open it."""


@dataclass(frozen=True)
class FileFormat:
    """One kind of saved file. A private member is stored without its leading underscore.

    Attributes:
        name: The header's `format`.
        version: The version that is written. Earlier ones are read too.
        what: What error messages call such a file.
        entries: The members that go in the header, each with a test of its value.
        arrays: The members that are arrays. One without axes is read as a number.
        migrate: Brings the header of any version up to this one.
    """

    name: str
    version: int
    what: str
    entries: Mapping[str, EntryTest] = field(default_factory=dict)
    arrays: Mapping[str, ArrayRule] = field(default_factory=dict)
    migrate: Callable[[dict[str, Any]], dict[str, Any]] = dict

    def header(self, members: Mapping[str, Any]) -> dict[str, Any]:
        entries = {name.lstrip("_"): members[name] for name in self.entries}
        return {"format": self.name, "version": self.version} | entries

    def pack(self, members: Mapping[str, Any], **further: Any) -> Arrays:
        """The arrays that stand for the declared members. `further` goes in the header too."""
        text = json.dumps(self.header(members) | further)
        return {"header": np.frombuffer(text.encode(), dtype=np.uint8)} | {
            name.lstrip("_"): members[name] for name in self.arrays if members[name] is not None
        }

    def checked_header(self, header: Any) -> dict[str, Any]:
        """The header in the current version, if it is a valid one of this format."""
        if (name := _format_in(header)) != self.name:
            raise _Unreadable(f"its format is {name!r}")
        version = header["version"]
        if type(version) is not int or version < 1:
            raise ValueError(f"its version is {version!r}, not a whole number from 1 up")
        if version > self.version:
            raise _Unreadable(
                f"it has format version {version}, and this release reads up to version "
                f"{self.version}. Upgrade qfid_plugin."
            )
        header = self.migrate(header)
        for member, is_valid in self.entries.items():
            if not is_valid(header[name := member.lstrip("_")]):
                raise ValueError(f"its {name} is {header[name]!r}")
        return header

    def unpack(self, arrays: Arrays) -> tuple[dict[str, Any], dict[str, Any]]:
        """The inverse of `pack`: the checked members, with lists as tuples, and the header."""
        header = self.checked_header(json.loads(arrays["header"].tobytes()))
        check_arrays(arrays, self.arrays)
        members = {name: as_tuples(header[name.lstrip("_")]) for name in self.entries}
        for name, rule in self.arrays.items():
            array = arrays.get(name.lstrip("_"))
            members[name] = array if rule.axes or array is None else array.item()
        return members, header

    def read(self, path: FilePath, build: Callable[[Arrays], _Built]) -> _Built:
        """`build` applied to the arrays in an archive, with any damage reported."""
        with reporting_damage(path, self.what):
            return build(_read_archive(path))


def check_arrays(arrays: Arrays, rules: Mapping[str, ArrayRule], **lengths: int) -> None:
    """Raise unless the arrays follow their rules. `lengths` fixes some of the lettered axes."""
    for member, rule in rules.items():
        if (name := member.lstrip("_")) not in arrays and rule.optional:
            continue
        array = arrays[name]
        if array.ndim != len(rule.axes) or any(
            lengths.setdefault(axis, length) != length
            for axis, length in zip(rule.axes, array.shape, strict=True)
        ):
            raise ValueError(f"{name} has shape {array.shape}, which does not fit the other arrays")
        if array.dtype.kind not in rule.kinds:
            raise ValueError(f"{name} holds values of the wrong type, {array.dtype}")
        if rule.finite and not np.isfinite(array).all():
            raise ValueError(f"{name} does not hold finite numbers")


def as_tuples(value: Any) -> Any:
    """A value from JSON, with its lists at any depth as tuples."""
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


def with_prefix(prefix: str, arrays: Arrays) -> Arrays:
    return {prefix + name: array for name, array in arrays.items()}


def under_prefix(prefix: str, arrays: Arrays) -> Arrays:
    """The inverse of `with_prefix`. It leaves out all other arrays."""
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


@contextmanager
def reporting_damage(path: FilePath, what: str) -> Iterator[None]:
    """Turns any error that a file's content causes into a ValueError that names the file."""
    start = f"path: cannot read {os.fspath(path)} as {what}"
    try:
        yield
    except (_Unreadable, MemoryError) as error:
        raise ValueError(f"{start}: {error}") from None
    except KeyError as error:
        raise ValueError(f"{start}: it is damaged: it lacks {error}") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        IndexError,
        OverflowError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(f"{start}: it is damaged: {error}") from None


def format_of(path: FilePath, known: Mapping[str, Any]) -> str:
    """The name of a saved file's format, which must be among the `known`."""
    with reporting_damage(path, "a saved result"):
        with open(path, "rb") as file:
            is_archive = file.read(2) == b"PK"
        if is_archive:
            header = json.loads(_read_archive(path, only="header.npy")["header"].tobytes())
        else:
            header = read_json(path)
        if (name := _format_in(header)) not in known:
            raise _Unreadable(f"its format is {name!r}, which this release does not know")
        return name


def _format_in(header: Any) -> str:
    if not isinstance(header, dict) or not is_text(header.get("format")):
        raise _Unreadable("it names no format, so qfid_plugin did not save it")
    return header["format"]


def read_json(path: FilePath) -> Any:
    _require_memory(10 * os.stat(path).st_size)
    try:
        return json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise _Unreadable(f"it is damaged, or of another kind: {error}") from None


def _read_archive(path: FilePath, only: str | None = None) -> Arrays:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        _require_memory(sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            if only in (None, name):
                with archive.open(name) as member:
                    array = np.lib.format.read_array(member, allow_pickle=False)
                arrays[name.removesuffix(".npy")] = array
    return arrays


def _require_memory(size: int) -> None:
    try:
        _checks.require_memory(size, "its content", "Load it on a larger machine")
    except ValueError as error:
        raise _Unreadable(error) from None


def write_archive(path: FilePath, arrays: Mapping[str, Any]) -> None:
    with atomic_writer(path) as file:
        np.savez(file, **arrays)


@contextmanager
def atomic_writer(path: FilePath) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` only once it is written whole.

    A symbolic link is followed, and a file that is replaced hands on its permissions.
    """
    destination = Path(os.path.realpath(path))
    if not destination.parent.is_dir():
        raise FileNotFoundError(f"path: the folder {destination.parent} does not exist")
    old = destination.stat() if destination.exists() else None
    if old and not stat.S_ISREG(old.st_mode):
        refusal = IsADirectoryError if destination.is_dir() else OSError
        raise refusal(f"path: {destination} exists and is not a regular file")
    scratch = destination.with_name(f".qfid-{secrets.token_hex(8)}.tmp")
    try:
        # What replaces a file stays private until it has that file's permissions.
        with open(scratch, "xb", opener=partial(os.open, mode=0o600 if old else 0o666)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old:
            _copy_permissions(old, scratch)
        os.replace(scratch, destination)
    finally:
        scratch.unlink(missing_ok=True)


def _copy_permissions(old: os.stat_result, file: Path) -> None:
    """As far as the system allows: only root gives files away, and some disks have no modes."""
    if hasattr(os, "chown"):
        for owner, group in (-1, old.st_gid), (old.st_uid, -1):
            with suppress(OSError):
                os.chown(file, owner, group)
    with suppress(OSError):
        file.chmod(stat.S_IMODE(old.st_mode))
