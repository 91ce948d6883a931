"""What a header means: titles, units in prose, other quantities, and where advice leads."""

import datetime
import re
from pathlib import Path

import numpy as np
import pytest

import qfid_plugin as qf

from systems import PLUS, P

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

INPUTS = Path(__file__).with_name("inputs")
F = np.array([1e3, 1e4, 1e5, 1e6])
FALLING = np.array([4000.0, 500, 60, 20])
LEVELS = np.array([-90.0, -100, -110, -120])
PHASE = (2 * np.pi * F) ** 2 * 2 * 10 ** (LEVELS / 10)
SERIES = np.random.default_rng(2).normal(size=64)


@pytest.fixture
def write(tmp_path):
    def write(header, *columns, form=None):
        form = form or ",".join(["{}"] * len(columns))
        rows = (form.format(*row) for row in zip(*columns, strict=True))
        (tmp_path / "noise.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
        return tmp_path / "noise.csv"

    return write


def infidelity(noise, time):
    return qf.fidsolve(0 * P, PLUS, [0, time], (P, noise)).infidelity[-1]


@pytest.mark.parametrize(
    ("read", "name", "units", "time", "expected"),
    [
        (qf.read_spectrum, "title_noise_first.csv", "Hz^2/Hz", 1e-5, 1.7253e-2),
        (qf.read_spectrum, "title_phase_noise.csv", "dBc/Hz", 1e-6, 2.4376e-6),
        (qf.read_spectrum, "units_in_cells.csv", None, 1e-6, 2.4376e-6),
        (qf.read_trace, "phase_in_cycles.csv", None, 1e-3, 1.5685e-5),
        (qf.read_trace, "phase_in_cycles.right.csv", None, 1e-3, 1.5685e-5),
        (qf.read_trace, "time_in_mjd.txt", "Hz", 1e-3, 3.1713e-2),
        (qf.read_trace, "clock_time.csv", None, 1e-3, 3.1713e-2),
    ],
)
def test_files_that_were_misread(read, name, units, time, expected):
    assert infidelity(read(INPUTS / name, units=units), time) == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("order", [1, -1], ids=["ascending", "descending"])
@pytest.mark.parametrize("values", [FALLING, FALLING[::-1]], ids=["falling", "rising"])
@pytest.mark.parametrize(
    "title",
    [
        "# Frequency noise, blue laser",
        "Noise of the diode, measured by day",
        "% PSD (averaged), second run, cold cavity",
        "# Laser (blue), carrier at 80 MHz",
        "# Noise floor\n# Spectral density, new lock",
    ],
)
def test_a_title_names_no_columns(write, title, values, order):
    noise = qf.read_spectrum(write(title, F[::order], values[::order]), units="Hz^2/Hz")
    assert noise.frequencies == pytest.approx(F)
    assert noise.psd == pytest.approx(4 * np.pi**2 * values)


@pytest.mark.parametrize(
    "title", ["# Noise, frequency doubled laser", "# Noise (Hz^2/Hz), blue laser", "# Noise, diode"]
)
def test_the_numbers_settle_a_title_that_could_be_names(write, title):
    assert qf.read_spectrum(write(title, F, FALLING), units="Hz^2/Hz").frequencies[0] == 1e3
    with pytest.raises(ValueError, match="Pass columns"):
        qf.read_spectrum(write(title, FALLING, F), units="Hz^2/Hz")


def test_a_title_that_ends_in_the_axis_is_not_believed_against_the_numbers(write):
    with pytest.raises(ValueError, match="Pass columns"):
        qf.read_spectrum(write("# Noise density, frequency in kHz", F, FALLING), units="Hz^2/Hz")
    noise = qf.read_spectrum(write("# Phase noise, offset", F, LEVELS), units="dBc/Hz")
    assert noise.psd == pytest.approx(PHASE)


@pytest.mark.parametrize(
    ("name", "message"),
    [("Phase (ns)", "Convert the phase to radians"), ("Phase/2pi (rad)", "qualified by '/2pi'")],
)
def test_a_phase_in_another_unit_is_not_sent_to_scale(write, name, message):
    with pytest.raises(ValueError, match=message):
        qf.read_trace(write(f"t (s),{name}", range(64), SERIES))


@pytest.mark.parametrize("names", ["PSD,Frequency", "# S_nu,f", "y,Offset from carrier (Hz)"])
def test_plain_names_may_put_the_noise_first(write, names):
    assert qf.read_spectrum(write(names, FALLING, F), units="Hz^2/Hz").frequencies[0] == 1e3


@pytest.mark.parametrize("title", ["# Beat frequency, blue laser", "# Beat, time interval counter"])
def test_a_title_names_no_columns_of_a_trace(write, title):
    noise = qf.read_trace(write(title, np.arange(64) / 10, SERIES), units="Hz")
    assert noise.frequencies[-1] == pytest.approx(5)


def test_a_level_in_dbm_is_refused_by_name_and_no_density_is_suggested():
    with pytest.raises(ValueError, match="line 1: 'DBM' .dBm.") as error:
        qf.read_spectrum(INPUTS / "dbm_in_prose.txt")
    assert "dBc" not in str(error.value)
    with pytest.warns(UserWarning, match="offsets"), pytest.warns(UserWarning, match="dBm"):
        qf.read_spectrum(INPUTS / "dbm_in_prose.txt", units="dBc/Hz")


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("# the levels are dBm", "dBm"),
        ("# 100 averages, amplitude in dBuV, 20 °C", "dBuV"),
        ("# Unit = dBm/Hz", "dBm/Hz"),
        ("# all data rad^2/Hz", "rad^2/Hz"),
        ("# gain 20 dB, values as nV/sqrt(Hz)", "nV/sqrt(Hz)"),
        ("f,Level dBFS", "dBFS"),
        ("# values in watts", "watts"),
        ("# units=counts", "counts"),
        ("f,dBm level", "dBm"),
        ("f,Level (furlongs)", "furlongs"),
    ],
)
def test_a_unit_anywhere_in_the_header_is_seen(write, header, unit):
    path = write(header, F, LEVELS)
    with pytest.raises(ValueError, match=re.escape(repr(unit))):
        qf.read_spectrum(path)
    with pytest.warns(UserWarning, match=re.escape(repr(unit))):
        qf.read_spectrum(path, units="dBc/Hz")


