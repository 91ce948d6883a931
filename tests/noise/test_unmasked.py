import numpy as np
import pytest

import qfid_plugin as qf

from systems import PLUS, Z

GRID = np.arange(32.0)
GAPPY = np.ma.masked_equal(np.where(GRID == 7, 99999, 1.0), 99999)
RNG = np.random.default_rng(0)


class Gappy(qf.NoiseProcess):
    def sample_paths(self, times, ntraj, rng):
        return np.ma.masked_greater(rng.normal(size=(ntraj, 1)) * times, 0.5)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: qf.RecordedNoise(GRID, GAPPY[None], kind="field"), "paths"),
        (lambda: qf.RecordedNoise(GRID, [GRID, GAPPY], kind="phase"), "paths"),
        (lambda: qf.RecordedNoise(np.ma.masked_equal(GRID, 3), [GRID], kind="field"), "times"),
        (lambda: qf.RecordedNoise.from_trace(GAPPY, 1, 4, kind="field"), "samples"),
        (lambda: qf.SpectralNoise.from_trace(GAPPY, 1), "samples"),
        (lambda: qf.SpectralNoise(GRID, GAPPY, convention="one-sided"), "psd"),
        (lambda: qf.SpectralNoise.from_function(np.ma.log, 0, 9, convention="one-sided"), "psd"),
        (lambda: qf.OUFieldNoise(1, 1).map(np.ma.sqrt).sample_paths([0, 1], 9, RNG), "map"),
        (lambda: qf.correlated([Z, Z], qf.WhiteNoise(1), np.ma.masked_less(np.eye(2), 1)), "corr"),
        (lambda: qf.fidsolve(Z, PLUS, [0, 1], (Z, Gappy())), "sample_paths"),
    ],
)
def test_masked_values_are_refused(build, name):
    with pytest.raises(ValueError, match=f"{name}.* has masked values"):
        build()


def test_a_mask_that_hides_nothing_is_accepted():
    paths = np.ma.masked_invalid([[1.0, 0], [-1, 0]])
    assert qf.RecordedNoise([0, 2], paths, kind="field").variance(2.0) == 4
