"""Mixed states, projectors, traced-out factors, moving targets, local phases and superoperators."""

import numpy as np
import pytest
import qutip
import scipy.linalg

import qfid_plugin as qf

from systems import ONE, PLUS, ZERO, X, Y, Z, normal_average, random_hermitian, random_unitary

WHITE, TIMES = qf.WhiteNoise(0.3), np.linspace(0, 2, 5)
TIGHT = {"atol": 1e-12, "rtol": 1e-10}
A = ONE & qutip.destroy(3)
DISPERSIVE = Z & qutip.num(3)
WARM = qutip.thermal_dm(3, 0.4)
LOWER = qutip.destroy(2)


def test_a_mixed_state_and_a_projector_against_mesolve():
    rng = np.random.default_rng(1)
    U = qutip.Qobj(random_unitary(rng, 4))
    rho, P = (U * qutip.qdiags(d) * U.dag() for d in ([0.6, 0.3, 0.1, 0], [0, 1, 0.4, 1]))
    H = qutip.Qobj(random_hermitian(rng, 4))
    result = qf.fidsolve(H, rho, TIMES, (H, WHITE), target=P)
    expected = qutip.mesolve(H, rho, TIMES, [0.3 * H], e_ops=[P], options=TIGHT).expect[0]
    assert result.method == "exact"
    assert result.mean == pytest.approx(expected, abs=1e-8)
    assert result.lindblad == pytest.approx(expected, abs=1e-8)
    quiet = qutip.mesolve(H, rho, TIMES, e_ops=[P], options=TIGHT).expect[0]
    assert result.floor == pytest.approx(1 - quiet, abs=1e-8)


@pytest.mark.parametrize("qubit_first", [True, False])
def test_keep_is_ptrace(qubit_first):
    order = [0, 1] if qubit_first else [1, 0]
    H, S, rho = (
        each.permute(order) for each in (DISPERSIVE, Z & qutip.qeye(3), PLUS.proj() & WARM)
    )
    result = qf.fidsolve(H, rho, TIMES, (S, WHITE), target=PLUS, keep=order[0], subspace=[0])
    states = qutip.mesolve(H, rho, TIMES, [0.3 * S], options=TIGHT).states
    reduced = [state.ptrace(order[0]) for state in states]
    assert result.mean == pytest.approx(qutip.expect(PLUS.proj(), reduced), abs=1e-8)
    assert result.leakage == pytest.approx([0.5] * 5)


def test_a_gate_with_a_traced_out_mode_against_qutips_average_gate_fidelity():
    H, S, target = 0.3 * DISPERSIVE, Z & qutip.qeye(3), (-0.2j * Z).expm()

    def fidelity(field):
        U = (-2j * (H + field * S)).expm().full().reshape(2, 3, 2, 3)
        weights = np.sqrt(WARM.diag())
        kraus = [qutip.Qobj(weights[r] * U[:, e, :, r]) for r in range(3) for e in range(3)]
        return qutip.average_gate_fidelity(qutip.kraus_to_super(kraus), target)

    result = qf.gatesolve(H, TIMES, (S, qf.QuasiStaticNoise(0.2)), target=target, keep=0, rest=WARM)
    assert result.mean[-1] == pytest.approx(normal_average(fidelity, 0.2, 20), abs=1e-9)
    assert result.moment(2)[-1] == pytest.approx(
        normal_average(lambda b: fidelity(b) ** 2, 0.2, 20)
    )


def rotating(t, args):
    return (-1j * args["w"] * t * X).expm() * ZERO


KETS = [rotating(t, {"w": 1}) for t in TIMES]


@pytest.mark.parametrize(
    "target",
    [rotating, KETS, [k.proj() for k in KETS], np.array([k.full().ravel() for k in KETS])],
    ids=["function", "kets", "projectors", "rows"],
)
def test_a_target_that_follows_the_noiseless_state_changes_nothing(target):
    plain = qf.fidsolve(X, ZERO, TIMES, (X, WHITE))
    moving = qf.fidsolve(X, ZERO, TIMES, (X, WHITE), target=target, args={"w": 1})
    assert moving.mean == pytest.approx(plain.mean, abs=1e-12)


def test_as_many_kets_as_levels_are_not_taken_for_a_projector():
    kets = [np.array([1, 0]), np.array([0, 1])]
    assert qf.fidsolve(0 * X, ZERO, [0, 1], [], target=kets).mean == pytest.approx([1, 0])