def test_the_unit_of_a_setting_is_not_that_of_a_column(write):
    header = "# Carrier: -8 dBm\n# Reference level (dBm): -10\n# Channel A, span 10 MHz"
    assert qf.read_spectrum(write(header, F, LEVELS), units="dBc/Hz").psd == pytest.approx(PHASE)


@pytest.mark.parametrize("name", ["omega", "Angular frequency", "log f", "kHz offset", "Period"])
def test_hertz_is_not_assumed_against_the_name(write, name):
    with pytest.raises(ValueError, match="frequency|'log'"):
        qf.read_spectrum(write(f"{name},L", F, LEVELS), units="dBc/Hz")


def test_a_later_block_does_not_lose_the_unit_of_the_first(write):
    path = write("x-Unit,kHz\ny-Unit,dBc/Hz\n1,-50\n2,-50\nTrace two", F / 1e3, LEVELS)
    with pytest.raises(ValueError, match="line 1: 'kHz' may or may not"):
        qf.read_spectrum(path, lines=(6, 9), units="dBc/Hz")
    assert qf.read_spectrum(path, lines=(6, 9), units=("kHz", "dBc/Hz")).psd == pytest.approx(PHASE)


@pytest.mark.parametrize("units", [None, "dBc/Hz"])
@pytest.mark.parametrize(
    "header",
    [
        None,
        "Measurement: AM noise\nApplication: phase noise\nf (Hz),Trace (dBc/Hz)",
        "Trace Result,Amplitude\nf (Hz),Trace (dBc/Hz)",
        "Result=AM+PM\nf (Hz),Trace (dBc/Hz)",
        "# Phase noise\nf (Hz),Amplitude noise (dBc/Hz)",
        "f (Hz),SSB AM noise (dBc/Hz)",
    ],
)
def test_amplitude_noise_is_never_read_as_phase(write, header, units):
    path = write(header, F, LEVELS) if header else INPUTS / "am_trace.dat"
    with pytest.raises(ValueError, match="units='AM dBc/Hz'"):
        qf.read_spectrum(path, units=units)
    noise = qf.read_spectrum(path, units="AM dBc/Hz", rabi_exponent=0.5)
    # Both sidebands carry the amplitude's variance, and one photon's Ω follows the amplitude.
    assert noise.psd / 10 ** (LEVELS / 10) == pytest.approx(2)
    assert noise.description.startswith("amplitude noise")


