"""Settle a column's unit from what the file states and what the user passes.

Nothing is guessed, and no argument overrides the file in silence.
"""

import math
import re

from ... import _checks
from .cells import quoted
from .containers import LOAD_IT_YOURSELF
from .contradictions import Contradiction, find_contradiction, names_another_kind, names_phase
from .header import COUNTER, Header, StatedUnit
from .noise_units import DENSITY, SIGNAL, TIME, Quantity, Unit, any_unit, canonical, is_unit

_SCALE = "scale, the field in rad/s for one of that unit"
# Names under which an axis without a unit is not taken to be in hertz or seconds.
_OTHER_AXIS = re.compile(
    r"(?i)(?<![a-z])(?:omega|ω|^w$|angular|normali[sz]ed|period|wave(?:length|number)|tau"
    r"|date|day|doy|weeks?|years?|cycle|hhmm(?:ss)?)(?![a-z])"
)


def check_units_argument(
    units: object, axis: Quantity, value: Quantity, scale: float | None
) -> tuple[str | None, str | None]:
    """The units that the user gives for the axis and for the values."""
    pair = tuple(units) if isinstance(units, list | tuple) else (None, units)
    if len(pair) != 2 or not all(unit is None or isinstance(unit, str) for unit in pair):
        raise TypeError(f"units must be a unit, or a pair with the {axis.name}'s first: {units!r}")
    if pair[0] is not None and axis.parse(pair[0]) is None:
        raise ValueError(f"units: the {axis.name} takes {axis.examples}; got {pair[0]!r}")
    if pair[1] is not None:
        unit = any_unit(pair[1], value)
        if unit is None or (unit.kind == "other" and scale is None):
            raise ValueError(f"units: the {value.name} takes {_choices(value)}; got {pair[1]!r}")
    return pair[0], pair[1]


def axis_unit(header: Header, column: int, given: str | None, default: str | None) -> Unit:
    """`default` applies if the file is silent."""
    quantity, name = header.axis, header.name(column)
    stated = header.stated_unit(column, quantity)
    advice = f"Pass units=({quantity.name} unit, other unit), the first being {quantity.examples}"
    spelt = given or (stated.text if stated and stated.certain else default)
    unit = quantity.parse(spelt) if spelt else None
    if given is None:
        if stated and not stated.certain and (unit is None or stated.unit != unit):
            raise ValueError(f"{_uncertain(stated, quantity)}. {advice}")
        if stated and unit is None:
            raise ValueError(f"{_unknown(stated, quantity)}. {advice}")
        if stated is None and COUNTER.fullmatch(name):
            remedy = (
                "Pass sample_rate, and the column of values as columns"
                if quantity is TIME
                else LOAD_IT_YOURSELF
            )
            raise ValueError(
                f"the column {name!r} counts the rows, and is no {quantity.name}. {remedy}"
            )
        if unit is None or (stated is None and _OTHER_AXIS.search(name)):
            raise ValueError(f"{_silent(header, quantity)}. {advice}")
    assert unit is not None
    assert spelt is not None
    if given and stated:
        _check_override(header, column, quantity, stated, given, unit)
    _apply(find_contradiction(header, column, quantity, unit), stated, spelt, given)
    return unit


def value_unit(
    header: Header, column: int, given: str | None, scale: float | None
) -> tuple[Unit, str]:
    """The unit and its spelling. With `scale`, the unit's kind is "other"."""
    quantity, scaled = header.value, scale is not None
    stated = header.stated_unit(column, quantity)
    spelt = given or _usable_statement(header, column, stated, scaled)
    unit = any_unit(spelt, quantity)
    assert unit is not None
    if given and stated:
        _check_override(header, column, quantity, stated, given, unit)
    elif given and names_another_kind(header.name(column), quantity, unit):
        _checks.warn(
            f"The column {header.name(column)!r} is read in {given!r}, as units says.", UserWarning
        )
    _apply(find_contradiction(header, column, quantity, unit, scaled), stated, spelt, given)
    if scale is None:
        return unit, spelt
    _check_scale(quantity, unit, spelt, scale)
    return Unit("other", 1.0, unit.form), spelt


