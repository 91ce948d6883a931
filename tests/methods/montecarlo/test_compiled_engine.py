import numpy as np
import pytest
import qutip
import scipy.linalg
from scipy import stats

import qfid_plugin as qf
from qfid_plugin.methods.montecarlo import sampling
from qfid_plugin.methods.montecarlo.engines import strang
from qfid_plugin.methods.montecarlo.engines.compiled import CompiledEngine, draws
from qfid_plugin.methods.montecarlo.jobs import ReadoutJob
from qfid_plugin.noise.paths import Paths
from qfid_plugin.noise.random import normals
from qfid_plugin.noise.random.seeds import Seeds
from qfid_plugin.problem.grid import step_grid
from qfid_plugin.problem.qutip.adapter import gate_problem, state_problem
from qfid_plugin.problem.readout import INFIDELITY, LEAKAGE, STATES, Reading

from systems import (
    NON_COMMUTING,
    ONE,
    PLUS,
    XX,
    ZERO,
    X,
    Y,
    Z,
    assert_sampled_matches,
    random_hermitian,
    random_state,
)

pytest.importorskip("numba")

COMPILED = {"method": "sampled", "engine": "compiled", "seeds": 1}
LOWER, NUMBER, GROUND = qutip.destroy(3), qutip.num(3), qutip.basis(3, 0)
DRIVE = [LOWER + LOWER.dag(), lambda t: np.pi / 2 * np.sin(np.pi * t / 2) ** 2]


def states_of(engine, paths, seeds):
    return ReadoutJob(engine, paths, [lambda states, _: Reading({STATES: states}, {})])(seeds).kept[
        STATES
    ]


def transmon(anharmonicity):
    return [-anharmonicity / 2 * NUMBER * (NUMBER - 1), DRIVE]


class Hum(qf.GaussianNoise):
    def covariance(self, t, s):
        return 0.02 * (1 + np.cos(3 * (t - s)) - np.cos(3 * t) - np.cos(3 * s))


@pytest.mark.parametrize(("H", "S", "psi0", "process", "t", "mean", "variance"), NON_COMMUTING)
def test_reference_table(H, S, psi0, process, t, mean, variance):
    result = qf.fidsolve(H, psi0, [0, t], (S, process), method="sampled", ntraj=100_000, seeds=1)
    assert result.engine == "compiled"
    assert_sampled_matches(result, mean, variance)
    assert result.step_error[-1] < result.stderr[-1] < 1e-3


FIELD = qf.OUFieldNoise(0.3, 1)
SHAPED = qutip.QobjEvo([[Z, lambda t: np.cos(t)], [Y, lambda t: t / 2]])
BOTH_ENGINES = {
    "white": (X, ZERO, (Z, qf.WhiteNoise(0.3)), {}),
    "sum": (X, PLUS, (Z, qf.OUPhaseNoise(0.2, 1) + 2 * qf.QuasiStaticNoise(0.1) + Hum()), {}),
    "sources": (X, ZERO, [(Z, FIELD), (Y, qf.OUPhaseNoise(0.2, 1)), (X, FIELD)], {}),
    "rough sources": (X, ZERO, [(Z, qf.WhiteNoise(0.3)), (Y, qf.WhiteNoise(0.3))], {}),
    "shaped": ([X, [Y, lambda t: t]], ZERO, (SHAPED, FIELD), {}),
    "collapse": (X, ZERO, (Z, FIELD), {"c_ops": [0.3 * qutip.sigmam()]}),
    "target": (X, ZERO, (Z, FIELD), {"target": PLUS}),
    "two qubits": (Z & Z, ZERO & ZERO, [(XX, FIELD), (Z & ONE, FIELD)], {}),
    "gate": (X, None, (Z, FIELD), {}),
    "gate, collapse": (X, None, (Z, FIELD), {"c_ops": [0.3 * qutip.sigmam()]}),
    "transmon": (transmon(20), None, (qutip.QobjEvo(DRIVE), FIELD), {"subspace": [0, 1]}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BOTH_ENGINES)
def test_engines_agree_trajectory_by_trajectory(name):
    H, psi0, noise, options = BOTH_ENGINES[name]
    solver, system = (qf.gatesolve, [H]) if psi0 is None else (qf.fidsolve, [H, psi0])
    ours, theirs = (
        solver(*system, [0, 0.7, 2], noise, ntraj=5, **{**COMPILED, "engine": engine}, **options)
        for engine in ("compiled", "ssesolve")
    )
    assert (ours.engine, theirs.engine, ours.dt) == ("compiled", "ssesolve", theirs.dt)
    difference = np.abs(ours.samples - theirs.samples).max()
    assert 0 < difference < 0.03 * np.ptp(ours.samples[:, -1])
    if ours.leakage is not None:
        assert ours.leakage == pytest.approx(theirs.leakage, rel=0.02, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3, 8])
