"""`ExpectationResult`: its summary, its plot and its files."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit import QuantumCircuit

import qfid_plugin as qf
from qfid_plugin.qiskit import ControlNoise, Device, expect

STORED = Path(__file__).parent / "saved" / "v1-expectations.npz"
FIGURES = ("expect", "std_expect", "expect_error", "noiseless", "ntraj", "widest_cone", "notes")


def solved(observables):
    circuit = QuantumCircuit(1)
    circuit.rx(1.0, 0)
    noise = ControlNoise(amplitude=qf.QuasiStaticNoise(0.2))
    return expect(circuit, observables, Device(1e-9, 1e8), noise, ntraj=200, seeds=1)


def test_the_summary_names_each_observable_and_escapes_it():
    result = solved({"<z>": "Z"})
    assert f"<z>  {result.expect['<z>']:.6f} ±" in repr(result)
    assert "&lt;z&gt;" in result._repr_html_()
    assert "and 8 more" in repr(solved(["Z"] * 20))


def test_the_plot_shows_means_spreads_and_names():
    result = solved({"$z": "Z", "y": "Y"})
    ax = result.plot()
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_xticklabels()] == ["$z", "y"]
    assert list(ax.lines[0].get_ydata()) == list(result.expect.values())
    assert [bar.get_height() / 2 for bar in ax.patches] == pytest.approx(
        list(result.std_expect.values())
    )
    plt.close(ax.figure)


@pytest.mark.parametrize("observables", ["Z", ["Z", "Y"], {"z": "Z", (0, 1): "Y", 2: "X"}])
def test_it_comes_back_whole(observables, tmp_path):
    result = solved(observables)
    result.save(tmp_path / "file")
    loaded = qf.load(tmp_path / "file")
    for name in FIGURES:
        np.testing.assert_equal(getattr(loaded, name), getattr(result, name))


def test_a_key_that_a_file_cannot_hold_is_reported(tmp_path):
    with pytest.raises(TypeError, match="cannot be saved"):
        solved({frozenset(): "Z"}).save(tmp_path / "file")
    assert not list(tmp_path.iterdir())


def test_version_1_keeps_opening():
    result = qf.load(STORED)
    assert result.noiseless == pytest.approx({"z": np.cos(1), (0, 1): -np.sin(1)})
    assert abs(result.expect["z"] - np.cos(1) * np.exp(-0.02)) < 4 * result.expect_error["z"] < 0.06
    assert (result.ntraj, result.widest_cone) == (200, 1)


@pytest.mark.parametrize(
    ("entries", "changes", "message"),
    [
        ({"version": 2}, {}, "Upgrade"),
        ({"form": "set"}, {}, "its form"),
        ({"form": "single"}, {}, "keys do not fit"),
        ({"keys": ["z", "z"]}, {}, "keys do not fit"),
        ({}, {"noiseless": None}, "lacks 'noiseless'"),
        ({}, {"expect": np.array([np.nan, 0])}, "finite"),
        ({}, {"std_expect": -np.ones(2)}, "negative"),
    ],
)
def test_damaged_files_are_refused(entries, changes, message, tmp_path):
    arrays = dict(np.load(STORED)) | changes
    header = json.dumps(json.loads(arrays["header"].tobytes()) | entries)
    arrays["header"] = np.frombuffer(header.encode(), np.uint8)
    np.savez(tmp_path / "bad.npz", **{name: a for name, a in arrays.items() if a is not None})
    with pytest.raises(ValueError, match=f"cannot read .*bad.npz.*{message}"):
        qf.load(tmp_path / "bad.npz")
