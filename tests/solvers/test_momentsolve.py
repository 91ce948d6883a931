"""momentsolve against reference values and independent solvers, and its inputs and result."""

import dataclasses
import pickle

import numpy as np
import pytest
import qutip
import scipy.linalg
from qutip.solver.heom import BosonicBath, HEOMSolver

import qfid_plugin as qf
from qfid_plugin.methods.montecarlo.engines import strang
from qfid_plugin.noise.paths import Paths
from qfid_plugin.noise.random.seeds import Seeds
from qfid_plugin.problem.grid import step_grid
from qfid_plugin.problem.qutip.adapter import state_problem

from systems import (
    NON_COMMUTING,
    PLUS,
    ZERO,
    X,
    Y,
    Z,
    bb1,
    normal_average,
    random_hermitian,
    random_state,
)

TIGHT = {"rtol": 1e-11, "atol": 1e-13, "method": "vern9", "nsteps": 10**6, "progress_bar": False}
FIELD = qf.OUFieldNoise(0.3, 2)


def random_system(dim, seed):
    """H(t), a constant and a shaped noise operator, a collapse operator and a state."""
    rng = np.random.default_rng([dim, seed])
    a, b, c, d, e, f = (qutip.Qobj(random_hermitian(rng, dim)) for _ in range(6))
    H = qutip.QobjEvo([2 * a, [b, lambda t: np.sin(2 * t)]])
    shaped = qutip.QobjEvo([[d, lambda t: np.cos(t)]])
    return H, c, shaped, 0.2 * (e + 1j * f), qutip.Qobj(random_state(rng, dim))


def overlaps(H, psi0, times, rhos):
    kets = qutip.sesolve(H, psi0, times, options=TIGHT).states
    return np.array([qutip.expect(rho, ket) for rho, ket in zip(rhos, kets, strict=True)]).real


@pytest.mark.parametrize(("H", "S", "psi0", "process", "t", "mean", "variance"), NON_COMMUTING)
def test_reference_values(H, S, psi0, process, t, mean, variance):
    result = qf.momentsolve(H, psi0, np.linspace(0, t, 6), (S, process))
    assert result.mean[-1] == pytest.approx(mean, abs=1e-10)
    assert result.variance[-1] == pytest.approx(variance, abs=1e-10)
    assert 0 < result.error < 1e-8


@pytest.mark.parametrize("dim", [2, 3, 4])
@pytest.mark.parametrize("driven", [False, True])
def test_mean_matches_heom(dim, driven):
    H, S, other, loss, psi0 = random_system(dim, 1)
    H, other, times = H if driven else H(1.0), other(0.0), np.linspace(0, 2, 5)
    # Stationary phase noise is white noise minus an exponential correlation.
    gamma, k = 0.4, 1.5
    baths = [
        BosonicBath(S, [0.5**2], [1 / 0.8], [], []),
        BosonicBath(other, [-(gamma**2) * k / 2], [k], [], []),
    ]
    solver = HEOMSolver(qutip.liouvillian(H, [loss, gamma * other]), baths, 9, options=TIGHT)
    expected = overlaps(H, psi0, times, solver.run(psi0.proj(), times).states)
    noise = [(S, qf.OUFieldNoise(0.5, 0.8)), (other, qf.OUPhaseNoise(gamma, k, stationary=True))]
    result = qf.momentsolve(H, psi0, times, noise, c_ops=[loss], order=1)
    np.testing.assert_allclose(result.mean, expected, rtol=0, atol=2e-9)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_white_noise_matches_mesolve_on_two_copies(dim):
    H, _, S, loss, psi0 = random_system(dim, 2)
    times, one, fading = np.linspace(0, 2, 5), qutip.qeye(dim), lambda t: np.exp(-t)
    loss = qutip.QobjEvo([[loss, fading]])

    def both(operator):
        return [qutip.tensor(operator, one), qutip.tensor(one, operator)]

    pair, c_ops = psi0 & psi0, [0.5 * sum(both(S)), *both(loss)]
    rhos = qutip.mesolve(sum(both(H)), pair, times, c_ops, options=TIGHT).states
    result = qf.momentsolve(H, psi0, times, (S, qf.WhiteNoise(0.5)), c_ops=[loss])
    mean = overlaps(H, psi0, times, [rho.ptrace(0) for rho in rhos])
    square = overlaps(sum(both(H)), pair, times, rhos)
    np.testing.assert_allclose(result.mean, mean, rtol=0, atol=2e-9)
    np.testing.assert_allclose(result.variance, square - mean**2, rtol=0, atol=2e-9)
    assert result.depth == 0


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "lossy"), [(2, False), (2, True), (3, True), (4, False)])
def test_moments_match_sampling(dim, lossy):
    H, S, shaped, loss, psi0 = random_system(dim, 3)
    noise = [(S, qf.OUPhaseNoise(0.4, 1.0)), (shaped, qf.OUFieldNoise(0.3, 0.5))]
    c_ops, count = [loss] if lossy else [], 8000
    problem = state_problem(H, psi0, [0, 1.5], noise, c_ops=c_ops)
    grid = step_grid(problem, dt=0.025)
    integrator = strang.prepare(problem, grid)
    increments = Paths(problem.processes, grid.points).draw(Seeds.from_argument(dim, count))
    judge = integrator.measure
    infidelity = judge.mixed_infidelity if integrator.mixed else judge.infidelity
    samples = 1 - infidelity(integrator.evolve(increments))[-1]
    result = qf.momentsolve(H, psi0, [0, 1.5], noise, c_ops=c_ops, rtol=1e-5)
    for value, drawn in (result.mean, samples), (result.variance, (samples - samples.mean()) ** 2):
        assert abs(value[-1] - drawn.mean()) < 4 * drawn.std() / np.sqrt(count)


