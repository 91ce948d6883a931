"""Words in a header that contradict the unit in which a column would be read."""

import re
from typing import Literal, NamedTuple

from .header import Header, names_phase
from .noise_units import AM_SIDEBAND, DENSITY, FREQUENCY, OTHER_UNITS, SIGNAL, Quantity, Unit

_CONVERT = "convert the numbers and rename the column"
_TO_RMS = "convert the numbers to rms and label them so"
_TO_ONE_SIDED = "convert the numbers to a one-sided density and remove that word"
_SCALE = "pass scale, the field in rad/s for a value of 1"
_AMPLITUDE_NOISE = r"rin|(?:am|amplitude|intensity|power)[ _](?:noise|modulation)"
_AMPLITUDE = re.compile(
    rf"(?i)(?<![a-z])(?:{_AMPLITUDE_NOISE}|intensity|(?<!\d )(?-i:AM)|m\(f\))(?![a-z])"
    r"(?![ _](?:reject|suppress|stabili|lock))"
)
# An analyser's name or mode is no evidence, since it measures amplitude noise as well.
_PHASE = re.compile(
    r"(?i)(?<!mode.)(?:phase(?![ _-]?lock|[ _]noise[ _](?:analy|test))|pnoise|\bpn\b|l\(f\))"
    r"|ssb(?![ _]am)|(?<!\d )\b(?-i:PM)\b"
)
_TWO_SIDED = re.compile(r"(?i)(?:two|\b2|double)[ _-]?side(?:d|band)|\bdsb\b|bilateral")
# What a phase-noise analyser also measures, without always changing the label of its axis.
_OTHER_RESULT = r"fm(?:[ _]noise)?|baseband(?:[ _]noise)?|(?:freq\w*|voltage|current)[ _]noise"
_NOT_INTENSITY = r"freq\w*|voltage|current|charge|flux|magnetic|field|strain|length"
# In a column's name, these contradict a unit of the given kinds unless it is in decibels.
_NOT_LINEAR = (
    (r"(?i)(?<![a-z])dbc?(?![a-z])", ("phase", "frequency", "intensity", "other"), _CONVERT),
    (r"(?i)ssb|\bl ?\(f\)", ("phase", "frequency"), _CONVERT),
    (rf"(?i:freq|phase)|\b(?:{OTHER_UNITS})(?=(?:\^?2|²)?[ *·]Hz)", ("intensity",), _SCALE),
)
# In a column's name, these mean that its numbers are not simply in the unit that follows.
_TRANSFORMED = r"\b(?:log(?![a-z]{2})|lg\b|ln\b)"
_PEAK = r"(?i:pk|peak|p-p)|(?<=[VATGz])[ _(]?(?i:pp?)(?![a-z])"
_IN_PI = re.compile(r"(?i)(?:units|multiples) of (?:2 ?\*? ?)?(?:pi\b|π)")
_RESCALED = r"\dE[-+]?\d|10\^|[x×*] ?10|/ ?\(?2? ?(?:pi\b|π)|fractional|\bS_?y\b"


class Contradiction(NamedTuple):
    """`severity` says what follows: a warning, an error unless `units` is given, or an error."""

    cause: str
    remedy: str
    severity: Literal["warn", "confirm", "refuse"] = "confirm"


def fault_in_unit(spelt: str, quantity: Quantity) -> Contradiction | None:
    """What rules out a unit of the values, whether the file or the user gives it."""
    if word := re.search(_TRANSFORMED, spelt, re.IGNORECASE):
        return Contradiction(f"is qualified by {word[0]!r}", _CONVERT, "refuse")
    if quantity is DENSITY and re.search(_PEAK, spelt):
        return Contradiction("is a peak value, and no rms density", _TO_RMS, "refuse")
    if word := _TWO_SIDED.search(spelt):
        return Contradiction(f"is qualified by {word[0]!r}", _TO_ONE_SIDED, "refuse")
    return None


