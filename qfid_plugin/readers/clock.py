"""Dates and times of day in a file's cells, as seconds."""

import datetime
import re

import numpy as np

from .._types import Array

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?[-. ] ?{_MONTH}[- ](?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}"
)
_TIME = r"(\d{1,3}):(\d\d?)(?::(\d\d?))?([.,]\d+)? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?"
_STAMP = re.compile(rf"(?:({_DATE})(?:[t_]|,? +|$))?(?:{_TIME})?", re.IGNORECASE | re.ASCII)
# The year follows the time in "Tue Mar  4 10:00:00 2025", as C and Python's ctime write it.
_CTIME = re.compile(r"[A-Za-z]{3} ([A-Za-z]{3}) +(\d\d?) ([\d:.]+) (\d{4})")
# Stamps as file names have them: "20250304T100000", "20250304 10:00:00", "2025-03-04_10-00-00".
_COMPACT = re.compile(
    r"((?:19|20)\d\d)([-.]?)(\d\d)\2(\d\d)[-Tt_ ](\d\d)([-.:_]?)(\d\d)\6(\d\d)(?!\d)", re.ASCII
)
_DAY = 86400
# More seconds than a time of day can have, so that one float holds it and its date's index.
_DATE_STRIDE = 2**22


def _match(cell: str) -> re.Match[str] | None:
    if cell[:1].isalpha():
        cell = _CTIME.sub(r"\1 \2 \4 \3", cell)
    if (match := _STAMP.fullmatch(cell)) or not (parts := _COMPACT.match(cell)):
        return match
    return _STAMP.fullmatch(parts.expand(r"\1-\3-\4 \5:\7:\8") + cell[parts.end() :])


def is_stamp(cell: str) -> bool:
    """A bare "10:30" is no timestamp, since it could be in hours or in minutes."""
    match = _match(cell)
    return match is not None and bool(match[1] or match[4] or match[5])


class Clock:
    """Reads stamps one by one, and settles at the end whether days or months come first."""

    def __init__(self) -> None:
        self._dates: dict[tuple[str, str | None], int] = {}

    def code(self, cell: str) -> float:
        """A number for `seconds`. The codes of a date and a time in two cells are to be added."""
        match = _match(cell.strip())
        if match is None:
            raise ValueError(f"{cell!r} is not a date or time")
        date, hours, minutes, seconds, fraction, half, zone = match.groups()
        code = self._dates.setdefault((date, zone), len(self._dates)) * _DATE_STRIDE if date else 0
        if hours is None:
            return code
        if fraction and seconds is None:
            hours, minutes, seconds = 0, hours, minutes
        hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
        code += 3600 * hour + 60 * int(minutes) + int(seconds or 0)
        return code + float("." + fraction[1:]) if fraction else code

    def seconds(self, codes: Array) -> Array:
        """The times, from an arbitrary origin."""
        if not self._dates:
            return np.unwrap(codes, period=_DAY)
        readings = []
        for order in ("dmy", "mdy", "ymd"):
            try:
                readings.append([_midnight(date, zone, order) for date, zone in self._dates])
            except ValueError:
                continue
        if not readings:
            dates = [date for date, _ in self._dates]
            raise ValueError(f"not all dates from {dates[0]!r} to {dates[-1]!r} exist")
        # In the wrong order, the step from one day to the next would be a month or a year.
        midnights = np.array(min(readings, key=np.ptp))
        index, time_of_day = np.divmod(codes, _DATE_STRIDE)
        return (midnights - midnights[0])[index.astype(int)] + time_of_day


def _midnight(date: str, zone: str | None, order: str) -> int:
    """When a date begins, in seconds. `order` applies where the date does not show its own."""
    fields = re.findall(r"\d+|[a-z]+", date.lower())
    if len(fields[0]) == 4 and fields[0].isdigit():
        order = "ymd"
    elif not "".join(fields).isdigit():
        order = "dmy" if fields[0].isdigit() else "mdy"
    numbers = (int(f) if f.isdigit() else _MONTHS.index(f[:3]) + 1 for f in fields)
    year, month, day = map(dict(zip(order, numbers, strict=True)).__getitem__, "ymd")
    seconds = _DAY * datetime.date(year + 2000 * (year < 100), month, day).toordinal()
    if zone is None or zone[0] not in "+-":
        return seconds
    ahead = 3600 * int(zone[1:3]) + 60 * int(zone[3:].lstrip(":") or 0)
    return seconds - ahead if zone[0] == "+" else seconds + ahead
