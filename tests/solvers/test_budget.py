import pickle

import numpy as np
import pytest
import qutip
from scipy.optimize import brentq
from scipy.stats import norm

import qfid_plugin as qf

import real_gates
from systems import ONE, PLUS, ZERO, P, X, Z, bb1, normal_average

PI_PULSE = np.pi / 2 * X
STATIC = qf.QuasiStaticNoise(0.1)


def ramsey(noise=STATIC, **options):
    return qf.noise_budget(0 * Z, PLUS, [0, 1], (Z, noise), **options)


@pytest.mark.parametrize("fidelity", [0.51, 0.9, 1 - 1e-9])
def test_the_scale_for_a_mean_has_its_closed_form(fidelity):
    budget = ramsey(fidelity=fidelity)
    assert 0.1 * budget.scale == pytest.approx(np.sqrt(-np.log1p(2 * (fidelity - 1)) / 2), rel=1e-7)
    assert (budget.scale_error, budget.floor, budget.worst_source) == (0, 0, 0)


def test_the_scale_for_a_fraction_of_shots_has_its_closed_form():
    budget = ramsey(fidelity=0.99, confidence=0.95)
    assert 0.1 * budget.scale == pytest.approx(np.arcsin(0.1) / norm.ppf(0.975), rel=1e-7)


@pytest.mark.parametrize("confidence", [None, 0.99])
@pytest.mark.parametrize("psi0", [ZERO, None], ids=["state", "gate"])
def test_solving_again_lands_on_the_requirement(psi0, confidence):
    times = np.linspace(0, 1, 5)
    noise = [(P, qf.PowerLawNoise(1e-4, 1, 1e-4, 1e3)), (PI_PULSE, STATIC / 10)]
    budget = qf.noise_budget(PI_PULSE, psi0, times, noise, fidelity=0.9999, confidence=confidence)
    scaled = [(S, budget.scale * process) for S, process in noise]
    again = (
        qf.gatesolve(PI_PULSE, times, scaled)
        if psi0 is None
        else qf.fidsolve(PI_PULSE, psi0, times, scaled)
    )
    reached = again.mean[-1] if confidence is None else again.quantile(0.01)[-1]
    assert 1 - reached == pytest.approx(1e-4, rel=1e-5)
    assert budget.band_shares.sum(axis=1) == pytest.approx(again.shares[:, -1])
    assert pickle.loads(pickle.dumps(budget)).scale == budget.scale


def test_requirements_that_always_hold_or_never_can():
    assert ramsey(fidelity=0.49).scale == np.inf
    assert ramsey(fidelity=0).scale == np.inf
    assert ramsey(fidelity=1).scale == 0
    assert ramsey(0 * STATIC, fidelity=0.9).scale == np.inf
    immune = qf.noise_budget(Z, ZERO, [0, 1], (Z, STATIC), fidelity=0.999)
    assert (immune.scale, immune.worst_source, immune.worst_band) == (np.inf, None, None)
    hopeless = ramsey(fidelity=0.9, target=ZERO)
    assert (hopeless.scale, hopeless.floor) == (0, pytest.approx(0.5))
    assert "without noise" in repr(hopeless)


def test_a_sampled_search_runs_past_the_plateau_to_where_noise_freezes_the_pulse():
    pytest.importorskip("numba")

    def budget(fidelity):
        return qf.noise_budget(X, ZERO, [0, 1], (Z, STATIC), fidelity=fidelity, seeds=1)

    # Strong detuning leaves the state at |0⟩, where F = cos²(1) = 0.29.
    assert budget(0.2).scale == np.inf
    assert 10 < budget(0.35).scale < np.inf


def test_a_search_that_cannot_go_on_says_that_it_is_a_lower_bound():
    pytest.importorskip("numba")
    noise = [(Z, STATIC), (X, 1e-9 * STATIC)]
    with pytest.warns(qf.AccuracyWarning, match="lower bound"):
        budget = qf.noise_budget(X, ZERO, [0, 1], noise, fidelity=0.2, seeds=1, ntraj=200)
    assert 100 < budget.scale < np.inf


