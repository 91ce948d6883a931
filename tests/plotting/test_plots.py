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
