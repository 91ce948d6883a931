"""Infidelity and leakage of states and gates, computed without cancellation.

Let the k columns Ψ be compared with orthonormal columns Φ, and let M = Φ†Ψ. The average gate
fidelity is F = (|Tr M|² + Tr M†M) / (k(k + 1)), which for k = 1 is |⟨φ|ψ⟩|². For orthonormal Ψ,

    1 − F = ‖Ψ − ΦM‖² / k + ‖M − (Tr M / k)·1‖² / (k + 1),

a sum of squares, so an infidelity of 1e-14 keeps its digits.

With collapse operators the columns become the matrix ρ[(a, i), (b, j)] = E(|ψ_i⟩⟨ψ_j|)[a, b].
"""

import numpy as np

from .._types import Array
from .matrices import dagger


def residual(states: Array, reference: Array) -> Array:
    """The linear image of `(..., dim, k)` columns whose squared norm is their infidelity."""
    k = reference.shape[-1]
    overlap = dagger(reference) @ states
    phase = np.trace(overlap, axis1=-2, axis2=-1)[..., None, None] / k
    inside = reference @ overlap
    return (states - inside) / np.sqrt(k) + (inside - phase * reference) / np.sqrt(k + 1)


def squared_norm(stack: Array) -> Array:
    """The squared Frobenius norm of every matrix in a stack."""
    return (stack.real**2 + stack.imag**2).sum(axis=(-2, -1))


def infidelity(states: Array, reference: Array) -> Array:
    """1 − F for `(..., dim, k)` columns. A drift in their overall norm is divided out."""
    k = reference.shape[-1]
    return np.minimum(k * squared_norm(residual(states, reference)) / squared_norm(states), 1.0)


def mixed_infidelity(rho: Array, reference: Array) -> Array:
    """1 − F for `(..., dim·k, dim·k)` matrices, against `(..., dim, k)` columns."""
    dim, k = reference.shape[-2:]
    blocks = rho.reshape(*rho.shape[:-2], dim, k, dim, k)
    bra = reference.conj()
    coherent = np.einsum("...ai,...aibj,...bj->...", bra, blocks, reference, optimize=True)
    retained = np.einsum("...aj,...aibi,...bj->...", bra, blocks, reference, optimize=True)
    trace = np.trace(rho, axis1=-2, axis2=-1).real
    return np.clip(1 - (coherent + retained).real / ((k + 1) * trace), 0.0, 1.0)


def outside(subspace: Array, dim: int) -> Array:
    """A mask of the basis states that count as leaked."""
    return ~np.isin(np.arange(dim), subspace)


def leakage(states: Array, subspace: Array) -> Array:
    """Population outside `subspace`, averaged over the columns."""
    return squared_norm(states[..., outside(subspace, states.shape[-2]), :]) / squared_norm(states)


def mixed_leakage(rho: Array, subspace: Array, dim: int) -> Array:
    populations = np.diagonal(rho, axis1=-2, axis2=-1).real.reshape(*rho.shape[:-2], dim, -1)
    leaked = populations[..., outside(subspace, dim), :].sum(axis=(-2, -1))
    return np.clip(leaked / populations.sum(axis=(-2, -1)), 0.0, 1.0)
