"""The form in which every method gives the channel E.

Its Choi matrix is J[(a, i), (b, j)] = ⟨a|E(|i⟩⟨j|)|b⟩, where all four indices run over the k states
of the subspace, in the user's order. What leaks out of them is missing from its trace.

A method that evolves density matrices starts from k² Hermitian matrices that span the |i⟩⟨j|.
"""

from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...problem import reading_error
from ...problem.model import Problem
from ...problem.structure import NotApplicable
from ..hierarchy.system import spread_of
from ..lindblad.lindblad import MAX_SIDE

# Bounds on what a shaped pulse leaves in an element: through `noiseless`, and through an engine.
NOISELESS_ERROR, ENGINE_ERROR = 1e-8, 4e-7


class MeanChannel(NamedTuple):
    """What a method found.

    Attributes:
        choi: `(k², k²)`.
        error: The absolute error of its worst element.
        reason: A sentence on why the method holds.
        stderr: If it was sampled, the largest standard error of an element.
    """

    choi: Array
    error: float
    reason: str
    stderr: float = 0.0


def inside(problem: Problem) -> Array:
    """The indices of the k states."""
    subspace = problem.measure.subspace
    return np.arange(problem.dim) if subspace is None else subspace


def hermitian_starts(problem: Problem) -> Array:
    """The `(k², dim, dim)` Hermitian matrices whose images fix the channel."""
    if (side := problem.initial.size) > MAX_SIDE:
        raise NotApplicable(f"the Choi matrix has side {side}, past the limit of {MAX_SIDE}")
    return problem.measure.hermitian_blocks(problem.measure.initial_choi)


def choi_of_images(images: Array, rows: Array) -> Array:
    """From the images of `hermitian_starts`, of which these rows and columns count."""
    k = len(rows)
    blocks = images[:, rows[:, None], rows].reshape(k, k, k, k)
    blocks = (0.5 - 0.5j) * blocks + (0.5 + 0.5j) * blocks.swapaxes(0, 1)
    return blocks.transpose(2, 0, 3, 1).reshape(k * k, k * k)


def entries_inside(states: Array, rows: Array, mixed: bool) -> Array:
    """An engine's states, cut to `(..., k², k²)` Choi matrices or else `(..., k²)` propagators."""
    k = len(rows)
    if not mixed:
        return states[..., rows, :].reshape(*states.shape[:-2], k * k)
    kept = (k * rows[:, None] + np.arange(k)).ravel()
    return states[..., kept[:, None], kept]


def weighted_sum(entries: Array, weights: Array) -> Array:
    """The sum of the Choi matrices of some paths, from their `entries_inside`."""
    if entries.ndim == 3:
        return np.tensordot(weights, entries, 1)
    return (entries.T * weights) @ entries.conj()


def propagation_error(problem: Problem, if_shaped: float) -> float:
    """What reading H, and following it without noise, can leave in an element."""
    angle = spread_of(problem.hamiltonian, 1, problem.duration).area
    shaped = any(c.degree or c.fitted for each in problem.operators for c in each.coefficients)
    return 1e-12 * (10 + angle) + if_shaped * shaped + 2 * reading_error.state_error(problem)
