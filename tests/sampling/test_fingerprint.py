"""Runs merge if they solve one problem, in any units, and not otherwise."""

from pathlib import Path

import numpy as np
import pytest
import qutip
from scipy.interpolate import PPoly

import qfid_plugin as qf
from qfid_plugin.sampling.fingerprint import same_problem

X, Z, ONE, ZERO = qutip.sigmax(), qutip.sigmaz(), qutip.qeye(2), qutip.basis(2, 0)
SAVED = Path(__file__).parents[1] / "results" / "saved"


def run(H, process, duration, seed, psi0=ZERO, S=Z):
    options = {"method": "sampled", "engine": "numpy", "ntraj": 4, "seeds": seed}
    return qf.fidsolve(H, psi0, [0, duration], (S, process), **options)


def nanoseconds(end, seed):
    pulse = PPoly([[1e8, 0]], [0, end, 50e-9])
    return run([X / 2, pulse], qf.QuasiStaticNoise(1e6), 50e-9, seed)


def slow_pulse(amplitude, seed):
    return run([X * 1e-3, PPoly([[amplitude, 0]], [0, 4e5, 1e6])], qf.WhiteNoise(1e-5), 1e6, seed)


def after_a_kick(amplitude, seed):
    pulses = PPoly([[1e10, 0, amplitude]], [0, 1e-10, 0.5, 1])
    return run([X, pulses], qf.QuasiStaticNoise(0.1), 1, seed)


def beside_a_spectator(rate, seed):
    H = 1e10 * (qutip.num(2) & ONE) + rate * (ONE & X)
    return run(H, qf.QuasiStaticNoise(1e3), 1e-8, seed, ZERO & ZERO, ONE & Z)


def coloured(process, seed):
    return run(X, process, 1, seed)


@pytest.mark.parametrize(
    ("solve", "value", "alike", "other"),
    [
        (nanoseconds, 41e-9, np.nextafter(41e-9, 1), 20e-9),
        (slow_pulse, 1e-4, np.nextafter(1e-4, 1), 2e-4),
        (after_a_kick, 1.0, np.nextafter(1, 0), 2.0),
        (beside_a_spectator, 0.1, np.nextafter(0.1, 1), 0.2),
        # All three have the same variance at the only output time.
        (coloured, qf.WhiteNoise(0.1), 0.5 * qf.WhiteNoise(0.2), qf.QuasiStaticNoise(0.1)),
    ],
)
def test_only_runs_of_one_problem_merge(solve, value, alike, other):
    first = solve(value, 1)
    assert first.merge(solve(alike, 2)).ntraj == 8
    with pytest.raises(ValueError, match="different problem"):
        first.merge(solve(other, 2))


def test_a_stored_outline_is_not_trusted_where_it_cannot_tell_pulses_apart():
    long, short = (nanoseconds(end, 1)._fingerprint for end in (41e-9, 20e-9))
    assert long[:64] == short[:64]
    assert not same_problem(short[:64], long)
    assert same_problem(short[:64], short[:64])


@pytest.mark.parametrize(("k", "same"), [(1, True), (2, False)])
def test_a_stored_run_is_recognised_by_a_new_one(k, same):
    noise = (Z, qf.OUPhaseNoise(0.4, k))
    new = qf.fidsolve(X, ZERO, [0, 0.5, 1], noise, subspace=[0], ntraj=2, engine="numpy", seeds=1)
    assert same_problem(qf.load(SAVED / "v1-sampled.npz")._fingerprint, new._fingerprint) == same


def test_a_stored_run_merges_with_a_new_one():
    noise = (Z, qf.OUPhaseNoise(0.4, 1))
    fresh = qf.fidsolve(X, ZERO, [0, 0.5, 1], noise, subspace=[0], ntraj=12, seeds=5)
    assert qf.load(SAVED / "v1-sampled.npz").merge(fresh).ntraj == 24
