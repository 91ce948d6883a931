"""Turn measured spectra and time series into processes, in seconds and rad/s."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .. import _checks
from .._types import Array
from ..noise.spectral import tabulate
from ..noise.spectral.interpolation import unrounded
from ..noise.spectral.spectral_noise import SpectralNoise
from . import plausibility, sample_times
from .columns import choose_columns, require_no_trace, require_values_and_times
from .containers import LOAD_IT_YOURSELF, read_content
from .data_table import ArrayTable, ColumnValues, DataTable
from .header import Header
from .noise_units import DENSITY, FREQUENCY, SIGNAL, TIME, Unit
from .rows import warn_of_zero_row
from .sheet import Sheet
from .text import TextLines
from .unit_choice import axis_unit, check_units_argument, value_unit

MAX_TRACE_ROWS = 2**25
_LEAST_TRACE_ROWS = 17
# Blank lines and a footer are not told from rows before the file is read.
_SPARE_LINES = 10_000


def read_spectrum(
    path: str | os.PathLike[str],
    *,
    units: str | tuple[str, str] | None = None,
    scale: float | None = None,
    carrier: float | None = None,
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
      S_b = rabi_exponent²·RIN. Pair it with the drive term of H. So does amplitude noise, for
      which pass `units="AM dBc/Hz"`.
    - Any other quantity x (V²/Hz, nT/√Hz) becomes b = scale·x.

    The result's `description` says which it is. The rows are joined as by `SpectralNoise`, so
    lines keep their power, and the spectrum is zero outside the file's band. Whatever is ambiguous
    raises a ValueError that names the line. With a warning, a row at 0 Hz or a footer is left out,
    and rows of one frequency are averaged. Files past 64 MB or 2²⁰ rows are refused.

    Args:
        path: A text or `.npy` file with a column of frequencies and a column of noise. It may be
            compressed with gzip, bzip2, xz or zip.
        units: The noise's unit, if the header does not state it. The frequencies are then in Hz
            unless the header says otherwise; or give both, as in `("kHz", "dBc/Hz")`.
        scale: The field b in rad/s for one of the file's unit: for one µeV, if it is µeV²/Hz.
        carrier: In Hz, for a phase that is given as a time error x (s²/Hz): φ = 2π·carrier·x.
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
    scale, carrier = _checked_scale(scale, rabi_exponent), _checked_carrier(carrier, scale)
    x_given, y_given = check_units_argument(units, FREQUENCY, DENSITY, scale)
    with _errors_naming(path):
        header = Header(_open(path, lines, decimal, is_trace=False), FREQUENCY, DENSITY)
        if columns is None:
            require_no_trace(header)
        chosen = choose_columns(header, columns, (FREQUENCY, DENSITY))
        unit, spelt = value_unit(header, chosen[DENSITY], y_given, scale, carrier)
        axis = axis_unit(
            header, chosen[FREQUENCY], x_given, "Hz" if y_given or scale or carrier else None
        )
        rows = _without_zero_frequency(header.table.read(chosen))
        frequencies, values = rows.columns
        plausibility.require_readings(rows)
        rows.require(frequencies > 0, "the frequency is negative, but spectra are one-sided")
        if unit.form == "dB":
            rows.require(values < 300, f"the noise is too large to be in {spelt}")
            psd = unit.factor * 10 ** (values / 10)
        else:
            rows.require(values >= 0, f"the noise is negative, so it is not in {spelt}")
            psd = unit.factor * values ** (2 if unit.form == "root" else 1)
        levels = values if frequencies[0] < frequencies[-1] else values[::-1]
        frequencies, psd = _ascending(rows, psd)
        frequencies *= axis.factor
        plausibility.check_spectrum(frequencies, levels, unit, spelt)
        gain, meaning = _meaning(unit, scale, rabi_exponent)
        psd *= (gain * (frequencies if unit.kind == "phase" else 1)) ** 2
        description = f"{unit.kind} noise in {spelt}, as {meaning}".removeprefix("other ")
        return SpectralNoise(frequencies, psd, convention="one-sided", description=description)


def read_trace(
    path: str | os.PathLike[str],
    *,
    units: str | tuple[str, str] | None = None,
    scale: float | None = None,
    carrier: float | None = None,
    sample_rate: float | None = None,
    nperseg: int | None = None,
    rabi_exponent: float | None = None,
    columns: tuple[int | str, int | str] | int | str | None = None,
    lines: tuple[int, int] | None = None,
    decimal: str | None = None,
) -> SpectralNoise:
    """Read an evenly sampled time series as a process, by Welch's estimate of its spectrum.

    A frequency (Hz, rad/s) becomes a detuning about its mean. A phase (rad, deg, cycles), which
    must be unwrapped, becomes X = φ without its mean slope. An optical power (W, or `"intensity"`
    for anything proportional to it) becomes a relative amplitude. Any other quantity x becomes
    b = scale·x about its mean. Nothing is known, and so no noise is included, above half the
    sample rate. Files are read as by `read_spectrum`, and may have 2²⁵ rows.

    Args:
        path: A file with a column of times and a column of values. The times are numbers, in any
            unit up to days or MJD, or clock stamps such as `2025-03-04 10:00:00.5`.
        units: The values' unit, if the header does not state it. The times are then in seconds
            unless the header says otherwise; or give both, as in `("ms", "Hz")`.
        scale: The field b in rad/s for one of the file's unit, such as V or nT.
        carrier: In Hz, for a phase that is given as a time error x (s, ns): φ = 2π·carrier·x.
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
    scale, carrier = _checked_scale(scale, rabi_exponent), _checked_carrier(carrier, scale)
    x_given, y_given = check_units_argument(units, TIME, SIGNAL, scale)
    rate = None if sample_rate is None else _checks.positive("sample_rate", sample_rate)
    if rate and x_given:
        raise ValueError("units must not give a time unit with sample_rate, which is in Hz")
    with _errors_naming(path):
        table = _open(path, lines, decimal, is_trace=True)
        header = Header(table, TIME, SIGNAL)
        require_values_and_times(header, rate is not None, columns is not None)
        chosen = choose_columns(header, columns, (SIGNAL,) if rate else (TIME, SIGNAL))
        unit, spelt = value_unit(header, chosen[SIGNAL], y_given, scale, carrier)
        rows = table.read(chosen)
        if (count := len(rows.columns[0])) < _LEAST_TRACE_ROWS:
            raise ValueError(
                f"it has {count} rows, and a spectrum needs at least {_LEAST_TRACE_ROWS}"
            )
        if rate is None:
            default = "s" if y_given or scale or carrier else None
            rate = sample_times.rate_of_times(header, chosen[TIME], rows, x_given, default)
        else:
            sample_times.check_given_rate(header, chosen[SIGNAL], rate)
        gain, meaning = _meaning(unit, scale, rabi_exponent)
        plausibility.require_readings(rows)
        if unit.kind == "phase":
            plausibility.require_unwrapped(rows, unit.factor)
        plausibility.check_trace(rows)
        series, factor = _series(unit, rows, rate)
        frequencies, psd = tabulate.of_trace(series, rate, nperseg)
        psd *= (gain * factor) ** 2
        if unit.kind == "phase":
            # A difference of phases is the frequency averaged over one sample.
            psd /= np.sinc(frequencies / rate) ** 2
        description = f"a trace of {unit.kind} in {spelt}, as {meaning}".replace(" of other", "", 1)
        return SpectralNoise(
            frequencies,
            psd,
            convention="one-sided",
            description=description,
            interpolation="linear",
        )


