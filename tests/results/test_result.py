import dataclasses
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import qutip
from scipy import stats

import qfid_plugin as qf
from qfid_plugin.distributions.sampled import Empirical

from systems import ONE, ZERO, X, Z

TIMES, NOISE = [0, 0.5, 1], qf.OUPhaseNoise(0.4, 1)
SOLVE = {
    "exact": lambda: qf.fidsolve(X, ZERO, TIMES, (X, NOISE), target=[0.8, 0.6j], subspace=[0]),
    "angles": lambda: qf.fidsolve(X & X, ZERO & ZERO, TIMES, [(X & ONE, NOISE), (ONE & X, NOISE)]),
    "product": lambda: qf.productsolve([(X, ZERO, X)] * 30, TIMES, NOISE),
    "weak": lambda: qf.gatesolve(X, TIMES, (Z, qf.QuasiStaticNoise(0.01))),
    "sampled": lambda: qf.fidsolve(X, ZERO, TIMES, (Z, NOISE), subspace=[0], ntraj=12, seeds=SEED),
}
LOSSY = {"c_ops": [0.1 * qutip.destroy(2)], "target": X}
NAMED = {"detuning": (Z, qf.OUFieldNoise(0.01, 50)), "drive": (X, qf.QuasiStaticNoise(0.01))}
NEW_IN_2 = {
    "second-order": lambda: qf.gatesolve(1.6 * X, TIMES, NAMED, **LOSSY, ntraj=12, seeds=SEED),
    "quasistatic": lambda: qf.gatesolve(
        Z, TIMES, (X, qf.QuasiStaticNoise(0.4)), target=ONE, up_to="local_z"
    ).with_time_unit("µs"),
    "sampled": lambda: qf.gatesolve(
        1.6 * X, TIMES, NAMED, **LOSSY, method="sampled", ntraj=12, seeds=SEED
    ),
}
EVERY = SOLVE | {f"new {name}": solve for name, solve in NEW_IN_2.items()}
SEED = np.random.SeedSequence(2**100 + 1).spawn(3)[2]
MEMBERS = [
    "times",
    "mean",
    "variance",
    "std",
    "infidelity",
    "stderr",
    "samples",
    "method",
    "engine",
    "reason",
    "quantity",
    "error",
    "leakage",
    "shares",
    "dt",
    "ntraj",
    "step_error",
    "lindblad",
    "lindblad_rates",
    "lindblad_solver",
    "floor",
    "target_phases",
    "notes",
    "source_names",
    "time_unit",
]
SAVED = Path(__file__).parent / "saved"


@pytest.fixture(params=EVERY, scope="module")
def result(request):
    return EVERY[request.param]()


def test_save_and_load_round_trip(result, tmp_path):
    result.save(tmp_path / "run.qfid")
    assert [path.name for path in tmp_path.iterdir()] == ["run.qfid"]
    for copy in (qf.load(tmp_path / "run.qfid"), pickle.loads(pickle.dumps(result))):
        for name in MEMBERS:
            np.testing.assert_equal(getattr(copy, name), getattr(result, name), err_msg=name)
        assert np.array_equal(copy.quantile([0.1, 0.5]), result.quantile([0.1, 0.5]))
        assert np.array_equal(copy.moment(3), result.moment(3))
        assert (copy.seeds, repr(copy)) == (result.seeds, repr(result))


@pytest.mark.parametrize("kind", SOLVE)
def test_version_1_files_keep_opening(kind):
    stored, fresh = qf.load(SAVED / f"v1-{kind}.npz"), SOLVE[kind]()
    assert (stored.method, stored.seeds) == (fresh.method, fresh.seeds)
    assert stored.lindblad == pytest.approx(fresh.lindblad, abs=1e-8)
    slack = 1e-6 + 4 * np.hypot(stored.stderr, fresh.stderr)
    assert np.all(np.abs(stored.mean - fresh.mean) < slack)
    assert np.all(np.abs(stored.quantile(0.5) - fresh.quantile(0.5)) < slack + 1e-3)
    assert (stored.notes, stored.source_names, stored.target_phases) == ((), (), None)
    assert stored.floor is None if kind == "sampled" else np.allclose(stored.floor, fresh.floor)


