"""Real executors on this machine give the bits of a run without one."""

import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import qutip

import qfid_plugin as qf

ENGINES = {"ssesolve": 40} | ({"compiled": 20_000} if find_spec("numba") else {})


def solve(engine, executor=None):
    class Hum(qf.GaussianNoise):
        def covariance(self, t, s):
            return 0.02 * (1 + np.cos(3 * (t - s)) - np.cos(3 * t) - np.cos(3 * s))

    a = qutip.destroy(3)
    H = [a.dag() * a, [a + a.dag(), lambda t: np.sin(t)]]
    S = qutip.QobjEvo([a.dag() * a, lambda t: 1 - t / 2])
    options = {"subspace": [0, 1], "engine": engine, "ntraj": ENGINES[engine], "seeds": 1}
    noise = (S, qf.OUFieldNoise(0.5, 1) + Hum())
    return qf.fidsolve(H, qutip.basis(3, 0), [0, 1], noise, executor=executor, **options)


def assert_same_as_here(executor):
    for engine in ENGINES:
        here, there = solve(engine), solve(engine, executor)
        assert (there.engine, len(set(there.samples[:, -1]))) == (engine, ENGINES[engine])
        for name in ("samples", "mean", "leakage"):
            assert np.array_equal(getattr(here, name), getattr(there, name))


class Sabotaged:
    """Passes tasks on to a real executor, and does some damage before the second one."""

    def __init__(self, executor, damage):
        self.executor, self.damage, self.submitted = executor, damage, 0

    def submit(self, *task):
        self.submitted += 1
        if self.submitted == 2:
            self.damage()
        return self.executor.submit(*task)


@pytest.mark.slow
def test_thread_pool():
    with ThreadPoolExecutor(3) as executor:
        assert_same_as_here(executor)


@pytest.mark.slow
@pytest.mark.parametrize(("start", "workers"), [("fork", 1), ("fork", 3), ("spawn", 2)])
def test_process_pool(start, workers):
    if start not in multiprocessing.get_all_start_methods():
        pytest.skip(f"no {start} here")
    with ProcessPoolExecutor(workers, multiprocessing.get_context(start)) as executor:
        assert_same_as_here(executor)


def test_ssesolve_on_a_process_pool():
    problem = (qutip.sigmax(), qutip.basis(2, 0), [0, 1], (qutip.sigmaz(), qf.WhiteNoise(0.3)))
    options = {"e_ops": lambda t, state: state.full()[0, 0], "ntraj": 40, "seeds": 1}
    with ProcessPoolExecutor(2) as executor:
        there = qf.ssesolve(*problem, executor=executor, **options)
    assert np.array_equal(there.runs_expect, qf.ssesolve(*problem, **options).runs_expect)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_dead_process_raises(engine):
    with ProcessPoolExecutor(1) as executor, pytest.raises(BrokenProcessPool):
        solve(engine, Sabotaged(executor, lambda: executor.submit(os._exit, 1)))


@pytest.mark.slow
def test_dask_also_when_a_worker_dies():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        distributed.LocalCluster(n_workers=2, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        executor, pids = client.get_executor(), client.run(os.getpid)
        assert_same_as_here(executor)
        victim = next(iter(pids.values()))
        assert_same_as_here(Sabotaged(executor, lambda: os.kill(victim, 9)))


@pytest.mark.slow
def test_mpi():
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    mpiexec = shutil.which("mpiexec", path=search)
    if mpiexec is None or find_spec("mpi4py") is None:
        pytest.skip("needs mpi4py and mpiexec")
    command = [mpiexec, "-n", "3", sys.executable, "-m", "mpi4py.futures", __file__]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (run.returncode, run.stdout.strip()) == (0, "same on 2 workers"), run.stderr


if __name__ == "__main__":
    from mpi4py.futures import MPIPoolExecutor

    with MPIPoolExecutor() as pool:
        assert_same_as_here(pool)
        print(f"same on {pool.num_workers} workers")
