import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip

import qfid_plugin as qf

from systems import ZERO, X, Z

TIMES = np.linspace(0, 2, 5)
NOISE = qf.OUPhaseNoise(0.4, 0.5)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def exact():
    return qf.fidsolve(X, ZERO, TIMES, (X, NOISE))


@pytest.fixture(scope="module")
def sampled():
    return qf.fidsolve(X, ZERO, TIMES, (X, NOISE), method="sampled", ntraj=40, seeds=1)


def legend(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_plot_shows_mean_bands_and_baseline(exact):
    ax = exact.plot()
    assert legend(ax) == ["mean (exact)", "50% of shots", "90% of shots", "Lindblad"]
    assert [line.get_ydata() for line in ax.lines] == [
        pytest.approx(exact.mean),
        pytest.approx(exact.lindblad),
    ]
    band = ax.collections[1].get_paths()[0].vertices
    assert np.unique(band[band[:, 0] == 2, 1]) == pytest.approx(exact.quantile([0.05, 0.95])[:, -1])


def test_high_fidelities_are_written_in_full():
    result = qf.fidsolve(X, ZERO, TIMES, (X, qf.QuasiStaticNoise(0.001)))
    ax = result.plot()
    assert "Lindblad (rate by convention)" in legend(ax)
    assert any(tick.get_text().startswith("0.99999") for tick in ax.get_yticklabels())
    logarithmic = result.plot(infidelity=True)
    assert logarithmic.get_yscale() == "log"
    assert logarithmic.lines[0].get_ydata()[1:] == pytest.approx(result.infidelity[1:])


@pytest.mark.slow
@pytest.mark.parametrize("label", ["_laser", r"$5 or $\oops{", "<b>&"])
@pytest.mark.parametrize("draw", ["plot", "plot_distribution", "plot_tail"])
def test_labels_are_shown_as_typed(exact, draw, label):
    assert legend(getattr(exact, draw)(label=label))[0].startswith(f"{label}: ")


def test_results_on_shared_axes_differ_without_colour(exact, sampled):
    ax = sampled.plot(exact.plot(lindblad=False), lindblad=False)
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()


def test_histograms_go_over_the_density(exact, sampled):
    ax = exact.plot_distribution([0, 2], sampled=sampled)
    assert legend(ax) == ["t = 0 (no spread)", "t = 2 (exact)", "t = 2, 40 trajectories"]
    x, density = ax.lines[1].get_data()
    assert density == pytest.approx(exact.distribution().pdf(x))
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1, abs=0.06)


def test_tails_end_where_the_samples_do(exact, sampled):
    analytic, counted = sampled.plot_tail(ax=exact.plot_tail()).lines
    assert (analytic.get_ydata().min(), counted.get_ydata().min()) == pytest.approx((1e-6, 1 / 40))
    x, fractions = analytic.get_data()
    assert exact.distribution().infidelity.sf(x[-10:]) == pytest.approx(fractions[-10:])


def test_a_baseline_that_is_too_large_is_left_out_with_a_warning():
    number = qutip.num(2000)
    with pytest.warns(UserWarning, match="no Lindblad curve"):
        qf.fidsolve(number, qutip.basis(2000, 1), TIMES, (number, NOISE)).plot()