@pytest.mark.parametrize(
    ("header", "units", "message"),
    [
        ("# AM noise, from the phase noise analyser", "dBc/Hz", "speaks of intensity"),
        ("# Phase noise and RIN", "dBc/Hz", "speaks of intensity"),
        ("# AM noise", "dBc/Hz", "speaks of intensity"),
        ("# two-sided PSD", "Hz^2/Hz", "two-sided"),
        ("f (Hz),log10 S (Hz^2/Hz)", "Hz^2/Hz", "qualified by 'log'"),
        ("f,Phase noise", "Hz^2/Hz", "'Phase noise' is read in"),
    ],
)
def test_units_against_the_words_of_a_header_warn(write, header, units, message):
    with pytest.warns(UserWarning, match=message):
        qf.read_spectrum(write(header, F, FALLING / 100), units=units)


def test_columns_against_the_names_warn(write):
    with pytest.warns(UserWarning, match="'Frequency' is read as the noise"):
        qf.read_spectrum(write("Frequency,y", F, FALLING), units="Hz^2/Hz", columns=(1, 0))


def test_charge_noise_takes_a_scale():
    with pytest.raises(ValueError, match=r"'ueV\^2/Hz' .* Pass scale") as error:
        qf.read_spectrum(INPUTS / "charge_noise.csv")
    assert "dBc" not in str(error.value)
    noise = qf.read_spectrum(INPUTS / "charge_noise.csv", scale=1.519e9)
    assert noise.psd == pytest.approx(1.519e9**2 / np.array([1, 100, 1e4]))


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("f (Hz),B (nT/√Hz)", 3),
        ("f (Hz),S V^2/Hz", 9),
        ("f (Hz),ASD nT Hz^-1/2", 3),
        ("f (Hz),Level (dBV/√Hz)", 20 * np.log10(3)),
        ("f (Hz),Flux noise (µΦ0²/Hz)", 9),
        ("f (Hz),Charge noise (1/Hz)", 9),
        ("f (Hz),S_y (1/Hz)", 9),
        ("# Fractional frequency noise\nf (Hz),PSD (dB/Hz)", 10 * np.log10(9)),
    ],
)
def test_any_other_density_asks_for_a_scale(write, header, value):
    path = write(header, F, [value] * 4)
    with pytest.raises(ValueError, match="[Pp]ass scale"):
        qf.read_spectrum(path)
    assert qf.read_spectrum(path, scale=-2).psd == pytest.approx(36)


@pytest.mark.parametrize("header", ["t (s),B (nT)", "t (s),Voltage / mV", "t,Fractional frequency"])
def test_any_other_trace_asks_for_a_scale(write, header):
    path = write(header, np.arange(64), SERIES)
    with pytest.raises(ValueError, match="scale"):
        qf.read_trace(path)
    expected = qf.SpectralNoise.from_trace(7 * SERIES, 1)
    assert qf.read_trace(path, scale=7).psd == pytest.approx(expected.psd)


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("f (Hz),L (dBc/Hz)", {}, "unit of phase"),
        ("f (Hz),Phase noise (V^2/Hz)", {}, "that of a phase"),
        ("f (Hz),P (dBm/Hz)", {}, "must be converted"),
        ("f (Hz),U (V)", {}, "density per hertz"),
        ("f (Hz),S", {}, "states no unit"),
        ("f (Hz),S (V^2/Hz)", {"rabi_exponent": 1}, "only one"),
        ("f (Hz),S (V^2/Hz)", {"scale": 0}, "must not be zero"),
        ("f (Hz),S", {"units": "V"}, "units: the noise takes"),
    ],
)
def test_where_a_scale_would_mislead(write, header, options, message):
    with pytest.raises(ValueError, match=message):
        qf.read_spectrum(write(header, F, np.ones(4)), **{"scale": 2} | options)


def test_a_scale_that_overrides_the_file_warns(write):
    with pytest.warns(UserWarning, match="stands for 6283.19 rad/s"):
        assert qf.read_spectrum(write("f,S (kHz^2/Hz)", F, F), scale=2).psd == pytest.approx(4 * F)
    with pytest.warns(UserWarning, match=r"labels the noise 'uT\^2/Hz'"):
        qf.read_spectrum(write("f,S (uT^2/Hz)", F, F), scale=2, units="nT^2/Hz")


