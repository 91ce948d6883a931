"""`sequencesolve` against QuTiP on each path, and against `fidsolve` on one Hamiltonian."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import qutip
from sequence_reference import as_one_hamiltonian, as_sequence, channel, random_items

import qfid_plugin as qf

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
ZERO, PLUS = qutip.basis(2, 0), (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
WAIT = qf.Step(0 * Z, 1.0, {"detuning": Z / 2})
FIELD = {"detuning": qf.OUFieldNoise(0.5, 20)}


class Hum(qf.GaussianNoise):
    def covariance(self, t, s):
        return 0.005 * (1 + np.cos(3 * (t - s)) - np.cos(3 * t) - np.cos(3 * s))


class Uniform(qf.NoiseProcess):
    def sample_paths(self, times, ntraj, rng):
        return rng.uniform(-0.3, 0.3, size=(ntraj, 1)) * times


PROCESSES = {
    "white": qf.WhiteNoise(0.2),
    "phase": qf.OUPhaseNoise(0.3, 0.7),
    "field": qf.OUFieldNoise(0.3, 1.5),
    "static": qf.QuasiStaticNoise(0.2),
    "telegraph": qf.TelegraphNoise(0.3, 0.5),
    "1/f": qf.PowerLawNoise(0.01, 1, 1e-3, 5),
    "mapped": qf.OUFieldNoise(0.4, 2).map(np.square),
    "own Gaussian": Hum(),
    "own": Uniform(),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", PROCESSES)
def test_a_sequence_is_its_pulses_written_as_one_hamiltonian(kind):
    seed = list(PROCESSES).index(kind)
    items = random_items(seed, lossy=seed % 3 == 0, instants=False)
    H, coupling, drive, c_ops, edges = as_one_hamiltonian(items)
    noise = {"detuning": PROCESSES[kind], "amplitude": qf.QuasiStaticNoise(0.05)}
    pairs = [(coupling, noise["detuning"]), (drive, noise["amplitude"])]
    options = {"method": "sampled", "ntraj": 3000, "engine": "numpy"}
    whole = qf.fidsolve(
        H, ZERO, edges[[0, -1]], pairs, c_ops=c_ops, breakpoints=edges, seeds=1, **options
    )
    sequence = as_sequence(items)
    result = qf.sequencesolve(sequence, ZERO, noise, seeds=2, **options)
    assert abs(result.mean[-1] - whole.mean[-1]) < 4 * np.hypot(result.stderr, whole.stderr)[-1]
    predicted = qf.predict(qf.Experiment(sequence, ZERO), noise, seeds=3, engine="numpy")
    assert abs(predicted.mean - whole.mean[-1]) < 4 * np.hypot(predicted.error, whole.stderr[-1])


def recording(seed):
    fields = np.random.default_rng(seed).normal(0, 0.2, (2, 2, 33))
    names = ("detuning", "amplitude")
    noise = {
        name: qf.RecordedNoise(np.arange(33) / 4, own, kind="field")
        for name, own in zip(names, fields, strict=True)
    }
    paths = [[lambda t, b=b: b[int(4 * t)] for b in path] for path in fields.swapaxes(0, 1)]
    return noise, paths


@pytest.mark.slow
@pytest.mark.parametrize(("length", "lossy"), [(2, True), (6, False), (6, True)])
def test_each_recorded_path_ends_in_qutips_state(length, lossy):
    items, (noise, paths) = random_items(length, 3, length, lossy=lossy), recording(1)
    start, target, A = qutip.basis(3, 0), qutip.basis(3, 1), qutip.num(3)
    result = qf.sequencesolve(
        as_sequence(items), start, noise, target=target, subspace=[0, 1], e_ops={"n": A}
    )
    states = [channel(items, *path)(start) for path in paths]
    assert result.samples[:, -1] == pytest.approx([s[1, 1].real for s in states], abs=2e-3)
    assert result.leakage == pytest.approx([0, np.mean([s[2, 2].real for s in states])], abs=2e-3)
    assert result.expect["n"] == pytest.approx([0, np.mean(qutip.expect(A, states))], abs=4e-3)
    assert result.mean[0] == pytest.approx(0, abs=1e-12)
    assert result.floor[-1] == pytest.approx(1 - channel(items)(start)[1, 1].real, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("lossy", [False, True])
def test_each_recorded_path_gives_qutips_gate(lossy):
    items, (noise, paths) = random_items(4, lossy=lossy), recording(2)
    result = qf.sequencesolve(as_sequence(items), None, noise, dt=0.004)
    ideal = channel(items, lossy=False)
    expected = [((ideal.dag() * channel(items, *path)).tr().real + 2) / 6 for path in paths]
    assert result.samples[:, -1] == pytest.approx(expected, abs=2e-6)


def test_instant_pulses_are_exact():
    half = qf.Step(0 * Z, 2.5, {"detuning": Z / 2})
    result = qf.sequencesolve([half, X, half] * 8, PLUS, FIELD, e_ops=[X, Z])
    assert result.method == "exact"
    assert result.mean == pytest.approx([1, 0.678506], abs=1e-6)
    assert result.expect[0] == pytest.approx([1, 2 * 0.678506 - 1], abs=2e-6)


def test_the_start_comes_before_the_first_unitary():
    hadamard = (X + Z) / np.sqrt(2)
    result = qf.sequencesolve([hadamard, WAIT], ZERO, FIELD, target=ZERO, subspace=[0], e_ops=Z)
    assert result.mean == pytest.approx([1, 0.5])
    assert result.leakage == pytest.approx([0, 0.5])
    assert result.expect[0] == pytest.approx([1, 0], abs=1e-9)


@pytest.mark.slow
def test_two_gates_keep_the_memory_of_the_noise():
    gate = qf.Step(np.pi * X / 2, 1, {"b": Z / 2}, c_ops=[0.1 * qutip.destroy(2)])
    result = qf.sequencesolve([gate] * 2, None, {"b": qf.OUFieldNoise(0.3, 2)}, ntraj=2e4, seeds=1)
    assert abs(result.infidelity[-1] - 1.146944e-2) < 4 * result.stderr[-1]


@pytest.mark.slow
def test_weak_noise_stays_analytic_over_many_repeats():
    items, gamma = random_items(5, length=12), 3e-3
    noise = {"detuning": qf.WhiteNoise(gamma), "amplitude": qf.WhiteNoise(2 * gamma)}
    result = qf.sequencesolve(as_sequence(items), None, noise)
    noisy = channel(items, rates=(gamma**2, 4 * gamma**2))
    expected = 1 - ((channel(items).dag() * noisy).tr().real + 2) / 6
    assert result.method == "weak"
    assert result.infidelity[-1] == pytest.approx(expected, rel=result.error)
    assert 1 - result.lindblad[-1] == pytest.approx(expected, rel=1e-3)
    assert result.shares[:, -1].sum() == pytest.approx(1)


def test_a_weak_result_starts_at_its_distance_from_the_target(tmp_path):
    quarter = qf.Step(np.pi / 4 * X, 1, {"b": Z})
    noise = {"b": qf.OUFieldNoise(1e-3, 1)}
    result = qf.sequencesolve([quarter] * 6, None, noise, target=X)
    whole = qf.gatesolve(np.pi / 4 * X, [0, 6], (Z, noise["b"]))
    assert result.method == "weak"
    assert result.infidelity == pytest.approx([2 / 3, whole.infidelity[-1]], rel=5e-3)
    result.save(tmp_path / "weak.npz")
    assert qf.load(tmp_path / "weak.npz").quantile(0.1) == pytest.approx(result.quantile(0.1))


@pytest.mark.slow
def test_first_order_is_not_trusted_where_an_echo_cancels_it():
    turn = qf.Step(np.pi * X, 1, {"b": Z / 2})
    result = qf.sequencesolve([turn] * 300, ZERO, {"b": qf.QuasiStaticNoise(0.03)}, seeds=1)
    b, weights = np.polynomial.hermite_e.hermegauss(40)
    rabi = np.hypot(2 * np.pi, 0.03 * b)
    expected = np.average((2 * np.pi / rabi * np.sin(150 * rabi)) ** 2, weights=weights)
    assert result.method != "weak"
    assert abs(result.infidelity[-1] - expected) < 4 * result.stderr[-1] + 0.01 * expected


@pytest.mark.slow
def test_runs_repeat_on_any_worker_and_merge():
    sequence = as_sequence(random_items(1))
    options = {"method": "sampled", "ntraj": 128, "engine": "numpy"}
    first = qf.sequencesolve(sequence, ZERO, FIELD, seeds=1, **options)
    with ProcessPoolExecutor(1) as pool:
        again = qf.sequencesolve(sequence, ZERO, FIELD, seeds=1, executor=pool, **options)
    assert np.array_equal(first.samples, again.samples)
    assert first.merge(qf.sequencesolve(sequence, ZERO, FIELD, seeds=2, **options)).ntraj == 256


def test_a_step_that_is_too_wide_warns():
    pulse, noise = qf.Step(X / 2, 2, {"b": Z}), {"b": qf.QuasiStaticNoise(3)}
    with pytest.warns(qf.AccuracyWarning, match="time step"):
        qf.sequencesolve([pulse] * 3, PLUS, noise, method="sampled", dt=2, ntraj=2e4, seeds=1)


@pytest.mark.parametrize(
    ("sequence", "psi0", "noise", "message"),
    [
        ([WAIT, 2 * X], PLUS, FIELD, r"sequence\[1\] must be unitary"),
        ([WAIT, qutip.qeye(3)], PLUS, FIELD, r"sequence\[1\] has dimension 3, but sequence\[0\]"),
        ([X, X, qf.Step(qutip.num(3), 1, {})], PLUS, {}, r"sequence\[2\] has dimension 3"),
        ([WAIT, [WAIT, X]], PLUS, FIELD, r"sequence\[1\] must be a Step or a unitary"),
        ([WAIT, 0.5], PLUS, FIELD, r"sequence\[1\] must be a Step or a unitary"),
        ([WAIT, qf.Step(X, 1e-15, {})], PLUS, FIELD, r"sequence\[1\] lasts 1e-15"),
        ([WAIT], qutip.basis(3, 0), FIELD, "psi0 has dimension 3"),
        ([WAIT], qutip.qeye(2) / 2, FIELD, "psi0 is mixed"),
        ([WAIT], PLUS, {"detunning": qf.WhiteNoise(1)}, "No step couples to.*'detuning'"),
        ([WAIT], PLUS, {"detuning": 0.1}, r"noise\['detuning'\] needs a noise process"),
        ([WAIT], PLUS, qf.WhiteNoise(1), "noise must be a dictionary"),
        ([X], PLUS, {}, "takes no time"),
        (WAIT, PLUS, FIELD, "sequence must be a list"),
    ],
)
def test_bad_input_is_named(sequence, psi0, noise, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qf.sequencesolve(sequence, psi0, noise)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, -1, {}), "duration must not be negative"),
        ((X, 1, [Z]), "couplings must be a dictionary"),
        ((X, 1, {"b": qutip.destroy(2)}), r"couplings\['b'\] must be Hermitian"),
        ((X, 1, {"b": qutip.num(3)}), r"couplings\['b'\] has dimension 3"),
        ((X, 1, {}, [qutip.lindblad_dissipator(Z)]), "not superoperators"),
    ],
)
def test_a_bad_step_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qf.Step(*arguments)
