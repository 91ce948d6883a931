"""Collapse operators on systems too large for superoperators, and measures beyond pure states."""

import importlib.util
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import qutip
import scipy.linalg

import qfid_plugin as qf
from qfid_plugin.methods.montecarlo import jobs, sampling
from qfid_plugin.methods.montecarlo.engines import compiled, selection, strang
from qfid_plugin.methods.montecarlo.engines.split_losses import Dissipator
from qfid_plugin.methods.montecarlo.engines.strang import HalfSteps
from qfid_plugin.problem.grid import step_grid
from qfid_plugin.problem.qutip.adapter import gate_problem, state_problem

import real_gates
from systems import ONE, PLUS, X, Z, random_hermitian, random_state, random_unitary

needs_numba = pytest.mark.skipif(not importlib.util.find_spec("numba"), reason="needs Numba")
ENGINES = [pytest.param("compiled", marks=needs_numba), "numpy", "ssesolve"]
TIGHT = {"atol": 1e-11, "rtol": 1e-9, "nsteps": 10**6}
A, N = qutip.destroy(5), qutip.num(5)
DRIVEN = [0.4 * N * N, [A + A.dag(), lambda t: np.sin(2 * t)]]
DENSE = qutip.Qobj(0.3 * random_unitary(np.random.default_rng(0), 5)) * A
COLLAPSE = {
    "sparse": [0.3 * A, 0.2j * N + 0.1 * A],
    "dense": [DENSE, 0.2 * N],
    "varying": [
        [0.3 * A, lambda t: np.cos(t)],
        qutip.QobjEvo([DENSE, [0.2 * N, lambda t: np.exp(1j * t)]]),
    ],
}


@pytest.mark.parametrize("name", ["sparse", "dense"])
@pytest.mark.parametrize("duration", [1e-3, 30])
def test_the_dissipator_is_the_exponential_of_qutips(name, duration):
    c_ops = state_problem(N, qutip.basis(5), [0, duration], [], c_ops=COLLAPSE[name]).c_ops
    dissipator = Dissipator.of(c_ops, duration * np.array([0, 0.3, 1]))
    assert len(dissipator.dense) == (name == "dense")
    rho = random_unitary(np.random.default_rng(1), 5)
    channel = scipy.linalg.expm(duration * qutip.liouvillian(None, COLLAPSE[name]).full())
    expected = (channel @ rho.T.ravel()).reshape(5, 5).T
    found = dissipator.apply(rho[None, :, None], slice(0, 2))[0, :, 0]
    assert np.abs(found - expected).max() < 1e-7 * np.abs(expected - rho).max()


@pytest.mark.parametrize("name", COLLAPSE)
def test_split_losses_tend_to_the_superoperator_at_second_order(name):
    noise = [(N, qf.WhiteNoise(1)), (A + A.dag(), qf.WhiteNoise(1))]
    problem = gate_problem(DRIVEN, [0, 0.5, 1], noise, c_ops=COLLAPSE[name], subspace=[0, 1, 2])
    errors = []
    for dt in (0.05, 0.025):
        grid = step_grid(problem, dt=dt)
        increments = np.array([[0.3, -0.1], [0.2, 0.4]])[:, None] * grid.widths[:, None]
        split = jobs.evolve(selection.trial_engine(problem, grid, 2), increments)
        errors.append(np.abs(split - strang.prepare(problem, grid).evolve(increments)).max())
    assert errors[0] < 1e-3
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("lossy", [False, True])
def test_each_trajectory_of_a_mixed_state_is_mesolves(engine, lossy):
    """Quasi-static noise makes every path an ordinary master equation."""
    rho, times, c_ops = qutip.thermal_dm(5, 0.5), [0, 0.4, 1], COLLAPSE["varying"] * lossy
    options = {"c_ops": c_ops, "e_ops": A, "store_states": True, "engine": engine, "seeds": 1}
    run = qf.ssesolve(DRIVEN, rho, times, (N, qf.QuasiStaticNoise(0.5)), ntraj=2, **options)
    for b, states, values in zip(
        run.noise[:, 0, -1], run.runs_states, run.runs_expect[0], strict=True
    ):
        exact = qutip.mesolve([b * N, *DRIVEN], rho, times, c_ops, options=TIGHT).states
        assert max((a - e).norm() for a, e in zip(states, exact, strict=True)) < 2e-3
        assert values == pytest.approx(qutip.expect(A, states), abs=1e-12)
    assert (run.runs_states[0][-1] - run.runs_states[1][-1]).norm() > 0.03


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("levels", "decay"), [(2, 0), (2, 0.3), (3, 0.3)])
def test_a_gate_with_a_traced_out_mode_on_each_path(engine, levels, decay):
    a, rest = ONE & qutip.destroy(levels), qutip.thermal_dm(levels, 0.4)
    one, times = qutip.qeye(levels), [0, 0.5, 1]
    H = [X & one, [(Z & one) * (a + a.dag()), lambda t: 0.5 * t]]
    fields = np.array([0.4, -0.7])
    noise = (Z & one, qf.RecordedNoise([0, 1], np.c_[fields, fields], kind="field"))
    c_ops = [decay * a, decay * (qutip.sigmam() & one)] if decay else []
    options = {"keep": [0], "rest": rest, "c_ops": c_ops, "engine": engine}
    result = qf.gatesolve(H, times, noise, target=lambda t: (-1j * t * X).expm(), **options)
    for b, samples in zip(fields, result.samples, strict=True):
        # The six eigenstates of the Pauli operators average as all states do.
        expected = np.zeros(3)
        for ket in (ket for P in (X, Z, 1j * X * Z) for ket in P.eigenstates()[1]):
            states = qutip.mesolve([b * noise[0], *H], ket.proj() & rest, times, c_ops).states
            ideal = [(-1j * t * X).expm() * ket for t in times]
            expected += [
                qutip.expect(s.ptrace(0), k) / 6 for s, k in zip(states, ideal, strict=True)
            ]
        assert samples == pytest.approx(expected, abs=2e-3)


