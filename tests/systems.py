"""Operators, states and independent references that many tests share."""

import numpy as np
import qutip
import scipy.linalg

import qfid_plugin as qf

X, Y, Z, ONE = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.qeye(2)
ZERO = qutip.basis(2, 0)
PLUS = (ZERO + qutip.basis(2, 1)).unit()
P = qutip.basis(2, 1).proj()
XX = (X & ONE) + (ONE & X)
GHZ = qutip.ghz_state(2)

# H, S, psi0, process, t, mean, variance: from a Hermite hierarchy at depth 48.
NON_COMMUTING = [
    (X, Z, ZERO, qf.WhiteNoise(0.4), 5, 0.7325718172, 0.0571509739),
    (X, Z, ZERO, qf.OUPhaseNoise(0.4, 0.1), 5, 0.7367400174, 0.0562450049),
    (X, Z, PLUS, qf.OUPhaseNoise(0.4, 0.1), 5, 0.6025417316, 0.0740705450),
    (X, Z, ZERO, qf.OUPhaseNoise(0.4, 1, True), 5, 0.7729038493, 0.0453755050),
    (X, Z, ZERO, qf.OUFieldNoise(0.3, 2), 5, 0.8835011839, 0.0168181495),
    (X, Z, ZERO, qf.QuasiStaticNoise(0.2), 5, 0.9494117140, 0.0076563327),
    (X + Z, X, ZERO, qf.OUPhaseNoise(0.2, 0.1), 10, 0.8405455827, 0.0200584716),
    (np.pi / 2 * X, Z, ZERO, qf.OUFieldNoise(0.5, 1), 1, 0.9268145910, 0.0090458245),
    (Z & Z, XX, ZERO & ZERO, qf.OUPhaseNoise(0.2, 0.3, True), 3, 0.8197276428, 0.0224365101),
]


def random_hermitian(rng, dim):
    matrix = rng.normal(size=(dim, dim)) + 1j * rng.normal(size=(dim, dim))
    return (matrix + matrix.conj().T) / np.linalg.norm(matrix + matrix.conj().T, 2)


def random_unitary(rng, dim):
    return scipy.linalg.expm(10j * random_hermitian(rng, dim))


def random_state(rng, dim):
    return random_unitary(rng, dim)[:, 0]


def normal_average(function, sigma, nodes=80):
    """E[function(b)] for normal b, by Gauss-Hermite quadrature."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return sum(w * function(sigma * x) for x, w in zip(points, weights, strict=True)) / sum(weights)


def bb1():
    """The BB1 π pulse about x at Rabi frequency π, over 0 ≤ t ≤ 5."""
    phases = np.arccos(-1 / 4) * np.array([0, 1, 3, 1, 1])
    terms = [[np.pi / 2 * X, np.cos(phases)], [np.pi / 2 * Y, np.sin(phases)]]
    return qutip.QobjEvo(terms, tlist=np.array([0.0, 1, 2, 4, 5]), order=0)


def assert_sampled_matches(result, mean, variance=None, index=-1):
    """Within four standard errors."""
    samples = result.samples[:, index]
    assert abs(result.mean[index] - mean) < 4 * result.stderr[index]
    if variance is not None:
        error = np.std((samples - samples.mean()) ** 2) / np.sqrt(len(samples))
        assert abs(result.variance[index] - variance) < 4 * error
