"""Turn superoperators in `c_ops` into collapse operators and a Hamiltonian.

The Choi matrix of a Lindbladian, without the direction of the identity, is the Kossakowski matrix.
Its eigenvectors are the collapse operators, and what remains of the Lindbladian is a commutator.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy.linalg
import scipy.sparse
from scipy.interpolate import PPoly

from ..._types import Array
from ...numerics import matrices
from ...numerics.matrices import Matrix
from ..coefficients import Coefficient, common_knots, common_nodes
from ..fitting import fit
from ..operators import Operator
from ..superoperators import lindblad_generator
from .forms import is_term
from .time_dependence import bind_args

_TOLERANCE = 1e-9
_MAX_ENTRIES = 4096
_MAX_JOINT = 16
_REMEDY = "Give it as collapse operators, whose amplitudes may depend on time"


class LindbladForm(NamedTuple):
    """ρ ↦ −i[hamiltonian, ρ] + Σ D[c]ρ."""

    hamiltonian: Operator
    collapse: list[Operator]


class _Parts(NamedTuple):
    """A constant generator's Hamiltonian, signed rates in rising order, and √|rate|·operators."""

    hamiltonian: Array
    rates: Array
    jumps: list[Array]


class _NegativeRate(ValueError):
    def __str__(self) -> str:
        return (
            f"c_ops: the superoperators have the negative rate {self.args[0]:.3g}, so they are not "
            f"of Lindblad form, and F need not be a probability. {_REMEDY}."
        )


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
        items = given.to_list()
        known = all(isinstance(item, qutip.Qobj) or is_term(item) for item in items)
        return as_terms(items) if known else [given.linear_map(plain)]
    if is_term(given):
        return [[plain(given[0]), given[1]]]
    return [term for item in given for term in as_terms(item)]


def lindblad_form(
    generator: Operator, ordinary: Sequence[Operator], duration: float
) -> LindbladForm:
    """All losses: the `ordinary` collapse operators, and a generator flattened as in QuTiP."""
    try:
        hamiltonian, collapse = _form(generator, duration)
        return LindbladForm(hamiltonian, [*ordinary, *collapse])
    except _NegativeRate:
        if not ordinary:
            raise
    # A negative rate may only take away from an ordinary loss. Ours is i·L flattened by rows,
    # and flattening by columns conjugates a map that keeps matrices Hermitian.
    losses = lindblad_generator(Operator(0 * ordinary[0].constant), ordinary)
    stored = matrices.dense if generator.dim <= matrices.ALWAYS_DENSE else scipy.sparse.csr_array
    return _form(Operator.sum([generator, losses.map(lambda m: stored(1j * m.conj()))]), duration)


def _form(generator: Operator, duration: float) -> LindbladForm:
    """Each term that is a Lindbladian times a rate keeps its own collapse operators."""
    means = [rate.area / duration for rate in generator.coefficients]
    tolerance = _TOLERANCE * np.dot([1, *means], list(map(matrices.norm, generator.parts)))
    parts = [
        _decompose(matrix, tolerance / mean)
        for matrix, mean in zip(generator.parts, [1, *means], strict=True)
    ]
    moving = zip((part.hamiltonian for part in parts[1:]), generator.coefficients, strict=True)
    hamiltonian = Operator(parts[0].hamiltonian, tuple(term for term in moving if term[0].any()))
    constant, collapse = generator.constant, []
    for (matrix, rate), part in zip(generator.terms, parts[1:], strict=True):
        if not len(part.rates):
            continue
        if part.rates[0] < 0 < part.rates[-1]:
            return LindbladForm(hamiltonian, _joint_collapse(generator, parts, duration))
        # The least of the rate moves to the constant part, so that the rest has a square root.
        sign = np.sign(part.rates[0])
        least = _least(rate, sign)
        constant = constant + sign * least * (matrix - _commutator(part.hamiltonian))
        (amplitude,) = _square_root([rate], np.array([[[-least]], [[sign]]]), duration)
        collapse += [Operator(0 * jump, ((jump, amplitude.parts()[0]),)) for jump in part.jumps]
    rest = _decompose(constant, tolerance) if collapse else parts[0]
    if len(rest.rates) and rest.rates[0] < 0:
        if not collapse:
            raise _NegativeRate(rest.rates[0])
        return LindbladForm(hamiltonian, _joint_collapse(generator, parts, duration))
    return LindbladForm(hamiltonian, collapse + list(map(Operator, rest.jumps)))


