"""What a header says about the columns: which to read, and in which units."""

import numbers
import re
from typing import Any, NamedTuple

from ... import _checks
from .sheet import Sheet, cells, quoted
from .units import DENSITY, FREQUENCY, TIME, Quantity, Unit

_BRACKETED = re.compile(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)")
_INTENSITY = re.compile(
    r"(?i)(?<![a-z])(?:rin|intensity|(?:am|amplitude|power)[ _]noise|(?<!\d )(?-i:AM))(?![a-z])"
)
_PHASE = re.compile(r"(?i)phase(?![ _-]?lock)|pnoise|ssb|l\(f\)")
_TWO_SIDED = re.compile(r"(?i)(?:two|\b2|double)[ _-]?sided|\bdsb\b")
# In a column's name, these contradict a unit of the given kinds unless it is in decibels.
_NOT_LINEAR = {
    re.compile(r"(?i)(?<![a-z])dbc?(?![a-z])"): ("phase", "frequency", "intensity"),
    re.compile(r"(?i)ssb|\bl ?\(f\)"): ("phase", "frequency"),
    re.compile(r"(?i)freq|phase|\b[mnuµμ]?v(?:olts?|rms)?\b"): ("intensity",),
}

# In a column's name, these mean that its numbers are not simply in the unit that follows.
_QUALIFIER = re.compile(
    r"(?i)\b(?:log|lg\b|ln\b)|(?:two|2|double)[ _-]?sided?|\bdsb\b|\dE[-+]?\d|10\^|[x×*] ?10"
    r"|fractional|\bS_?y\b"
)
# A prefixed unit that does not belong to a number, as it does in "Span: 10 MHz".
_UNATTACHED_UNIT = re.compile(r"(\d\W*)?(?<![A-Za-z])([kKMG]H[zZ]|[muµμn]s)\b")


class StatedUnit(NamedTuple):
    """A unit as the header writes it; `unit` is None if it is not one that is understood."""

    line: int
    text: str
    unit: Unit | None


def _in_name(name: str, quantity: Quantity) -> tuple[str, Unit | None] | None:
    """The unit in a name such as "f (kHz)", "f / kHz", "f_kHz", "f in kHz" or "kHz"."""
    name = name.strip()[:200]
    tails = [name[match.end() :] for match in re.finditer(r"^|[\s_/,:]+|(?=[(\[])", name)]
    for tail in tails:
        head = name[: len(name) - len(tail)]
        # "Hz" at the end of "dBc/Hz", or "Hz^2/Hz" of "(rad Hz^2/Hz)", is only part of a unit.
        inside = head.count("(") + head.count("[") > head.count(")") + head.count("]")
        divided = re.search(r"(?i)(?:db[a-z]*|[2²]|hz|rad|sqrt|√|per|\d)[\s_]*[/_]?\s*$", head)
        if head and (inside or (divided and tail[:1] not in "([") or re.search("sqrt$|√$", head)):
            continue
        spelt = re.sub(r"(?i)^(dbc?|hz2|rad2)_(?=hz$)", r"\1/", tail)
        if (unit := quantity.parse(spelt)) is not None:
            return tail[1:-1] if tail[0] + tail[-1] in ("()", "[]") else tail, unit
    brackets = [a or b for a, b in _BRACKETED.findall(name) if (a or b) not in ("f", "t", "")]
    for text in brackets:
        if (unit := quantity.parse(text)) is not None:
            return text, unit
    if brackets:
        return brackets[-1], None
    unknown = re.search(r"(?i)[^\s_]*(?:hz|db)\S*$", name)
    return (unknown[0], None) if unknown else None


