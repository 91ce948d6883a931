"""`fidsolve(e_ops=)`, against closed forms, reference values and QuTiP."""

import pickle

import numpy as np
import pytest
import qutip
from scipy import stats

import qfid_plugin as qf

X, Y, Z, ONE = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.qeye(2)
ZERO = qutip.basis(2, 0)
PLUS = (ZERO + X * ZERO).unit()
TIMES = np.linspace(0, 1, 4)
TIGHT = {"atol": 1e-12, "rtol": 1e-11}
DECAY = [0.1 * ZERO * (X * ZERO).dag()]
FIELD = (Z / 2, qf.OUFieldNoise(0.3, 2))
# ⟨Z⟩ under H = πX/2, FIELD and DECAY, from the hierarchy of equations of motion.
REFERENCE = {0: 1.0, 1: -0.9765790, 5: -0.9402896, 20: 0.7809734}


def static_moments(H, rho, S, sigma, e_ops, c_ops=(), times=TIMES):
    """The mean and standard deviation over a constant field, by quadrature of `mesolve`."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    runs = np.real(
        [
            qutip.mesolve(H + sigma * b * S, rho, times, c_ops, e_ops=e_ops, options=TIGHT).expect
            for b in nodes
        ]
    )
    mean = np.average(runs, axis=0, weights=weights)
    return mean, np.sqrt(np.average((runs - mean) ** 2, axis=0, weights=weights))


def assert_within_errors(result, truth):
    """Four standard errors if sampled, and otherwise the stated error itself."""
    factor = 4 if result.method == "sampled" else 1
    assert np.all(np.abs(np.array(result.expect) - truth) <= factor * np.array(result.expect_error))


@pytest.mark.parametrize("engine", ["auto", "numpy"])
def test_sampling_gives_the_reference_values(engine):
    given = {"c_ops": DECAY, "e_ops": [Z], "seeds": 1, "engine": engine, "ntraj": 2000}
    result = qf.fidsolve(np.pi / 2 * X, ZERO, list(REFERENCE), FIELD, **given)
    assert_within_errors(result, [list(REFERENCE.values())])
    assert result.expect_error[0].max() < 2.5e-3


def test_a_forced_expansion_states_its_error_or_refuses():
    given = {"c_ops": DECAY, "e_ops": {"z": Z}, "method": "weak"}
    with pytest.warns(qf.AccuracyWarning) as caught:
        result = qf.fidsolve(np.pi / 2 * X, ZERO, [0, 1, 5], FIELD, **given)
    assert any("e_ops['z']" in str(each.message) for each in caught)
    assert_within_errors(result, [list(REFERENCE.values())[:3]])
    with pytest.raises(ValueError, match="does not hold"):
        qf.fidsolve(np.pi / 2 * X, ZERO, list(REFERENCE), FIELD, **given)


def test_a_ramsey_fringe_is_exact():
    omega, sigma, t = 3.0, 0.25, TIMES
    noise = (Z / 2, qf.QuasiStaticNoise(sigma))
    result = qf.fidsolve(omega * Z / 2, PLUS, t, noise, e_ops=[5 * ONE + 2 * X, Y])
    decay = np.exp(-((sigma * t) ** 2) / 2)
    assert result.method == "exact"
    assert_within_errors(result, [5 + 2 * decay * np.cos(omega * t), decay * np.sin(omega * t)])
    variance = (1 + decay**4 * np.cos(2 * omega * t)) / 2 - (decay * np.cos(omega * t)) ** 2
    assert result.std_expect[0] == pytest.approx(2 * np.sqrt(variance), abs=1e-7)
    assert np.max(result.expect_error) < 1e-7


def test_the_distribution_is_that_of_the_observable():
    """5 + 2 sin(b) for a normal b that is too narrow to pass ±π/2."""
    noise, angle = (Z / 2, qf.QuasiStaticNoise(0.2)), stats.norm(0, 0.2)
    result = qf.fidsolve(0 * Z, PLUS, [0, 1], noise, e_ops={"y": 5 * ONE + 2 * Y})
    law, x = result.distribution(1, e_op="y"), np.array([4.2, 5.0, 5.5])
    b = np.arcsin((x - 5) / 2)
    assert law.cdf(x) == pytest.approx(angle.cdf(b), abs=1e-8)
    assert law.sf(x) == pytest.approx(angle.sf(b), abs=1e-8)
    assert law.pdf(x) == pytest.approx(angle.pdf(b) / (2 * np.cos(b)), rel=1e-6)
    assert law.ppf(angle.cdf(b)) == pytest.approx(x, abs=1e-7)
    assert law.isf(angle.sf(b)) == pytest.approx(x, abs=1e-7)
    assert (law.cdf(2.9), law.cdf(7.1), law.pdf(7.1)) == (0, 1, 0)
    assert (law.mean(), law.std()) == pytest.approx((5, np.sqrt(2 * (1 - np.exp(-0.08)))))
    assert stats.kstest(np.arcsin((law.rvs(500, 1) - 5) / 2), angle.cdf).pvalue > 1e-3
    start = result.distribution(0, e_op=0)
    assert (start.cdf(start.mean()), start.cdf(4.999), *start.atoms[1]) == (1, 0, 1)
    assert "distribution of y" in repr(law)
    assert not hasattr(law, "infidelity")


@pytest.mark.parametrize("c_ops", [[], DECAY], ids=["closed", "lossy"])
@pytest.mark.parametrize("method", ["weak", "quasistatic", "sampled"])
def test_every_method_is_within_its_stated_error(method, c_ops):
    H, sigma = 1.3 * X + 0.4 * Z, 0.02
    turning = qutip.QobjEvo([2 * Z, [X + ONE, lambda t, w: np.cos(w * t)]], args={"w": 2})
    e_ops = [X, Y - 1e3 * ONE, turning]
    noise = (Z / 2, qf.QuasiStaticNoise(sigma))
    result = qf.fidsolve(H, ZERO, TIMES, noise, c_ops=c_ops, e_ops=e_ops, method=method, seeds=1)
    mean, std = static_moments(H, ZERO, Z / 2, sigma, e_ops, c_ops)
    assert_within_errors(result, mean)
    assert np.max(result.expect_error) < (1e-3 if method == "sampled" else 5e-5)
    relative = 4 * np.sqrt(2 / 1000) if method == "sampled" else 0.01
    assert np.array(result.std_expect) == pytest.approx(std, rel=relative, abs=1e-6)


@pytest.mark.parametrize("method", ["exact", "sampled"])
def test_losses_alone_give_mesolve(method):
    given = {"c_ops": [0.7 * qutip.sigmam()], "e_ops": [Y, Z]}
    truth = qutip.mesolve(X, ZERO, TIMES, **given, options=TIGHT).expect
    result = qf.fidsolve(X, ZERO, TIMES, [], method=method, **given)
    assert np.all(np.abs(np.array(result.expect) - truth) <= result.expect_error)
    assert np.max(result.expect_error) < 1e-4


@pytest.mark.parametrize("seconds", [2.0, 0.0], ids=["mesolve", "built-in"])
def test_the_baseline_is_the_lindblad_equation(seconds, monkeypatch):
    monkeypatch.setattr("qfid_plugin.methods.lindblad.lindblad._MESOLVE_SECONDS", seconds)
    H, e_ops = [Z, [X, lambda t: np.sin(3 * t)]], [Y, qutip.QobjEvo([Z, [X, lambda t: t]])]
    noise = (Z + X, qf.WhiteNoise(0.4))
    result = qf.fidsolve(H, ZERO, TIMES + 1, noise, c_ops=DECAY, e_ops=e_ops, seeds=1)
    c_ops = [*DECAY, 0.4 * (Z + X)]
    truth = qutip.mesolve(H, ZERO, TIMES + 1, c_ops, e_ops=e_ops, options=TIGHT).expect
    assert np.array(result.lindblad_expect) == pytest.approx(np.array(truth), abs=1e-7)
    assert_within_errors(result, truth)


def test_observables_share_the_trajectories_of_the_fidelity():
    given = {"method": "sampled", "seeds": 3, "ntraj": 200, "target": PLUS}
    alone = qf.fidsolve(Y, ZERO, TIMES, FIELD, **given)
    result = qf.fidsolve(Y, ZERO, TIMES, FIELD, e_ops=X, **given)
    assert result.samples == pytest.approx(alone.samples, abs=1e-12)
    assert result.expect[0] == pytest.approx(2 * alone.mean - 1, abs=1e-12)
    assert result.distribution(e_op=0).ppf(0.3) == pytest.approx(2 * alone.quantile(0.3)[-1] - 1)


def test_the_step_is_refined_for_an_observable_that_the_fidelity_does_not_see():
    """The fidelity against the identity is 1 at any step."""
    problem = (10 * X, ZERO, [0, 3], (Z, qf.QuasiStaticNoise(1.0)))
    given = {"target": ONE, "method": "sampled", "seeds": 1, "ntraj": 4000}
    result = qf.fidsolve(*problem, e_ops=[Z], **given)
    assert result.dt < qf.fidsolve(*problem, **given).dt
    b = np.linspace(-8, 8, 2001)
    flipped = (10 * np.sin(3 * np.hypot(10, b))) ** 2 / (100 + b**2)
    truth = np.average(1 - 2 * flipped, weights=np.exp(-(b**2) / 2))
    assert_within_errors(result, [[1, truth]])
    with pytest.warns(qf.AccuracyWarning, match=r"mean of e_ops\[0\]"):
        coarse = qf.fidsolve(*problem, e_ops=[Z], dt=0.1, **given)
    assert 0.8 < coarse.expect_error[0][-1] / abs(coarse.expect[0][-1] - truth) < 2


def test_the_fidelity_stays_analytic_when_an_observable_is_sampled():
    """Under white noise the means are those of the Lindblad equation."""
    H, noise, e_ops = np.pi / 2 * X, (Z, qf.WhiteNoise(0.04)), {"y": Y, "z": Z}
    result = qf.fidsolve(H, ZERO, [0, 2], noise, e_ops=e_ops, seeds=1)
    assert (result.method, result.ntraj) == ("weak", 1000)
    assert np.array_equal(result.mean, qf.fidsolve(H, ZERO, [0, 2], noise).mean)
    assert "Sampled for e_ops['y'], because" in result.notes[-1]
    truth = qutip.mesolve(H, ZERO, [0, 2], [0.04 * Z], e_ops=e_ops, options=TIGHT).e_data
    for key, factor in (("y", 4), ("z", 1)):
        assert np.all(np.abs(result.expect[key] - truth[key]) <= factor * result.expect_error[key])
    assert np.array_equal(pickle.loads(pickle.dumps(result)).expect, result.expect)


def test_a_forced_method_names_the_observable_that_it_does_not_hold_for():
    H, start = qutip.num(5000), qutip.basis(5000, 1)
    with pytest.raises(ValueError, match=r"For e_ops\['n'\], .* up to dimension 4096"):
        qf.fidsolve(H, start, [0, 1], (H, FIELD[1]), e_ops={"n": H}, method="exact")


@pytest.mark.parametrize("scale", [20, 0.01])
def test_target_stderr_holds_for_the_fidelity_and_each_observable(scale):
    given = {"e_ops": [scale * X], "method": "sampled", "seeds": 1, "ntraj": 10**5}
    target = 2e-3 * max(scale, 0.2)
    result = qf.fidsolve(X, ZERO, TIMES, FIELD, target_stderr=target, **given)
    stderr = max(result.stderr.max(), result.std_expect[0].max() / np.sqrt(result.ntraj))
    assert target / 2 < stderr <= target


@pytest.mark.parametrize("method", ["auto", "sampled"])
def test_a_mixed_start_needs_no_target(method, tmp_path):
    rho, noise = qutip.thermal_dm(2, 0.3), (Z, qf.QuasiStaticNoise(0.3))
    solved = qf.fidsolve(X, rho, TIMES, noise, e_ops=[Z, Y], method=method, seeds=1)
    solved.save(tmp_path / "run.npz")
    for result in (solved, qf.load(tmp_path / "run.npz")):
        assert_within_errors(result, static_moments(X, rho, Z, 0.3, [Z, Y])[0])
        assert "observables only" in repr(result)
        assert (result.floor, result.step_error) == (None, None)
        for member in ("mean", "std", "stderr", "samples", "lindblad"):
            with pytest.raises(ValueError, match="has no fidelity"):
                getattr(result, member)
        for call in (result.distribution, result.plot, result.plot_tail, result.plot_distribution):
            with pytest.raises(ValueError, match="has no fidelity"):
                call()


def test_with_keep_an_observable_acts_on_the_kept_factors_or_on_all():
    a, z = qutip.destroy(3) & ONE, qutip.qeye(3) & Z
    H, psi0 = (a + a.dag()) * (qutip.qeye(3) & X), qutip.basis(3, 0) & ZERO
    given = {"keep": 1, "target": ZERO, "e_ops": [Z + Y, a.dag() * a]}
    result = qf.fidsolve(H, psi0, TIMES, (z, qf.QuasiStaticNoise(0.3)), **given)
    whole = [qutip.qeye(3) & (Z + Y), a.dag() * a]
    assert_within_errors(result, static_moments(H, psi0, z, 0.3, whole)[0])


@pytest.mark.parametrize("method", ["exact", "sampled"])
def test_an_observable_too_large_to_diagonalise_gets_bounds(method, monkeypatch):
    monkeypatch.setattr("qfid_plugin.problem.readout._MAX_DIAGONALISED", 100)
    a, noise = qutip.destroy(130), (qutip.num(130), qf.QuasiStaticNoise(0.5))
    start = (qutip.basis(130, 0) + qutip.basis(130, 1)).unit()
    given = {"e_ops": a + a.dag(), "method": method, "ntraj": 64, "seeds": 1}
    result = qf.fidsolve(0 * a, start, [0, 1], noise, **given)
    assert_within_errors(result, [[1, np.exp(-0.125)]])


@pytest.mark.parametrize(
    "operator",
    [
        qutip.QobjEvo([Z, lambda t: (t > 1) + (t >= 3) + 0.0]),
        qutip.QobjEvo([Z, np.arange(4.0)], tlist=np.arange(4.0), order=0),
        qutip.QobjEvo(lambda t: Z * (t == 2)),
        [X, [Z, lambda t: float(t >= 3)]],
        [Z, np.arange(4.0)],
        qutip.QobjEvo([[qutip.sigmap(), lambda t: 1j**t], [qutip.sigmam(), lambda t: 1j**-t]]),
        3 * ONE,
        0 * Z,
    ],
)
def test_an_operator_is_taken_at_the_output_times_as_mesolve_takes_it(operator):
    times = np.arange(4.0)
    evolving = qutip.QobjEvo(operator, tlist=times)
    truth = qutip.mesolve(X + Z, ZERO, times, e_ops=[evolving], options=TIGHT).expect[0]
    result = qf.fidsolve(X + Z, ZERO, times, [], e_ops=[operator])
    assert result.expect[0] == pytest.approx(truth, abs=1e-8)


def test_observables_are_found_by_key_and_by_position():
    result = qf.fidsolve(X, ZERO, TIMES, [], e_ops={"y": Y, ("z", 0): Z})
    assert result.expect[("z", 0)] is result.expect[-1] is result.e_data["z", 0]
    assert result.expect["y"] == pytest.approx(-np.sin(2 * TIMES))
    with pytest.raises(KeyError, match="no entry 'x'"):
        result.distribution(e_op="x")
    numbered = qf.fidsolve(X, ZERO, TIMES, [], e_ops={1: Y, 2: Z})
    assert numbered.expect[1] == pytest.approx(result.expect["y"])
    with pytest.raises(IndexError, match="no entry 0"):
        numbered.expect[0]
    without = qf.fidsolve(X, ZERO, TIMES, [], e_ops=[])
    assert without.expect == without.lindblad_expect == []
    with pytest.raises(IndexError, match="has no observables"):
        without.plot(e_op=0)


@pytest.mark.parametrize(
    ("e_ops", "error", "message"),
    [
        ([Z, qutip.sigmam()], ValueError, r"e_ops\[1\] must be Hermitian"),
        ({"n": qutip.num(3)}, ValueError, r"e_ops\['n'\] has dimension 3, but H has dimension 2"),
        (lambda t, state: 1, TypeError, "use ssesolve"),
        ([ZERO], TypeError, r"e_ops\[0\] must be an operator"),
        ([np.nan * Z.full()], ValueError, r"e_ops\[0\]"),
    ],
)
def test_bad_observables_are_named(e_ops, error, message):
    with pytest.raises(error, match=message):
        qf.fidsolve(X, ZERO, TIMES, FIELD, e_ops=e_ops)
