"""Trajectories, moments and budgets come back whole from their files, and `load` opens any kind."""

import json
import pickle
from fractions import Fraction
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip

import qfid_plugin as qf

SAVED = Path(__file__).parent / "saved"
X, Z = qutip.sigmax(), qutip.sigmaz()
PLUS = (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
TIMES = [1.0, 1.5, 2.0]
SPECTRUM = qf.SpectralNoise([0.1, 1, 10], [1e-3, 1e-4, 1e-6], convention="one-sided")


def trajectories(process=None, **options):
    noise = (Z / 2, process or qf.OUFieldNoise(0.3, 2))
    options = {"ntraj": 3, "seeds": 1, "dt": 0.1, "engine": "ssesolve"} | options
    return qf.ssesolve(0 * Z, PLUS, TIMES, noise, **options)


def budget(process=SPECTRUM, fidelity=0.999):
    noise = {"drift": (Z / 2, qf.QuasiStaticNoise(0.01)), "laser": (Z / 2, process)}
    return qf.noise_budget(0 * Z, PLUS, [0, 1], noise, fidelity=fidelity, seeds=1)


@pytest.fixture
def reloaded(tmp_path):
    def save_and_load(saved, **options):
        saved.save(tmp_path / "first.npz")
        qf.load(tmp_path / "first.npz").save(tmp_path / "second.npz")
        return qf.load(tmp_path / "second.npz", **options)

    yield save_and_load
    plt.close("all")


def assert_same_members(loaded, original, *, skip=()):
    assert (type(loaded), repr(loaded)) == (type(original), repr(original))
    for name in dir(original):
        if name[0] != "_" and name not in skip and not callable(value := getattr(original, name)):
            assert type(getattr(loaded, name)) is type(value) or isinstance(value, float), name
            if isinstance(value, qf.FidelityResult):
                assert_same_members(loaded.result, value)
            else:
                np.testing.assert_equal(getattr(loaded, name), value, err_msg=name)


@pytest.mark.parametrize(
    "options",
    [
        {"store_states": True, "e_ops": {"x": X, (1, "b"): qutip.sigmam(), np.int64(3): Z}},
        {"c_ops": [0.1 * qutip.sigmam()], "process": 2 * SPECTRUM + qf.TelegraphNoise(0.1, 1)},
        {"e_ops": [lambda t, state: np.inf, lambda t, state: t > 1, lambda t, state: [t, t]]},
    ],
)
def test_trajectories_come_back_whole(options, reloaded):
    run = trajectories(**options)
    loaded = reloaded(pickle.loads(pickle.dumps(run)))
    with np.errstate(invalid="ignore"):
        assert_same_members(loaded, run)
    np.testing.assert_array_equal(loaded.recordings()[0].paths, run.recordings()[0].paths)
    if run.states:
        np.testing.assert_equal(loaded.plot_bloch().points, run.plot_bloch().points)


def test_recordings_of_a_process_that_is_code_need_that_process(reloaded):
    process = qf.QuasiStaticNoise(0.3).map(lambda b: b**2)
    run = trajectories(process)
    assert_same_members(reloaded(run), run)
    with pytest.raises(ValueError, match="could not hold the process.*processes="):
        reloaded(run).recordings()
    again = reloaded(run, processes=[process]).recordings()
    np.testing.assert_array_equal(again[0].paths, run.recordings()[0].paths)
    with pytest.raises(ValueError, match="do not draw the saved paths"):
        reloaded(run, processes=[qf.QuasiStaticNoise(0.3)]).recordings()


def test_what_a_file_of_trajectories_cannot_hold_is_reported(reloaded, tmp_path):
    with pytest.raises(TypeError, match="only numbers"):
        trajectories(e_ops=[lambda t, state: state]).save(tmp_path / "none.npz")
    assert not list(tmp_path.iterdir())
    run = trajectories(e_ops={Fraction(1, 3): X})
    assert_same_members(loaded := reloaded(run), run, skip=["e_data"])
    with pytest.raises(ValueError, match="could not hold the keys"):
        _ = loaded.e_data
    a, b = qutip.enr_destroy([2, 2], 1)
    start, noise = qutip.enr_fock([2, 2], 1, [1, 0]), (a.dag() * a, qf.QuasiStaticNoise(0.1))
    run = qf.ssesolve(
        a.dag() * b + b.dag() * a, start, [0, 1], noise, ntraj=2, engine="ssesolve", seeds=1
    )
    with pytest.warns(UserWarning, match=r"plain dims \[3\]"):
        np.testing.assert_array_equal(reloaded(run).states[1].full(), run.states[1].full())


@pytest.mark.parametrize("order", [1, 3])
def test_moments_come_back_whole(order, reloaded):
    result = qf.momentsolve(X, PLUS, TIMES, (Z, qf.OUFieldNoise(0.3, 2)), order=order)
    loaded = reloaded(result)
    assert_same_members(loaded, result, skip=["variance", "std"] if order == 1 else [])
    np.testing.assert_array_equal(loaded.moment(order), result.moment(order))
    with pytest.raises(ValueError, match="processes does not apply"):
        reloaded(result, processes=[])


@pytest.mark.slow
@pytest.mark.parametrize("fidelity", [0.999, 0, 1])
def test_a_budget_comes_back_whole(fidelity, reloaded):
    original = budget(fidelity=fidelity).with_time_unit("µs")
    loaded = reloaded(original)
    assert_same_members(loaded, original)
    figures = [each.plot(source="laser").figure for each in (loaded, original)]
    drawn = [[line.get_xydata() for ax in fig.axes for line in ax.lines] for fig in figures]
    assert len(drawn[0]) > 1
    np.testing.assert_equal(*drawn)


@pytest.mark.slow
def test_only_the_plot_of_a_process_that_is_code_needs_that_process(reloaded):
    class Own(qf.OUFieldNoise):
        pass

    original = budget(own := Own(0.01, 1))
    assert_same_members(loaded := reloaded(original), original)
    loaded.plot(source="drift")
    with pytest.raises(ValueError, match="could not hold the process.*Own.*processes="):
        loaded.plot(source="laser")
    ax = reloaded(original, processes=[qf.QuasiStaticNoise(0.01), own]).plot(source="laser")
    f, psd = ax.lines[0].get_data()
    np.testing.assert_allclose(psd, 4e-4 / (1 + (2 * np.pi * f) ** 2))


def test_version_1_trajectories_keep_opening():
    run = qf.load(SAVED / "v1-trajectories.npz")
    assert (run.ntraj, run.times.tolist(), list(run.e_data)) == (3, TIMES, ["x"])
    angles = run.recordings()[0].paths[:, -1]
    assert np.abs(angles).min() > 0.01
    np.testing.assert_allclose(run.runs_expect[0][:, -1], np.cos(angles), atol=1e-6)
    assert qutip.expect(X, run.states[-1]) == pytest.approx(run.expect[0][-1])


def test_version_1_moments_keep_opening():
    result = qf.load(SAVED / "v1-moments.npz")
    coherence = np.exp(-((0.3 * (result.times - 1)) ** 2) / 2)
    np.testing.assert_allclose(result.mean, (1 + coherence) / 2, atol=1e-8)
    np.testing.assert_allclose(result.variance, (1 - coherence**2) ** 2 / 8, atol=1e-8)


def test_version_1_budgets_keep_opening():
    saved, f = qf.load(SAVED / "v1-budget.npz"), np.array([0, 0.3, 1.7])
    np.testing.assert_allclose(saved.sensitivity(f, "laser"), np.sinc(f) ** 2 / 4, rtol=1e-9)
    variance = saved.scale**2 * (1e-4 + SPECTRUM.variance(1.0))
    assert (1 + np.exp(-variance / 2)) / 2 == pytest.approx(0.999, abs=1e-9)
    assert saved.result.source_names == ("drift", "laser")


def test_load_opens_programs_and_designs():
    program = qf.load(SAVED.parents[1] / "pulses/saved/v1-kinds.json")
    assert (program.duration, program.metadata) == (10, {"run": 7})
    assert isinstance(qf.load(SAVED.parents[1] / "control/saved/v1-design.npz"), qf.PulseDesign)


@pytest.mark.parametrize("content", [b"", b"1,2\n3,4\n", b"[1]", b'{"format": 1}', b"PK\x03"])
def test_other_files_are_refused(content, tmp_path):
    (tmp_path / "other").write_bytes(content)
    with pytest.raises(ValueError, match="cannot read .*other"):
        qf.load(tmp_path / "other")


@pytest.mark.parametrize(
    ("kind", "entries", "changes", "message"),
    [
        ("moments", {"version": 2}, {}, "version 2.*Upgrade"),
        ("moments", {"format": "qfid_plugin.later"}, {}, "this release does not know"),
        ("moments", {"depth": -1}, {}, "its depth is -1"),
        ("moments", {}, {"variance": None}, "lacks the variance"),
        ("moments", {}, {"moments": np.ones((3, 7))}, "moments has shape"),
        ("moments", {}, {"infidelity": np.full(3, np.nan)}, "finite"),
        ("trajectories", {"dims": [3]}, {}, "states has shape"),
        ("trajectories", {"seeds": [[[[1], []], 0, 4]]}, {}, "has shape"),
        ("trajectories", {"seeds": [[[["1"], []], 0, 3]]}, {}, "its seeds"),
        ("trajectories", {"keys": []}, {}, "its keys"),
        ("trajectories", {"processes": [[[1, "os.system", {}]]]}, {}, "os.system"),
        ("trajectories", {}, {"expect_0": None}, "lacks 'expect_0'"),
        ("trajectories", {}, {"expect_0": np.ones(3)}, "expectation values"),
        ("trajectories", {}, {"outputs": np.array([0, 1, 99])}, "damaged"),
        ("trajectories", {}, {"times": np.array([print] * 3)}, "pickle"),
        ("budget", {"fidelity": "high"}, {}, "its fidelity"),
        ("budget", {"processes": []}, {}, "shares has shape"),
        ("budget", {}, {"scale": np.array(np.nan)}, "its scale"),
        ("budget", {}, {"shares": np.array(["a", "b"])}, "wrong type"),
        ("budget", {}, {"result.times": None}, "lacks 'times'"),
        ("budget", {}, {"sensitivity_1.points": np.zeros(2)}, "coefficients has shape"),
    ],
)
def test_damaged_files_are_refused(kind, entries, changes, message, tmp_path):
    arrays = dict(np.load(SAVED / f"v1-{kind}.npz")) | changes
    header = json.dumps(json.loads(arrays["header"].tobytes()) | entries)
    arrays["header"] = np.frombuffer(header.encode(), np.uint8)
    np.savez(tmp_path / "bad.npz", **{name: a for name, a in arrays.items() if a is not None})
    with pytest.raises(ValueError, match=f"cannot read .*bad.npz.*{message}"):
        qf.load(tmp_path / "bad.npz")
