"""The shared exponentials, against SciPy's."""

from itertools import accumulate

import numpy as np
import pytest
from scipy.linalg import expm

from qfid_plugin.numerics import exponentials


def random_matrices(*shape):
    return np.random.default_rng(1).normal(size=(*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("dim", [2, 3, 8])
@pytest.mark.parametrize("size", [0, 1e-9, 0.1, 30])
def test_every_form_for_hermitian_generators_is_the_exponential(dim, size):
    halves = size * random_matrices(5, dim, dim)
    generators = halves + halves.conj().swapaxes(1, 2)
    expected = expm(-1j * generators)
    values, vectors = exponentials.eigensystems(generators)
    for found in (
        exponentials.exp_hermitian(generators),
        [exponentials.exp_hermitian_at(g / 2, np.array([2.0]), np.eye(dim))[0] for g in generators],
        vectors * np.exp(-1j * values)[:, None] @ vectors.conj().swapaxes(1, 2),
    ):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
@pytest.mark.parametrize("norm", [0, 1e-3, 0.9, 12.5])
def test_the_action_keeps_its_tolerance(norm, tolerance):
    half = random_matrices(6, 6)
    generator = half - half.conj().T
    generator *= norm / np.linalg.norm(generator, 2)
    start = np.eye(6, dtype=complex)
    found = exponentials.exp_action(lambda f, y: f * generator @ y, start, norm, tolerance)
    assert np.linalg.norm(found - expm(generator), 2) <= tolerance * norm


@pytest.mark.parametrize("steps", [1, 7, 150])
def test_products_are_taken_in_order(steps):
    factors = np.linalg.qr(random_matrices(steps, 3, 3))[0]
    expected = list(accumulate(factors, lambda product, factor: factor @ product))
    in_turn = exponentials.apply_in_turn(factors, np.arange(steps), np.eye(3))
    np.testing.assert_allclose(in_turn, expected, atol=1e-12)
    np.testing.assert_allclose(exponentials.running_products(factors), expected, atol=1e-12)
