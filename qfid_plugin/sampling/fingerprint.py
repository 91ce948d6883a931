"""A digest of everything that determines the fidelity. Runs with the same one may be merged.

It has two parts. The *outline* is all that the results of version 0.1 hold, so it must
not change. It rounds a pulse's times together with its amplitudes, and sees the noise at the output
times only. The *detail* rounds each quantity on its own scale.
"""

import hashlib
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from .._types import Array
from ..noise.processes.base import GaussianNoise, signature
from ..noise.processes.recorded import recorded_count
from ..numerics import matrices
from ..problem.coefficients import Coefficient
from ..problem.model import Problem
from ..problem.operators import Operator

# Binary digits that count. Computed values get fewer, since machines round them differently.
_GIVEN_BITS, _COMPUTED_BITS = 40, 30
# Fractions of the run at which the noise's variance is read, to tell its colour.
_LAGS = 8.0 ** np.arange(-4, 0)
# What joins the two parts, where the outline alone tells this problem from others, and elsewhere.
_MATCHES_OUTLINE, _NEEDS_DETAIL = "/", "!"


def fingerprint(problem: Problem) -> str:
    # Two runs on a recording share its paths, so `merge` must be able to tell.
    recorded = "recorded:" * (recorded_count(problem.processes) is not None)
    joint = _MATCHES_OUTLINE if _outline_suffices(problem) else _NEEDS_DETAIL
    return recorded + _outline(problem) + joint + _detail(problem)


def same_problem(first: str, second: str) -> bool:
    """Whether two fingerprints agree. Either may be a bare outline, from a stored result."""
    shorter, longer = sorted((first, second), key=len)
    return longer == shorter or longer.startswith(shorter + _MATCHES_OUTLINE)


def _outline(problem: Problem) -> str:
    elapsed, measure = problem.elapsed, problem.measure
    ramp = np.cos(np.arange(1.0, problem.dim + 1))
    arrays = [problem.times, problem.initial, measure.target, measure.subspace]
    gaussian = [p for p in problem.processes if isinstance(p, GaussianNoise)]
    arrays += [p.covariance(elapsed, elapsed[::-1] / 2) for p in gaussian]
    arrays += [p.variance(elapsed) for p in gaussian]
    for index, process in enumerate(problem.processes):
        if not isinstance(process, GaussianNoise):
            arrays += [np.array(index), *signature(process, elapsed)]
    if measure.branches > 1:
        arrays.append(np.array(measure.k))
    for operator in problem.operators:
        arrays += [operator.constant @ ramp, *(matrix @ ramp for matrix, _ in operator.terms)]
        arrays += [np.r_[c.poly.x, _values(c).ravel()] for c in operator.coefficients]
    digest = hashlib.sha256()
    for array in arrays:
        values = np.ravel(0 if array is None else array).astype(complex)
        peak = np.abs(values).max() or 1.0
        digest.update(f"{peak:.8e}".encode() + (np.round(values / peak, 9) + 0j).tobytes())
    return digest.hexdigest()


def _outline_suffices(problem: Problem) -> bool:
    """Whether its nine digits leave six of each time and amplitude, and 1e-4 rad of H's action."""
    hamiltonian = problem.hamiltonian
    size = matrices.norm(hamiltonian.constant)
    size += sum(matrices.norm(matrix) * c.peak for matrix, c in hamiltonian.terms)
    peaks = [c.peak for operator in problem.operators for c in operator.coefficients]
    comparable = all(1e-3 <= peak / problem.duration <= 1e3 for peak in peaks)
    return comparable and size * problem.duration <= 1e5


def _detail(problem: Problem) -> str:
    arrays = [_rounded(problem.elapsed, _COMPUTED_BITS)]
    for process in problem.processes:
        if isinstance(process, GaussianNoise):
            variances = process.variance(_LAGS * problem.duration)
            arrays.append(_rounded(variances[:, None], _COMPUTED_BITS))
    for operator in problem.operators:
        arrays += _operator_arrays(operator)
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode() + (array + 0j).tobytes())
    return digest.hexdigest()


def _operator_arrays(operator: Operator) -> Iterator[Array]:
    yield np.array(len(operator.terms))
    for matrix in (operator.constant, *(matrix for matrix, _ in operator.terms)):
        if scipy.sparse.issparse(matrix):
            places = np.array(matrix.sorted_indices().nonzero())
            entries = np.ravel(matrix[places[0], places[1]]) if places.size else np.zeros(0)
        else:
            places, entries = np.array(matrix.nonzero()), matrix[matrix != 0]
        rounded = _rounded(entries, _GIVEN_BITS)
        yield np.vstack([places, rounded])[:, rounded != 0]
    for coefficient in operator.coefficients:
        yield _rounded(coefficient.poly.x, _GIVEN_BITS)
        yield _rounded(_values(coefficient), _COMPUTED_BITS)


def _values(coefficient: Coefficient) -> Array:
    """For each piece, as many evenly spaced values as determine it."""
    knots, count = coefficient.poly.x, coefficient.degree + 1
    fractions = (np.arange(count) + 0.5) / count
    return coefficient(knots[:-1, None] + np.diff(knots)[:, None] * fractions)


def _rounded(rows: Array, bits: int) -> Array:
    """To this many binary digits of each row's largest entry."""
    mantissas, exponents = np.frexp(np.abs(rows).max(axis=-1, keepdims=True, initial=1e-280))
    units = np.ldexp(np.round(mantissas * 2.0**bits), exponents - 2 * bits)
    return np.round(rows / units) * units
