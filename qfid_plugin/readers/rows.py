"""Check the rows of a text file, and convert the chosen columns to arrays.

The first pass checks one line of each shape (see `line_shapes`), and learns how the numbers are
written. In the second, `numpy.loadtxt` converts the rows, a block at a time.
"""

import math
import re
from bisect import bisect_right
from collections.abc import Callable
from itertools import compress
from typing import Any

import numpy as np

from .. import _checks
from .._types import Array
from . import cells
from .cells import cell_kind, pick, quoted, split_cells, split_unit
from .clock import Clock
from .data_table import ColumnValues
from .layout import RowLayout
from .noise_units import FREQUENCY, Quantity, Unit, canonical
from .text import TextLines, line_shapes

_ROW, _TEXT, _NOTHING = range(3)
_MISSING = re.compile(r"[-+]?(?:nan|inf(?:inity)?|n/?a|null|none|-*|#.*)", re.IGNORECASE)
_ZERO = re.compile(r"[-+]?0+(?:[.,]0*)?(?:[eEdD][-+]?\d+)?")
_PLAIN = {mark: re.compile(rf"[-+]?\d*[{mark}]?\d*(?:[eE][-+]?\d+)?") for mark in ".,"}
_MAX_SHAPES_KEPT = 50_000

Parser = Callable[[str], float]


def is_at_zero(cell: str) -> bool:
    return _ZERO.fullmatch(split_unit(cell)[0]) is not None


def warn_of_zero_row(place: str) -> None:
    message = f"{place.capitalize()} was left out: a row at 0 Hz holds the carrier or the mean."
    _checks.warn(message, UserWarning)


def looks_like_row(picked: list[str]) -> bool:
    """Whether these cells are meant as data, however damaged."""
    if re.match(r"[-+<>]?[.,]?\d", picked[0]):
        return True
    if _MISSING.fullmatch(picked[0]):
        return bool(picked[0] or cells.NUMERIC.fullmatch(picked[-1]))
    return bool(re.search(r"\d", picked[0]) and cells.NUMERIC.fullmatch(picked[-1]))


