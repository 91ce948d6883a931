"""The exact method for a register of independent sites under one shared source."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ... import _checks
from ..._types import Array
from ...distributions.product import ProductLaw
from ...distributions.waves import merged
from ...noise.processes.base import GaussianNoise
from ...numerics import matrices
from ...problem.coefficients import Coefficient, common_nodes
from ...problem.fitting import product
from ...problem.grid import time_resolution
from ...problem.model import Problem
from ...problem.structure import NotApplicable, commuting_terms, require_gaussian
from ...results.baseline import Baseline
from ...results.result import FidelityResult
from ..lindblad.lindblad import regime_note
from .commuting_noise import EMPTY, angle_covariance

# The fraction by which the sites' shapes may differ, as two fits of one function do.
_SAME_SHAPE = 1e-8


def solve(sites: Sequence[Problem], process: GaussianNoise) -> FidelityResult:
    """Repeated sites share one Problem, and are worked out once."""
    times = sites[0].times
    spectra: Counter[tuple[tuple[float, float], ...]] = Counter()
    shapes: list[Coefficient | None] = []
    mismatch = 0.0
    for problem, count in Counter(sites).items():
        try:
            require_gaussian(replace(problem, names=("process",)))
            terms = commuting_terms(replace(problem, names=("S",)))
        except NotApplicable as cause:
            raise ValueError(
                f"sites[{sites.index(problem)}]: {cause}, which productsolve needs. "
                "Use fidsolve on the whole register."
            ) from None
        if terms:
            shapes = shapes or [terms[0].coefficient]
            factor, misfit = _ratio(terms[0].coefficient, shapes[0], time_resolution(times))
            mismatch = max(mismatch, misfit)
            if len(terms) > 1 or not misfit <= _SAME_SHAPE:
                raise ValueError(
                    f"sites[{sites.index(problem)}]: S must be f(t) times a constant operator, "
                    "with the same f on every site, so that the register shares one angle"
                )
            spectra[_waves(factor * matrices.dense(terms[0].matrix), problem.initial)] += count
    shapes = shapes or [None]
    covariance, error = angle_covariance(process, shapes, times)
    law = _law(spectra, covariance[:, 0, 0])

    # The Lindblad equation with the collapse operator √rate·ΣS is the mean under white noise.
    rate = process.lindblad_rate(times[-1] - times[0])
    shape, elapsed = shapes[0], times - times[0]
    exposure = (
        elapsed
        if shape is None
        else np.r_[0, np.cumsum(product(shape, shape).means(elapsed) * np.diff(elapsed))]
    )
    white = replace(law, angle_variance=rate * np.maximum(exposure, 0))
    note = regime_note([process], ["the noise"], times[-1] - times[0])
    return FidelityResult(
        times=times,
        quantity="state",
        method="exact",
        reason=f"The noise commutes with H on all {len(sites)} sites, which share one angle.",
        error=error + 2 * mismatch,
        _law=law,
        _baseline=Baseline(np.array([rate]), process.white_rate is None, white.mean_fidelity, note),
    )


def _ratio(
    shape: Coefficient | None, first: Coefficient | None, same_time: float
) -> tuple[float, float]:
    """The multiple of `first` that is nearest to `shape`, and the fraction of `shape` it misses.

    That is the larger of the fractions in ∫|f|dt, which slow noise sees, and in √∫f²dt, which fast
    noise sees. Each is summed over every piece of either function.
    """
    if shape is None or first is None:
        return 1.0, 0.0 if shape is first else np.inf
    times, weights = common_nodes([shape, first])
    # An edge that was rounded in two ways leaves a sliver, which is no difference in shape.
    weights = weights * (weights > same_time)
    values, base = shape(times), first(times)
    ratio = float(weights @ (values * base) / (weights @ base**2))
    missed, whole = np.abs(values - ratio * base), np.abs(values)
    return ratio, max((weights @ missed**n / (weights @ whole**n)) ** (1 / n) for n in (1, 2))


def _waves(noise: Array, state: Array) -> tuple[tuple[float, float], ...]:
    """The pairs (gap, depth) in one site's 1 − F = Σ depth·sin²(gap·x/2)."""
    values, vectors = np.linalg.eigh(noise)
    weights = np.abs(state[:, 0].conj() @ vectors) ** 2
    levels, weights = values[weights > EMPTY], weights[weights > EMPTY]
    if len(levels) == 2:
        return ((levels[1] - levels[0], 4 * weights[0] * weights[1]),)
    low, high = np.triu_indices(len(levels), 1)
    gaps, depths = merged(
        (levels[high] - levels[low])[:, None], 4 * (weights[low] * weights[high])[None]
    )
    return tuple(zip(gaps[:, 0].tolist(), depths[0].tolist(), strict=True))


def _law(spectra: Counter[tuple[tuple[float, float], ...]], variance: Array) -> ProductLaw:
    shape = (max(len(spectra), 1), max([1, *map(len, spectra)]))
    _checks.require_memory(64 * shape[0] * shape[1], "The spectra of sites", "Use smaller sites")
    table, counts = np.zeros((*shape, 2)), np.ones(shape[0])
    for row, (waves, count) in enumerate(spectra.items()):
        table[row, : len(waves)] = np.reshape(waves, (-1, 2))
        counts[row] = count
    return ProductLaw(table[..., 0].copy(), table[..., 1].copy(), counts, variance)