@pytest.mark.parametrize("lossy", [False, True])
@pytest.mark.parametrize("target", [None, PLUS])
def test_higher_moments_match_an_average_over_static_fields(lossy, target):
    c_ops, H = [0.3 * qutip.sigmam()] if lossy else [], X + 0.5 * Y
    goal = (-2j * H).expm() @ ZERO if target is None else target

    def powers(b):
        rho = (2 * qutip.liouvillian(H + b * Z, c_ops)).expm()(ZERO.proj())
        return qutip.expect(rho, goal).real ** np.arange(5)

    noise = (Z, qf.QuasiStaticNoise(0.2))
    result = qf.momentsolve(H, ZERO, [0, 2], noise, c_ops=c_ops, target=target, order=4)
    found = [result.moment(n)[-1] for n in range(5)]
    np.testing.assert_allclose(found, normal_average(powers, 0.2, 40), rtol=0, atol=1e-10)


def test_strong_static_noise_beside_other_noise():
    fields = np.linspace(-9, 9, 801)
    drift = qutip.liouvillian(3 * X, [0.2 * Y]).full()
    generators = drift + 5 * fields[:, None, None] * qutip.liouvillian(Z).full()
    goal = ((-9j * X).expm() @ ZERO).proj().full().ravel()
    fidelities = (scipy.linalg.expm(3 * generators)[:, :, 0] @ goal).real
    noise = [(Z, qf.QuasiStaticNoise(5)), (Y, qf.WhiteNoise(0.2))]
    expected = np.average(fidelities, weights=np.exp(-(fields**2) / 2))
    assert qf.momentsolve(3 * X, ZERO, [0, 3], noise).mean[-1] == pytest.approx(expected, abs=1e-11)


def test_a_robust_pulse_keeps_its_digits():
    H, sigma = bb1(), 0.01

    def final(error):
        state = ZERO
        for middle, length in (0.5, 1), (1.5, 1), (3, 2), (4.5, 1):
            state = (-1j * (1 + error) * length * H(middle)).expm() @ state
        return state

    mean, square = normal_average(lambda e: abs(final(e)[0, 0]) ** np.array([2, 4]), sigma, 30)
    result = qf.momentsolve(H, ZERO, [0, 5], (H, qf.QuasiStaticNoise(sigma)))
    assert abs(result.infidelity[-1] - mean) < result.error < 1e-5 * mean
    assert abs(result.variance[-1] - (square - mean**2)) < result.variance_error < square


def test_a_target_that_is_reached_keeps_its_digits():
    H, noise = np.pi / 2 * X, (Z, qf.OUFieldNoise(1e-5, 1))
    plain = qf.momentsolve(H, ZERO, [0, 1], noise)
    aimed = qf.momentsolve(H, ZERO, [0, 1], noise, target=qutip.basis(2, 1))
    assert aimed.mean[0] == 0
    np.testing.assert_allclose(aimed.infidelity[-1], plain.infidelity[-1], rtol=1e-8)
    np.testing.assert_allclose(aimed.variance[-1], plain.variance[-1], rtol=1e-8)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_short_pulse_is_not_stepped_over(smooth):
    def pulse(t, area):
        x = (t - 431.0) / 2
        return area / 2 * (np.exp(-(x**2)) / np.sqrt(np.pi) if smooth else 1.0 * (0 < x < 1))

    H, noise = [X, pulse], ([X, pulse], qf.QuasiStaticNoise(0.1))
    result = qf.momentsolve(H, ZERO, [0, 700], noise, args={"area": 1.5}, target=ZERO)
    expected = (1 + np.cos(3) * np.exp(-2 * 0.15**2)) / 2
    assert abs(result.mean[-1] - expected) < result.error < 1e-8


@pytest.mark.parametrize("shaped", [False, True])
def test_units_and_the_start_time_do_not_matter(shaped):
    def solve(unit, start):
        drive = [X / unit, lambda t: np.sin(t / unit - start)] if shaped else X / unit
        process = qf.OUPhaseNoise(0.3 / np.sqrt(unit), 1 / unit) + qf.OUFieldNoise(0.1 / unit, unit)
        times, loss = unit * (start + np.linspace(0, 2, 4)), 0.1 / np.sqrt(unit) * np.eye(2, k=1)
        drive = [drive[0].full(), drive[1]] if shaped else drive.full()
        return qf.momentsolve(drive, ZERO, times, (Z, process), c_ops=[loss])

    plain, other = solve(1.0, 0.0), solve(1e-9, 3.0)
    assert plain.depth == other.depth
    np.testing.assert_allclose(other.mean, plain.mean, rtol=0, atol=1e-10)
    np.testing.assert_allclose(other.variance, plain.variance, rtol=0, atol=1e-10)


