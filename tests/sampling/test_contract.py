"""What every sampled method promises, at the pulse level and the gate level, and in `ssesolve`.

All run one experiment with a closed form: a qubit in |+⟩ waits for a unit of time while a field
turns it about z by the angle θ, so that F = cos²(θ/2).
"""

import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit

import qfid_plugin as qf
from qfid_plugin.circuits.gate_methods import GATE_METHODS
from qfid_plugin.methods.montecarlo.engines.selection import ENGINES
from qfid_plugin.qiskit import ControlNoise, Device, estimate

from systems import PLUS, Z

GATE_LEVEL = [row.name for row in GATE_METHODS]
NEEDS = {"compiled": "numba", "clifford": "stim"}
SAVED = Path(__file__).parent / "saved"
STATIC = qf.QuasiStaticNoise(0.3)
STATIC_MEAN = (1 + np.exp(-(0.3**2) / 2)) / 2
FIELDS = np.array([0.1, -0.3, 0.0, 0.5])
RECORDING = qf.RecordedNoise([0, 2], np.outer(FIELDS, [1, 1]), kind="field")


class RareKick(qf.NoiseProcess):
    """A slight drift, and in one shot of a thousand half a turn besides."""

    def sample_paths(self, times, ntraj, rng):
        rates = 0.02 * rng.normal(size=(ntraj, 1)) + np.pi * (rng.random((ntraj, 1)) < 1e-3)
        return rates * (times - times[0])


class Method:
    """Runs the experiment by an engine of `fidsolve`, a gate-level method, or `ssesolve`."""

    def __init__(self, name):
        self.name = name

    def __call__(self, process=STATIC, **options):
        if self.name in GATE_LEVEL:
            circuit = QuantumCircuit(1)
            circuit.sx(0)
            circuit.delay(10**6, 0)
            device = Device(1e-6, [1e6]).with_gates(durations={"sx": 1e-6})
            noise = ControlNoise(detuning=process)
            return estimate(circuit, device, noise, psi0="0", method=self.name, **options)
        problem = (0 * Z, PLUS, [0, 1], (Z / 2, process))
        if self.name == "trajectories":
            return qf.ssesolve(*problem, e_ops=[PLUS.proj()], engine="numpy", **options)
        return qf.fidsolve(*problem, subspace=[0], method="sampled", engine=self.name, **options)


def methods(*names):
    def marks(name):
        missing = name in NEEDS and find_spec(NEEDS[name]) is None
        return [pytest.mark.skip(f"needs {NEEDS[name]}")] if missing else []

    cases = [pytest.param(Method(name), id=name, marks=marks(name)) for name in names]
    return pytest.mark.parametrize("run", cases)


every_method = methods(*ENGINES, *GATE_LEVEL, "trajectories")
# A TrajectoryResult has no `merge`.
merging_methods = methods(*ENGINES, *GATE_LEVEL)
# QuTiP's solver takes milliseconds for each path.
quick_methods = methods(
    *(name for name in (*ENGINES, *GATE_LEVEL) if name != "ssesolve"), "trajectories"
)


def fidelities(result):
    runs = result.runs_expect[0] if isinstance(result, qf.TrajectoryResult) else result.samples
    return runs[:, -1]


def stderr(result):
    return fidelities(result).std(ddof=1) / np.sqrt(result.ntraj)


@every_method
def test_a_path_depends_on_its_seed_alone(run):
    whole = run(ntraj=70)
    assert len(set(fidelities(whole))) == 70
    assert np.array_equal(fidelities(run(seeds=whole.seeds)), fidelities(whole))
    some = run(seeds=[whole.seeds[69], whole.seeds[3]])
    assert fidelities(some) == pytest.approx(fidelities(whole)[[69, 3]], abs=1e-12)
    assert not set(fidelities(run(ntraj=4, seeds=1))) & set(fidelities(run(ntraj=4, seeds=2)))


@every_method
@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_an_executor_changes_no_bit(run, pool):
    options = {"ntraj": 40 if run.name == "ssesolve" else 5000, "seeds": 1}
    here = run(**options)
    with pool(2) as executor:
        assert np.array_equal(fidelities(run(executor=executor, **options)), fidelities(here))


@every_method
def test_recorded_paths_run_once_and_in_order(run):
    assert fidelities(run(RECORDING)) == pytest.approx(np.cos(FIELDS / 2) ** 2, abs=1e-5)
    assert run(RECORDING, ntraj=2).ntraj == 2
    with pytest.raises(ValueError, match="ntraj = 5 is more than the 4 recorded paths"):
        run(RECORDING, ntraj=5)


@merging_methods
def test_merged_parts_are_the_whole_run(run):
    whole = run(ntraj=40, seeds=1)
    second = run(seeds=whole.seeds[15:])
    merged = run(seeds=whole.seeds[:15]).merge(second)
    assert merged.seeds == whole.seeds
    for name in ("samples", "stderr", "leakage"):
        assert getattr(merged, name) == pytest.approx(getattr(whole, name), abs=1e-14)
    assert whole.merge(run(ntraj=10, seeds=2)).ntraj == 50
    with pytest.raises(ValueError, match="shares seeds"):
        whole.merge(second)
    for other in (qf.QuasiStaticNoise(0.31), qf.WhiteNoise(0.3)):
        with pytest.raises(ValueError, match="different problem"):
            whole.merge(run(other, ntraj=2, seeds=2))


