import numpy as np
import pytest
import qutip
import scipy.linalg
from scipy.stats import norm

import qfid_plugin as qf

from systems import PLUS, ZERO, X, Y, Z, normal_average, random_hermitian, random_state


@pytest.mark.parametrize(
    ("psi0", "process", "weights", "exact"),
    [
        (ZERO, qf.OUPhaseNoise(0.01, 0.5), [4.60630e-5], 4.606194e-5),
        (PLUS, qf.OUPhaseNoise(0.01, 0.5), [7.44967e-5, 4.57603e-5], 1.202429e-4),
        (PLUS, qf.OUFieldNoise(0.01, 2), [8.29644e-5, 1.44497e-5], 9.739434e-5),
    ],
)
def test_reference_weights(psi0, process, weights, exact):
    result = qf.fidsolve(X, psi0, [0, np.pi / 2], (Z, process))
    assert result.method == "weak"
    assert result._law.weights[-1] == pytest.approx(weights, rel=1e-4)
    assert abs(result.infidelity[-1] / exact - 1) < result.error < 0.01


def test_shares_are_each_sources_own_infidelity():
    sources = [(Z, qf.OUFieldNoise(0.01, 2)), ([Y, lambda t: t], qf.WhiteNoise(0.003))]
    times = [0, 1, 2]
    result = qf.fidsolve(X, ZERO, times, sources)
    alone = [qf.fidsolve(X, ZERO, times, source).infidelity for source in sources]
    assert result.shares * result.infidelity == pytest.approx(np.array(alone), rel=1e-4)
    assert alone[1] == pytest.approx(1 - qf.fidsolve(X, ZERO, times, sources[1]).lindblad, rel=1e-3)


def test_a_users_process_equals_the_built_in_one():
    class Copy(qf.GaussianNoise):
        def covariance(self, t, s):
            return qf.OUPhaseNoise(0.01, 0.5).covariance(t, s)

    result = qf.fidsolve(X, ZERO, [0, np.pi / 2], (Z, Copy()))
    assert result.infidelity[-1] == pytest.approx(4.60630e-5, rel=1e-4)


def static_infidelity(H, S, psi0, t):
    ideal = scipy.linalg.expm(-1j * t * H) @ psi0

    def infidelity(b):
        values, vectors = np.linalg.eigh(H + np.multiply.outer(b, S))
        amplitudes = (ideal.conj() @ vectors) * np.exp(-1j * t * values) * (psi0 @ vectors.conj())
        return 1 - np.abs(amplitudes.sum(axis=-1)) ** 2

    return infidelity


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_stated_error_holds_up_to_the_switch(seed):
    """Quasi-static noise is one number, so the true quantiles need no sampling."""
    rng, dim = np.random.default_rng(seed), 2 + seed % 3
    H, S, psi0 = 2 * random_hermitian(rng, dim), random_hermitian(rng, dim), random_state(rng, dim)
    z, infidelity = norm.ppf((np.arange(40_000) + 0.5) / 40_000), static_infidelity(H, S, psi0, 2)
    q, methods = np.array([0.5, 0.9, 0.99]), set()
    for sigma in np.geomspace(0.003, 0.3, 9):
        result = qf.fidsolve(H, psi0, [0, 2], (S, qf.QuasiStaticNoise(sigma)), ntraj=40, seeds=seed)
        mean = normal_average(infidelity, sigma)
        methods.add(result.method)
        assert abs(result.infidelity[-1] / mean - 1) < result.error <= 0.01
        quantiles = np.quantile(infidelity(sigma * z), q, method="hazen")
        law = result.distribution().infidelity
        assert law.ppf(q) == pytest.approx(quantiles, rel=result.error + 3e-4)
    assert methods == {"weak", "quasistatic"}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_distribution_matches_sampling_on_both_sides_of_the_switch(seed):
    pytest.importorskip("numba")
    rng, dim, ntraj = np.random.default_rng(seed), 2 + seed, 40_000
    H = [2 * random_hermitian(rng, dim), [random_hermitian(rng, dim), lambda t: np.sin(2 * t)]]
    operators, psi0 = [random_hermitian(rng, dim) for _ in range(2)], random_state(rng, dim)
    methods = set()
    for scale in (0.003, 0.02, 0.2):
        processes = [qf.OUPhaseNoise(scale, 1, True), qf.OUFieldNoise(scale, 1)]
        problem = (H, psi0, [0, 2], list(zip(operators, processes, strict=True)))
        result = qf.fidsolve(*problem, ntraj=2000, seeds=0)
        truth = qf.fidsolve(*problem, method="sampled", ntraj=ntraj, seeds=1)
        methods.add(result.method)
        allowed = result.error * truth.infidelity + 4 * np.hypot(truth.stderr, result.stderr)
        assert abs(result.mean[-1] - truth.mean[-1]) < allowed[-1]
        if result.method == "weak":
            for q in (0.01, 0.1, 0.5):
                seen = np.mean(truth.samples[:, -1] <= result.quantile(q)[-1])
                assert abs(seen - q) < 4 * np.sqrt(q * (1 - q) / ntraj) + 4 * q * result.error
    assert methods == {"weak", "sampled"}


