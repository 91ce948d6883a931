"""`predict` against reference values, closed forms and QuTiP."""

import numpy as np
import pytest
import qutip
from scipy.special import dawsn
from sequence_reference import as_sequence, channel, random_items

import qfid_plugin as qf
from qfid_plugin.noise.processes.abstract import StationaryIncrementNoise

X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
ZERO, PLUS = qutip.basis(2, 0), (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
FIELD = {"detuning": qf.OUFieldNoise(0.5, 20)}
VALUES = [0.678506, 0.677911, 0.647065, 0.921962, 0.658941]


def step(H, duration, c_ops=()):
    return qf.Step(H, duration, {"detuning": Z / 2}, c_ops)


def reference_experiments():
    def decoupling(pulse, width):
        half = step(0 * Z, (5 - width) / 2)
        return qf.Experiment([half, pulse, half] * 8, PLUS)

    finite = [decoupling(step(5 * axis, np.pi / 10), np.pi / 10) for axis in (X, Y)]
    drives = [qf.Experiment([step(X, 40)], PLUS), qf.Experiment([step(X, 8 * np.pi)], ZERO)]
    return [decoupling(X, 0), *finite, *drives]


def test_the_reference_values_need_no_sampling():
    found = qf.predict(reference_experiments(), FIELD)
    assert found.mean == pytest.approx(VALUES, abs=1e-6)
    assert found.method.tolist() == ["exact"] + 4 * ["hierarchy"]
    assert found.error.max() < 1e-6
    assert found.ntraj is None


@pytest.mark.slow
def test_the_same_noise_as_a_spectrum_is_sampled_where_the_cumulant_fails():
    w = np.geomspace(1e-6, 30, 400)
    table = qf.SpectralNoise(w, 10 / (1 + (20 * w) ** 2), convention="two-sided-angular")
    found = qf.predict(reference_experiments(), {"detuning": table}, seeds=1)
    assert found.method.tolist() == ["exact"] + 4 * ["sampled"]
    assert np.all(np.abs(found.mean - VALUES) < 3 * found.error + 1e-4)


@pytest.mark.slow
def test_benchmarking_under_static_noise():
    turns = [(-0.25j * np.pi * axis).expm().full() for axis in (X, Y)]
    cliffords = [np.eye(2)]
    for known in cliffords:
        for new in (turn @ known for turn in turns):
            if all(abs(np.vdot(new, other)) < 1.99 for other in cliffords):
                cliffords.append(new)
    rng, wait = np.random.default_rng(0), step(0 * Z, 1)

    def experiment(length):
        chosen = rng.integers(24, size=length)
        return qf.Experiment([item for n in chosen for item in (cliffords[n], wait)], ZERO)

    experiments = [[experiment(length) for _ in range(60)] for length in (10, 100, 1000)]
    noise = {"detuning": qf.QuasiStaticNoise(0.03)}
    found = qf.predict(experiments, noise)
    misses = np.abs(found.mean.mean(axis=1) - [0.998506, 0.985640, 0.895274])
    assert np.all(misses < 3.5 * found.mean.std(axis=1) / np.sqrt(60))
    sampled = qf.predict([row[:8] for row in experiments], noise, method="sampled", seeds=1)
    assert np.all(np.abs(sampled.mean - found.mean[:, :8]) < 4 * sampled.error + 1e-12)


def test_an_echo_with_decay_is_exact():
    sigma, tau, T, t1 = 0.5, 10, 4, 7
    half = step(0.3 * Z, T / 2, [qutip.destroy(2) / np.sqrt(t1)])
    found = qf.predict(
        qf.Experiment([half, X, half], PLUS), {"detuning": qf.OUFieldNoise(sigma, tau)}
    )
    x = T / tau
    exponent = (sigma * tau) ** 2 * (x - 3 + 4 * np.exp(-x / 2) - np.exp(-x)) + T / (2 * t1)
    assert found.method == "exact"
    assert found.mean == pytest.approx((1 + np.exp(-exponent)) / 2, abs=1e-12)


def test_losses_that_mix_phases_are_not_taken_for_commuting():
    flips = [np.sqrt(0.3) * X]
    sequence = [step(0 * Z, 2), qf.Step(0 * Z, 1, {}, flips), step(0 * Z, 2)]
    found = qf.predict(qf.Experiment(sequence, PLUS), {"detuning": qf.QuasiStaticNoise(0.4)})
    flipped = (1 - np.exp(-0.6)) / 2
    coherence = flipped + (1 - flipped) * np.exp(-(1.6**2) / 2)
    assert found.mean == pytest.approx((1 + coherence) / 2, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
def test_the_hierarchy_is_qutips_average(dim):
    items, start = random_items(dim, dim, 3, lossy=True), qutip.thermal_dm(dim, 0.3)
    noise = {"detuning": qf.TelegraphNoise(0.4, 0), "amplitude": qf.WhiteNoise(0.2)}
    found = qf.predict(qf.Experiment(as_sequence(items), start, qutip.basis(dim, 1)), noise)
    states = [channel(items, lambda t, b=b: b, rates=(0, 0.04))(start) for b in (0.4, -0.4)]
    assert found.method == "hierarchy"
    assert abs(found.mean - sum(states)[1, 1].real / 2) < found.error < 1e-6


@pytest.mark.slow
def test_a_long_spin_lock_decays_at_a_quarter_of_the_spectrum():
    noise = qf.PowerLawNoise(0.1, 1, 1e-6, 100)
    lock = qf.Experiment([step(10 * np.pi * X, 100)], PLUS)
    found = qf.predict(lock, {"detuning": noise})
    assert found.method == "cumulant"
    assert abs(found.mean - (1 + np.exp(-100 * 0.01 / 4)) / 2) < 2 * found.error < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize(("start", "holds"), [(PLUS, True), (ZERO, False)])
def test_the_cumulant_answers_only_within_its_error(start, holds):
    class NotMarkov(StationaryIncrementNoise):
        def variance(self, t):
            return noise.variance(t)

    noise = qf.OUFieldNoise(0.3, 0.1) + qf.QuasiStaticNoise(0.2)
    drive = qf.Experiment([step(5 * X, 50, [0.03 * qutip.destroy(2)])], start)
    exact = qf.predict(drive, {"detuning": noise})
    found = qf.predict(drive, {"detuning": NotMarkov()}, seeds=1, ntraj=64)
    assert exact.method == "hierarchy"
    assert (found.method == "cumulant") == holds
    assert abs(found.mean - exact.mean) < (1 if holds else 4) * found.error


@pytest.mark.slow
def test_recorded_paths_are_shared_among_experiments():
    fields = np.random.default_rng(3).normal(0, 0.3, (2, 33))
    noise = {"detuning": qf.RecordedNoise(np.arange(33) / 4, fields, kind="field")}
    items = random_items(8, smooth=False, lossy=True)
    sequence, parts = as_sequence(items), [slice(2, 9), slice(0, 4), slice(1, None), slice(0, 7)]
    found = qf.predict([qf.Experiment(sequence[part], ZERO, PLUS) for part in parts], noise)
    for part, mean in zip(parts, found.mean, strict=True):
        states = [channel(items[part], lambda t, b=b: b[int(4 * t)])(ZERO) for b in fields]
        assert mean == pytest.approx(np.mean(qutip.expect(PLUS.proj(), states)), abs=1e-3)


def test_a_line_at_the_rate_of_the_slices_is_not_aliased():
    rows = 4 * np.array([0.999, 1.001])
    line = qf.SpectralNoise(rows, [2000, 2000], convention="one-sided", interpolation="linear")
    hum = {"detuning": line}
    lock = qf.Experiment([step(2 * X, 1)] * 10, PLUS)
    found = qf.predict(lock, hum, method="sampled", seeds=1, engine="numpy")
    whole = qf.fidsolve(2 * X, PLUS, [0, 10], (Z / 2, line), seeds=2, engine="numpy", dt=0.005)
    assert abs(found.mean - whole.mean[-1]) < 4 * np.hypot(found.error, whole.stderr[-1])


def test_shapes_couplings_and_one_bar(capsys):
    other = qf.Experiment([qf.Step(X, 1, {"amplitude": X, "idle": Z})], ZERO)
    instant, wait = qf.Experiment([X], ZERO, PLUS), qf.Experiment([step(0 * Z, 2)], PLUS)
    noise = {"detuning": qf.WhiteNoise(0.5), "amplitude": qf.QuasiStaticNoise(0.1)}
    found = qf.predict([[other, instant], [wait, other]], noise, progress_bar=True)
    flop, ramsey = (1 + np.exp(-0.02)) / 2, (1 + np.exp(-0.25)) / 2
    assert found.mean == pytest.approx(np.array([[flop, 0.5], [ramsey, flop]]), abs=1e-12)
    assert capsys.readouterr().err.count("\n") == 1
    qf.predict([other, wait], noise, method="sampled", engine="numpy", progress_bar=True)
    assert capsys.readouterr().err.count("\n") == 1


def test_bad_input_is_named():
    wait = qf.Experiment([step(0 * Z, 2)], PLUS)
    with pytest.raises(ValueError, match=r"No step couples to noise\['amplitude'\]"):
        qf.predict([wait], {"amplitude": qf.WhiteNoise(1)})
    with pytest.raises(ValueError, match=r"experiments\[1\] has shape \(1,\)"):
        qf.predict([[wait, wait], [wait]], FIELD)
    with pytest.raises(TypeError, match=r"experiments\[1\] must be an Experiment"):
        qf.predict([wait, X], FIELD)
    with pytest.raises(ValueError, match="experiments is empty"):
        qf.predict([], FIELD)
    with pytest.raises(ValueError, match=r"sequence\[0\] must be unitary"):
        qf.Experiment([X + Z], PLUS)


@pytest.mark.slow
def test_the_cumulant_declines_a_line_at_the_rabi_frequency():
    """In the frame of the drive such a line is static noise, and its memory never ends."""
    sigma, T, rows = 0.06, 50, 5 / (2 * np.pi) + np.array([-1e-4, 1e-4])
    density = [sigma**2 / 2e-4] * 2
    line = qf.SpectralNoise(rows, density, convention="one-sided", interpolation="linear")
    found = qf.predict(qf.Experiment([step(2.5 * X, T)], PLUS), {"detuning": line}, seeds=1)
    # The line turns the state by half its amplitude, which follows Rayleigh's law, times T.
    x = sigma * T / np.sqrt(8)
    assert found.method == "sampled"
    assert abs(found.mean - (1 - x * dawsn(x))) < 4 * found.error


def test_steps_without_noise_are_played_too():
    quiet, turn = qf.Step(X, 0.3, {}, [0.3 * Z]), qf.Step(Y, 0.3, {})
    experiment = qf.Experiment([step(0 * Z, 1), quiet, step(0 * Z, 1), turn, step(X, 0)] * 3, PLUS)
    exact = qf.predict(experiment, FIELD)
    found = qf.predict(experiment, FIELD, method="sampled", ntraj=1e4, seeds=1, engine="numpy")
    assert abs(found.mean - exact.mean) < 4 * found.error


def test_a_narrow_resonance_within_a_broad_line_is_not_missed():
    rabi, detuning = 0.0097, 0.7558
    flip = qf.Experiment([step((rabi * X + detuning * Z) / 2, np.pi / rabi)], ZERO, X * ZERO)
    found = qf.predict(flip, {"detuning": qf.QuasiStaticNoise(1.0)}, ntraj=2000, seeds=1, dt=1.0)
    fields = np.linspace(-7, 7, 4001)
    ratio = np.hypot(rabi, detuning + fields) / rabi
    exact = np.average((np.sin(np.pi * ratio / 2) / ratio) ** 2, weights=np.exp(-(fields**2) / 2))
    assert abs(found.mean - exact) < 4 * found.error


def test_an_outcome_may_have_symmetric_read_out_errors():
    wait, outcome = qf.Step(0 * Z, 2.0, {"detuning": Z / 2}), (1 + 0.9 * X) / 2
    found = qf.predict(qf.Experiment([wait], PLUS, outcome), {"detuning": qf.WhiteNoise(0.5)})
    assert found.mean == pytest.approx((1 + 0.9 * np.exp(-0.25)) / 2, abs=1e-9)
