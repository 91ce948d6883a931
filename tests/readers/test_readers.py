import re

import numpy as np
import pytest

import qfid_plugin as qf
from qfid_plugin.readers import containers

from systems import PLUS, P

F = np.array([10, 100, 1000, 12500.5, 1e6])
L = np.array([-60.5, -72.25, -80.125, -91, -110.5])
PHASE = (2 * np.pi * F) ** 2 * 2 * 10 ** (L / 10)
HEAD = "Offset (Hz),Phase noise (dBc/Hz)\n"


def rows(form="{f},{l}\n", scale=1):
    return "".join(
        form.format(f=f / scale, l=level, i=i)
        for i, (f, level) in enumerate(zip(F, L, strict=True))
    )


CLEAN = HEAD + rows()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
ANALYSER = (
    "Type;Analyser;\nDate;1.Jan 2020;\nCarrier;80000000.000000;Hz\nSweep;1;\nStart;10.000000;Hz\n"
    "Stop;1000.000000;Hz\nSweep;2;\nAM Rejection;OFF;\nWindow;1;Phase Noise\nx-Unit;Hz;\n"
    "y-Unit;dBc/Hz;\nValues;5;\n" + rows("{f:.6f};{l:.6f};\n")
)


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "noise.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


SAME = {
    "clean": CLEAN,
    "analyser": ANALYSER,
    "analyser in kHz": ANALYSER.split("x-Unit")[0]
    + "x-Unit;kHz\ny-Unit;dBc/Hz\n"
    + rows("{f};{l}\n", 1e3),
    "long header": "".join(f"Setting {i};{i};\n" for i in range(3000)) + ANALYSER,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "code page": ("Mesuré à 20 °C\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "thousands": EUROPEAN.replace("12500,5", "12.500,5"),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "aligned": "Offset (Hz) Phase noise (dBc/Hz)\n" + rows("  {f:12}  {l:9}\n"),
    "comments": "# f [Hz]  L(f) [dBc/Hz]\n" + rows("{f} {l} # fine\n% more\n"),
    "title and empty rows": "Laser 2,,\n,,\n\n" + CLEAN.replace("\n", ",\n,,\n"),
    "units row": "Offset,Noise\nkHz,dBc/Hz\n" + rows(scale=1e3),
    "MHz": "f / MHz,L / dBc/Hz\n" + rows(scale=1e6),
    "underscores": "freq_kHz,noise_dBc_Hz\n" + rows(scale=1e3),
    "prose": "# Offset in kHz\n# Phase noise in dBc/Hz\n# RBW: 3 Hz\n" + rows(scale=1e3),
    "extra columns": "n,Noise (dBc/Hz),Note,T (K),Offset (Hz)\n" + rows("{i},{l},ok,293.1,{f}\n"),
    "descending": HEAD + "".join(reversed(rows().splitlines(keepends=True))),
    "sparse extra column": CLEAN.replace("Hz)\n", "Hz),Spur (dBc)\n").replace("25\n", "25,-9\n", 1),
    "repeated row": CLEAN + "1e6,-110.5",
    "typographic minus": CLEAN.replace("-", "\u2212"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_spelling_of_a_file_reads_the_same(write, content):
    noise = qf.read_spectrum(write(content))
    assert noise.frequencies == pytest.approx(F, rel=1e-12)
    assert noise.psd == pytest.approx(PHASE, rel=1e-12)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEAD + "0,3\n" + rows(), "Line 2 .* 0 Hz"),
        (HEAD + "0.0,-inf\n" + rows(), "Line 2 .* 0 Hz"),
        (CLEAN + "End of data\n", "Line 7"),
    ],
)
def test_what_is_left_out_is_named(write, content, message):
    with pytest.warns(UserWarning, match=message):
        assert qf.read_spectrum(write(content)).psd == pytest.approx(PHASE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (rows(), "states no unit"),
        ("f,L (dBc/Hz)\n" + rows(), "no unit for the frequency"),
        (CLEAN.replace("dBc/Hz", "dBm"), "line 1: 'dBm' is not a known unit"),
        (CLEAN.replace("(Hz)", "(mhz)"), "line 1: 'mhz'"),
        (CLEAN.replace("dBc/Hz", "Hz/?Hz"), "line 1: .* not a known unit"),
        (CLEAN.replace("Phase noise", "RIN"), "line 1: .* speaks of intensity"),
        (CLEAN.replace("dBc", "dB"), "line 1: .* speaks of phase"),
        (CLEAN.replace("dBc", "rad^2"), "line 2: the noise is negative"),
        (CLEAN.replace("-60.5", "n/a"), "line 2"),
        (CLEAN.replace("10.0,", "about 10,", 1), "line 2"),
        (CLEAN.replace("10.0,", "low,", 1), "line 2"),
        (CLEAN.replace("-80.125", "NaN"), "line 4: 'NaN' is not a number"),
        (CLEAN.replace("-80.125", ""), "line 4: a value is missing"),
        (CLEAN.replace("1000.0,", "#REF!,"), "line 4"),
        (CLEAN.replace("12500.5", "12,500.5"), "line 5: .* 3 cells"),
        (CLEAN.replace("12500.5", "12.5"), "line 5: .* out of order"),
        (CLEAN.replace("10.0,", "-10,", 1), "line 2: .* one-sided"),
        (CLEAN.replace("1000000.0", "1e999"), "line 6: .* too large"),
        (EUROPEAN.replace("-80,125", "-80.12"), "line 4: .* decimal mark"),
        (HEAD.replace(",", ";") + "100;-70\n1.000;-80\n10.000;-90\n", "line 3: .* thousands"),
        (HEAD + rows().replace(".", ","), "line 1 names 2 columns"),
        ("f (Hz),A (dBc/Hz),B (dBc/Hz)\n" + rows("{f},{l},-50\n"), "line 2 .* Pass columns"),
        (ANALYSER + "Trace;2;\n" + rows("{f};{l};\n"), "line 18: .* several blocks"),
        (ANALYSER.replace("Values;5", "Values;6"), "line 12 announces 6 rows"),
        (HEAD + "1;-50\n" + rows(), "line 2: .* looks like a row"),
        (CLEAN.replace("Offset", "log10 offset"), "line 1: .* qualified by 'log'"),
        (CLEAN.replace("Phase noise", "Two-sided"), "line 1: .* qualified by 'Two-sided'"),
        (HEAD, "two rows"),
        ("", "two rows"),
        (b"PK\x03\x04" + bytes(range(9)) * 9, "not a text file"),
    ],
    ids=lambda value: value[-28:] if isinstance(value, str) else "bytes",
)
def test_what_is_ambiguous_or_damaged_names_the_line_and_the_cause(write, content, message):
    with pytest.raises(ValueError, match=f"noise.csv: .*{message}"):
        qf.read_spectrum(write(content))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (rows(), {"units": "dBc/Hz"}),
        (rows(scale=1e3), {"units": ("kHz", "dBc/Hz")}),
        ("f (kHz),L\n" + rows(scale=1e3), {"units": "dBc/Hz"}),
        (CLEAN.replace("dBc", "dB"), {"units": "dBc/Hz"}),
        ("f (Hz),A (dBc/Hz),B (dBc/Hz)\n" + rows("{f},-50,{l}\n"), {"columns": (0, "B")}),
        ("f (MHz),PSD (Hz^2/Hz)\n1,2\n3,4\n" + CLEAN + "Next\n5,6", {"lines": (5, 9)}),
    ],
)
def test_options_settle_what_a_file_leaves_open(write, content, options):
    assert qf.read_spectrum(write(content), **options).psd == pytest.approx(PHASE)


