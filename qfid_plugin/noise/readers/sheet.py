"""Find the header and the rows of numbers in an instrument's or a spreadsheet's export."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

from ... import _checks
from .text import NUMERIC

# In order of preference: a comma inside "1,5;2,5" or "1,5 2,5" is a decimal mark.
_DELIMITERS = (";", "\t", "|", " ", ",")
_COMMENT = re.compile(r"""["']?(?:#|%|!|//)+""")
_EMPTY = re.compile(r"""[\s;,|"=_-]*""")
_MISSING = re.compile(r"[-+]?(?:nan|inf(?:inity)?|n/?a|null|none|-*|#.*)", re.IGNORECASE)
_DECLARED = re.compile(r"\W*values\W+(\d+)\W*", re.IGNORECASE)
_LONGEST_LINE = 100_000
_SAMPLE = 2000

#: Given a line number and its cells, says whether to leave the row out.
Skip = Callable[[int, list[str]], bool]


def cells(line: str, delimiter: str) -> list[str]:
    line = re.split(r"\s#(?=\s|[a-z])", line, maxsplit=1)[0] if "#" in line else line
    if '"' in line and len(line) < _LONGEST_LINE:
        line = line.strip() if delimiter == " " else line
        found = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        found = line.split(None if delimiter == " " else delimiter)
    found = [cell.strip() for cell in found]
    while found and not found[-1]:
        found.pop()
    return found


def _numeric(row: list[str]) -> tuple[int, ...]:
    return tuple(index for index, cell in enumerate(row) if NUMERIC.fullmatch(cell))


def _pick(row: list[str], columns: tuple[int, ...]) -> list[str]:
    return [row[column] if column < len(row) else "" for column in columns]


def quoted(line: str) -> str:
    return repr(line.strip() if len(line) < 60 else line[:57] + "...")