def test_a_far_weaker_source_still_ends_a_plateau():
    noise = [(Z & ONE, STATIC), (ONE & Z, 1e-5 * STATIC)]
    budget = qf.noise_budget(0 * (Z & Z), PLUS & PLUS, [0, 1], noise, fidelity=0.4)
    assert 1e-6 * budget.scale == pytest.approx(np.sqrt(-np.log(0.6) / 2), rel=1e-6)


@pytest.mark.parametrize("room", [0.02, 1e-5])
def test_the_first_failure_is_found_where_the_fidelity_recovers_later(room):
    # Against this target the mean falls below its limit for strong noise, and then climbs back.
    amplitudes, values = np.array([1, -0.3, 1]), np.array([0, 0.2, 4])
    target = amplitudes / np.linalg.norm(amplitudes)
    overlaps = target / np.sqrt(3)

    def mean(sigma):
        return overlaps @ np.exp(-((sigma * (values[:, None] - values)) ** 2) / 2) @ overlaps

    sigmas = np.geomspace(0.01, 100, 4000)
    curve = np.array([mean(sigma) for sigma in sigmas])
    required = curve.min() + room
    assert min(curve[0], curve[-1]) > required
    expected = brentq(lambda sigma: mean(sigma) - required, 0.01, sigmas[curve.argmin()])
    noise = (np.diag(values), qf.QuasiStaticNoise(50.0))
    psi0 = np.ones(3) / np.sqrt(3)
    budget = qf.noise_budget(
        np.zeros((3, 3)), psi0, [0, 1], noise, fidelity=required, target=target
    )
    assert 50 * budget.scale == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "sampled"])
@pytest.mark.slow
def test_collapse_operators_are_a_floor_that_is_not_scaled(method):
    pytest.importorskip("numba")
    budget = ramsey(fidelity=0.98, c_ops=[0.1 * Z], seeds=1, ntraj=4000, method=method)
    assert budget.floor == pytest.approx((1 - np.exp(-0.02)) / 2)
    expected = np.sqrt(-np.log(0.96) / 2 - 0.01) / 0.1
    assert abs(budget.scale - expected) < 4 * budget.scale_error < 0.06 * expected


@pytest.mark.slow
@pytest.mark.parametrize("confidence", [None, 0.9])
def test_the_error_of_a_sampled_scale_is_its_scatter(confidence):
    pytest.importorskip("numba")
    options = {"fidelity": 0.95, "confidence": confidence}
    runs = [ramsey(**options, method="sampled", seeds=seed) for seed in range(25)]
    misses = [(run.scale - ramsey(**options).scale) / run.scale_error for run in runs]
    assert abs(np.mean(misses)) < 4 / np.sqrt(25)
    assert np.std(misses) == pytest.approx(1, abs=3 / np.sqrt(50))


def test_a_robust_pulse_is_judged_by_its_true_error_and_gets_no_bands():
    pytest.importorskip("numba")
    noise = [(bb1(), qf.QuasiStaticNoise(0.05)), (Z, qf.WhiteNoise(1e-5))]
    budget = qf.noise_budget(
        bb1(), None, [0, 5], noise, fidelity=1 - 1.428006e-6, seeds=2, ntraj=20000
    )
    assert abs(budget.scale - 1) < 4 * budget.scale_error < 0.05
    # First order would put the whole cost on the faint white noise.
    assert budget.shares[0] > 0.99
    assert budget.worst_band is None
    assert "noise_ops[0] has no bands" in budget.notes[0]
    scaled = [(S, budget.scale * process) for S, process in noise]
    again = qf.gatesolve(bb1(), [0, 5], scaled, seeds=budget.result.seeds, ntraj=20000)
    assert abs(again.infidelity[-1] - 1.428006e-6) < 0.1 * again.stderr[-1]


