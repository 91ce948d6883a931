"""Read QuTiP's formats for time dependence into piecewise polynomials."""

import inspect
import io
import numbers
import pickle
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import qutip
from scipy.interpolate import BSpline, PPoly, make_interp_spline

from ... import _checks
from ..._types import Array
from ..coefficients import Coefficient
from ..fitting import Sampler, briefest_pulse, fit, scan_times
from ..operators import Term
from . import landmarks

# Evaluations in the first scan, in a second one if that saw no change, and at most.
FUNCTION_SCAN = (2**14, 2**18, 2**22)
OPERATOR_SCAN = (2**12, 2**15, 2**17)
MAX_OPERATOR_TERMS = 256
# A misfit counts as a missed pulse above this fraction of the area of the whole function.
_HIDDEN_AREA = 1e-8
_ARRAY_COEFFICIENT = type(qutip.coefficient(np.arange(2.0), tlist=np.arange(2.0)))


def read_coefficient(name: str, given: Any, times: Array, args: dict[str, Any]) -> Coefficient:
    """Convert a function, string, array, spline or QuTiP coefficient."""
    if isinstance(given, list | tuple | np.ndarray):
        given = _spline(name, given, times)
    if isinstance(given, BSpline):
        real, imaginary = (
            PPoly.from_spline((given.t, part, given.k)) for part in (given.c.real, given.c.imag)
        )
        given = PPoly(real.c + 1j * imaginary.c, real.x)
    if isinstance(given, PPoly):
        if given.c.ndim != 2 or not np.isfinite(given.c).all():
            raise ValueError(f"{name} must be a finite, scalar-valued polynomial")
        return Coefficient.from_window(given, times[0], times[-1])
    # QuTiP reads a function's signature, which ufuncs lack in older NumPy.
    readable = (lambda t: given(t)) if isinstance(given, np.ufunc) else given
    try:
        function = qutip.coefficient(readable, args=args)
    except Exception as error:
        raise TypeError(
            f"{name} is not a coefficient that QuTiP can evaluate: {error!r}"
        ) from error
    return _fit_function(name, function, times)


def _spline(name: str, given: Any, times: Array) -> BSpline:
    """The cubic spline through the values, which is what an array means to `sesolve`."""
    values = np.asarray(given)
    if values.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got dtype {values.dtype}")
    if values.shape != times.shape:
        raise ValueError(f"{name} has shape {values.shape}, but tlist has {len(times)} times")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return make_interp_spline(times, values.astype(complex), k=min(3, len(times) - 1))


def _fit_function(name: str, function: Any, times: Array) -> Coefficient:
    def sample(at: Array) -> Array:
        try:
            values = np.fromiter(map(function, at.tolist()), complex, len(at))
        except Exception as error:
            raise ValueError(f"{name} could not be evaluated: {error!r}") from error
        _require_finite(name, at, np.isfinite(values))
        return values[:, None]

    axes = _stored_axes(function)
    for axis in axes:
        _require_readable(name, axis)
    knots = np.unique(np.concatenate([np.empty(0), *axes]))
    if isinstance(function, _ARRAY_COEFFICIENT) and len(knots):
        ends = times[[0, -1]]
        return replace(fit(name, sample, ends, sample(ends), knots)[0], fitted=False)
    (coefficient,), _ = _scan_and_fit(name, sample, function, times, knots, FUNCTION_SCAN)
    if coefficient.peak == 0:
        _checks.warn(
            f"{name} is zero at all {FUNCTION_SCAN[1]} times where it was evaluated. If it holds "
            "a pulse too short to be seen that way, put a time within the pulse in tlist."
        )
    return coefficient


def _scan_and_fit(
    name: str, sample: Sampler, given: Any, times: Array, knots: Array, counts: tuple[int, int, int]
) -> tuple[list[Coefficient], bool]:
    """Scan until the points lie closer than the briefest pulse. Also say if it was constant."""
    count, deep, most = counts
    duration, hidden = times[-1] - times[0], np.empty(0)
    while True:
        scan = scan_times(times, count, hidden)
        values = sample(scan)
        flat = bool(np.all(values == values[0]))
        if flat and count < deep:
            count = deep
            continue
        coefficients = fit(name, sample, scan, values, knots if len(knots) else None)
        if not len(hidden) and len(hidden := _hidden(sample, given, coefficients, times)):
            continue
        widths = (briefest_pulse(c, duration / count, knots - times[0]) for c in coefficients)
        briefest = min(widths, default=np.inf)
        if briefest == np.inf:
            return coefficients, flat
        if 1.5 * duration / briefest > most:
            _checks.warn(
                f"{name} has a pulse of width {briefest:.2g}, too brief to search the whole run "
                "for. Others like it are missed unless tlist has a time within each. To be sure "
                "of them all, pass a QobjEvo of arrays."
            )
            return coefficients, flat
        count = int(1.5 * duration / briefest) + 1


