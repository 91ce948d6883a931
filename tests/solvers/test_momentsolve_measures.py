"""momentsolve with mixed states, projectors, moving targets and traced-out factors."""

import numpy as np
import pytest
import qutip
from qutip.solver.heom import BosonicBath, HEOMSolver

import qfid_plugin as qf

import real_gates
from systems import ZERO, X, Z, normal_average, random_hermitian, random_state

TIGHT = {"rtol": 1e-11, "atol": 1e-13, "method": "vern9", "nsteps": 10**6, "progress_bar": False}
TIMES = np.linspace(0, 1.5, 4)
PAIR = [[2, 2], [2, 2]]


def pair_of_qubits(seed, driven):
    """H, a noise operator, a collapse operator and a mixed state."""
    rng = np.random.default_rng(seed)
    a, b, S, c = (qutip.Qobj(random_hermitian(rng, 4), dims=PAIR) for _ in range(4))
    H = qutip.QobjEvo([a, [b, lambda t: np.sin(2 * t)]]) if driven else a
    rho = qutip.Qobj(random_state(rng, 2)).proj() & qutip.thermal_dm(2, 0.3)
    return H, S, 0.2 * (c + 1j * b), rho


def turning_ket(t):
    return np.cos(t) * ZERO + 1j * np.sin(t) * qutip.basis(2, 1)


def changing_rank(t):
    return qutip.Qobj(np.diag([t > 0, t > 0.7, 0, 0.5 * t]), dims=PAIR)


# The arguments, and the operator whose expectation value F then is.
MEASURES = {
    "keep": ({"target": ZERO, "keep": [1]}, lambda t: qutip.qeye(2) & ZERO.proj()),
    "moving": ({"target": turning_ket, "keep": 0}, lambda t: turning_ket(t).proj() & qutip.qeye(2)),
    "operators": ({"target": [changing_rank(t) for t in TIMES]}, changing_rank),
}


@pytest.mark.parametrize("driven", [False, True])
@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("measure", MEASURES)
def test_the_mean_matches_heom(measure, mixed, driven):
    H, S, loss, rho = pair_of_qubits(1, driven)
    rho, (arguments, operator) = rho if mixed else (ZERO & ZERO).proj(), MEASURES[measure]
    bath = BosonicBath(S, [0.3**2], [1 / 0.8], [], [])
    states = HEOMSolver(qutip.liouvillian(H, [loss]), bath, 8, options=TIGHT).run(rho, TIMES).states
    expected = [qutip.expect(operator(t), r).real for t, r in zip(TIMES, states, strict=True)]
    noise = (S, qf.OUFieldNoise(0.3, 0.8))
    result = qf.momentsolve(H, rho, TIMES, noise, c_ops=[loss], order=1, **arguments)
    np.testing.assert_allclose(result.mean, expected, rtol=0, atol=2e-9)


@pytest.mark.parametrize(
    ("driven", "lossy", "order"), [(False, False, 2), (True, False, 2), (False, True, 4)]
)
@pytest.mark.parametrize("measure", ["moving", "operators"])
def test_higher_moments_of_a_mixed_state_match_an_average_over_fields(
    measure, driven, lossy, order
):
    (H, S, loss, rho), (arguments, operator) = pair_of_qubits(2, driven), MEASURES[measure]
    c_ops = [loss] if lossy else []

    def powers(b):
        final = qutip.mesolve(H + b * S, rho, TIMES, c_ops, options=TIGHT).final_state
        return qutip.expect(operator(TIMES[-1]), final).real ** np.arange(order + 1)

    noise = (S, qf.QuasiStaticNoise(0.1))
    result = qf.momentsolve(H, rho, TIMES, noise, c_ops=c_ops, order=order, **arguments)
    found = [result.moment(n)[-1] for n in range(order + 1)]
    np.testing.assert_allclose(found, normal_average(powers, 0.1, 12), rtol=0, atol=2e-9)


def test_a_traced_out_factor_keeps_the_digits_of_a_pure_state():
    noise = qf.OUFieldNoise(1e-6, 1)
    H, S, start = (X & qutip.qeye(3)) + (qutip.qeye(2) & qutip.position(3)), Z & qutip.qeye(3), ZERO

    def goal(t):
        return (-1j * t * X).expm() @ start

    alone = qf.momentsolve(X, start, TIMES, (Z, noise))
    joint = qf.momentsolve(H, start & qutip.basis(3), TIMES, (S, noise), target=goal, keep=0)
    np.testing.assert_allclose(joint.infidelity[1:], alone.infidelity[1:], rtol=1e-7)
    np.testing.assert_allclose(joint.variance[1:], alone.variance[1:], rtol=1e-7)


@pytest.mark.parametrize("H", [0 * Z, [Z, np.sin]], ids=["constant", "shaped"])
@pytest.mark.parametrize("sigma", [1e-5, 1e-2, 0.5])
def test_the_error_of_a_mixed_state_covers_the_true_one(H, sigma):
    noise, times = qf.OUFieldNoise(sigma, 1), [0, 2 * np.pi]
    result = qf.momentsolve(H, (1 + 0.9 * X) / 2, times, (Z, noise), target=(1 + X) / 2)
    v = noise.variance(2 * np.pi)
    assert abs(result.mean[-1] - (1 + 0.9 * np.exp(-2 * v)) / 2) <= result.error < 1e-8
    variance = 0.81 * np.expm1(-4 * v) ** 2 / 8
    assert abs(result.variance[-1] - variance) <= result.variance_error < 1e-8


def test_superoperators_equal_their_collapse_operators():
    H, S, loss, rho = pair_of_qubits(3, False)
    arguments, measure = (H, rho, TIMES, (S, qf.TelegraphNoise(0.3, 1))), MEASURES["keep"][0]
    plain = qf.momentsolve(*arguments, c_ops=[loss], **measure)
    given = qf.momentsolve(*arguments, c_ops=[qutip.lindblad_dissipator(loss)], **measure)
    np.testing.assert_allclose(given.moment(2), plain.moment(2), rtol=0, atol=1e-12)


def test_breakpoints_reach_the_hamiltonian():
    def drive(t):
        return 0.1 * t + 1e8 * (abs(t - np.exp(-1)) < 0.5e-8)

    noise, marks = (X, qf.WhiteNoise(0.1)), [np.exp(-1)]
    result = qf.momentsolve([X, drive], ZERO, [0, 1], noise, target=ZERO, breakpoints=marks)
    assert result.mean[-1] == pytest.approx((1 + np.cos(2.1) * np.exp(-0.02)) / 2, abs=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_the_ion_gate(order):
    result = qf.momentsolve(**real_gates.ion(0.1, gate=False), order=order)
    assert result.infidelity[-1] == pytest.approx(3.43549e-3, abs=1e-8)
    if order == 2:
        assert result.std[-1] == pytest.approx(1.1663e-3, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "infidelity"), [(0, 4.65e-3), (1e-3, 1.254e-2)])
def test_the_kerr_cat(loss, infidelity):
    result = qf.momentsolve(**real_gates.kerr_cat(loss), order=1, rtol=1e-3)
    assert result.infidelity[-1] == pytest.approx(infidelity, rel=3e-3)