PREFIXED = ["1 kHz", "10000 Hz", "0.1 MHz", "1 MHz"]


@pytest.mark.parametrize(
    "form", ["{},{} dBc/Hz", "{}, {} dBc/Hz", "{} {} dBc/Hz", '"{}";"{}dBc/Hz"', "{}\t{}\tdBc/Hz"]
)
def test_units_in_the_cells(write, form):
    assert qf.read_spectrum(write("", PREFIXED, LEVELS, form=form)).psd == pytest.approx(PHASE)


def test_units_in_columns_of_their_own(write):
    path = write("f;Unit;S;Unit", PREFIXED, ["2;Hz/√Hz", "2000;mHz/√Hz"] * 2, form="{};{}")
    path.write_text(path.read_text("utf-8").replace(" ", ";"), "utf-8")
    noise = qf.read_spectrum(path)
    assert noise.frequencies == pytest.approx(F)
    assert noise.psd == pytest.approx(16 * np.pi**2)


@pytest.mark.parametrize("header", ["", "t,y,RBW", "Date,2025-03-04,10:00:00\n# over two days"])
def test_a_setting_in_every_row_is_not_the_signal(write, header):
    noise = qf.read_trace(write(header, range(64), SERIES, ["30 Hz"] * 64), units="Hz")
    assert noise.psd == pytest.approx(qf.SpectralNoise.from_trace(2 * np.pi * SERIES, 1).psd)


def test_units_in_the_cells_pick_the_columns(write):
    path = write("", range(4), [f"{level} dBc/Hz" for level in LEVELS], PREFIXED)
    assert qf.read_spectrum(path).psd == pytest.approx(PHASE)


def test_units_in_the_cells_must_agree(write):
    with pytest.raises(ValueError, match="line 2: 'low,-9 dBc/Hz' is neither"):
        qf.read_spectrum(write("f,L", ["low", *PREFIXED], ["-9 dBc/Hz"] * 5))
    with pytest.raises(ValueError, match="line 4: the noise is in 'dBm'"):
        qf.read_spectrum(write("f,L", PREFIXED, ["-9 dBc/Hz"] * 2 + ["-9 dBm"] * 2))
    with pytest.raises(ValueError, match="line 2 gives the frequency in 'kHz', but line 1"):
        qf.read_spectrum(write("f (Hz),L (dBc/Hz)", PREFIXED, LEVELS))


@pytest.mark.parametrize(
    "header",
    [
        "Trace Result,FM\nx-Unit,Hz\ny-Unit,dBc/Hz",
        "Trace Result,Baseband\nx-Unit,Hz\ny-Unit,dBc/Hz",
        "# Measurement: Frequency Noise\nOffset (Hz),Level (dBc/Hz)",
        "Offset (Hz),Voltage noise (dBc/Hz)",
    ],
)
def test_an_analysers_other_results_are_not_phase_noise(write, header):
    with pytest.raises(ValueError, match="the trace is .* export frequency noise in Hz"):
        qf.read_spectrum(write(header, F, LEVELS))
    with pytest.warns(UserWarning, match="the trace is"):
        assert qf.read_spectrum(write(header, F, LEVELS), units="dBc/Hz").psd == pytest.approx(
            PHASE
        )


@pytest.mark.parametrize(
    "header", ["# Frequency noise of the blue laser", "Measurement,FM\nOffset,L(f)"]
)
def test_frequency_noise_may_be_given_as_phase_noise(write, header):
    assert qf.read_spectrum(write(header, F, LEVELS), units="dBc/Hz").psd == pytest.approx(PHASE)


@pytest.mark.parametrize("name", ["Noise floor (dBc/Hz)", "Shot noise (dBc/Hz)"])
def test_a_floor_is_not_taken_for_the_measurement(write, name):
    path = write(f"Offset (Hz),Trace 1 (dBc/Hz),{name}", F, LEVELS, LEVELS - 40)
    with pytest.raises(ValueError, match="Pass columns"):
        qf.read_spectrum(path)
    assert qf.read_spectrum(path, columns=(0, "Trace 1")).psd == pytest.approx(PHASE)


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("Time (s),Beat (Hz)", {"units": "Hz^2/Hz"}, "Use read_trace"),
        ("bin,PSD", {"units": "Hz^2/Hz"}, "counts the rows"),
        ("# first column: khz", {"units": "Hz^2/Hz"}, "'khz' may or may not"),
        ("# bilateral\nf (Hz),S (Hz^2/Hz)", {}, "one-sided"),
        ("Angular frequency (kHz),S (Hz^2/Hz)", {}, "counts cycles"),
        ("f (Hz),S (Vpk/rtHz)", {"scale": 1}, "rms density"),
    ],
)
def test_columns_that_are_not_what_a_spectrum_needs(write, header, options, message):
    with pytest.raises(ValueError, match=message):
        qf.read_spectrum(write(header, F, FALLING), **options)