def test_loss_points_do_not_alias_a_fast_rotation():
    """Every power of two up to 64 equal intervals would meet the qubit in its ground state."""
    one = qutip.qeye(6)
    H, c_ops = 64 * np.pi * (X & one), [0.1 * (qutip.destroy(2) & one)]
    psi0, noise = qutip.basis([2, 6], [0, 0]), (X & one, qf.QuasiStaticNoise(1e-3))
    result = qf.fidsolve(H, psi0, [0, 1], noise, c_ops=c_ops, method="sampled", ntraj=2, seeds=1)
    final = qutip.mesolve(H, psi0, [0, 1], c_ops, options=TIGHT).final_state
    assert result.infidelity[-1] == pytest.approx(1 - qutip.expect(final, psi0), rel=0.01)


@pytest.mark.parametrize("noisy", [False, True])
def test_a_loss_faster_than_everything_else_sets_the_step(noisy):
    rng = np.random.default_rng(2)
    H, psi0 = qutip.Qobj(random_hermitian(rng, 12)), qutip.Qobj(random_state(rng, 12))
    c_ops, noise = [2 * qutip.destroy(12)], [(H, qf.QuasiStaticNoise(1e-6))] * noisy
    result = qf.fidsolve(H, psi0, [0, 1], noise, c_ops=c_ops, method="sampled", ntraj=2, seeds=1)
    final = qutip.mesolve(H, psi0, [0, 1], c_ops, options=TIGHT).final_state
    error = abs(result.mean[-1] - qutip.expect(final, (-1j * H).expm() * psi0))
    assert error < result.step_error[-1] + 3e-7 < 1e-4


def pumped_qubit(idle, **options):
    """White noise pumps it at the rate 4e-4, and it decays at the rate 300."""
    one = qutip.qeye(idle)
    noise, c_ops = (X & one, qf.WhiteNoise(0.02)), [np.sqrt(300) * (qutip.destroy(2) & one)]
    options |= {"c_ops": c_ops, "method": "sampled", "seeds": 1}
    return qf.fidsolve(0 * noise[0], qutip.basis([2, idle]), [0, 1], noise, **options)


@pytest.mark.slow
def test_a_fast_loss_does_not_erase_the_noise_within_a_step():
    result = pumped_qubit(1, engine="numpy")
    assert abs(result.infidelity[-1] - 4e-4 / 300) < 4 * result.stderr[-1] < 1e-4 / 300


@pytest.mark.slow
@pytest.mark.parametrize("idle", [1, 6])
def test_the_step_error_shows_what_a_fast_loss_erased(idle):
    with pytest.warns(qf.AccuracyWarning, match="smaller dt"):
        result = pumped_qubit(idle, dt=0.125, ntraj=2)
    assert result.infidelity[-1] < 1e-12
    assert result.step_error[-1] > 0.5 * 4e-4 / 300


