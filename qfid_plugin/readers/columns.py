"""Choose the columns to read."""

import numbers
import re

import numpy as np

from .. import _checks
from .header import COUNTER, Header, names_phase
from .noise_units import FREQUENCY, TIME, Quantity

# Curves that instruments export beside the measurement, in the same unit.
_AUXILIARY = re.compile(
    r"(?i)(?<![a-z])(?:floor|background|dark|shot|limit|mask|spec|ref|reference|set ?point|nominal"
    r"|sensitivity|fit|model|uncertainty|std|sigma)(?![a-z])"
)


def choose_columns(
    header: Header, given: object, quantities: tuple[Quantity, ...]
) -> dict[Quantity, int]:
    """One column for each quantity: as given, by unit, by name, or as the only choice."""
    if given is not None:
        return _given_columns(header, given, quantities)
    table = header.table
    free, chosen = [c for c in table.numeric if not _is_setting(header, c)], {}
    free = free if len(free) >= len(quantities) else list(table.numeric)
    if TIME in quantities and table.stamps and _stamps_are_the_time(header):
        chosen[TIME] = table.stamps[0]
    for by_unit in (True, False):
        for quantity in reversed(quantities):
            matches = [c for c in free if _fits(header, c, quantity, by_unit)]
            if len(matches) > 1 and by_unit:
                matches = [c for c in matches if _fits(header, c, quantity, False)] or matches
            if quantity not in chosen and len(matches) == 1:
                chosen[quantity] = matches[0]
                free.remove(matches[0])
    if header.value in chosen and len(free) + len(chosen) > len(quantities):
        others = [c for c in free if not _holds_something_else(header, c, [header.value])]
        is_auxiliary = _AUXILIARY.search(header.name(chosen[header.value]))
        if is_auxiliary and len(others) + len(chosen) > len(quantities):
            raise _undecided(header, quantities, header.value)
    if not chosen:
        chosen = _by_units_in_cells(header, free, quantities)
    rest = [quantity for quantity in quantities if quantity not in chosen]
    if len(free) > len(rest):
        free = [c for c in free if not _holds_something_else(header, c, rest)]
    if rest and len(free) != len(rest):
        raise _undecided(header, quantities, rest[-1])
    chosen |= dict(zip(rest, free, strict=False))
    if len(quantities) == 2 and chosen[header.value] < chosen[header.axis] not in table.stamps:
        return _checked_reversal(header, chosen[header.value], chosen[header.axis])
    return {quantity: chosen[quantity] for quantity in quantities}


def require_no_trace(header: Header) -> None:
    """With `units`, the times of a trace would otherwise pass for frequencies."""
    first, *others = header.table.numeric
    name = header.name(first)
    is_time = re.fullmatch(r"(?i)time(?:stamp)?|t|m?jd", name) or (
        header.has_word_for(name, TIME) and _fits(header, first, TIME, True)
    )
    if is_time and len(others) == 1:
        raise ValueError(f"the column {name!r} holds times, and not frequencies. Use read_trace")


def require_values_and_times(header: Header, has_rate: bool, has_columns: bool) -> None:
    """A trace needs a column of values, and either a column of times or a sample rate."""
    table = header.table
    if len(table.numeric) > 1:
        if has_rate and not has_columns:
            raise ValueError("it has several columns, so with sample_rate, pass columns as well")
        return
    (column,) = table.numeric
    steps = np.diff(table.preview(column))
    counts_up = table.width > 1 and not table.stamps and np.allclose(steps, steps[:1], atol=0)
    is_named_time = _fits(header, column, TIME, True) and _direction(header, column)
    if is_named_time or (counts_up and steps.any()):
        raise ValueError(f"{table.first_row} has a time, but no plain number to go with it")
    if not (has_rate or table.stamps):
        raise ValueError(f"{table.first_row} has only one number. Pass sample_rate")


def time_column(header: Header, other_than: int) -> tuple[int, bool] | None:
    """The column that orders the rows, and whether the file shows that it holds times."""
    others = [column for column in header.table.numeric if column != other_than]
    for column in others:
        if _fits(header, column, TIME, True) or header.is_axis_name(header.name(column)):
            return column, True
    if header.table.stamps:
        return header.table.stamps[0], True
    return (others[0], False) if others and _direction(header, others[0]) else None


def _stamps_are_the_time(header: Header) -> bool:
    """A column of numbers is more precise than stamps, if it is a time too."""
    numeric = header.table.numeric
    if len(numeric) == 1:
        return True
    if any(_fits(header, column, TIME, by_unit) for column in numeric for by_unit in (True, False)):
        return False
    return len(numeric) > 2 or not _direction(header, numeric[0])