@pytest.mark.parametrize("kind", SOLVE)
def test_version_1_files_lose_nothing_when_saved_again(kind, tmp_path):
    qf.load(SAVED / f"v1-{kind}.npz").save(tmp_path / "again.npz")
    old, new = np.load(SAVED / f"v1-{kind}.npz"), np.load(tmp_path / "again.npz")
    old_header, new_header = (json.loads(each["header"].tobytes()) for each in (old, new))
    assert (old_header | {"version": 4}).items() <= new_header.items()
    assert all(np.array_equal(old[name], new[name]) for name in old if name != "header")


@pytest.mark.parametrize("kind", NEW_IN_2)
def test_version_2_files_keep_opening(kind):
    stored, fresh = qf.load(SAVED / f"v2-{kind}.npz"), NEW_IN_2[kind]()
    for name in ("method", "seeds", "source_names", "time_unit"):
        assert getattr(stored, name) == getattr(fresh, name)
    assert stored.floor == pytest.approx(fresh.floor, abs=1e-5)
    assert stored.lindblad == pytest.approx(fresh.lindblad, abs=1e-7)
    slack = 1e-5 + (stored.error + fresh.error) * fresh.infidelity
    slack += 4 * np.hypot(stored.stderr, fresh.stderr)
    assert np.all(np.abs(stored.mean - fresh.mean) < slack)
    assert np.all(np.abs(stored.quantile(0.5) - fresh.quantile(0.5)) < 2 * slack)
    if kind == "quasistatic":
        assert stored.target_phases == pytest.approx(fresh.target_phases)
    else:
        assert stored.samples.shape == (12, 3)
        assert "detuning" in stored.notes[-1]


def test_version_3_files_keep_opening():
    stored, fresh = qf.load(SAVED / "v3-exact.npz"), SOLVE["exact"]()
    assert stored.lindblad_solver == "mesolve"
    assert stored.lindblad == pytest.approx(fresh.lindblad, abs=1e-9)
    assert stored.quantile(0.1) == pytest.approx(fresh.quantile(0.1), abs=1e-7)
    assert qf.load(SAVED / "v2-sampled.npz").lindblad_solver is None


def test_the_floor_is_the_infidelity_without_noise():
    H, options = 1.6 * X, {"c_ops": LOSSY["c_ops"]}
    quiet = qutip.mesolve(H, ZERO, TIMES, **options, e_ops=[ZERO.proj()]).expect[0]
    for method in ("weak", "sampled"):
        result = qf.fidsolve(
            H, ZERO, TIMES, NAMED, target=[0, 1], method=method, ntraj=12, seeds=1, **options
        )
        assert result.floor == pytest.approx(quiet, abs=1e-5)


def test_a_result_too_large_for_the_baseline_still_saves(tmp_path):
    number = qutip.num(2000)
    qf.fidsolve(number, qutip.basis(2000, 1), TIMES, (number, NOISE)).save(tmp_path / "run.npz")
    assert "side 2000" in repr(qf.load(tmp_path / "run.npz"))
    with pytest.raises(ValueError, match="side 2000"):
        _ = qf.load(tmp_path / "run.npz").lindblad


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    path.write_text("earlier")

    def disk_full(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match="disk full"):
        SOLVE["exact"]().save(path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "earlier")


def with_header(arrays, **changes):
    header = json.loads(arrays["header"].tobytes()) | changes
    return arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda a: with_header(a, version=5), "format version 5.*Upgrade"),
        (lambda a: with_header(a, version=2), "lacks 'notes'"),
        (lambda a: with_header(a, version=0), "from 1 up"),
        (lambda a: a | {"floor": np.zeros(2)}, "does not fit"),
        (lambda a: with_header(a, reason=None), "its reason"),
        (lambda a: with_header(a, error=np.nan), "its error is nan"),
        (lambda a: with_header(a, quantity="other"), "its quantity"),
        (lambda a: with_header(a, version="1"), "not a whole number"),
        (lambda a: a | {"times": a["times"][:2]}, "does not fit"),
        (lambda a: a | {"times": np.array([print], dtype=object)}, "allow_pickle"),
        (lambda a: a | {"lindblad": a["lindblad"] * np.nan}, "finite"),
        (lambda a: {"times": a["times"]}, "lacks 'header'"),
    ],
)
def test_damaged_files_are_refused(tmp_path, damage, message):
    np.savez(tmp_path / "bad.npz", **damage(dict(np.load(SAVED / "v1-exact.npz"))))
    with pytest.raises(ValueError, match=message):
        qf.load(tmp_path / "bad.npz")


