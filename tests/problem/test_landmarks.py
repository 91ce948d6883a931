"""A pulse far briefer than the scan, beside a slow drive in the same function."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import qutip

import qfid_plugin as qf
from qfid_plugin.problem.qutip.argument_reader import Reader

from systems import ZERO, X, Z

START, WIDTH, DURATION = 1.2345678, 1e-5, 3.0
SLOW_AREA = 1 - math.cos(DURATION)


def square(t, start, width):
    return math.sin(t) + (start < t < start + width) / width


def gaussian(t):
    return math.sin(t) + math.exp(-math.pi * ((t - START) / WIDTH) ** 2) / WIDTH


def hann(t, at):
    x = (t - at) / WIDTH
    return math.sin(t) + (2 * math.sin(math.pi * x) ** 2 / WIDTH if 0 < x < 1 else 0)


def closure(starts):
    return lambda t: math.sin(t) + sum(0 < t - start < WIDTH for start in starts) / (2 * WIDTH)


def beside_tables(starts):
    knots = np.linspace(0, DURATION, 200)
    zeros, ramp = 0 * knots, knots / 7
    return lambda t: zeros[0] * knots[0] * ramp[0] + square(t, starts[0][0], WIDTH)


@dataclass
class Kick:
    start: float

    def __call__(self, t):
        return square(t, self.start, WIDTH)


@pytest.mark.slow
@pytest.mark.parametrize(
    "H",
    [
        [X, gaussian],
        [X, hann],
        [X, Kick(START)],
        [X, partial(square, start=START, width=WIDTH)],
        [X, closure(np.array([0.4321, START]))],
        [X, beside_tables([[START]])],
        [X, lambda t: square(t, 0.37123 * DURATION, WIDTH)],
        [X, "sin(t) + (1.2345678 < t < 1.2345778) * 1e5"],
        qutip.QobjEvo([[X, lambda t, at: square(t, at, WIDTH)]], args={"at": 9.0}),
    ],
    ids=[
        "global",
        "args",
        "object",
        "partial",
        "closure",
        "tables",
        "product",
        "string",
        "QobjEvo",
    ],
)
def test_the_pulse_keeps_its_area(H):
    operator = Reader([0, DURATION], {"at": START}).operator("H", H)
    area = DURATION * operator.combine(operator.means(np.array([0, DURATION])))[0, 0, 1]
    assert area == pytest.approx(SLOW_AREA + 1, abs=1e-7)


def test_a_function_that_returns_operators_is_not_taken_to_commute():
    def H(t):
        return math.sin(t) * Z + (START < t < START + WIDTH) * math.pi / 4 / WIDTH * X

    noise = (Z, qf.QuasiStaticNoise(0.3))
    with pytest.warns(qf.AccuracyWarning, match="pulse of width 1e-05"):
        result = qf.momentsolve(H, ZERO, [0, DURATION], noise, order=1)
    # Dephasing acts only after the π/2 pulse.
    expected = (1 + math.exp(-2 * (0.3 * (DURATION - START)) ** 2)) / 2
    assert result.mean[-1] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda t: math.sin(t - START) / (t - START),
        lambda t: (1 - math.cos(9 * (t - START))) / (9 * (t - START)) ** 2,
    ],
)
def test_a_removable_singularity_is_no_pulse(function):
    (coefficient,) = Reader([0, DURATION]).operator("H", [X, function]).coefficients
    assert len(coefficient.poly.x) < 100
    assert coefficient(2.0) == pytest.approx(function(2.0), abs=1e-9)


@pytest.mark.parametrize("held", [np.float32(0.3), np.int8(-128), np.timedelta64(9, "ns"), 10**400])
def test_any_kind_of_number_may_be_held(held):
    operator = Reader([0, DURATION]).operator("H", [X, lambda t, unused=held: math.sin(t)])
    assert operator.coefficients[0](2.0) == pytest.approx(math.sin(2.0), abs=1e-9)


def test_rounding_beside_a_zero_of_an_operator_function_is_no_pulse():
    x = qutip.position(4)
    operator = Reader([0, DURATION]).operator("H", lambda t: t * x - START * x)
    found = operator.combine(operator.values(np.array([2.0])))[0]
    np.testing.assert_allclose(found, (2 - START) * x.full(), atol=1e-9)
