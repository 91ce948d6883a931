"""The exact method: noise that commutes with H only shifts the phases of its eigenspaces."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import scipy.linalg

from ... import _checks
from ..._types import Array
from ...distributions.commuting import CommutingLaw
from ...distributions.waves import merged
from ...noise.paths import affordable_steps
from ...noise.processes.base import NoiseProcess, gaussian_increments
from ...numerics import matrices
from ...numerics.romberg import add_interval_products, extrapolate, running_covariance
from ...problem.coefficients import Coefficient
from ...problem.grid import Grid, edge_grid, graded, resolve
from ...problem.measure import Measure
from ...problem.model import Problem
from ...problem.propagation import MAX_DENSE_DIM, noiseless
from ...problem.structure import NoiseTerm, NotApplicable, common_eigenbasis, commuting_terms
from ...results.result import FidelityResult
from ..aliased_lines import aliasing, spectral_lines
from ..lindblad import lindblad

# Eigenspaces with less weight than this hold only the rounding error of the change of basis.
EMPTY = 1e-30
# Spectral lines stay unresolved if they can change a variance by no more than this fraction.
_LINE_TOLERANCE = 1e-7


def solve(problem: Problem) -> FidelityResult:
    """Raises NotApplicable unless commutation is established."""
    terms = commuting_terms(problem)
    if problem.dim > MAX_DENSE_DIM and not all(matrices.is_diagonal(t.matrix) for t in terms):
        raise NotApplicable(
            f"the noise operators have dimension {problem.dim}, and only diagonal ones are "
            f"handled past {MAX_DENSE_DIM} (productsolve takes registers of any size)"
        )
    values, vectors = common_eigenbasis([term.matrix for term in terms], problem.dim)
    covariance, error = _covariance(problem, terms)

    def rotated(columns: Array) -> Array:
        return columns if vectors is None else matrices.adjoint(vectors) @ columns

    measure, evolved = problem.measure, problem.initial[None]
    if measure.target is not None or measure.subspace is not None:
        evolved = noiseless(problem)
    if measure.target is None:
        states = goal = rotated(problem.initial)[None]
        offset = np.zeros(len(problem.times))
    else:
        states, goal = rotated(evolved), rotated(measure.target)
        offset = measure.infidelity(evolved)
    occupied = (np.abs(states) ** 2).sum(axis=(0, 2)) > EMPTY * len(states)
    eigenvalues, amplitudes = _eigenspaces(
        measure, values[occupied], states[:, occupied], goal[:, occupied]
    )
    eigenvalues, reduced = _fewest_angles(eigenvalues, covariance)
    leakage = None
    if measure.subspace is not None:
        leakage = measure.leakage(evolved)
        if vectors is not None and measure.outside.any():
            change = _leakage_change(vectors[measure.outside], rotated(evolved), values, covariance)
            leakage += change / measure.k
        leakage = np.clip(leakage, 0, 1)
    law = CommutingLaw(eigenvalues, amplitudes, offset, reduced)
    return FidelityResult(
        times=problem.times,
        quantity=measure.quantity,
        method="exact",
        reason=_reason(law, bool(terms)),
        error=error,
        leakage=leakage,
        _law=law,
        _baseline=lindblad.baseline(problem, commuting=True),
    )


def _reason(law: CommutingLaw, noisy: bool) -> str:
    if not noisy:
        return "There is no noise, or it only changes the global phase."
    if law.eigenvalues.shape[1] == 1:
        return "The noise commutes with H at all times."
    return (
        f"The noise commutes with H at all times; moments are exact, and the distribution comes "
        f"from draws of {law.eigenvalues.shape[1]} normal angles (see its probability_error)."
    )


def _covariance(problem: Problem, terms: list[NoiseTerm]) -> tuple[Array, float]:
    """The covariance of the terms' angles at each time; different sources are independent."""
    covariance = np.zeros((len(problem.times), len(terms), len(terms)))
    start, worst = 0, 0.0
    for source, group in groupby(terms, key=lambda term: term.source):
        shapes = [term.coefficient for term in group]
        own = slice(start, start + len(shapes))
        covariance[:, own, own], error = angle_covariance(
            problem.sources[source].process, shapes, problem.times
        )
        start, worst = own.stop, max(worst, error)
    return covariance, worst


