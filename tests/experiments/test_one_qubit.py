"""The standard experiments, against closed forms, reference values and matrix exponentials."""

from math import exp, pi

import numpy as np
import pytest
from scipy.linalg import expm

import qfid_plugin as qf
from qfid_plugin.experiments import cpmg, rabi, ramsey, spin_lock, xy8

FIELD = {"detuning": qf.OUFieldNoise(0.5, 20)}
PAULIS = {"X": np.array([[0, 1], [1, 0]]), "Y": np.array([[0, -1j], [1j, 0]])}
Z, PLUS = np.diag([1, -1]), np.array([1, 1]) / 2**0.5


def agrees(experiment, noise, expected):
    found = qf.predict([experiment], noise, seeds=1)
    assert found.mean[0] == pytest.approx(expected, abs=4 * found.error[0] + 1e-6)
    assert found.error[0] < 1e-4


@pytest.mark.parametrize(
    ("experiment", "expected"),
    [
        (cpmg(8, 40), 0.678506),
        (xy8(8, 40), 0.678506),
        (cpmg(8, 40, rabi=10), 0.677911),
        (spin_lock(40, 2), 0.921962),
        (rabi(8 * pi, 2), 0.658941),
        (ramsey(3), (1 + exp(-(0.5**2) * 20**2 * (3 / 20 - 1 + exp(-3 / 20)))) / 2),
    ],
)
def test_reference_values(experiment, expected):
    agrees(experiment, FIELD, expected)


@pytest.mark.parametrize("make", [ramsey, lambda T, t1: cpmg(3, T, t1=t1)])
def test_decay_takes_half_its_rate_from_the_coherence(make):
    agrees(make(6, t1=5), {"detuning": qf.WhiteNoise(0.1)}, (1 + exp(-6 / 10 - 0.01 * 6 / 2)) / 2)


def test_a_locked_spin_decays_at_half_the_rate_of_t1():
    agrees(spin_lock(6, 3, t1=5), {"amplitude": qf.QuasiStaticNoise(0.1)}, (1 + exp(-0.6)) / 2)


@pytest.mark.parametrize(("make", "axes"), [(cpmg, "X" * 16), (xy8, "XYXYYXYX" * 2)])
@pytest.mark.parametrize("T", [16 * pi / 5, 14])
def test_finite_pulses_have_their_axes_and_times(make, axes, T):
    def kept(detuning, error):
        state, half = PLUS, expm(-0.5j * detuning * Z * (T / 16 - pi / 5) / 2)
        for axis in axes:
            pulse = expm(-0.5j * (5 * (1 + error) * PAULIS[axis] + detuning * Z) * pi / 5)
            state = half @ pulse @ half @ state
        return abs(PLUS @ state) ** 2

    steady = [qf.RecordedNoise([0, 20], [[0, 20 * b]], kind="phase") for b in (1.7, 0.15)]
    experiment = make(16, T, rabi=5)
    assert experiment.duration == pytest.approx(T)
    found = qf.predict([experiment], dict(zip(("detuning", "amplitude"), steady, strict=True)))
    assert found.mean[0] == pytest.approx(kept(1.7, 0.15), abs=1e-3)


def test_equal_steps_are_one_object():
    first, second = cpmg(4, 10, rabi=9).sequence, cpmg(8, 30, rabi=9).sequence
    assert len(set(map(id, first + second))) == 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xy8(12, 10), "multiple of 8; got 12"),
        (lambda: cpmg(0, 10), "n must be at least 1"),
        (lambda: cpmg(8, 2, rabi=10), "n = 8 π pulses .* do not fit in T = 2"),
        (lambda: cpmg(10**12, 2), "past the limit"),
        (lambda: ramsey(-1), "T must not be negative"),
        (lambda: ramsey(1, t1=0), "t1 must be positive"),
        (lambda: spin_lock(1, 0), "rabi must be positive"),
        (lambda: qf.predict([cpmg(1, 1)], {"amplitude": qf.WhiteNoise(1)}), "'amplitude'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
