"""Threads, memory, stopping at a standard error, Ctrl-C, and the state of Numba."""

import os
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import qutip
import threadpoolctl
from scipy import stats

import qfid_plugin as qf
from qfid_plugin.methods.montecarlo import sampling
from qfid_plugin.methods.montecarlo.engines import compiled
from qfid_plugin.noise.paths import Paths
from qfid_plugin.noise.random.seeds import Seeds

from systems import NON_COMMUTING, ZERO, X, Z, assert_sampled_matches, random_hermitian

needs_numba = pytest.mark.skipif(find_spec("numba") is None, reason="needs Numba")
H, S, PSI0, PROCESS, T, MEAN, VARIANCE = NON_COMMUTING[7]
PROBLEM = (H, PSI0, [0, T], (S, PROCESS))
PRELUDE = """
import sys, qutip, qfid_plugin as qf
X, Z, ZERO = qutip.sigmax(), qutip.sigmaz(), qutip.basis(2, 0)
problem = (X, ZERO, [0, 1], (Z, qf.WhiteNoise(0.3)))
"""


def python(code, **options):
    run = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=300, **options
    )
    assert run.returncode == 0, run.stderr
    return run


@needs_numba
@pytest.mark.parametrize("dim", [2, 40])
def test_results_are_bit_identical_on_any_number_of_threads(monkeypatch, dim):
    rng, runs = np.random.default_rng(1), []
    H, noise = random_hermitian(rng, dim), (random_hermitian(rng, dim), PROCESS)
    options = {"subspace": [0], "ntraj": 10_001, "seeds": 3, "method": "sampled"}
    for threads in (1, 2, 7):
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
        with threadpoolctl.threadpool_limits(min(threads, 2)):
            before = threadpoolctl.threadpool_info()
            runs.append(qf.fidsolve(H, qutip.basis(dim, 0), [0, 1, 2], noise, **options))
            assert threadpoolctl.threadpool_info() == before
    for name in ("samples", "mean", "leakage", "step_error"):
        assert all(np.array_equal(getattr(run, name), getattr(runs[0], name)) for run in runs)


@needs_numba
def test_a_bad_thread_count_is_named(monkeypatch):
    qf.fidsolve(*PROBLEM, seeds=1)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "0")
    with pytest.raises(ValueError, match="NUMBA_NUM_THREADS must be at least 1"):
        qf.fidsolve(*PROBLEM)


@pytest.mark.slow
@needs_numba
@pytest.mark.parametrize(("ntraj", "steps", "megabytes"), [(100_000, 200, 12), (64, 30_000, 30)])
def test_memory_does_not_follow_trajectories_times_steps(monkeypatch, ntraj, steps, megabytes):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    noise = (Z, PROCESS + qf.WhiteNoise(0.1) + qf.QuasiStaticNoise(0.1))
    qf.fidsolve(*PROBLEM, seeds=1)
    tracemalloc.start()
    try:
        qf.fidsolve(X, ZERO, [0, 1], noise, dt=1 / steps, ntraj=ntraj, seeds=1, method="sampled")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < megabytes * 1e6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "target"), [("ssesolve", 5e-3), pytest.param("compiled", 2e-4, marks=needs_numba)]
)
def test_a_run_stops_at_the_requested_standard_error(engine, target):
    options = {"engine": engine, "seeds": 1}
    result = qf.fidsolve(*PROBLEM, target_stderr=target, ntraj=10**12, **options)
    assert 0.8 * target < result.stderr.max() <= target
    assert result.samples.shape == (result.ntraj, 2)
    assert_sampled_matches(result, MEAN, VARIANCE)
    again = qf.fidsolve(*PROBLEM, ntraj=result.ntraj, dt=result.dt, **options)
    assert again.samples == pytest.approx(result.samples, abs=1e-3)