@pytest.mark.parametrize("gate", [False, True])
@pytest.mark.parametrize("mixed", [False, True])
def test_kernels_match_numpy_to_rounding(dim, gate, mixed):
    rng = np.random.default_rng(dim)
    H, times = random_hermitian(rng, dim), np.linspace(0, 1, 12)
    noise = [
        (random_hermitian(rng, dim), qf.OUPhaseNoise(9, 1) + 2 * qf.QuasiStaticNoise(0.1)),
        (qutip.num(dim), qf.WhiteNoise(0.2)),
        (qutip.num(dim) ** 2, FIELD),
    ]
    options = {"c_ops": [0.2 * qutip.destroy(dim)] * mixed, "target": None, "args": None}
    if gate:
        problem = gate_problem(H, times, noise, subspace=[0, 1], **options)
    else:
        problem = state_problem(H, random_state(rng, dim), times, noise, subspace=[0], **options)
    grid = step_grid(problem, dt=0.003 if dim < 8 else 0.05)
    plain, paths = strang.prepare(problem, grid), Paths(problem.processes, grid.points)
    compiled, seeds = CompiledEngine.of(plain), Seeds.from_argument(1, 200)[30:170]
    expected, found = (ReadoutJob(e, paths)(seeds) for e in (plain, compiled))
    np.testing.assert_allclose(
        found.kept[INFIDELITY], expected.kept[INFIDELITY], rtol=0, atol=1e-12
    )
    np.testing.assert_allclose(found.summed[LEAKAGE], expected.summed[LEAKAGE], rtol=0, atol=1e-11)
    expected, found = (states_of(e, paths, seeds) for e in (plain, compiled))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("case", ["ladder", "driven", "damped", "ring"])
def test_skipping_the_zeros_of_a_banded_step_changes_nothing(case):
    rng, dim = np.random.default_rng(1), 11 if case == "damped" else 45
    ladder, number = qutip.position(dim) / 4, qutip.num(dim) / dim
    closing = 1e-9 * qutip.projection(dim, 0, dim - 1)
    H = {
        "driven": [number, [ladder, np.sin]],
        "damped": number,
        "ring": ladder + closing + closing.dag(),
    }.get(case, ladder)
    c_ops = [0.01 * qutip.destroy(dim)] * (case == "damped")
    problem = state_problem(H, random_state(rng, dim), [0, 0.1, 0.3], (number, FIELD), c_ops=c_ops)
    grid = step_grid(problem, dt=0.01)
    plain, paths = strang.prepare(problem, grid), Paths(problem.processes, grid.points)
    compiled, seeds = CompiledEngine.of(plain), Seeds.from_argument(1, 70)
    assert (compiled.panels.width < len(plain.initial)) == (case != "ring")
    expected, found = (states_of(e, paths, seeds) for e in (plain, compiled))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("size", [1e-9, 0.4, 3, 1e3, 1e6, 1e15])