def test_bloch_trajectories():
    paulis = [X, qutip.sigmay(), Z]
    run = qf.ssesolve(X, ZERO, TIMES, (Z, NOISE), e_ops=paulis, store_states=True, ntraj=5, seeds=1)
    sphere = run.plot_bloch(count=3)
    assert len(sphere.points) == 4
    assert sphere.points[0] == pytest.approx(np.array(run.runs_expect)[:, 0])
    assert sphere.points[-1] == pytest.approx(np.array(run.expect))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda r: r.plot(bands=[90]), "bands must be a probability"),
        (lambda r: r.plot("ax"), "ax must be Matplotlib axes"),
        (lambda r: r.plot_distribution(sampled=r), "sampled must be a result with trajectories"),
        (lambda r: r.plot_tail(0), "no tail"),
        (lambda r: r.plot_tail(down_to=0), "down_to must be"),
    ],
)
def test_bad_arguments(exact, draw, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draw(exact)


@pytest.mark.slow
def test_the_floor_and_the_unit_are_shown():
    result = qf.fidsolve(X, ZERO, TIMES, (X, NOISE), target=ZERO).with_time_unit("µs")
    ax = result.plot(lindblad=False)
    assert (legend(ax)[-1], ax.get_xlabel()) == ("without noise", "time (µs)")
    assert ax.lines[-1].get_ydata() == pytest.approx(np.cos(TIMES) ** 2)
    ax = result.plot_tail()
    assert legend(ax) == ["t = 2 µs (exact)", "without noise"]
    assert ax.lines[-1].get_xdata() == pytest.approx([np.sin(2) ** 2] * 2)


@pytest.mark.parametrize("sigma", [1e-3, 1e-2, 3e-2, 0.3])
def test_the_labels_of_a_tail_do_not_collide(sigma):
    result = qf.fidsolve(0.03 * X, ZERO, [0, 1], (X, qf.QuasiStaticNoise(sigma)), target=ZERO)
    ax = result.plot_tail(ax=plt.subplots(figsize=(5, 3))[1])
    ax.figure.canvas.draw()
    low, high = ax.get_xlim()
    labels = [t for t in ax.get_xticklabels(which="both") if low <= t.get_position()[0] <= high]
    boxes = [label.get_window_extent() for label in labels if label.get_text()]
    assert len(boxes) > 1
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_several_histograms_are_outlines(exact, sampled):
    assert [patch.get_fill() for patch in sampled.plot_distribution().patches] == [True]
    assert not any(p.get_fill() for p in exact.plot_distribution([1, 2], sampled=sampled).patches)


def test_a_narrow_density_fills_its_axis_and_a_log_axis_reaches_further():
    result = qf.fidsolve(np.pi / 4 * X, ZERO, [0, 1], (X, qf.WhiteNoise(0.01)), target=ZERO)
    linear, log = (
        result.plot_distribution(log=flag).lines[0].get_xdata() for flag in (False, True)
    )
    assert linear[[0, -1]] == pytest.approx(0.5 + 0.02576 * np.array([-1, 1]), abs=1e-4)
    assert log[0] == pytest.approx(0.5 - 0.0309, abs=1e-4)


def test_an_atom_is_a_labelled_stem_and_no_part_of_the_histogram():
    pytest.importorskip("numba")
    result = qf.fidsolve(
        0 * X, ZERO, [0, 4], (X / 2, qf.TelegraphNoise(1, 0.3)), ntraj=300, seeds=1
    )
    ax, fraction = (
        result.plot_distribution(),
        np.mean(np.isclose(result.samples[:, -1], np.cos(2) ** 2)),
    )
    assert [text.get_text() for text in ax.texts] == [f"{fraction:.1%}"]
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1 - fraction, abs=0.01)


def test_a_baseline_outside_its_regime_says_so():
    result = qf.fidsolve(X, ZERO, TIMES, (X, qf.OUFieldNoise(0.1, 100)))
    assert legend(result.plot())[-1] == "Lindblad (outside its regime)"


def test_a_single_recorded_path_prints_plots_and_saves(tmp_path):
    pytest.importorskip("numba")
    result = qf.fidsolve(X, ZERO, TIMES, (X, qf.RecordedNoise([0, 2], [[0, 0.3]], kind="phase")))
    result.save(tmp_path / "run.npz")
    loaded = qf.load(tmp_path / "run.npz")
    assert (loaded.infidelity[-1], loaded.std[-1]) == pytest.approx((np.sin(0.3) ** 2, 0))
    assert repr(loaded) == repr(result)
    assert legend(loaded.plot_distribution()) == ["t = 2 (no spread)"]
    assert loaded.plot().lines[0].get_ydata() == pytest.approx(result.mean)
    assert loaded.plot_tail().lines[0].get_xdata() == pytest.approx(np.sin(0.3) ** 2)