def _hidden(sample: Sampler, given: Any, fitted: list[Coefficient], times: Array) -> Array:
    """Times near the function's landmarks where it has a pulse that the fit lacks."""
    probes, distances = landmarks.probes(given, times[0], times[-1])
    misfit = sample(probes)
    for column, coefficient in zip(misfit.T, fitted, strict=False):
        column -= coefficient(probes - times[0])
    # By area, since rounding can be large in a sliver beside a point such as x = 0 of sin(x)/x.
    areas = np.abs(misfit).max(axis=1, initial=0.0) * distances
    return probes[areas > _HIDDEN_AREA * sum(coefficient.area for coefficient in fitted)]


def _stored_axes(function: Any) -> list[Array]:
    """The time axes held by a QuTiP array coefficient, or by sums and products of them.

    QuTiP has no accessor for these, so they are collected as the object pickles itself. They
    only tell the fit where to start; the values always come from calling the coefficient.
    """
    found = []

    class Collector(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if isinstance(item, np.ndarray):
                if item.ndim == 1 and item.dtype == float and np.all(np.diff(item) > 0):
                    found.append(item)
                return 0
            own = type(item).__module__.startswith("qutip")
            plain = isinstance(item, tuple | str | numbers.Number)
            return None if own or plain or _is_qutip_callable(item) else 0

    try:
        Collector(io.BytesIO()).dump(function)
    except (pickle.PicklingError, TypeError, AttributeError):
        return []
    return found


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


def _is_qutip_callable(item: Any) -> bool:
    return callable(item) and str(getattr(item, "__module__", "")).startswith("qutip")


def _require_finite(name: str, times: Array, finite: Array) -> None:
    if not finite.all():
        raise ValueError(f"{name} is NaN or infinite at t = {times[~finite][0]:.6g}")


def bind_args(function: Any, args: dict[str, Any]) -> Callable[[float], Any]:
    """Bind by QuTiP's rules: `f(t, args)` gets the dictionary, and `f(t, w)` its entries."""
    if isinstance(function, qutip.QobjEvo):
        return qutip.QobjEvo(function, args=args, compress=False)
    parameters = inspect.signature(function).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    style = qutip.settings.core["function_coefficient_style"]
    if style == "dict" or (style == "auto" and list(parameters) == ["t", "args"] and not takes_any):
        return lambda t: function(t, args)
    named = {key: value for key, value in args.items() if takes_any or key in parameters}
    return lambda t: function(t, **named)


def read_operator_function(
    name: str, function: Callable[[float], Array], given: Any, times: Array
) -> list[Term]:
    """Expand a function in a basis of the matrices that it returns. It wraps `given`."""
    shape = function(times[0]).shape
    basis = np.empty((0, shape[0] * shape[1]), dtype=complex)

    def expand(t: float) -> Array:
        nonlocal basis
        matrix = function(t)
        if matrix.shape != shape:
            raise ValueError(f"{name} changes shape from {shape} to {matrix.shape} at t = {t:.6g}")
        flat = matrix.ravel()
        size = np.linalg.norm(flat)
        _require_finite(name, np.array([t]), np.isfinite([size]))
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
        values = np.zeros((len(at), len(basis)), dtype=complex)
        for row, weights in zip(values, rows, strict=True):
            row[: len(weights)] = weights
        return values

    coefficients, flat = _scan_and_fit(name, sample, given, times, np.empty(0), OPERATOR_SCAN)
    if flat:
        _checks.warn(
            f"{name} is a function, yet it is the same at all {OPERATOR_SCAN[1]} times where it "
            "was evaluated. If it is constant, pass the operator itself. If it holds a pulse too "
            "short to be seen that way, put a time within the pulse in tlist."
        )
    # The search for hidden pulses can add matrices of negligible weight after the last fit.
    rows = basis[: len(coefficients)]
    return [(row.reshape(shape), c) for row, c in zip(rows, coefficients, strict=True)]
