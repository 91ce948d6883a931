"""Calls that once sampled, and are now analytic, keep their samples."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip

import qfid_plugin as qf
from qfid_plugin.results.result import amended

from systems import ZERO, X, Z

PROBLEM = (np.pi / 2 * X, ZERO, [0, 0.5, 1], (Z / 2, qf.OUFieldNoise(0.03, 2)))
OPTIONS = {"c_ops": [0.1 * qutip.destroy(2)], "ntraj": 12}


@pytest.fixture(scope="module")
def analytic():
    result = qf.fidsolve(*PROBLEM, **OPTIONS, seeds=1)
    assert result.method == "weak"
    return result


@pytest.fixture(scope="module")
def sampled():
    return qf.fidsolve(*PROBLEM, **OPTIONS, seeds=1, method="sampled")


@pytest.fixture
def counted(analytic, sampled):
    calls = []
    return amended(analytic, _sample=lambda: calls.append(1) or sampled), calls


def test_printing_and_plotting_do_not_sample(counted):
    result, calls = counted
    result = result.with_time_unit("µs")
    assert "weak" in repr(result)
    assert "weak" in result._repr_html_()
    for draw in (result.plot, result.plot_distribution, result.plot_tail):
        plt.close(draw().figure)
    assert not result.stderr.any()
    assert calls == []


def test_the_members_of_a_sampled_result_sample_once(counted, sampled, analytic):
    result, calls = counted
    for name in ("samples", "seeds", "ntraj", "dt", "step_error", "engine"):
        assert getattr(result, name) is not None
        np.testing.assert_equal(getattr(result, name), getattr(sampled, name))
    assert calls == [1]
    assert repr(result) == repr(analytic)
    assert not result.stderr.any()


def test_it_merges_and_lends_its_histogram(analytic, sampled):
    other = qf.fidsolve(*PROBLEM, **OPTIONS, seeds=2)
    merged = analytic.merge(other)
    assert merged.method == "sampled"
    assert np.array_equal(merged.samples, np.vstack([sampled.samples, other.samples]))
    ax = analytic.plot_distribution(sampled=other)
    assert "12 trajectories" in ax.get_legend().get_texts()[-1].get_text()
    plt.close(ax.figure)


def test_samples_survive_saving_and_pickling(analytic, sampled, tmp_path):
    amended(analytic).save(tmp_path / "run.npz")
    loaded = qf.load(tmp_path / "run.npz")
    for copy in (
        loaded,
        pickle.loads(pickle.dumps(loaded)),
        pickle.loads(pickle.dumps(amended(analytic))),
    ):
        assert np.array_equal(copy.samples, sampled.samples)
        assert np.array_equal(copy.mean, analytic.mean)
        assert (copy.method, copy.seeds) == ("weak", sampled.seeds)


def test_a_run_too_large_to_sample_is_saved_without_samples(tmp_path, monkeypatch):
    result = qf.fidsolve(*PROBLEM, **OPTIONS | {"ntraj": 10**7})
    monkeypatch.setenv("QFID_MEMORY_LIMIT_GB", "0.05")
    with pytest.warns(UserWarning, match="saved without samples.*past the limit"):
        result.save(tmp_path / "run.npz")
    loaded = qf.load(tmp_path / "run.npz")
    assert loaded.samples is None
    assert np.array_equal(loaded.mean, result.mean)