def _joint_collapse(generator: Operator, parts: list[_Parts], duration: float) -> list[Operator]:
    """The columns of √K(t), for the Kossakowski matrix K of all the terms together."""
    jumps = np.array([jump for part in parts for jump in part.jumps])
    flat = jumps.reshape(len(jumps), -1)
    basis = scipy.linalg.orth((flat / np.linalg.norm(flat, axis=1, keepdims=True)).T, 1e-12)
    if (size := basis.shape[1]) > _MAX_JOINT:
        raise ValueError(
            f"c_ops: the superoperators mix {size} collapse operators in a way that depends on "
            f"time, past the limit of {_MAX_JOINT}. {_REMEDY}."
        )
    vectors = [np.reshape(part.jumps, (-1, len(basis))) @ basis.conj() for part in parts]
    kossakowski = [(v.T * np.sign(p.rates)) @ v.conj() for v, p in zip(vectors, parts, strict=True)]
    root = _square_root(generator.coefficients, np.array(kossakowski), duration)
    operators = basis.T.reshape(size, *jumps.shape[1:])
    return [
        Operator.from_terms(0 * jumps[0], list(zip(operators, root[column::size], strict=True)))
        for column in range(size)
    ]


def _decompose(generator: Matrix, tolerance: float) -> _Parts:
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
    hamiltonian *= np.abs(hamiltonian).max() > 1e-4 * tolerance
    return _Parts(hamiltonian, weights[kept], jumps)


def _commutator(hamiltonian: Array) -> Matrix:
    liouvillian = qutip.liouvillian(qutip.Qobj(hamiltonian)).to("csr").data_as("csr_matrix")
    return matrices.dense(liouvillian) if hamiltonian.size <= matrices.ALWAYS_DENSE else liouvillian


def _least(rate: Coefficient, sign: float) -> float:
    """The minimum of sign·rate, or 0 if only the error of a fit takes it below that."""
    times, spans = common_nodes([rate])
    poly = PPoly(sign * rate.poly.c, rate.poly.x)
    turns = poly.derivative().roots(discontinuity=False, extrapolate=False)
    ends = np.polyval(poly.c, np.diff(poly.x))
    least = float(np.nanmin(np.r_[poly(turns), poly.c[-1], ends]))
    return least if np.minimum(poly(times), 0) @ spans < -_TOLERANCE * rate.area else max(least, 0)


def _square_root(
    rates: list[Coefficient], kossakowski: Array, duration: float
) -> list[Coefficient]:
    """The entries of √K(t), row by row, for K(t) = kossakowski[0] + Σ rate(t)·kossakowski[j]."""

    def spectrum(times: Array) -> tuple[Array, Array]:
        weights = np.column_stack([np.ones(len(times)), *(rate(times) for rate in rates)])
        return np.linalg.eigh(np.tensordot(weights, kossakowski, axes=1))

    knots = common_knots(rates)
    scan = np.union1d(np.linspace(0, duration, 1025), common_nodes(rates)[0])
    area = np.abs(kossakowski).max(axis=(1, 2)) @ [duration, *(rate.area for rate in rates)]
    cuts = np.union1d(scan, knots)
    negative = np.minimum(spectrum((cuts[1:] + cuts[:-1]) / 2)[0][:, 0], 0)
    if negative @ np.diff(cuts) < -10 * _TOLERANCE * area:
        raise _NegativeRate(negative.min())
    # Lifted by a trace, so that rounding error stays out of the root.
    lift = 1e-12 * area / duration * any(rate.degree for rate in rates)

    def sample(times: Array) -> Array:
        values, vectors = spectrum(times)
        # A rate that is rounding error beside the largest would give a root of pure noise.
        values = np.maximum(values - 1e-14 * values[:, -1:], 0) + lift
        root = (vectors * np.sqrt(values)[:, None]) @ matrices.dagger(vectors)
        return root.reshape(len(times), -1).astype(complex)

    entries = fit("The rate of a superoperator in c_ops", sample, scan, sample(scan), knots)
    return [replace(entry, fitted=any(rate.fitted for rate in rates)) for entry in entries]
