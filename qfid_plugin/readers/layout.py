"""How the rows of a text file are laid out, judging by its last lines."""

from collections import Counter
from typing import NamedTuple

from .cells import cell_kind, quoted, split_cells

# In order of preference: a comma inside "1,5;2,5" or "1,5 2,5" is a decimal mark.
_DELIMITERS = (";", "\t", "|", " ", ",")


class RowLayout(NamedTuple):
    """The delimiter, and the `cell_kind` of each column."""

    delimiter: str
    kinds: tuple[str, ...]

    @property
    def numeric(self) -> tuple[int, ...]:
        return tuple(c for c, kind in enumerate(self.kinds) if kind.startswith("number"))

    @property
    def stamps(self) -> tuple[int, ...]:
        return tuple(c for c, kind in enumerate(self.kinds) if kind == "stamp")

    def matches(self, other: "RowLayout") -> bool:
        """Whether another row begins with the same two columns of data."""
        leading = (*self.numeric, *self.stamps)[:2]
        return all(other.kinds[c : c + 1] == (self.kinds[c],) for c in leading)

    def fits(self, line: str) -> bool:
        return self.matches(layout_of(line, self.delimiter))


def layout_of(line: str, delimiter: str) -> RowLayout:
    return RowLayout(delimiter, tuple(map(cell_kind, split_cells(line, delimiter))))


def find_layout(ending: list[tuple[int, str]], is_trace: bool, decimal: str | None) -> RowLayout:
    """`ending` holds the indices and texts of the last lines, the very last first."""
    lines = Counter(line for _, line in ending)
    found = [_commonest(lines, delimiter, 2, is_trace) for delimiter in _DELIMITERS]
    if is_trace:
        # One column of decimal commas looks like two of integers, unless the user says so.
        found.insert(-1 if decimal == "," else len(found), _commonest(lines, ";", 1, is_trace))
        # A stamp may hold spaces and commas, so a layout that keeps it whole comes first.
        found.sort(key=lambda item: not item[1].stamps or "text" in item[1].kinds)
        if max(found)[0] < 2:
            found = [_commonest(lines, delimiter, 1, is_trace) for delimiter in _DELIMITERS]
    most = max(found)[0]
    if most < 2:
        raise ValueError(
            "it does not have two rows of numbers in columns, separated by commas, semicolons, "
            "tabs or spaces"
            + (f": line {ending[0][0] + 1} is {quoted(ending[0][1])}" if ending else "")
        )
    return next(layout for count, layout in found if count >= 0.9 * most)


def _commonest(
    lines: Counter[str], delimiter: str, least: int, is_trace: bool
) -> tuple[int, RowLayout]:
    """How many lines are like the last rows with at least `least` values, and their layout."""
    rows = []
    for line, count in lines.items():
        row = layout_of(line, delimiter)
        if row.numeric and len(row.numeric) + (is_trace and bool(row.stamps)) >= least:
            rows += [row] * count
    if not rows:
        return 0, RowLayout(delimiter, ())
    last = Counter(rows[:9]).most_common(1)[0][0]
    alike = Counter({row: count for row, count in Counter(rows).items() if last.matches(row)})
    return alike.total(), alike.most_common(1)[0][0]
