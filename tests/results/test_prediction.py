"""A `Prediction` prints, plots and saves."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip

import qfid_plugin as qf

from systems import PLUS

STORED = Path(__file__).parent / "saved" / "v1-prediction.npz"
TIMES = np.array([[1.0, 2, 3], [0.5, 1.5, 2.5]])
RAMSEY = (1 + np.exp(-(TIMES**2) / 8)) / 2


@pytest.fixture(scope="module")
def prediction():
    Z = qutip.sigmaz()
    rows = [[qf.Experiment([qf.Step(0 * Z, T, {"b": Z / 2})], PLUS) for T in row] for row in TIMES]
    return qf.predict(rows, {"b": qf.QuasiStaticNoise(0.5)})


def test_it_prints_each_value(prediction):
    for text in repr(prediction), prediction._repr_html_():
        assert "6 exact" in text
        assert f"{RAMSEY[1, 2]:.6f}" in text


def test_it_plots_rows_as_curves_or_as_groups(prediction):
    curves, groups = prediction.plot().lines, prediction.plot([10, 100], label="_a$").lines
    assert np.array([line.get_xydata().T for line in curves]) == pytest.approx(
        np.stack([TIMES, RAMSEY], axis=1)
    )
    assert pytest.approx(np.array([[10, 100], RAMSEY.mean(axis=1)])) == groups[0].get_xydata().T
    with pytest.raises(ValueError, match=r"x has shape \(4,\)"):
        prediction.plot([1, 2, 3, 4])
    plt.close("all")


def test_a_new_and_a_stored_file_open_whole(prediction, tmp_path):
    prediction.save(tmp_path / "new.npz")
    for loaded in qf.load(tmp_path / "new.npz"), qf.load(STORED):
        assert loaded.mean == pytest.approx(RAMSEY)
        assert np.array_equal(loaded.durations, TIMES)
        assert loaded.method.tolist() == [["exact"] * 3] * 2
        assert loaded.error.max() < 1e-12
        assert loaded.ntraj is None


@pytest.mark.parametrize(
    "change",
    [
        {"mean": np.full(6, np.nan)},
        {"mean": np.full(6, 1.5)},
        {"error": np.zeros(5)},
        {"method": np.zeros(6)},
        {name: np.zeros(4) for name in ("mean", "error", "durations")} | {"method": ["exact"] * 4},
    ],
)
def test_damage_is_reported(change, tmp_path):
    with np.load(STORED) as stored:
        np.savez(tmp_path / "damaged.npz", **dict(stored) | change)
    with pytest.raises(ValueError, match="it is damaged"):
        qf.load(tmp_path / "damaged.npz")
