"""The costs against the solvers and closed forms, and their gradients against differences."""

from functools import partial

import numpy as np
import pytest
import qutip
import scipy.linalg

import qfid_plugin as qf
from qfid_plugin.control.arguments.design_arguments import read_physics
from qfid_plugin.control.arguments.limit_arguments import read_limits
from qfid_plugin.control.costs.sampled_noise import SampledNoise
from qfid_plugin.control.model.operators_in_time import hamiltonian, noise_sources
from qfid_plugin.control.search.descent import penalised
from qfid_plugin.control.search.design_problem import DesignProblem

from design_systems import BLOCKADE, QUADRATURES, X, Z, blockade_controls, qubit_noise, transmon

TIMES = np.array([0, 0.5, 1.2, 1.5, 2.4, 3.0, 3.3, 4.0])
DRIFT, TRANSMON_CONTROLS, NUMBER = transmon(-2.5)
FIELD = qf.OUFieldNoise(0.1, 2)


class Hum(qf.GaussianNoise):
    def covariance(self, t, s):
        return 0.002 * (1 + np.cos(3 * (t - s)) - np.cos(3 * t) - np.cos(3 * s))


PROCESSES = {
    "white": qf.WhiteNoise(0.1),
    "OU phase": qf.OUPhaseNoise(0.1, 0.7),
    "stationary OU phase": qf.OUPhaseNoise(0.1, 0.7, stationary=True),
    "OU field": FIELD,
    "quasi-static": qf.QuasiStaticNoise(0.1),
    "power law": qf.PowerLawNoise(1e-3, 1, 1e-3, 2),
    "table": qf.SpectralNoise([0.01, 0.2, 1], [0.02, 0.05, 0.001], convention="one-sided"),
    "own class": Hum(),
    "sum": 2 * qf.WhiteNoise(0.03) + FIELD,
    "telegraph": qf.TelegraphNoise(0.1, 0.5),
    "with a mean": FIELD.map(np.abs),
}
LEAKY = {"drift": DRIFT, "controls": TRANSMON_CONTROLS, "noise": [(NUMBER, FIELD), (0, FIELD)]}
ATOMS = {"controls": blockade_controls(), "noise": [("drive", FIELD)], **BLOCKADE}
RYDBERG_DECAY = 0.2 * qutip.basis(3, 1) * qutip.basis(3, 2).dag() & qutip.qeye(3)
PHYSICS = {
    "gate": {},
    "state": {"psi0": qutip.basis(2, 0), "target": (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()},
    "projector": LEAKY | {"psi0": qutip.basis(3, 0), "target": qutip.qdiags([0, 1, 0.5], 0)},
    "subspace": LEAKY | {"subspace": [0, 1]},
    "losses": LEAKY | {"subspace": [0, 1], "c_ops": [0.3 * qutip.destroy(3), 0.2j * NUMBER]},
    "superoperator": {"c_ops": [qutip.liouvillian(0.1 * Z, [0.2 * qutip.destroy(2)])]},
    "local Z": ATOMS,
    "local Z of a qubit": LEAKY | {"subspace": [1, 0], "up_to": "local_z"},
    "local Z with losses": ATOMS | {"c_ops": [RYDBERG_DECAY]},
}
LIMITS = {
    "bounds": {"bounds": [(-0.5, 1), (0.2, 2)]},
    "norm": {"max_norm": 1.3},
    "phase only": {"max_norm": 1.3, "phase_only": True},
    "bandwidth": {"bounds": (-1, 1), "bandwidth": 0.3},
    "slew rate": {"bounds": (-1, 1), "slew_rate": [0.2, None]},
    "all": {"max_norm": 1.3, "bandwidth": 0.3, "slew_rate": 0.1, "zero_ends": True},
}


def build(drift=0.2 * Z, controls=QUADRATURES, noise=None, limits=None, times=TIMES, **aim):
    aim = {"target": X, "psi0": None, "subspace": None, "c_ops": (), "up_to": None} | aim
    drift = drift if drift.shape == controls[0].shape else None
    physics = read_physics(
        drift, controls, times, qubit_noise(5) if noise is None else noise, **aim
    )
    unset = dict.fromkeys(["bounds", "max_norm", "bandwidth", "slew_rate"])
    unset |= {"phase_only": False, "zero_ends": False}
    read, _ = read_limits(np.ones(2), len(times) - 1, **unset | (limits or {}))
    parts = physics.searched, physics.processes, physics.measure, physics.bits, read
    return DesignProblem(*parts, times, (times[-1], times[-1])), physics, aim


def some_variables(shape):
    inside = np.random.default_rng(3).uniform(0.3, 0.9, shape.lower.shape)
    inside[2] = 0  # With no drive, the noise on it has a degenerate operator.
    return np.clip(inside, shape.lower + 0.01, shape.upper - 0.01)


def paths(problem, count, fraction=1.0):
    increments = problem.draw(problem.duration, count, np.random.SeedSequence(5))
    return SampledNoise(increments, np.full(count, 1 / count), fraction)


def check_gradient(cost, shape):
    variables, rng = some_variables(shape), np.random.default_rng(4)
    gradient = penalised(cost, shape, variables, 1.0)[1]
    for _ in range(3):
        step = 1e-5 * rng.normal(size=variables.shape) * (shape.lower < shape.upper)
        ahead, behind = (penalised(cost, shape, variables + s, 1.0)[0] for s in (step, -step))
        size = np.linalg.norm(gradient) * np.linalg.norm(step)
        assert abs((ahead - behind) / 2 - np.vdot(gradient, step)) < 1e-7 * size


def check_all_gradients(problem):
    cost, shape, noise = problem.landscape(problem.duration)
    # At weight 0 the coherent error cannot hide a fault in the smaller terms.
    for weight in (0.0, 1.0):
        check_gradient(partial(cost.weak, noise=noise, weight=weight), shape)
    cost = problem.sampled_landscape(problem.duration).cost
    for fraction in (1.0, 0.27):
        check_gradient(partial(cost.sampled, noise=paths(problem, 12, fraction)), shape)


@pytest.mark.slow
@pytest.mark.parametrize("process", PROCESSES.values(), ids=PROCESSES)
def test_gradients_for_every_process(process):
    check_all_gradients(build(noise=[(Z / 2, process), ("drive", process), (1, process)])[0])


@pytest.mark.parametrize("physics", PHYSICS.values(), ids=PHYSICS)
def test_gradients_for_every_aim(physics):
    check_all_gradients(build(**physics)[0])


@pytest.mark.parametrize("limits", LIMITS.values(), ids=LIMITS)
def test_gradients_for_every_limit(limits):
    check_all_gradients(build(limits=limits)[0])


@pytest.mark.parametrize("name", ["OU phase", "power law", "own class"])
def test_gradient_on_a_grid_too_long_for_a_stored_covariance(name):
    problem = build(noise=[(Z / 2, PROCESSES[name])], times=np.linspace(0, 4, 601))[0]
    cost, shape, noise = problem.landscape(4.0)
    check_gradient(partial(cost.weak, noise=noise, weight=0.0), shape)


def solved(physics, aim, amplitudes, *, noisy=True, **options):
    played = physics.given, physics.dims, physics.times, amplitudes
    sources = noise_sources(*played, physics.processes, ()) if noisy else []
    aim, ends = dict(aim), physics.times[[0, -1]]
    psi0, up_to = aim.pop("psi0"), aim.pop("up_to")
    if psi0 is None:
        return qf.gatesolve(hamiltonian(*played), ends, sources, up_to=up_to, **aim, **options)
    return qf.fidsolve(hamiltonian(*played), psi0, ends, sources, **aim, **options)


@pytest.mark.parametrize("name", [*PROCESSES][:9])
def test_first_order_cost_is_the_mean_of_the_weak_method(name):
    weak = 0.01 * PROCESSES[name]
    problem, physics, aim = build(**PHYSICS["subspace"] | {"noise": [(NUMBER, weak), (0, weak)]})
    cost, shape, noise = problem.landscape(problem.duration)
    amplitudes = shape.amplitudes(some_variables(shape))
    expected = solved(physics, aim | {"target": None}, amplitudes, method="weak").infidelity[-1]
    # The steps are chosen so that halving them changes the cost by less than 3%.
    assert cost.weak(amplitudes, noise, 0.0)[0] == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("name", PHYSICS)
def test_cost_without_noise_is_that_of_the_solvers(name):
    problem, physics, aim = build(**PHYSICS[name])
    cost, shape, _ = problem.landscape(problem.duration)
    amplitudes = shape.amplitudes(some_variables(shape))
    expected = solved(physics, aim, amplitudes, noisy=False).infidelity[-1]
    lossless = solved(physics, aim | {"c_ops": ()}, amplitudes, noisy=False).infidelity[-1]
    # Only the losses have a step error.
    allowed = 0.03 * abs(expected - lossless) + 1e-9
    assert cost.weak(amplitudes, None)[0] == pytest.approx(expected, abs=allowed)


def test_second_order_term_is_the_variance_that_first_order_misses():
    """Under a 2π pulse a static detuning δ has no first order, and turns the qubit by πδ²."""
    times, static = np.linspace(0, 2 * np.pi, 101), qf.QuasiStaticNoise(0.03)
    problem = build(0 * Z, noise=[(Z / 2, static)], times=times, target=np.eye(2))[0]
    cost, _, noise = problem.landscape(problem.duration)
    expected = 2 * (np.pi * 0.03**2) ** 2 / 6
    assert cost.weak(np.tile([1.0, 0], (100, 1)), noise)[0] == pytest.approx(expected, rel=2e-3)


def test_sampled_cost_is_exact_for_strong_amplitude_noise():
    problem, physics, _ = build(0 * Z, noise=[("drive", qf.QuasiStaticNoise(0.5))])
    amplitudes, noise = np.tile([np.pi / 4, 0], (7, 1)), paths(problem, 20, fraction=0.25)
    errors = 2 / 3 * np.sin(np.pi / 8 * noise.increments[0].sum(axis=0)) ** 2
    cost = problem.sampled_landscape(problem.duration).cost
    np.testing.assert_allclose(cost.shots(amplitudes, noise), errors, atol=1e-13)
    assert cost.sampled(amplitudes, noise)[0] == pytest.approx(np.sort(errors)[-5:].mean())


def test_sampled_cost_follows_each_path():
    static = qf.QuasiStaticNoise(0.1)
    times = np.linspace(0, 4, 41)
    problem, physics, _ = build(noise=[(Z / 2, static), ("drive", static)], times=times)
    amplitudes, noise = np.column_stack([np.ones(40), np.sin(times[1:])]), paths(problem, 3)
    expected, system = [], physics.given
    for detuning, gain in noise.increments.sum(axis=1).T / 4:
        gate = np.eye(2)
        for drive in system.drive(amplitudes):
            H = system.drift + detuning * Z.full() / 2 + (1 + gain) * drive
            gate = scipy.linalg.expm(-0.1j * H) @ gate
        expected.append(1 - (abs(np.trace(X.full() @ gate)) ** 2 + 2) / 6)
    found = problem.sampled_landscape(4.0).cost.shots(amplitudes, noise)
    np.testing.assert_allclose(found, expected, atol=2e-4)