# Left alone, each of these runs for minutes, and most spend many seconds on one chunk.
INTERRUPTED = (
    PRELUDE
    + """
import concurrent.futures, contextlib, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
engine, dim, dt, pool = sys.argv[1:]
a = qutip.destroy(int(dim))
problem = (a + a.dag(), qutip.basis(int(dim), 0), [0, 1], (a.dag() * a, qf.WhiteNoise(0.3)))
options = dict(method="sampled", engine=engine, progress_bar=False)
qf.fidsolve(*problem, ntraj=2, **options)
with getattr(concurrent.futures, pool)(2) if pool else contextlib.nullcontext() as executor:
    if executor:
        # A process pool does not survive a signal that arrives while it starts.
        executor.submit(int).result()
    print("running", flush=True)
    try:
        qf.fidsolve(*problem, ntraj=10**6, dt=float(dt), executor=executor, **options)
    except KeyboardInterrupt:
        pass
print("stopped", flush=True)
"""
)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT to a process group")
@pytest.mark.parametrize(
    "arguments",
    [
        ("ssesolve", "2", "1e-4", ""),
        ("ssesolve", "2", "0.02", "ProcessPoolExecutor"),
        pytest.param(("compiled", "64", "1e-5", ""), marks=needs_numba),
        pytest.param(("compiled", "2", "1e-4", "ThreadPoolExecutor"), marks=needs_numba),
    ],
)
def test_ctrl_c_ends_the_run_and_its_workers(arguments):
    command = [sys.executable, "-c", INTERRUPTED, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as child:
        try:
            assert child.stdout.readline() == b"running\n"
            time.sleep(2.5)
            os.killpg(child.pid, signal.SIGINT)
            assert child.communicate(timeout=15)[0] == b"stopped\n"
        finally:
            if child.poll() is None:
                os.killpg(child.pid, signal.SIGKILL)


@pytest.mark.slow
def test_without_numba_a_short_run_is_on_qutip_with_the_same_paths():
    run = python(
        "import sys; sys.modules['numba'] = None"
        + PRELUDE
        + """
import qfid_plugin.methods.montecarlo.engines.selection as engines
result = qf.fidsolve(*problem, ntraj=6, seeds=1)
print(result.engine, result.dt, *result.samples[:, -1])
print("short run over", file=sys.stderr)
engines._LONG_SECONDS = 0
for _ in range(2):
    qf.fidsolve(*problem, ntraj=5000, seeds=1)
try:
    qf.fidsolve(*problem, engine="compiled")
except ImportError as error:
    print(error)
"""
    )
    (engine, dt, *samples), error = (line.split() for line in run.stdout.splitlines())
    here = qf.fidsolve(X, ZERO, [0, 1], (Z, qf.WhiteNoise(0.3)), ntraj=6, seeds=1)
    assert (engine, float(dt)) == ("ssesolve", here.dt)
    assert np.array(samples, dtype=float) == pytest.approx(here.samples[:, -1], abs=3e-3)
    assert ".[fast]" in " ".join(error)
    assert [part.count("[fast]") for part in run.stderr.split("short run over")] == [0, 1]


@pytest.mark.slow
def test_without_numba_the_first_tutorial_runs_on_numpy(monkeypatch):
    monkeypatch.setattr(compiled, "import_error", lambda: "absent")
    H = [X / 2, lambda t: np.sqrt(8 * np.pi) * np.exp(-8 * (t - 1) ** 2)]
    problem = (H, ZERO, np.linspace(0, 2, 41), (Z / 2, qf.OUFieldNoise(0.2 * np.pi, 1)))
    options = {"c_ops": [np.sqrt(0.005) * qutip.destroy(2)], "ntraj": 5000, "seeds": 1}
    result = qf.fidsolve(*problem, **options)
    assert result.engine == qf.ssesolve(*problem, e_ops=[Z], **options).engine == "numpy"
    assert np.array_equal(result.samples, qf.fidsolve(*problem, engine="numpy", **options).samples)


@pytest.mark.slow
def test_without_numba_a_large_system_stays_on_qutip(monkeypatch):
    monkeypatch.setattr(compiled, "import_error", lambda: "absent")
    monkeypatch.setattr(sampling, "_QUTIP_SECONDS", 0)
    a, noise = qutip.destroy(600), qf.WhiteNoise(1e-3)
    run = qf.ssesolve(
        1e-3 * a.dag() * a, qutip.basis(600), [0, 1], (a + a.dag(), noise), ntraj=2, seeds=1
    )
    assert run.engine == "ssesolve"


@pytest.mark.slow
@needs_numba
def test_the_progress_bar_says_when_numba_compiles_but_not_when_it_loads(tmp_path):
    # One small kernel stands in for a run, which would compile all of them.
    code = """
import numpy as np
from qfid_plugin.methods.montecarlo.engines.compiled import draws
from qfid_plugin.sampling.progress_bars import progress, setting_up
with progress(1, True) as bar, setting_up(bar):
    draws.recur(np.ones((1, 1, 64)), np.zeros((1, 64)), *np.full((4, 1), 2.0))
"""
    runs = [python(code, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}) for _ in range(2)]
    assert ["Compiling with Numba" in run.stderr for run in runs] == [True, False]


@pytest.mark.slow
def test_analytic_answers_and_qutips_engine_do_not_import_numba():
    code = """
assert qf.fidsolve(X, ZERO, [0, 1], (X, qf.WhiteNoise(0.3))).method == "exact"
assert qf.fidsolve(X, ZERO, [0, 1], (Z, qf.WhiteNoise(0.003))).method == "weak"
qf.fidsolve(*problem, engine="ssesolve", ntraj=2)
print("numba" in sys.modules)
"""
    assert python(PRELUDE + code).stdout == "False\n"


@pytest.mark.slow
@needs_numba
@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is XDG's")
def test_an_install_that_cannot_be_written_uses_the_users_cache_or_none(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(qf.__file__).parent, tmp_path / "qfid_plugin", ignore=ignored)
    # A file in a folder's place blocks it for any user, root included.
    blocked = tmp_path / "qfid_plugin/methods/montecarlo/engines/compiled/__pycache__"
    blocked.touch()
    code = """
import numpy as np
from qfid_plugin.methods.montecarlo.engines.compiled import draws
rows = np.ones((1, 1, 64))
draws.recur(rows, np.zeros((1, 64)), *np.full((4, 1), 2.0))
print(rows.sum(), len(draws.recur.stats.cache_hits))
"""
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    outputs = [
        python(code, cwd=tmp_path, env=environment | {"XDG_CACHE_HOME": str(cache)}).stdout
        for cache in (tmp_path / "cache", tmp_path / "cache", blocked)
    ]
    assert outputs == ["128.0 0\n", "128.0 1\n", "128.0 0\n"]


@pytest.mark.slow
def test_blocks_sources_and_terms_draw_independent_numbers():
    white = qf.WhiteNoise(1)
    paths = Paths([white, white + white, 2 * white], np.arange(3.0))
    drawn = paths.draw(Seeds.from_argument(1, 64 * 1000)) / np.sqrt(paths.variances)[..., None]
    assert len(np.unique(drawn)) == drawn.size
    assert stats.kstest(drawn.ravel(), "norm").pvalue > 1e-3
    shifted = [np.roll(drawn, 64 * blocks, axis=2) for blocks in (0, 1, 32)]
    correlations = np.corrcoef(np.reshape(shifted, (18, -1))) - np.eye(18)
    assert np.abs(correlations).max() < 4.5 / np.sqrt(64 * 1000)