class RowReader:
    """Checks and converts the rows of one file. It can be used only once.

    Args:
        sources: For each quantity its column, followed by that of its unit or its time of day.
        named: How many columns the header names.
    """

    def __init__(
        self,
        lines: TextLines,
        layout: RowLayout,
        sources: dict[Quantity, tuple[int, ...]],
        named: int,
    ) -> None:
        self._lines, self._layout, self._sources, self._named = lines, layout, sources, named
        self._columns = tuple(column for source in sources.values() for column in source)
        #: For each column, the line and the text of the first cell of each shape.
        self._examples: dict[int, dict[bytes, tuple[int, str]]] = {c: {} for c in self._columns}
        self._verdicts: dict[bytes, int] = {}
        self._numpy_splits_alike = True
        #: For each block the index of its first line, and which lines are rows unless all are.
        self._blocks: list[tuple[int, Array | None]] = []
        self._rows_before = [0]
        self._footer, self._footer_lines = 0, 0
        self._clock = Clock()

    def read(self, start: int, stop: int, decimal: str | None) -> ColumnValues:
        for first, text in self._lines.blocks(start, stop):
            self._check_block(first, text)
        if self._footer_lines:
            _checks.warn(
                f"Line {self._footer + 1}, {quoted(self._lines[self._footer])}, is not a row of "
                f"numbers. The last {self._footer_lines} line(s) of text were left out.",
                UserWarning,
            )
        converted = self._convert(start, stop, decimal)
        values = ColumnValues([], lambda row: f"line {self._line_of(row) + 1}")
        for source in self._sources.values():
            parts = [converted[column] for column in source]
            if self._layout.kinds[source[0]] == "stamp":
                values.columns.append(self._clock.seconds(sum(parts[1:], parts[0])))
            else:
                values.columns.append(math.prod(parts[1:], start=parts[0]))
        self._require_finite(values.columns)
        return values

    def _check_block(self, first: int, text: str) -> None:
        shapes = line_shapes(text)
        distinct = set(shapes)
        if len(self._verdicts) > _MAX_SHAPES_KEPT:
            self._verdicts.clear()
        fault = None
        if not distinct <= self._verdicts.keys():
            fault = self._check_new_shapes(first, text.split("\n"), shapes)
        is_row = None
        if fault or self._footer_lines or any(self._verdicts[s] != _ROW for s in distinct):
            checked = shapes[: fault[0]] if fault else shapes
            verdicts = np.fromiter(map(self._verdicts.__getitem__, checked), np.int8)
            self._check_footer(first, np.r_[verdicts, _ROW] if fault else verdicts)
            is_row = verdicts == _ROW
        if fault:
            raise fault[1]
        self._blocks.append((first, is_row))
        count = len(shapes) if is_row is None else int(is_row.sum())
        self._rows_before.append(self._rows_before[-1] + count)

    def _check_new_shapes(
        self, first: int, lines: list[str], shapes: list[bytes]
    ) -> tuple[int, ValueError] | None:
        """Returns the first faulty row, so that an interruption above it can be reported first."""
        rows: dict[int, list[str]] = {}
        for index, shape in enumerate(shapes):
            if shape in self._verdicts:
                continue
            row = split_cells(lines[index], self._layout.delimiter)
            picked = pick(row, tuple(source[0] for source in self._sources.values()))
            if not cells.is_content(lines[index]):
                self._verdicts[shape] = _NOTHING
            elif not looks_like_row(picked):
                self._verdicts[shape] = _TEXT
            elif problem := self._problem(row, lines[index]):
                return index, ValueError(f"line {first + index + 1}: {problem}")
            else:
                self._verdicts[shape], rows[index] = _ROW, pick(row, self._columns)
        if rows:
            self._learn_from(rows, first, lines)
        return None

    def _problem(self, row: list[str], line: str) -> str | None:
        layout, picked = self._layout, pick(row, self._columns)
        # The noise at 0 Hz is left out later, and is often written as -inf.
        at_zero = FREQUENCY in self._sources and is_at_zero(picked[0])
        for column, cell in zip(self._columns, picked, strict=True):
            wanted = layout.kinds[column]
            if not at_zero and wanted != "text" and cell_kind(cell) != wanted:
                wanted = "date or time" if wanted == "stamp" else wanted
                problem = f"{quoted(cell)} is not a {wanted}" if cell else "a value is missing"
                return f"{problem} in {quoted(line)}"
        if not at_zero and self._has_shifted(row):
            return (
                f"{quoted(line)} has {len(row)} cells where other rows have {len(layout.kinds)}, "
                "so its columns cannot be told apart"
            )
        return None

    def _has_shifted(self, row: list[str]) -> bool:
        """Whether a separator within a number, or a missing cell, may have moved the columns."""
        delimiter, usual = self._layout.delimiter, len(self._layout.numeric)
        if delimiter not in ", " or len(row) == len(self._layout.kinds):
            return False
        if delimiter == "," and len(row) <= self._named:
            return False
        numbers = sum(cell_kind(cell).startswith("number") for cell in row)
        return numbers > usual or (delimiter == " " and numbers < usual)

    def _learn_from(self, rows: dict[int, list[str]], first: int, lines: list[str]) -> None:
        for column, texts in zip(self._columns, zip(*rows.values(), strict=True), strict=True):
            for index, cell, shape in zip(rows, texts, line_shapes("\n".join(texts)), strict=True):
                self._examples[column].setdefault(shape, (first + index + 1, cell))
        try:
            split = self._loadtxt([lines[index] for index in rows], dtype=object)
            alike = [[cell.strip() for cell in row] for row in split] == list(rows.values())
        except ValueError:
            alike = False
        # NumPy would let an unclosed quote swallow the lines after it.
        self._numpy_splits_alike &= alike and not any(lines[i].count('"') % 2 for i in rows)

    def _check_footer(self, first: int, verdicts: Array) -> None:
        """Text may end the rows, but not interrupt them."""
        (texts,) = np.nonzero(verdicts == _TEXT)
        if len(texts) and not self._footer_lines:
            self._footer = first + int(texts[0])
        self._footer_lines += len(texts)
        if self._footer_lines and (verdicts[max(self._footer - first, 0) :] == _ROW).any():
            raise ValueError(
                f"line {self._footer + 1}: {quoted(self._lines[self._footer])} interrupts the rows "
                "of numbers. If the file holds several blocks, pick one with lines=(first, last)"
            )

    def _convert(self, start: int, stop: int, decimal: str | None) -> dict[int, Array]:
        parsers, plain_marks = self._parsers(decimal)
        delimiter = self._layout.delimiter
        # NumPy knows only decimal points, so commas are replaced where they can be nothing else.
        commas = self._numpy_splits_alike and delimiter != ","
        commas &= all("," in marks for marks in plain_marks.values())
        converters = {c: parsers[c] for c in parsers if not (commas or "." in plain_marks[c])}
        arrays = [np.empty(self._rows_before[-1]) for _ in self._columns]
        for number, (_, text) in enumerate(self._lines.blocks(start, stop)):
            begin, end = self._rows_before[number : number + 2]
            if begin == end:
                continue
            lines = (text.replace(",", ".") if commas else text).split("\n")
            if (is_row := self._blocks[number][1]) is not None:
                lines = list(compress(lines, is_row.tolist()))
            if self._numpy_splits_alike:
                block = self._loadtxt(lines, converters=converters)
            else:
                rows = (pick(split_cells(line, delimiter), self._columns) for line in lines)
                ordered = [parsers[column] for column in self._columns]
                block = np.array([[p(c) for p, c in zip(ordered, r, strict=True)] for r in rows])
            for array, numbers in zip(arrays, block.T, strict=True):
                array[begin:end] = numbers
        return dict(zip(self._columns, arrays, strict=True))

    def _loadtxt(self, lines: list[str], **options: Any) -> Array:
        delimiter = None if self._layout.delimiter == " " else self._layout.delimiter
        return np.loadtxt(
            lines,
            delimiter=delimiter,
            usecols=self._columns,
            quotechar='"',
            ndmin=2,
            encoding="utf-8",
            **options,
        )

    def _parsers(self, decimal: str | None) -> tuple[dict[int, Parser], dict[int, set[str]]]:
        """Each column's parser, and the decimal marks with which NumPy's own would do instead."""
        kinds = self._layout.kinds
        examples = {column: list(found.values()) for column, found in self._examples.items()}
        numbers = {
            column: [(n, split_unit(c)[0]) for n, c in found if cell_kind(c) == kinds[column]]
            for column, found in examples.items()
            if kinds[column].startswith("number")
        }
        marks = cells.decimal_marks(list(numbers.values()), decimal, self._layout.delimiter)
        mark_of = dict(zip(numbers, marks, strict=True))
        parsers: dict[int, Parser] = {}
        plain_marks: dict[int, set[str]] = {column: set() for column in self._columns}
        for quantity, source in self._sources.items():
            for column in source:
                found = examples[column]
                if kinds[column] == "stamp":
                    parsers[column] = self._clock.code
                elif kinds[column] == "text":
                    parsers[column] = _unit_parser(quantity, found)
                elif kinds[column] == "number with unit":
                    parsers[column] = _measurement_parser(quantity, found, mark_of[column])
                else:
                    parsers[column] = cells.number_parser(mark_of[column])
                    if len(numbers[column]) == len(found):
                        plain_marks[column] = _plain_marks(found, mark_of[column])
        return parsers, plain_marks

    def _line_of(self, row: int) -> int:
        block = bisect_right(self._rows_before, row) - 1
        first, is_row = self._blocks[block]
        offset = row - self._rows_before[block]
        return first + (offset if is_row is None else int(np.flatnonzero(is_row)[offset]))

    def _require_finite(self, arrays: list[Array]) -> None:
        for (quantity, source), array in zip(self._sources.items(), arrays, strict=True):
            finite = np.isfinite(array)
            if FREQUENCY in self._sources and quantity is not FREQUENCY:
                finite |= arrays[0] == 0
            if not finite.all():
                index = self._line_of(int(np.argmin(finite)))
                (cell,) = pick(split_cells(self._lines[index], self._layout.delimiter), source[:1])
                problem = "not a number" if cell_kind(cell) == "text" else "too large"
                raise ValueError(f"line {index + 1}: {cell!r} is {problem}")