def test_phases_are_right_for_any_angle(dim, size):
    levels = np.linspace(-1, 1, dim)
    noise = (np.diag(levels), qf.WhiteNoise(1))
    problem = state_problem(np.zeros((dim, dim)), np.ones(dim) / np.sqrt(dim), [0, 1], noise)
    angles = size * np.random.default_rng(1).normal(size=(1, 1, 2000))
    batch = CompiledEngine.of(strang.prepare(problem, step_grid(problem, dt=1))).recording(2000)
    batch.advance(slice(0, 1), normals.blocked(angles))
    expected = np.exp(-1j * np.outer(angles, levels)) / np.sqrt(dim)
    assert np.abs(batch.finish()[-1, :, :, 0] - expected).max() < 1e-15


@pytest.mark.parametrize("dim", [2, 3])
def test_a_tiny_infidelity_keeps_its_digits(dim):
    S = qutip.jmat((dim - 1) / 2, "x")
    noise, options = (S, qf.WhiteNoise(1e-7)), {"ntraj": 200, "engine": "compiled", "seeds": 1}
    angles = qf.ssesolve(S, qutip.basis(dim, 0), [0, 1], noise, **options).noise[:, 0, -1]
    state = qf.fidsolve(S, qutip.basis(dim, 0), [0, 1], noise, method="sampled", **options)
    gate = qf.gatesolve(S, [0, 1], noise, method="sampled", dt=state.dt, **options)
    square = np.mean(angles**2)
    assert state.infidelity[-1] / square == pytest.approx((dim - 1) / 4, rel=1e-7)
    assert gate.infidelity[-1] / square == pytest.approx((S * S).tr() / (dim + 1), rel=1e-7)


@pytest.mark.slow
def test_compiled_normals_are_those_of_numpys_generator_and_have_normal_tails():
    states = np.random.SFC64(1).random_raw((8, 4, normals.PAIRS))
    twins, (ours, theirs) = states.copy(), np.empty((2, 8, 8000, 64))
    draws.draw(states, ours)
    normals.draw(twins, theirs)
    assert np.array_equal(states, twins)
    assert np.abs(ours - theirs).max() < 1e-14
    edges = np.r_[-np.inf, np.linspace(-4.25, 4.25, 35), np.inf]
    expected = ours.size * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(ours, edges)[0], expected).pvalue > 1e-3
    squares = np.corrcoef(ours.reshape(-1, 64).T ** 2) - np.eye(64)
    assert np.abs(squares).max() < 5 / np.sqrt(64_000)


def order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


