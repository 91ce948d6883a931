"""Partly correlated sources."""

import numpy as np
import pytest
import qutip

import qfid_plugin as qf

from systems import GHZ, ONE, X, Z

FIELD = qf.OUFieldNoise(0.3, 2)
PAIR, IDLE = [(Z & ONE) / 2, (ONE & Z) / 2], 0 * (Z & Z)


@pytest.mark.parametrize(("correlation", "mean"), [(0.6, 0.7173615626), (-0.6, 0.9059973418)])
def test_a_bell_pair_has_the_reference_mean(correlation, mean):
    arguments = (
        IDLE,
        GHZ,
        [0, 3],
        qf.correlated(PAIR, FIELD, [[1, correlation], [correlation, 1]]),
    )
    assert qf.fidsolve(*arguments, method="exact").mean[-1] == pytest.approx(mean, abs=1e-8)
    assert qf.momentsolve(*arguments).mean[-1] == pytest.approx(mean, abs=1e-8)
    sampled = qf.fidsolve(*arguments, method="sampled", ntraj=300, seeds=1)
    assert sampled.mean[-1] == pytest.approx(mean, abs=4 * sampled.stderr[-1])


def test_shares_split_what_the_operators_cause_together():
    result = qf.fidsolve(IDLE, GHZ, [0, 3], qf.correlated(PAIR, FIELD / 100, 0.6), method="weak")
    assert result.infidelity[-1] == pytest.approx(3.2e-4 * FIELD.variance(3) / 4, rel=1e-3)
    assert result.shares[:, -1] == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize(
    "matrix",
    [
        np.eye(3),
        np.ones((3, 3)),
        1.5 * np.eye(3) - 0.5,
        [[1, 0.5, 0], [0.5, 1, -0.2], [0, -0.2, 1]],
    ],
)
def test_the_sources_have_the_correlation_matrix_even_if_it_is_singular(matrix):
    sources = qf.correlated([qutip.fock_dm(3, i) for i in range(3)], FIELD, matrix)
    weights = np.array([operator.diag() for operator, _ in sources])
    assert weights.T @ weights == pytest.approx(np.array(matrix), abs=1e-14)


TIMES = np.linspace(0, 3, 4)
RAMPS = {
    "term": [PAIR[0], lambda t, slope: slope * t],
    "list": [0 * PAIR[0], [PAIR[0].full(), 0.5 * TIMES]],
    "QobjEvo": qutip.QobjEvo([PAIR[0], lambda t, slope: slope * t], args={"slope": 9}),
    "function": lambda t, args: args["slope"] * t * PAIR[0].full(),
    "QobjEvo of a function": qutip.QobjEvo(lambda t, slope: slope * t * PAIR[0], args={"slope": 9}),
}


@pytest.mark.parametrize("ramp", RAMPS.values(), ids=RAMPS)
def test_operators_may_depend_on_time_in_any_form(ramp):
    noise = qf.correlated([PAIR[1].full().tolist(), ramp], qf.QuasiStaticNoise(1e-3), -0.6)
    result = qf.fidsolve(IDLE, GHZ, TIMES, noise, args={"slope": 0.5})
    first, second = 3, 0.5 * 3**2 / 2
    variance = 1e-6 * (first**2 + second**2 - 1.2 * first * second)
    assert result.infidelity[-1] == pytest.approx(variance / 4, rel=1e-4)


def test_fluctuators_can_be_shared_but_not_mixed():
    fluctuator = qf.TelegraphNoise(1, 1)
    sources = qf.correlated([*PAIR, X & X], fluctuator, [[1, -1, 0], [-1, 1, 0], [0, 0, 1]])
    assert sources == [(PAIR[0] - PAIR[1], fluctuator), (X & X, fluctuator)]
    with pytest.raises(ValueError, match="only 0, 1 and −1 for noise that is not Gaussian"):
        qf.correlated(PAIR, fluctuator, 0.5)
    with pytest.raises(ValueError, match="independent copies of a recording"):
        qf.correlated(PAIR, qf.RecordedNoise([0, 1], [[0, 1]], kind="phase"), 0)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (-0.6, "positive semidefinite, but has the eigenvalue -0.2"),
        (1.01, "positive semidefinite"),
        (np.eye(2), "3 × 3 matrix"),
        (2 * np.eye(3), "ones on its diagonal"),
        (np.triu(np.ones((3, 3))), "symmetric"),
        (np.nan, "finite"),
    ],
)
def test_impossible_correlations_are_refused(matrix, message):
    with pytest.raises(ValueError, match=f"correlation must .*{message}"):
        qf.correlated([X, Z, X], FIELD, matrix)
