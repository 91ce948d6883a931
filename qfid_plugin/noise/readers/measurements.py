"""Turn measured spectra and time series into processes, in seconds and rad/s."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ... import _checks
from ..._types import Array
from ..spectral import tabulate
from ..spectral.spectral_noise import SpectralNoise
from . import text
from .header import Header
from .sheet import Sheet
from .units import DENSITY, FREQUENCY, SIGNAL, TIME, Quantity, Unit

# A gap of one sample is an error of 1; times rounded in print are off by less than this.
_TIME_STEP_TOLERANCE = 0.25
_RATE = re.compile(r"(?i)sampl\w*[ _]?(?:rate|freq\w*)\W+(\d+(?:\.\d+)?(?:e[-+]?\d+)?)\W*(\w+)")


def read_spectrum(
    path: str | os.PathLike[str],
    *,
    units: str | tuple[str, str] | None = None,
    rabi_exponent: float | None = None,
    columns: tuple[int | str, int | str] | None = None,
    lines: tuple[int, int] | None = None,
    decimal: str | None = None,
) -> SpectralNoise:
    """Read a measured one-sided spectrum as a process in seconds and rad/s.

    - Phase noise (dBc/Hz, rad²/Hz) becomes X = φ, so S_b = (2πf)²·S_φ, with S_φ = 2·10^(L/10).
      Pair it with the number operator, such as |1⟩⟨1|.
    - Frequency noise (Hz²/Hz, Hz/√Hz) becomes a detuning b = 2πδν, on the same operator.
    - Relative intensity noise (dB/Hz, 1/Hz) becomes a relative amplitude b = δΩ/Ω, so
      S_b = rabi_exponent²·RIN. Pair it with the drive term of H.

    The result's `description` says which it is. The spectrum is zero outside the file's band.
    Whatever is ambiguous raises a ValueError that names the line; a row at 0 Hz or a footer is
    left out with a warning. Files past 64 MB or 2²⁰ rows are refused.

    Args:
        path: A text file with a column of frequencies and a column of noise.
        units: The noise's unit, if the header does not state it. The frequencies are then in Hz
            unless the header says otherwise; or give both, as in `("kHz", "dBc/Hz")`.
        rabi_exponent: p in Ω ∝ intensityᵖ: 0.5 for one photon, 1 for two photons from one laser.
            Intensity noise without it takes 0.5, and warns.
        columns: The frequency and the noise column, as names or as indices from 0.
        lines: The first and the last line to read, counted from 1.
        decimal: `"."` or `","`, if the numbers do not show which is the decimal mark.

    Examples:
        >>> import pathlib, tempfile, qfid_plugin as qf
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "laser.csv")
        ...     _ = path.write_text("Offset (kHz);L (dBc/Hz)\\n1;-90,5\\n1000;-110,0\\n")
        ...     print(qf.read_spectrum(path).description)
        phase noise in dBc/Hz, as X = φ in rad
    """
    x_given, y_given = _given_units(units, FREQUENCY, DENSITY)
    with _errors_naming(path):
        sheet = _sheet(path, lines, decimal, 2)
        header = Header(sheet)
        x, y = header.columns(columns, (FREQUENCY, DENSITY))
        unit, spelt = header.unit(y, DENSITY, "y", y_given)
        axis, _ = header.unit(x, FREQUENCY, "x", x_given, "Hz" if y_given else None)
        numbers, cells = sheet.rows((x, y), _at_zero, lines is not None)
        if len(numbers) < 2:
            raise ValueError("it has fewer than two rows above 0 Hz")
        frequencies, values = text.numbers(cells, numbers, decimal, sheet.delimiter)
        _require(frequencies > 0, numbers, "the frequency is negative, but spectra are one-sided")
        if unit.form == "dB":
            _require(values < 300, numbers, f"the noise is too large to be in {spelt}")
            psd = unit.factor * 10 ** (values / 10)
        else:
            _require(values >= 0, numbers, f"the noise is negative, so it is not in {spelt}")
            psd = unit.factor * values ** (2 if unit.form == "root" else 1)
        kept = _ascending(frequencies, values, numbers, "frequency")
        frequencies, psd = axis.factor * frequencies[kept], psd[kept]
        gain, meaning = _meaning(unit, rabi_exponent)
        psd *= (gain * (frequencies if unit.kind == "phase" else 1)) ** 2
        description = f"{unit.kind} noise in {spelt}, as {meaning}"
        return SpectralNoise(frequencies, psd, convention="one-sided", description=description)


def read_trace(
    path: str | os.PathLike[str],
    *,
    units: str | tuple[str, str] | None = None,
    sample_rate: float | None = None,
    nperseg: int | None = None,
    rabi_exponent: float | None = None,
    columns: tuple[int | str, int | str] | int | str | None = None,
    lines: tuple[int, int] | None = None,
    decimal: str | None = None,
) -> SpectralNoise:
    """Read an evenly sampled time series as a process, by Welch's estimate of its spectrum.

    A frequency (Hz, rad/s) becomes a detuning about its mean. A phase (rad, deg), which must be
    unwrapped, becomes X = φ without its mean slope. An optical power (W, or `"intensity"` for
    anything proportional to it) becomes a relative amplitude. Nothing is known, and so no noise
    is included, above half the sample rate. Files are read as by `read_spectrum`.

    Args:
        path: A text file with a column of times and a column of values.
        units: The values' unit, if the header does not state it. The times are then in seconds
            unless the header says otherwise; or give both, as in `("ms", "Hz")`.
        sample_rate: In Hz, for a file without times. `columns` then names only the values.
        nperseg: As in `SpectralNoise.from_trace`.
        rabi_exponent: As in `read_spectrum`, like `lines` and `decimal`.
        columns: The time and the value column, as names or as indices from 0.
        lines: The first and the last line to read.
        decimal: The decimal mark.

    Examples:
        >>> import pathlib, tempfile, numpy as np, qfid_plugin as qf
        >>> beat = np.random.default_rng(0).normal(1e8, 1e3, 1000)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "counter.txt")
        ...     np.savetxt(path, np.c_[np.arange(1000), beat], header="Time (ms), Beat (Hz)")
        ...     print(qf.read_trace(path).frequencies[-1])
        500.0
    """
    x_given, y_given = _given_units(units, TIME, SIGNAL)
    rate = None if sample_rate is None else _checks.positive("sample_rate", sample_rate)
    if rate and x_given:
        raise ValueError("units must not give a time unit with sample_rate, which is in Hz")
    with _errors_naming(path):
        sheet = _sheet(path, lines, decimal, 1)
        header = Header(sheet)
        if rate is None and len(sheet.numeric) < 2:
            raise ValueError(f"line {sheet.start + 1} has only one number. Pass sample_rate")
        picked = header.columns(columns, (SIGNAL,) if rate else (TIME, SIGNAL))
        unit, spelt = header.unit(picked[-1], SIGNAL, "y", y_given)
        numbers, cells = sheet.rows(picked, lambda line, row: False, lines is not None)
        *times, values = text.numbers(cells, numbers, decimal, sheet.delimiter)
        if len(values) < 17:
            raise ValueError(f"it has {len(values)} rows, and a spectrum needs at least 17")
        if rate is None:
            axis, _ = header.unit(picked[0], TIME, "x", x_given, "s" if y_given else None)
            rate = _rate_of(times[0], numbers) / axis.factor
            if header.stated_unit(picked[0], TIME, "x") is None and x_given is None:
                _check_stated_rate(header, rate)
        elif columns is None and len(sheet.numeric) > 1:
            raise ValueError("it has several columns, so with sample_rate, pass columns as well")
        gain, meaning = _meaning(unit, rabi_exponent)
        field = _field(unit, values * unit.factor, numbers, rate)
        frequencies, psd = tabulate.of_trace(gain * field, rate, nperseg)
        if unit.kind == "phase":
            # A difference of phases is the frequency averaged over one sample.
            psd /= np.sinc(frequencies / rate) ** 2
        description = f"a trace of {unit.kind} in {spelt}, as {meaning}"
        return SpectralNoise(frequencies, psd, convention="one-sided", description=description)


@contextmanager
def _errors_naming(path: Any) -> Iterator[None]:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, got {type(path).__name__}")
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot read {os.fspath(path)}: {error}") from None


def _sheet(path: Any, lines: Any, decimal: Any, least: int) -> Sheet:
    if decimal is not None:
        _checks.one_of("decimal", decimal, (".", ","))
    if lines is not None:
        if not (isinstance(lines, list | tuple) and len(lines) == 2):
            raise TypeError(f"lines must be a pair (first, last), got {lines!r}")
        first = _checks.integer("lines[0]", lines[0], 1)
        lines = first, _checks.integer("lines[1]", lines[1], first + 1)
    content = text.read_lines(path)
    if least == 2 and lines is None and len(content) > tabulate.MAX_ROWS + 10_000:
        raise ValueError(f"it has {len(content)} lines, past the limit of {tabulate.MAX_ROWS} rows")
    return Sheet.find(content, lines, least, decimal)


def _given_units(units: Any, axis: Quantity, value: Quantity) -> tuple[str | None, str | None]:
    pair = tuple(units) if isinstance(units, list | tuple) else (None, units)
    if len(pair) != 2 or not all(unit is None or isinstance(unit, str) for unit in pair):
        raise TypeError(f"units must be a unit, or a pair with the {axis.name}'s first: {units!r}")
    for unit, quantity in zip(pair, (axis, value), strict=True):
        if unit is not None and quantity.parse(unit) is None:
            raise ValueError(f"units: the {quantity.name} takes {quantity.examples}; got {unit!r}")
    return pair[0], pair[1]


def _at_zero(line: int, row: list[str]) -> bool:
    zero = re.fullmatch(r"[-+]?0+(?:[.,]0*)?(?:[eEdD][-+]?\d+)?", row[0]) is not None
    if zero:
        message = f"Line {line} was left out: a row at 0 Hz holds the carrier or the mean."
        _checks.warn(message, UserWarning)
    return zero


def _require(holds: Array, lines: list[int], problem: str) -> None:
    if not holds.all():
        raise ValueError(f"line {lines[int(np.argmin(holds))]}: {problem}")


def _ascending(axis: Array, values: Array, lines: list[int], name: str) -> Array:
    """The rows in increasing order. A row that repeats the one before it adds nothing."""
    steps = np.diff(axis)
    direction = 1 if np.sum(steps > 0) >= np.sum(steps < 0) else -1
    _require(
        direction * steps >= 0,
        lines[1:],
        f"the {name} is out of order. Sort the rows, or pick one sweep with lines=(first, last)",
    )
    distinct = (steps != 0) | (np.diff(values) == 0)
    _require(distinct, lines[1:], f"the {name} repeats the row before, with another value")
    return np.flatnonzero(np.r_[True, steps != 0])[::direction]


def _meaning(unit: Unit, rabi_exponent: Any) -> tuple[float, str]:
    """The factor from a frequency in Hz, or a relative intensity, to b; and what b then is."""
    if unit.kind != "intensity":
        if rabi_exponent is not None:
            raise ValueError(f"rabi_exponent applies to intensity noise, but this is {unit.kind}")
        return 2 * np.pi, "X = φ in rad" if unit.kind == "phase" else "a detuning in rad/s"
    if rabi_exponent is None:
        rabi_exponent = 0.5
        _checks.warn(
            "Intensity noise is read with Ω ∝ √intensity, as for one photon. Pass "
            "rabi_exponent=0.5 to confirm it, or 1 for two photons from one laser.",
            UserWarning,
        )
    exponent = _checks.positive("rabi_exponent", rabi_exponent)
    return exponent, f"a relative amplitude δΩ/Ω = {exponent:g}·δI/I"


def _rate_of(times: Array, lines: list[int]) -> float:
    """Samples per unit time. Reversing time leaves a spectrum as it is."""
    steps = np.diff(times)
    usual = np.median(steps)
    problem = "the time step differs from the others, but Welch's estimate needs even sampling"
    _require(np.abs(steps - usual) < _TIME_STEP_TOLERANCE * abs(usual), lines[1:], problem)
    step = (times[-1] - times[0]) / len(steps)
    drift = times - times[0] - step * np.arange(len(times))
    _require(np.abs(drift) < max(1, 1e-3 * len(times)) * abs(step), lines, problem)
    return float(1 / abs(step))


def _check_stated_rate(header: Header, rate: float) -> None:
    for line, content in header.lines:
        if (match := _RATE.search(content[:200])) and (unit := FREQUENCY.parse(match[2])):
            stated = float(match[1]) * unit.factor
            if abs(stated - rate) > 0.1 * rate:
                raise ValueError(
                    f"line {line} states a sample rate of {stated:g} Hz, but times in seconds "
                    f"give {rate:g} Hz. Pass units=(time unit, other unit)"
                )


def _field(unit: Unit, values: Array, lines: list[int], rate: float) -> Array:
    """The frequency in Hz, or the relative intensity."""
    if unit.kind == "intensity":
        _require(values * values.mean() > 0, lines, "the intensity is zero or changes sign")
        return values / values.mean()
    if unit.kind == "frequency":
        return values
    if np.ptp(values) < 2.01 * np.pi:
        smooth = np.abs(np.diff(values)) < np.pi
        _require(smooth, lines[1:], "the phase jumps by more than π. Unwrap it first")
    return np.diff(values) * rate / (2 * np.pi)