def test_a_gate_that_moves():
    moving = qf.gatesolve(X, TIMES, (X, WHITE), target=lambda t: (-1j * t * X).expm())
    assert moving.mean == pytest.approx(qf.gatesolve(X, TIMES, (X, WHITE)).mean, abs=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_local_phases_are_found_once_and_not_shot_by_shot(seed):
    rng = np.random.default_rng(seed)
    phases, target = rng.uniform(-3, 3, 2), random_unitary(rng, 4)
    local = np.kron(*(np.diag([1, np.exp(1j * phase)]) for phase in phases))
    H = 1j * scipy.linalg.logm(local @ target)
    noise = (H, qf.QuasiStaticNoise(0.1))
    result = qf.gatesolve(H, [0, 1], noise, target=target, up_to="local_z")
    assert result.target_phases == pytest.approx(phases, abs=1e-7)
    assert result.floor[-1] < 1e-14
    assert result.mean[-1] == pytest.approx(qf.gatesolve(H, [0, 1], noise).mean[-1])


def rate(t):
    return 0.2 * np.sin(t) ** 2


SUPEROPERATORS = {
    "dissipator": [0.3 * qutip.lindblad_dissipator(LOWER)],
    "with a trace": [qutip.lindblad_dissipator(0.3 * (LOWER + 1j * qutip.num(2))), 0.2 * Y],
    "with a commutator": [qutip.liouvillian(0.2 * Y, [0.3 * LOWER, 0.1 * Z])],
    "cross terms": [0.1 * qutip.lindblad_dissipator(a, b) for a in (LOWER, Z) for b in (LOWER, Z)],
    "a rate in time": [qutip.QobjEvo([qutip.lindblad_dissipator(LOWER), rate])],
    "an amplitude in time": [qutip.lindblad_dissipator(qutip.QobjEvo([LOWER, rate]))],
}


@pytest.mark.parametrize("case", SUPEROPERATORS)
def test_superoperators_mean_what_they_do_in_mesolve(case):
    c_ops = SUPEROPERATORS[case]
    states = qutip.mesolve(X, ZERO, TIMES, [*c_ops, 0.3 * Z], options=TIGHT).states
    expected = [qutip.expect(state, ket) for state, ket in zip(states, KETS, strict=True)]
    result = qf.fidsolve(X, ZERO, TIMES, (Z, WHITE), c_ops=c_ops, seeds=1, ntraj=64)
    assert result.lindblad == pytest.approx(expected, abs=1e-8)


def test_sources_take_the_names_of_a_dictionary():
    with pytest.raises(ValueError, match="laser does not commute"):
        qf.fidsolve(X, ZERO, TIMES, {"laser": (Z, WHITE)}, method="exact")


MIXED = qutip.qdiags([0.7, 0.3])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"psi0": MIXED}, "unless there is a target.*not linear"),
        ({"psi0": qutip.qdiags([1.2, -0.2]), "target": ZERO}, "has the eigenvalue -0.2"),
        ({"target": MIXED}, "target must be a pure state.*not linear"),
        ({"target": Z}, "between 0 and 1"),
        ({"target": LOWER}, "differs from its adjoint"),
        ({"target": [ZERO] * 4}, "target has 4 entries, but tlist has 5"),
        ({"target": lambda t: 1 / 0}, "target could not be evaluated"),
        ({"keep": [0]}, "keep needs a target"),
        ({"keep": [1], "target": ZERO}, "keep must hold distinct indices"),
        ({"c_ops": [-qutip.lindblad_dissipator(LOWER)]}, "negative rate"),
        ({"c_ops": [-qutip.spre(Z) - qutip.spost(Z)]}, "of trace 1"),
        ({"c_ops": [qutip.lindblad_dissipator(A)]}, "acts on dimension 6"),
    ],
)
def test_a_bad_state_measure_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        qf.fidsolve(**{"H": X, "psi0": ZERO, "tlist": TIMES, "noise_ops": []} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"keep": [0], "target": X}, "rest must give their initial state"),
        ({"keep": [0], "target": X, "rest": ZERO}, "rest has dimension 2"),
        ({"rest": WARM}, "rest is the state of the factors that keep leaves out"),
        ({"up_to": "local_z"}, "up_to needs a target"),
        ({"up_to": "z", "target": X}, "up_to must be one of"),
        ({"up_to": "local_z", "target": np.eye(6)}, "needs qubits"),
    ],
)
def test_a_bad_gate_measure_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        qf.gatesolve(DISPERSIVE, TIMES, [], **arguments)


def test_losses_without_noise_take_one_master_equation():
    decay = [0.5 * qutip.projection(3, 2, 1)]
    result = qf.gatesolve(qutip.qzero(3), TIMES, [], c_ops=decay, subspace=[0, 1])
    left = np.exp(-0.25 * TIMES)
    assert (result.method, result.std.max()) == ("exact", 0)
    assert result.leakage == pytest.approx((1 - left) / 2, abs=1e-8)
    assert result.mean == pytest.approx(((1 + np.sqrt(left)) ** 2 + 1 + left) / 6, abs=1e-8)


@pytest.mark.slow
def test_a_function_may_return_superoperators():
    H, psi0, decay = qutip.sigmax(), qutip.basis(2, 1), qutip.lindblad_dissipator(qutip.destroy(2))
    given = {"c_ops": [lambda t, rate: rate * t * decay], "args": {"rate": 0.4}}
    result = qf.fidsolve(H, psi0, [0, 1], [], target=psi0, **given)
    truth = qutip.mesolve(H, psi0, [0, 1], e_ops=[psi0.proj()], **given).expect[0]
    assert result.mean == pytest.approx(truth, abs=1e-5)


def test_a_projector_on_nothing_is_never_met():
    result = qf.fidsolve(X, ZERO, [0, 1], (Z, WHITE), target=0 * Z, c_ops=[0.1 * LOWER])
    assert result.mean == pytest.approx([0, 0], abs=1e-12)