@pytest.mark.filterwarnings("ignore::qfid_plugin.AccuracyWarning")
def test_each_smooth_path_converges_at_second_order():
    noise = [(Z, qf.QuasiStaticNoise(0.5)), (Y, qf.QuasiStaticNoise(0.5))]
    steps, errors = [0.2, 0.1, 0.05, 0.025], []
    for dt in steps:
        run = qf.ssesolve(X, ZERO, [0, 2], noise, dt=dt, ntraj=20, engine="compiled", seeds=1)
        exact = [(-2j * (X + z * Z + y * Y)).expm() * ZERO for z, y in run.noise[..., -1] / 2]
        errors.append(max((a[-1] - b).norm() for a, b in zip(run.runs_states, exact, strict=True)))
    assert order(steps, errors) == pytest.approx(2, abs=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qfid_plugin.AccuracyWarning")
def test_the_mean_under_white_noise_converges_at_second_order(monkeypatch):
    noise, t = (Z, qf.WhiteNoise(0.3)), 0.4
    rho = (t * qutip.liouvillian(X, [0.3 * Z])).expm()(ZERO.proj())
    exact, steps = qutip.expect(rho, (-1j * t * X).expm() * ZERO), t / np.arange(1, 5)
    runs = [qf.fidsolve(X, ZERO, [0, t], noise, dt=dt, ntraj=2e6, **COMPILED) for dt in steps]
    errors = [abs(run.mean[-1] - exact) for run in runs]
    assert errors[-1] > 5 * runs[-1].stderr[-1]
    assert order(steps, errors) == pytest.approx(2, abs=0.25)
    for run, error in zip(runs, errors, strict=True):
        # The estimate is the mean of 4096 trials or more, each spread less than the fidelity.
        doubt = 4 * run.std[-1] / np.sqrt(4096)
        assert error - doubt < run.step_error[-1] < error + 2 * doubt

    # An estimate adds its own standard error, which is four of those of a mean of 16 estimates.
    problem = state_problem(X, ZERO, [0, t], noise)
    for dt, run, error in zip(steps, runs, errors, strict=True):
        options, estimates = sampling.read_options(problem, dt=dt, ntraj=2e6), []
        for seed in range(16):
            monkeypatch.setattr("qfid_plugin.methods.montecarlo.step_doubling.TRIAL_SEED", seed)
            estimates.append(sampling.prepare(problem, options, options.ntraj)[1].step_error[0, -1])
        assert error - 4 * run.stderr[-1] < np.mean(estimates) < 2 * error + 4 * run.stderr[-1]


def splitting_bias(H, S, psi0, gamma, t, steps):
    """Under white noise the splitting's mean is a product of superoperators, with no sampling."""
    coherent, noisy = qutip.liouvillian(H).full(), qutip.lindblad_dissipator(gamma * S).full()
    half = scipy.linalg.expm(coherent * t / steps / 2)
    split = np.linalg.matrix_power(half @ scipy.linalg.expm(noisy * t / steps) @ half, steps)
    start = qutip.operator_to_vector(psi0.proj()).full()
    ideal = scipy.linalg.expm(coherent * t) @ start
    return abs(np.vdot(ideal, (split - scipy.linalg.expm((coherent + noisy) * t)) @ start))


@pytest.mark.slow
@pytest.mark.parametrize("ntraj", [1000, 1_000_000])
@pytest.mark.parametrize(
    ("H", "S", "psi0", "gamma", "t"),
    [
        (X, Z, ZERO, 0.4, 2),
        (X + Z, X, ZERO, 1e-3, 1),
        (qutip.jmat(1, "x"), NUMBER, GROUND, 0.3, 2),
    ],
)
def test_the_automatic_step_keeps_the_bias_below_the_standard_error(H, S, psi0, gamma, t, ntraj):
    result = qf.fidsolve(H, psi0, [0, t], (S, qf.WhiteNoise(gamma)), ntraj=ntraj, **COMPILED)
    bias = splitting_bias(H, S, psi0, gamma, t, round(t / result.dt))
    assert 0.005 * result.stderr[-1] < bias < 0.5 * result.stderr[-1]


@pytest.mark.slow
def test_a_large_anharmonicity_needs_no_small_step():
    H, noise = transmon(2000), (NUMBER, qf.QuasiStaticNoise(0.3))
    run = qf.ssesolve(H, GROUND, [0, 2], noise, dt=0.02, ntraj=3, engine="compiled", seeds=1)
    options = {"atol": 1e-11, "rtol": 1e-10, "nsteps": 10**6}
    for states, b in zip(run.runs_states, run.noise[:, 0, -1] / 2, strict=True):
        exact = qutip.sesolve([b * NUMBER, *H], GROUND, [0, 2], options=options).final_state
        assert (states[-1].proj() - exact.proj()).norm() < 2e-4


@pytest.mark.slow
def test_intervals_cover_the_truth_as_often_as_they_claim():
    H, S, psi0, process, t, mean, _ = NON_COMMUTING[7]
    runs = [
        qf.fidsolve(H, psi0, [0, t], (S, process), method="sampled", seeds=seed)
        for seed in range(200)
    ]
    scores = np.array([(run.mean[-1] - mean) / run.stderr[-1] for run in runs])
    assert stats.binomtest(int(np.sum(np.abs(scores) < 1.96)), 200, 0.95).pvalue > 0.001


@pytest.mark.parametrize("process", [qf.OUPhaseNoise(0.5, 1, True), FIELD + Hum()])
def test_samples_follow_the_exact_distribution(process):
    problem = (Z, PLUS, [0, 2], (Z, process))
    samples = qf.fidsolve(*problem, ntraj=20_000, **COMPILED).samples[:, -1]
    assert stats.kstest(samples, qf.fidsolve(*problem).distribution().cdf).pvalue > 1e-3


def test_collapse_operators_alone_and_zero_noise():
    damped = qf.fidsolve(0 * Z, ZERO, [0, 1], [], c_ops=qutip.sigmam(), **COMPILED)
    assert damped.mean[-1] == pytest.approx(np.exp(-1), abs=1e-12)
    quiet = qf.fidsolve(X, ZERO, [0, 1], (Z, qf.WhiteNoise(0)), **COMPILED)
    assert np.array_equal(quiet.samples, np.ones((1000, 2)))


def test_any_trajectories_can_be_replayed_alone():
    problem = (X, ZERO, [0, 1], (Z, FIELD + qf.WhiteNoise(0.1)))
    whole, chosen = qf.fidsolve(*problem, **COMPILED), [999, 64, 3, *range(100, 190)]
    options = {**COMPILED, "seeds": [whole.seeds[i] for i in chosen]}
    again = qf.fidsolve(*problem, ntraj=len(chosen), **options)
    assert again.samples == pytest.approx(whole.samples[chosen], abs=1e-15)


def test_choice_of_engine():
    problem = (X, ZERO, [0, 1], (Z, FIELD))
    assert qf.fidsolve(*problem, ntraj=2, scheme="platen", seeds=1).engine == "ssesolve"
    with pytest.raises(ValueError, match="scheme='platen'.*engine='compiled'"):
        qf.fidsolve(*problem, engine="compiled", scheme="platen")
    with pytest.raises(ValueError, match="engine must be one of"):
        qf.fidsolve(*problem, engine="numba")


def test_a_long_check_of_the_weak_method_is_compiled_and_agrees(monkeypatch):
    problem = (X, ZERO, [0, 1, 2], (Z, qf.OUPhaseNoise(0.01, 0.5)))
    plain = qf.fidsolve(*problem, subspace=[0])
    monkeypatch.setattr("qfid_plugin.methods.montecarlo.engines.selection._LOADING_SECONDS", 0)
    monkeypatch.delattr(strang.StrangSplitting, "evolve")
    compiled = qf.fidsolve(*problem, subspace=[0])
    assert (compiled.method, compiled.error) == ("weak", pytest.approx(plain.error, rel=1e-3))


@pytest.mark.slow
def test_two_samples_that_happen_to_agree_give_no_warning_of_the_step():
    runs = [
        qf.fidsolve(X, ZERO, [0, 1], (Z, FIELD), method="sampled", ntraj=2, seeds=seed)
        for seed in range(100)
    ]
    assert any(run.stderr[-1] < run.step_error[-1] for run in runs)


@pytest.mark.slow
def test_the_step_resolves_fast_noise_on_non_commuting_operators():
    """Nearly a third of this infidelity builds up within 1/k, and no longer step shows it."""
    jitter = qf.OUPhaseNoise(np.sqrt(0.4), 1e3, stationary=True)
    problem = (0 * Z, PLUS, [0, 1], [(X, jitter), (Y, jitter)])
    result = qf.fidsolve(*problem, ntraj=4000, seeds=1)
    assert_sampled_matches(result, qf.momentsolve(*problem, order=1, rtol=1e-3).mean[-1])
    with pytest.warns(qf.AccuracyWarning, match="smaller dt"):
        qf.fidsolve(*problem, dt=0.1, seeds=1)


@pytest.mark.slow
def test_stopping_early_keeps_the_error_bar_honest_for_a_skewed_distribution():
    problem = (np.pi * X, PLUS, [0, 10], (Z, qf.QuasiStaticNoise(0.1)))
    options = {"method": "sampled", "target_stderr": 1e-6, "ntraj": 10**5}
    runs = [qf.fidsolve(*problem, seeds=seed, **options) for seed in range(40)]
    truth = qf.momentsolve(*problem, order=1).infidelity[-1]
    assert max(abs(run.infidelity[-1] - truth) / run.stderr[-1] for run in runs) < 4
