"""A design's summary, plot and file."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import qfid_plugin as qf

from design_systems import X, Y, Z, design_x_gate

SAVED = Path(__file__).parent.parent / "saved"


@pytest.fixture(scope="module")
def design():
    return design_x_gate(6, objective="tail", tail_fraction=0.1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.slow
def test_summary_gives_the_figures_before_and_after(design):
    text, worst = repr(design), np.sort(1 - design.result.samples[:, -1])[-40:].mean()
    assert f"{design.result.infidelity[-1]:.3e}" in text
    assert f"noise-blind pulse: {design.guess_result.infidelity[-1]:.3e}" in text
    assert f"mean of worst 10%      {worst:.3e}" in text
    assert "<table>" in design._repr_html_()
    with pytest.raises(ValueError, match="read-only"):
        design.amplitudes[0] = 0


@pytest.mark.slow
def test_plot_draws_both_pulses_and_both_tails(design):
    pulse, tails = design.plot(labels=["_I", "$Q"], time_unit="ns")
    pulse.figure.canvas.draw()
    np.testing.assert_array_equal(pulse.lines[2].get_ydata()[:-1], design.amplitudes[:, 1])
    np.testing.assert_array_equal(pulse.lines[1].get_ydata()[:-1], design.guess[:, 0])
    assert pulse.get_legend().get_texts()[0].get_text() == "_I: optimised"
    assert pulse.get_xlabel() == "time (ns)"
    for line, result in zip(tails.lines, (design.result, design.guess_result), strict=True):
        worse = (1 - result.samples[:, -1, None] >= line.get_xdata()).mean(axis=0)
        np.testing.assert_allclose(line.get_ydata(), worse)
    with pytest.raises(ValueError, match="labels must list"):
        design.plot(labels=["I"])
    with pytest.raises(TypeError, match="axes must be two"):
        design.plot(pulse)


@pytest.mark.slow
def test_a_design_without_noise_plots_and_saves(tmp_path):
    design = design_x_gate(4, noise=[])
    design.plot()[0].figure.canvas.draw()
    design.save(tmp_path / "quiet.npz")
    assert repr(qf.PulseDesign.load(tmp_path / "quiet.npz")) == repr(design)


def test_a_saved_design_comes_back_whole(design, tmp_path):
    design.save(tmp_path / "x.npz")
    loaded = qf.PulseDesign.load(tmp_path / "x.npz")
    assert repr(loaded) == repr(design)
    for name in ("times", "amplitudes", "guess", "guess_times"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(design, name))
    np.testing.assert_array_equal(loaded.guess_result.samples, design.guess_result.samples)
    assert loaded.seeds.generate_state(1) == design.seeds.generate_state(1)
    options = {"target": X, "method": "sampled", "ntraj": 400, "seeds": loaded.result.seeds}
    again = qf.gatesolve(loaded.H, loaded.times[[0, -1]], loaded.noise_ops, **options)
    np.testing.assert_allclose(again.samples, design.result.samples, atol=1e-12)
    assert qf.load(tmp_path / "x.npz").H(1.0) == design.H(1.0)


def test_a_process_that_is_code_is_asked_for(design, tmp_path):
    design.save(tmp_path / "x.npz")
    own = [qf.OUFieldNoise(0.1, 1).map(np.square), qf.WhiteNoise(0.1)]
    qf.PulseDesign.load(tmp_path / "x.npz", processes=own).save(tmp_path / "own.npz")
    loaded = qf.PulseDesign.load(tmp_path / "own.npz")
    assert loaded.H(1.0) == design.H(1.0)
    with pytest.raises(ValueError, match="could not hold the process.*processes="):
        _ = loaded.noise_ops
    assert qf.PulseDesign.load(tmp_path / "own.npz", processes=own).noise_ops[0][1] is own[0]
    assert qf.load(tmp_path / "own.npz", processes=own).noise_ops[0][1] is own[0]
    with pytest.raises(ValueError, match="processes has 1 entries"):
        qf.PulseDesign.load(tmp_path / "own.npz", processes=own[:1])


def test_version_1_keeps_opening():
    design = qf.PulseDesign.load(SAVED / "v1-design.npz")
    assert design.result.infidelity[-1] == pytest.approx(5.968142101947537e-4, rel=1e-9)
    assert design.result.target_phases.shape == (1,)
    assert (
        design.H(0.1) == 0.1 * Z + (design.amplitudes[0, 0] * X + design.amplitudes[0, 1] * Y) / 2
    )
    assert {name: process for name, (_, process) in design.noise_ops.items() if name != "log"} == {
        "sum": qf.WhiteNoise(0.001) + 2 * qf.OUPhaseNoise(0.001, 0.5, stationary=True),
        "field": qf.OUFieldNoise(0.01, 3),
        "gain": qf.QuasiStaticNoise(0.02),
        "flicker": qf.PowerLawNoise(1e-6, 1, 1e-3, 1),
        "table": qf.SpectralNoise([0.1, 1], [1e-5, 1e-6], convention="one-sided"),
        "trap": qf.TelegraphNoise(0.01, 0.2),
    }
    assert design.noise_ops["log"][1].paths.shape == (16, 3)


def test_version_2_keeps_opening():
    design = qf.PulseDesign.load(SAVED / "v2-design.npz")
    binned = qf.SpectralNoise(
        [0.1, 0.2, 0.3], [1e-6, 1e-3, 1e-6], convention="one-sided", interpolation="linear"
    )
    assert design.noise_ops[0][1] == binned
    assert design.result.lindblad_solver == "mesolve"
    again = qf.gatesolve(design.H, design.times[[0, -1]], design.noise_ops, target=X)
    assert design.result.infidelity[-1] == pytest.approx(
        again.infidelity[-1], abs=4 * design.result.stderr[-1]
    )


def rewritten(path, header=(), **changes):
    with np.load(SAVED / "v1-design.npz") as stored:
        arrays = dict(stored)
    text = json.dumps(json.loads(arrays["header"].tobytes()) | dict(header))
    arrays |= {"header": np.frombuffer(text.encode(), dtype=np.uint8)} | changes
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})
    return path


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ({"header": {"version": 3}}, "version 3.*Upgrade"),
        ({"header": {"format": "other"}}, "its format"),
        ({"header": {"dims": [3]}}, "drift has shape"),
        ({"header": {"notes": [1]}}, "its notes"),
        ({"header": {"seeds": [None, []]}}, "its seeds"),
        ({"header": {"processes": [[[1, "os.system", {}]]]}}, "os.system"),
        ({"header": {"source_names": ["one"]}}, "source_names"),
        ({"amplitudes": np.zeros(3)}, "amplitudes has shape"),
        ({"times": np.zeros(5)}, "do not increase"),
        ({"drift": np.array([[0, 1], [0, 0]])}, "Hermitian"),
        ({"controls": None}, "lacks 'controls'"),
        ({"guess": np.array([print], dtype=object)}, "pickle"),
    ],
)
def test_a_damaged_file_is_refused(damage, message, tmp_path):
    with pytest.raises(ValueError, match=f"cannot read .* as a saved pulse design.*{message}"):
        qf.PulseDesign.load(rewritten(tmp_path / "damaged.npz", **damage))


def test_a_saved_result_is_not_a_design(design, tmp_path):
    design.result.save(tmp_path / "result.npz")
    with pytest.raises(ValueError, match="its format is 'qfid_plugin.result'"):
        qf.PulseDesign.load(tmp_path / "result.npz")


def test_uneven_segments_in_seconds_are_played_as_designed():
    times, rabi = 1e-9 * np.array([1, 3, 9, 11, 17, 25]), 3e8
    design = qf.optimize_pulse(None, [X / 2, Y / 2], times, target=X, max_norm=rabi, seeds=1)
    assert design.result.infidelity[-1] < 1e-8
    for start, stop, (i, q) in zip(times, times[1:], design.amplitudes, strict=False):
        for time in np.linspace(start, stop, 5)[1:-1]:
            np.testing.assert_allclose(design.H(time).full(), (i * X + q * Y).full() / 2)
