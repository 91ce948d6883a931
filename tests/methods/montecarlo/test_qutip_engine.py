import numpy as np
import pytest
import qutip
import scipy.linalg
from scipy import stats

import qfid_plugin as qf

from systems import (
    NON_COMMUTING,
    ONE,
    PLUS,
    ZERO,
    X,
    Y,
    Z,
    assert_sampled_matches,
    random_hermitian,
    random_state,
    random_unitary,
)

QUTIP = {"method": "sampled", "engine": "ssesolve", "seeds": 1}


@pytest.mark.slow
@pytest.mark.parametrize(("H", "S", "psi0", "process", "t", "mean", "variance"), NON_COMMUTING)
def test_reference_table(H, S, psi0, process, t, mean, variance):
    result = qf.fidsolve(H, psi0, [0, t], (S, process), engine="ssesolve", ntraj=250, seeds=1)
    assert (result.method, result.engine, result.samples.shape) == ("sampled", "ssesolve", (250, 2))
    assert "does not commute" in result.reason
    assert_sampled_matches(result, mean, variance)
    assert result.step_error[-1] < result.stderr[-1]


@pytest.mark.slow
@pytest.mark.parametrize("process", [qf.OUPhaseNoise(0.5, 1, True), qf.OUFieldNoise(0.5, 1)])
def test_samples_follow_the_exact_distribution(process):
    problem = (Z, PLUS, [0, 2], (Z, process))
    sampled = qf.fidsolve(*problem, ntraj=500, **QUTIP)
    assert (
        stats.kstest(sampled.samples[:, -1], qf.fidsolve(*problem).distribution().cdf).pvalue > 1e-3
    )


@pytest.mark.slow
def test_under_white_noise_the_mean_is_mesolves():
    H, S, times = [X, [Y, lambda t: t]], qutip.QobjEvo([Z, lambda t: 1 + t]), [1, 1.5, 2]
    c_ops = [0.4 * qutip.sigmam()]
    result = qf.fidsolve(H, ZERO, times, (S, qf.WhiteNoise(0.2)), c_ops=c_ops, ntraj=60, **QUTIP)
    options = {"atol": 1e-12, "rtol": 1e-11}
    noisy = qutip.mesolve(H, ZERO, times, [*c_ops, 0.2 * S], options=options).states
    ideal = qutip.sesolve(H, ZERO, times, options=options).states
    expected = [qutip.expect(rho, ket) for rho, ket in zip(noisy, ideal, strict=True)]
    assert result.lindblad == pytest.approx(expected, abs=1e-8)
    for index in (1, 2):
        assert_sampled_matches(result, expected[index], index=index)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "c_ops"),
    [(scheme, []) for scheme in ("platen", "rouchon", "euler")]
    + [(scheme, [0.3 * X]) for scheme in ("platen", "rouchon", "milstein", "pred_corr")],
)
def test_each_scheme_integrates_each_path(scheme, c_ops):
    """Quasi-static noise makes every path an ordinary master equation."""
    noise = (Z, qf.QuasiStaticNoise(0.3))
    options = {"scheme": scheme, "dt": 0.02, "ntraj": 4, "seeds": 2}
    run = qf.ssesolve(X, ZERO, [0, 1], noise, e_ops=Y, c_ops=c_ops, **options)
    assert run.engine == "ssesolve"
    expected = [
        qutip.mesolve(X + b * Z, ZERO, [0, 1], c_ops, e_ops=[Y]).expect[0][-1]
        for b in run.noise[:, 0, -1]
    ]
    assert run.runs_expect[0][:, -1] == pytest.approx(expected, abs=0.01)
    assert np.ptp(expected) > 0.03


@pytest.mark.slow
def test_a_large_sparse_system_runs_in_the_lab_frame():
    dim = 300
    a = qutip.destroy(dim)
    hop = qutip.Qobj(np.eye(dim, k=1)).to("csr")
    H, S = [hop + hop.dag(), lambda t: t], (-1j * np.pi * a.dag() * a).expm().tidyup()
    S = (S + S.dag()) / 2
    psi0 = qutip.basis(dim, 1)
    run = qf.ssesolve(H, psi0, [0, 1], (S, qf.QuasiStaticNoise(0.4)), ntraj=3, seeds=1)
    assert run.engine == "ssesolve"
    for states, b in zip(run.runs_states, run.noise[:, 0, -1], strict=True):
        expected = qutip.sesolve([b * S, H], psi0, [0, 1]).final_state
        assert (states[-1] - expected).norm() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_samples_do_not_depend_on_basis_or_units(seed):
    rng, dim, times = np.random.default_rng(seed), 2 + seed, np.array([0, 0.3, 1])
    H, S, U = random_hermitian(rng, dim), random_hermitian(rng, dim), random_unitary(rng, dim)
    psi0, options = random_state(rng, dim), {"ntraj": 8, "dt": 0.02, **QUTIP}
    plain = qf.fidsolve(H, psi0, times, (S, qf.OUFieldNoise(0.5, 1)), **options)
    options["dt"] *= 1e-9
    noise = (U @ S @ U.conj().T, qf.OUFieldNoise(0.5e9, 1e-9))
    other = qf.fidsolve(1e9 * U @ H @ U.conj().T, U @ psi0, 1e-9 * times, noise, **options)
    assert other.samples == pytest.approx(plain.samples, abs=1e-10)
    assert np.all((plain.samples >= 0) & (plain.samples <= 1))
    assert np.ptp(plain.samples[:, -1]) > 1e-3


