"""Recorded paths: row i of a result belongs to path i."""

import numpy as np
import pytest
import scipy.linalg

import qfid_plugin as qf
from qfid_plugin.noise.processes.recorded import split_recorded

from systems import PLUS, ZERO, X, Z

TIMES = np.array([5, 5.3, 6, 6.1, 7])
FIELDS = np.random.default_rng(0).normal(0.3, 1, size=(70, 5))
ANGLES = np.c_[np.zeros(70), np.cumsum(FIELDS[:, :-1] * np.diff(TIMES), axis=1)]
RECORDING = qf.RecordedNoise(TIMES, FIELDS, kind="field")


@pytest.mark.parametrize("noise", [RECORDING, qf.RecordedNoise(TIMES, ANGLES + 9, kind="phase")])
def test_each_path_runs_once_in_order(noise):
    pytest.importorskip("numba")
    result = qf.fidsolve(0 * X, PLUS, [0, 0.65, 2], (Z / 2, noise))
    angles = np.c_[ANGLES[:, 0], ANGLES[:, 1:3].mean(axis=1), ANGLES[:, -1]]
    assert result.samples == pytest.approx(np.cos(angles / 2) ** 2, abs=1e-12)
    assert noise.variance([0, 0.65, 2]) == pytest.approx(angles.var(axis=0))


def test_a_driven_qubit_follows_its_recording():
    pytest.importorskip("numba")
    result = qf.fidsolve(X / 2, ZERO, [0, 2], (Z / 2, RECORDING), dt=0.01)
    for row, fidelity in zip(FIELDS, result.samples[:, -1], strict=True):
        state = ZERO.full()
        for field, width in zip(row, np.diff(TIMES), strict=False):
            state = scipy.linalg.expm(-0.5j * width * (X + field * Z).full()) @ state
        ideal = (-1j * X).expm().full()[:, 0]
        assert fidelity == pytest.approx(abs(np.vdot(ideal, state)) ** 2, abs=1e-4)


def test_one_seed_of_a_result_repeats_its_row():
    arguments = (0 * X, PLUS, [0, 2], (Z / 2, RECORDING + qf.QuasiStaticNoise(1)))
    whole = qf.ssesolve(*arguments, seeds=1)
    alone = qf.ssesolve(*arguments, seeds=[whole.seeds[66]], ntraj=1)
    assert alone.noise[0] == pytest.approx(whole.noise[66])


@pytest.mark.parametrize("process", [qf.OUPhaseNoise(0.4, 1), qf.TelegraphNoise(1, 2)])
def test_replaying_the_paths_of_ssesolve_reproduces_its_trajectories(process):
    tlist = np.linspace(3, 4, 101)
    run = qf.ssesolve(X, ZERO, tlist, (Z, process), e_ops=[X, Z], ntraj=20, seeds=1, dt=0.01)
    paths = qf.RecordedNoise(run.times, run.noise[:, 0], kind="phase")
    again = qf.ssesolve(X, ZERO, tlist, (Z, paths), e_ops=[X, Z], dt=0.01, engine=run.engine)
    tolerance = 1e-12 if run.engine == "compiled" else 1e-3
    assert np.array(again.runs_expect) == pytest.approx(np.array(run.runs_expect), abs=tolerance)


def test_the_recordings_of_a_run_replay_it_between_its_output_times():
    operators = [Z, X]
    noise = zip(operators, [qf.WhiteNoise(0.2), qf.TelegraphNoise(0.5, 2)], strict=True)
    run = qf.ssesolve(X, ZERO, [1, 2], list(noise), e_ops=[Z], ntraj=8, seeds=1)
    recorded = list(zip(operators, run.recordings(), strict=True))
    again = qf.ssesolve(X, ZERO, [1, 2], recorded, e_ops=[Z], dt=run.dt)
    tolerance = 1e-12 if run.engine == "compiled" else 1e-3
    assert again.runs_expect[0] == pytest.approx(run.runs_expect[0], abs=tolerance)


def test_a_mapped_recording_is_exact():
    mapped = RECORDING.map(np.square).sample_paths([0, 2], 70, np.random.default_rng(0))
    assert mapped[:, -1] == pytest.approx(FIELDS[:, :-1] ** 2 @ np.diff(TIMES))


def test_two_recordings_run_row_by_row():
    assert (RECORDING + RECORDING).variance(2) == pytest.approx(4 * ANGLES[:, -1].var())


def test_splitting_reaches_recordings_inside_sums_and_maps():
    halves = split_recorded((-1 * RECORDING).map(np.negative) + qf.WhiteNoise(0))
    for first, half in enumerate(halves):
        drawn = half.sample_paths([0, 2], 35, np.random.default_rng(0))
        assert drawn[:, -1] == pytest.approx(ANGLES[first::2, -1])


def test_a_trace_is_cut_into_shots():
    trace = np.random.default_rng(1).normal(size=12)
    field = qf.RecordedNoise.from_trace(trace, 10, 0.3, kind="field")
    assert np.array_equal(field.paths[:, :3], trace.reshape(4, 3))
    phase = qf.RecordedNoise.from_trace(trace, 10, 0.15, kind="phase", period=0.4)
    assert np.array_equal(phase.paths, trace.reshape(3, 4)[:, :3])
    assert phase.times == pytest.approx([0, 0.1, 0.2])


def test_shots_that_are_alike_are_reported():
    drift = np.cumsum(np.random.default_rng(1).normal(size=2000))
    with pytest.warns(qf.AccuracyWarning, match="Neighbouring shots"):
        qf.RecordedNoise.from_trace(drift, 1, 10, kind="field")


def test_the_callers_arrays_are_copied():
    paths = np.ones((2, 2))
    noise = qf.RecordedNoise([0, 1], paths, kind="field")
    paths[0] = 5
    assert noise.variance(1) == 0


@pytest.mark.parametrize(
    ("tlist", "noise", "options", "message"),
    [
        ([0, 2.001], RECORDING, {}, "shorter than the run"),
        ([0, 2.001], (2 * RECORDING).map(np.abs), {}, "shorter than the run"),
        ([0, 2], RECORDING, {"ntraj": 71}, "more than the 70 recorded paths"),
        ([0, 2], RECORDING, {"ntraj": 3, "seeds": [1, 2, 3]}, "must be a single seed"),
        ([0, 2], RECORDING + qf.RecordedNoise(TIMES, FIELDS[:9], kind="field"), {}, "9 and 70"),
    ],
)
def test_runs_that_the_recording_does_not_cover_are_refused(tlist, noise, options, message):
    with pytest.raises(ValueError, match=message):
        qf.fidsolve(X, ZERO, tlist, (Z, noise), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qf.RecordedNoise(TIMES, FIELDS.T, kind="field"), "one path in each row"),
        (lambda: qf.RecordedNoise(TIMES, FIELDS[0], kind="field"), "from_trace"),
        (lambda: qf.RecordedNoise(TIMES[::-1], FIELDS, kind="field"), "increase strictly"),
        (lambda: qf.RecordedNoise(TIMES, FIELDS * np.nan, kind="field"), "paths must be finite"),
        (lambda: qf.RecordedNoise(TIMES, FIELDS, kind="angle"), "kind must be one of"),
        (lambda: qf.RecordedNoise.from_trace([1, 2], 1, 3, kind="field"), "less than duration"),
        (lambda: qf.RecordedNoise.from_trace([1, 2], 1, 2, kind="field", period=1), "overlap"),
    ],
)
def test_bad_recordings_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
