"""Observables in a result: merging, saving, printing and plots."""

import json
from fractions import Fraction
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import qfid_plugin as qf

from systems import PLUS, ZERO, X, Y, Z

STORED = Path(__file__).parent / "saved" / "v4-observables.npz"
MEMBERS = ("expect", "std_expect", "expect_error", "lindblad_expect")


def partly_sampled():
    """The stored result. The fidelity and ⟨Z⟩ are analytic, and ⟨Y⟩ is sampled."""
    noise, e_ops = (Z, qf.WhiteNoise(0.04)), {"y": Y, ("z", 0): Z}
    return qf.fidsolve(np.pi / 2 * X, ZERO, [0, 2], noise, e_ops=e_ops, ntraj=40, seeds=1)


def sampled(seeds, e_ops=(Z,), ntraj=30):
    given = {"e_ops": e_ops, "method": "sampled", "dt": 0.02, "ntraj": ntraj, "seeds": seeds}
    return qf.fidsolve(X, ZERO, [0, 1], (Z, qf.OUFieldNoise(0.3, 2)), target=ZERO, **given)


def test_merging_pools_the_observables():
    merged = sampled(1).merge(sampled(2, ntraj=50))
    values = 2 * merged.samples - 1
    assert len(values) == 80
    assert merged.expect[0] == pytest.approx(values.mean(axis=0))
    assert merged.std_expect[0] == pytest.approx(values.std(axis=0, ddof=1), abs=1e-12)
    assert merged.expect_error[0] == pytest.approx(2 * merged.stderr, rel=0.05, abs=1e-5)


@pytest.mark.parametrize("other", [[X], [Z, X], {"z": Z}, [2 * Z], None])
def test_runs_with_other_observables_do_not_merge(other):
    with pytest.raises(ValueError, match="different e_ops"):
        sampled(1).merge(sampled(2, other))


def test_analytic_results_merge_their_samples():
    problem = (X, ZERO, [0, 1], (Z, qf.QuasiStaticNoise(0.5)))
    first, second = (qf.fidsolve(*problem, e_ops=Y, ntraj=100, seeds=seed) for seed in (1, 2))
    merged = first.merge(second)
    assert (first.method, merged.method, merged.ntraj) == ("quasistatic", "sampled", 200)
    assert abs(merged.expect[0][-1] - first.expect[0][-1]) < 4 * merged.expect_error[0][-1]
    assert np.array_equal(merged.lindblad_expect, first.lindblad_expect)


def test_a_result_saves_whole(tmp_path):
    result = partly_sampled()
    result.save(tmp_path / "run.npz")
    loaded = qf.load(tmp_path / "run.npz")
    assert (repr(loaded), list(loaded.e_data)) == (repr(result), ["y", ("z", 0)])
    assert all(np.array_equal(getattr(loaded, name), getattr(result, name)) for name in MEMBERS)
    for key in result.e_data:
        assert loaded.distribution(e_op=key).ppf(0.3) == result.distribution(e_op=key).ppf(0.3)
    sampled(1).save(tmp_path / "run.npz")
    assert qf.load(tmp_path / "run.npz").merge(sampled(2)).ntraj == 60


def test_a_key_that_no_file_can_hold_becomes_text(tmp_path):
    with pytest.warns(UserWarning, match="saved as the text '1/3'"):
        sampled(1, {Fraction(1, 3): Z}).save(tmp_path / "run.npz")
    assert list(qf.load(tmp_path / "run.npz").e_data) == ["1/3"]


def test_version_4_files_keep_opening():
    stored, fresh = qf.load(STORED), partly_sampled()
    assert (stored.method, stored.ntraj, list(stored.e_data)) == ("weak", 40, ["y", ("z", 0)])
    slack = 4 * np.hypot(stored.expect_error, fresh.expect_error)
    assert np.all(np.abs(np.array(stored.expect) - fresh.expect) <= slack)
    assert stored.std_expect[1] == pytest.approx(fresh.std_expect[1], rel=0.01)
    assert np.allclose(stored.lindblad_expect, fresh.lindblad_expect, rtol=0, atol=1e-8)
    assert qf.load(STORED.with_name("v3-exact.npz")).expect == []


def with_entry(arrays, **changes):
    header = json.loads(arrays["header"].tobytes())
    header["observables"][0] |= changes
    return arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda a: a | {"observable_0/low": a["observable_0/high"]}, "impossible"),
        (lambda a: a | {"observable_1/bias": np.zeros(5)}, "does not fit"),
        (lambda a: a | {"lindblad_expect": a["lindblad_expect"][:1]}, "does not fit"),
        (lambda a: {k: v for k, v in a.items() if "observable_1" not in k}, "lacks 'low'"),
        (lambda a: with_entry(a, law="other"), "damaged"),
        (lambda a: with_entry(a, key={}), "one of its observables"),
    ],
)
def test_damaged_observables_are_refused(tmp_path, damage, message):
    np.savez(tmp_path / "bad.npz", **damage(dict(np.load(STORED))))
    with pytest.raises(ValueError, match=message):
        qf.load(tmp_path / "bad.npz")


def test_the_summary_and_the_plot_show_an_observable():
    times, name = np.linspace(0, 1, 5), "<b>$y"
    noise = (Z / 2, qf.QuasiStaticNoise(0.2))
    result = qf.fidsolve(0 * Z, PLUS, times, noise, e_ops={name: 3 * Y})
    assert f"⟨{name}⟩" in repr(result)
    assert "<b>" not in result._repr_html_()
    ax = result.plot(e_op=name, bands=[0.9])
    ax.figure.canvas.draw()
    assert ax.get_ylabel() == f"⟨{name}⟩"
    assert [line.get_ydata() for line in ax.lines] == [pytest.approx(0 * times, abs=1e-9)] * 2
    edges = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert [-edges.min(), edges.max()] == pytest.approx([3 * np.sin(0.2 * 1.6448536)] * 2)
    plt.close(ax.figure)
    with pytest.raises(ValueError, match="does not go with e_op"):
        result.plot(e_op=0, infidelity=True)
