"""The bytes of a file, unpacked if it is compressed, and the array in a NumPy file."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
import zlib
from typing import IO

import numpy as np

from .._types import Array

MAX_BYTES = 64_000_000
LOAD_IT_YOURSELF = "Load it yourself, and pass the arrays to SpectralNoise or its from_trace"

_NPY = b"\x93NUMPY"
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_COMPRESSED = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}
_UNPACKING_ERRORS = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError)
_OTHER_FORMATS = {
    b"\x89HDF": "an HDF5 file",
    b"MATLAB ": "a MATLAB file",
    b"PAR1\x15": "a Parquet file",
    b"TDSm": "a TDMS file",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"%PDF-": "a PDF file",
}


def read_content(path: str | os.PathLike[str]) -> bytes | Array:
    """The array in a NumPy file, or else the bytes. The content tells the format, not the name."""
    with open(path, "rb") as file:
        _require_size(os.fstat(file.fileno()).st_size)
        data = _read_bounded(file)
    try:
        data = _unpacked(data)
    except (*_UNPACKING_ERRORS, zipfile.BadZipFile) as error:
        raise ValueError(
            f"it is not a text file, and cannot be unpacked ({error}). {LOAD_IT_YOURSELF}"
        ) from None
    if data.startswith(_NPY):
        return _array(data)
    for signature, name in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"it is not a text file, but {name}. {LOAD_IT_YOURSELF}")
    return data


def _require_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"it holds more than the limit of {MAX_BYTES // 10**6} MB. {LOAD_IT_YOURSELF}"
        )


def _read_bounded(file: IO[bytes]) -> bytes:
    data = file.read(MAX_BYTES + 1)
    _require_size(len(data))
    return data


def _unpacked(data: bytes) -> bytes:
    for signature, module in _COMPRESSED.items():
        if data.startswith(signature):
            with module.open(io.BytesIO(data)) as file:
                return _read_bounded(file)
    if not data.startswith(_ZIP):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            raise ValueError(f"it is not a text file, but a spreadsheet. {LOAD_IT_YOURSELF}")
        # macOS adds hidden files to the archives that it makes.
        names = [n for n in archive.namelist() if n.rpartition("/")[2][:1] not in ("", ".")]
        if len(names) != 1:
            raise ValueError(
                f"the archive holds {len(names)} files, {names[:5]}. Unpack the one to read. "
                f"Or: {LOAD_IT_YOURSELF}"
            )
        _require_size(archive.getinfo(names[0]).file_size)
        with archive.open(names[0]) as file:
            return _read_bounded(file)


def _array(data: bytes) -> Array:
    try:
        return np.load(io.BytesIO(data), allow_pickle=False)
    except Exception:  # A damaged header raises half a dozen unrelated types.
        raise ValueError(
            f"the NumPy file is damaged, or holds Python objects. {LOAD_IT_YOURSELF}"
        ) from None
