import numpy as np
import pytest
import qutip

import qfid_plugin as qf

from systems import ONE, PLUS, ZERO, X, Y, Z

NOISE = qf.WhiteNoise(0.1)
BLIP = np.zeros(100_001)
BLIP[31_416] = 1e5


@pytest.mark.parametrize(
    ("H", "duration"),
    [
        pytest.param([Z, [X, lambda t: 1e3 * (0.4001 < t < 0.4011)]], 1, id="brief"),
        pytest.param(
            qutip.QobjEvo([X, BLIP], tlist=np.linspace(0, 1, 100_001), order=0), 1, id="one sample"
        ),
        pytest.param(Z + 1e-14 * X, 1e14, id="small but long"),
        pytest.param(1e-13 * X, 1e13, id="slow units"),
        pytest.param(1e9 * X, 1e-9, id="fast units"),
        pytest.param(1e15 * ONE + X, 1, id="large offset"),
    ],
)
def test_detection_is_not_fooled(H, duration):
    with pytest.raises(ValueError, match="does not commute with H"):
        qf.fidsolve(H, PLUS, [0, duration], (Z, NOISE), method="exact")


def test_a_term_that_was_never_seen_still_counts():
    H = [Z, [X, lambda t: 1e12 * (0 < t - np.pi / 10 < 1e-12)]]
    with (
        pytest.warns(qf.AccuracyWarning, match="zero at all"),
        pytest.raises(ValueError, match="commute"),
    ):
        qf.fidsolve(H, PLUS, [0, 1], (Z, NOISE), method="exact")


def test_a_small_term_beside_a_large_commuting_one():
    H = 1e10 * (Z & ONE) + 1e-3 * (ONE & X)
    with pytest.raises(ValueError, match="does not commute"):
        qf.fidsolve(H, ZERO & ZERO, [0, 1], (ONE & Z, NOISE), method="exact")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"H": lambda t: t * Z}, "cannot be established"),
        ({"H": 0 * Z, "noise_ops": [(X, NOISE), (Y, NOISE)]}, r"with noise_ops\[1\]"),
        ({"H": 0 * Z, "noise_ops": ([X, [Y, lambda t: t]], NOISE)}, "itself at other times"),
        ({"c_ops": [Z]}, "collapse operators"),
    ],
)
def test_a_forced_exact_method_says_why_it_fails(arguments, message):
    given = {"H": Z, "psi0": PLUS, "tlist": [0, 1], "noise_ops": (Z, NOISE)} | arguments
    with pytest.raises(ValueError, match=message):
        qf.fidsolve(**given, method="exact")