class Header:
    """The lines above a sheet's rows."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet, self._titles, self.lines = sheet, sheet.titles(), sheet.header

    def _names(self, column: int) -> list[tuple[int, str]]:
        return [(line, names[column]) for line, names in self._titles if column < len(names)]

    def name(self, column: int) -> str:
        return " ".join(name for _, name in self._names(column))

    def _labelled(self, column: int, quantity: Quantity) -> StatedUnit | None:
        found = [
            StatedUnit(line, *stated)
            for line, name in self._names(column)
            if (stated := _in_name(name, quantity))
        ]
        return next((stated for stated in found if stated.unit), found[-1] if found else None)

    def columns(self, given: Any, quantities: tuple[Quantity, ...]) -> tuple[int, ...]:
        """One column for each quantity: as given, by unit, by name, or as the only choice."""
        if given is not None:
            return self._given_columns(given, quantities)
        free, chosen = list(self._sheet.numeric), {}
        if self._sheet.delimiter == "," and self.lines and not self._titles:
            line, names = self.lines[-1][0], cells(self.lines[-1][1], ",")
            if 2 <= len(names) < len(free):
                raise ValueError(
                    f"line {line} names {len(names)} columns, but rows have {len(free)} numbers. "
                    "If those are decimal commas, export with semicolons between the columns"
                )
        for by_unit in (True, False):
            for quantity in reversed(quantities):
                matches = [c for c in free if self._fits(c, quantity, by_unit)]
                if len(matches) > 1 and by_unit:
                    matches = [c for c in matches if self._fits(c, quantity, False)] or matches
                if quantity not in chosen and len(matches) == 1:
                    chosen[quantity] = matches[0]
                    free.remove(matches[0])
        rest = [quantity for quantity in quantities if quantity not in chosen]
        # A column whose unit is something else, such as a temperature, is no candidate.
        if len(free) > len(rest):
            free = [c for c in free if not self._holds_something_else(c, rest)]
        if rest and len(free) != len(rest):
            listed = ", ".join(f"{c} {self.name(c)}".strip() for c in self._sheet.numeric)
            raise ValueError(
                f"line {self._sheet.start + 1} has numbers in the columns {listed}, and the header "
                f"does not show which holds the {rest[-1].name}. Pass columns="
                f"({', '.join(q.name for q in quantities)}), as names or as indices from 0"
            )
        chosen |= dict(zip(rest, free, strict=False))
        return tuple(chosen[quantity] for quantity in quantities)

    def _holds_something_else(self, column: int, quantities: list[Quantity]) -> bool:
        stated = [self._labelled(column, quantity) for quantity in quantities]
        counter = re.fullmatch(r"(?i)index|idx|no\.?|n|#|point|row|id", self.name(column))
        return bool(counter) or all(s is not None and s.unit is None for s in stated)

    def _fits(self, column: int, quantity: Quantity, by_unit: bool) -> bool:
        stated = self._labelled(column, quantity)
        if by_unit:
            return stated is not None and stated.unit is not None
        return bool(re.search(quantity.words, self.name(column), re.IGNORECASE)) and (
            quantity is DENSITY or not re.search(DENSITY.words, self.name(column), re.IGNORECASE)
        )

    def _given_columns(self, given: Any, quantities: tuple[Quantity, ...]) -> tuple[int, ...]:
        wanted = list(given) if isinstance(given, list | tuple) else [given]
        form = f"columns must be ({', '.join(q.name for q in quantities)}), as names or indices"
        if len(wanted) != len(quantities):
            raise ValueError(f"{form}; got {given!r}")
        width, found = self._sheet.width, []
        for item in wanted:
            if isinstance(item, str):
                matches = [c for c in range(width) if item in self._spellings(c)]
            elif isinstance(item, numbers.Integral) and not isinstance(item, bool):
                matches = [c for c in range(width) if c == item]
            else:
                raise TypeError(f"{form}; got {given!r}")
            if len(matches) != 1 or matches[0] in found:
                listed = ", ".join(f"{c} {self.name(c)}".strip() for c in range(width))
                raise ValueError(f"columns: {item!r} does not pick a new one of {listed}")
            found += matches
        return tuple(found)

    def _spellings(self, column: int) -> list[str]:
        names = [name for _, name in self._names(column)]
        return names + [_BRACKETED.sub("", name).strip() for name in names]

    def _keyed(self, axis: str) -> tuple[int, str] | None:
        """The value of the last entry such as "x-Unit;Hz"."""
        pattern = re.compile(rf"(?i)\W*{axis}[\W_]?(?:axis[\W_]?)?units?[\s\"]*[\s;,:=|]+(.*)")
        for line, text in reversed(self.lines):
            if (match := pattern.match(text[:200])) and (
                value := re.split(r'[\t;,|"]', match[1].lstrip('"'))[0].strip()
            ):
                return line, value
        return None

    def stated_unit(self, column: int, quantity: Quantity, axis: str) -> StatedUnit | None:
        """The column's unit: from its name, from an x-Unit or y-Unit entry, or from prose."""
        stated = self._labelled(column, quantity)
        if keyed := self._keyed(axis):
            entry = StatedUnit(*keyed, quantity.parse(keyed[1]))
            if stated and stated.unit and stated.unit != entry.unit:
                raise ValueError(
                    f"line {entry.line} gives the {quantity.name} in {entry.text!r}, but line "
                    f"{stated.line} gives it in {stated.text!r}"
                )
            return entry
        return stated or self._in_prose(quantity)

    def _in_prose(self, quantity: Quantity) -> StatedUnit | None:
        """A unit after the quantity's name or the word "unit", unless it is that of a setting."""
        lead = rf"(?i)(?:{quantity.words}|units?)[a-z]*(?:\s+in\b|\s*[:=;,]|\s*(?=[(\[]))\s*"
        pattern = re.compile(lead + r"([(\[][^;,]*?[)\]]+|[^\s;,]+)(\s*[:=;,]?\s*[-+]?\d)?")
        found: dict[Unit, StatedUnit] = {}
        for line, text in self.lines:
            for match in pattern.finditer(text[:1000]):
                spelt = match[1].strip('".')
                if (unit := quantity.parse(spelt)) and not match[2]:
                    found.setdefault(unit, StatedUnit(line, spelt, unit))
        if len(found) > 1:
            first, second, *_ = found.values()
            return StatedUnit(first.line, f"{first.text} or {second.text}", None)
        return next(iter(found.values()), None)

    def unit(
        self,
        column: int,
        quantity: Quantity,
        axis: str,
        given: str | None,
        default: str | None = None,
    ) -> tuple[Unit, str]:
        """The column's unit and its spelling. `default` applies if the header is silent."""
        stated = self.stated_unit(column, quantity, axis)
        contradiction = self._contradiction(column, quantity, stated)
        if stated is None and given is None:
            stated = self._unattached_unit(quantity)
            contradiction = "may or may not be the unit" if stated else ""
        wanted = given or (default if stated is None else None)
        if wanted is not None:
            unit = quantity.parse(wanted)
            assert unit is not None
            if stated and stated.unit and stated.unit != unit and not contradiction:
                raise ValueError(
                    f"units gives the {quantity.name} in {wanted!r}, but line {stated.line} gives "
                    f"it in {stated.text!r}"
                )
            if stated and not stated.unit and re.search(r"(?i)hz|db|\bm?v\b", stated.text):
                _checks.warn(
                    f"Line {stated.line} labels the {quantity.name} {quoted(stated.text)}, but "
                    f"it is read in {wanted!r}, as units says.",
                    UserWarning,
                )
            return unit, wanted
        if stated and stated.unit and not contradiction:
            return stated.unit, stated.text
        if stated is None:
            problem = f"the header above line {self._sheet.start + 1} states no unit"
        else:
            cause = contradiction or "is not a known unit"
            problem = f"line {stated.line}: {quoted(stated.text)} {cause}"
        argument = "units" if axis == "y" else f"units=({quantity.name} unit, other unit)"
        raise ValueError(
            f"{problem} for the {quantity.name} column. Pass {argument}, with {quantity.examples}"
        )

    def _unattached_unit(self, quantity: Quantity) -> StatedUnit | None:
        for line, text in self.lines:
            for number, spelt in _UNATTACHED_UNIT.findall(text[:1000]):
                if not number and quantity.parse(spelt) and quantity in (FREQUENCY, TIME):
                    others = [names for at, names in self._titles if at == line]
                    if quantity is TIME or not others or spelt not in " ".join(others[0][1:]):
                        return StatedUnit(line, spelt, None)
        return None

    def _contradiction(self, column: int, quantity: Quantity, stated: StatedUnit | None) -> str:
        """Why a stated unit cannot be taken at its word, if it cannot."""
        if stated and stated.unit and (qualifier := _QUALIFIER.search(self.name(column))):
            return f"is qualified by {qualifier[0]!r}, so convert the numbers or confirm the unit"
        if stated is None or stated.unit is None or quantity is not DENSITY:
            return ""
        whole = "\n".join(text for _, text in self.lines)
        if sided := _TWO_SIDED.search(whole):
            return f"is read as one-sided, but the header says {sided[0]!r}, so convert the numbers"
        if stated.unit.form != "dB":
            for pattern, kinds in _NOT_LINEAR.items():
                if stated.unit.kind in kinds and (word := pattern.search(self.name(column))):
                    return (
                        f"means a linear {stated.unit.kind} density, unlike {word[0]!r} beside it,"
                    )
            return ""
        # Instruments label phase noise and intensity noise alike in dBc/Hz and in dB/Hz.
        for text in (self.name(column), whole):
            intensity, phase = _INTENSITY.search(text), _PHASE.search(text)
            if intensity and not phase and stated.unit.kind == "phase":
                return "means phase noise, but the header speaks of intensity (that is 'dB/Hz'),"
            if phase and not intensity and stated.unit.kind == "intensity":
                return "means intensity noise, but the header speaks of phase,"
            if intensity or phase:
                break
        return ""
