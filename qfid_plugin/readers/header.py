"""What a header states about a column: its name and its unit."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .data_table import DataTable, NumberedLines
from .noise_units import (
    DENSITY,
    FREQUENCY,
    SIGNAL,
    TIME,
    Quantity,
    Unit,
    any_unit,
    canonical,
    is_unit,
    time_error_unit,
)

#: The name of a column that counts the rows.
COUNTER = re.compile(
    r"(?i)(?:index|idx|no\.?|n|#|points?|row|id|samples?|shot|ticks?|frame|bin|seq(?:uence)?)"
    r"(?:[ _]?(?:number|no\.?|index|#))?|(?:day|week)[ _](?:number|no\.?|index)"
)
_BRACKETED = re.compile(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)")
# A name of the frequency or the time has one of the first words, and otherwise only the second.
_AXIS_WORDS = {
    FREQUENCY: (
        r"freq\w*|offset|f|nu|ν|omega|ω|x",
        r"fourier|carrier|from|sideband|analysis|modulation|angular|log\d*|axis|in",
    ),
    TIME: (r"time(?:stamp|tag)?s?|date(?:time)?|elapsed|t|x", r"stamp|rel\w*|abs\w*|utc|axis|in"),
}
# Units of the axis that a line of prose may mention. Shorter ones, like "s", are also words.
_AXIS_UNITS = (
    r"[kKMG]H[zZ]|[kg]hz|rad/s|[muµμn]s|M?JD|mjd"
    r"|(?i:days|hours|hrs|minutes|mins|[muµμn]secs?|(?:milli|micro|nano)seconds|[a-z]{4}hertz)"
)
# The unit in "timeMs" or "phaseDeg".
_CAMEL_CASE = re.compile(
    r"(?i:(time(?:stamp)?|elapsed|freq(?:uency)?|offset|phase|beat|detuning))(?<=[a-z])"
    r"(?:([kKMG]?Hz)|([A-Z][a-z]+))$"
)
_DURATION_IN_PROSE = (
    r"(?i)\b(?:over|for|after|every|few|several|many|two|three|four|five|six|ten) $"
)
_TIME_ERROR = r"tim(?:e|ing)[ _-](?:interval[ _])?(?:error|deviation)|jitter|\b(?-i:TIE)\b"
_WORD = re.compile(r"(?:[^\s,;:=|\"'()\[\]]|(?<=sqrt)\(Hz\))+")


class StatedUnit(NamedTuple):
    """A unit as the file writes it. `unit` is None if it is not a known one of the quantity.

    It is not `certain` if the header mentions it without tying it to the column. `rival` is
    another that may as well be the column's.
    """

    line: int
    text: str
    unit: Unit | None
    certain: bool = True
    rival: str = ""


class Header:
    """The names and units of a table's columns. A title or a remark names no column."""

    def __init__(self, table: DataTable, axis: Quantity, value: Quantity) -> None:
        self.table, self.axis, self.value = table, axis, value
        self.lines = table.header
        self.titles = table.titles
        if all(self._is_prose(names) for _, names in self.titles):
            self.titles = []

    @property
    def prose(self) -> NumberedLines:
        """The lines other than those that surely hold the columns' names."""
        titles = {line for line, names in self.titles if self._are_surely_names(names)}
        return [(line, text) for line, text in self.lines if line not in titles]

    def name(self, column: int) -> str:
        return " ".join(name for _, name in _names(self.titles, column))

    def spellings(self, column: int) -> list[str]:
        """The names by which a user may ask for a column."""
        names = [name for _, name in _names(self.table.titles, column)]
        return names + [_BRACKETED.sub("", name).strip() for name in names]

    def has_word_for(self, name: str, quantity: Quantity) -> bool:
        """The "frequency" in "frequency noise" does not count."""
        return bool(re.search(quantity.words, name, re.IGNORECASE)) and (
            quantity is DENSITY or not re.search(DENSITY.words, name, re.IGNORECASE)
        )

    def is_axis_name(self, name: str) -> bool:
        """Whether a name says "frequency" or "time", and nothing else."""
        words = [word for word in re.split(r"[\s_/.,:-]+", _BRACKETED.sub(" ", name)) if word]
        main, other = _AXIS_WORDS[self.axis]
        named = [w for w in words if re.fullmatch(main, w, re.IGNORECASE) or self.axis.parse(w)]
        return bool(named) and all(w in named or re.fullmatch(other, w, re.I) for w in words)

    def label(self, column: int, quantity: Quantity) -> StatedUnit | None:
        """The unit in a column's name."""
        found = [
            StatedUnit(line, *stated)
            for line, name in _names(self.titles, column)
            if (stated := _unit_in_name(name, quantity))
        ]
        return next((stated for stated in found if stated.unit), found[-1] if found else None)

    def stated_unit(self, column: int, quantity: Quantity) -> StatedUnit | None:
        """The unit from the cells, an x-Unit or y-Unit entry, the name, or else from prose."""
        written = (self.table.unit_in_cells(column), self._entry(self.lines, quantity))
        in_cells, entry = (item and StatedUnit(*item, quantity.parse(item[1])) for item in written)
        if entry:
            entry = self._unless_rivalled(
                entry, [(entry.line, dict(self.lines)[entry.line])], quantity
            )
        label = self.label(column, quantity)
        if label and (in_cells or entry) and not self._is_unit_of(label.text, quantity):
            label = None
        found = [stated for stated in (in_cells, entry, label) if stated and stated.certain]
        for other in found[1:]:
            if _differ(other, found[0]):
                raise ValueError(
                    f"line {found[0].line} gives the {quantity.name} in {found[0].text!r}, but "
                    f"line {other.line} gives it in {other.text!r}"
                )
        if found:
            return found[0]
        lines = self.prose + _names(self.titles, column)
        loose = (
            entry
            or self._in_prose(column, quantity)
            or next(self._mentions(lines, quantity), None)
            or self._in_earlier_header(quantity)
        )
        return loose and self._unless_rivalled(loose, lines, quantity)

    def _is_unit_of(self, text: str, quantity: Quantity) -> bool:
        if quantity is self.axis:
            return bool(quantity.parse(text))
        return is_unit(text) and bool(any_unit(text, quantity))

    def _unless_rivalled(
        self, stated: StatedUnit, lines: NumberedLines, quantity: Quantity
    ) -> StatedUnit:
        """With several columns of values, another unit in these lines may be the right one."""
        if quantity is self.value and self._count_value_columns() > 1:
            for other in self._mentions(lines, quantity):
                if self._is_unit_of(other.text, quantity) and _differ(other, stated):
                    return StatedUnit(stated.line, stated.text, None, False, other.text)
        return stated

    def _count_value_columns(self) -> int:
        steps = np.diff(self.table.preview(self.table.numeric[0]))
        lacks_times = self.axis is TIME and steps.min(initial=0) < 0 < steps.max(initial=0)
        return len(self.table.numeric) - (not lacks_times)

    def _are_surely_names(self, names: list[str]) -> bool:
        """Whether one of them names the axis or a counter, or holds a unit."""
        labels = (_unit_in_name(n, quantity) for n in names for quantity in (self.axis, self.value))
        has_unit = any(label and is_unit(label[0]) for label in labels)
        return has_unit or any(self.is_axis_name(n) or COUNTER.fullmatch(n) for n in names)

    def _is_prose(self, names: list[str]) -> bool:
        """Whether these are a setting, or phrases that happen to have the delimiter between."""
        if len(names) == 1:
            return bool(re.match(r"[^:=(\[]*[:=]\s*[-+]?\d", names[0]))  # A setting.
        return (
            any(len(_BRACKETED.sub(" ", name).split()) > 1 for name in names)
            and not self._are_surely_names(names)
            and not any(self.has_word_for(name, self.axis) for name in names[1:])
        )

    def _entry(self, lines: NumberedLines, quantity: Quantity) -> tuple[int, str] | None:
        """The value of the last entry such as "x-Unit;Hz"."""
        letter = "x" if quantity is self.axis else "y"
        pattern = re.compile(rf"(?i)\W*{letter}[\W_]?(?:axis[\W_]?)?units?[\s\"]*[\s;,:=|]+(.*)")
        for line, text in reversed(lines):
            if (match := pattern.match(text[:200])) and (
                value := re.split(r'[\t;,|"]', match[1].lstrip('"'))[0].strip()
            ):
                return line, value
        return None

    def _in_prose(self, column: int, quantity: Quantity) -> StatedUnit | None:
        """A unit after the quantity's name or the word "unit", unless it is that of a setting."""
        link = r"(?:\s+(?:is\s+|are\s+)?in\b|\s*[:=;,]|\s*(?=[(\[]))"
        lead = rf"(?i)({quantity.words}|units?)[a-z]*{link}\s*"
        pattern = re.compile(lead + r"([(\[][^;,]*?[)\]]+|[^\s;,]+)(\s*[:=;,]?\s*[-+]?\d)?")
        found: dict[Unit | str, StatedUnit] = {}
        for line, text in self.lines:
            for word, spelt, number in pattern.findall(text[:1000]):
                spelt, is_bare = _unbracketed(spelt.strip('".')), word.lower().startswith("unit")
                # "frequency in Hz" is about the column of that name, if there is one.
                named = [c for c in self.table.numeric if word.lower() in self.name(c).lower()]
                if quantity is SIGNAL and not is_bare and named and column not in named:
                    continue
                if self._may_be_time_error(spelt, text) and not number:
                    if is_bare or (quantity is SIGNAL and names_phase(word)):
                        certain = not is_bare or len(self.table.numeric) == 1
                        found.setdefault(
                            spelt, StatedUnit(line, spelt, quantity.parse(spelt), certain)
                        )
                elif (unit := quantity.parse(spelt)) and not number:
                    found.setdefault(unit, StatedUnit(line, spelt, unit))
                elif is_bare and self._may_be_value_unit(spelt, quantity):
                    found.setdefault(spelt, StatedUnit(line, spelt, None))
        known = [stated for stated in found.values() if stated.unit]
        if len(known) > 1:
            return StatedUnit(known[0].line, known[0].text, None, False, known[1].text)
        return next(iter(known or found.values()), None)

    def _may_be_value_unit(self, text: str, quantity: Quantity) -> bool:
        is_axis_unit = self.axis.parse(text) or TIME.parse(text)
        return quantity is self.value and not (is_axis_unit or re.match(r"[-+]?\d+$", text))

    def _may_be_time_error(self, spelt: str, line: str) -> bool:
        """Whether seconds in this line of a trace's header may be those of a phase."""
        rest = re.sub(f"(?i){_TIME_ERROR}", "", line[:1000])
        is_about_phase = names_phase(line[:1000]) and not re.search(f"(?i){TIME.words}", rest)
        return self.value is SIGNAL and is_about_phase and bool(time_error_unit(spelt, SIGNAL))

    def _mentions(self, lines: NumberedLines, quantity: Quantity) -> Iterator[StatedUnit]:
        """Units anywhere in these lines, unless they belong to numbers, as in "Span: 10 MHz"."""
        for line, text in reversed(lines):
            for match in _WORD.finditer(text := text[:1000]):
                word = match[0].rstrip(".")
                if quantity is self.axis:
                    is_mention = bool(re.fullmatch(_AXIS_UNITS, word) and quantity.parse(word))
                else:
                    is_mention = _is_unmistakable(word) and (
                        self._may_be_value_unit(word, quantity)
                        or self._may_be_time_error(word, text)
                    )
                if is_mention and not (
                    (self.axis.parse(word) and re.search(_DURATION_IN_PROSE, text[: match.start()]))
                    or re.search(r"\d[\"\t;,|]* *[(\[]?$(?<!, )", text[: match.start()])
                    or re.match(r"(?!, )[\s)\]\":=;,]*[-+]?\d", text[match.end() :])
                ):
                    yield StatedUnit(line, word, quantity.parse(word), False)

    def _in_earlier_header(self, quantity: Quantity) -> StatedUnit | None:
        if entry := self._entry(self.table.earlier_header, quantity):
            return StatedUnit(*entry, quantity.parse(entry[1]), False)
        return next(self._mentions(self.table.earlier_header, quantity), None)