def test_truncated_and_oversized_files_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "bad.npz"
    path.write_bytes((SAVED / "v1-exact.npz").read_bytes()[:-100])
    with pytest.raises(ValueError, match="cannot read"):
        qf.load(path)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("times.npy", bytes(2_000_000))
    monkeypatch.setenv("QFID_MEMORY_LIMIT_GB", "0.001")
    with pytest.raises(ValueError, match="past the limit of 0.001 GB"):
        qf.load(path)


def test_results_are_immutable(result):
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.mean = 0
    for name in ("times", "mean", "std", "lindblad"):
        with pytest.raises(ValueError, match="read-only"):
            getattr(result, name)[0] = 0


def test_the_distribution_behaves_like_scipys(result):
    law, q = result.distribution(0.5), np.array([[0.1, 0.25], [0.5, 0.9]])
    assert law.cdf(law.ppf(q)) == pytest.approx(q, abs=1e-7)
    assert law.sf(law.isf(q)) == pytest.approx(q, abs=1e-7)
    assert law.infidelity.ppf(q) == pytest.approx(1 - law.isf(q), abs=1e-12)
    assert law.infidelity.cdf(law.infidelity.ppf(q)) == pytest.approx(q, abs=1e-7)
    assert law.interval(0.5) == pytest.approx(tuple(law.ppf([0.25, 0.75])))
    assert (law.mean(), law.var(), law.time) == (result.mean[1], result.variance[1], 0.5)
    assert list(law.cdf([-np.inf, -0.1, 1, 1.1])) == [0, 0, 1, 1]
    assert list(law.pdf([-0.1, 1.1])) == [0, 0]
    assert 0 <= law.ppf(0) <= law.median() <= law.ppf(1) <= 1
    assert np.isscalar(law.rvs())
    assert np.array_equal(law.rvs((2, 3), random_state=1), law.rvs((2, 3), random_state=1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.distribution(0.4), "nearest time is 0.5"),
        (lambda r: r.quantile(5), "q must be a probability"),
        (lambda r: r.moment(-1), "n must be at least 0"),
        (lambda r: r.distribution().cdf(np.nan), "x must not be NaN"),
    ],
)
def test_bad_queries(call, message):
    with pytest.raises(ValueError, match=message):
        call(SOLVE["exact"]())


def test_a_quantile_beyond_the_samples_warns():
    with pytest.warns(qf.AccuracyWarning, match="beyond what 12 samples resolve"):
        SOLVE["sampled"]().distribution().ppf(1e-3)


@pytest.mark.parametrize("truth", [stats.arcsine, stats.chi2(1, scale=1e-9), stats.beta(2, 5)])
def test_the_density_estimate_keeps_its_mass_in_the_unit_interval(truth):
    law = Empirical(truth.rvs(size=50_000, random_state=0))
    edges = np.linspace(0, np.arcsin(np.sqrt(truth.isf(1e-12))), 20_001)
    levels = np.sin((edges[1:] + edges[:-1]) / 2) ** 2
    assert law.density(levels) @ np.diff(np.sin(edges) ** 2) == pytest.approx(1, abs=1e-3)
    probes = truth.ppf([0.1, 0.5, 0.9])
    # The kernel estimate's standard error is under 2% here.
    assert law.density(probes) == pytest.approx(truth.pdf(probes), rel=0.08)


def test_summaries_name_sources_units_floors_and_notes():
    result = NEW_IN_2["second-order"]().with_time_unit("<µs>")
    for text in (
        f"detuning {result.shares[0, -1]:.1%}",
        "to 1 <µs>",
        f"{result.floor[-1]:.4g}",
        result.notes[-1],
    ):
        assert text in repr(result)
    assert "<µs>" not in result._repr_html_()
    with pytest.raises(TypeError, match="unit must be a string"):
        result.with_time_unit(1e-6)


def test_summaries():
    result = SOLVE["weak"]()
    assert "by convention" in repr(result)
    assert f"{result.infidelity[-1]:.4g}" in repr(result)
    assert "&lt;script&gt;" in dataclasses.replace(result, reason="<script>")._repr_html_()