@dataclass(frozen=True)
class Sheet:
    """A file's lines, cut where the numbers begin.

    Attributes:
        numeric: The columns that hold numbers.
        start: The index of the first line of numbers.
        first: The index of the first line of their header.
    """

    lines: list[str]
    delimiter: str
    numeric: tuple[int, ...]
    width: int
    first: int
    start: int

    @classmethod
    def find(
        cls, lines: list[str], span: tuple[int, int] | None, least: int, decimal: str | None
    ) -> "Sheet":
        """`least` is how many numbers a row needs; `span` holds the user's line numbers."""
        begin, lines = (span[0] - 1, lines[: span[1]]) if span else (0, lines)
        ending = dict(islice(_content(lines, range(len(lines) - 1, begin - 1, -1)), _SAMPLE))
        sample = list(ending.values())
        layouts = [_layout(sample, delimiter, max(least, 2)) for delimiter in _DELIMITERS]
        if least == 1:
            # One column of decimal commas looks like two of integers, unless the user says so.
            layouts.insert(-1 if decimal == "," else len(layouts), _layout(sample, ";", 1))
        best = max(layout[0] for layout in layouts)
        if best < 2:
            raise ValueError(
                "it does not have two rows of plain numbers in columns, separated by commas, "
                "semicolons, tabs or spaces"
                + (f": line {max(ending) + 1} is {quoted(sample[0])}" if sample else "")
            )
        _, delimiter, numeric, width = next(item for item in layouts if item[0] >= 0.9 * best)

        def is_row(line: str) -> bool:
            return set(numeric[:2]) <= set(_numeric(cells(line, delimiter)))

        start = next(i for i, line in _content(lines, range(begin, len(lines))) if is_row(line))
        first = 0
        if span:
            # The header of a later block starts after the block before it.
            earlier = _content(lines, range(start - 1, -1, -1))
            first = next((i + 1 for i, line in earlier if is_row(line)), 0)
            if not any(re.search("[A-Za-z]{2}", line) for line in lines[first:start]):
                first = 0
        return cls(lines, delimiter, numeric, width, first, start)

    @property
    def header(self) -> list[tuple[int, str]]:
        """The numbered lines of text above the rows, without their comment marks."""
        found = []
        for index in range(self.first, self.start):
            line = self.lines[index][:_LONGEST_LINE]
            if comment := _COMMENT.match(line.lstrip()):
                line = line.lstrip()[comment.end() :]
            if not _EMPTY.fullmatch(line) and len(_numeric(cells(line, self.delimiter))) < 2:
                found.append((index + 1, line))
        return found

    def titles(self) -> list[tuple[int, list[str]]]:
        """The rows of column names and of units that end the header."""
        found: list[tuple[int, list[str]]] = []
        for number, line in reversed(self.header[-4:]):
            names = next((row for row in self._ways_to_split(line) if len(row) >= self.width), None)
            if names is None or _numeric(names):
                if found:
                    break
                continue
            if found and not all(re.fullmatch(r"[(\[].*|\S{0,10}", name) for name in found[0][1]):
                break
            if not re.match(r"\W*[xy]\W?units?\b|\W*sep=|\W*units?\s*[:=]", line, re.IGNORECASE):
                found.insert(0, (number, names))
        return found

    def _ways_to_split(self, line: str) -> Iterator[list[str]]:
        """Ways to cut a line into column names."""
        if self.delimiter != " " or '"' in line:
            yield cells(line, self.delimiter)
        if self.delimiter in " \t" or _COMMENT.match(self.lines[self.start - 1].lstrip()):
            for gap in (r"\s*[\t,;]\s*|\s{2,}", r"(?<=[)\]])\s+", r"\s+(?![(\[])"):
                if len(names := re.split(gap, line.strip())) == self.width:
                    yield names

    def rows(
        self, columns: tuple[int, ...], skip: Skip, chosen: bool
    ) -> tuple[list[int], list[list[str]]]:
        """The line numbers and the cells of `columns`. `chosen` says that the user set the span."""
        if not chosen:
            self._check_start(columns, skip)
        numbers, count = [], 0
        named = max((len(names) for _, names in self.titles()), default=0)
        table: list[list[str]] = [[] for _ in columns]
        footer: list[int] = []
        for index, line in _content(self.lines, range(self.start, len(self.lines))):
            row = cells(line, self.delimiter)
            picked = _pick(row, columns)
            if not self._looks_like_row(picked):
                footer.append(index)
                continue
            if footer:
                raise ValueError(
                    f"line {footer[0] + 1}: {quoted(self.lines[footer[0]])} interrupts the rows of "
                    "numbers. If the file holds several blocks, pick one with lines=(first, last)"
                )
            count += 1
            if skip(index + 1, picked):
                continue
            for cell, column in zip(picked, table, strict=True):
                if not NUMERIC.fullmatch(cell):
                    problem = f"{quoted(cell)} is not a number" if cell else "a value is missing"
                    raise ValueError(f"line {index + 1}: {problem} in {quoted(line)}")
                column.append(cell)
            if self.delimiter in ", " and self._has_shifted(row, named):
                raise ValueError(
                    f"line {index + 1}: {quoted(line)} has {len(row)} cells where other rows have "
                    f"{self.width}, so its columns cannot be told apart"
                )
            numbers.append(index + 1)
        if footer:
            _checks.warn(
                f"Line {footer[0] + 1}, {quoted(self.lines[footer[0]])}, is not a row of numbers. "
                f"The last {len(footer)} line(s) of text were left out.",
                UserWarning,
            )
        if not chosen:
            self._check_count(count)
        return numbers, table

    def _has_shifted(self, row: list[str], named: int) -> bool:
        """Whether a separator within a number, or a missing cell, may have moved the columns."""
        if len(row) == self.width or (self.delimiter == "," and len(row) <= named):
            return False
        numeric = len(_numeric(row))
        return numeric > len(self.numeric) or (
            self.delimiter == " " and numeric < len(self.numeric)
        )

    @staticmethod
    def _looks_like_row(picked: list[str]) -> bool:
        if re.match(r"[-+<>]?[.,]?\d", picked[0]):
            return True
        if _MISSING.fullmatch(picked[0]):
            return bool(picked[0] or NUMERIC.fullmatch(picked[-1]))
        return bool(re.search(r"\d", picked[0]) and NUMERIC.fullmatch(picked[-1]))

    def _check_start(self, columns: tuple[int, ...], skip: Skip) -> None:
        """A damaged first row must not pass for the end of the header."""
        for index, line in _content(self.lines, range(self.first, self.start)):
            if re.fullmatch(r"[-+\d.,eE]+(?:[;\t |,]+[-+]?\d[-+\d.eE]*)[;,\s]*", line[:200]):
                raise ValueError(
                    f"line {index + 1}: {quoted(line)} looks like a row, but not like those from "
                    f"line {self.start + 1} on. Fix it, or pass lines=(first, last)"
                )
        above = _content(self.lines, range(self.start - 1, self.first - 1, -1))
        for index, line in above:
            picked = _pick(cells(line, self.delimiter), columns)
            if skip(index + 1, picked):
                continue
            if not _numeric(picked) or re.match(r"\d+([-/:.])\d+\1\d+", picked[0]):
                return
            # Under a row of names, only a count such as "Values;1418" is still header.
            before = cells(next(above, (0, ""))[1], self.delimiter)
            named = len(before) == self.width and not _numeric(before)
            if self._looks_like_row(picked) or (named and not picked[-1].isdigit()):
                raise ValueError(
                    f"line {index + 1}: {quoted(line)} is neither a header nor a whole row of "
                    f"numbers. To start after it, pass lines=({self.start + 1}, {len(self.lines)})"
                )
            return

    def _check_count(self, count: int) -> None:
        for number, line in self.header:
            match = _DECLARED.fullmatch(line[:200])
            if match and int(match[1]) > count:
                raise ValueError(
                    f"line {number} announces {match[1]} rows, but {count} follow: the file is "
                    "cut short. To use it anyway, pass lines=(first, last)"
                )


def _content(lines: list[str], indices: range) -> Iterator[tuple[int, str]]:
    """The lines that are neither empty nor comments."""
    for index in indices:
        line = lines[index]
        if line[:1].isdigit() or not (_EMPTY.fullmatch(line) or _is_comment(line)):
            yield index, line


def _is_comment(line: str) -> bool:
    spreadsheet_error = re.match(r'\s*"?#(?:N/A|NV|[A-Z/0]+[!?]|#{2,}[,;\t]+[-\d])', line)
    return bool(_COMMENT.match(line.lstrip())) and not spreadsheet_error


def _layout(sample: list[str], delimiter: str, least: int) -> tuple[int, str, tuple[int, ...], int]:
    """How many lines look like the last rows; and the delimiter, their numbers and their width."""
    rows = [row for line in sample if len(_numeric(row := cells(line, delimiter))) >= least]
    if not rows:
        return 0, delimiter, (), 0
    numeric = Counter(map(_numeric, rows[:9])).most_common(1)[0][0]
    alike = [row for row in rows if set(numeric[:2]) <= set(_numeric(row))]
    numeric = Counter(map(_numeric, alike)).most_common(1)[0][0]
    return len(alike), delimiter, numeric, Counter(map(len, alike)).most_common(1)[0][0]
