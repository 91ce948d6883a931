"""Exponentials of stacks of small matrices, and their products in order.

A generator that is too large to form, or to exponentiate, is applied to a vector instead: by
`exp_action` over a short step, and by the series of `faber` over a long one.
"""

import math
from collections.abc import Callable
from itertools import count

import numpy as np

from .._types import Array

# Taylor coefficients of eˣ − 1 in groups of four, good to rounding for norms up to the radius.
_TAYLOR = np.array([1 / math.factorial(n) for n in range(1, 17)]).reshape(4, 4)
_TAYLOR_RADIUS = 0.8
_SMALL_DIM = 6


def exp_hermitian(generators: Array) -> Array:
    """exp(−iG) for a stack of Hermitian G, unitary to rounding however large G is."""
    if generators.shape[-1] == 2:
        centre = (generators[..., :1, :1].real + generators[..., 1:, 1:].real) / 2
        axis = generators - centre * np.eye(2)
        angles = np.hypot(axis[..., :1, :1].real, np.abs(axis[..., :1, 1:]))
        return np.exp(-1j * centre) * exp_rotation(axis, angles)
    # For a stack of short steps, the series is a few times faster than diagonalising each.
    if np.abs(generators).sum(axis=-1).max(initial=0.0) <= 4:
        return expm1(-1j * generators) + np.eye(generators.shape[-1])
    values, vectors = np.linalg.eigh(generators)
    return (vectors * np.exp(-1j * values)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)


def exp_rotation(generators: Array, angles: Array) -> Array:
    """exp(−iG) by Euler's formula, where G² is θ² times the identity. θ is `(..., 1, 1)`."""
    sines = np.sin(angles) / np.where(angles > 0, angles, 1)
    return np.cos(angles) * np.eye(generators.shape[-1]) - 1j * sines * generators


def exp_hermitian_at(generator: Array, times: Array, columns: Array) -> Array:
    """exp(−iGt)·columns at each time, for one Hermitian G."""
    values, vectors = np.linalg.eigh(generator)
    phases = np.exp(-1j * times[:, None] * values)
    return vectors @ (phases[:, :, None] * (vectors.conj().T @ columns))


def expm1(generators: Array) -> Array:
    """exp(G) − 1 for a stack of matrices, by a Taylor series with scaling and squaring.

    The Paterson-Stockmeyer scheme sums sixteen terms in six products, for the whole stack at once.
    Leaving out the 1 keeps the digits of slow rates beside fast ones, which squaring would lose.
    """
    largest = float(np.abs(generators).sum(axis=-1).max(initial=0.0))
    squarings = math.ceil(math.log2(max(largest / _TAYLOR_RADIUS, 1)))
    powers = np.empty((4, *generators.shape), dtype=generators.dtype)
    np.multiply(generators, 0.5**squarings, out=powers[0])
    for n in range(1, 4):
        np.matmul(powers[n - 1], powers[0], out=powers[n])
    sums = _TAYLOR @ powers.reshape(4, -1).view(float)
    *groups, total = sums.view(powers.dtype).reshape(powers.shape)
    for group in reversed(groups):
        total = total @ powers[3] + group
    for _ in range(squarings):
        total = total @ total + 2 * total
    return total


def exp_action(
    product: Callable[[float, Array], Array], vector: Array, norm: float, tolerance: float
) -> Array:
    """exp(G)·vector, in place, by a Taylor series on each of ⌈norm⌉ equal steps.

    Args:
        product: Takes a number f and a vector y to a new array f·G·y.
        norm: A bound on the norm of G.
        tolerance: What the series may leave out, relative to `norm`.
    """
    steps = math.ceil(norm)
    for _ in range(steps):
        term = vector
        for order in count(1):
            term = product(1 / (order * steps), term)
            vector += term
            if (norm / steps) ** order < tolerance * math.factorial(order + 1):
                break
    return vector


def eigensystems(matrices: Array) -> tuple[Array, Array]:
    """`numpy.linalg.eigh` of a stack, in closed form for a qubit, where LAPACK's overhead rules."""
    if matrices.shape[-1] != 2:
        return np.linalg.eigh(matrices)
    upper, lower, coupling = matrices[..., 0, 0].real, matrices[..., 1, 1].real, matrices[..., 1, 0]
    height, width = (upper - lower) / 2, np.abs(coupling)
    polar, azimuth = np.arctan2(width, height) / 2, np.exp(1j * np.angle(coupling))
    cos, sin = np.cos(polar), np.sin(polar) * azimuth
    vectors = np.empty_like(matrices)
    vectors[..., 0, 0], vectors[..., 0, 1] = -sin.conj(), cos
    vectors[..., 1, 0], vectors[..., 1, 1] = cos, sin
    radius = np.hypot(height, width)[..., None]
    return (lower + height)[..., None] + radius * np.array([-1.0, 1.0]), vectors


def running_products(factors: Array) -> Array:
    """factors[n] ⋯ factors[1] · factors[0] for every n, by a prefix scan of linear work."""
    if len(factors) == 1:
        return factors
    products = np.empty_like(factors)
    products[0] = factors[0]
    products[1::2] = running_products(factors[1::2] @ factors[:-1:2])
    products[2::2] = factors[2::2] @ products[1:-1:2]
    return products


def apply_in_turn(propagators: Array, which: Array, state: Array) -> Array:
    """The state after each step, where step n multiplies it by `propagators[which[n]]`."""
    dim, steps = len(state), len(which)
    if dim <= _SMALL_DIM and steps > 64:
        # Python's loop costs more than small products, so √steps stretches advance together.
        length = int(np.sqrt(steps))
        running = propagators[np.resize(which, (-(-steps // length), length))]
        for step in range(1, length):
            running[:, step] = running[:, step] @ running[:, step - 1]
        ends = apply_in_turn(running[:, -1], np.arange(len(running) - 1), state)
        starts = np.concatenate([state[None], ends])
        return (running.reshape(len(running), -1, dim) @ starts).reshape(-1, *state.shape)[:steps]
    passed = np.empty((steps, *state.shape), dtype=complex)
    for step, index in enumerate(which.tolist()):
        passed[step] = state = propagators[index] @ state
    return passed