def angle_covariance(
    process: NoiseProcess, shapes: Sequence[Coefficient | None], times: Array
) -> tuple[Array, float]:
    """The covariance of the angles ∫ f dX at each time, and its relative error; None is 1."""
    varying = [shape for shape in shapes if shape is not None]
    if not varying:
        return np.maximum(process.variance(times - times[0]), 0).reshape(-1, 1, 1), 0.0
    peaks = np.array([1.0 if shape is None else shape.peak for shape in shapes])

    def evaluate(grid: Grid) -> Array:
        columns = [np.ones(grid.steps) if f is None else f.means(grid.points) for f in shapes]
        weights = np.column_stack(columns) / peaks
        causal = gaussian_increments(process, grid.points).causal(weights)
        products = np.zeros((len(times), len(shapes), len(shapes)))
        add_interval_products(products, weights, causal, grid.outputs)
        return running_covariance(products).reshape(len(times), -1)

    grid = resolve(edge_grid(times, varying), varying)
    if any(shape.degree for shape in varying):
        limit = affordable_steps([process], times[-1] - times[0])
        grid, aliased = graded(grid, 8), 0.0
        while (lines := spectral_lines(process, grid)).size:
            changes = np.linalg.norm([f.variation(grid.points) / f.peak for f in varying], axis=0)
            bound, period = aliasing(lines, grid, np.ones(grid.steps), changes)
            sizes = np.linalg.norm(evaluate(grid), axis=1)
            aliased = float(np.max(bound / np.maximum(sizes, np.finfo(float).tiny)))
            if aliased < _LINE_TOLERANCE or 8 * grid.points[-1] / period > limit:
                break
            grid, aliased = grid.limited(period / 2), 0.0
        flat, error = extrapolate(lambda n: evaluate(grid.split(n)), 1e-10, limit // grid.steps)
        error += aliased
    else:
        flat, error = evaluate(grid), 0.0
    if error > 1e-4:
        _checks.warn(f"The shaped noise operator is only integrated to a relative {error:.1g}.")
    covariance = flat.reshape(len(times), len(shapes), -1) * np.outer(peaks, peaks)
    diagonal = np.arange(len(shapes))
    covariance[:, diagonal, diagonal] = np.maximum(covariance[:, diagonal, diagonal], 0)
    return covariance, error


def _eigenspaces(
    measure: Measure, values: Array, states: Array, goal: Array
) -> tuple[Array, Array]:
    """Distinct eigenvalues λ_j, and vectors m_j such that F = ‖Σ_j exp(−iλ_j·x) m_j‖²."""
    times, dim, columns = states.shape
    _checks.require_memory(
        48 * times * dim * columns * goal.shape[2],
        f"The exact method for {columns} columns of dimension {dim}",
        "Use a smaller subspace, or no target",
    )
    overlaps = measure.amplitudes(states, goal)
    if not values.shape[1]:
        values = np.zeros((dim, 1))
    eigenvalues, summed = merged(values, overlaps.swapaxes(1, 2).reshape(-1, dim))
    amplitudes: Any = summed.reshape(times, -1, len(eigenvalues))
    if amplitudes.shape[1] > amplitudes.shape[2]:
        amplitudes = np.linalg.qr(amplitudes, mode="r")
    return eigenvalues, np.ascontiguousarray(amplitudes.swapaxes(1, 2))


def _fewest_angles(eigenvalues: Array, covariance: Array) -> tuple[Array, Array]:
    """Combine angles that act alike, such as several sources on one operator."""
    if covariance.shape[1] == 1:
        return eigenvalues, covariance
    gaps = eigenvalues - eigenvalues[0]
    if not gaps.any():
        return np.zeros((len(eigenvalues), 1)), np.zeros((len(covariance), 1, 1))
    sizes = np.abs(eigenvalues).max(axis=0)
    triangle, order = scipy.linalg.qr(gaps / np.where(sizes > 0, sizes, 1), mode="r", pivoting=True)
    kept = gaps[:, order[: max(1, int(np.sum(np.abs(np.diag(triangle)) > 1e-12)))]]
    scales = np.maximum(np.abs(kept).max(axis=0), np.finfo(float).tiny)
    mixing = np.linalg.lstsq(kept / scales, gaps, rcond=None)[0]
    return kept / scales, mixing @ covariance @ mixing.T


def _leakage_change(leaked: Array, states: Array, values: Array, covariance: Array) -> Array:
    """What dephasing between eigenspaces adds to the leaked population of all columns."""
    projector = matrices.adjoint(leaked) @ leaked
    gaps = values[:, None] - values[None, :]
    changes = [
        np.sum(
            projector
            * (state.conj() @ state.T)
            * np.expm1(-((gaps @ spread) * gaps).sum(axis=-1) / 2)
        ).real
        for state, spread in zip(states, covariance, strict=True)
    ]
    return np.array(changes)
