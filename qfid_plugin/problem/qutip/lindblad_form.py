"""Turn superoperators in `c_ops` into collapse operators and a Hamiltonian.

The Choi matrix of a Lindbladian, without the direction of the identity, is the Kossakowski matrix.
Its eigenvectors are the collapse operators, and what remains of the Lindbladian is a commutator.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy.sparse
from scipy.interpolate import PPoly

from ..._types import Array
from .. import matrices
from ..coefficients import Coefficient
from ..fitting import fit
from ..matrices import Matrix
from ..operators import Operator
from .time_dependence import bind_args

_TOLERANCE = 1e-9
_MAX_ENTRIES = 4096
_REMEDY = "Give it as collapse operators, whose amplitudes may depend on time"


class LindbladForm(NamedTuple):
    """ρ ↦ −i[hamiltonian, ρ] + Σ D[c]ρ."""

    hamiltonian: Operator
    collapse: list[Operator]


def recognised(given: Any, start: float, args: Any) -> Any:
    """A function that returns superoperators, marked as such; anything else as it is."""
    if not callable(given) or isinstance(given, qutip.Qobj | qutip.QobjEvo):
        return given
    try:
        function = bind_args(given, dict(args or {}))
        first = function(float(start))
    except Exception:
        # It is read again as a collapse operator, which reports the fault by name.
        return given
    return _SuperoperatorFunction(function) if is_superoperator(first) else given


@dataclass(frozen=True)
class _SuperoperatorFunction:
    function: Callable[[float], qutip.Qobj]


def is_superoperator(given: Any) -> bool:
    """Whether an entry of `c_ops`, in any of QuTiP's formats, acts on density matrices."""
    if isinstance(given, list | tuple):
        return bool(given) and is_superoperator(given[0])
    if isinstance(given, _SuperoperatorFunction):
        return True
    return isinstance(given, qutip.Qobj | qutip.QobjEvo) and given.issuper


def as_terms(given: Any) -> list[Any]:
    """A superoperator as the terms of an ordinary operator on flattened density matrices."""

    def plain(item: qutip.Qobj) -> qutip.Qobj:
        return qutip.Qobj((item if item.superrep == "super" else qutip.to_super(item)).data)

    if isinstance(given, qutip.Qobj):
        return [plain(given)]
    if isinstance(given, _SuperoperatorFunction):
        return [lambda t: plain(given.function(t))]
    if isinstance(given, qutip.QobjEvo):
        return [given.linear_map(plain)]
    if len(given) == 2 and isinstance(given[0], qutip.Qobj) and not is_superoperator(given[1]):
        return [[plain(given[0]), given[1]]]
    return [term for item in given for term in as_terms(item)]


def lindblad_form(generator: Operator, duration: float) -> LindbladForm:
    """For a generator that acts on density matrices flattened by columns, as in QuTiP.

    Each time-dependent term must be a Lindbladian times a rate, up to a sign and an offset.
    """
    constant, terms, collapse = generator.constant, [], []
    size = matrices.norm(constant) + sum(matrices.norm(m) * c.peak for m, c in generator.terms)
    for matrix, rate in generator.terms:
        hamiltonian, weights, jumps = _decompose(matrix, _TOLERANCE * size / rate.peak)
        terms.append((hamiltonian, rate))
        if not len(weights):
            continue
        if weights[0] < 0 < weights[-1]:
            raise ValueError(
                "c_ops: the superoperators' time dependence is not a sum of Lindbladians, each "
                f"times a rate. {_REMEDY}."
            )
        # The least of the rate moves to the constant part, so that the rest has a square root.
        sign = np.sign(weights[0])
        least = _least(sign * rate.poly.c, rate.poly.x)
        constant = constant + sign * least * (matrix - _commutator(hamiltonian))
        amplitude = _square_root(rate, sign, least, duration)
        collapse += [Operator(0 * jump, ((jump, amplitude),)) for jump in jumps]
    hamiltonian, weights, jumps = _decompose(constant, _TOLERANCE * size)
    if len(weights) and weights[0] < 0:
        raise ValueError(
            f"c_ops: the superoperators have the negative rate {weights[0]:.3g}, so they are not "
            f"of Lindblad form, and F need not be a probability. {_REMEDY}."
        )
    moving = tuple((matrix, c) for matrix, c in terms if matrix.any())
    return LindbladForm(Operator(hamiltonian, moving), collapse + list(map(Operator, jumps)))


