"""Settle a column's unit from what the file states and what the user passes.

Nothing is guessed, and no argument overrides the file in silence.
"""

import math
import re

from .. import _checks
from .cells import quoted
from .containers import LOAD_IT_YOURSELF
from .contradictions import Contradiction, fault_in_unit, find_contradiction, names_another_kind
from .header import COUNTER, Header, StatedUnit, names_phase
from .noise_units import (
    DENSITY,
    SIGNAL,
    TIME,
    Quantity,
    Unit,
    any_unit,
    canonical,
    is_unit,
    time_error_unit,
)

_SCALE = "scale, the field in rad/s for one of that unit"
_CARRIER = "carrier, the frequency in Hz whose phase it is"
# Names under which an axis without a unit is not taken to be in hertz or seconds.
_OTHER_AXIS = re.compile(
    r"(?i)(?<![a-z])(?:omega|ω|^w$|angular|normali[sz]ed|period|wave(?:length|number)|tau"
    r"|date|day|doy|weeks?|years?|cycle|hhmm(?:ss)?)(?![a-z])"
    # A unit that is run together with other letters, as in "tms".
    r"|(?:[muµμnp]s(?:ecs?)?|mins?|minutes|hrs?|hours?|days?)(?![a-z])|milli|micro|nano|kilo|mega"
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
        if stated is None and (word := _OTHER_AXIS.search(name)):
            raise ValueError(
                f"{_silent(header, quantity)}, and its name {name!r} has {word[0]!r}. {advice}"
            )
        if unit is None:
            raise ValueError(f"{_silent(header, quantity)}. {advice}")
    assert unit is not None
    assert spelt is not None
    if given and stated:
        _check_override(header, column, quantity, stated, given, unit)
    _apply(find_contradiction(header, column, quantity, unit), stated, spelt, given)
    return unit


def value_unit(
    header: Header, column: int, given: str | None, scale: float | None, carrier: float | None
) -> tuple[Unit, str]:
    """The unit and its spelling. Its kind is "other" with `scale`, and "phase" with `carrier`."""
    quantity, scaled = header.value, scale is not None
    stated = header.stated_unit(column, quantity)
    if stated and not stated.rival and (time_error := time_error_unit(stated.text, quantity)):
        stated = stated._replace(unit=time_error)
    spelt = given or _usable_statement(header, column, stated, scaled)
    _apply(fault_in_unit(spelt, quantity), None if given else stated, spelt, given)
    unit = any_unit(spelt, quantity)
    assert unit is not None
    if given and stated:
        _check_override(header, column, quantity, stated, given, unit)
    elif given and names_another_kind(header.name(column), quantity, unit):
        _checks.warn(
            f"The column {header.name(column)!r} is read in {given!r}, as units says.", UserWarning
        )
    unit = _time_error_as_phase(header, column, unit, spelt, scaled, carrier)
    _apply(find_contradiction(header, column, quantity, unit, scaled), stated, spelt, given)
    if scale is None:
        return unit, spelt
    _check_scale(quantity, unit, spelt, scale)
    return Unit("other", 1.0, unit.form), spelt


def _time_error_as_phase(
    header: Header, column: int, unit: Unit, spelt: str, scaled: bool, carrier: float | None
) -> Unit:
    if unit.kind != "time":
        if carrier:
            raise ValueError(f"carrier applies to a phase in seconds, but this is in {spelt!r}")
        return unit
    if carrier:
        power = 2 if header.value is DENSITY else 1
        return Unit("phase", unit.factor * (math.tau * carrier) ** power, unit.form)
    words = [header.name(column), *(text for _, text in header.prose)]
    if scaled and not any(map(names_phase, words)):
        return unit
    raise ValueError(
        f"a phase in {spelt!r} is a time error. Convert the phase to radians by passing "
        f"{_CARRIER}{', in the place of scale' * scaled}"
    )


def _usable_statement(header: Header, column: int, stated: StatedUnit | None, scaled: bool) -> str:
    """The unit that the file gives its values, if they can be read in it."""
    quantity = header.value
    if stated is None:
        if scaled and quantity is SIGNAL:
            return "the file's unit"
        raise ValueError(f"{_silent(header, quantity)}. Pass units, with {_choices(quantity)}")
    unit = any_unit(stated.text, quantity)
    if stated.rival and not (scaled and quantity is SIGNAL):
        raise ValueError(f"{_uncertain(stated, quantity)}. Pass units, with that of this column")
    if stated.rival:
        return "the file's unit"
    if stated.certain:
        _apply(fault_in_unit(stated.text, quantity), stated, stated.text, None)
    if unit and (scaled or stated.unit) and (stated.certain or (scaled and quantity is SIGNAL)):
        return stated.text
    problem = _unknown(stated, quantity) if stated.certain else _uncertain(stated, quantity)
    if stated.unit:
        advice = f"If it is, pass units={stated.text!r}"
        advice += f" and {_CARRIER}" * (stated.unit.kind == "time")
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
    return (
        f"{quantity.examples}. A phase in {'s^2/Hz' if quantity is DENSITY else 's'!r} also needs "
        f"{_CARRIER}. Any other, such as {examples}, also needs {_SCALE}"
    )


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
    rival = f" or {quoted(stated.rival)}" if stated.rival else ""
    return quoted(stated.text) + usual.get(stated.text, "") + rival


def _check_override(
    header: Header, column: int, quantity: Quantity, stated: StatedUnit, given: str, unit: Unit
) -> None:
    """A known unit that nothing calls into question cannot be overridden. Any other can."""
    if stated.unit == unit or canonical(given) in map(canonical, (stated.text, stated.rival)):
        return
    if unit.kind == "amplitude" and canonical(stated.text).lower() == "dbc/hz":
        return
    if unit.kind == "intensity" and given.lower() == "intensity":
        arbitrary = re.fullmatch(r"(?i)a\.? ?u\.?|arb.*|counts?", stated.text)
        if arbitrary or (stated.unit and stated.unit.kind == "intensity"):
            return
    contradicted = stated.unit and find_contradiction(header, column, quantity, stated.unit)
    if stated.unit and stated.certain and not contradicted:
        is_time_error = quantity is not TIME and stated.unit.kind == "time"
        raise ValueError(
            f"units gives the {quantity.name} in {given!r}, but line {stated.line} gives it in "
            f"{stated.text!r}" + f". Pass {_CARRIER}, in the place of units" * is_time_error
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
