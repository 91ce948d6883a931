"""The lines of a text file in any usual encoding, and the numbers in its cells."""

import codecs
import os
import re
from collections.abc import Sequence

import numpy as np

from ..._types import Array

MAX_BYTES = 64_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\ufeff": "", "\u200b": "", "\u2019": "'"}
_LOOKALIKES |= {"\u00a0": " ", "\u202f": " ", "\u2009": " "}
_LOOKALIKES |= {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}

#: What may be a number in some locale.
NUMERIC = re.compile(r"[-+]?(?:\d(?:[\d.,' ]*[\d.])?|[.,]\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+)(?:[{mark}]\d*)?(?:[eEdD][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def read_lines(path: str | os.PathLike[str]) -> list[str]:
    with open(path, "rb") as file:
        too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
        data = b"" if too_large else file.read(MAX_BYTES + 1)
    if too_large or len(data) > MAX_BYTES:
        raise ValueError(
            f"it is larger than the limit of {MAX_BYTES // 10**6} MB. Load it yourself, and use "
            "SpectralNoise or SpectralNoise.from_trace"
        )
    text = _decode(data).rstrip("\x1a\x00")
    if len(re.findall(r"[\x00-\x08]", text[:4096])) > 8:
        raise ValueError("it is not a text file. Export it as CSV")
    if not text.isascii():
        text = text.translate(str.maketrans(_LOOKALIKES))
    return re.sub(r"\r+\n|\r", "\n", text).split("\n")


def _decode(data: bytes) -> str:
    declared = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if declared is None and max(even, odd) > 0.4 * len(data[:4096]):
        declared = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return data.decode(declared or "utf-8")
    except UnicodeDecodeError as error:
        if declared:
            raise ValueError(f"it starts as {declared}, but byte {error.start} is not") from None
    # Digits are the same in every code page, and a unit that comes out garbled is not recognised.
    return "".join(map(_decode_line, data.splitlines(keepends=True)))


def _decode_line(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def numbers(
    columns: Sequence[Sequence[str]], lines: Sequence[int], decimal: str | None, delimiter: str
) -> list[Array]:
    """Convert columns of cells that match NUMERIC; `decimal` is None if the file must show it."""
    shown = [_marks(column) for column in columns]
    arrays = []
    for column, marks in zip(columns, shown, strict=True):
        mark = decimal or _decimal_mark(
            column, lines, marks, set(".,").intersection(*shown), delimiter
        )
        for cell, line in zip(column, lines, strict=True):
            if not _WRITTEN_WITH[mark].fullmatch(cell):
                raise ValueError(
                    f"line {line}: {cell!r} is not a number with the decimal mark {mark!r}"
                )
        plain = str.maketrans(mark + "dD", ".ee", "' " + ".,".replace(mark, ""))
        values = np.array([float(cell) for cell in "\n".join(column).translate(plain).split("\n")])
        if not np.isfinite(values).all():
            first = int(np.argmin(np.isfinite(values)))
            raise ValueError(f"line {lines[first]}: {column[first]!r} is too large")
        arrays.append(values)
    return arrays


def _marks(column: Sequence[str]) -> set[str]:
    """The decimal marks that are possible, by the first cell that rules one out."""
    for cell in column:
        marks = {mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(cell)}
        if len(marks) == 1:
            return marks
    return set(".,")


def _decimal_mark(
    column: Sequence[str], lines: Sequence[int], own: set[str], shared: set[str], delimiter: str
) -> str:
    if len(own) == 1:
        return min(own)
    # Every mark in this column is followed by three digits, so it may separate thousands.
    marked = [i for i, cell in enumerate(column) if "." in cell or "," in cell]
    if not marked:
        return "."
    used = "," if "," in column[marked[0]] else "."
    if used == "." and (delimiter == "," or (len(marked) == len(column) and "." in shared)):
        return "."
    if shared == {used}:
        return used
    raise ValueError(
        f"line {lines[marked[0]]}: in {column[marked[0]]!r} the {used!r} could be a decimal mark "
        "or separate thousands. Pass decimal='.' or decimal=','"
    )
