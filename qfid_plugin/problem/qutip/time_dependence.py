"""Read QuTiP's formats for time dependence into piecewise polynomials."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import qutip
from scipy.interpolate import BSpline, PPoly, make_interp_spline

from ... import _checks
from ..._types import Array
from ...numerics.matrices import dense
from ..coefficients import Coefficient
from ..fitting import fit
from ..operators import Term
from .function_scan import GIVE_BREAKPOINTS, GuardedFunction, Timeline, fit_samples
from .introspection import stored_axes

# Evaluations in the first scan, in a second one if that saw no change, and at most.
FUNCTION_SCAN = (2**14, 2**18, 2**22)
OPERATOR_SCAN = (2**12, 2**15, 2**17)
MAX_OPERATOR_TERMS = 256
_ARRAY_COEFFICIENT = type(qutip.coefficient(np.arange(2.0), tlist=np.arange(2.0)))


def read_coefficient(
    name: str, given: Any, timeline: Timeline, args: dict[str, Any]
) -> Coefficient:
    """Convert a function, string, array, spline or QuTiP coefficient."""
    times = timeline.times
    if isinstance(given, list | tuple | np.ndarray):
        given = _spline(name, given, times)
    if isinstance(given, BSpline | PPoly) and given.extrapolate == "periodic":
        _check_periodic(name, given, times)
    if isinstance(given, BSpline):
        if given.c.ndim != 1:
            raise ValueError(f"{name} must be a scalar-valued spline")
        real, imaginary = (
            PPoly.from_spline((given.t, part, given.k)) for part in (given.c.real, given.c.imag)
        )
        given = PPoly(real.c + 1j * imaginary.c, real.x)
    if isinstance(given, PPoly):
        if given.c.ndim != 2 or not np.isfinite(given.c).all():
            raise ValueError(f"{name} must be a finite, scalar-valued polynomial")
        if given.x[0] > given.x[-1]:
            raise ValueError(f"{name} must have increasing breakpoints, which QuTiP also assumes")
        return Coefficient.from_window(given, times[0], times[-1])
    if callable(given) and not isinstance(given, qutip.Coefficient):
        # QuTiP would try the function at t = 0, where it need not be defined.
        return _fit_function(name, bind_args(given, args), timeline)
    try:
        with np.errstate(all="ignore"):
            function = qutip.coefficient(given, args=args)
            if args and isinstance(given, qutip.Coefficient):
                # QuTiP 5.1 leaves a ready-made coefficient with the arguments that it had.
                function = given.replace_arguments(args)
    except Exception as error:
        raise TypeError(
            f"{name} is not a coefficient that QuTiP can evaluate: {error.__cause__ or error!r}"
        ) from error
    return _fit_function(name, function, timeline)


def _check_periodic(name: str, spline: BSpline | PPoly, times: Array) -> None:
    start, stop = (
        spline.x[[0, -1]] if isinstance(spline, PPoly) else spline.t[[spline.k, -spline.k - 1]]
    )
    if max(start - times[0], times[-1] - stop) > 1e-9 * (stop - start):
        _checks.warn(
            f"{name} is a periodic spline, but as in QuTiP it does not repeat outside "
            f"[{start:.6g}, {stop:.6g}]. To repeat it, pass lambda t: float(spline(t)).",
            UserWarning,
        )


def _spline(name: str, given: Any, times: Array) -> BSpline:
    """The cubic spline through the values, which is what an array means to `sesolve`."""
    _checks.require_unmasked(name, given)
    values = as_array(given)
    if values.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got dtype {values.dtype}")
    if values.shape != times.shape:
        raise ValueError(f"{name} has shape {values.shape}, but tlist has {len(times)} times")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return make_interp_spline(times, values.astype(complex), k=min(3, len(times) - 1))


def _fit_function(name: str, function: Any, timeline: Timeline) -> Coefficient:
    guarded = GuardedFunction(name, function)

    def sample(at: Array) -> Array:
        try:
            return np.fromiter(map(function, at.tolist()), complex, len(at))[:, None]
        except Exception:
            # The guard costs as much as a simple function, so it is used only after a failure.
            values = [guarded(t) for t in at.tolist()]
        try:
            return np.fromiter(values, complex, len(at))[:, None]
        except (TypeError, ValueError):
            kinds = " or ".join(sorted({type(value).__name__ for value in values}))
            raise TypeError(f"{name} must return a number, but returns {kinds}") from None

    axes = stored_axes(function)
    for axis in axes:
        _require_readable(name, axis)
    knots = np.unique(np.concatenate([np.empty(0), *axes]))
    if isinstance(function, _ARRAY_COEFFICIENT) and len(knots):

        def finite_sample(at: Array) -> Array:
            if not (finite := np.isfinite(values := sample(at))).all():
                raise guarded.undefined(float(at[np.argmin(finite)]))
            return values

        ends = timeline.times[[0, -1]]
        return replace(fit(name, finite_sample, ends, finite_sample(ends), knots)[0], fitted=False)
    (coefficient,), _ = fit_samples(guarded, sample, timeline, knots, FUNCTION_SCAN)
    if coefficient.peak == 0:
        _checks.warn(
            f"{name} is zero at all {FUNCTION_SCAN[1]} times where it was evaluated. If it holds "
            f"a pulse too short to be seen that way, {GIVE_BREAKPOINTS}."
        )
    return coefficient


def _require_readable(name: str, axis: Array) -> None:
    """QuTiP 5.3 takes uneven times for even ones if their steps differ by less than 1e-8."""
    steps = np.diff(axis)
    if len(steps) < 2 or np.ptp(steps) <= 1e-6 * steps[0] or not np.allclose(steps[0], steps):
        return
    numbered = qutip.coefficient(np.arange(len(axis), dtype=float), tlist=axis, order=0)
    probes = (axis[:-1, None] + steps[:, None] * [0.001, 0.999]).ravel().tolist()
    if not all(
        t < axis[0] + len(axis) * steps[0] and numbered(t) == i // 2 for i, t in enumerate(probes)
    ):
        raise ValueError(
            f"{name} is an array on uneven times whose steps differ by less than 1e-8, which QuTiP "
            "misreads as even. Count time in a smaller unit, or give the term as "
            "[operator, scipy.interpolate.PPoly(values[None, :-1], times)] in a plain list."
        )


def bind_args(function: Any, args: dict[str, Any]) -> Callable[[float], Any]:
    """Bind by QuTiP's rules: `f(t, args)` gets the dictionary, and `f(t, w)` its entries."""
    if isinstance(function, qutip.QobjEvo):
        return qutip.QobjEvo(function, args=args, compress=False)
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:
        parameters = None
    if parameters is None or isinstance(function, np.ufunc):
        return function
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    style = qutip.settings.core["function_coefficient_style"]
    if style == "dict" or (style == "auto" and list(parameters) == ["t", "args"] and not takes_any):
        # A function of the time alone cannot take the dictionary, whatever the setting.
        only_time = [p.kind is p.VAR_POSITIONAL for p in parameters.values()] == [False]
        return function if only_time else lambda t: function(t, args)
    # The first parameter is the time, even if args has an entry of its name.
    time, *others = list(parameters) or [""]
    named = {k: v for k, v in args.items() if k != time and (takes_any or k in others)}
    return partial(function, **named) if named else function