def _usable_statement(header: Header, column: int, stated: StatedUnit | None, scaled: bool) -> str:
    """The unit that the file gives its values, if they can be read in it."""
    quantity = header.value
    if stated is None:
        if scaled and quantity is SIGNAL:
            return "the file's unit"
        raise ValueError(f"{_silent(header, quantity)}. Pass units, with {_choices(quantity)}")
    unit = any_unit(stated.text, quantity)
    if unit and (scaled or stated.unit) and (stated.certain or (scaled and quantity is SIGNAL)):
        return stated.text
    problem = _unknown(stated, quantity) if stated.certain else _uncertain(stated, quantity)
    if stated.unit:
        advice = f"If it is, pass units={stated.text!r}"
    elif not is_unit(stated.text):
        advice = f"Pass units, with {_choices(quantity)}"
    elif unit is None:
        form = "density per hertz, such as V^2/Hz" if quantity is DENSITY else "unit"
        advice = f"It must be converted to a linear {form}. {LOAD_IT_YOURSELF}"
    elif names_phase(header.name(column)):
        advice = "Convert the phase to radians, and label it so"
    elif scaled:
        advice = f"If it is, pass units={stated.text!r}"
    else:
        advice = f"Pass {_SCALE}"
    raise ValueError(f"{problem}. {advice}")


def _choices(quantity: Quantity) -> str:
    examples = "'V^2/Hz' or 'nT/sqrt(Hz)'" if quantity is DENSITY else "'V' or 'nT'"
    return f"{quantity.examples}. Any other, such as {examples}, also needs {_SCALE}"


def _silent(header: Header, quantity: Quantity) -> str:
    place = header.table.first_row
    return f"the header above {place} states no unit for the {quantity.name} column"


def _unknown(stated: StatedUnit, quantity: Quantity) -> str:
    return (
        f"line {stated.line}: {_named(stated)} is not a known unit for the {quantity.name} column"
    )


def _uncertain(stated: StatedUnit, quantity: Quantity) -> str:
    cause = f"may or may not be the unit of the {quantity.name} column"
    return f"line {stated.line}: {_named(stated)} {cause}"


def _named(stated: StatedUnit) -> str:
    """Instruments write "DBM", which its users know as dBm."""
    usual = {"DBM": " (dBm)", "DBV": " (dBV)"}
    return quoted(stated.text) + usual.get(stated.text, "")


def _check_override(
    header: Header, column: int, quantity: Quantity, stated: StatedUnit, given: str, unit: Unit
) -> None:
    """A known unit that nothing calls into question cannot be overridden. Any other can."""
    if stated.unit == unit or canonical(stated.text) == canonical(given):
        return
    if unit.kind == "amplitude" and canonical(stated.text).lower() == "dbc/hz":
        return
    if unit.kind == "intensity" and given.lower() == "intensity":
        arbitrary = re.fullmatch(r"(?i)a\.? ?u\.?|arb.*|counts?", stated.text)
        if arbitrary or (stated.unit and stated.unit.kind == "intensity"):
            return
    contradicted = stated.unit and find_contradiction(header, column, quantity, stated.unit)
    if stated.unit and stated.certain and not contradicted:
        raise ValueError(
            f"units gives the {quantity.name} in {given!r}, but line {stated.line} gives it in "
            f"{stated.text!r}"
        )
    says = f"labels the {quantity.name}" if stated.certain else "mentions"
    _checks.warn(
        f"Line {stated.line} {says} {_named(stated)}, but it is read in {given!r}, as units says.",
        UserWarning,
    )


def _apply(
    contradiction: Contradiction | None, stated: StatedUnit | None, spelt: str, given: str | None
) -> None:
    if contradiction is None:
        return
    cause, remedy, severity = contradiction
    place = f"line {stated.line}: " if stated else ""
    if severity == "refuse" or (severity == "confirm" and given is None):
        escape = ". If those words are not about these numbers, units overrides them with a warning"
        raise ValueError(
            f"{place}{spelt!r} {cause}. To read it, {remedy}{escape * (severity == 'confirm')}"
        )
    _checks.warn(
        f"The unit {spelt!r} {cause}. It is used all the same. If that is wrong, {remedy}.",
        UserWarning,
    )


def _check_scale(quantity: Quantity, unit: Unit, spelt: str, scale: float) -> None:
    if unit.kind in ("phase", "amplitude"):
        raise ValueError(
            f"scale gives a field in rad/s, but {spelt!r} is a unit of {unit.kind}. Leave scale "
            "out, and multiply the result by a number if need be"
        )
    if unit.kind == "frequency":
        own = math.tau * (math.sqrt(unit.factor) if quantity is DENSITY else unit.factor)
        if not math.isclose(abs(scale), own, rel_tol=1e-3):
            _checks.warn(
                f"The unit {spelt!r} stands for {own:.6g} rad/s, but is read as {scale:.6g} rad/s, "
                "as scale says.",
                UserWarning,
            )