def find_contradiction(
    header: Header, column: int, quantity: Quantity, unit: Unit, scaled: bool = False
) -> Contradiction | None:
    name = header.name(column)
    qualifiers = _TRANSFORMED if scaled else f"{_TRANSFORMED}|{_RESCALED}"
    if word := re.search(qualifiers, name, re.IGNORECASE):
        is_ratio = re.fullmatch(r"(?i)fractional|s_?y", word[0])
        remedy = _SCALE if is_ratio else _CONVERT
        return Contradiction(f"is qualified by {word[0]!r}", remedy)
    if scaled and names_phase(name):
        return Contradiction(
            "is that of a phase, but scale gives a field in rad/s",
            "convert the numbers to radians instead",
        )
    if quantity is FREQUENCY and unit.factor >= 1 and (word := re.search("(?i)angular", name)):
        return Contradiction(f"counts cycles, unlike {word[0]!r} beside it", _CONVERT)
    prose = "\n".join(text for _, text in header.prose)
    if unit.kind == "phase" and (word := _IN_PI.search(f"{name}\n{prose}")):
        return Contradiction(f"is qualified by {word[0]!r}", _CONVERT)
    if quantity is not DENSITY:
        return None
    if scaled and (word := re.search(r"(?i)(?<![a-z])v?(?:pk|peak|p-?p)(?![a-z])", name)):
        return Contradiction(f"is read as an rms density, unlike {word[0]!r}", _TO_RMS)
    if word := _TWO_SIDED.search(f"{name}\n{prose}"):
        return Contradiction(
            f"is one-sided, but {'is qualified by' if word[0] in name else 'the header says'} "
            f"{word[0]!r}",
            _TO_ONE_SIDED,
        )
    for pattern, kinds, remedy in _NOT_LINEAR if unit.form != "dB" else ():
        if ("other" if scaled else unit.kind) in kinds and (word := re.search(pattern, name)):
            cause = f"means a linear {unit.kind} density, unlike {word[0]!r} beside it"
            return Contradiction(cause, remedy)
    if scaled:
        return None
    if unit.kind == "intensity" and not _AMPLITUDE.search(f"{name}\n{prose}"):
        named = re.search(rf"(?i)(?<![a-z])(?:{_NOT_INTENSITY})(?![a-z])", name)
        if word := named or re.search(rf"(?i)(?:{_NOT_INTENSITY})[ _]noise", prose):
            cause = f"means intensity noise, but the header speaks of {word[0]!r}"
            return Contradiction(cause, _SCALE)
    if unit.form != "dB":
        return None
    return _another_result(header, name, unit) or _phase_or_amplitude(header, name, prose, unit)


def names_another_kind(name: str, quantity: Quantity, unit: Unit) -> bool:
    """Whether a column called "Phase" is to be read in hertz, or the like."""
    words = {"phase": "phase", "frequency": "freq|detuning", "intensity": r"intensity|\brin\b"}
    if quantity is SIGNAL:
        words["intensity"] += "|power"
    named = {kind for kind, word in words.items() if re.search(word, name, re.IGNORECASE)}
    return bool(named) and unit.kind in words and unit.kind not in named


def _another_result(header: Header, name: str, unit: Unit) -> Contradiction | None:
    """Decibels of frequency or baseband noise have a reference level that the file leaves out."""
    if _PHASE.search(name) or _AMPLITUDE.search(name):
        return None
    settings = (
        re.fullmatch(_OTHER_RESULT, value, re.IGNORECASE)
        for key, values in _entries(header).items()
        if re.search(r"(?i)result|measure|trace|mode$", key)
        for value in values
    )
    named = re.search(rf"(?i)(?<![a-z])(?:{_OTHER_RESULT})(?![a-z])", name)
    if not (word := named or next(filter(None, settings), None)):
        return None
    return Contradiction(
        f"means {unit.kind} noise, but the header says that the trace is {word[0]!r}",
        "export frequency noise in Hz^2/Hz, or baseband noise in V^2/Hz and pass scale",
    )


def _phase_or_amplitude(header: Header, name: str, prose: str, unit: Unit) -> Contradiction | None:
    """Instruments label phase noise and amplitude noise alike, in dBc/Hz or in dB/Hz."""
    amplitude, phase = _AMPLITUDE.search(name), _PHASE.search(name)
    if not (amplitude or phase):
        amplitude = _amplitude_setting(header)
    explicit = bool(amplitude or phase)
    if not explicit:
        amplitude, phase = _AMPLITUDE.search(prose), _PHASE.search(prose)
    if unit.kind != "phase":
        if amplitude or not (phase or re.search(r"(?i)phase[ _]?noise|pnoise", prose)):
            return None
        return Contradiction(
            f"means {unit.kind} noise, but the header speaks of phase",
            "pass units='dBc/Hz' if it is the phase noise L(f)",
        )
    if not amplitude or (phase and not re.search(_AMPLITUDE_NOISE, amplitude[0], re.IGNORECASE)):
        return None
    return Contradiction(
        f"means phase noise, but the header speaks of intensity or amplitude ({amplitude[0]!r})",
        f"pass units={AM_SIDEBAND!r} for one sideband of the drive's amplitude noise, or "
        "units='dB/Hz' for relative intensity noise (RIN)",
        "warn" if phase else "refuse" if explicit else "confirm",
    )


def _entries(header: Header) -> dict[str, list[str]]:
    """Settings such as "Trace Result;AM". A later one replaces an earlier one with its key."""
    entries = {}
    for _, text in header.prose:
        key, *values = (cell.strip(' "') for cell in re.split(r"[;,:=|\t]", text[:200]))
        if not re.search(r"\d:\d\d", text):
            entries[key] = values
    return entries


def _amplitude_setting(header: Header) -> re.Match[str] | None:
    pattern = re.compile(rf"(?i){_AMPLITUDE_NOISE}|am(?: ?[+&] ?p[mn])?|p[mn] ?[+&] ?am")
    # Elsewhere "amplitude" is an analyser's word for any level.
    result = re.compile(rf"{pattern.pattern}|amplitude|intensity")
    matches = (
        (result if re.search(r"(?i)result|measure", key) else pattern).fullmatch(value)
        for key, values in _entries(header).items()
        for value in values
    )
    return next(filter(None, matches), None)
