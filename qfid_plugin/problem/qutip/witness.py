"""Compare what was read with QuTiP's own evaluation of what the user gave.

Reading an operator fits its coefficients and merges its terms. Every method then trusts the
outcome, so no two of them could reveal a fault in it. The witness shares none of that code. It
looks at one new time on each piece of the grid common to all the operator's coefficients.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import qutip
from scipy.interpolate import BSpline, PPoly

from ..._types import Array
from ...numerics import matrices
from ...numerics.batching import batches
from ...numerics.matrices import Matrix
from ..grid import time_resolution
from ..operators import Operator
from .function_scan import GIVE_BREAKPOINTS, UNDEFINED
from .time_dependence import as_array, bind_args

# Where in each piece to look. No fit and no scan uses this irrational fraction.
_PLACE = 1 / np.e
# The mismatch that is an error, as a fraction of ∫‖A‖dt of the terms that depend on time.
_MISMATCH = 1e-7


class Witness:
    """Checks the operators of one call.

    Attributes:
        seen: Each of the user's coefficients and functions, with the times at which it was checked.
    """

    def __init__(self, times: Array, args: dict[str, Any]) -> None:
        self._times, self._args = times, args
        self.seen: list[tuple[Any, Array]] = []

    def checked(
        self,
        name: str,
        operator: Operator,
        knots: Array,
        constant: Matrix,
        products: Sequence[tuple[Matrix, Any]],
        functions: Sequence[Any],
    ) -> Operator:
        """`operator` with its measured deviation, or a ValueError if that is more than rounding.

        The user gave `constant`, the `(matrix, coefficient)` pairs `products`, and `functions`
        that return operators. `knots` bound the pieces, in elapsed time.
        """
        start, resolution = self._times[0], time_resolution(self._times)
        # Which side of a pulse edge a sliver lies on is a matter of rounding.
        wide = np.diff(knots) > resolution
        widths = np.diff(knots)[wide]
        times = start + (knots[:-1][wide] + _PLACE * widths)
        self.seen += [(given, times) for given in (*functions, *(c for _, c in products))]
        ours = operator.values(times - start)
        with np.errstate(all="ignore"):
            theirs = [self._coefficient(given, times) for _, given in products]
            weights = np.column_stack([ours, -np.ones(len(times)), *(-c for c in theirs)])
            parts = [*operator.parts, constant, *(matrix for matrix, _ in products)]
            if functions:
                misfits = self._misfits(weights, parts, functions, times)
            else:
                misfits = np.linalg.norm(weights @ matrices.coordinates(parts), axis=1)
        # The function is undefined there, and was filled in.
        misfits[~np.isfinite(misfits)] = 0
        deviation = float(misfits @ widths)
        norms = [matrices.frobenius(part) for part in operator.as_read.parts]
        sizes = np.abs(operator.as_read.values(times - start)) * norms
        allowed = _MISMATCH * sizes[:, 1:].sum(axis=1) @ widths + 1e-13 * norms[0] * knots[-1]
        if deviation > allowed + resolution * np.abs(np.diff(sizes, axis=0)).sum():
            worst = np.argmax(misfits * widths)
            raise ValueError(
                f"{name} could not be read faithfully: at t = {times[worst]:.9g} it differs by "
                f"{misfits[worst]:.3g} from what QuTiP makes of it. A function must give the same "
                f"value whenever it is called. If it has a brief pulse there, {GIVE_BREAKPOINTS}."
            )
        return replace(operator, deviation=deviation)

    def _coefficient(self, given: Any, times: Array) -> Array:
        if isinstance(given, BSpline | PPoly):
            # QuTiP holds a spline's end values. It would misread knots in seconds as even ones.
            knots = given.x if isinstance(given, PPoly) else given.t
            return given(np.clip(times, knots.min(), knots.max()), extrapolate=True)
        if isinstance(given, list | tuple | np.ndarray):
            start, unit = self._times[0], np.diff(self._times).min()
            array = np.array(given, dtype=complex)
            function = qutip.coefficient(array, tlist=(self._times - start) / unit)
            times = (times - start) / unit
        else:
            function = self._bound(given)
        return np.array(_values(function, times), dtype=complex)

    def _bound(self, given: Any) -> Callable[[float], Any]:
        if isinstance(given, qutip.Coefficient):
            return given.replace_arguments(self._args)
        if self._args or not callable(given):
            # QuTiP tries a function at t = 0, where it may be undefined, and warns of f(t, args).
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                return qutip.coefficient(given, args=self._args)
        return bind_args(given, self._args)

    def _misfits(
        self, weights: Array, parts: list[Matrix], functions: Sequence[Any], times: Array
    ) -> Array:
        stack = np.array([matrices.dense(part) for part in parts])
        misfits = np.empty(len(times))
        for batch in batches(len(times), stack[0].size):
            difference = np.tensordot(weights[batch], stack, axes=1)
            for function in functions:
                values = _values(bind_args(function, self._args), times[batch])
                difference -= [np.broadcast_to(as_array(v), stack[0].shape) for v in values]
            misfits[batch] = np.sqrt(matrices.squared_norm(difference))
        return misfits


def _values(function: Callable[[float], Any], times: Array) -> list[Any]:
    """NaN stands for a value at which the function is undefined."""
    values = []
    for t in times.tolist():
        try:
            values.append(function(t))
        except UNDEFINED:
            values.append(np.nan)
    return values
