"""`channelsolve` against closed forms, and against `qutip.propagator` on fields that QuTiP sees."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
import qutip
import scipy.integrate

import qfid_plugin as qf
from qfid_plugin.methods.hierarchy import heom

X, Y, Z, ONE = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.qeye(2)
TIGHT = {"method": "vern9", "rtol": 1e-12, "atol": 1e-13, "nsteps": 10**6}
REFERENCE_ERROR = 1e-9
SAMPLING = {"seeds": 1, "progress_bar": False}
LOWER = qutip.destroy(3)
NUMBER = LOWER.dag() * LOWER
# A transmon whose drive is complex, so that a transposed channel would show.
DRIVE = (np.exp(0.4j) * LOWER + np.exp(-0.4j) * LOWER.dag()) / 2
DRIFT = 0.3 * NUMBER - 4 * NUMBER * (NUMBER - 1)
STEP = qutip.coefficient(np.array([1.0, 3, 3]), tlist=np.array([0, 0.5, 1]), order=0)
TERMS = {
    "square": [(DRIFT + 2 * DRIVE, None)],
    "steps": [(DRIFT, None), (DRIVE, STEP)],
    "shaped": [(DRIFT, None), (DRIVE, lambda t: 4 * np.sin(np.pi * t) ** 2)],
}


def listed(terms, embed=lambda matrix: matrix):
    return [embed(m) if shape is None else [embed(m), shape] for m, shape in terms]


def propagator(H, c_ops=(), duration=1.0):
    """As a matrix on stacked columns. It restarts in the middle, where a pulse may jump."""
    generator = qutip.liouvillian(qutip.QobjEvo(H), list(c_ops))
    halves = [
        qutip.propagator(generator, [start, start + duration / 2], options=TIGHT)[-1].full()
        for start in (0, duration / 2)
    ]
    return halves[1] @ halves[0]


def block(matrix, states):
    dim = round(np.sqrt(len(matrix)))
    kept = [a + dim * b for b in states for a in states]
    return matrix[np.ix_(kept, kept)]


def static_mean(H, S, sigma, c_ops=(), nodes=7):
    fields, weights = np.polynomial.hermite_e.hermegauss(nodes)
    shots = [propagator([*H, sigma * field * S], c_ops) for field in fields]
    return np.tensordot(weights / weights.sum(), shots, 1)


def markov_mean(terms, S, fields, rates, start, c_ops=()):
    """For a field that jumps between values: the stochastic Liouville equation, by QuTiP."""
    count, size = len(fields), S.shape[0] ** 2

    def beside(superoperator, chain):
        return qutip.Qobj(np.kron(chain, superoperator.full()))

    fixed = beside(qutip.liouvillian(0 * S, list(c_ops)), np.eye(count))
    fixed += beside(qutip.liouvillian(S), np.diag(fields)) + qutip.Qobj(
        np.kron(rates, np.eye(size))
    )
    generator = [fixed, *listed(terms, lambda m: beside(qutip.liouvillian(m), np.eye(count)))]
    whole, options = np.eye(count * size), TIGHT | {"normalize_output": False}
    for begin in 0, 0.5:
        evolution = 1j * qutip.QobjEvo(generator)
        whole = (
            qutip.propagator(evolution, [begin, begin + 0.5], options=options)[-1].full() @ whole
        )
    return np.einsum("manb,n->ab", whole.reshape(count, size, count, size), start)


def ou_chain(sigma, tau, count=8):
    """The Ornstein-Uhlenbeck generator on Gauss-Hermite nodes, where it converges spectrally."""
    nodes, vectors = np.linalg.eigh(np.diag(np.sqrt(np.arange(1, count)), -1))
    scaled = vectors * vectors[0]
    rates = scaled.T @ np.diag(-np.arange(count) / tau) @ np.linalg.inv(scaled.T)
    return sigma * nodes, rates, vectors[0] ** 2


def assert_within_error(result, expected):
    assert np.abs(result.superoperator.full() - expected).max() <= result.error + REFERENCE_ERROR


def test_the_transfer_matrix_of_a_flip_and_the_memory_between_two():
    H, noise, decay = np.pi / 2 * X, (Z / 2, qf.OUFieldNoise(0.3, 2)), [0.1 * qutip.destroy(2)]
    one, two = (qf.channelsolve(H, [0, t], noise, c_ops=decay).superoperator for t in (1, 2))
    found = [[(a * one(b)).tr() / 2 for b in (ONE, X, Y, Z)] for a in (ONE, X, Y, Z)]
    expected = [
        [1, 0, 0, 0],
        [0, 0.9774289, 0, 0],
        [-0.0062916, 0, -0.9904942, 0.0114701],
        [0.0000512, 0, -0.0114701, -0.9766302],
    ]
    np.testing.assert_allclose(found, expected, atol=1e-7, rtol=0)
    assert 1 - qutip.average_gate_fidelity(one, X) == pytest.approx(9.241112e-3, abs=1e-9)
    assert 1 - qutip.average_gate_fidelity(two) == pytest.approx(1.146944e-2, abs=1e-8)
    assert 1 - qutip.average_gate_fidelity(one * one) == pytest.approx(1.833509e-2, abs=1e-8)


LOSS = (0.01 * LOWER,)
PROCESSES = {
    "white": (qf.WhiteNoise(0.03), ["exact", "hierarchy", "weak"]),
    "static": (qf.QuasiStaticNoise(0.03), ["quasistatic", "hierarchy", "weak"]),
    "field": (qf.OUFieldNoise(0.04, 0.5), ["hierarchy", "weak"]),
    "telegraph": (qf.TelegraphNoise(0.5, 0.7), ["hierarchy"]),
}


@cache
def reference(pulse, kind, c_ops=True):
    terms, c_ops = TERMS[pulse], LOSS * c_ops
    if kind == "white":
        return propagator(listed(terms), [*c_ops, 0.03 * NUMBER])
    if kind == "static":
        return static_mean(listed(terms), NUMBER, 0.03, c_ops, nodes=4)
    if kind == "field":
        return markov_mean(terms, NUMBER, *ou_chain(0.04, 0.5, 4), c_ops)
    return markov_mean(terms, NUMBER, [-0.5, 0.5], [[-0.7, 0.7], [0.7, -0.7]], [0.5, 0.5], c_ops)


@pytest.mark.slow
@pytest.mark.parametrize(("pulse", "lossy"), [("square", True), ("steps", False), ("shaped", True)])
@pytest.mark.parametrize("kind", PROCESSES)
def test_every_method_on_a_leaky_transmon(pulse, lossy, kind):
    process, methods = PROCESSES[kind]
    expected, given = block(reference(pulse, kind, lossy), [1, 0]), (NUMBER, process)
    arguments = {"c_ops": LOSS * lossy, "subspace": [1, 0]} | SAMPLING
    for method in [*methods, "sampled", "auto"]:
        arguments["engine"] = "numpy" if method == "sampled" else "auto"
        result = qf.channelsolve(listed(TERMS[pulse]), [0, 1], given, method=method, **arguments)
        assert_within_error(result, expected)
        assert result.method in (methods if method == "auto" else [method])
        assert result.error < {"weak": 1e-4, "sampled": 0.1}.get(result.method, 1e-6)


@pytest.mark.parametrize("integrator", range(3))
def test_every_integrator_of_the_hierarchy(integrator, monkeypatch):
    original = heom._IntegratorChoice.__init__

    def only_one(self, *arguments):
        original(self, *arguments)
        self.integrators = [self.integrators[integrator]]

    monkeypatch.setattr(heom._IntegratorChoice, "__init__", only_one)
    # The static part is strong enough to get quadrature nodes beside the levels.
    noise = (Z / 2, qf.TelegraphNoise(0.5, 0.7) + qf.QuasiStaticNoise(8.5))
    result = qf.channelsolve(X + Y, [0, 1], noise, c_ops=[0.3 * qutip.sigmam()], method="hierarchy")
    fields = np.linspace(-60, 60, 161)
    fixed = qutip.liouvillian(X + Y, [0.3 * qutip.sigmam()]).full()
    turn, flips = qutip.liouvillian(Z / 2).full(), np.kron(0.7 * (X - 1).full(), np.eye(4))
    shots = [
        qutip.Qobj(np.kron(np.eye(2), fixed) + np.kron(np.diag([b - 0.5, b + 0.5]), turn) + flips)
        for b in fields
    ]
    mean = np.average([s.expm().full() for s in shots], 0, np.exp(-((fields / 8.5) ** 2) / 2))
    assert_within_error(result, mean.reshape(2, 4, 2, 4).sum(axis=(0, 2)) / 2)


@pytest.mark.parametrize("sigma", [0.5, 30])
def test_quadrature_at_any_strength(sigma):
    result = qf.channelsolve(X + Y, [0, 1], (Z / 2, qf.QuasiStaticNoise(sigma)))
    normals = np.linspace(-8, 8, 201)
    shots = [qutip.to_super((-1j * (X + Y + sigma * x * Z / 2)).expm()).full() for x in normals]
    assert result.method == "quasistatic"
    assert_within_error(result, np.average(shots, 0, np.exp(-(normals**2) / 2)))


def lorentzian(sigma, tau):
    """The spectrum of an OU field, which the hierarchy does not recognise as one."""
    return qf.SpectralNoise.from_function(
        lambda f: 4 * sigma**2 * tau / (1 + (2 * np.pi * f * tau) ** 2),
        1e-9,
        1e4,
        convention="one-sided",
    )


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "method"), [(0.04, "weak"), (0.6, "sampled")])
def test_a_spectrum(sigma, method):
    result = qf.channelsolve(
        DRIFT + 2 * DRIVE, [0, 1], (NUMBER, lorentzian(sigma, 0.5)), **SAMPLING
    )
    assert result.method == method
    assert_within_error(result, markov_mean(TERMS["square"], NUMBER, *ou_chain(sigma, 0.5)))


@pytest.mark.parametrize("c_ops", [[], [0.4 * LOWER, 0.2 * LOWER.dag()]])
def test_shaped_commuting_noise_is_exact_also_with_decay(c_ops):
    noise = ([NUMBER, lambda t: np.sin(3 * t)], qf.OUFieldNoise(0.7, 0.5))
    result = qf.channelsolve(DRIFT, [0, 1], [noise, (NUMBER, qf.WhiteNoise(0.2))], c_ops=c_ops)
    variance = (
        2
        * scipy.integrate.dblquad(
            lambda s, t: 0.49 * np.exp(2 * (s - t)) * np.sin(3 * s) * np.sin(3 * t),
            0,
            1,
            0,
            lambda t: t,
        )[0]
    )
    assert result.method == "exact"
    assert_within_error(result, propagator(DRIFT, [*c_ops, np.sqrt(variance + 0.04) * NUMBER]))


def test_a_loss_that_the_noise_does_not_commute_with_is_not_exact():
    c_ops = [0.5 * (LOWER + LOWER.dag())]
    result = qf.channelsolve(DRIFT, [0, 1], (NUMBER, qf.QuasiStaticNoise(0.2)), c_ops=c_ops)
    assert result.method != "exact"
    assert_within_error(result, static_mean([DRIFT], NUMBER, 0.2, c_ops))


def test_phase_noise_on_its_own_axis():
    process = qf.OUPhaseNoise(0.5, 2.0)
    variance = 0.25 * (1 - np.exp(-4)) / 4
    for method in "exact", "hierarchy", "sampled":
        result = qf.channelsolve(Y, [3, 4], (Y, process), method=method, **SAMPLING)
        assert_within_error(result, propagator(Y, [np.sqrt(variance) * Y]))


def test_mapped_noise_with_a_mean():
    process = qf.QuasiStaticNoise(0.5).map(np.square)
    result = qf.channelsolve(X, [0, 1], (Z, process), ntraj=4000, **SAMPLING)
    normals, weights = np.polynomial.hermite_e.hermegauss(60)
    shots = [qutip.to_super((-1j * (X + (0.5 * x) ** 2 * Z)).expm()).full() for x in normals]
    assert result.method == "sampled"
    assert_within_error(result, np.average(shots, 0, weights))


def test_the_standard_error_is_that_of_the_worst_element():
    """The coherence of each path is exp(−ib), whose variance is 1 − exp(−σ²)."""
    arguments = 0 * Z, [0, 1], (Z / 2, qf.QuasiStaticNoise(0.5))
    result = qf.channelsolve(*arguments, method="sampled", ntraj=10_000, **SAMPLING)
    assert result.stderr == pytest.approx(np.sqrt(-np.expm1(-0.25)) / 100, rel=0.03)
    assert result.error == pytest.approx(4 * result.stderr, rel=0.01)
    stopped = qf.channelsolve(
        *arguments, method="sampled", ntraj=10**6, target_stderr=0.01, **SAMPLING
    )
    assert 0.005 < stopped.stderr <= 0.01


def test_a_wide_step_warns_and_counts_in_the_error():
    noise, options = (Z, qf.QuasiStaticNoise(0.5)), {"ntraj": 40_000, "dt": 1.0} | SAMPLING
    with pytest.warns(qf.AccuracyWarning, match="shift the mean channel"):
        result = qf.channelsolve(2 * X, [0, 1], noise, method="sampled", **options)
    assert_within_error(result, static_mean([2 * X], Z, 0.5))


def test_sampling_takes_the_paths_of_gatesolve_on_any_executor():
    arguments, options = (X, [0, 1], (Z, qf.OUFieldNoise(0.3, 1))), {"engine": "numpy"} | SAMPLING
    with ThreadPoolExecutor(2) as executor:
        channel = qf.channelsolve(*arguments, executor=executor, **options).superoperator
    expected = qf.gatesolve(*arguments, **options).mean[-1]
    assert qutip.average_gate_fidelity(channel, (-1j * X).expm()) == pytest.approx(expected, 1e-10)


@pytest.mark.parametrize(
    ("subspace", "dims"),
    [(None, [2, 3]), ([0, 1, 3, 4], [2, 2]), ([0, 3], [2]), ([0, 4, 1], [3])],
)
def test_dims_and_the_order_of_a_subspace(subspace, dims):
    H, c_ops = (X & DRIVE) + (Z & NUMBER), [0.3 * (ONE & LOWER)]
    result = qf.channelsolve(H, [0, 1], [], c_ops=c_ops, subspace=subspace)
    assert result.superoperator.dims == qutip.spre(qutip.qeye(dims)).dims
    assert_within_error(result, block(propagator(H, c_ops), subspace or range(6)))


def test_a_restricted_space_keeps_its_dims():
    a, b = qutip.enr_destroy([2, 2], 1)
    H, state = a.dag() * b + b.dag() * a, qutip.enr_fock([2, 2], 1, [1, 0]).proj()
    found = qf.channelsolve(H, [0, 1], [], c_ops=[0.3 * a]).superoperator
    assert found.dims == qutip.liouvillian(H).dims
    expected = qutip.mesolve(H, state, [0, 1], c_ops=[0.3 * a], options=TIGHT).final_state
    # QuTiP 5.1 cannot apply a superoperator on a restricted space.
    image = found.full() @ state.full().ravel("F")
    np.testing.assert_allclose(image, expected.full().ravel("F"), atol=1e-9)


def test_noise_that_only_turns_the_global_phase():
    result = qf.channelsolve([X, lambda t: 2 * t], [0, 1], (ONE, qf.TelegraphNoise(1, 1)))
    assert_within_error(result, propagator(X))


def test_an_expansion_warns_when_forced_and_yields_to_a_tighter_target():
    with pytest.warns(qf.AccuracyWarning, match="method='weak' may be off"):
        result = qf.channelsolve(X, [0, 1], (Z, qf.QuasiStaticNoise(0.3)), method="weak")
    assert_within_error(result, static_mean([X], Z, 0.3))
    with warnings.catch_warnings(action="ignore"):
        noise = (Z, lorentzian(0.04, 0.5))
        assert qf.channelsolve(X, [0, 1], noise, target_stderr=1e-7, **SAMPLING).method == "sampled"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "exact"}, "noise_ops.0. is not Gaussian"),
        ({"method": "weak"}, "noise_ops.0. is not Gaussian"),
        ({"method": "quasistatic"}, "takes QuasiStaticNoise"),
        ({"method": "heom"}, "method must be"),
        ({"method": "hierarchy", "engine": "numpy"}, "engine applies to sampling"),
        ({"subspace": [0, 2]}, "subspace"),
        ({"subspace": [1]}, "at least two states"),
        ({"ntraj": 0}, "ntraj"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(ValueError, match=message):
        qf.channelsolve(X, [0, 1], (Z, qf.TelegraphNoise(1, 1)), **keywords)


def test_a_master_equation_past_the_limit_is_refused():
    with pytest.raises(ValueError, match="no channel within reach: the master equation is too"):
        qf.channelsolve(qutip.num(600), [0, 1], [], c_ops=[qutip.destroy(600)], subspace=[0, 1])


def test_too_many_states_are_refused():
    with pytest.raises(ValueError, match="33 states is past the limit of 32"):
        qf.channelsolve(qutip.num(33), [0, 1], [])