@merging_methods
def test_a_recorded_path_is_merged_only_once(run):
    whole = run(RECORDING, seeds=1)
    with pytest.raises(ValueError, match="same recorded paths"):
        whole.merge(run(RECORDING, seeds=2))
    first, second = (run(RECORDING, seeds=part) for part in (whole.seeds[:2], whole.seeds[2:]))
    assert first.merge(second).samples == pytest.approx(whole.samples, abs=1e-5)


@methods("numpy", *GATE_LEVEL)
def test_runs_saved_by_version_0_1_merge_with_new_ones(run):
    stored = qf.load(SAVED / f"v2-{run.name}.npz")
    assert stored.merge(run(ntraj=4, seeds=2)).ntraj == 8
    with pytest.raises(ValueError, match="different problem"):
        stored.merge(run(qf.QuasiStaticNoise(0.31), ntraj=4, seeds=2))
    with pytest.raises(ValueError, match="same recorded paths"):
        qf.load(SAVED / f"v2-{run.name}-recorded.npz").merge(run(RECORDING, seeds=2))


@every_method
def test_a_run_stops_at_the_requested_standard_error(run):
    target = 1e-3 if run.name == "ssesolve" else 3e-4
    result = run(target_stderr=target, ntraj=10**12, seeds=1)
    assert 0.7 * target < stderr(result) <= target
    assert fidelities(result).shape == (result.ntraj,)
    assert abs(fidelities(result).mean() - STATIC_MEAN) < 4 * stderr(result)


@every_method
def test_a_target_out_of_reach_warns(run):
    with pytest.warns(qf.AccuracyWarning, match="Raise ntraj"):
        assert run(target_stderr=1e-300, ntraj=10, seeds=1).ntraj == 10


@pytest.mark.slow
@quick_methods
def test_a_run_does_not_stop_before_it_has_met_its_rare_bad_shots(run):
    right = (1 + (1 - 2e-3) * np.exp(-(0.02**2) / 2)) / 2
    for seed in range(6 if run.name == "numpy" else 2):
        result = run(RareKick(), target_stderr=1e-4, ntraj=10**6, dt=1, seeds=seed)
        assert abs(fidelities(result).mean() - right) < 4 * stderr(result) <= 4e-4


@quick_methods
def test_weak_gaussian_noise_need_not_wait_for_rare_shots(run):
    assert run(qf.WhiteNoise(0.01), target_stderr=1e-5, ntraj=10**6, seeds=1).ntraj < 2000


class Interrupting(ThreadPoolExecutor):
    """Its one worker is busy, and Ctrl-C comes as the third task is handed over."""

    def __init__(self):
        super().__init__(1)
        self.free, self.tasks = threading.Event(), []
        super().submit(self.free.wait, 60)

    def submit(self, *task):
        if len(self.tasks) == 2:
            raise KeyboardInterrupt
        self.tasks.append(super().submit(*task))
        return self.tasks[-1]


@every_method
def test_an_interruption_ends_the_call_and_cancels_its_tasks(run):
    with Interrupting() as executor:
        try:
            with pytest.raises(KeyboardInterrupt):
                run(ntraj=20_000, seeds=1, executor=executor)
            assert [task.cancelled() for task in executor.tasks] == [True, True]
        finally:
            executor.free.set()


@every_method
def test_a_saved_run_comes_back_and_its_seeds_repeat_it(run, tmp_path):
    result = run(ntraj=12, seeds=1)
    result.save(tmp_path / "run.npz")
    for copy in (qf.load(tmp_path / "run.npz"), pickle.loads(pickle.dumps(result))):
        assert np.array_equal(fidelities(copy), fidelities(result))
        assert np.array_equal(fidelities(run(seeds=copy.seeds)), fidelities(result))
        if isinstance(result, qf.FidelityResult):
            assert (copy.method, copy.lindblad[-1]) == (result.method, result.lindblad[-1])
            assert copy.merge(run(ntraj=4, seeds=2)).ntraj == 16


@every_method
@pytest.mark.parametrize("shown", [True, False])
def test_progress_is_shown_on_request(run, shown, capsys):
    run(ntraj=4, seeds=1, progress_bar=shown)
    assert ("4/4" in capsys.readouterr().err) == shown


@every_method
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ntraj": 0}, "ntraj must be at least"),
        ({"ntraj": 10**12}, "ntraj = 1000000000000"),
        ({"ntraj": 3, "seeds": [1, 2]}, "fewer than ntraj = 3"),
        ({"target_stderr": 0}, "target_stderr must be"),
        ({"executor": 2}, "executor must be"),
        ({"progress_bar": 2}, "progress_bar must be"),
    ],
)
def test_bad_arguments_are_named(run, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**options)
