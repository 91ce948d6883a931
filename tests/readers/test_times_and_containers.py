"""Times in every usual form, compressed and NumPy files, and files of many blocks."""

import bz2
import gzip
import io
import lzma
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pytest

import qfid_plugin as qf
from qfid_plugin.readers import containers

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BEAT = np.round(2e7 + 50 * np.random.default_rng(3).normal(size=40), 2)
SECONDS = 2.0 * np.arange(40)
EXPECTED = qf.SpectralNoise.from_trace(2 * np.pi * BEAT, 0.5)
# The record crosses midnight into a day that is also a month's number.
STAMPS = [datetime(2025, 3, 4, 23, 59, 20, 250_000) + timedelta(seconds=s) for s in SECONDS]


@pytest.fixture
def write(tmp_path):
    def write(content):
        (tmp_path / "noise").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "noise"

    return write


def table(header, times, form="{},{}", values=BEAT):
    return "\n".join([header, *(form.format(*row) for row in zip(times, values, strict=False))])


def assert_is_the_beat(noise):
    assert noise.frequencies == pytest.approx(EXPECTED.frequencies, rel=1e-5)
    assert noise.psd == pytest.approx(EXPECTED.psd, rel=1e-5)


@pytest.mark.parametrize(
    ("header", "origin", "unit"),
    [
        ("MJD,Beat (Hz)", 60000, 86400),
        ("MJD(UTC),Beat (Hz)", 60000, 86400),
        ("Modified Julian Date,Beat (Hz)", 60000, 86400),
        ("Time [JD],Beat (Hz)", 2460000.5, 86400),
        ("t (d),Beat (Hz)", 0, 86400),
        ("time_days,Beat (Hz)", 0, 86400),
        ("# Time in hours\n# Beat in Hz", 0, 3600),
        ("Minutes,Beat (Hz)", 0, 60),
        ("Time (microseconds),Beat (Hz)", 0, 1e-6),
        ("Unix time (s),Beat (Hz)", 1.7e9, 1),
    ],
)
def test_times_in_other_units(write, header, origin, unit):
    assert_is_the_beat(qf.read_trace(write(table(header, origin + SECONDS / unit))))


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Time,Beat (Hz)", "{:%Y-%m-%dT%H:%M:%S.%fZ},{}"),
        ("Time,Beat (Hz)", "{:%Y/%m/%d %H:%M:%S}, {}"),
        ("Time,Beat (Hz)", '"{:%m/%d/%Y %I:%M:%S %p}",{}'),
        ("Time,Beat (Hz)", "{:%d/%m/%y %H:%M:%S},{}"),
        ("Time,Beat (Hz)", "{:%d %b %Y %H:%M:%S},{}"),
        ("Time,Beat (Hz)", "{:%H:%M:%S.%f},{}"),
        ("Time,Beat (Hz)", "{:%a %b %d %H:%M:%S %Y},{}"),
        ("Time;Beat (Hz)", "{:%d.%m.%Y %H:%M:%S,%f};{}"),
        ("Date\tTime\tBeat (Hz)", "{:%d.%m.%Y\t%H:%M:%S}\t{}"),
        ("# Time  Beat (Hz)", "{:%Y-%m-%d %H:%M:%S} {}"),
        ("Beat (Hz),Time,T (K)", "{1},{0:%Y-%m-%d %H:%M:%S},293.1"),
    ],
)
def test_clock_stamps(write, header, form):
    assert_is_the_beat(qf.read_trace(write(table(header, STAMPS, form))))


def test_a_change_to_summer_time_is_no_gap(write):
    stamps = [f"{stamp:%Y-%m-%dT%H:%M:%S}+01:00" for stamp in STAMPS[:30]]
    stamps += [f"{stamp + timedelta(hours=1):%Y-%m-%dT%H:%M:%S}+02:00" for stamp in STAMPS[30:]]
    assert_is_the_beat(qf.read_trace(write(table("Time,Beat (Hz)", stamps))))