@pytest.mark.parametrize(
    ("header", "plain"),
    [
        ("timeMs,phaseDeg", "t (ms),phase (deg)"),
        ("ElapsedMinutes,BeatMHz", "t (min),beat (MHz)"),
        ("# time is in min\n# phase in revolutions", "t (min),phase (cycles)"),
    ],
)
def test_more_ways_to_state_a_unit(write, header, plain):
    found, expected = (qf.read_trace(write(h, range(64), SERIES / 20)) for h in (header, plain))
    assert found.frequencies == pytest.approx(expected.frequencies)
    assert found.psd == pytest.approx(expected.psd)


def test_a_phase_in_units_of_pi_is_not_in_radians(write):
    with pytest.warns(UserWarning, match="units of 2 pi"):
        qf.read_trace(write("# phase in units of 2 pi", range(64), SERIES / 20), units="rad")


@pytest.mark.parametrize(
    "header",
    [
        "# dt = 1 ms",
        "Sample Interval,1e-3\nX,CH1",
        "X,CH1,Start,Increment,\nSequence,Volt,-1e-2,1e-3",
    ],
)
def test_row_numbers_are_not_seconds_if_the_header_gives_their_spacing(write, header):
    path = write(header, range(64), SERIES)
    with pytest.raises(ValueError, match="pass sample_rate and columns"):
        qf.read_trace(path, scale=1)
    assert qf.read_trace(path, scale=1, sample_rate=1e3, columns=1).frequencies[-1] == 500


def test_a_stated_interval_is_compared_with_sample_rate(write):
    path = write("# Sample interval: 1e-3 s", SERIES)
    assert qf.read_trace(path, units="Hz", sample_rate=1e3).frequencies[-1] == 500
    with pytest.warns(UserWarning, match="sample interval of 1e-3 s"):
        qf.read_trace(path, units="Hz", sample_rate=1)


@pytest.mark.parametrize(
    ("frequencies", "levels", "message"),
    [
        (F, -LEVELS, "minus sign"),
        (F, 10 ** (LEVELS / 10), "linear"),
        (F + 6.8e9, LEVELS, "offsets from the carrier"),
    ],
)
def test_a_spectrum_that_cannot_be_in_dbc_warns(write, frequencies, levels, message):
    with pytest.warns(UserWarning, match=message):
        qf.read_spectrum(write("f (Hz),L (dBc/Hz)", frequencies, levels))


def test_a_free_running_laser_may_pass_0_dbc(write):
    noise = qf.read_spectrum(write("f (Hz),L (dBc/Hz)", F / 1e5, LEVELS + 130))
    assert noise.psd == pytest.approx(1e3 * PHASE)


def test_readings_that_are_no_noise(write):
    def read(values):
        return qf.read_trace(write("t (s),Beat (Hz)", range(64), values))

    with pytest.raises(ValueError, match=r"line 32: 9.9e37"):
        read(np.where(np.arange(64) == 30, 9.91e37, SERIES))
    with pytest.warns(UserWarning, match="usual step at line 3[23]"):
        read(np.where(np.arange(64) == 30, 0, 8e7 + SERIES))
    with pytest.warns(UserWarning, match="rounded to 0.062"):
        read([f"429228004229873.{int(500 + 100 * value):04d}" for value in SERIES])


@pytest.mark.parametrize(
    "form", ["%Y%m%dT%H%M%S", "%Y%m%d_%H%M%S.%fZ", "%Y%m%d %H:%M:%S", "%Y-%m-%d_%H-%M-%S"]
)
def test_compact_stamps(write, form):
    start = datetime.datetime(2024, 12, 31, 23, 50)
    stamps = [(start + datetime.timedelta(seconds=20 * n)).strftime(form) for n in range(64)]
    assert qf.read_trace(write("Time,Beat (Hz)", stamps, SERIES)).frequencies[-1] == 1 / 40
