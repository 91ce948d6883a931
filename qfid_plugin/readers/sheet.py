"""Find the header and the rows of numbers in an instrument's or a spreadsheet's export."""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from .._types import Array
from . import cells
from .cells import is_content, pick, quoted, split_cells
from .data_table import ColumnValues, DataTable, NumberedLines
from .layout import find_layout, layout_of
from .noise_units import FREQUENCY, Quantity, is_unit
from .rows import RowReader, is_at_zero, looks_like_row, warn_of_zero_row
from .text import TextLines

_MAX_HEADER_LINES = 100_000
_LINES_FOR_LAYOUT = 500
_LINES_IN_PREVIEW = 200
_ROW_COUNT = re.compile(r"\W*values\W+(\d+)\W*", re.IGNORECASE)
_UNIT_ENTRY = re.compile(r"\W*[xy]\W?units?\b|\W*sep=|\W*units?\s*[:=]", re.IGNORECASE)
_TWO_NUMBERS = re.compile(r"[-+\d.,eE]+(?:[;\t |,]+[-+]?\d[-+\d.eE]*)[;,\s]*")


class Sheet(DataTable):
    """A text file, cut where the numbers begin. `span` holds the user's first and last line."""

    def __init__(
        self, lines: TextLines, span: tuple[int, int] | None, is_trace: bool, decimal: str | None
    ) -> None:
        self._lines, self._span_given, self._decimal = lines, span is not None, decimal
        begin, self._stop = (span[0] - 1, min(span[1], len(lines))) if span else (0, len(lines))
        ending = list(islice(lines.where(is_content, begin, self._stop, True), _LINES_FOR_LAYOUT))
        self._layout = layout = find_layout(ending, is_trace, decimal)
        self.numeric, self.width = layout.numeric, len(layout.kinds)
        self.stamps = _one_clock(layout.stamps, ending[0][1], layout.delimiter) if is_trace else ()
        self._start = next(lines.where(self._is_row, begin, self._stop))[0]
        self.rows, self.first_row = self._stop - self._start, f"line {self._start + 1}"
        self._first_rows = [
            line
            for _, line in islice(
                lines.where(self._is_row, self._start, self._stop), _LINES_IN_PREVIEW
            )
        ]
        # The header of a later block starts after the block before it.
        earlier = lines.where(self._is_row, 0, self._start if span else 0, True)
        boundary = next((index + 1 for index, _ in earlier), 0)
        self.earlier_header = self._text(0, boundary)
        self.header = self._text(boundary, self._start)
        if not any(re.search("[A-Za-z]{2}", line) for _, line in self.header) and boundary:
            self.header, self.earlier_header = self.earlier_header, []
        self.titles = self._titles()
        self._check_commas(is_trace)

    def preview(self, column: int) -> Array:
        numbers = (cells.split_unit(self._cell(line, column))[0] for line in self._first_rows)
        return np.array([cells.number_parser(".")(n.replace(",", ".")) for n in numbers])

    def unit_in_cells(self, column: int) -> tuple[int, str] | None:
        unit = cells.split_unit(self._cell(self._first_rows[0], column))[1]
        if self._has_unit_column(column):
            unit = self._cell(self._first_rows[0], column + 1).rstrip(",;")
        return (self._start + 1, unit) if unit else None

    def digits(self, column: int) -> int:
        return len(re.split(r"\D", self._cell(self._first_rows[0], column))[0])

    def read(self, columns: dict[Quantity, int]) -> ColumnValues:
        rows_above = 0 if self._span_given else self._check_start(columns)
        sources = {}
        for quantity, column in columns.items():
            with_unit = (column, column + 1) if self._has_unit_column(column) else (column,)
            sources[quantity] = self.stamps if column in self.stamps else with_unit
        named = max((len(names) for _, names in self.titles), default=0)
        reader = RowReader(self._lines, self._layout, sources, named)
        values = reader.read(self._start, self._stop, self._decimal)
        if not self._span_given:
            self._check_count(len(values.columns[0]) + rows_above)
        return values

    def _is_row(self, line: str) -> bool:
        return is_content(line) and self._layout.fits(line)

    def _cell(self, line: str, column: int) -> str:
        return pick(split_cells(line, self._layout.delimiter), (column,))[0]

    def _has_unit_column(self, column: int) -> bool:
        """Whether each number's unit follows it in a cell of its own, as in "1.5;kHz"."""
        names = [names[column + 1] for _, names in self.titles if column + 1 < len(names)]
        return (
            self._layout.kinds[column : column + 2] == ("number", "text")
            and all(re.search(r"(?i)unit|^$", name) or is_unit(name) for name in names)
            and all(is_unit(self._cell(r, column + 1).rstrip(",;")) for r in self._first_rows[:3])
        )

    def _count_numbers(self, line: str) -> int:
        return layout_of(line, self._layout.delimiter).kinds.count("number")

    def _text(self, start: int, stop: int) -> NumberedLines:
        def is_text(line: str) -> bool:
            line = cells.without_comment_mark(line)
            worded = re.search("[A-Za-z]{2}", line) or self._count_numbers(line) < 2
            return bool(worded) and not (cells.is_empty(line) or self._layout.fits(line))

        found = list(islice(self._lines.where(is_text, start, stop), _MAX_HEADER_LINES + 1))
        if len(found) > _MAX_HEADER_LINES:
            raise ValueError(f"its header passes the limit of {_MAX_HEADER_LINES} lines")
        return [(index + 1, cells.without_comment_mark(line)[:10_000]) for index, line in found]

    def _titles(self) -> list[tuple[int, list[str]]]:
        """The rows of column names and of units that end the header."""
        found: list[tuple[int, list[str]]] = []
        last = (item for item in reversed(self.header) if self._count_numbers(item[1]) < 2)
        for number, line in islice(last, 4):
            splits = self._ways_to_split(line, cells.is_comment(self._lines[number - 1]))
            names = next((row for row in splits if len(row) >= self.width), None)
            if names is None or {"number", "stamp"} & set(map(cells.cell_kind, names)):
                if found:
                    break
                continue
            if found and not all(re.fullmatch(r"[(\[].*|\S{0,10}", name) for name in found[0][1]):
                break
            if not _UNIT_ENTRY.match(line):
                found.insert(0, (number, names))
        return found

    def _ways_to_split(self, line: str, is_comment: bool) -> Iterator[list[str]]:
        """Names in a comment need not use the delimiter of the rows."""
        delimiter = self._layout.delimiter
        if delimiter != " " or '"' in line:
            yield split_cells(line, delimiter)
        if delimiter in " \t" or is_comment:
            line = re.sub(r"^\s*\[([^\[\]]*)\]\s*$", r"\1", line)
            for gap in (r"\s*[\t,;]\s*|\s{2,}", r"(?<=[)\]])\s+", r"\s+(?![(\[])"):
                names = re.split(gap, line.strip())
                if len(names) == self.width and not _is_sentence(names):
                    yield names

    def _check_commas(self, is_trace: bool) -> None:
        """Decimal commas must not pass for delimiters."""
        if self._layout.delimiter != "," or self.titles or self._decimal == ".":
            return
        names = split_cells(self.header[-1][1], ",") if self.header else []
        split_numbers = r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?"
        if 2 <= len(names) < len(self.numeric) and all(
            re.search(split_numbers, row) and "." not in row for row in self._first_rows
        ):
            raise ValueError(
                f"line {self.header[-1][0]} names {len(names)} columns, but rows have "
                f"{len(self.numeric)} numbers. If those are decimal commas, export with semicolons "
                "between the columns. If not, pass decimal='.'"
            )
        if is_trace and all(re.fullmatch(split_numbers, r.strip()) for r in self._first_rows):
            steps = np.diff(self.preview(0))
            if not (steps[0] and np.all(steps == steps[0])):
                raise ValueError(
                    f"{self.first_row}: {quoted(self._first_rows[0])} could be one number or two. "
                    "Pass decimal=',' for one, or decimal='.' for two"
                )

    def _check_start(self, columns: dict[Quantity, int]) -> int:
        """Refuse a damaged first row that looks like header. Returns the number skipped at 0 Hz."""
        at_zero = 0
        for index, line in self._lines.where(is_content, 0, self._start):
            if _TWO_NUMBERS.fullmatch(line[:200]):
                raise ValueError(
                    f"line {index + 1}: {quoted(line)} looks like a row, but not like those from "
                    f"{self.first_row} on. Fix it, or pass lines=(first, last)"
                )
        above = self._lines.where(is_content, 0, self._start, True)
        for index, line in above:
            picked = pick(split_cells(line, self._layout.delimiter), tuple(columns.values()))
            if FREQUENCY in columns and is_at_zero(picked[0]):
                warn_of_zero_row(f"line {index + 1}")
                at_zero += 1
                continue
            kinds = zip(map(cells.cell_kind, picked), columns.values(), strict=True)
            fitting = [kind == self._layout.kinds[column] for kind, column in kinds]
            is_date = not fitting[0] and re.match(r"\d+([-/:.])\d+\1\d+", picked[0])
            if is_date or not (any(fitting) or picked[0].lower() in ("nan", "inf")):
                break
            # Under a row of names, only a count such as "Values;1418" is still header.
            before = next(above, (0, ""))[1]
            names = split_cells(before, self._layout.delimiter)
            named = len(names) == self.width and not self._count_numbers(before)
            ends_quoted_cell = line.count('"') % 2 and before.count('"') % 2
            if looks_like_row(picked) or ends_quoted_cell or (named and not picked[-1].isdigit()):
                raise ValueError(
                    f"line {index + 1}: {quoted(line)} is neither a header nor a whole row of "
                    f"numbers. To start after it, pass lines=({self._start + 1}, {self._stop})"
                )
            break
        return at_zero

    def _check_count(self, count: int) -> None:
        for number, line in self.header:
            match = _ROW_COUNT.fullmatch(line[:200])
            if match and int(match[1]) > count:
                raise ValueError(
                    f"line {number} announces {match[1]} rows, but {count} follow: the file is "
                    "cut short. To use it anyway, pass lines=(first, last)"
                )


def _is_sentence(words: list[str]) -> bool:
    """Whether these only happen to be as many as the columns: "Level: 1 V", "Offset in kHz"."""
    is_setting = any(word.endswith((":", "=")) for word in words[:-1])
    links = {"in", "is", "of", "the", "by", "for", "from"}
    return is_setting or (bool(links & set(words[1:-1])) and "out" not in words)


def _one_clock(stamps: tuple[int, ...], line: str, delimiter: str) -> tuple[int, ...]:
    """The first stamp, and the second too if a date and a time of day have a column each."""
    has_time = [":" in cell for cell in pick(split_cells(line, delimiter), stamps[:2])]
    return stamps[:2] if len(set(has_time)) == 2 else stamps[:1]