def test_a_missing_day_is_a_gap_and_the_advice_warns_of_it(write):
    stamps = STAMPS[:30] + [stamp + timedelta(days=1) for stamp in STAMPS[30:]]
    path = write(table("Time,Beat (Hz)", stamps))
    with pytest.raises(ValueError, match="line 32: the time step differs"):
        qf.read_trace(path)
    with pytest.warns(UserWarning, match="its times give"):
        qf.read_trace(path, sample_rate=0.5)


def test_coarse_or_unknown_stamps_take_a_sample_rate(write):
    for form in ("{:%Y-%m-%d %H:%M},{}", "{:%A_at_%Hh%M},{}"):
        path = write(table("Time,Beat (Hz)", STAMPS, form))
        with pytest.raises(ValueError, match="sample_rate"):
            qf.read_trace(path)
        assert_is_the_beat(qf.read_trace(path, sample_rate=0.5))


@pytest.mark.parametrize(
    ("header", "times", "message"),
    [
        ("# Sample rate: 10 Hz", SECONDS, "line 1 states a sample rate of 10 Hz"),
        ("t (ms),Beat", SECONDS, "its times give 500 Hz"),
        ("", np.delete(np.arange(41), 20), "gaps"),
    ],
)
def test_a_sample_rate_that_overrides_the_file_warns(write, header, times, message):
    with pytest.warns(UserWarning, match=message):
        qf.read_trace(write(table(header, times)), units="Hz", sample_rate=0.5, columns=1)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("Sample number,Beat", "counts the rows"),
        ("Day number,Beat", "counts the rows"),
        ("Date,Beat", "no unit for the time"),
        ("# the first column is MJD", "'MJD' may or may not"),
        ("t (weeks),Beat", "'weeks' is not a known unit"),
    ],
)
def test_seconds_are_not_assumed_against_the_header(write, header, message):
    with pytest.raises(ValueError, match=message):
        qf.read_trace(write(table(header, SECONDS)), units="Hz")


def test_unlabelled_times_that_look_like_dates_warn(write):
    path = write(table("", 60000 + SECONDS / 86400))
    with pytest.warns(UserWarning, match="modified Julian date"):
        qf.read_trace(path, units="Hz")
    assert_is_the_beat(qf.read_trace(path, units=("MJD", "Hz")))


@pytest.mark.parametrize("cell", ["NaN", "", "#DIV/0!", "about 5"])
def test_a_damaged_first_row_with_a_stamp_is_no_header(write, cell):
    with pytest.raises(ValueError, match="line 2: .* neither a header nor a whole row"):
        qf.read_trace(write(table("Time,Beat (Hz)", STAMPS, values=[cell, *BEAT[1:]])))


@pytest.mark.parametrize("header", ["", "t (s),Beat"])
def test_times_beside_unreadable_values_are_not_read_as_the_values(write, header):
    path = write(table(header, SECONDS, "{},({})"))
    for options in ({}, {"sample_rate": 1}):
        with pytest.raises(ValueError, match="line 2 has a time, but no plain number"):
            qf.read_trace(path, units="Hz", **options)


def test_a_constant_trace_warns(write):
    with pytest.warns(UserWarning, match="Every value of the trace is 4"):
        qf.read_trace(write(table("t (s),f (Hz)", SECONDS, values=[4] * 40)))


def test_one_column_of_decimal_commas_is_not_two_columns(write):
    path = write("\n".join(f"{value:.2f}".replace(".", ",") for value in BEAT))
    with pytest.raises(ValueError, match="one number or two"):
        qf.read_trace(path, units="Hz", sample_rate=0.5, columns=0)
    assert_is_the_beat(qf.read_trace(path, units="Hz", sample_rate=0.5, decimal=","))


