"""The units that measurements of noise come in, however they are spelt."""

import math
import re
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple


class Unit(NamedTuple):
    """`kind` says what is measured, and `factor` converts it to the kind's base unit.

    The kind "other" is any quantity that needs `scale`, and values of the kind "time" need
    `carrier`. `form` is "linear", "root" or "dB".
    """

    kind: str
    factor: float = 1.0
    form: str = "linear"


class Quantity(NamedTuple):
    """What a column may hold: how to read its unit, words for its name, and units to suggest."""

    name: str
    parse: Callable[[str], Unit | None]
    words: str
    examples: str


#: One sideband of amplitude modulation. Instruments label it as they do phase noise.
AM_SIDEBAND = "AM dBc/Hz"
#: Common units of quantities that are not a frequency, a phase or an optical power.
OTHER_UNITS = r"[fpnuµμmk]?(?:V(?:rms|pp|pk)?|A|T|G|eV|Φ_?0|Phi_?0)|[Vv]olts?|pp[mb]|[nuµμ]m|%"

_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_PREFIXES |= {"m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_WORDS = {"hertz": "Hz", "radians?": "rad", "sec(?:ond)?s?": "s", "degrees?": "deg"}
_WORDS |= {"cycles?|turns|revolutions": "cyc", "watts?": "W", "kilo": "k", "mega": "M", "giga": "G"}
_WORDS |= {"milli": "m", "micro": "u", "nano": "n", "pico": "p", "femto": "f"}
_SYMBOLS = {"µ": "u", "μ": "u", "²": "2", "⁻": "-", "¹": "1", "°": "deg", "½": "0.5", "∕": "/"}
_LONG_TIMES = {"min(?:ute)?s?": 60.0, "(?-i:h)|hrs?|hours?": 3600.0, "(?-i:d)|days?|m?jd": 86400.0}
_ANGLES = {"rad": 1.0, "deg": math.pi / 180, "cyc": math.tau}
_PER_ROOT = r"(?:/(?:√hz|sqrthz|rthz|roothz|hz0?\.5|hz1/2)|hz-0?\.5|hz-1/2)$"
_DECIBELS = {
    # L(f) is one sideband, and so half of the phase's one-sided density.
    "dbc": Unit("phase", 2.0, "dB"),
    "dbrad2": Unit("phase", 1.0, "dB"),
    "db": Unit("intensity", 1.0, "dB"),
}


@lru_cache(maxsize=1024)
def canonical(text: str) -> str:
    """A unit without the spaces, brackets and long words in which its spellings differ."""
    for word, short in _WORDS.items():
        text = re.sub(word, short, text, flags=re.IGNORECASE)
    text = re.sub(r"(?i)[ _]per[ _]|(?<=[2c])_(?=hz$)|(?<=db)_(?=hz$)", "/", text)
    text = text.translate(str.maketrans(_SYMBOLS))
    return re.sub(r"""[\s^*·(){}\[\]$\\_"']""", "", text)


def _prefixed(text: str, base: str) -> float | None:
    if not text.lower().endswith(base.lower()):
        return None
    prefix = text[: -len(base)]
    if base == "Hz" and text in ("mhz", "mHZ"):
        # A header in lower case could mean either millihertz or megahertz.
        return None
    if base == "Hz" and prefix in ("g", "t"):
        prefix = prefix.upper()
    if base != "Hz" and prefix in ("k", "K", "M", "G", "T"):
        return None
    return _PREFIXES.get(prefix)


def _frequency(text: str) -> Unit | None:
    plain = canonical(text)
    factor = {"rad/s": 1 / math.tau, "cyc/s": 1.0}.get(plain.lower()) or _prefixed(plain, "Hz")
    return None if factor is None else Unit("frequency", factor)


def _time(text: str) -> Unit | None:
    plain = canonical(text)
    for pattern, seconds in _LONG_TIMES.items():
        if re.fullmatch(pattern, plain, re.IGNORECASE):
            return Unit("time", seconds)
    factor = _prefixed(plain, "s")
    return None if factor is None else Unit("time", factor)


def _signal(text: str) -> Unit | None:
    plain = canonical(text)
    if plain.lower() == "intensity":
        return Unit("intensity")
    if factor := _prefixed(plain, "W"):
        return Unit("intensity", factor)
    for base, radians in _ANGLES.items():
        if factor := _prefixed(plain, base):
            return Unit("phase", factor * radians)
    return _frequency(text)


def _per_hertz(text: str) -> tuple[str, str]:
    """What stands above Hz or √Hz, and which it is; two empty strings if neither."""
    plain = canonical(text)
    for pattern, form in ((_PER_ROOT, "root"), (r"(?:/1?hz|hz-1)$", "linear")):
        if (match := re.search(pattern, plain, re.IGNORECASE)) and not plain.startswith("/"):
            return plain[: match.start()] or "1", form
    return "", ""


def _density(text: str) -> Unit | None:
    top, form = _per_hertz(text)
    if top == "1":
        return Unit("intensity", 1.0, form)
    if form == "linear" and top.lower() in _DECIBELS:
        return _DECIBELS[top.lower()]
    if form == "linear" and not top.endswith("2"):
        return None
    unit = _signal(top if form == "root" else top[:-1])
    if unit is None or unit.kind == "intensity":
        return None
    return Unit(unit.kind, unit.factor**2, form)


FREQUENCY = Quantity("frequency", _frequency, r"freq|offset|fourier|^f$", "'Hz', 'kHz' or 'MHz'")
DENSITY = Quantity(
    "noise",
    _density,
    r"noise|psd|asd|densit|\brin\b|^l\b|^s\b|^s_",
    "'dBc/Hz' or 'rad^2/Hz' (phase), 'Hz^2/Hz' or 'Hz/sqrt(Hz)' (frequency), "
    "'dB/Hz' or '1/Hz' (relative intensity)",
)
TIME = Quantity("time", _time, r"time|elapsed|^t$", "'s', 'ms', 'us', 'ns', 'min', 'h' or 'days'")
SIGNAL = Quantity(
    "signal",
    _signal,
    r"freq|phase|intensity|power|detuning|beat",
    "'Hz' or 'rad/s' (frequency), 'rad', 'deg' or 'cycles' (phase), 'W' or 'intensity'",
)


def time_error_unit(text: str, quantity: Quantity) -> Unit | None:
    """Seconds or their fractions, or a density of them, as the unit of the values."""
    top, form = _per_hertz(text) if quantity is DENSITY else (canonical(text), "linear")
    if quantity is DENSITY and form == "linear":
        top = top[:-1] if top.endswith("2") else ""
    # A capital S is siemens.
    if not (top.endswith("s") and (seconds := 1e-15 if top == "fs" else _prefixed(top, "s"))):
        return None
    return Unit("time", seconds**2 if quantity is DENSITY else seconds, form)


def any_unit(text: str, quantity: Quantity) -> Unit | None:
    """A known unit of values, or one of the kind "other" if `scale` could make it a field."""
    if unit := quantity.parse(text) or time_error_unit(text, quantity):
        return unit
    if quantity is SIGNAL:
        return None if re.search(r"(?i)db|\blog", text) else Unit("other")
    if canonical(text).lower() == canonical(AM_SIDEBAND).lower():
        return Unit("amplitude", 2.0, "dB")
    top, form = _per_hertz(text)
    if re.fullmatch(r"(?i)db[mu]?v(?:rms)?2?", top):
        return Unit("other", 1.0, "dB")
    if "db" in top.lower() or not (form == "root" or top.endswith("2")):
        return None
    return Unit("other", 1.0, form)


@lru_cache(maxsize=1024)
def is_unit(text: str) -> bool:
    """Whether a word is surely a unit, whether or not it is one that can be read."""
    return bool(
        re.fullmatch(rf"{OTHER_UNITS}|(?i:db[a-zµμ]{{0,5}}2?(?:/\S+)?)", text)
        or any_unit(text, DENSITY)
        or TIME.parse(text)
        or SIGNAL.parse(text)
    )
