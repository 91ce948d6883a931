import dataclasses
import pickle

import numpy as np
import pytest
from scipy.integrate import quad

import qfid_plugin as qf
from qfid_plugin.noise.paths import Paths
from qfid_plugin.noise.processes.base import gaussian_increments
from qfid_plugin.noise.random.seeds import Seeds

GRID = np.array([0, 1e-3, 0.1, 0.15, 0.7, 0.71, 2.0, 5.0])


class Bridge(qf.GaussianNoise):
    def covariance(self, t, s):
        return np.minimum(t, s) - t * s / 5


def ou(t, s, gamma, k, stationary):
    """Cov(X_t, X_s), from the textbook."""
    start = 0 if stationary else np.exp(-k * (t + s))
    return gamma**2 / (2 * k) * (np.exp(-k * abs(t - s)) - start)


def ou_phase(*parameters):
    return lambda t, s: (
        ou(t, s, *parameters)
        - ou(t, 0, *parameters)
        - ou(0, s, *parameters)
        + ou(0, 0, *parameters)
    )


def ou_field(t, s, sigma=0.5, tau=0.8):
    decays = np.exp(-t / tau) + np.exp(-s / tau) - np.exp(-abs(t - s) / tau) - 1
    return sigma**2 * (2 * tau * np.minimum(t, s) + tau**2 * decays)


CASES = [
    (qf.WhiteNoise(0.3), lambda t, s: 0.09 * np.minimum(t, s)),
    (qf.OUPhaseNoise(0.3, 0), lambda t, s: 0.09 * np.minimum(t, s)),
    (qf.OUPhaseNoise(0.3, 0, True), lambda t, s: 0.09 * np.minimum(t, s)),
    (qf.OUPhaseNoise(0.3, 0.7), ou_phase(0.3, 0.7, False)),
    (qf.OUPhaseNoise(0.3, 0.7, stationary=True), ou_phase(0.3, 0.7, True)),
    (qf.OUPhaseNoise(3, 900, stationary=True), ou_phase(3, 900, True)),
    (qf.OUFieldNoise(0.5, 0.8), ou_field),
    (qf.OUFieldNoise(0.2, 1e15), lambda t, s: 0.04 * t * s),
    (qf.QuasiStaticNoise(0.2), lambda t, s: 0.04 * t * s),
    (Bridge(), lambda t, s: np.minimum(t, s) - t * s / 5),
    (
        np.float64(2) * (qf.OUFieldNoise(0.5, 0.8) + qf.QuasiStaticNoise(0.2) / 2),
        lambda t, s: 4 * ou_field(t, s) + 0.04 * t * s,
    ),
]


@pytest.mark.parametrize(("process", "covariance"), CASES)
def test_every_view_of_a_process_has_the_textbook_covariance(process, covariance):
    expected = covariance(GRID[:, None], GRID)
    assert process.covariance(GRID[:, None], GRID) == pytest.approx(expected, abs=1e-13)
    assert process.variance(GRID) == pytest.approx(np.diag(expected), abs=1e-13)

    steps = np.diff(np.diff(expected, axis=0), axis=1)
    law = gaussian_increments(process, GRID)
    factor = law.colour(np.eye(law.n_normals))
    lower = law.causal(np.eye(len(steps)))
    assert factor @ factor.T == pytest.approx(steps, abs=1e-12)
    assert lower + lower.T == pytest.approx(steps, abs=1e-12)
    assert not np.triu(lower, 1).any()
    assert law.variances == pytest.approx(np.diag(steps), abs=1e-12)


@pytest.mark.parametrize("tau", [1e-6, 1, 1e4, 1e8, 1e11, 1e13])
def test_field_paths_keep_their_variance_on_fine_grids(tau):
    process = qf.OUFieldNoise(1.0, tau)
    law = gaussian_increments(process, np.linspace(0, 1, 1001))
    endpoint = law.colour(np.eye(1000)).sum(axis=0)
    assert endpoint @ endpoint == pytest.approx(process.variance(1.0), rel=1e-9)


@pytest.mark.parametrize("t", [1e-12, 1e-5, 0.5, 0.999, 1.001, 30])
def test_variances_keep_their_digits_at_short_times(t):
    field = 2 * quad(lambda lag: (t - lag) * np.exp(-lag), 0, t, epsabs=0, epsrel=1e-13)[0]
    phase = quad(lambda lag: np.exp(-2 * lag), 0, t, epsabs=0, epsrel=1e-13)[0]
    assert qf.OUFieldNoise(1, 1).variance(t) == pytest.approx(field, rel=1e-12, abs=0)
    assert qf.OUPhaseNoise(1, 1).variance(t) == pytest.approx(phase, rel=1e-12, abs=0)


def test_drawn_paths_have_the_right_variance_up_to_the_last_sample():
    ntraj = 20000
    processes = [qf.WhiteNoise(0.3), qf.OUFieldNoise(0.5, 0.8)]
    angles = Paths(processes, GRID).draw(Seeds.from_argument(1, ntraj)).cumsum(axis=1)
    for process, angle in zip(processes, angles, strict=True):
        assert angle.var(axis=1) == pytest.approx(
            process.variance(GRID[1:]), rel=4 * np.sqrt(2 / ntraj)
        )
    assert abs(np.corrcoef(angles[:, -1])[0, 1]) < 4 / np.sqrt(ntraj)