@contextmanager
def _errors_naming(path: object) -> Iterator[None]:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, got {type(path).__name__}")
    try:
        # What overflows is refused by SpectralNoise.
        with np.errstate(over="ignore", invalid="ignore"):
            yield
    except ValueError as error:
        raise ValueError(f"Cannot read {os.fspath(path)}: {error}") from None


def _checked_scale(scale: object, rabi_exponent: object) -> float | None:
    if scale is None:
        return None
    if rabi_exponent is not None:
        raise ValueError("scale and rabi_exponent each say what the noise means; pass only one")
    if (number := _checks.real_number("scale", scale)) == 0:
        raise ValueError("scale must not be zero")
    return number


def _checked_carrier(carrier: object, scale: object) -> float | None:
    if carrier is not None and scale is not None:
        raise ValueError("scale and carrier each say what the noise means; pass only one")
    return None if carrier is None else _checks.positive("carrier", carrier)


def _open(
    path: str | os.PathLike[str], lines: object, decimal: str | None, *, is_trace: bool
) -> DataTable:
    if decimal is not None:
        _checks.one_of("decimal", decimal, (".", ","))
    span = None
    if lines is not None:
        if not (isinstance(lines, list | tuple) and len(lines) == 2):
            raise TypeError(f"lines must be a pair (first, last), got {lines!r}")
        first = _checks.integer("lines[0]", lines[0], 1)
        span = first, _checks.integer("lines[1]", lines[1], first + 1)
    content = read_content(path)
    table: DataTable
    if isinstance(content, bytes):
        table = Sheet(TextLines(content), span, is_trace, decimal)
    elif span or decimal:
        raise ValueError("lines and decimal apply to text, but this is a NumPy file")
    else:
        table = ArrayTable(content)
    limit = MAX_TRACE_ROWS if is_trace else tabulate.MAX_ROWS
    if table.rows > limit + _SPARE_LINES:
        advice = LOAD_IT_YOURSELF if is_trace else "Average neighbouring rows first"
        raise ValueError(f"it has {table.rows} lines, past the limit of {limit} rows. {advice}")
    return table


