"""Read `e_ops`.

They matter at the output times alone, so they are evaluated there, and not fitted as H is.
"""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import qutip
import scipy.sparse

from ... import _checks
from ..._types import Array
from ...numerics import matrices
from ...numerics.matrices import Matrix
from ..readout import ExpectationValue, Observable
from .argument_reader import Reader
from .factors import Factors
from .forms import is_term, is_term_list
from .time_dependence import bind_args

# An anti-Hermitian part below this fraction of the operator is rounding error.
_SKEW = 1e-10

#: A matrix, and its complex weight at each time.
_Term = tuple[Matrix, Array]


def by_key(e_ops: Any) -> dict[Hashable, Any]:
    """One operator, a list or a dictionary of them, or None, as a dictionary."""
    if isinstance(e_ops, Mapping):
        return dict(e_ops)
    listed = e_ops if isinstance(e_ops, list | tuple) else [] if e_ops is None else [e_ops]
    return dict(enumerate(listed))


def is_function_of_state(given: Any) -> bool:
    return callable(given) and not isinstance(given, qutip.Qobj | qutip.QobjEvo)


def read_observables(
    e_ops: Any, times: Array, dims: tuple[int, ...], *, keep: Any = None, args: Any = None
) -> list[Observable]:
    """Each acts on the whole space of tensor structure `dims`, or on the factors `keep`."""
    factors, found = Factors.read(keep, dims), []
    for key, given in by_key(e_ops).items():
        name = f"e_ops[{key!r}]"
        if is_function_of_state(given):
            raise TypeError(
                f"{name} must be an operator, not a function. Give one that depends on time as a "
                "qutip.QobjEvo. For a function f(t, state), use ssesolve."
            )
        reader, space = Reader(times), Reader(times)
        parts, weights, hermitian = _with_real_weights(
            _terms(reader, name, given, dict(args or {}))
        )
        if not hermitian:
            raise ValueError(
                f"{name} must be Hermitian, since only a real value has a distribution. Give "
                "(A + A†)/2 and (A − A†)/2i, which are its real and imaginary parts, or use "
                "ssesolve."
            )
        dim = parts[0].shape[0]
        if factors.traced and dim == len(factors.indices):
            space.check_space("the kept part", dim, factors.kept_dims)
            parts = [_on_whole_space(factors.indices, part) for part in parts]
        else:
            space.check_space("H", factors.indices.size, dims)
        space.check_space(name, dim, reader.dims)
        found.append(Observable(key, parts, weights))
    return found


def read_expectation_value(
    name: str, given: Any, times: Array, dims: tuple[int, ...], args: Any
) -> ExpectationValue:
    """For any operator on the whole space, Hermitian or not."""
    reader = Reader(times)
    reader.check_space("H", math.prod(dims), dims)
    parts, weights, hermitian = _with_real_weights(_terms(reader, name, given, dict(args or {})))
    return ExpectationValue.of(name, parts, weights, hermitian=hermitian)


def _terms(reader: Reader, name: str, given: Any, args: dict[str, Any]) -> list[_Term]:
    times = reader.times
    if isinstance(given, qutip.QobjEvo):
        if "feedback" in repr(given):
            raise ValueError(f"{name} uses solver feedback, so it is no fixed operator")
        evolving = qutip.QobjEvo(given, args=args, compress=False)
        given = evolving.to_list()
        if not all(isinstance(item, qutip.Qobj) or is_term(item) for item in given):
            return _function_terms(reader, name, evolving)
    if is_term_list(given):
        return [term for item in given for term in _terms(reader, name, item, args)]
    if is_term(given):
        return [(reader.matrix(name, given[0]), _weights(name, given[1], times, args))]
    if is_function_of_state(given):
        # Inside a list of terms, a function is one of time.
        return _function_terms(reader, name, bind_args(given, args))
    return [(reader.matrix(name, given), np.ones(len(times)))]


def _weights(name: str, given: Any, times: Array, args: dict[str, Any]) -> Array:
    try:
        if isinstance(given, str):
            given = qutip.coefficient(given, args=args)
        if callable(given):
            ready = isinstance(given, qutip.Coefficient)
            function = given.replace_arguments(args) if ready else bind_args(given, args)
            given = [function(t) for t in times.tolist()]
        values = np.asarray(given, dtype=complex)
    except Exception as error:
        raise ValueError(f"A coefficient of {name} could not be evaluated: {error!r}") from error
    if values.shape not in ((), times.shape) or not np.isfinite(values).all():
        raise ValueError(f"A coefficient of {name} must be one finite number for each of tlist")
    return np.broadcast_to(values, times.shape)


def _function_terms(reader: Reader, name: str, function: Callable[[float], Any]) -> list[_Term]:
    """As few matrices as span the function's values."""
    times = reader.times.tolist()
    dim = reader.matrix(name, function(times[0])).shape[0]
    _checks.require_memory(
        64 * len(times) * dim**2, name, "Give it as [operator, coefficient] terms"
    )
    values = np.array([matrices.dense(reader.matrix(name, function(t))).ravel() for t in times])
    weights, sizes, rows = np.linalg.svd(values, full_matrices=False)
    rank = max(1, int(np.sum(sizes > 1e-14 * sizes[0])))
    as_read = np.asarray if dim <= matrices.ALWAYS_DENSE else scipy.sparse.csr_array
    return [(as_read(rows[i].reshape(dim, dim)), sizes[i] * weights[:, i]) for i in range(rank)]


def _with_real_weights(terms: list[_Term]) -> tuple[list[Matrix], Array, bool]:
    """The same operator's parts and real `(parts, times)` weights, and whether it is Hermitian.

    If it is, so is each part.
    """
    real = [(matrix, weight.real) for matrix, weight in terms]
    real += [(1j * matrix, weight.imag) for matrix, weight in terms if weight.imag.any()]
    weights = np.array([weight for _, weight in real])
    even, odd = ([(m + sign * matrices.adjoint(m)) / 2 for m, _ in real] for sign in (1, -1))
    size, skew = (
        np.linalg.norm(weights.T @ matrices.coordinates(parts), axis=1).max()
        for parts in (even, odd)
    )
    hermitian = bool(skew <= _SKEW * size)
    return even if hermitian else [matrix for matrix, _ in real], weights, hermitian


def _on_whole_space(indices: Array, matrix: Matrix) -> Matrix:
    """`indices[kept, traced]` is the place of each product of basis states."""
    product = scipy.sparse.kron(matrix, scipy.sparse.eye_array(indices.shape[1]), format="csr")
    order = np.argsort(indices.ravel())
    whole = scipy.sparse.csr_array(product)[order][:, order]
    return whole.toarray() if indices.size <= matrices.ALWAYS_DENSE else whole
