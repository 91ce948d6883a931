"""`filter_function`, against closed forms and QuTiP's propagators."""

import numpy as np
import pytest
import qutip
from scipy.integrate import simpson

import qfid_plugin as qf

from systems import PLUS, ZERO, X, Y, Z

FREQUENCIES = np.array([[0, 0.13, -0.5], [1.1, 7.3, 250.2]])


def wait(f, T):
    return (T * np.sinc(f * T) / 2) ** 2


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_wait_and_a_spin_lock(unit):
    T, rabi, f = 2 * unit, 3 / unit, FREQUENCIES / unit
    assert qf.filter_function(0 * Z, [0, T], Z / 2, f, psi0=PLUS) == pytest.approx(
        wait(f, T), rel=1e-9, abs=1e-12 * T**2
    )
    assert qf.filter_function(0 * Z, [T, 2 * T], Z / 2, f) == pytest.approx(
        2 / 3 * wait(f, T), rel=1e-9, abs=1e-12 * T**2
    )
    locked = qf.filter_function(np.pi * rabi * X, [0, T], Z / 2, f, psi0=PLUS)
    truth = (wait(f - rabi, T) + wait(f + rabi, T)) / 2
    assert locked == pytest.approx(truth, abs=1e-6 * wait(0, T) / 2)


def test_a_shaped_gate_with_leakage():
    """Against the Fourier transform of the noise operator in the toggling frame."""
    a = qutip.destroy(3)
    drive = [a + a.dag(), lambda t, area: area * np.sin(np.pi * t) ** 2]
    H, times = [-4 * a.dag() ** 2 * a**2, drive], np.linspace(0, 1, 801)
    options = {"atol": 1e-11, "rtol": 1e-10}
    evolving, S = (qutip.QobjEvo(each, args={"area": np.pi}) for each in (H, [drive]))
    frames = qutip.propagator(evolving, times, options=options)
    kicks = np.array([(U.dag() * S(t) * U).full() for t, U in zip(times, frames, strict=True)])
    frequencies, truth = [0, 0.7, 3.1], []
    for f in frequencies:
        A = simpson(kicks * np.exp(2j * np.pi * f * times)[:, None, None], x=times, axis=0)
        inside = np.sum(np.abs(A[:2, :2]) ** 2) - abs(np.trace(A[:2, :2])) ** 2 / 2
        truth.append(inside / 3 + np.sum(np.abs(A[2, :2]) ** 2 + np.abs(A[:2, 2]) ** 2) / 4)
    found = qf.filter_function(H, [0, 1], drive, frequencies, subspace=[0, 1], args={"area": np.pi})
    assert found == pytest.approx(truth, rel=1e-4)


def test_it_is_a_budget_s_sensitivity():
    budget = qf.noise_budget(X, ZERO, [0, 1], (Y, qf.QuasiStaticNoise(0.01)), fidelity=0.999)
    found = qf.filter_function(X, [0, 0.3, 1], Y, FREQUENCIES, psi0=ZERO)
    assert found == pytest.approx(budget.sensitivity(FREQUENCIES))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"operator": qutip.sigmam()}, "operator must be Hermitian"),
        ({"operator": qutip.num(3)}, "operator has dimension 3"),
        ({"frequencies": [np.nan]}, "frequencies"),
        ({"psi0": qutip.qeye(2) / 2}, "psi0 must be a pure state"),
        ({"psi0": ZERO, "subspace": [0]}, "needs psi0=None"),
        ({"H": 1e4 * X}, "more than 8192 steps"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    given = {"H": X, "tlist": [0, 1], "operator": Z, "frequencies": [0]}
    with pytest.raises(ValueError, match=message):
        qf.filter_function(**given | changes)
