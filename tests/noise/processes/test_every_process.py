"""Each kind of non-Gaussian noise works with everything that takes noise."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import qfid_plugin as qf

from systems import PLUS, ZERO, X, Z


def own_process():
    class Uniform(qf.NoiseProcess):
        def sample_paths(self, times, ntraj, rng):
            return rng.uniform(-0.3, 0.3, (ntraj, 1)) * times

    return Uniform()


PROCESSES = {
    "telegraph": qf.TelegraphNoise(0.2, 1),
    "sum": qf.TelegraphNoise(0.1, 1) + qf.TelegraphNoise(0.1, 5) + qf.OUFieldNoise(0.1, 1),
    "mapped": qf.OUFieldNoise(0.4, 1).map(lambda b: b**2),
    "recorded": qf.RecordedNoise(
        np.linspace(0, 1, 5), np.random.default_rng(0).normal(0, 0.3, (256, 5)), kind="field"
    ),
    "own": own_process(),
}
each_process = pytest.mark.parametrize("process", PROCESSES.values(), ids=PROCESSES)


def solve(process, **options):
    return qf.fidsolve(X, ZERO, [0, 1], (Z, process), **{"ntraj": 16, "seeds": 1} | options)


@each_process
@pytest.mark.parametrize(("engine", "tolerance"), [("compiled", 1e-12), ("ssesolve", 1e-3)])
def test_all_engines_integrate_the_same_paths(process, engine, tolerance):
    if engine == "compiled":
        pytest.importorskip("numba")
    expected = solve(process, engine="numpy").samples
    assert np.ptp(expected[:, -1]) > 0.01
    assert solve(process, engine=engine).samples == pytest.approx(expected, abs=tolerance)


@pytest.mark.slow
def test_a_process_pool_gives_the_same_samples():
    # A spawned worker cannot import the lambda or the local class.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for process in PROCESSES.values():
            there = solve(process, engine="ssesolve", ntraj=4, executor=pool)
            assert np.array_equal(there.samples, solve(process, engine="ssesolve", ntraj=4).samples)


@each_process
@pytest.mark.parametrize("method", ["exact", "weak", "quasistatic"])
def test_methods_for_gaussian_noise_decline(process, method):
    with pytest.raises(ValueError, match=r"noise_ops\[0\] is not Gaussian"):
        qf.fidsolve(0 * X, PLUS, [0, 1], (Z, 1e-3 * process), method=method)


@each_process
def test_a_result_is_saved_whole(process, tmp_path):
    result = solve(process)
    result.save(tmp_path / "result.npz")
    loaded = qf.load(tmp_path / "result.npz")
    assert "not Gaussian" in loaded.reason
    assert np.array_equal(loaded.samples, result.samples)
    assert np.array_equal(loaded.lindblad, result.lindblad)


@pytest.mark.slow
@each_process
def test_the_budgets_scale_meets_the_requirement(process):
    pytest.importorskip("numba")
    options = {"ntraj": 256, "seeds": 1}
    budget = qf.noise_budget(X, ZERO, [0, 1], (Z, process), fidelity=0.999, **options)
    scaled = solve(budget.scale * process, **options)
    assert scaled.infidelity[-1] == pytest.approx(1e-3, abs=4 * scaled.stderr[-1])


def test_results_of_different_noise_with_one_spectrum_do_not_merge():
    telegraph = solve(qf.TelegraphNoise(0.2, 1))
    assert len(telegraph.merge(solve(qf.TelegraphNoise(0.2, 1), seeds=2)).samples) == 32
    for other in (qf.OUFieldNoise(0.2, 0.5), qf.TelegraphNoise(0.2, 1.001)):
        with pytest.raises(ValueError, match="problem"):
            telegraph.merge(solve(other, seeds=2, method="sampled"))
