"""Lines and unaveraged noise keep their power, and smooth curves stay power laws."""

import numpy as np
import pytest
from scipy.signal import periodogram, welch

import qfid_plugin as qf
from qfid_plugin.noise.process_records import from_record, to_record

from systems import PLUS, ZERO, X, Z

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RATE, RAMSEY = 1e4, 2e-3
TIMES = np.arange(200_000) / RATE
WHITE = np.random.default_rng(0).normal(size=len(TIMES))


def record(line=50.0):
    """A detuning in Hz."""
    return 10 * np.cos(2 * np.pi * line * TIMES) + WHITE


def bins(samples, window="hann", length=10_000, padding=1):
    f, psd = welch(samples, RATE, window, length, nfft=padding * length)
    return f[1:], psd[1:]


def one_sided(f, psd, **options):
    return qf.SpectralNoise(f, psd, convention="one-sided", **options)


def summed(f, psd, widths, t=RAMSEY):
    """v(t) if each bin is a line."""
    return np.sum(psd * widths * (t * np.sinc(f * t)) ** 2)


def saved(path, header, *columns, fmt="%.10g"):
    np.savetxt(path, np.transpose(columns), fmt, ",", header=header)
    return path


@pytest.mark.parametrize("route", ["read_trace", "from_trace", "hann", "boxcar", "angular"])
def test_a_hum_dephases_as_the_record_itself_does(route, tmp_path):
    hum = record()
    angles = 2 * np.pi * np.convolve(hum, np.ones(20), "valid") / RATE
    if route == "read_trace":
        noise = qf.read_trace(saved(tmp_path / "x.csv", "t (s),Beat (Hz)", TIMES, hum))
    elif route == "from_trace":
        noise = qf.SpectralNoise.from_trace(2 * np.pi * hum, RATE)
    elif route == "angular":
        f, psd = bins(2 * np.pi * hum)
        noise = qf.SpectralNoise(2 * np.pi * f, psd / 2, convention="two-sided-angular")
    else:
        noise = qf.read_spectrum(saved(tmp_path / "x.csv", "f (Hz),S (Hz^2/Hz)", *bins(hum, route)))
    found = qf.fidsolve(0 * Z, PLUS, [0, RAMSEY], (Z / 2, noise)).infidelity[-1]
    assert found == pytest.approx((1 - np.exp(-angles.var() / 2)) / 2, rel=5e-4)


@pytest.mark.parametrize("line", [1, 2.5, 50, 50.27, 50.5, 4999])
@pytest.mark.parametrize(
    ("window", "padding"), [("hann", 1), ("boxcar", 1), ("flattop", 1), ("hann", 4)]
)
def test_a_line_keeps_its_power_at_and_between_bins(line, window, padding):
    f, psd = bins(record(line), window, padding=padding)
    assert one_sided(f, psd).variance(1e-5) == pytest.approx(summed(f, psd, f[0], 1e-5), rel=1e-5)


@pytest.mark.parametrize("grid", ["even", "logarithmic"])
def test_unaveraged_noise_keeps_its_power(grid):
    f, psd = (column[1:] for column in periodogram(WHITE[:8000], RATE))
    f = f if grid == "even" else np.geomspace(1, 5000, len(f))
    expected = summed(f, psd, np.gradient(f))
    assert one_sided(f, psd).variance(RAMSEY) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("length", "fmt"), [(8192, "%.4g"), (40960, "%.1f")])
def test_rounded_frequencies_do_not_change_the_widths_of_bins(length, fmt, tmp_path):
    f, psd = bins(record(), length=length)
    path = saved(tmp_path / "x.csv", "f (Hz),S (Hz^2/Hz)", f, psd, fmt=(fmt, "%g"))
    expected = 4 * np.pi**2 * summed(f, psd, f[0])
    assert qf.read_spectrum(path).variance(RAMSEY) == pytest.approx(expected, rel=1e-4)


def test_frequencies_that_repeat_by_rounding_keep_their_bins(tmp_path):
    f, psd = bins(record(), "boxcar", 16384)
    with pytest.warns(UserWarning, match="evenly spaced ones that were rounded"):
        noise = qf.read_spectrum(saved(tmp_path / "x.csv", "f (Hz),S (Hz^2/Hz)", f.round(), psd))
    assert noise.variance(RAMSEY) == pytest.approx(4 * np.pi**2 * summed(f, psd, f[0]), rel=1e-4)


STITCHED = np.r_[np.arange(1.0, 100), np.arange(100, 1000, 10), np.arange(1000, 10_001, 100)]


@pytest.mark.parametrize(("line", "width"), [(5, 1), (50, 1), (120, 10), (500, 10), (1300, 100)])
def test_a_line_in_stitched_spans_adds_the_power_of_its_bin(line, width):
    floor = 1 / STITCHED + 0.01
    noise = one_sided(STITCHED, floor + 1e3 * (line == STITCHED))
    added = noise.variance(1e-6) - one_sided(STITCHED, floor).variance(1e-6)
    assert added == pytest.approx(1e3 * width * 1e-12, rel=1e-4, abs=0)


