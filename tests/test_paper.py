import numpy as np
import pytest
import qutip

import qfid_plugin as qf
from qfid_plugin.paper import closure_mean, magnus_mean

from systems import X, Y, Z, random_state


def pauli_mean(times, gamma, k, s0=0.0):
    return 1 + (1 - s0**2) * np.expm1(-2 * qf.OUPhaseNoise(gamma, k).variance(times)) / 2


@pytest.mark.parametrize(
    ("order", "as_printed", "error", "digits"),
    [(1, False, -1.76e-2, 5e-5), (2, True, 2.83e-3, 5e-6), (2, False, -1.8e-5, 5e-7)],
)
def test_the_closures_miss_the_exact_mean_by_the_known_amounts(order, as_printed, error, digits):
    mean = closure_mean([0, 10], 0.2, 0.1, order=order, as_printed=as_printed)
    assert mean[-1] - 0.853803690150 == pytest.approx(error, abs=digits)


@pytest.mark.parametrize("order", [1, 2])
def test_the_closure_is_exact_for_white_noise(order):
    times = np.linspace(0, 10, 6)
    mean = closure_mean(times + 3, 0.3, 0, s0=0.6, order=order)
    np.testing.assert_allclose(mean, pauli_mean(times, 0.3, 0, 0.6), rtol=0, atol=1e-10)


def test_the_closure_does_not_depend_on_units():
    scaled = closure_mean([0, 1e-8], 0.2 * 1e9**0.5, 1e8)
    np.testing.assert_allclose(scaled, closure_mean([0, 10], 0.2, 0.1), rtol=1e-10)


def test_a_closure_that_diverges_says_so():
    with pytest.raises(ValueError, match="diverges"):
        closure_mean([0, 1e4], 1, 1, as_printed=True)


@pytest.mark.parametrize("axes", [(X, Y, Z), (Z, X, Y)])
def test_the_magnus_error_is_of_higher_order_in_the_noise(axes):
    psi0, times = qutip.Qobj(random_state(np.random.default_rng(0), 2)), np.linspace(0, 2.3, 8)
    bloch, H = qutip.expect(list(axes), psi0), 1.3 * axes[0]
    kets, options = [(-1j * t * H).expm() @ psi0 for t in times], {"rtol": 1e-12, "atol": 1e-14}

    def error(gamma):
        rhos = qutip.mesolve(H, psi0, times, [gamma * axes[1]], options=options).states
        exact = [qutip.expect(rho, ket) for rho, ket in zip(rhos, kets, strict=True)]
        return np.abs(magnus_mean(times, 1.3, gamma, bloch) - exact).max()

    assert error(0.4) < 1e-3
    assert error(0.1) < error(0.2) / 16


def test_the_magnus_mean_is_exact_without_a_hamiltonian():
    times = np.array([0, 1, 1e4])
    mean = magnus_mean(times, 0, 0.5, [0.48, 0.6, 0.64])
    np.testing.assert_allclose(mean, pauli_mean(times, 0.5, 0, 0.6), rtol=1e-13)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: closure_mean([0, 1], 0.2, 0.1, order=3), "order"),
        (lambda: closure_mean([0, 1], 0.2, 0.1, s0=2), "s0"),
        (lambda: closure_mean([0, 1], 0.2, -1), "k"),
        (lambda: closure_mean([1, 0], 0.2, 0.1), "tlist"),
        (lambda: magnus_mean([0, 1], 1, 0.1, [1, 1, 0]), "bloch"),
        (lambda: magnus_mean([0, 1], 1, -0.1, [1, 0, 0]), "gamma"),
    ],
)
def test_bad_arguments_are_named(call, name):
    with pytest.raises(ValueError, match=f"^{name} "):
        call()
