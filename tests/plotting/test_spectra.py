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
