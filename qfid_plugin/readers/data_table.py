"""What the readers need from a file, be it text or an array."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array
from .containers import LOAD_IT_YOURSELF
from .noise_units import FREQUENCY, Quantity

#: Lines of text, each with its number counted from 1.
NumberedLines = list[tuple[int, str]]


class ColumnValues(NamedTuple):
    """Columns of numbers, and a function from a row's index to its place, such as "line 7"."""

    columns: list[Array]
    place: Callable[[int], str]

    def require(self, holds: Array, problem: str, first_row: int = 0) -> None:
        if not holds.all():
            raise ValueError(f"{self.place(first_row + int(np.argmin(holds)))}: {problem}")


class DataTable(ABC):
    """Rows of cells under a header.

    Attributes:
        width: The number of columns.
        numeric: The columns that hold numbers.
        stamps: The columns that hold a date, a time of day, or both.
        rows: How many rows there are at most.
        first_row: Where the rows begin, for messages.
        header: The text above the rows, without comment marks.
        earlier_header: The text above earlier blocks of rows, if the user chose a later one.
        titles: The lines of the header that may name the columns, cut into names.
    """

    width: int
    numeric: tuple[int, ...]
    stamps: tuple[int, ...]
    rows: int
    first_row: str
    header: NumberedLines
    earlier_header: NumberedLines
    titles: list[tuple[int, list[str]]]

    @abstractmethod
    def preview(self, column: int) -> Array:
        """The first numbers of a column, unchecked."""

    @abstractmethod
    def read(self, columns: dict[Quantity, int]) -> ColumnValues:
        """Fresh arrays, of finite numbers. Stamps become seconds."""

    def digits(self, column: int) -> int:
        """How many digits a column's first number has before any mark, with leading zeros."""
        return len(f"{self.preview(column)[0]:.0f}")

    def unit_in_cells(self, column: int) -> tuple[int, str] | None:
        """The line and the unit of a column's first number, if the rows carry units."""
        return None


class ArrayTable(DataTable):
    """A NumPy array. The fields of a structured one name its columns."""

    def __init__(self, array: Array) -> None:
        names = list(array.dtype.names or ())
        if names:
            self._columns = [array[name] for name in names]
        else:
            # The samples run along the longer axis.
            array = np.atleast_2d(array)
            self._columns = list(array.T if array.shape[0] >= array.shape[1] else array)
        if not self._columns or any(c.ndim != 1 for c in self._columns):
            raise ValueError(f"the array has the shape {array.shape}, but must be a table")
        kinds = [column.dtype.kind for column in self._columns]
        self.numeric = tuple(c for c, kind in enumerate(kinds) if kind in "iuf")
        self.stamps = tuple(c for c, kind in enumerate(kinds) if kind == "M")[:1]
        if not self.numeric:
            raise ValueError(f"the array holds {array.dtype}, not real numbers. {LOAD_IT_YOURSELF}")
        self.width, self.rows, self.first_row = len(kinds), len(self._columns[0]), "row 0"
        self.header = [(1, ", ".join(names))] if names else []
        self.titles = [(1, names)] if names else []
        self.earlier_header = []

    def preview(self, column: int) -> Array:
        return self._columns[column][:200].astype(float)

    def read(self, columns: dict[Quantity, int]) -> ColumnValues:
        values = ColumnValues([], "row {}".format)
        for quantity, column in columns.items():
            cells = self._columns[column]
            if column in self.stamps:
                cells = (cells - cells[:1]) / np.timedelta64(1, "s")
            values.columns.append(cells.astype(float))
            at_zero = FREQUENCY in columns and values.columns[0] == 0
            values.require(
                np.isfinite(cells) | at_zero, f"the {quantity.name} is not a finite number"
            )
        return values
