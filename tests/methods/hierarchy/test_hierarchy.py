"""Each integrator of the hierarchy, and whether the reported error covers the true one."""

import numpy as np
import pytest
import qutip
import scipy.integrate
from scipy.interpolate import PPoly

import qfid_plugin as qf
from qfid_plugin.methods.hierarchy import collocation, heom, polynomial, static_average
from qfid_plugin.methods.hierarchy.copies import MixedCopies, PureCopies, SingleCopy
from qfid_plugin.methods.hierarchy.exponential import MatrixExponential
from qfid_plugin.methods.hierarchy.interaction_picture import InteractionPicture
from qfid_plugin.methods.hierarchy.modes import levels, occupations
from qfid_plugin.methods.hierarchy.polynomial import PolynomialSeries
from qfid_plugin.methods.hierarchy.system import HeomSystem
from qfid_plugin.problem.qutip.adapter import state_problem

from systems import PLUS, ZERO, X, Z, random_hermitian, random_state, random_unitary

TIMES = np.array([0, 0.3, 2])
HARD = [
    qf.WhiteNoise(1e-9),
    qf.WhiteNoise(3),
    qf.OUPhaseNoise(0.5, 0),
    qf.OUPhaseNoise(0.5, 1e-12),
    qf.OUPhaseNoise(0.5, 1e-3),
    qf.OUPhaseNoise(2, 0.1),
    qf.OUPhaseNoise(1e-7, 1),
    qf.OUPhaseNoise(1e-3, 160, stationary=True),
    qf.OUPhaseNoise(1, 1e6),
    qf.OUPhaseNoise(0.1, 1e5, stationary=True),
    qf.OUFieldNoise(1e-7, 1),
    qf.OUFieldNoise(1e4, 1e-9),
    qf.OUFieldNoise(1, 1e-12),
    qf.OUFieldNoise(0.5, 1e12),
    qf.OUFieldNoise(1.5, 1),
    qf.QuasiStaticNoise(0.9),
    qf.QuasiStaticNoise(2),
    qf.QuasiStaticNoise(1.5) + qf.OUPhaseNoise(0.1, 1, stationary=True),
    qf.OUFieldNoise(1, 1) + qf.OUPhaseNoise(1e-3, 2),
]


def assert_covers_pauli_noise(result, process):
    """F = cos²x, in forms that do not cancel."""
    v = process.variance(result.times)
    assert np.abs(result.infidelity + np.expm1(-2 * v) / 2).max() <= result.error
    assert np.abs(result.variance - np.expm1(-4 * v) ** 2 / 8).max() <= result.variance_error


@pytest.mark.slow
@pytest.mark.parametrize("process", HARD, ids=repr)
@pytest.mark.parametrize("H", [X, [X, np.cos]], ids=["constant", "shaped"])
def test_the_error_is_small_and_covers_the_true_one(H, process):
    result = qf.momentsolve(H, ZERO, TIMES, (X, process), rtol=1e-7)
    assert_covers_pauli_noise(result, process)
    assert result.error < 1e-6 * result.infidelity.max()
    assert result.variance_error < 1e-6 * result.variance.max()


@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
@pytest.mark.parametrize("process", [qf.OUPhaseNoise(1, 0.1), qf.OUFieldNoise(1.5, 1)], ids=repr)
def test_a_loose_tolerance_is_still_honest(process, rtol):
    result = qf.momentsolve([X, np.cos], ZERO, [0, 2], (X, process), rtol=rtol)
    assert_covers_pauli_noise(result, process)


@pytest.mark.parametrize(
    "process", [qf.OUPhaseNoise(100, 1e4, stationary=True), qf.QuasiStaticNoise(500)], ids=repr
)
def test_very_strong_noise(process):
    # Shallow depths agree with one another on a coherence of 0 for the first, which levels off.
    assert_covers_pauli_noise(qf.momentsolve(X, ZERO, [0, 2], (X, process)), process)


def test_digits_lost_to_very_fast_phase_noise_are_reported():
    process = qf.OUPhaseNoise(1, 1e10)
    with pytest.warns(qf.AccuracyWarning, match="rounding"):
        result = qf.momentsolve(X, ZERO, TIMES, (X, process))
    assert_covers_pauli_noise(result, process)
    assert result.error < 1e-3 * result.infidelity[-1]


def test_digits_lost_under_a_very_fast_hamiltonian_are_reported():
    process = qf.OUFieldNoise(1e-3, 1)
    with pytest.warns(qf.AccuracyWarning, match="rounding"):
        assert_covers_pauli_noise(qf.momentsolve(1e7 * X, ZERO, TIMES, (X, process)), process)


def test_a_hierarchy_that_cannot_be_deepened_warns(monkeypatch):
    monkeypatch.setattr(heom, "MAX_LEVELS", 14)
    process = qf.OUFieldNoise(1, 1)
    with pytest.warns(qf.AccuracyWarning, match="not converged at depth 12.*fidsolve"):
        assert_covers_pauli_noise(qf.momentsolve(X, ZERO, TIMES, (X, process)), process)


