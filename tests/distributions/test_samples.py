"""Tails that samples do not reach, and atoms."""

import numpy as np
import pytest
from scipy import stats

import qfid_plugin as qf
from qfid_plugin.distributions.sampled import Empirical

from systems import ONE, PLUS, X, Z


@pytest.fixture(scope="module")
def gate():
    noise = (Z / 2, qf.OUFieldNoise(0.02, 1))
    result = qf.gatesolve(np.pi / 2 * X, [0, 1], noise, method="sampled", ntraj=200, seeds=1)
    return result.distribution()


@pytest.mark.parametrize(
    "query",
    [
        lambda law: law.infidelity.sf(1e-3),
        lambda law: law.infidelity.cdf(1e-3),
        lambda law: law.cdf(1 - 1e-3),
        lambda law: law.sf(1 - 1e-12),
    ],
)
def test_a_tail_beyond_the_samples_warns_with_the_bound_that_they_support(gate, query):
    # The rule of three: no event in n trials bounds its probability by 3/n.
    with pytest.warns(qf.AccuracyWarning, match="200 samples.*below 0.015, with 95%"):
        query(gate)


def test_probabilities_that_are_certain_or_resolved_do_not_warn(gate):
    assert list(gate.cdf([-1, 0, 1, 2])) == [0, 0, 1, 1]
    assert gate.cdf(gate.ppf(0.05)) == pytest.approx(0.05)


def test_draws_of_commuting_angles_give_their_own_advice():
    noise = [(Z & ONE, qf.WhiteNoise(0.01)), (ONE & Z, qf.WhiteNoise(0.01))]
    law = qf.fidsolve(Z & Z, PLUS & PLUS, [0, 1], noise).distribution()
    with pytest.warns(qf.AccuracyWarning, match="beyond what 65536 samples.*method='weak'"):
        law.ppf(1e-7)


def ramsey(rate, ntraj):
    # Only the compiled engine puts the atom at its exact value, without a step error.
    pytest.importorskip("numba")
    noise = (Z / 2, qf.TelegraphNoise(1, rate))
    return qf.fidsolve(0 * Z, PLUS, [0, 4], noise, ntraj=ntraj, seeds=1, method="sampled")


def test_a_fluctuator_that_does_not_flip_makes_an_atom():
    law, value, fraction = ramsey(0.3, 400).distribution(), np.cos(2) ** 2, np.exp(-1.2)
    (found,), (mass,) = law.atoms
    assert found == pytest.approx(value, abs=1e-12)
    assert mass == pytest.approx(fraction, abs=4 * np.sqrt(fraction * (1 - fraction) / 400))
    before, at, after = law.cdf([value - 1e-9, value, value + 1e-9])
    assert (at - before, after - at) == pytest.approx((mass, 0), abs=1e-6)
    assert law.infidelity.sf(1 - value) == pytest.approx(before, abs=1e-6)
    assert law.ppf(before + mass * np.array([0.001, 0.999])) == pytest.approx(value, abs=1e-12)
    assert law.pdf(value) == np.inf
    angles = np.linspace(0, np.pi / 2, 20_001)
    density = law.pdf(np.sin((angles[1:] + angles[:-1]) / 2) ** 2)
    assert density @ np.diff(np.sin(angles) ** 2) == pytest.approx(1 - mass, abs=0.01)


def test_samples_that_all_agree_still_only_bound_the_tail():
    law = ramsey(1e-6, 50).distribution()
    assert law.ppf([0.1, 0.9]) == pytest.approx(np.cos(2) ** 2)
    assert law.cdf(np.cos(2) ** 2) == 1
    with pytest.warns(qf.AccuracyWarning, match="below 0.06"):
        law.sf(0.5)


def test_the_cdf_is_level_between_atoms():
    law = Empirical(np.repeat([0.1, 0.5, 0.7], [3, 5, 2]))
    assert law.tails(np.array([0.1, 0.11, 0.49, 0.6, 0.71]))[0] == pytest.approx(
        [0, 0.3, 0.3, 0.8, 1]
    )
    q = np.array([0.29, 0.31, 0.79, 0.81])
    assert list(law.level(q, 1 - q)) == [0.1, 0.5, 0.5, 0.7]


@pytest.mark.parametrize("truth", [stats.chi2(1, 0.01, 1e-9), stats.arcsine])
def test_a_peak_is_no_atom_and_keeps_its_shape(truth):
    law = Empirical(truth.rvs(size=50_000, random_state=0))
    assert len(law.atoms()[0]) == 0
    probes = truth.ppf([0.03, 0.1, 0.5])
    # The kernel estimate's standard error is under 2% here.
    assert law.density(probes) == pytest.approx(truth.pdf(probes), rel=0.08)