TEXT = table("t (s),Beat (Hz)", SECONDS).encode()


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def saved(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


NAMED = np.rec.fromarrays([BEAT, 1e3 * SECONDS], names=["beat_Hz", "t_ms"])
DATED = np.rec.fromarrays([np.array(STAMPS, "datetime64[ms]"), BEAT], names=["time", "beat_Hz"])
PACKED = {
    "gzip": (gzip.compress(TEXT), {}),
    "bzip2": (bz2.compress(TEXT, 5), {}),
    "xz": (lzma.compress(TEXT, preset=0), {}),
    "zip": (zipped({"run/": b"", "run/a.csv": TEXT, "__MACOSX/run/._a.csv": b"\0"}), {}),
    "columns": (saved(np.c_[SECONDS, BEAT]), {"units": "Hz"}),
    "rows": (saved([SECONDS, BEAT]), {"units": "Hz"}),
    "series": (gzip.compress(saved(BEAT)), {"units": "Hz", "sample_rate": 0.5}),
    "fields": (zipped({"arr_0.npy": saved(NAMED)}), {}),
    "datetimes": (saved(DATED), {}),
}


@pytest.mark.parametrize(("content", "options"), PACKED.values(), ids=PACKED)
def test_containers(write, content, options):
    assert_is_the_beat(qf.read_trace(write(content), **options))


def test_a_spectrum_in_a_numpy_file(write):
    path = write(saved([[0, np.nan], [1, 3], [10, 2], [100, 1]]))
    with pytest.warns(UserWarning, match="Row 0 was left out"):
        assert qf.read_spectrum(path, units="(rad/s)^2/Hz").psd == pytest.approx([3, 2, 1])


REFUSED = {
    "cut short": (gzip.compress(TEXT)[:-20], "cannot be unpacked.*SpectralNoise"),
    "two files": (zipped({"a.csv": TEXT, "b.csv": TEXT}), "2 files.*a.csv.*SpectralNoise"),
    "xlsx": (zipped({"[Content_Types].xml": b""}), "spreadsheet.*SpectralNoise"),
    "hdf5": (b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5.*SpectralNoise"),
    "binary": (BEAT.tobytes() + bytes(99), "not a text file.*SpectralNoise"),
    "objects": (saved(np.array([None, 1])), "Python objects.*SpectralNoise"),
    "complex": (saved(1j * BEAT), "complex128, not real"),
    "cube": (saved(np.ones((20, 2, 2))), "must be a table"),
    "empty": (saved(np.ones((0, 2))), "must be a table"),
    "nan": (saved(np.c_[SECONDS, np.where(SECONDS == 6, np.nan, BEAT)]), "row 3: .* not a finite"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_other_containers(write, content, message):
    with pytest.raises(ValueError, match=message):
        qf.read_trace(write(content), units="Hz")


def test_the_size_limit_applies_to_what_is_unpacked(write, monkeypatch):
    monkeypatch.setattr(containers, "MAX_BYTES", 10_000)
    for content in (gzip.compress(100 * TEXT), zipped({"a.csv": 100 * TEXT})):
        with pytest.raises(ValueError, match="more than the limit"):
            qf.read_trace(write(content))


def test_too_many_rows_are_refused(write):
    with pytest.raises(ValueError, match="past the limit of 1048576 rows"):
        qf.read_spectrum(write(b"1,2\n" * 1_100_000), units="Hz^2/Hz")


LONG = np.round(np.random.default_rng(5).normal(0, 1e3, 20_000), 2)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["{},{}", "{:9} {:12} # ok\n", '"{}" ;"{}";', "{} s,{} Hz"])
def test_a_file_of_several_blocks_keeps_every_row_and_its_line(write, form):
    text = table("Trace", range(len(LONG)), form, LONG)
    expected = qf.SpectralNoise.from_trace(2 * np.pi * LONG, 1)
    assert qf.read_trace(write(text), units="Hz").psd == pytest.approx(expected.psd)
    lines = text.split("\n")
    index = next(i for i, line in enumerate(lines) if "19000" in line)
    for damage, message in (("19000.5", "the time step"), ("19o00", "'19o00.*' is not a number")):
        damaged = [*lines[:index], lines[index].replace("19000", damage), *lines[index + 1 :]]
        with pytest.raises(ValueError, match=f"line {index + 1}: {message}"):
            qf.read_trace(write("\n".join(damaged)), units="Hz")
