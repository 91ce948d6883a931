"""The units that measurements of noise come in, however they are spelt."""

import re
from collections.abc import Callable
from typing import NamedTuple


class Unit(NamedTuple):
    """`kind` says what is measured, and `factor` converts it to the kind's base unit."""

    kind: str
    factor: float = 1.0
    form: str = "linear"


class Quantity(NamedTuple):
    """What a column may hold: how to read its unit, words for its name, and units to suggest."""

    name: str
    parse: Callable[[str], Unit | None]
    words: str
    examples: str


_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_PREFIXES |= {"m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_WORDS = {"hertz": "Hz", "radians": "rad", "radian": "rad", "seconds": "s", "second": "s"}
_WORDS |= {"secs": "s", "sec": "s", "degrees": "deg", "kilo": "k", "mega": "M", "milli": "m"}
_SYMBOLS = {"µ": "u", "μ": "u", "²": "2", "⁻": "-", "¹": "1", "°": "deg", "½": "0.5", "∕": "/"}
_PER_ROOT = r"(?:/(?:√hz|sqrthz|rthz|roothz|hz0?\.5|hz1/2)|hz-0?\.5|hz-1/2)$"


def _plain(text: str) -> str:
    for word, short in _WORDS.items():
        text = re.sub(word, short, text, flags=re.IGNORECASE)
    text = re.sub(r"(?i)[ _]per[ _]", "/", text).translate(str.maketrans(_SYMBOLS))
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
    plain = _plain(text)
    factor = 0.15915494309189535 if plain.lower() == "rad/s" else _prefixed(plain, "Hz")
    return None if factor is None else Unit("frequency", factor)


def _time(text: str) -> Unit | None:
    plain = _plain(text)
    factor = {"min": 60.0, "h": 3600.0}.get(plain) or _prefixed(plain, "s")
    return None if factor is None else Unit("time", factor)


def _signal(text: str) -> Unit | None:
    plain = _plain(text)
    if plain.lower() == "intensity" or _prefixed(plain, "W"):
        return Unit("intensity")
    factor = 0.017453292519943295 if plain.lower() == "deg" else _prefixed(plain, "rad")
    return _frequency(text) if factor is None else Unit("phase", factor)


def _density(text: str) -> Unit | None:
    plain = _plain(text)
    for pattern, form in ((_PER_ROOT, "root"), (r"(?:/1?hz|hz-1)$", "linear")):
        if match := re.search(pattern, plain, re.IGNORECASE):
            top = plain[: match.start()]
            if top in ("1", "") and (top or not plain.startswith("/")):
                return Unit("intensity", 1.0, form)
            if form == "linear" and top.lower() in _DECIBELS:
                return _DECIBELS[top.lower()]
            if form == "linear" and not top.endswith("2"):
                return None
            unit = _signal(top if form == "root" else top[:-1])
            if unit is not None and unit.kind != "intensity":
                return Unit(unit.kind, unit.factor**2, form)
    return None


_DECIBELS = {
    # L(f) is one sideband, and so half of the phase's one-sided density.
    "dbc": Unit("phase", 2.0, "dB"),
    "dbrad2": Unit("phase", 1.0, "dB"),
    "db": Unit("intensity", 1.0, "dB"),
}

FREQUENCY = Quantity("frequency", _frequency, r"freq|offset|fourier|^f$", "'Hz', 'kHz' or 'MHz'")
DENSITY = Quantity(
    "noise",
    _density,
    r"noise|psd|asd|densit|\brin\b|^l\b|^s\b|^s_",
    "'dBc/Hz' or 'rad^2/Hz' (phase), 'Hz^2/Hz' or 'Hz/sqrt(Hz)' (frequency), "
    "'dB/Hz' or '1/Hz' (relative intensity)",
)
TIME = Quantity("time", _time, r"time|^t$", "'s', 'ms', 'us' or 'ns'")
SIGNAL = Quantity(
    "signal",
    _signal,
    r"freq|phase|intensity|power|detuning|beat",
    "'Hz' or 'rad/s' (frequency), 'rad' or 'deg' (phase), 'W' or 'intensity'",
)