def names_phase(text: str) -> bool:
    """A time error is a phase too."""
    return bool(re.search(rf"(?i)phase(?![ _-]?lock)|{_TIME_ERROR}", text))


def _differ(one: StatedUnit, other: StatedUnit) -> bool:
    if one.unit and other.unit:
        return one.unit != other.unit
    return _plain(one.text) != _plain(other.text)


def _plain(text: str) -> str:
    """Without the ways to spell a root, or to say that a density is rms."""
    return re.sub(r"(?i)sqrt|root|rt", "√", re.sub("(?i)rms", "", canonical(text)))


def _is_unmistakable(text: str) -> bool:
    """Whether it is a unit and no ordinary word. Outside brackets, "A" is mostly a channel."""
    is_word = (len(text) < 2 and text != "V") or text.lower() in ("intensity", "cycle", "day")
    return not is_word and is_unit(_unbracketed(text))


def _names(titles: list[tuple[int, list[str]]], column: int) -> NumberedLines:
    return [(line, names[column]) for line, names in titles if column < len(names)]


def _unbracketed(text: str) -> str:
    return text[1:-1] if _BRACKETED.fullmatch(text) else text


def _unit_in_name(name: str, quantity: Quantity) -> tuple[str, Unit | None] | None:
    """The unit in a name such as "f (kHz)", "f / kHz", "f_kHz", "f in kHz" or "kHz"."""
    name = _CAMEL_CASE.sub(lambda m: f"{m[1]}_{m[2] or m[3].lower()}", name.strip()[:200])
    if quantity is TIME and re.search(r"(?i)(?<![a-z])(?:m?jd(?![a-z])|julian)", name):
        name = name if _BRACKETED.search(name.replace("(UTC)", "")) else "MJD"
    tails = [name[match.end() :] for match in re.finditer(r"^|[\s_/,:]+|(?=[(\[])", name)]
    tails = [tail for tail in tails if _may_be_whole_unit(name[: len(name) - len(tail)], tail)]
    for tail in tails:
        if (unit := quantity.parse(tail)) is not None:
            return _unbracketed(tail), unit
    brackets = [a or b for a, b in _BRACKETED.findall(name) if (a or b) not in ("f", "t", "")]
    for text in brackets:
        if (unit := quantity.parse(text)) is not None:
            return text, unit
    # The shortest tail, since "S V^2/Hz" as a whole would also pass for a density.
    if unknown := [tail for tail in tails if tail != name and _is_unmistakable(tail)]:
        return _unbracketed(unknown[-1]), None
    if brackets:
        return next(filter(is_unit, brackets), brackets[-1]), None
    if re.search(r"\b\d+ ?[kMGT]?Hz$", name) and quantity is not SIGNAL:
        return None  # A setting, as in "carrier at 80 MHz".
    other = re.search(r"(?i)[^\s_]*(?:hz|db)\S*$", name)
    return (other[0], None) if other else (name, None) if _is_unmistakable(name) else None


def _may_be_whole_unit(head: str, tail: str) -> bool:
    """The "Hz" at the end of "dBc/Hz" is only part of a unit, and "time of day" has none."""
    if tail.lower() in ("d", "cycle") and not re.search(r"(?:/|\bin)\s*$", head):
        return False
    if re.match(r"[^\W\d](?:_|\s*[(\[])", tail):
        return False  # "p (rad)" is not in picoradians.
    inside = head.count("(") + head.count("[") > head.count(")") + head.count("]")
    divided = re.search(r"(?i)(?:db[a-z]*|[2²]|hz|rad|sqrt|√|per|\d)[\s_]*[/_]?\s*$", head)
    continued = re.search(r"(?i)(?:sqrt|√|(?<![a-z])of[ _]|^S_)$", head)
    return not (inside or continued or (divided and tail[:1] not in "(["))