def _without_zero_frequency(rows: ColumnValues) -> ColumnValues:
    (kept,) = np.nonzero(rows.columns[0])
    if len(kept) < 2:
        raise ValueError("it has fewer than two rows above 0 Hz")
    if len(kept) < len(rows.columns[0]):
        warn_of_zero_row(rows.place(int(np.argmin(np.abs(rows.columns[0])))))
    return ColumnValues([c[kept] for c in rows.columns], lambda row: rows.place(int(kept[row])))


def _ascending(rows: ColumnValues, psd: Array) -> tuple[Array, Array]:
    """Frequencies in increasing order, and the density at each."""
    frequencies, steps = rows.columns[0], np.diff(rows.columns[0])
    direction = 1 if np.sum(steps > 0) >= np.sum(steps < 0) else -1
    rows.require(
        direction * steps >= 0,
        "the frequency is out of order. Pick one sweep with lines=(first, last), or sort the rows "
        "and, where spans overlap, keep those of only one",
        first_row=1,
    )
    (repeats,) = np.nonzero((steps == 0) & (np.diff(psd) != 0))
    frequencies, psd = frequencies[::direction], psd[::direction]
    if len(repeats):
        frequencies = unrounded(frequencies)
        reading = (
            "The frequencies are read as evenly spaced ones that were rounded"
            if np.diff(frequencies).all()
            else "Their densities are averaged, as suits the joint of two spans"
        )
        _checks.warn(
            f"{rows.place(int(repeats[0]) + 1).capitalize()} repeats the frequency of the row "
            f"before with another value, as {len(repeats)} row(s) do in all. {reading}.",
            UserWarning,
        )
    distinct, first, counts = np.unique(frequencies, return_index=True, return_counts=True)
    return distinct, np.add.reduceat(psd, first) / counts


def _meaning(unit: Unit, scale: float | None, rabi_exponent: float | None) -> tuple[float, str]:
    """The factor from the base unit of a kind to b, and what b then is."""
    if scale is not None:
        return scale, f"a field of {scale:g} rad/s for each unit"
    if unit.kind in ("phase", "frequency"):
        if rabi_exponent is not None:
            raise ValueError(f"rabi_exponent applies to intensity noise, but this is {unit.kind}")
        return 2 * np.pi, "X = φ in rad" if unit.kind == "phase" else "a detuning in rad/s"
    if rabi_exponent is None:
        rabi_exponent = 0.5
        _checks.warn(
            f"{unit.kind.capitalize()} noise is read with Ω ∝ √intensity, as for one photon. Pass "
            "rabi_exponent=0.5 to confirm it, or 1 for two photons from one laser.",
            UserWarning,
        )
    exponent = _checks.positive("rabi_exponent", rabi_exponent)
    if unit.kind == "amplitude":
        return 2 * exponent, f"a relative amplitude δΩ/Ω = {2 * exponent:g}·δA/A"
    return exponent, f"a relative amplitude δΩ/Ω = {exponent:g}·δI/I"


def _series(unit: Unit, rows: ColumnValues, rate: float) -> tuple[Array, float]:
    """A series, and the factor that makes it a frequency in Hz or a relative intensity.

    The factor is left for the spectrum, since a scaled copy of the series would double the memory.
    """
    values = rows.columns.pop()
    if unit.kind == "intensity":
        mean = values.mean()
        rows.require(
            values > 0 if mean > 0 else values < 0, "the intensity is zero or changes sign"
        )
        return values, 1 / mean
    if unit.kind != "phase":
        return values, unit.factor
    return np.diff(values), unit.factor * rate / (2 * np.pi)