def test_a_refocused_error_is_not_taken_for_none():
    """After a full Rabi turn the first order of a static detuning vanishes."""
    problem = (X, ZERO, [0, np.pi], (Z, qf.QuasiStaticNoise(0.01)))
    assert qf.fidsolve(*problem).method == "quasistatic"
    result = qf.fidsolve(*problem[:3], (Z, qf.OUFieldNoise(0.01, 1e6)), ntraj=20, seeds=1)
    assert result.method == "sampled"
    assert "first order" in result.reason
    with pytest.raises(ValueError, match="method='weak' does not hold: first order"):
        qf.fidsolve(*problem, method="weak")


def test_forcing_it_on_moderate_noise_warns_with_the_error():
    with pytest.warns(qf.AccuracyWarning, match=r"off by about \d"):
        result = qf.fidsolve(X, ZERO, [0, np.pi / 2], (Z, qf.OUPhaseNoise(0.3, 0.5)), method="weak")
    assert result.infidelity[-1] == pytest.approx(900 * 4.60630e-5, rel=1e-4)
    assert result.error > 0.1


@pytest.mark.parametrize("extra", [{"target": PLUS}, {"c_ops": [qutip.sigmam()]}])
def test_a_target_or_a_loss_takes_it_to_second_order(extra):
    result = qf.fidsolve(X, ZERO, [0, 1], (Z, qf.WhiteNoise(0.01)), method="weak", **extra)
    assert "second order" in result.reason
    assert result.mean == pytest.approx(result.lindblad, rel=result.error)


def test_units_do_not_matter():
    slow = qf.fidsolve(X, PLUS, [0, 1, 2], (Z, qf.OUFieldNoise(0.01, 2)))
    fast = qf.fidsolve(1e9 * X, PLUS, [0, 1e-9, 2e-9], (Z, qf.OUFieldNoise(1e7, 2e-9)))
    assert fast.quantile(1e-6) == pytest.approx(slow.quantile(1e-6), abs=1e-12)


def test_the_area_between_fast_non_commuting_angles_is_not_missed():
    """First order gives 4e-5 here, and the Hermite hierarchy 2e-4."""
    fast = qf.OUPhaseNoise(2.0, 1e5, stationary=True)
    with pytest.raises(ValueError, match="first order"):
        qf.fidsolve(0 * Z, PLUS, [0, 1], [(X, fast), (Y, fast)], method="weak")


def test_leakage_that_takes_two_kicks_is_not_reported_as_zero():
    a = qutip.destroy(4)
    problem = (a.dag() ** 2 * a**2, qutip.basis(4, 0), [0, 1], (a + a.dag(), qf.WhiteNoise(0.02)))
    result = qf.fidsolve(*problem, subspace=[0, 1], ntraj=30, seeds=1)
    assert "of the leakage" in result.reason
    assert result.leakage[-1] > 1e-8


def test_the_best_shots_are_beyond_first_order():
    result = qf.fidsolve(X, ZERO, [0, np.pi / 2], (Z, qf.WhiteNoise(0.015)))
    with pytest.warns(qf.AccuracyWarning, match="sets a floor"):
        result.distribution().infidelity.ppf(0.001)
