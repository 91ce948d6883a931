"""A narrow spectral line that is faster than the steps, against closed-form filter functions."""

import numpy as np
import pytest

import qfid_plugin as qf

from systems import PLUS, X, Z


def line(frequency):
    """A field of variance 1."""
    return qf.SpectralNoise(frequency + np.array([-1e-3, 1e-3]), [500, 500], convention="one-sided")


def sidebands(frequency):
    """∫₀¹ exp(i(2πf ± π)t) dt."""
    rates = 2 * np.pi * frequency + np.array([np.pi, -np.pi])
    return np.expm1(1j * rates) / (1j * rates)


@pytest.mark.parametrize("frequency", [61.3, 64])
@pytest.mark.parametrize(
    "options",
    [{"method": "weak"}, {"method": "weak", "c_ops": [1e-7 * Z]}, {"method": "sampled"}],
    ids=["first order", "second order", "sampled"],
)
def test_a_line_far_above_the_rabi_frequency(frequency, options):
    result = qf.fidsolve(np.pi * X / 2, PLUS, [0, 1], (Z / 2, line(frequency)), seeds=1, **options)
    right = np.sum(np.abs(sidebands(frequency)) ** 2) / 8
    assert result.infidelity[-1] == pytest.approx(right, rel=1e-3, abs=4 * result.stderr[-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("H", "S", "message"),
    [
        (np.pi * X / 2, Z / 2, "time step may shift"),
        (0 * X, [Z / 2, lambda t: np.sin(np.pi * t)], "only integrated"),
    ],
)
def test_a_line_too_fast_to_resolve_warns(H, S, message):
    with pytest.warns(qf.AccuracyWarning, match=message):
        qf.fidsolve(H, PLUS, [0, 1], (S, line(2**20)), seeds=1)
