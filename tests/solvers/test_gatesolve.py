import numpy as np
import pytest
import qutip
import scipy.linalg

import qfid_plugin as qf

from systems import ONE, X, Z, assert_sampled_matches, bb1, normal_average, random_hermitian

LOWER = qutip.destroy(3)
TRANSMON = -6 * qutip.basis(3, 2).proj() + np.pi / 4 * (LOWER + LOWER.dag())


def test_reference_value_under_field_noise():
    result = qf.gatesolve(X, [0, np.pi / 2], (Z, qf.OUFieldNoise(0.01, 2)))
    assert (result.method, result.quantity) == ("weak", "gate")
    assert result.infidelity[-1] == pytest.approx(6.49368e-5, rel=2e-4)
    assert result.infidelity[-1] == pytest.approx(9.74141e-5 * 2 / 3, rel=1e-5)


def test_reference_value_of_a_plain_pulse():
    result = qf.gatesolve(np.pi / 2 * X, [0, 1], (np.pi / 2 * X, qf.QuasiStaticNoise(0.05)))
    assert result.method == "exact"
    assert result.infidelity[-1] == pytest.approx(4.087072e-3, rel=1e-6)


def test_reference_value_of_bb1_through_auto():
    result = qf.gatesolve(bb1(), [0, 5], (bb1(), qf.QuasiStaticNoise(0.05)))
    assert result.method == "quasistatic"
    assert result.infidelity[-1] == pytest.approx(1.428006e-6, rel=result.error + 1e-6)


def test_reference_value_of_bb1_by_sampling():
    pytest.importorskip("numba")
    noise = (bb1(), qf.QuasiStaticNoise(0.05))
    result = qf.gatesolve(bb1(), [0, 5], noise, method="sampled", ntraj=400_000, seeds=1)
    assert_sampled_matches(result, 1 - 1.428006e-6)
    assert result.stderr[-1] < 2e-8


def test_bb1_is_not_perfect_however_weak_the_noise():
    noise = (bb1(), qf.QuasiStaticNoise(0.005))
    result = qf.gatesolve(bb1(), [0, 5], noise, engine="ssesolve", ntraj=30, seeds=1)
    assert result.method == "sampled"
    assert 1e-14 < result.infidelity[-1] < 1e-10


def average_fidelity(overlap):
    k = len(overlap)
    return (abs(np.trace(overlap)) ** 2 + np.linalg.norm(overlap) ** 2) / (k * (k + 1))


@pytest.mark.parametrize(
    ("method", "S", "sigma", "target"),
    [
        ("exact", TRANSMON, 0.05, None),
        ("exact", TRANSMON, 0.05, X),
        ("weak", qutip.num(3), 0.005, None),
        ("weak", qutip.num(3), 0.005, X),
        ("quasistatic", qutip.num(3), 0.2, None),
        ("quasistatic", qutip.num(3), 0.2, X),
        ("sampled", qutip.num(3), 0.2, None),
        ("sampled", qutip.num(3), 0.2, X),
    ],
)
def test_subspace_and_leakage_match_direct_integration(method, S, sigma, target):
    def propagator(b):
        return scipy.linalg.expm(-2j * (TRANSMON + b * S).full())[:, :2]

    goal = propagator(0) if target is None else np.eye(3)[:, :2] @ target.full()

    def observed(b):
        fidelity = average_fidelity(goal.conj().T @ propagator(b))
        return np.array([fidelity, fidelity**2, np.linalg.norm(propagator(b)[2]) ** 2 / 2])

    mean, square, leakage = normal_average(observed, sigma)
    noise = (S, qf.QuasiStaticNoise(sigma))
    options = {"method": method, "ntraj": 100, "seeds": 1}
    result = qf.gatesolve(TRANSMON, [0, 1, 2], noise, target=target, subspace=[0, 1], **options)
    assert result.method == method
    if method == "sampled":
        assert_sampled_matches(result, mean, square - mean**2)
        spread = np.sqrt(normal_average(lambda b: (observed(b)[2] - leakage) ** 2, sigma))
        assert abs(result.leakage[-1] - leakage) < 4 * spread / np.sqrt(100)
        return
    tolerance = result.error + 1e-9
    assert result.infidelity[-1] == pytest.approx(1 - mean, rel=tolerance)
    assert result.variance[-1] == pytest.approx(square - mean**2, rel=2 * tolerance)
    quiet = observed(0)[2]
    assert result.leakage[-1] - quiet == pytest.approx(leakage - quiet, rel=0.01)


def test_the_baseline_is_qutips_average_gate_fidelity():
    rng = np.random.default_rng(0)
    H, S = (qutip.Qobj(random_hermitian(rng, 3)) for _ in range(2))
    result = qf.gatesolve(
        H, [0, 2], (S, qf.WhiteNoise(0.3)), c_ops=[0.2 * LOWER], ntraj=20, seeds=1
    )
    channel = (2 * qutip.liouvillian(H, [0.3 * S, 0.2 * LOWER])).expm()
    expected = qutip.average_gate_fidelity(channel, (-2j * H).expm())
    assert result.lindblad[-1] == pytest.approx(expected, abs=1e-8)
    assert_sampled_matches(result, expected)


def test_a_global_phase_changes_nothing():
    result = qf.gatesolve(np.pi / 2 * X + 0.3 * ONE, [0, 1], [], target=np.exp(0.7j) * X)
    assert result.mean == pytest.approx([1 / 3, 1], abs=1e-14)


def test_a_state_reports_its_leakage_separately():
    H, times = 0.7 / 2 * qutip.Qobj([[0, 0, 0], [0, 0, 1], [0, 1, 0]]), np.linspace(0, 5, 6)
    result = qf.fidsolve(H, qutip.basis(3, 1), times, [], subspace=[0, 1])
    assert result.leakage == pytest.approx(np.sin(0.7 * times / 2) ** 2)
    assert np.array_equal(result.mean, np.ones(6))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target": qutip.basis(3, 0)}, "target must be a unitary"),
        ({"target": X}, r"target has shape \(2, 2\)"),
        ({"target": 2 * X, "subspace": [0, 1]}, "target must be unitary"),
        ({"subspace": [0, 0]}, "subspace must hold distinct"),
        ({"subspace": [0.5]}, "subspace must be a list of basis indices"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qf.gatesolve(TRANSMON, [0, 1], [], **arguments)
