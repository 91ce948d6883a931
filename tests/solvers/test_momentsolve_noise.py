"""momentsolve under telegraph and correlated noise, and the processes that it declines."""

import itertools

import numpy as np
import pytest
import qutip
import scipy.linalg

import qfid_plugin as qf

from systems import ONE, PLUS, ZERO, X, Z

FLUCTUATOR = qf.TelegraphNoise(1, 0.3)


def coherence(process, t, n=1):
    """E[exp(inX_t)] in closed form."""
    if isinstance(process, qf.GaussianNoise):
        return np.exp(-(n**2) * process.variance(t) / 2)
    rate, root = process.rate, np.sqrt(process.rate**2 - (n * process.amplitude) ** 2 + 0j)
    fast, slow = (
        np.exp(-(root + rate) * t),
        np.exp(-((n * process.amplitude) ** 2) * t / (root + rate)),
    )
    return ((slow + fast) / 2 + rate / root * (slow - fast) / 2).real


@pytest.mark.parametrize(
    ("H", "psi0", "mean", "variance"),
    [(0 * X, PLUS, 0.3527845784, 0.1069421393), (X / 2, ZERO, 0.5275203623, 0.0625689526)],
)
def test_one_fluctuator_is_solved_exactly(H, psi0, mean, variance):
    result = qf.momentsolve(H, psi0, np.linspace(0, 4, 5), (Z / 2, FLUCTUATOR))
    assert (result.mean[-1], result.variance[-1]) == pytest.approx((mean, variance), abs=1e-10)
    assert result.depth == 1
    assert result.error < 1e-12


@pytest.mark.parametrize(
    "parts",
    [
        [qf.TelegraphNoise(30, 0)],
        [qf.TelegraphNoise(300, 1e5)],
        [qf.TelegraphNoise(1e-3, 1)],
        [FLUCTUATOR] * 3,
        [qf.TelegraphNoise(0.05, 0.3)] * 200,
        [FLUCTUATOR, qf.TelegraphNoise(0.4, 2), qf.TelegraphNoise(1, 0.01)],
        [qf.TelegraphNoise(0.03, rate) for rate in np.geomspace(0.01, 10, 9)],
        [qf.TelegraphNoise(0.8, rate) for rate in np.geomspace(0.1, 1, 7)],
        [FLUCTUATOR, qf.OUFieldNoise(0.3, 2), qf.WhiteNoise(0.1)],
        [FLUCTUATOR, qf.QuasiStaticNoise(1.5)],
    ],
    ids=["frozen", "fast", "faint", "equal", "many", "unequal", "1/f", "strong", "OU", "static"],
)
@pytest.mark.parametrize("H", [Z, [Z, np.cos]], ids=["constant", "shaped"])
def test_sums_of_fluctuators_match_the_product_of_their_coherences(H, parts):
    times = np.array([0, 1, 3.0])
    result = qf.momentsolve(H, PLUS, times, (Z / 2, sum(parts)))
    first, second = (np.prod([coherence(p, times, n) for p in parts], axis=0) for n in (1, 2))
    assert np.abs(result.mean - (1 + first) / 2).max() <= result.error + 1e-13 < 1e-8
    variance = ((1 + second) / 2 - first**2) / 4
    assert np.abs(result.variance - variance).max() <= result.variance_error + 1e-13 < 1e-8


def test_fluctuators_on_two_operators_match_the_conditioned_states():
    """One density matrix for each pair of signs, with losses, and a negative factor."""
    flips, loss = np.array([[-1, 1], [1, -1]]), [0.3 * qutip.sigmam()]
    signs = itertools.product([1, -1], repeat=2)
    blocks = [qutip.liouvillian(X + 0.8 * a * Z + 0.5 * b * X, loss).full() for a, b in signs]
    switching = np.kron(0.3 * flips, np.eye(2)) + np.kron(np.eye(2), 2 * flips)
    generator = scipy.linalg.block_diag(*blocks) + np.kron(switching, np.eye(4))
    expected = scipy.linalg.expm(2 * generator)[::4, ::4].sum().real / 4
    noise = [(Z, -0.8 * FLUCTUATOR), (X, qf.TelegraphNoise(0.5, 2))]
    result = qf.momentsolve(X, ZERO, [0, 2], noise, c_ops=loss, target=ZERO, order=1)
    assert result.mean[-1] == pytest.approx(expected, abs=1e-12)


def test_many_weak_fluctuators_approach_gaussian_noise_and_one_does_not():
    def mean(process):
        return qf.momentsolve(X / 2, ZERO, [0, 4], (Z / 2, process), order=1).mean[-1]

    gaussian = mean(qf.OUFieldNoise(1, 1 / 0.6))
    misses = [abs(mean(sum([FLUCTUATOR / n**0.5] * n)) - gaussian) for n in (1, 100, 1000)]
    assert misses[0] > 0.05
    assert misses[1] == pytest.approx(10 * misses[2], rel=0.01)


@pytest.mark.parametrize(("correlation", "mean"), [(0.6, 0.7173615626), (-0.6, 0.9059973418)])
def test_correlated_sources(correlation, mean):
    bell, matrix = qutip.bell_state("00"), [[1, correlation], [correlation, 1]]
    noise = qf.correlated([(Z & ONE) / 2, (ONE & Z) / 2], qf.OUFieldNoise(0.3, 2), matrix)
    assert qf.momentsolve(0 * (Z & Z), bell, [0, 3], noise).mean[-1] == pytest.approx(
        mean, abs=1e-9
    )


class Uniform(qf.NoiseProcess):
    def sample_paths(self, times, ntraj, rng):
        return rng.uniform(-1, 1, size=(ntraj, 1)) * times


class Biased(qf.TelegraphNoise):
    def sample_paths(self, times, ntraj, rng):
        return super().sample_paths(times, ntraj, rng) + np.asarray(times)


@pytest.mark.parametrize(
    ("process", "kind"),
    [
        (qf.OUFieldNoise(0.5, 2).map(np.square), "a mapped process"),
        (qf.RecordedNoise([0, 1], [[0, 1], [0, -1]], kind="phase"), "RecordedNoise"),
        (FLUCTUATOR + Uniform(), "Uniform"),
        (Biased(1, 1), "Biased"),
    ],
)
def test_a_process_without_equations_is_declined_by_name(process, kind):
    with pytest.raises(ValueError, match=f"drift holds {kind}, .* takes any process.$"):
        qf.momentsolve(X, ZERO, [0, 1], {"drift": (Z, process)})


def test_a_recording_shorter_than_the_run_is_refused_as_it_is_read():
    short = qf.RecordedNoise([0, 1], [[0, 1], [0, -1]], kind="phase")
    with pytest.raises(ValueError, match="record"):
        qf.momentsolve(X, ZERO, [0, 2], (Z, short))