def test_given_units_do_not_silently_override_the_header(write):
    with pytest.raises(ValueError, match="line 1: 'kHz' may or may not"):
        qf.read_spectrum(write("# the x axis is kHz\n" + rows()), units="dBc/Hz")
    with pytest.warns(UserWarning, match="Line 1 labels the noise 'dBm'"):
        qf.read_spectrum(write(CLEAN.replace("dBc/Hz", "dBm")), units="dBc/Hz")


@pytest.mark.parametrize(("decimal", "first"), [(",", 1.5), (".", 1500)])
def test_the_decimal_mark_can_be_given(write, decimal, first):
    noise = qf.read_spectrum(write("1,500;-70\n2,500;-80\n"), units="dBc/Hz", decimal=decimal)
    assert noise.frequencies[0] == first


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": "Hz^2/Hz"}, "but line 1 gives it in 'dBc/Hz'"),
        ({"units": ("kHz", "dBc/Hz")}, "but line 1 gives it in 'Hz'"),
        ({"units": "V"}, "units"),
        ({"units": 3}, "units"),
        ({"rabi_exponent": 1}, "applies to intensity"),
        ({"columns": (0, 0)}, "columns"),
        ({"columns": (0, "other")}, "columns"),
        ({"lines": (5, 2)}, "lines"),
        ({"decimal": ";"}, "decimal"),
    ],
)
def test_bad_options(write, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qf.read_spectrum(write(CLEAN), **options)


@pytest.mark.parametrize(
    ("unit", "value"),
    [
        ("dBc/Hz", lambda f: 10 * np.log10(100 / f**2 / 2)),
        ("rad²/Hz", lambda f: 100 / f**2),
        ("mrad/√Hz", lambda f: 1e4 / f),
        ("Hz^2/Hz", lambda f: 100),
        ("Hz/sqrt(Hz)", lambda f: 10),
        ("kHz/rtHz", lambda f: 0.01),
    ],
)
def test_white_frequency_noise_dephases_alike_in_every_unit(write, unit, value):
    table = "".join(f"{f},{value(f)}\n" for f in (1e-3, 1e3, 1e9))
    noise = qf.read_spectrum(write(f"f (Hz),S ({unit})\n{table}"))
    # A one-sided level h gives a Lorentzian line of width πh, whose coherence decays at π²h.
    expected = (1 - np.exp(-(np.pi**2) * 100 * 1e-3)) / 2
    result = qf.fidsolve(0 * P, PLUS, [0, 1e-3], (P, noise))
    assert result.infidelity[-1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("unit", "value"), [("dB/Hz", -120), ("1/Hz", 1e-12), ("1/√Hz", 1e-6)])
def test_intensity_noise_becomes_a_relative_amplitude(write, unit, value):
    path = write(f"f (Hz),RIN ({unit})\n1,{value}\n100,{value}\n")
    assert 1e12 * qf.read_spectrum(path, rabi_exponent=1).psd == pytest.approx([1, 1])
    with pytest.warns(UserWarning, match="rabi_exponent"):
        noise = qf.read_spectrum(path)
    assert 1e12 * noise.psd == pytest.approx([0.25, 0.25])
    assert "δΩ/Ω = 0.5·δI/I" in repr(noise)


def test_a_file_past_the_size_limit_is_refused_unread(write):
    path = write("")
    with path.open("wb") as file:
        file.truncate(containers.MAX_BYTES + 1)
    for read in (qf.read_spectrum, qf.read_trace):
        with pytest.raises(ValueError, match="limit of 64 MB"):
            read(path)


COUNT = 4000
WHITE = np.random.default_rng(4).normal(size=COUNT)
TIMES = np.arange(COUNT) * 1e-5


def trace(header, *columns):
    return header + "\n" + "\n".join(",".join(map(str, row)) for row in zip(*columns, strict=True))


COUNTER = "#Settings:\n#\tSample rate: 100000 Hz\n#Data:\nTime,Frequency"


@pytest.mark.parametrize(
    ("content", "options", "deviation"),
    [
        (trace(COUNTER, TIMES, 1e8 + 300 * WHITE), {"units": "Hz"}, 2 * np.pi * 300),
        (trace("t (µs),Beat (MHz)", 1e6 * TIMES, 100 + WHITE), {}, 2e6 * np.pi),
        (trace("Detuning (rad/s),t (s)", WHITE, TIMES[::-1]), {}, 1),
        (trace("Beat (Hz)", WHITE), {"sample_rate": 1e5}, 2 * np.pi),
        (trace("t (s),Power (mW)", TIMES, 5 + 0.05 * WHITE), {"rabi_exponent": 0.5}, 0.005),
    ],
    ids=["counter", "prefixes", "reversed", "no times", "power"],
)
def test_a_white_trace_has_its_variance_spread_up_to_half_the_rate(
    write, content, options, deviation
):
    noise = qf.read_trace(write(content), **options)
    assert noise.frequencies[-1] == pytest.approx(5e4)
    assert noise.psd.mean() * 5e4 == pytest.approx(deviation**2, rel=4 * np.sqrt(2 / COUNT))


def test_a_trace_of_phase_becomes_the_angle_itself(write):
    noise = qf.read_trace(write(trace("t (s),Phase (deg)", TIMES, 2 * WHITE + 1e5 * TIMES)))
    expected = 2 * np.radians(2) ** 2
    assert noise.variance(3e-5) == pytest.approx(expected, rel=4 * np.sqrt(3 / COUNT))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (trace(COUNTER, TIMES, WHITE), {}, "states no unit"),
        (trace(COUNTER, 1e3 * TIMES, WHITE), {"units": "Hz"}, "line 2 states a sample rate"),
        (trace("t (s),f (Hz)", np.delete(TIMES, 50), WHITE[1:]), {}, "line 52: .* even"),
        (trace("t (s),f (Hz)", TIMES, WHITE), {"sample_rate": 1}, "pass columns"),
        (trace("t (s),f (Hz)", TIMES[:9], WHITE[:9]), {}, "at least 17"),
        (trace("f (Hz)", WHITE), {}, "sample_rate"),
        (trace("t (s),φ (rad)", TIMES, np.arange(COUNT) % 6.28), {}, "line 9: .* Unwrap"),
        (trace("t (s),P (W)", TIMES, WHITE), {"rabi_exponent": 1}, "changes sign"),
    ],
    ids=lambda value: value[:14] if isinstance(value, str) else "",
)
def test_bad_traces(write, content, options, message):
    with pytest.raises(ValueError, match=message):
        qf.read_trace(write(content), **options)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("f (Hz),S_nu dB(Hz^2/Hz)", "unlike 'dB'"),
        ("f (Hz),S_nu [dB] (Hz^2/Hz)", "unlike 'dB'"),
        ("# two-sided PSD\nf (Hz),S (Hz^2/Hz)", "says 'two-sided'"),
        ("f (Hz),SSB phase noise L(f) (rad^2/Hz)", "unlike 'SSB'"),
        ("f (Hz),AM (dBc/Hz)", "speaks of intensity"),
        ("f (Hz),Power noise (dBc/Hz)", "speaks of intensity"),
        ("# RIN of a phase-locked laser\nf (Hz),PSD (dBc/Hz)", "speaks of intensity"),
        ("f (Hz),ASD V Hz^-1/2", "unlike 'V'"),
        ("f (Hz),Relative frequency noise (1/sqrt(Hz))", "unlike 'freq'"),
    ],
)
def test_a_unit_that_the_rest_of_the_header_contradicts_is_not_believed(tmp_path, header, cause):
    (tmp_path / "noise.csv").write_text(f"{header}\n1,4\n10,4\n100,4\n")
    with pytest.raises(ValueError, match=f"line .*{cause}"):
        qf.read_spectrum(tmp_path / "noise.csv")


def test_a_time_of_day_is_not_amplitude_modulation(tmp_path):
    (tmp_path / "noise.csv").write_text("# Saved 9:15 AM\nf (Hz),PSD (dBc/Hz)\n1,-90\n10,-90\n")
    assert "phase noise" in qf.read_spectrum(tmp_path / "noise.csv").description