def test_sums_and_multiples_equal_separate_sources():
    process = -2 * qf.OUFieldNoise(0.09, 2) + qf.OUFieldNoise(0.24, 2) + qf.WhiteNoise(0.4) / 2
    summed = qf.momentsolve(X, ZERO, [0, 3], (Z, process))
    apart = qf.momentsolve(X, ZERO, [0, 3], [(Z, FIELD), (Z, qf.OUPhaseNoise(0.2, 0))])
    np.testing.assert_allclose(summed.moment(2), apart.moment(2), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    "noise",
    [[], (Z, qf.OUPhaseNoise(0, 1)), (Z, 0 * FIELD), (Z, qf.QuasiStaticNoise(0)), (Z * Z, FIELD)],
)
def test_silent_noise_leaves_the_noiseless_fidelity(noise):
    result = qf.momentsolve(1e9 * X, ZERO, [0, 1], noise)
    assert (result.mean[-1], result.variance[-1], result.error) == (1, 0, 0)
    aimed = qf.momentsolve(X, ZERO, [0, 1], noise, target=ZERO)
    assert aimed.moment(2)[-1] == pytest.approx(np.cos(1) ** 4, abs=1e-14)
    lossy = qf.momentsolve(Z, ZERO, [0, 1], noise, c_ops=qutip.sigmam())
    assert lossy.mean[-1] == pytest.approx(np.exp(-1), abs=1e-13)
    assert lossy.variance[-1] <= lossy.variance_error


class Own(qf.GaussianNoise):
    def covariance(self, t, s):
        return np.minimum(t, s)


class Louder(qf.OUFieldNoise):
    def covariance(self, t, s):
        return 2 * super().covariance(t, s)


class Slower(qf.WhiteNoise):
    def variance(self, t):
        return np.sqrt(t)


class Named(qf.OUFieldNoise):
    label = "detuning"


@pytest.mark.parametrize(
    "process", [Own(), Louder(0.3, 2), Slower(1), FIELD + 2 * Own(), qf.PowerLawNoise(1, 1, 0.1, 1)]
)
def test_other_processes_are_refused_with_the_alternative(process):
    with pytest.raises(ValueError, match=r"noise_ops\[1\] holds .* Use fidsolve"):
        qf.momentsolve(X, ZERO, [0, 1], [(X, FIELD), (Z, process)])


def test_a_subclass_with_the_same_law_is_accepted():
    result = qf.momentsolve(X, ZERO, [0, 5], (Z, Named(0.3, 2)))
    assert result.mean[-1] == pytest.approx(0.8835011839, abs=1e-9)


@pytest.mark.parametrize(
    ("H", "noise"),
    [
        (qutip.num(1000), (qutip.position(1000), FIELD)),
        (qutip.num(40), (qutip.position(40), FIELD)),
        (X, [(Z, qf.OUFieldNoise(1, 1 + n)) for n in range(30)]),
        (X, [(S, qf.QuasiStaticNoise(1e9)) for S in (Y, Z)]),
        ([1e9 * X, np.cos], (Z, FIELD)),
    ],
)
def test_a_problem_too_large_is_refused_with_the_alternative(H, noise):
    dim = H.shape[0] if isinstance(H, qutip.Qobj) else 2
    with pytest.raises(ValueError, match="sample with fidsolve"):
        qf.momentsolve(H, qutip.basis(dim, 0), [0, 5], noise)


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"order": 0}, ValueError),
        ({"order": 17}, ValueError),
        ({"order": 1.5}, TypeError),
        ({"rtol": 0}, ValueError),
        ({"rtol": 1}, ValueError),
        ({"rtol": np.nan}, ValueError),
    ],
)
def test_bad_arguments_are_named(arguments, error):
    with pytest.raises(error, match=next(iter(arguments))):
        qf.momentsolve(X, ZERO, [0, 1], (Z, FIELD), **arguments)


def test_the_result_is_immutable_and_says_what_it_lacks():
    result = pickle.loads(pickle.dumps(qf.momentsolve(X, ZERO, [0, 5], (Z, FIELD))))
    assert "0.883501184" in repr(result)
    np.testing.assert_allclose(result.std**2, result.moment(2) - result.moment(1) ** 2, atol=1e-14)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.error = 0.0
    with pytest.raises(ValueError, match="order=3"):
        result.moment(3)
    first = qf.momentsolve(X, ZERO, [0, 5], (Z, FIELD), order=1)
    for array in first.times, first.mean, first.infidelity, first.moment(0), result.variance:
        assert not array.flags.writeable
    assert "variance" not in repr(first)
    with pytest.raises(ValueError, match="order=2"):
        _ = first.std