def test_an_eigenstate_of_the_noise_stays_put():
    result = qf.momentsolve(X, PLUS, TIMES, (X, qf.OUPhaseNoise(0.5, 1)))
    assert result.infidelity.max() <= result.error < 1e-15


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3, 4])
def test_commuting_problems_match_the_exact_method(dim):
    rng = np.random.default_rng(dim)
    U = random_unitary(rng, dim)
    H, first, second = (U * rng.uniform(-1, 1, (3, 1, dim))) @ U.conj().T
    noise = [([first, np.cos], qf.OUFieldNoise(0.3, 1)), (second, qf.OUPhaseNoise(0.2, 0.5))]
    arguments = (H, random_state(rng, dim), TIMES, noise)
    order = 3 if dim < 4 else 2
    result, exact = qf.momentsolve(*arguments, order=order), qf.fidsolve(*arguments, method="exact")
    for n in range(1, order + 1):
        np.testing.assert_allclose(result.moment(n), exact.moment(n), rtol=0, atol=1e-9)


def assert_integrators_agree(system, hierarchy, depth, largest_error):
    first = MatrixExponential(system).run(hierarchy, depth)
    for other in PolynomialSeries(system), InteractionPicture(system, 1e-8):
        run = other.run(hierarchy, depth)
        allowed = first.errors + run.errors
        assert np.all(np.abs(run.moments - first.moments).max(axis=1) < allowed)
        assert allowed.max() < largest_error


@pytest.mark.parametrize(("dim", "order", "lossy"), [(2, 3, False), (2, 2, True), (3, 2, False)])
def test_the_integrators_agree_within_their_errors(dim, order, lossy):
    rng = np.random.default_rng([dim, order])
    H, S, other, loss = (random_hermitian(rng, dim) for _ in range(4))
    problem = state_problem(
        3 * H,
        random_state(rng, dim),
        TIMES,
        [(S, qf.OUPhaseNoise(0.4, 1)), (other, qf.OUFieldNoise(0.3, 2))],
        c_ops=[0.3 * np.triu(loss)] if lossy else [],
        target=random_state(rng, dim),
    )
    system = HeomSystem.of(problem, (MixedCopies if lossy else PureCopies)(dim, order))
    hierarchy = levels(system.modes, occupations(system.modes, [4, 3], 100), 2)
    assert_integrators_agree(system, hierarchy, 4, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("dense_size", [0, 1000], ids=["sparse", "dense"])
@pytest.mark.parametrize(
    "copies", [SingleCopy(3), PureCopies(2, 2), MixedCopies(2, 2)], ids=["single", "pure", "mixed"]
)
def test_the_integrators_agree_on_steps_and_every_kind_of_mode(copies, dense_size, monkeypatch):
    monkeypatch.setattr(polynomial, "_DENSE_SIZE", dense_size)
    rng, pure = np.random.default_rng(copies.size), type(copies) is PureCopies
    H, drive, S, other, loss = (random_hermitian(rng, copies.dim) for _ in range(5))
    steps = PPoly(np.array([[1.0, -2, 0.5]]), [0, 0.3, 1.1, 2])
    mixed = np.diag(rng.dirichlet(np.ones(copies.dim)))
    problem = state_problem(
        [H, [drive, steps]],
        random_state(rng, copies.dim) if pure else mixed,
        [0, 0.3, 0.7, 2],
        [
            ([S, steps], qf.OUPhaseNoise(0.3, 1) + qf.TelegraphNoise(0.3, 0.5)),
            (other / np.ptp(np.linalg.eigvalsh(other)), qf.QuasiStaticNoise(4.1 / copies.order)),
        ],
        c_ops=[] if pure else [[0.3 * np.triu(loss), steps]],
        target=lambda t: np.diag(np.arange(copies.dim) > 0) * np.cos(t) ** 2,
    )
    system = HeomSystem.of(problem, copies)
    assert system.static_modes
    hierarchy = levels(system.modes, occupations(system.modes, [2, np.inf], 100), 2)
    assert_integrators_agree(system, hierarchy, 3, 1e-9)


def test_the_average_over_static_fields_agrees_with_the_hierarchy():
    noise = [([Z, PPoly([[1.0, 0.5]], [0, 1, 2])], qf.QuasiStaticNoise(0.4)), (X, 0 * HARD[0])]
    problem = state_problem(X, ZERO, TIMES, noise, c_ops=[0.3 * qutip.sigmam()])
    averaged, solved = static_average.solve(problem, 2, 100), heom.solve(problem, 2, 1e-10)
    assert np.abs(averaged.offset - solved.infidelity).max() < averaged.errors[0] + solved.error
    difference = np.abs(averaged.moments[1] - solved.variance).max()
    assert difference < averaged.errors[1] + solved.variance_error < 1e-10
    assert static_average.solve(problem, 2, 0.01) is None


def test_many_pulse_edges_match_the_exact_method():
    knots = np.linspace(0, 2, 41)
    pulse = qutip.QobjEvo([[Z, np.random.default_rng(0).normal(size=41)]], tlist=knots, order=0)
    arguments = (pulse, PLUS, TIMES, (pulse, qf.OUFieldNoise(1, 0.3)))
    result, exact = qf.momentsolve(*arguments), qf.fidsolve(*arguments, method="exact")
    np.testing.assert_allclose(result.variance, exact.variance, rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize("decay", [0.0, 1e-8, 3.0, 99.0, 101.0, 1e4])
def test_damped_weights_integrate_a_smooth_function(decay):
    weights = collocation.damped(np.array([decay]))[0]
    for node, row in zip(collocation.NODES, weights, strict=True):
        expected = scipy.integrate.quad(
            lambda lag, node=node: np.exp(-decay * lag) * np.cos(3 * (node - lag)),
            0,
            min(node, 50 / max(decay, 1)),
        )[0]
        assert row @ np.cos(3 * collocation.NODES) == pytest.approx(expected, abs=1e-13)
