"""The exact outcome under Gaussian dephasing, with instant pulses and with decay.

If the couplings of all steps commute in the toggling frame, the element ρ_ab of their common
eigenbasis only gathers the phase Σ (λ_a − λ_b) ΔX over the steps. Its mean is damped by exp(−v/2),
where v is the variance of that phase. Losses may join in if they move population only between
elements that gather the same phase, as a qubit's decay does.
"""

from typing import NamedTuple

import numpy as np

from .._types import Array
from ..noise.processes.base import GaussianNoise, gaussian_increments, summands
from ..noise.spectral.spectral_noise import psd_table
from ..numerics.matrices import dagger
from ..problem.structure import NotApplicable, common_eigenbasis
from . import step_slices as slices
from .joined import coordinates, spanning_matrices
from .step import kept
from .train import Noise, Outcome, Train

_MAX_LOSSY_DIM = 8
_MOST_ENTRIES = 2**23
# A commutator, or a link between elements of different phases, below this is rounding error.
_ROUNDING = 1e-12
# The accuracy of the covariance of tabulated noise, relative to the variance of a step.
_TABULATED = 1e-8


class _Dephasing(NamedTuple):
    """What the outcome depends on, besides the noise.

    Attributes:
        eigenvalues: λ, shaped `(names, places, dim)`.
        terms: The part of the probability that each element ρ_ab gives without noise.
        floor: The infidelity without noise.
    """

    eigenvalues: Array
    terms: Array
    floor: float


def outcome(train: Train, noise: Noise) -> Outcome:
    """Raises NotApplicable unless the noise is Gaussian and commutes."""
    if not all(isinstance(process, GaussianNoise) for process in noise.values()):
        raise NotApplicable("the noise is not Gaussian")
    if (found := _dephasing(train, tuple(noise))) is None:
        raise NotApplicable("the noise does not commute with the sequence")
    variances, doubt = np.zeros(found.terms.shape), 0.0
    for process, values in zip(noise.values(), found.eigenvalues, strict=True):
        law, gaps = gaussian_increments(process, train.edges), values - values[:, :1]
        half = gaps.T @ law.causal(gaps)
        variances += 2 * (np.diag(half) + np.diag(half)[:, None] - half - half.T)
        kicks = np.ptp(values, axis=1) ** 2 * law.variances
        tabulated = any(psd_table(part) is not None for _, part in summands(process))
        doubt += 1e-15 * np.sqrt(kicks).sum() ** 2 + tabulated * _TABULATED * kicks.sum()
    lost = -np.expm1(-np.maximum(variances, 0) / 2)
    error = np.sum(np.abs(found.terms) * (1 - lost) * (variances != 0)) * doubt / 2
    shaped = sum(len(at) for step, at in train.places if any(op.terms for op in step.operators))
    error += 1e-15 * (len(train.order) + 1) + 1e-9 * shaped
    return Outcome(found.floor + float(np.sum(found.terms * lost)), float(error))


@kept
def _dephasing(train: Train, names: slices.Names) -> _Dephasing | None:
    dim, places, frames = train.measure.dim, len(train.order), train.frames
    if not all(slices.is_one_kick(step, step.coupled(names)) for step in train.steps):
        return None
    size = dim * dim if train.has_losses else dim
    if (train.has_losses and dim > _MAX_LOSSY_DIM) or places * size**2 > _MOST_ENTRIES:
        return None
    kicks = np.zeros((len(names), places, dim, dim), dtype=complex)
    for step, at in train.places:
        own = step.coupled(names)
        for name, kick in zip(own, slices.mean_kicks(step, own, 0), strict=True):
            kicks[names.index(name), at] = dagger(frames[at]) @ kick @ frames[at]
    basis = spanning_matrices(kicks.reshape(-1, dim, dim), most=dim)
    if len(basis) >= dim or any(np.abs(a @ basis - basis @ a).max() > _ROUNDING for a in basis):
        return None
    values, vectors = common_eigenbasis(list(basis), dim)
    vectors = np.eye(dim) if vectors is None else vectors
    start = dagger(vectors) @ train.measure.initial
    goal = dagger(frames[-1] @ vectors) @ train.final_measure.goal[0]
    state, success = start @ dagger(start), goal @ dagger(goal)
    floor = train.noiseless_infidelity
    if train.has_losses:
        channels = _toggled_channels(train, frames[:-1] @ vectors)
        gaps = (values[:, None] - values).reshape(dim * dim, -1)
        unlike = np.abs(gaps[:, None] - gaps).sum(axis=-1) > _ROUNDING
        if np.abs(channels[:, unlike]).max(initial=0.0) > _ROUNDING:
            return None
        for channel in channels:
            state = (channel @ state.ravel()).reshape(dim, dim)
        floor = 1 - float(np.sum(state * success.T).real)
    return _Dephasing(coordinates(kicks, basis) @ values.T, (state * success.T).real, floor)


def _toggled_channels(train: Train, frames: Array) -> Array:
    """What the losses do at each place where there are any, in these frames."""
    dim = train.measure.dim
    channels = np.empty((len(frames), dim * dim, dim * dim), dtype=complex)
    lossy = np.zeros(len(frames), dtype=bool)
    for step, at in train.places:
        if step.c_ops:
            channel = slices.propagators_between(step, np.array([0.0, step.duration]))[0][0]
            before, after = slices.conjugation(frames[at]), step.unitary @ frames[at]
            channels[at], lossy[at] = dagger(slices.conjugation(after)) @ channel @ before, True
    return channels[lossy]
