"""The cells of a line, and the numbers in them as any locale writes them."""

import csv
import math
import re
from collections.abc import Callable

from .clock import is_stamp
from .noise_units import is_unit

#: What may be a number in some locale.
NUMERIC = re.compile(r"[-+]?(?:\d(?:[\d.,' ]*[\d.])?|[.,]\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
_WITH_UNIT = re.compile(rf"({NUMERIC.pattern}) ?([^\s\d.,;|+-][^\s,;|]{{0,30}})", re.ASCII)
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+)(?:[{mark}]\d*)?(?:[eEdD][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_COMMENT = re.compile(r"""\s*["']?(?:#|%|!|//)+""")
_SPREADSHEET_ERROR = re.compile(r'\s*"?#(?:N/A|NV|[A-Z/0]+[!?]|#{2,}[,;\t]+[-\d])')
_EMPTY = re.compile(r"""[\s;,|"=_-]*""")
_LONGEST_QUOTED_LINE = 100_000

#: A column's first cell of each pattern of digits and marks, with its line, in file order.
Examples = list[tuple[int, str]]


def split_cells(line: str, delimiter: str) -> list[str]:
    line = re.split(r"\s#(?=\s|[a-z])", line, maxsplit=1)[0] if "#" in line else line
    if '"' in line and len(line) < _LONGEST_QUOTED_LINE:
        line = line.strip() if delimiter == " " else line
        found = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        found = line.split(None if delimiter == " " else delimiter)
    found = [cell.strip() for cell in found]
    while found and not found[-1]:
        found.pop()
    return found


def pick(row: list[str], columns: tuple[int, ...]) -> list[str]:
    return [row[column] if column < len(row) else "" for column in columns]


def quoted(line: str) -> str:
    return repr(line.strip() if len(line) < 60 else line[:57] + "...")


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line)) and not _SPREADSHEET_ERROR.match(line)


def without_comment_mark(line: str) -> str:
    return line[mark.end() :] if (mark := _COMMENT.match(line)) else line


def is_empty(line: str) -> bool:
    return _EMPTY.fullmatch(line) is not None


def is_content(line: str) -> bool:
    return line[:1].isdigit() or not (is_empty(line) or is_comment(line))


def cell_kind(cell: str) -> str:
    """One of "stamp", "number", "number with unit" and "text"."""
    if len(cell) > 400 or not re.search(r"\d", cell):
        return "text"
    if is_stamp(cell):
        return "stamp"
    if NUMERIC.fullmatch(cell):
        return "number"
    return "number with unit" if is_unit(split_unit(cell)[1]) else "text"


def split_unit(cell: str) -> tuple[str, str]:
    """The number and the unit in "-90.0 dBc/Hz"."""
    match = None if NUMERIC.fullmatch(cell) else _WITH_UNIT.fullmatch(cell)
    return (match[1], match[2]) if match else (cell, "")


def number_parser(mark: str) -> Callable[[str], float]:
    """Reads numbers with this decimal mark, and gives NaN for anything else."""
    plain = str.maketrans(mark + "dD", ".ee", "' " + ".,".replace(mark, ""))

    def parse(cell: str) -> float:
        try:
            return float(cell.translate(plain))
        except ValueError:
            return math.nan

    return parse


def decimal_marks(columns: list[Examples], given: str | None, delimiter: str) -> list[str]:
    """Each column's decimal mark, which all its cells are checked against."""
    possible = [_possible_marks(column) for column in columns]
    shared = set(".,").intersection(*possible)
    marks = []
    for column, own in zip(columns, possible, strict=True):
        mark = given or (min(own) if len(own) == 1 else _likely_mark(column, shared, delimiter))
        for line, cell in column:
            if not _WRITTEN_WITH[mark].fullmatch(cell):
                raise ValueError(
                    f"line {line}: {cell!r} is not a number with the decimal mark {mark!r}"
                )
        marks.append(mark)
    return marks


def _possible_marks(column: Examples) -> set[str]:
    """The first cell that rules out one mark decides."""
    for _, cell in column:
        marks = {mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(cell)}
        if len(marks) == 1:
            return marks
    return set(".,")


def _likely_mark(column: Examples, shared: set[str], delimiter: str) -> str:
    """For a column whose marks are all followed by three digits, and may separate thousands."""
    marked = [(line, cell) for line, cell in column if "." in cell or "," in cell]
    if not marked:
        return "."
    line, cell = marked[0]
    used = "," if "," in cell else "."
    if used == "." and (delimiter == "," or (len(marked) == len(column) and "." in shared)):
        return "."
    if shared == {used}:
        return used
    raise ValueError(
        f"line {line}: in {cell!r} the {used!r} could be a decimal mark or separate thousands. "
        f"Pass decimal={used!r} for the first, or decimal={'.,'.replace(used, '')!r} for the second"
    )