def test_a_loss_too_fast_to_check_warns():
    noise, options = (X, qf.WhiteNoise(0.02)), {"method": "sampled", "ntraj": 2, "seeds": 1}
    with pytest.warns(qf.AccuracyWarning, match="too fast for the time step to be checked"):
        qf.fidsolve(
            X,
            qutip.basis(2),
            [0, 1],
            noise,
            c_ops=1e4 * qutip.destroy(2),
            engine="numpy",
            **options,
        )


def test_a_fixed_step_too_wide_for_the_losses_warns():
    noise, options = (N, qf.QuasiStaticNoise(1e-3)), {"method": "sampled", "ntraj": 2, "seeds": 1}
    with pytest.warns(qf.AccuracyWarning, match="smaller dt"):
        qf.fidsolve(DRIVEN, qutip.basis(5, 3), [0, 1], noise, c_ops=3 * A, dt=0.5, **options)


@pytest.mark.slow
def test_without_numba_the_rydberg_gate_runs_on_numpy_with_no_superoperator(monkeypatch):
    monkeypatch.setattr(compiled, "import_error", lambda: "absent")
    shapes, original = set(), HalfSteps.of

    def watched(problem, grid):
        found = original(problem, grid)
        shapes.add(found.propagators.shape[1:])
        return found

    monkeypatch.setattr(HalfSteps, "of", watched)
    result = real_gates.solve(real_gates.rydberg(50), method="sampled", ntraj=256, seeds=1)
    assert (result.engine, shapes) == ("numpy", {(9, 9)})
    assert abs(result.infidelity[-1] - 1.6638e-3) < 4 * result.stderr[-1]
    assert result.step_error[-1] < result.stderr[-1] / 2


@needs_numba
def test_split_losses_are_the_same_compiled_and_on_an_executor():
    problem = (DRIVEN, qutip.basis(5, 1), [0, 0.3, 1], (N, qf.OUFieldNoise(0.5, 1)))
    options = {"c_ops": 0.1 * A, "subspace": [0, 1], "method": "sampled", "ntraj": 70, "seeds": 1}
    plain, fast = (qf.fidsolve(*problem, engine=e, **options) for e in ("numpy", "compiled"))
    assert fast.samples == pytest.approx(plain.samples, abs=1e-12)
    assert fast.leakage == pytest.approx(plain.leakage, abs=1e-12)
    with ThreadPoolExecutor(2) as pool:
        assert np.array_equal(qf.fidsolve(*problem, executor=pool, **options).samples, fast.samples)


def test_a_job_with_split_losses_pickles():
    problem = state_problem(DRIVEN, qutip.basis(5, 1), [0, 1], (N, qf.WhiteNoise(0.1)), c_ops=DENSE)
    options = sampling.read_options(problem, engine="numpy", ntraj=3, seeds=1)
    plan = sampling.prepare(problem, options, 3)[1]
    job = jobs.ReadoutJob(plan.engine, plan.paths)
    copy = pickle.loads(pickle.dumps(job))
    np.testing.assert_equal(copy(options.seeds).kept, job(options.seeds).kept)


def test_ssesolve_takes_superoperators_and_breakpoints():
    def kick(t):
        return np.pi / 2e-7 * (0.3 <= t < 0.3 + 1e-7)

    options = {"e_ops": X, "ntraj": 2, "seeds": 1, "breakpoints": [0.3, 0.3 + 1e-7]}
    dephasing, quiet = qutip.lindblad_dissipator(0.5 * Z), (Z, qf.WhiteNoise(0))
    run = qf.ssesolve([Z, kick], PLUS, [0, 1], quiet, c_ops=[dephasing], **options)
    assert run.expect[0][-1] == pytest.approx(-np.exp(-0.5), abs=1e-3)


def test_ssesolve_keeps_the_dims_of_a_restricted_space():
    a, b, *_ = qutip.enr_destroy([2] * 4, 1)
    psi0, noise = qutip.enr_fock([2] * 4, 1, [1, 0, 0, 0]), (a.dag() * a, qf.WhiteNoise(0.1))
    run = qf.ssesolve(a.dag() * b + b.dag() * a, psi0, [0, 1], noise, ntraj=2, seeds=1)
    moved = [qutip.expect(b.dag() * b, state) for state in (run.states[-1], run.runs_states[0][-1])]
    assert moved == pytest.approx([np.sin(1) ** 2] * 2, abs=0.02)