def test_shares_past_first_order_split_what_sources_cause_together():
    budget = qf.noise_budget(0 * Z, PLUS, [0, 1], [(Z, STATIC), (Z, 2 * STATIC)], fidelity=0.7)
    weak, strong, both = (
        normal_average(lambda x: np.sin(x) ** 2, 0.1 * budget.scale * np.sqrt(n)) for n in (1, 4, 5)
    )
    assert budget.shares[0] == pytest.approx((weak + both - strong) / (2 * both))
    assert budget.worst_source == 1


@pytest.mark.slow
@pytest.mark.parametrize(("exponent", "turns"), [(1, 0.5), (-2, 0.5), (-2, 40)])
def test_sensitivity_and_bands_against_the_closed_form(exponent, turns):
    noise = qf.PowerLawNoise(1, exponent, 1e-3, 3e3)
    budget = qf.noise_budget(np.pi * turns * X, None, [0, 1], (P, noise), fidelity=1 - 1e-6)

    def sensitivity(f):
        return (np.sinc(f - turns) ** 2 + np.sinc(f + turns) ** 2) / 12

    probes = np.array([0, 0.3, 1.2, 16.1, 40.2, 1000.3])
    assert budget.sensitivity(probes) == pytest.approx(sensitivity(probes), rel=1e-2, abs=1e-12)
    f = np.geomspace(1e-3, 3e3, 10**6)
    costs = np.histogram(f, budget.band_edges, weights=f ** (1 - exponent) * sensitivity(f))[0]
    assert budget.band_shares[0] == pytest.approx(costs / costs.sum(), abs=0.02)
    assert budget.worst_band[0] == budget.band_edges[np.argmax(costs)]


def test_a_process_without_a_spectrum_has_a_share_but_no_bands():
    budget = ramsey(qf.OUPhaseNoise(0.1, 1), fidelity=0.999)
    assert budget.shares == pytest.approx([1])
    assert np.isnan(budget.band_shares).all()
    assert "no spectrum" in repr(budget)