def test_a_path_depends_on_its_seed_alone():
    paths = Paths([qf.OUPhaseNoise(0.3, 0.7)], GRID)
    seeds = Seeds.from_argument(7, 200)
    whole = paths.draw(seeds)
    assert np.array_equal(paths.draw(seeds[50:150]), whole[..., 50:150])
    replay = Seeds.from_argument([seeds[130], seeds[3], seeds[-1]], 3)
    assert np.array_equal(paths.draw(replay), whole[..., [130, 3, 199]])
    assert Seeds.from_argument(list(seeds), 200) == seeds
    assert len(np.unique(whole[0, 0])) == 200


def test_spawned_seeds_give_different_paths():
    children = np.random.SeedSequence(3).spawn(5)
    drawn = Paths([qf.WhiteNoise(1)], GRID).draw(Seeds.from_argument(children, 5))
    assert len(np.unique(drawn[0, 0])) == 5


@pytest.mark.parametrize("seeds", [-1, 0.5, "1", [1], [1, 1], np.random.default_rng(0)])
def test_bad_seeds(seeds):
    with pytest.raises((TypeError, ValueError), match="seeds"):
        Seeds.from_argument(seeds, 2)


def test_lindblad_rates():
    assert qf.OUPhaseNoise(0.2, 3).lindblad_rate(7) == pytest.approx(0.04)
    assert qf.OUFieldNoise(0.5, 3).lindblad_rate(7) == pytest.approx(1.5)
    mixed = sum([2 * qf.WhiteNoise(0.1), qf.QuasiStaticNoise(0.1)])
    assert mixed.lindblad_rate(7) == pytest.approx(0.04 + 0.07)
    assert mixed.white_rate is None


def test_processes_are_immutable_and_picklable():
    process = qf.OUPhaseNoise(0.2, 0.1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        process.k = 1
    combined = 2 * process + qf.WhiteNoise(1)
    assert pickle.loads(pickle.dumps(combined)) == combined


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: qf.WhiteNoise(-1), "gamma"),
        (lambda: qf.WhiteNoise(1j), "gamma"),
        (lambda: qf.OUPhaseNoise(1, -1), "k"),
        (lambda: qf.OUPhaseNoise(1, 1, "no"), "stationary"),
        (lambda: qf.OUFieldNoise(np.nan, 1), "sigma"),
        (lambda: qf.OUFieldNoise(1, 0), "tau"),
        (lambda: qf.QuasiStaticNoise("1"), "sigma"),
        (lambda: np.inf * qf.WhiteNoise(1), "factor"),
    ],
)
def test_bad_parameters(build, name):
    with pytest.raises((TypeError, ValueError), match=name):
        build()


def test_an_impossible_covariance_is_refused():
    class Impossible(qf.GaussianNoise):
        def covariance(self, t, s):
            return np.minimum(t, s) - t * s

    with pytest.raises(ValueError, match="Impossible.covariance is not .* positive"):
        Paths([Impossible()], GRID)


@pytest.mark.parametrize("process", [case[0] for case in CASES])
def test_the_covariance_can_be_applied_after_pickling(process):
    law = gaussian_increments(process, GRID)
    factor = law.colour(np.eye(law.n_normals))
    applied = pickle.loads(pickle.dumps(law)).covariance_times(np.eye(len(factor)))
    assert applied == pytest.approx(factor @ factor.T, abs=1e-12)


def test_a_gaussian_process_draws_its_own_paths():
    process = qf.OUFieldNoise(0.5, 1)
    paths = process.sample_paths([0, 1, 2], 10_000, np.random.default_rng(0))
    assert paths.var(axis=0) == pytest.approx(process.variance([0, 1, 2]), rel=4 * 2e-4**0.5)


def test_coherence_times_give_the_reference_noise():
    noise = qf.OUFieldNoise.from_coherence(0.39387, 2.89124)
    assert (noise.sigma, noise.tau) == pytest.approx((3.6, 25), rel=5e-5)


@pytest.mark.parametrize("ratio", [1.0001, 1.5, 10, 300])
def test_both_coherences_fall_to_one_over_e(ratio):
    noise, echo = qf.OUFieldNoise.from_coherence(2e-6, ratio * 2e-6), ratio * 2e-6
    assert noise.variance(2e-6) == pytest.approx(2, rel=1e-12)
    assert 4 * noise.variance(echo / 2) - noise.variance(echo) == pytest.approx(2, rel=1e-9)


@pytest.mark.parametrize(
    ("t2_echo", "message"),
    [(0.9, "must be longer"), (1, "WhiteNoise"), (np.inf, "QuasiStaticNoise"), (-1, "positive")],
)
def test_impossible_coherence_times_are_refused(t2_echo, message):
    with pytest.raises(ValueError, match=message):
        qf.OUFieldNoise.from_coherence(1, t2_echo)
