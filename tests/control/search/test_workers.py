"""One seed gives one pulse on any workers, and a search can be cut short."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import qfid_plugin as qf
from qfid_plugin.control.costs.cost import PulseCost
from qfid_plugin.control.search import workers
from qfid_plugin.control.search.descent import Deadline

from design_systems import design_x_gate

UNGUARDED_SCRIPT = """
import sys
import numpy as np
from qfid_plugin.control.search import basin_hopping, workers
from design_systems import design_x_gate

print("started")
basin_hopping._WORTH_CHILDREN = workers._SECONDS_ALONE = 0
np.save(sys.argv[1], design_x_gate(8, ntraj=2).amplitudes)
"""


@pytest.fixture(scope="module")
def serial():
    return design_x_gate(8, ntraj=2)


@pytest.mark.slow
def test_threads_give_the_same_pulse_and_another_seed_does_not(serial):
    with ThreadPoolExecutor(3) as executor:
        threaded = design_x_gate(8, ntraj=2, executor=executor, seeds=serial.seeds)
    np.testing.assert_array_equal(threaded.amplitudes, serial.amplitudes)
    assert serial.stopped is None
    assert not np.array_equal(design_x_gate(8, ntraj=2, seeds=2).amplitudes, serial.amplitudes)


@pytest.mark.slow
def test_default_workers_give_the_same_pulse_from_a_script_without_a_guard(serial, tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED_SCRIPT)
    paths = os.pathsep.join([str(Path(__file__).parents[2]), *sys.path])
    run = subprocess.run(
        [sys.executable, tmp_path / "script.py", tmp_path / "pulse.npy"],
        env=os.environ | {"PYTHONPATH": paths, "NUMBA_NUM_THREADS": "2"},
        capture_output=True,
        text=True,
    )
    assert (run.returncode, run.stdout) == (0, "started\n"), run.stderr
    np.testing.assert_array_equal(np.load(tmp_path / "pulse.npy"), serial.amplitudes)


@pytest.fixture
def run_on_workers(monkeypatch, tmp_path):
    monkeypatch.setattr(workers, "_SECONDS_ALONE", -1)
    deadline = Deadline(flag=str(tmp_path / "interrupted"))
    others = set(multiprocessing.active_children())
    with closing(workers.Workers(None, 2)) as pool:
        yield lambda *tasks, done=id: pool.run(tasks, deadline, done)
    for _ in range(600):
        if set(multiprocessing.active_children()) <= others:
            return
        time.sleep(0.1)
    pytest.fail("A worker outlived the search")


@pytest.mark.slow
def test_a_worker_hands_back_errors_and_its_death_is_reported(run_on_workers):
    assert run_on_workers(lambda _: os.getpid()) != [os.getpid()]
    with pytest.raises(ValueError, match="invalid literal"):
        run_on_workers(lambda _: int("x"))
    with pytest.raises(RuntimeError, match="worker process of optimize_pulse ended"):
        run_on_workers(lambda _: os._exit(1))


@pytest.mark.slow
def test_workers_outlast_ctrl_c_and_are_ended_with_tasks_waiting(run_on_workers, monkeypatch):
    def interrupt(output):
        raise KeyboardInterrupt

    monkeypatch.setattr(workers, "_GRACE_SECONDS", 0.1)
    tasks = [lambda _: signal.raise_signal(signal.SIGINT) or 7] + 20 * [lambda _: time.sleep(600)]
    assert run_on_workers(*tasks, done=interrupt) == [7]


def test_a_daemonic_process_searches_alone(run_on_workers, monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert workers.Workers(None, 2).run([lambda _: os.getpid()], Deadline(), id) == [os.getpid()]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No pulse was found.*cut short")
@pytest.mark.parametrize("calls", [1, 600])
def test_ctrl_c_hands_back_the_best_so_far(calls, monkeypatch):
    weak, count = PulseCost.weak, iter(range(1, 10**9))

    def interrupted(*arguments, **keywords):
        if next(count) == calls:
            raise KeyboardInterrupt
        return weak(*arguments, **keywords)

    monkeypatch.setattr(PulseCost, "weak", interrupted)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    design = design_x_gate(effort=100, guess=np.tile([1 / 3, 0], (12, 1)))
    assert design.stopped == "interrupt"
    assert "interrupted" in repr(design)
    assert next(count) < calls + 2000
    gain = design.guess_result.infidelity[-1] / design.result.infidelity[-1]
    assert gain > 5 if calls > 1 else gain >= 1


@pytest.mark.slow
def test_the_time_limit_ends_the_search(monkeypatch):
    weak, now = PulseCost.weak, [0.0]

    def lasting_a_second(*arguments, **keywords):
        now[0] += 1
        return weak(*arguments, **keywords)

    monkeypatch.setattr(PulseCost, "weak", lasting_a_second)
    monkeypatch.setattr(time, "time", lambda: now[0])
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    design = design_x_gate(effort=0.3, time_limit=1000)
    assert design.stopped == "time limit"
    assert "cut short by the time limit" in repr(design)
    assert 550 < now[0] < 1020
    assert design.result.infidelity[-1] < design.guess_result.infidelity[-1] / 5


@pytest.mark.slow
def test_ctrl_c_while_sampling_keeps_the_pulse(serial, monkeypatch):
    def interrupted(*arguments, ntraj, **keywords):
        if ntraj > 1000:
            raise KeyboardInterrupt
        return qf.gatesolve(*arguments, ntraj=ntraj, **keywords)

    monkeypatch.setattr("qfid_plugin.control.optimize_pulse.gatesolve", interrupted)
    design = design_x_gate(8, ntraj=10**6)
    np.testing.assert_array_equal(design.amplitudes, serial.amplitudes)
    assert design.notes == ("Sampling was interrupted, so the result has only 64 paths.",)


@pytest.mark.slow
def test_progress_is_shown_on_request(capsys):
    design_x_gate(4, ntraj=2, effort=0.01, progress_bar=True)
    assert "descents" in capsys.readouterr().err
