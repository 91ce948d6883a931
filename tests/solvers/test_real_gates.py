"""Gates with losses, targets and traced-out modes, against values computed without the package."""

import numpy as np
import pytest
import qutip

from real_gates import X, ion, kerr_cat, qubit, rydberg, solve

FLIP = {"psi0": qutip.basis(2, 0), "target": qutip.basis(2, 1)}
# Of 1 − F: the floor, the mean, the standard deviation, the median and the 99% quantile.
TABLE = {
    "over-rotated": (
        qubit(1.01 * np.pi * X / 2, 0.001, target=X),
        (4.97575e-4, 7.2549e-4, 4.151e-4, 5.857e-4, 2.248e-3),
    ),
    "lossy flip": (
        qubit(np.pi * X / 2, 0.2, **FLIP),
        (7.15357e-2, 7.18288e-2, 7.612e-4, 7.1618e-2, 7.4404e-2),
    ),
    "half a flip": (qubit(np.pi * X / 4, 0, **FLIP), (0.5, 0.500035, 7.854e-3, 0.50004, 0.5183)),
    "rydberg": (rydberg(50), (1.0496e-3, 1.6638e-3, 5.996e-4, 1.482e-3, 3.88e-3)),
    "strong blockade": (rydberg(500), (9.74e-4, 1.588e-3, 5.89e-4, 1.407e-3, 3.78e-3)),
    "no decay": (rydberg(50, 0), (8.0e-5, 6.95e-4, 6.00e-4, 5.13e-4, 2.91e-3)),
    "ion gate": (ion(0.1, gate=True), (2.08879e-3, 2.74839e-3, 9.331e-4, 2.3892e-3, 6.4626e-3)),
    "ion state": (ion(0.1, gate=False), (2.61098e-3, 3.43549e-3, 1.1663e-3, 2.9865e-3, 8.0783e-3)),
    "ion drift": (ion(0.5, gate=True), (2.08879e-3, 1.7763e-2, 2.182e-2, 9.494e-3, 0.1044)),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", TABLE)
def test_auto_answers_without_sampling(case):
    arguments, (floor, mean, std, median, worst) = TABLE[case]
    result = solve(arguments)
    assert result.method == ("quasistatic" if "ion" in case else "weak")
    found = result.floor[-1], result.infidelity[-1], result.std[-1]
    assert found == pytest.approx((floor, mean, std), rel=0.01)
    quantiles = result.distribution().infidelity.ppf([0.5, 0.99])
    assert quantiles == pytest.approx([median, worst], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("case", TABLE)
def test_sampling_agrees(case):
    pytest.importorskip("numba")
    arguments, (floor, mean, *_) = TABLE[case]
    ntraj = 64 if "ion" in case else 1000
    result = solve(arguments, method="sampled", ntraj=ntraj, seeds=1)
    assert abs(result.infidelity[-1] - mean) < 4 * result.stderr[-1]
    assert result.floor[-1] == pytest.approx(floor, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "mean"), [(0, 4.65e-3), (0.001, 1.254e-2)])
def test_the_kerr_cat(loss, mean):
    pytest.importorskip("numba")
    result = solve(kerr_cat(loss), ntraj=256, seeds=1)
    # The reference is good to 0.3%.
    allowed = 4 * result.stderr[-1] + (0.003 + result.error) * mean
    assert abs(result.infidelity[-1] - mean) < allowed


def test_a_target_missed_by_local_phases_says_so():
    with pytest.warns(UserWarning, match="up_to='local_z'"):
        result = solve(rydberg(50, 0), up_to=None, noise_ops=[])
    assert result.floor[-1] == pytest.approx(0.75, abs=0.01)
    assert "local_z" in repr(result)