def _fits(header: Header, column: int, quantity: Quantity, by_unit: bool) -> bool:
    if quantity is TIME and names_phase(header.name(column)):
        return False
    if not by_unit:
        return header.has_word_for(header.name(column), quantity)
    label = header.label(column, quantity)
    return label is not None and label.unit is not None


def _is_setting(header: Header, column: int) -> bool:
    """Whether every row repeats one number with a unit, such as a bandwidth of "30 Hz"."""
    return bool(header.table.unit_in_cells(column)) and not np.ptp(header.table.preview(column))


def _by_units_in_cells(
    header: Header, free: list[int], quantities: tuple[Quantity, ...]
) -> dict[Quantity, int]:
    """The columns, if the units beside their numbers point to one for each quantity."""
    units = {column: found[1] for column in free if (found := header.table.unit_in_cells(column))}
    matches = [[c for c, text in units.items() if q.parse(text)] for q in quantities]
    if len(quantities) < 2 or any(len(columns) != 1 for columns in matches):
        return {}
    return {quantity: columns[0] for quantity, columns in zip(quantities, matches, strict=True)}


def _holds_something_else(header: Header, column: int, quantities: list[Quantity]) -> bool:
    """Whether a column is a counter, or has a unit such as a temperature's."""
    labels = [header.label(column, quantity) for quantity in quantities]
    return bool(COUNTER.fullmatch(header.name(column))) or all(
        label is not None and label.unit is None for label in labels
    )


def _direction(header: Header, column: int) -> int:
    """+1 or −1 if the first numbers rise or fall as an axis does, and otherwise 0."""
    values = header.table.preview(column)
    if header.axis is FREQUENCY and not (values >= 0).all():
        return 0
    signs = set(np.sign(np.diff(values))) - {0}
    return int(signs.pop()) if signs in ({1}, {-1}) else 0


def _checked_reversal(header: Header, first: int, second: int) -> dict[Quantity, int]:
    """Words suggest that the values come before the axis, but may be those of a title.

    Units on both columns settle it. Otherwise the numbers must bear the words out.
    """
    axis, value = header.axis, header.value
    swapped = {axis: second, value: first}
    has_units = _fits(header, first, value, True) and _fits(header, second, axis, True)
    directions = _direction(header, first), _direction(header, second)
    if has_units or _by_units_in_cells(header, [first, second], (axis, value)) or not directions[0]:
        return swapped
    is_usual_order = directions == (1, -1)
    named = header.is_axis_name(header.name(second)) or (
        _fits(header, first, value, False) and _fits(header, second, axis, True)
    )
    if named and directions[1]:
        if not (is_usual_order and " " in header.name(first)) or _fits(header, first, value, True):
            return swapped
    elif len(header.table.numeric) == 2 and (is_usual_order or not directions[1]):
        header.titles = []
        return {axis: first, value: second}
    raise _undecided(header, (axis, value), axis)


def _listed(header: Header, columns: list[int]) -> str:
    return ", ".join(f"{column} {header.name(column)}".strip() for column in columns[:20])


def _undecided(header: Header, quantities: tuple[Quantity, ...], missing: Quantity) -> ValueError:
    table = header.table
    listed = _listed(header, sorted((*table.numeric, *table.stamps)))
    return ValueError(
        f"{table.first_row} has numbers in the columns {listed}, and the header does not show "
        f"which holds the {missing.name}. Pass columns=({', '.join(q.name for q in quantities)}), "
        "as names or as indices from 0"
    )


def _given_columns(
    header: Header, given: object, quantities: tuple[Quantity, ...]
) -> dict[Quantity, int]:
    wanted = list(given) if isinstance(given, list | tuple) else [given]
    form = f"columns must be ({', '.join(q.name for q in quantities)}), as names or indices"
    if len(wanted) != len(quantities):
        raise ValueError(f"{form}; got {given!r}")
    table = header.table
    found: dict[Quantity, int] = {}
    for item, quantity in zip(wanted, quantities, strict=True):
        usable = sorted((*table.numeric, *(table.stamps if quantity is TIME else ())))
        if isinstance(item, str):
            matches = [column for column in usable if item in header.spellings(column)]
            header.titles = table.titles
        elif isinstance(item, numbers.Integral) and not isinstance(item, bool):
            matches = [column for column in usable if column == item]
        else:
            raise TypeError(f"{form}; got {given!r}")
        if len(matches) != 1 or matches[0] in found.values():
            raise ValueError(
                f"columns: {item!r} does not pick a new one of the columns of numbers, which are "
                f"{_listed(header, usable)}"
            )
        found[quantity] = matches[0]
    name = header.name(found[header.value])
    if header.is_axis_name(name) and header.has_word_for(name, header.axis):
        _checks.warn(
            f"The column {name!r} is read as the {header.value.name}, as columns says.", UserWarning
        )
    return found