@pytest.mark.slow
def test_weak_noise_is_not_swamped_by_the_step_error():
    noise = (Z, qf.OUPhaseNoise(1e-7, 0.5))
    result = qf.fidsolve(X, ZERO, [0, np.pi / 2], noise, ntraj=300, **QUTIP)
    assert abs(result.infidelity[-1] - 4.60630e-15) < 4 * result.stderr[-1]


def test_a_brief_pulse_between_outputs_refocuses_every_path():
    H = [X, lambda t: np.pi / 2e-4 * (abs(t - 0.5) < 0.5e-4)]
    result = qf.fidsolve(H, PLUS, [0, 1], (Z, qf.QuasiStaticNoise(1.0)), ntraj=10, **QUTIP)
    assert result.samples[:, -1] == pytest.approx(1, abs=1e-6)


def test_an_eigenstate_and_zero_noise_keep_every_path_at_one():
    for H, process in ((Z, qf.WhiteNoise(0.5)), (X, qf.WhiteNoise(0))):
        result = qf.fidsolve(H, ZERO, [0, 1], (Z, process), ntraj=5, **QUTIP)
        assert np.array_equal(result.samples, np.ones((5, 2)))


def test_collapse_operators_alone():
    result = qf.fidsolve(0 * Z, ZERO, [0, 1], [], c_ops=qutip.sigmam(), engine="ssesolve")
    assert result.mean[-1] == pytest.approx(np.exp(-1), abs=1e-4)
    assert result.std[-1] < 1e-12


def test_a_step_that_is_too_coarse_warns():
    with pytest.warns(qf.AccuracyWarning, match="smaller dt"):
        qf.fidsolve(
            4 * np.pi * X, ZERO, [0, 2], (Z, qf.QuasiStaticNoise(0.2)), dt=1, ntraj=50, **QUTIP
        )


def test_seeds_reproduce_and_ssesolve_gives_the_same_trajectories():
    problem = (X, ZERO, [0, 0.5, 1], [(Z, qf.OUPhaseNoise(0.4, 1)), (Y, qf.QuasiStaticNoise(0.1))])
    first = qf.fidsolve(*problem, engine="ssesolve", ntraj=6)
    again = qf.fidsolve(*problem, engine="ssesolve", ntraj=6, seeds=first.seeds)
    assert np.array_equal(first.samples, again.samples)
    assert len(set(first.samples[:, -1])) == 6

    ideal = qutip.Qobj(scipy.linalg.expm(-1j * X.full())) * ZERO
    e_ops = {
        "F": ideal.proj(),
        "t Z": qutip.QobjEvo([Z, lambda t: t]),
        "f": lambda t, s: t * qutip.expect(Z, s),
    }
    run = qf.ssesolve(
        *problem, e_ops=e_ops, store_states=True, engine="ssesolve", ntraj=6, seeds=first.seeds
    )
    assert run.runs_expect[0][:, -1] == pytest.approx(first.samples[:, -1], abs=1e-9)
    assert run.e_data["t Z"] == pytest.approx(run.e_data["f"])
    assert run.expect[1][-1] == pytest.approx(qutip.expect(Z, run.states[-1]))
    alone = qf.ssesolve(*problem, engine="ssesolve", ntraj=1, seeds=[first.seeds[4]])
    assert np.array_equal(alone.noise[0], run.noise[4])


def test_states_keep_their_tensor_structure():
    run = qf.ssesolve(X & Z, ZERO & ZERO, [0, 1], (Z & ONE, qf.WhiteNoise(0.1)), ntraj=2, seeds=1)
    assert run.states[-1].dims == [[2, 2], [2, 2]]
    assert run.runs_states[0][-1].dims == (ZERO & ZERO).dims