def test_a_tail_that_sampling_cannot_resolve_warns():
    pytest.importorskip("numba")
    with pytest.warns(qf.AccuracyWarning, match="fewer than ten draws"):
        ramsey(fidelity=0.99, confidence=0.998, method="sampled", seeds=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fidelity": 99.9}, "fidelity"),
        ({"fidelity": "high"}, "fidelity"),
        ({"fidelity": 0.9, "confidence": 95}, "confidence"),
        ({"fidelity": 0.9, "confidence": 1}, "confidence"),
        ({"fidelity": 0.9, "method": "fast"}, "method"),
        ({"fidelity": 0.9, "ntrajs": 5}, "ntrajs"),
        ({"fidelity": 0.9, "options": {"atol": 1e-9}}, "no argument options"),
        ({"fidelity": 0.9, "rest": ZERO}, "rest applies to a gate"),
        ({"fidelity": 0.9, "up_to": "local_z"}, "up_to applies to a gate"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ramsey(**options)


def test_leakage_that_the_fidelity_does_not_count_is_noted():
    a = qutip.destroy(3)
    H, noise = a + a.dag() - 5 * a.dag() ** 2 * a**2, (a.dag() * a, qf.QuasiStaticNoise(0.01))
    budget = qf.noise_budget(H, None, [0, 1], noise, fidelity=0.9999, subspace=[0, 1], seeds=1)
    assert budget.floor == 0
    assert any("leaks without noise costs nothing" in note for note in budget.notes)


@pytest.mark.slow
@pytest.mark.parametrize(("gate", "added"), [(True, 6.596e-4), (False, 8.245e-4)])
def test_an_ion_gate_with_its_mode_traced_out(gate, added):
    # The reference values are for twice this drift, and with heating, which hardly changes them.
    arguments = {"psi0": None} | real_gates.ion(0.05, gate=gate) | {"c_ops": []}
    floor = qf.noise_budget(**arguments, fidelity=1).floor
    budget = qf.noise_budget(**arguments, fidelity=1 - floor - added)
    assert budget.scale == pytest.approx(2, rel=0.01)
    assert budget.worst_band[0] == 0
    assert (0.2 * np.pi) ** 2 * budget.sensitivity(0) == pytest.approx(added, rel=0.02)


def test_the_sensitivity_of_a_mixed_state_against_a_projector():
    # Both qubits dephase, and only the first is judged.
    start, noise = PLUS.proj() & qutip.thermal_dm(2, 1), ((Z & ONE) + (ONE & Z), STATIC)
    budget = qf.noise_budget(
        0 * (Z & Z), start, [0, 1], noise, fidelity=0.9, target=PLUS.proj() & ONE
    )
    assert 0.1 * budget.scale == pytest.approx(np.sqrt(-np.log(0.8) / 2), rel=1e-6)
    f = np.array([0, 0.4, 2.5])
    assert budget.sensitivity(f) == pytest.approx(np.sinc(f) ** 2, rel=1e-6)


def test_local_phases_are_calibrated_away_and_breakpoints_are_read():
    def kick(t):
        return 1e5 * (0.333 <= t < 0.333 + 1e-5)

    options = {"target": ONE, "fidelity": 0.99, "breakpoints": [0.333, 0.333 + 1e-5]}
    plain = qf.noise_budget([[Z, kick]], None, [0, 1], (Z, STATIC), **options)
    assert (plain.scale, plain.floor) == (0, pytest.approx(2 / 3 * np.sin(1) ** 2))
    assert any("local_z" in note for note in plain.notes)
    budget = qf.noise_budget([[Z, kick]], None, [0, 1], (Z, STATIC), up_to="local_z", **options)
    assert 0.1 * budget.scale == pytest.approx(np.sqrt(-np.log(0.97) / 2), rel=1e-6)


def test_a_source_that_lowers_the_infidelity_has_a_negative_share():
    # From |0⟩, 1 − F = 1 − cos²(1 + x) against |0⟩ has the curvature cos 2 < 0.
    def budget(helping, hurting):
        noise = {
            "helps": (X & ONE, qf.WhiteNoise(helping)),
            "hurts": (ONE & X, qf.WhiteNoise(hurting)),
        }
        return qf.noise_budget(
            X & ONE, ZERO & ZERO, [0, 1], noise, fidelity=0.9, target=ZERO & ZERO, method="weak"
        )

    for helping, hurting in [(0.01, 0.02), (0.02, 0.01)]:
        costs = np.array([np.cos(2) * helping**2, np.cos(1) ** 2 * hurting**2])
        found = budget(helping, hurting)
        assert found.shares == pytest.approx(costs / costs.sum(), rel=1e-2)
        assert found.worst_source == 1
        assert ("lowers the mean infidelity" in repr(found)) == (costs.sum() < 0)
        assert "hurts" in repr(found)


def test_a_fluctuator_is_not_judged_by_its_spectrum():
    pytest.importorskip("numba")
    # It never flips, so every shot has 1 − F = sin²(0.1·scale), far from the Gaussian 99%.
    budget = ramsey(qf.TelegraphNoise(0.1, 0), fidelity=0.99, confidence=0.99, seeds=1)
    assert 0.1 * budget.scale == pytest.approx(np.arcsin(0.1), rel=1e-4)
    assert budget.band_shares[0, 0] == pytest.approx(1)


def test_a_squared_field_counts_with_its_mean():
    pytest.importorskip("numba")
    budget = ramsey(STATIC.map(np.square), fidelity=0.99, seeds=1, ntraj=4000)
    expected = brentq(lambda s: (1 - ((1 - 0.04j * s) ** -0.5).real) / 2 - 0.01, 1, 50)
    assert abs(budget.scale - expected) < 4 * budget.scale_error < 0.15 * expected
    assert "no spectrum" in budget.notes[0]


def test_a_recording_without_variance_is_still_noise():
    pytest.importorskip("numba")
    recording = qf.RecordedNoise([0, 1], [[0, 0.1], [0, 0.1]], kind="phase")
    assert 0.1 * ramsey(recording, fidelity=0.99).scale == pytest.approx(np.arcsin(0.1), rel=1e-4)
