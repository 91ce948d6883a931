"""The second-order law against the hierarchy, sampling and closed forms."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import qutip
import scipy.stats

import qfid_plugin as qf

from systems import ZERO, X, Z, bb1, random_hermitian, random_state, random_unitary

LOWER, EXCITED = qutip.destroy(2), qutip.basis(2, 1)
FIELD = qf.OUFieldNoise(0.03, 2)


def random_problem(seed):
    """A qubit beside a mode of two levels, with a random choice of loss, noise and measure."""
    rng = np.random.default_rng(seed)

    def operator(matrix):
        return qutip.Qobj(matrix, dims=[[2, 2], [2, 2]])

    def hermitian():
        return operator(random_hermitian(rng, 4))

    H, size = 2 * hermitian(), 10 ** rng.uniform(-2.3, -1.3)
    processes = [
        qf.OUFieldNoise(size, 10 ** rng.uniform(-0.5, 1)),
        qf.WhiteNoise(size / 2),
        qf.OUPhaseNoise(size / 2, 2, stationary=bool(seed % 2)),
        qf.QuasiStaticNoise(size),
    ]
    noise = [(hermitian(), processes[i]) for i in rng.choice(4, 1 + seed % 2)]
    jump = operator(random_unitary(rng, 4) @ np.diag([1, 0.5, 0, 0]))
    c_ops = [10 ** rng.uniform(-2, -0.3) * jump] if rng.random() < 0.75 else []
    U = random_unitary(rng, 4)
    mixed = operator(U @ np.diag([0.9, 0.07, 0.03, 0]) @ U.conj().T)
    near = (-1j * (H + 0.05 * hermitian())).expm().full() @ U
    measure = [
        {"psi0": U[:, 0], "target": near[:, 0]},
        {"psi0": mixed, "target": near[:, :2] @ near[:, :2].conj().T},
        {"psi0": mixed, "target": random_state(rng, 2), "keep": [seed % 2]},
        {"psi0": U[:, 0], "target": lambda t: (-1.02j * t * H).expm().full() @ U[:, 0]},
        {"psi0": U[:, 0], "c_ops": [0.1 * jump]},
    ][seed % 5]
    return {"H": H, "tlist": [0, 0.4, 1], "noise_ops": noise, "c_ops": c_ops} | measure


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_the_truth_lies_within_the_stated_error(seed):
    problem = random_problem(seed)
    result = qf.fidsolve(**problem, seeds=seed, ntraj=256)
    truth = qf.momentsolve(**problem, rtol=1e-7)
    slack = result.error * truth.infidelity + 4 * result.stderr + truth.error
    assert np.all(np.abs(result.infidelity - truth.infidelity) <= slack + 1e-12)
    if result.method != "sampled":
        assert result.error <= 0.01
        assert result.std[1:] == pytest.approx(truth.std[1:], rel=result.error + 1e-6)


def test_most_of_those_problems_need_no_sampling():
    methods = [qf.fidsolve(**random_problem(seed), ntraj=64, seeds=1).method for seed in range(10)]
    assert methods.count("sampled") <= 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_gate_with_a_traced_out_mode_has_the_sampled_distribution(seed):
    pytest.importorskip("numba")
    rng = np.random.default_rng(seed)
    gate, one = qutip.Qobj(random_hermitian(rng, 3)), qutip.qeye(2)
    coupling = qutip.Qobj(random_hermitian(rng, 6), dims=[[3, 2], [3, 2]])
    noise = [(coupling, FIELD), (gate & one, qf.WhiteNoise(0.02))]
    problem = {
        "H": (qutip.qdiags([0, 1, 3]) & one) + 0.03 * coupling,
        "tlist": [0, 1],
        "noise_ops": noise,
        "target": np.diag([1, np.exp(-1j)]),
        "c_ops": [0.03 * (qutip.create(3) & one)] * (seed % 2),
        "subspace": [0, 1],
        "keep": [0],
        "rest": qutip.thermal_dm(2, 0.2),
    }
    weak = qf.gatesolve(**problem, method="weak")
    count = 4000
    sampled = qf.gatesolve(**problem, method="sampled", ntraj=count, seeds=seed)
    levels = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    found = (sampled.samples[:, -1:] <= weak.distribution().ppf(levels)).mean(axis=0)
    assert np.all(np.abs(found - levels) < 4 * np.sqrt(levels * (1 - levels) / count))
    # A shot's leakage scatters by less than a few times its infidelity does.
    assert abs(weak.leakage[-1] - sampled.leakage[-1]) < 4 * 2 * sampled.stderr[-1]


def test_a_far_target_gives_a_normal_law():
    # Half a flip, by an angle that is off by x: F = (1 + sin x) / 2.
    H, process = np.pi / 4 * X, qf.OUFieldNoise(0.002, 0.5)
    result = qf.fidsolve(H, ZERO, [0, 1], (H, process), target=EXCITED, method="weak")
    normal = scipy.stats.norm(0.5, np.pi / 4 * np.sqrt(process.variance(1.0)))
    for tail in (1e-9, 0.3):
        assert result.distribution().sf(normal.isf(tail)) == pytest.approx(tail, rel=1e-3)
        assert result.distribution().cdf(normal.ppf(tail)) == pytest.approx(tail, rel=1e-3)


def test_shares_are_what_each_source_adds_to_the_floor():
    noise = [(Z, FIELD), (X, 0 * FIELD), (X, qf.WhiteNoise(0.01))]
    common = {"target": EXCITED, "c_ops": [0.2 * LOWER]}
    result = qf.fidsolve(np.pi / 2 * X, ZERO, [0, 1], noise, **common)
    alone = [qf.momentsolve(np.pi / 2 * X, ZERO, [0, 1], [n], order=1, **common) for n in noise]
    added = np.array([run.infidelity[-1] for run in alone]) - alone[1].infidelity[-1]
    assert result.floor[-1] == pytest.approx(alone[1].infidelity[-1], rel=1e-5)
    assert result.shares[:, -1] == pytest.approx(added / added.sum(), abs=0.005)


def test_a_robust_pulse_is_not_taken_for_weak_noise():
    # Its fourth order decides the spread, while the loss hides that from the mean.
    H, noise = bb1(), qf.OUFieldNoise(0.05, 1e6)
    problem = (H, ZERO, [0, 5], (H, noise))
    with pytest.warns(qf.AccuracyWarning, match="method='weak' is off by"):
        qf.fidsolve(*problem, c_ops=[0.01 * LOWER], target=EXCITED, method="weak")


def test_noise_that_acts_only_after_a_jump_is_seen():
    # Level 2 decays to (|0⟩ + |1⟩)/√2, and only then does the strong noise matter.
    start, landing = qutip.basis(3, 2), (qutip.basis(3, 0) + qutip.basis(3, 1)).unit()
    noise = (qutip.qdiags([1, -1, 0]), qf.OUFieldNoise(1, 1))
    with pytest.raises(ValueError, match="second order in the noise would be off"):
        qf.fidsolve(
            0 * noise[0],
            start,
            [0, 2],
            noise,
            c_ops=[landing * start.dag()],
            target=landing,
            method="weak",
        )


def test_scripts_that_read_samples_still_get_them(tmp_path):
    problem = (X, ZERO, [0, 1], (Z, FIELD))
    with ThreadPoolExecutor(1) as pool:
        options = {"c_ops": [0.1 * LOWER], "ntraj": 8, "executor": pool}
        first, second = (qf.fidsolve(*problem, **options, seeds=seed) for seed in (1, 2))
    sampled = qf.fidsolve(*problem, c_ops=[0.1 * LOWER], ntraj=8, seeds=1, method="sampled")
    assert first.method == "weak"
    second.save(tmp_path / "result.npz")
    assert np.array_equal(pickle.loads(pickle.dumps(first)).samples, sampled.samples)
    assert (first.ntraj, first.dt, first.engine) == (8, sampled.dt, sampled.engine)
    assert first.merge(qf.load(tmp_path / "result.npz")).ntraj == 16


def test_a_choice_of_engine_is_honoured():
    result = qf.fidsolve(
        X, ZERO, [0, 1], (Z, FIELD), target=EXCITED, engine="ssesolve", ntraj=4, seeds=1
    )
    assert result.method == "sampled"
    assert "engine='ssesolve' was requested" in result.reason


@pytest.mark.parametrize("count", [11, 101])
@pytest.mark.parametrize("target", [None, EXCITED])
def test_early_output_times_do_not_rule_out_a_good_pulse(count, target):
    problem = (np.pi / 2 * X, ZERO, np.linspace(0, 1, count), (Z, qf.OUFieldNoise(0.01, 1)))
    result = qf.fidsolve(*problem, c_ops=[0.1 * LOWER], target=target)
    truth = qf.momentsolve(*problem, c_ops=[0.1 * LOWER], target=target, rtol=1e-9)
    assert result.method == "weak"
    assert result.infidelity == pytest.approx(truth.infidelity, rel=result.error, abs=1e-11)
    late = result.times >= 0.3
    assert result.std[late] == pytest.approx(truth.std[late], rel=result.error)


def test_a_very_fast_loss_is_declined_at_once():
    with pytest.raises(ValueError, match="losses are too fast"):
        qf.fidsolve(X, ZERO, [0, 1], (Z, FIELD), c_ops=[1e4 * LOWER], method="weak")


def test_an_infidelity_near_rounding_is_not_expanded():
    # BB1 cancels the second order of this slow noise, and the sixth is below 1e-11.
    H, target = bb1(), EXCITED.proj()
    problem = (H, ZERO, [0, 5], (H, qf.OUFieldNoise(0.002, 1e12)))
    result = qf.fidsolve(*problem, target=target, seeds=1)
    truth = qf.fidsolve(*problem[:3], (H, qf.QuasiStaticNoise(0.002)), target=target)
    assert result.method == "sampled"
    assert abs(result.infidelity[-1] - truth.infidelity[-1]) < 4 * result.stderr[-1]


@pytest.mark.parametrize("probability", [0.01, 1e-4])
def test_a_quantile_where_noise_cancels_an_over_rotation_warns(probability):
    result = qf.fidsolve(
        0.51 * np.pi * X, ZERO, [0, 1], (X, 0.6 * FIELD), target=EXCITED, c_ops=[1e-3 * LOWER]
    )
    assert result.method == "weak"
    with pytest.warns(qf.AccuracyWarning, match="understates infidelities"):
        result.distribution().infidelity.ppf(probability)


def test_a_high_moment_comes_from_the_samples():
    result = qf.fidsolve(X, ZERO, [0, 1], (Z, 0.3 * FIELD), c_ops=[0.1 * LOWER], seeds=1, ntraj=64)
    assert result.method == "weak"
    assert result.moment(200) == pytest.approx(np.mean(result.samples**200, axis=0))