def _decompose(generator: Matrix, tolerance: float) -> tuple[Array, Array, list[Array]]:
    """The Hamiltonian, the signed rates in rising order, and each rate's √|rate|·operator."""
    entries = scipy.sparse.coo_array(generator)
    dim = round(entries.shape[0] ** 0.5)
    (j, i), (n, m) = np.divmod(entries.row, dim), np.divmod(entries.col, dim)
    # ρ ↦ AρB† is the matrix vec(A)vec(B)†. Only the entries of A that occur take part.
    diagonal = np.arange(dim) * (dim + 1)
    used = np.unique(np.r_[diagonal, i * dim + m, j * dim + n])
    if len(used) > _MAX_ENTRIES:
        raise ValueError(
            f"c_ops: the superoperators involve {len(used)} matrix elements, past the limit of "
            f"{_MAX_ENTRIES}. {_REMEDY}."
        )
    choi = np.zeros((len(used), len(used)), dtype=complex)
    choi[np.searchsorted(used, i * dim + m), np.searchsorted(used, j * dim + n)] = entries.data
    one = np.isin(used, diagonal) / np.sqrt(dim)
    along = choi @ one - (one @ choi @ one) / 2 * one
    weights, vectors = np.linalg.eigh(choi - np.outer(along, one) - np.outer(one, along.conj()))

    def operator(vector: Array) -> Array:
        flat = np.zeros(dim * dim, dtype=complex)
        flat[used] = np.where(np.abs(vector) > 1e-14 * np.abs(vector).max(), vector, 0)
        return flat.reshape(dim, dim)

    kept = np.abs(weights) > max(1e-4 * tolerance, 1e-13 * np.abs(choi).max())
    kept &= (np.abs(weights) > tolerance) | (weights * weights[np.abs(weights).argmax()] > 0)
    jumps = [operator(v) for v in (vectors[:, kept] * np.sqrt(np.abs(weights[kept]))).T]
    drift = operator(along) / np.sqrt(dim)
    lost = sum(
        np.sign(w) * matrices.adjoint(c) @ c for w, c in zip(weights[kept], jumps, strict=True)
    )
    skew = np.abs(choi - matrices.adjoint(choi)).max()
    if max(skew, np.abs(drift + matrices.adjoint(drift) + lost).max()) > 10 * dim * tolerance:
        raise ValueError(
            "c_ops: the superoperators do not keep a density matrix Hermitian and of trace 1. "
            "For loss out of the system, add a level that it decays to."
        )
    hamiltonian = 0.5j * (drift - matrices.adjoint(drift))
    return hamiltonian * (np.abs(hamiltonian).max() > 1e-4 * tolerance), weights[kept], jumps


def _commutator(hamiltonian: Array) -> Matrix:
    liouvillian = qutip.liouvillian(qutip.Qobj(hamiltonian)).to("csr").data_as("csr_matrix")
    return matrices.dense(liouvillian) if hamiltonian.size <= matrices.ALWAYS_DENSE else liouvillian


def _least(coefficients: Array, knots: Array) -> float:
    """The minimum of a piecewise polynomial."""
    poly = PPoly(coefficients, knots)
    turns = poly.derivative().roots(discontinuity=False, extrapolate=False)
    ends = np.polyval(coefficients, np.diff(knots))
    return float(np.nanmin(np.r_[poly(turns), coefficients[-1], ends]))


def _square_root(rate: Coefficient, sign: float, least: float, duration: float) -> Coefficient:
    """√(sign·rate − least), lifted by a trace so that the fit's own error stays out of the root."""
    lift = 1e-12 * rate.peak * bool(rate.degree)

    def sample(times: Array) -> Array:
        return np.sqrt(np.maximum(sign * rate(times) - least, 0) + lift)[:, None].astype(complex)

    scan = np.union1d(np.linspace(0, duration, 1025), rate.probes)
    root = fit("The rate of a superoperator in c_ops", sample, scan, sample(scan), rate.poly.x)[0]
    return replace(root.parts()[0], fitted=rate.fitted)