def test_a_line_where_spans_meet_warns():
    with pytest.warns(qf.AccuracyWarning, match="line lies at 100, .* from 1 to 10"):
        one_sided(STITCHED, 1 + 1e3 * (STITCHED == 100))


def servo_bump(f):
    return 1 / f + 10 ** (1.2 * np.exp(-(((f - 120) / 20) ** 2)))


@pytest.mark.parametrize(
    ("f", "curve"),
    [
        (np.geomspace(1, 1e3, 31), servo_bump),
        (np.geomspace(1, 1e3, 150), servo_bump),
        (np.geomspace(1, 1e3, 600).round(2), servo_bump),
        (np.linspace(1, 1e3, 1000), lambda f: f**-2),
        (np.linspace(0.01, 1e3, 100), lambda f: f**-2 + 1),
        (np.linspace(1, 1e3, 1000), lambda f: 1 / (1 + f**2)),
        (np.array([1.0, 10, 100, 1000]), lambda f: 1 + 99 * (f == 10)),
    ],
)
def test_a_smooth_curve_or_a_sketch_is_a_power_law_between_rows(f, curve):
    noise, psd = one_sided(f, curve(f)), curve(f)
    between = noise.spectrum(np.sqrt(f[1:] * f[:-1]), convention="one-sided")
    assert between == pytest.approx(np.sqrt(psd[1:] * psd[:-1]), rel=1e-12)
    assert not noise.spectrum([0.999 * f[0], 1.001 * f[-1]], convention="one-sided").any()


def test_the_interpolation_can_be_chosen():
    f, psd = np.arange(1.0, 10), np.where(np.arange(1, 10) == 5, 100.0, 1)
    curve = one_sided(f, psd, interpolation="power-law")
    assert curve.spectrum(np.sqrt(20), convention="one-sided") == pytest.approx(10)
    assert curve != one_sided(f, psd)
    line = one_sided([1, 100], [1, 100], interpolation="linear")
    assert line.spectrum(30, convention="one-sided") == pytest.approx(30)
    with pytest.raises(ValueError, match="interpolation must be one of"):
        one_sided(f, psd, interpolation="cubic")


@pytest.mark.parametrize(("kind", "middle"), [("spectral", 10), ("binned", 1 + 99 * 0.4721359550)])
def test_a_stored_spectrum_keeps_its_meaning(kind, middle):
    arrays = {"f": np.arange(1.0, 10), "S": np.where(np.arange(1, 10) == 5, 100.0, 1)}
    arguments = {"frequencies": ["f"], "psd": ["S"], "convention": "one-sided", "description": ""}
    if kind == "binned":
        arguments["interpolation"] = "auto"
    noise = from_record([[1, kind, arguments]], arrays)
    assert noise.spectrum(np.sqrt(20), convention="one-sided") == pytest.approx(middle)
    again = to_record(noise, arrays)
    assert again[0][1] == kind
    assert from_record(again, arrays) == noise


@pytest.mark.slow
def test_every_method_sees_the_power_of_a_line():
    f, psd = bins(record(), "boxcar")
    noise, rabi = one_sided(f, psd), 1 / (2 * RAMSEY)
    # The filter function of a π pulse from a pole, for a detuning.
    response = (RAMSEY / 4 * (np.sinc((f - rabi) * RAMSEY) + np.sinc((f + rabi) * RAMSEY))) ** 2
    expected, problem = psd @ response, (np.pi * rabi * X, ZERO, [0, RAMSEY], (Z / 2, noise))
    assert qf.fidsolve(*problem, method="weak").infidelity[-1] == pytest.approx(expected, rel=1e-3)
    for options in ({}, {"dt": RAMSEY / 600}):
        sampled = qf.fidsolve(
            *problem, method="sampled", engine="numpy", ntraj=4000, seeds=1, **options
        )
        assert sampled.infidelity[-1] == pytest.approx(expected, rel=4 * np.sqrt(2 / 4000))
    budget = qf.noise_budget(*problem, fidelity=1 - expected)
    assert budget.scale == pytest.approx(1, rel=1e-3)
    band = np.searchsorted(budget.band_edges, 50) - 1
    inside = (f > budget.band_edges[band]) & (f <= budget.band_edges[band + 1])
    assert budget.band_shares[0, band] == pytest.approx(
        psd @ (response * inside) / expected, rel=1e-3
    )


@pytest.mark.parametrize("case", ["line", "noise", "first row"])
def test_bins_that_pass_for_a_curve_warn(case):
    frequencies = np.arange(1.0, 101) if case == "first row" else np.geomspace(1, 1000, 100)
    psd = np.random.default_rng(1).exponential(size=100) if case == "noise" else 1 / frequencies
    psd[{"line": 50, "first row": 0}.get(case, [])] = 5000
    with pytest.warns(qf.AccuracyWarning, match="interpolation='linear' for bins"):
        qf.SpectralNoise(frequencies, psd, convention="one-sided")
    bins = qf.SpectralNoise(frequencies, psd, convention="one-sided", interpolation="linear")
    power = np.diff(frequencies) @ (psd[1:] + psd[:-1]) / 2
    assert bins.variance(1e-7) / 1e-14 == pytest.approx(power, rel=1e-3)
