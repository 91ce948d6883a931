"""`correlated`: partly correlated noise, as the independent sources that every method takes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from ..._arguments import NoiseSource, OperatorLike
from ...noise.processes.base import NoiseProcess
from ...noise.processes.correlation import mixing_weights
from .forms import is_matrix, is_term, is_term_list
from .validation import finite_copy


def correlated(
    operators: Sequence[OperatorLike], process: NoiseProcess, correlation: ArrayLike
) -> list[NoiseSource]:
    """A list for `noise_ops` in which each operator sees `process`, correlated with the others.

    The fields obey ⟨b_i(t) b_j(s)⟩ = C_ij ⟨b(t) b(s)⟩. The list holds independent sources: entry k
    acts on Σ_i (√C)_ki S_i, which is mostly operator k. Shares refer to these entries, so they
    add up to 1, and what two operators cause together is split between them.

    Noise that is not Gaussian takes only correlations of 0 and ±1, and gives one entry for each
    group of operators that share a source.

    Args:
        operators: The Hermitian operators S_i, each in any form that `noise_ops` takes.
        process: The noise that each of them sees.
        correlation: The matrix C: symmetric and positive semidefinite, with ones on its diagonal.
            One number stands for the same correlation between every pair.

    Examples:
        >>> import qutip, qfid_plugin as qf
        >>> Z, one = qutip.sigmaz(), qutip.qeye(2)
        >>> noise = qf.correlated([Z & one, one & Z], qf.OUFieldNoise(0.15, 2.0), 0.6)
        >>> print(f"{qf.fidsolve(0 * Z & one, qutip.bell_state(), [0, 3], noise).mean[-1]:.6f}")
        0.717362
    """
    if not isinstance(operators, list | tuple) or not operators:
        raise TypeError(f"operators must be a non-empty list, got {type(operators).__name__}")
    if not isinstance(process, NoiseProcess):
        raise TypeError(
            "process must be a noise process such as OUFieldNoise(sigma, tau), "
            f"got {type(process).__name__}"
        )
    weights = mixing_weights(process, correlation, len(operators), "correlation")
    terms = [_terms(f"operators[{i}]", operator) for i, operator in enumerate(operators)]
    return [(_weighted_sum(row, terms), process) for row in weights]


def _terms(name: str, operator: Any) -> list[Any]:
    """The operator as `[matrix, coefficient]` terms and functions that return operators."""
    if isinstance(operator, qutip.QobjEvo):
        if "feedback" in repr(operator):
            raise ValueError(f"{name} uses solver feedback, which has no noiseless reference")
        items = operator.to_list()
        if not all(is_matrix(item) or is_term(item) for item in items):
            return [operator]
    else:
        items = operator if is_term_list(operator) else [operator]
    terms: list[Any] = []
    for item in items:
        if callable(item) and not isinstance(item, qutip.Qobj):
            terms.append(item)
        else:
            matrix, coefficient = item if is_term(item) else (item, 1.0)
            if not isinstance(matrix, qutip.Qobj):
                matrix = finite_copy(name, matrix)
            terms.append([matrix, coefficient])
    return terms


def _weighted_sum(weights: Sequence[float], operators: list[list[Any]]) -> Any:
    """In QuTiP's list format, or as one Qobj if that is all it takes."""
    terms: list[Any] = [
        [float(weight) * term[0], term[1]] if isinstance(term, list) else _scaled(weight, term)
        for weight, operator in zip(weights, operators, strict=True)
        for term in operator
        if weight
    ]
    constants = [term[0] * term[1] for term in terms if _is_constant_qobj(term)]
    if len(constants) == len(terms) and all(c.dims == constants[0].dims for c in constants):
        return sum(constants[1:], constants[0])
    return terms


def _is_constant_qobj(term: Any) -> bool:
    return isinstance(term, list) and isinstance(term[0], qutip.Qobj) and isinstance(term[1], float)


def _scaled(weight: float, function: Callable[..., Any]) -> Callable[..., Any]:
    if isinstance(function, qutip.QobjEvo):
        return float(weight) * function

    # The signature is kept, since it decides how `args` are passed.
    @functools.wraps(function)
    def scaled(*args: Any, **kwargs: Any) -> Any:
        value = function(*args, **kwargs)
        return float(weight) * (np.asarray(value) if isinstance(value, list | tuple) else value)

    return scaled
