import numpy as np
import pytest
from scipy.signal import lfilter

import qfid_plugin as qf

F = np.geomspace(1e2, 1e8, 600)


def measured(psd):
    return qf.SpectralNoise(F, psd, convention="one-sided")


def test_each_model_is_recognised_and_recovered():
    w = 2 * np.pi * F
    field = qf.fit_ou(measured(4 * 3e4**2 * 2e-6 / (1 + (2e-6 * w) ** 2)))
    assert (field.process.sigma, field.process.tau) == pytest.approx((3e4, 2e-6), rel=1e-3)
    phase = qf.fit_ou(measured(2 * 300**2 * w**2 / (w**2 + 1e7**2)))
    assert (phase.process.gamma, phase.process.k) == pytest.approx((300, 1e7), rel=1e-3)
    assert phase.process.stationary
    assert max(field.rms_db, phase.rms_db) < 0.01
    assert "OUPhaseNoise" in repr(phase)


def test_a_trace_gives_back_its_parameters():
    def fitted(seed):
        kept = np.exp(-1 / 50)
        kicks = np.random.default_rng(seed).normal(0, 2 * np.sqrt(1 - kept**2), 50000)
        noise = qf.SpectralNoise.from_trace(lfilter([1], [1, -kept], kicks), 1e3, nperseg=2048)
        process = qf.fit_ou(noise, model="field", band=(0, 50)).process
        return process.sigma, process.tau

    fits = np.array([fitted(seed) for seed in range(12)])
    assert np.all(abs(fits.mean(axis=0) - [2, 0.05]) < 4 * fits.std(axis=0) / np.sqrt(12))
    assert np.all(fits.std(axis=0) < [0.2, 0.01])


def test_a_servo_bump_shows_in_the_misfit():
    bump = 1 + 100 * np.exp(-(np.log(F / 1e6) ** 2) * 2)
    noise = measured(bump / (1 + (F / 1e4) ** 2))
    with pytest.warns(qf.AccuracyWarning, match="poor"):
        fit = qf.fit_ou(noise)
    assert fit.worst_db > 10
    assert fit.worst_frequency == pytest.approx(1e6, rel=0.3)
    assert qf.fit_ou(noise, band=(0, 1e5)).corner == pytest.approx(1e4, rel=1e-2)


def test_a_corner_outside_the_band_warns():
    with pytest.warns(qf.AccuracyWarning, match="outside the band"):
        fit = qf.fit_ou(qf.PowerLawNoise(8, 0, 1, 100))
    assert fit.process.white_rate == pytest.approx(4, rel=1e-3)


@pytest.mark.parametrize(
    ("noise", "options", "message"),
    [
        (np.ones(100), {}, "from_trace"),
        (measured(F), {"model": "ou"}, "model"),
        (measured(F), {"band": (1, 2)}, "overlap"),
        (measured(F), {"band": 3}, "pair"),
        (measured(1.0 * (F < 1e5)), {}, "zero near"),
    ],
)
def test_bad_input(noise, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qf.fit_ou(noise, **options)


def test_a_fit_that_misses_a_line_says_so():
    f = np.arange(1, 5001) / 100
    psd = 1 / (1 + f**2) + 200 * (f == 2)
    with pytest.warns(qf.AccuracyWarning, match="holds only .* of the power"):
        qf.fit_ou(qf.SpectralNoise(f, psd, convention="one-sided"))
