"""The few independent normals through which a Gaussian source acts on the state.

What a path does is told by its integrals ∫ f(t) dX up to several times. The Karhunen–Loève modes
are the combinations of the path that explain most of the variance of those integrals. They are
found by randomised subspace iteration, so that no covariance matrix is ever stored.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...noise.increments.increment_laws import GaussianIncrements
from ...problem.structure import NotApplicable

MAX_MODES = 384
_FIRST_COUNT = 12
# Only the leading part of an iterated subspace is accurate.
_USABLE = 0.7


class NoiseModes(NamedTuple):
    """Independent standard normals z = projectorsᵀ·ΔX, given which ΔX has the mean shapes·z.

    Both arrays are `(steps, modes)`.
    """

    shapes: Array
    projectors: Array


def leading_modes(
    increments: GaussianIncrements, integrand: Array, ends: Array, importance: Array, omitted: float
) -> NoiseModes:
    """For the integrals of a `(steps, components)` integrand from step 0 to each of `ends[1:]`.

    Each integral counts relative to its own variance, times its `importance`. The fraction
    `omitted` of the total may be left out.
    """
    pieces = [slice(start, stop) for start, stop in pairwise(ends.tolist())]

    def integrals(paths: Array) -> Array:
        return np.cumsum([paths[piece].T @ integrand[piece] for piece in pieces], axis=0)

    generator, steps = np.random.default_rng(0), len(integrand)
    count = min(_FIRST_COUNT, steps, 2 * increments.n_normals)
    while True:
        drawn = integrals(increments.colour(generator.normal(size=(increments.n_normals, count))))
        variances = np.einsum("pnc,pnc->p", drawn, drawn)
        if not variances.any():
            return NoiseModes(np.zeros((steps, 0)), np.zeros((steps, 0)))
        weights = (importance / (variances + 1e-10 * variances.max()))[:, None, None]
        later = np.cumsum((weights * drawn)[::-1], axis=0)[::-1]
        span = np.vstack([integrand[p] @ each.T for p, each in zip(pieces, later, strict=True)])
        modes = _independent(increments, np.linalg.qr(span)[0])
        effects = (np.sqrt(weights) * integrals(modes.shapes)).swapaxes(0, 1)
        effects = effects.reshape(len(effects), -1)
        explained, rotation = np.linalg.eigh(effects @ effects.T)
        needed = np.cumsum(explained) > omitted * explained.sum()
        if needed.sum() <= _USABLE * count or count >= min(steps, increments.n_normals):
            return NoiseModes(*(each @ rotation[:, needed] for each in modes))
        if count >= MAX_MODES:
            raise NotApplicable(
                f"second order would need more than {int(_USABLE * MAX_MODES)} modes of one "
                "source (fewer output times need fewer)"
            )
        count = min(2 * count, steps)


def _independent(increments: GaussianIncrements, projectors: Array) -> NoiseModes:
    """Combine the projectors so that they give independent standard normals."""
    shapes = increments.covariance_times(projectors)
    variances, axes = np.linalg.eigh(projectors.T @ shapes)
    used = variances > 1e-12 * variances[-1]
    whitening = axes[:, used] / np.sqrt(variances[used])
    return NoiseModes(shapes @ whitening, projectors @ whitening)