def _plain_marks(examples: cells.Examples, mark: str) -> set[str]:
    """The marks with which `float` would read a column rightly: both, if it holds integers."""
    plain = {m for m in ".," if all(_PLAIN[m].fullmatch(cell) for _, cell in examples)}
    return plain if mark in plain else set()


def _unit_parser(quantity: Quantity, examples: cells.Examples) -> Parser:
    """For a unit in a row, the factor that converts its number to the unit of the first row."""
    first_line, first = examples[0][0], examples[0][1].rstrip(",;")
    reference, factors = quantity.parse(first), {}
    for line, cell in examples:
        text = cell.rstrip(",;")
        unit = quantity.parse(text)
        if canonical(text) == canonical(first) or (unit and unit == reference):
            factors[cell] = 1.0
        elif unit and reference and _differ_by_prefix(unit, reference):
            factors[cell] = (unit.factor / reference.factor) ** (0.5 if unit.form == "root" else 1)
        else:
            raise ValueError(
                f"line {line}: the {quantity.name} is in {text!r}, but line {first_line} gives it "
                f"in {first!r}"
            )
    return lambda cell: factors.get(cell.strip(), math.nan)


def _differ_by_prefix(unit: Unit, other: Unit) -> bool:
    return unit.kind == other.kind and unit.form == other.form != "dB"


def _measurement_parser(quantity: Quantity, examples: cells.Examples, mark: str) -> Parser:
    """For cells such as "1.5 kHz"."""
    units = [(line, unit) for line, cell in examples if (unit := split_unit(cell)[1])]
    number_of, factor_of = cells.number_parser(mark), _unit_parser(quantity, units)

    def parse(cell: str) -> float:
        number, unit = split_unit(cell.strip())
        value = number_of(number)
        return value and value * factor_of(unit)

    return parse
