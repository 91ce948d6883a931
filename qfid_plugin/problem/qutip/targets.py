"""Read initial states and targets as columns, which is how a Measure holds them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import qutip

from ..._types import Array
from ...numerics import matrices
from ...numerics.matrices import Matrix
from .time_dependence import bind_args
from .validation import NORM_TOLERANCE, finite_copy

# An operator this close to a projector on one state is taken for that state.
_PURE = 1e-10
# Smaller eigenvalues are the rounding error of the diagonalisation.
_ROUNDING = 1e-14
_MAX_MIXED_DIM = 4096


def ket_or_operator(name: str, given: Any) -> Matrix:
    """A finite column or square matrix."""
    if isinstance(given, qutip.Qobj) and not (given.isket or given.isoper):
        raise TypeError(f"{name} must be a ket, got a Qobj of type {given.type!r}")
    values = finite_copy(name, given)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or values.shape[1] not in (1, values.shape[0]):
        raise ValueError(f"{name} must be a ket or a density matrix, got shape {values.shape}")
    return values


def state_columns(name: str, values: Matrix) -> Array:
    """Orthogonal columns Ψ with ρ = ΨΨ†: one for a pure state."""
    if (column := _pure(name, values)) is not None:
        return column
    trace = values.diagonal().sum()
    fault = f"its trace is {trace:.6g}"
    if abs(trace - 1) <= NORM_TOLERANCE:
        weights, vectors = _eigensystem(name, values)
        if weights[0] >= -NORM_TOLERANCE:
            used = weights > _ROUNDING
            return vectors[:, used] * np.sqrt(weights[used] / weights[used].sum())
        fault = f"it has the eigenvalue {weights[0]:.6g}"
    raise ValueError(
        f"{name} must be a state, but is an operator that is not a density matrix of trace 1 "
        f"({fault}). For the fidelity of a gate, use gatesolve."
    )


def success_columns(name: str, values: Matrix, *, is_fidelity: bool = True) -> Array:
    """Orthogonal columns Φ with F = Tr(ΦΦ†ρ), for a ket or an operator between 0 and 1.

    For a fidelity, an operator of trace 1 is taken to be meant as a mixed state, and is refused.
    """
    if (column := _pure(name, values)) is not None:
        return column
    weights, vectors = _eigensystem(name, values)
    if weights[0] < -NORM_TOLERANCE or weights[-1] > 1 + NORM_TOLERANCE:
        raise ValueError(
            f"{name} must be a state or an operator between 0 and 1, such as a projector, but its "
            f"eigenvalues run from {weights[0]:.6g} to {weights[-1]:.6g}. For the fidelity of a "
            "gate, use gatesolve."
        )
    if is_fidelity and abs(weights.sum() - 1) <= NORM_TOLERANCE:
        raise ValueError(
            f"{name} must be a pure state, but is mixed: its purity is {weights @ weights:.12g}. "
            "The fidelity to a mixed state is not linear in the state, which every method needs. "
            "Give a ket or a projector, or trace the mixed factors out with keep. If you mean "
            f"the expectation value Tr Pρ, pass P/2 as {name} and double F."
        )
    # The zero operator keeps one column, of zeros.
    used = np.r_[weights[:-1] > _ROUNDING, True]
    return vectors[:, used] * np.sqrt(np.clip(weights[used], 0, 1))


def _pure(name: str, values: Matrix) -> Array | None:
    """The normalised ket that `values` stands for, or None if it is no pure state."""
    if values.shape[1] == 1:
        column = matrices.dense(values)
        if abs((length := np.linalg.norm(column)) - 1) > NORM_TOLERANCE:
            raise ValueError(f"{name} must be normalised, but its norm is {length:.9g}")
        return column / length
    trace, purity = values.diagonal().sum(), (abs(values) ** 2).sum()
    skew = matrices.norm(values - matrices.adjoint(values))
    if max(abs(trace - 1), abs(purity - 1) / 3, skew) > NORM_TOLERANCE:
        return None
    column = matrices.dense(values[:, [int(np.argmax(values.diagonal().real))]])
    column = column / np.linalg.norm(column)
    missed = 1 - (matrices.adjoint(column) @ (values @ column)).real.item() / trace.real
    return column if abs(missed) <= _PURE else None


def _eigensystem(name: str, values: Matrix) -> tuple[Array, Array]:
    if (skew := matrices.norm(values - matrices.adjoint(values))) > NORM_TOLERANCE:
        raise ValueError(
            f"{name} must be a state or a Hermitian operator, but differs from its adjoint by "
            f"{skew:.3g}. For the fidelity of a gate, use gatesolve."
        )
    if values.shape[0] > _MAX_MIXED_DIM:
        raise ValueError(
            f"{name} is no pure state and has dimension {values.shape[0]}, past the limit of "
            f"{_MAX_MIXED_DIM}"
        )
    return np.linalg.eigh(matrices.dense(values))


def over_time(
    name: str,
    given: Any,
    times: Array,
    args: dict[str, Any],
    read: Callable[[str, Any], Array],
    *,
    kets: bool,
) -> Array:
    """`read` of one value, or of one for each time, stacked; narrower ones get zero columns.

    `kets` says that a value may be a ket, so that a matrix could also be a list of them.
    """
    if callable(given) and not isinstance(given, qutip.Qobj):
        given = [_evaluate(name, given, t, args) for t in times.tolist()]
    elif not _is_series(given, len(times), kets):
        return read(name, given)[None]
    if len(given) != len(times):
        raise ValueError(f"{name} has {len(given)} entries, but tlist has {len(times)} times")
    values = [read(f"{name} at t = {t:.6g}", item) for t, item in zip(times, given, strict=True)]
    width = max(1, *(value.shape[1] for value in values))
    return np.array([np.pad(value, ((0, 0), (0, width - value.shape[1]))) for value in values])


def _evaluate(name: str, function: Any, t: float, args: dict[str, Any]) -> Any:
    try:
        return bind_args(function, args)(t)
    except Exception as error:
        raise ValueError(f"{name} could not be evaluated at t = {t:.6g}: {error!r}") from error


def _is_series(given: Any, count: int, kets: bool) -> bool:
    if not isinstance(given, list | tuple | np.ndarray) or not getattr(given, "ndim", 1):
        return False
    if any(isinstance(item, qutip.Qobj) or len(getattr(item, "shape", ())) == 2 for item in given):
        return True
    try:
        array = np.array(given, dtype=complex)
    except (TypeError, ValueError):
        return False
    if array.ndim != 2 or not kets or len(array) != count or array.shape[1] == 1:
        return array.ndim == 3
    # Of all operators between 0 and 1, only the identity has rows that are all normalised.
    normalised = bool(np.all(np.abs(np.linalg.norm(array, axis=1) - 1) <= NORM_TOLERANCE))
    return array.shape[1] != count or (normalised and not isinstance(given, np.ndarray))
