import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest

import qfid_plugin as qf

from systems import PLUS, Z


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def budget_of(*processes):
    return qf.noise_budget(0 * Z, PLUS, [0, 1], [(Z, p) for p in processes], fidelity=0.999)


def test_the_spectrum_lies_over_the_sensitivity():
    noise = qf.SpectralNoise(
        [0.01, 2, 2.0001, 2.0002, 9], [1, 1, 1e3, 1, 1], convention="one-sided"
    )
    budget = budget_of(qf.WhiteNoise(1e-3), noise)
    ax = budget.plot()
    given, affordable = (line.get_ydata() for line in ax.lines)
    assert np.nanmax(given) == pytest.approx(1e3)
    assert np.nanmax(affordable) == pytest.approx(1e3 * budget.scale**2)
    f, sensitivity = ax.figure.axes[1].lines[0].get_data()
    assert sensitivity[f < 0.5] == pytest.approx(np.sinc(f[f < 0.5]) ** 2, rel=1e-2)
    assert f"{budget.band_shares.max():.0%}" in [
        text.get_text() for text in ax.figure.axes[2].texts
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "label"),
    [(qf.QuasiStaticNoise(1), "quasi-static"), (qf.OUPhaseNoise(1, 1), "no spectrum")],
)
def test_noise_without_a_curve_is_named(process, label):
    _, ax = plt.subplots()
    budget = budget_of(process)
    assert budget.plot(ax) is ax
    ax.figure.canvas.draw()
    assert label in ax.get_legend().get_texts()[0].get_text()
    with pytest.raises(ValueError, match="source"):
        budget.plot(source=1)


@pytest.mark.slow
def test_the_panels_are_stacked_and_carry_the_users_names():
    noise = {"drift": (Z, qf.QuasiStaticNoise(1)), "laser $\\oops{$": (Z, qf.OUFieldNoise(1, 0.1))}
    budget = qf.noise_budget(0 * Z, PLUS, [0, 1], noise, fidelity=0.999).with_time_unit("µs")
    ax = budget.plot(source="laser $\\oops{$")
    ax.figure.canvas.draw()
    boxes = [each.get_window_extent() for each in (ax.get_legend(), *ax.figure.axes)]
    assert all(upper.y0 >= lower.y1 - 1e-6 for upper, lower in itertools.pairwise(boxes))
    assert ax.get_legend().get_title().get_text() == "laser $\\oops{$"
    assert ax.figure.axes[-1].get_xlabel() == "frequency f (MHz)"
    assert "0 to 0.1 MHz" in repr(budget)
    with pytest.raises(ValueError, match="source must be one of 'drift'"):
        budget.plot(source="other")


def test_axes_placed_by_hand_are_divided_too():
    ax = plt.figure().add_axes((0.5, 0.2, 0.4, 0.6))
    budget_of(qf.WhiteNoise(1)).plot(ax)
    assert (ax.get_position().y1, ax.figure.axes[-1].get_position().y0) == pytest.approx((0.8, 0.2))
