"""A digest of everything that determines the fidelity. Runs with the same one may be merged.

It has two parts. The *outline* is all that the results of version 0.1 hold, so it must
not change. It rounds a pulse's times together with its amplitudes, and sees the noise at the output
times only. The *detail* rounds each quantity on its own scale.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.sparse

from .._types import Array
from ..noise.processes.base import GaussianNoise, NoiseProcess, signature
from ..noise.processes.recorded import recorded_count
from ..numerics import matrices
from ..problem.coefficients import Coefficient
from ..problem.model import Problem
from ..problem.operators import Operator
from ..problem.readout import Observable

# Binary digits that count. Computed values get fewer, since machines round them differently.
_GIVEN_BITS, _COMPUTED_BITS = 40, 30
# Fractions of the run at which the noise's variance is read, to tell its colour.
_LAGS = 8.0 ** np.arange(-4, 0)
# What joins the two parts, where the outline alone tells this problem from others, and elsewhere.
_MATCHES_OUTLINE, _NEEDS_DETAIL = "/", "!"
# Two runs on a recording share its paths, so `merge` must be able to tell.
_RECORDED = "recorded:"


def fingerprint(
    outline: str,
    processes: Sequence[NoiseProcess],
    elapsed: Array,
    details: Iterable[Array] = (),
    *,
    outline_suffices: bool = True,
) -> str:
    """Join a model's outline with the detail: its output times, its noise, and `details`."""
    arrays = [_rounded(elapsed, _COMPUTED_BITS)]
    # A wide circuit has the same process on many qubits.
    gaussian = [process for process in processes if isinstance(process, GaussianNoise)]
    distinct = {id(process): process for process in gaussian}
    variances = {key: each.variance(_LAGS * elapsed[-1]) for key, each in distinct.items()}
    arrays += [_rounded(variances[id(process)][:, None], _COMPUTED_BITS) for process in gaussian]
    digest = hashlib.sha256()
    for array in (*arrays, *details):
        digest.update(repr(array.shape).encode() + (array + 0j).tobytes())
    recorded = _RECORDED * (recorded_count(processes) is not None)
    joint = _MATCHES_OUTLINE if outline_suffices else _NEEDS_DETAIL
    return recorded + outline + joint + digest.hexdigest()


def problem_fingerprint(problem: Problem) -> str:
    details = (array for operator in problem.operators for array in _operator_arrays(operator))
    outline, suffices = _outline(problem), _outline_suffices(problem)
    return fingerprint(
        outline, problem.processes, problem.elapsed, details, outline_suffices=suffices
    )


def observable_fingerprint(observable: Observable) -> str:
    digest = hashlib.sha256()
    for array in (
        *map(_matrix_array, observable.parts),
        _rounded(observable.weights, _COMPUTED_BITS),
    ):
        digest.update(repr(array.shape).encode() + (array + 0j).tobytes())
    return digest.hexdigest()


def is_recorded(fingerprint: str) -> bool:
    """Whether the noise holds a recording. A stored outline of a circuit does not say."""
    return fingerprint.startswith(_RECORDED)


def same_problem(first: str, second: str) -> bool:
    """Whether two fingerprints agree. Either may be a bare outline, from a stored result."""
    shorter, longer = sorted((each.removeprefix(_RECORDED) for each in (first, second)), key=len)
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


def _operator_arrays(operator: Operator) -> Iterator[Array]:
    yield np.array(len(operator.terms))
    yield from map(_matrix_array, operator.parts)
    for coefficient in operator.coefficients:
        yield _rounded(coefficient.poly.x, _GIVEN_BITS)
        yield _rounded(_values(coefficient), _COMPUTED_BITS)


def _matrix_array(matrix: matrices.Matrix) -> Array:
    """The places and values of its entries, whether it is dense or sparse."""
    if scipy.sparse.issparse(matrix):
        places = np.array(matrix.sorted_indices().nonzero())
        entries = np.ravel(matrix[places[0], places[1]]) if places.size else np.zeros(0)
    else:
        places, entries = np.array(matrix.nonzero()), matrix[matrix != 0]
    rounded = _rounded(entries, _GIVEN_BITS)
    return np.vstack([places, rounded])[:, rounded != 0]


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
