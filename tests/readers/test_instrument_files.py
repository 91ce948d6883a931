"""Dropouts, units of single columns, time errors, joined spans, clock times and wraps."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import qfid_plugin as qf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

INPUTS = Path(__file__).with_name("inputs")
F = [200, 400, 600]
SERIES = np.random.default_rng(2).normal(size=48)
ROWS = np.arange(48)


@pytest.fixture
def write(tmp_path):
    def write(header, *columns):
        rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
        (tmp_path / "noise.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
        return tmp_path / "noise.csv"

    return write


def at(noise, f):
    return noise.spectrum(f, convention="one-sided")


def test_many_dropouts_warn_as_one_does():
    with pytest.warns(UserWarning, match="line 1[23].* dropout"):
        qf.read_trace(INPUTS / "magnetometer_gap.csv", scale=176.0, lines=(2, 26))
    with pytest.warns(UserWarning, match="dropout"):
        qf.read_trace(INPUTS / "magnetometer_gap.csv", scale=176.0)
    whole = qf.read_trace(INPUTS / "magnetometer_gap.right.csv", scale=176.0)
    assert at(whole, 0.1) == pytest.approx(110.8, rel=2e-3)


@pytest.mark.parametrize("gaps", [ROWS % 3 == 0, ROWS < 30, ROWS == 47])
@pytest.mark.parametrize("mark", [-999, 1e30])
def test_dropouts_of_any_pattern_warn(write, gaps, mark):
    with pytest.warns(UserWarning, match="dropout"):
        qf.read_trace(write("t (s),B (nT)", ROWS, np.where(gaps, mark, 50 + 5 * SERIES)), scale=1)


def test_a_coarse_converter_is_no_dropout(write):
    values = 0.1 * np.round(SERIES / 3 + 7)
    assert qf.read_trace(write("t (s),U (V)", ROWS, values), scale=1).psd.any()


def test_each_display_has_its_own_name_and_unit():
    noise = qf.read_spectrum(INPUTS / "two_displays.txt", scale=1e6, columns=(0, "Display 1"))
    assert at(noise, 200) == pytest.approx(25)
    mixed = INPUTS / "two_displays_mixed_units.txt"
    assert at(qf.read_spectrum(mixed, scale=1e6, columns=(0, 1)), 200) == pytest.approx(0.09)
    for units in (None, "Vpk/rtHz"):
        with pytest.raises(ValueError, match="'Vpk/rtHz' is a peak value"):
            qf.read_spectrum(mixed, scale=1e6, columns=(0, 2), units=units)


@pytest.mark.parametrize(
    "header",
    [
        '# Unit: "Hz/rtHz" "kHz/rtHz"',
        "y-Unit,Hz/rtHz,kHz/rtHz",
        "# A unit: Hz/rtHz\n# B unit: kHz/rtHz",
        "# A noise in Hz/rtHz, B in kHz/rtHz",
    ],
)
def test_the_first_unit_in_a_header_is_not_that_of_every_column(write, header):
    path = write(f"# Offset in Hz\n{header}", F, [1.0] * 3, [2.0] * 3)
    with pytest.raises(ValueError, match="'Hz/rtHz' or 'kHz/rtHz' may or may not"):
        qf.read_spectrum(path, columns=(0, 2))
    noise = qf.read_spectrum(path, columns=(0, 2), units="kHz/rtHz")
    assert noise.psd == pytest.approx((2 * np.pi * 2e3) ** 2)


@pytest.mark.parametrize("header", ["# Units: Hz, rad", "# frequency in Hz\nt,frequency,field"])
def test_nor_is_it_in_a_trace(write, header):
    with pytest.raises(ValueError, match="may or may not"):
        qf.read_trace(write(f"# time in s\n{header}", ROWS, SERIES, SERIES), columns=(0, 2))


def test_a_columns_own_unit_is_compared_with_the_entry(write):
    with pytest.raises(ValueError, match="in 'V/rtHz', but line 2 gives it in 'mV/rtHz'"):
        qf.read_spectrum(write("y-Unit,V/rtHz\nf (Hz),S (mV/rtHz)", F, F), scale=1)
    noise = qf.read_spectrum(write("y-Unit,Vrms/rtHz\nf (Hz),S (V/√Hz)", F, [2] * 3), scale=1)
    assert noise.psd == pytest.approx(4)


@pytest.mark.parametrize("unit", ["Vpk/rtHz", "VPK/rtHz", "mVp-p/√Hz", "Vp^2/Hz", "A_peak/rtHz"])
def test_a_peak_density_is_refused_wherever_its_unit_is_given(write, unit):
    with pytest.raises(ValueError, match="peak value.* convert the numbers to rms"):
        qf.read_spectrum(INPUTS / "no_header.txt", units=unit, scale=1e6)
    with pytest.raises(ValueError, match="peak value.* convert the numbers to rms"):
        qf.read_spectrum(write(f"f (Hz),S ({unit})", F, F), scale=1e6)


@pytest.mark.parametrize("unit", ["log V^2/Hz", "two-sided V^2/Hz"])
def test_units_is_checked_as_a_header_is(unit):
    with pytest.raises(ValueError, match="qualified by"):
        qf.read_spectrum(INPUTS / "no_header.txt", units=unit, scale=1)


@pytest.mark.parametrize("options", [{}, {"units": "rad"}, {"scale": 1e10}])
def test_a_phase_in_seconds_asks_for_the_carrier(options):
    with pytest.raises(ValueError, match="carrier, the frequency in Hz"):
        qf.read_trace(INPUTS / "time_error.txt", sample_rate=1, **options)


def test_a_time_error_and_its_carrier_are_a_phase():
    noise = qf.read_trace(INPUTS / "time_error.txt", sample_rate=1, carrier=1e10)
    assert at(noise, 0.05) == pytest.approx(5.52e-3, rel=2e-3)
    in_radians = qf.read_trace(INPUTS / "time_error.right.txt", sample_rate=1)
    assert noise.psd == pytest.approx(in_radians.psd, rel=1e-4)
    with pytest.raises(ValueError, match="carrier applies to a phase in seconds"):
        qf.read_trace(INPUTS / "time_error.right.txt", sample_rate=1, carrier=1e10)
    with pytest.raises(ValueError, match="only one"):
        qf.read_trace(INPUTS / "time_error.txt", sample_rate=1, carrier=1e10, scale=1)


@pytest.mark.parametrize(
    ("header", "units"),
    [
        ("Time (s),Phase (ns)", None),
        ("Time (s),Time error (ns)", None),
        ("Time (s),x (ns)", None),
        ("# time in s\n# phase in ns", None),
        ("# phase data, unit: ns", ("s", "ns")),
        ("", "ns"),
    ],
)
def test_other_ways_to_give_a_time_error(write, header, units):
    path = write(header, ROWS, SERIES)
    with pytest.raises(ValueError, match="carrier"):
        qf.read_trace(path)
    with pytest.warns(UserWarning, match="mentions") if "unit:" in header else nullcontext():
        noise = qf.read_trace(path, carrier=1e7, units=units)
    expected = qf.read_trace(write("t (s),phase (cycles)", ROWS, SERIES / 100))
    assert noise.psd == pytest.approx(expected.psd)


def test_a_time_error_is_not_the_time(write):
    noise = qf.read_trace(write("Time error (ns),Time (s)", SERIES, ROWS), carrier=1e7)
    assert noise.frequencies[-1] == pytest.approx(0.5)


def test_a_spectrum_of_timing_jitter_takes_a_carrier(write):
    path = write("f (Hz),S_x (fs/√Hz)", F, [3] * 3)
    with pytest.raises(ValueError, match="carrier"):
        qf.read_spectrum(path)
    expected = (2 * np.pi * 200 * 2 * np.pi * 1e10 * 3e-15) ** 2
    assert at(qf.read_spectrum(path, carrier=1e10), 200) == pytest.approx(expected)


def test_a_frequency_that_two_spans_share_is_averaged():
    with pytest.warns(UserWarning, match="Line 5 repeats the frequency.* averaged"):
        noise = qf.read_spectrum(INPUTS / "stitched_spans.csv")
    assert noise.frequencies.tolist() == [10, 30, 100, 300, 1000]
    assert noise.psd / (2 * np.pi) ** 2 == pytest.approx([1600, 484, (144 + 12.6**2) / 2, 49, 16])


@pytest.mark.parametrize(
    ("start", "step", "date"), [(36000, 60, ""), (0, 60, ""), (86000, 10, ""), (9, 60, "20250304")]
)
def test_bare_clock_times_are_refused_with_advice_that_works(write, start, step, date):
    seconds = (start + step * ROWS) % 86400
    stamps = [f"{date}{s // 3600:02d}{s // 60 % 60:02d}{s % 60:02d}" for s in seconds]
    path = write("Time,Beat (Hz)", stamps, SERIES)
    with pytest.raises(ValueError, match=f"HHMMSS.* sample_rate={1 / step:.6g}"):
        qf.read_trace(path, units="Hz")
    noise = qf.read_trace(path, sample_rate=1 / step, columns=1)
    assert noise.frequencies[-1] == pytest.approx(0.5 / step)


@pytest.mark.parametrize(("name", "start"), [("Time", 0), ("Time (s)", 100_000)])
def test_seconds_are_not_taken_for_clock_times(write, name, start):
    noise = qf.read_trace(write(f"{name},Beat", start + 100 * ROWS, SERIES), units="Hz")
    assert noise.frequencies[-1] == pytest.approx(0.005)


@pytest.mark.parametrize("name", ["tms", "timeus", "tmilli", "ms_since_start", "tmin"])
def test_a_unit_run_into_the_name_is_not_overlooked(write, name):
    path = write(f"{name},beat", ROWS, SERIES)
    with pytest.raises(ValueError, match=f"its name '{name}' has"):
        qf.read_trace(path, units="Hz")
    assert qf.read_trace(path, units=("ms", "Hz")).frequencies[-1] == pytest.approx(500)


def test_a_name_of_one_letter_is_no_prefix(write):
    found, expected = (
        qf.read_trace(write(f"t (s),{name} (rad)", ROWS, SERIES / 9)) for name in ("p", "phase")
    )
    assert found == expected


@pytest.mark.parametrize("drift", [0.02, 0.3, -1.0])
@pytest.mark.parametrize(("unit", "half_turn"), [("rad", np.pi), ("deg", 180)])
def test_a_phase_wrapped_modulo_pi_is_refused(write, drift, unit, half_turn):
    phase = (2.8 + drift * ROWS + SERIES / 20) % np.pi * half_turn / np.pi
    with pytest.raises(ValueError, match=r"line \d+: the phase seems wrapped modulo π\."):
        qf.read_trace(write(f"t (s),phase ({unit})", ROWS, phase))


def test_white_phase_noise_that_spans_pi_is_not_wrapped(write):
    path = write("t (s),phase (rad)", ROWS, 3.1 * SERIES / np.ptp(SERIES))
    assert qf.read_trace(path).psd.all()