def read_operator_function(
    name: str, function: Callable[[float], Any], check: Callable[[Any], Any], timeline: Timeline
) -> list[Term]:
    """Expand a function in a basis of the matrices that it returns. `check` sees one of them."""
    guarded = GuardedFunction(name, function)
    shape = check(_first_value(guarded, timeline.times)).shape
    basis = np.empty((0, shape[0] * shape[1]), dtype=complex)

    def expand(t: float) -> Array:
        nonlocal basis
        matrix = as_array(guarded(t))
        if matrix.dtype.kind not in "biufc":
            raise TypeError(f"{name} does not return a matrix of numbers at t = {t:.6g}")
        flat = matrix.ravel()
        size = np.linalg.norm(flat)
        if not np.isfinite(size):
            return np.array([np.nan])
        if matrix.shape != shape:
            raise ValueError(f"{name} changes shape from {shape} to {matrix.shape} at t = {t:.6g}")
        weights = basis.conj() @ flat
        rest = flat - weights @ basis
        if np.linalg.norm(rest) > 1e-13 * size > 1e-150:
            if len(basis) == MAX_OPERATOR_TERMS:
                raise ValueError(
                    f"{name} returns more than {MAX_OPERATOR_TERMS} independent matrices, which "
                    "is the limit. Give it as a list of [operator, coefficient] terms."
                )
            rest -= (basis.conj() @ rest) @ basis
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            weights = basis.conj() @ flat
        return weights

    def sample(at: Array) -> Array:
        rows = [expand(t) for t in at.tolist()]
        values = np.zeros((len(at), max(len(basis), 1)), dtype=complex)
        for row, weights in zip(values, rows, strict=True):
            row[: len(weights)] = weights
        return values

    coefficients, flat = fit_samples(guarded, sample, timeline, np.empty(0), OPERATOR_SCAN)
    if flat:
        _checks.warn(
            f"{name} is a function, yet it is the same at all {OPERATOR_SCAN[1]} times where it "
            "was evaluated. If it is constant, pass the operator itself. If it holds a pulse too "
            f"short to be seen that way, {GIVE_BREAKPOINTS}."
        )
    # The search for hidden pulses can add matrices of negligible weight after the last fit.
    return [(row.reshape(shape), c) for row, c in zip(basis, coefficients, strict=False)]


def as_array(value: Any) -> Array:
    """What is no array of numbers, such as a ragged list, gets the dtype object."""
    try:
        return value.full() if isinstance(value, qutip.Qobj) else np.asarray(dense(value))
    except (TypeError, ValueError):
        return np.array(None)


def _first_value(function: GuardedFunction, times: Array) -> Any:
    """The function's value at the start or, if it is undefined there, a little later."""
    for t in times[0], times[0] + (times[-1] - times[0]) / np.pi**4:
        with np.errstate(all="ignore"):
            value = function(float(t))
        entries = as_array(value)
        if entries.dtype.kind not in "fc" or np.isfinite(entries).all():
            return value
    raise function.undefined(float(times[0]))
