"""Checks of a solver's plain arguments: times, matrices, states and noise pairs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import qutip
import scipy.sparse

from ... import _checks
from ..._types import Array
from ...noise.processes.base import GaussianNoise, NoiseProcess, check_paths
from ...numerics import matrices
from ...numerics.matrices import Matrix

# Loose enough for amplitudes typed to seven digits; states are then normalised exactly.
NORM_TOLERANCE = 1e-6


def check_process(name: str, process: Any, times: Array) -> None:
    """Catch a recording that is too short, or a user's own process that cannot be right."""
    if not isinstance(process, NoiseProcess):
        raise TypeError(
            f"{name} needs a noise process such as WhiteNoise(gamma), got {type(process).__name__}"
        )
    if not isinstance(process, GaussianNoise):
        check_paths(process, float(times[-1] - times[0]))
        return
    variance = np.asarray(process.variance(times - times[0]))
    label = f"{name}: the variance of {type(process).__name__}"
    if (
        variance.shape != times.shape
        or np.iscomplexobj(variance)
        or not np.isfinite(variance).all()
    ):
        raise ValueError(f"{label} must be one finite real number for each time")
    rounding = 1e-9 * np.abs(variance).max()
    if variance.min() < -rounding or variance[0] > rounding:
        raise ValueError(f"{label} is Var(X_t − X_0): it must start at 0 and not be negative")


def read_times(tlist: Any) -> Array:
    times = _checks.real_array("tlist", tlist)
    if times.ndim != 1 or len(times) < 2:
        raise ValueError(f"tlist must list at least two times, got shape {times.shape}")
    stalled = np.flatnonzero(np.diff(times - times[0]) <= 0)
    if len(stalled):
        i = stalled[0]
        raise ValueError(
            f"tlist must be strictly increasing, but tlist[{i + 1}] = {times[i + 1]} "
            f"follows {times[i]}"
        )
    return times


def read_subspace(subspace: Any, dim: int) -> Array:
    try:
        indices = np.array(subspace)
    except ValueError:
        indices = np.array(None)
    if indices.ndim != 1 or not len(indices) or indices.dtype.kind not in "iu":
        raise TypeError(f"subspace must be a list of basis indices, got {subspace!r}")
    if indices.min() < 0 or indices.max() >= dim or len(set(indices.tolist())) < len(indices):
        raise ValueError(f"subspace must hold distinct indices below {dim}, got {indices.tolist()}")
    return indices


def read_breakpoints(breakpoints: Any, times: Array) -> Array:
    """Those within the run, sorted. A pulse sequence may list more than a short run covers."""
    marks = np.atleast_1d(
        _checks.real_array("breakpoints", () if breakpoints is None else breakpoints)
    )
    slack = 1e-9 * (times[-1] - times[0])
    inside = (marks >= times[0] - slack) & (marks <= times[-1] + slack)
    if marks.size and not inside.any():
        raise ValueError(
            f"breakpoints run from {marks.min():.6g} to {marks.max():.6g}, and none is within "
            f"tlist, which runs from {times[0]:.6g} to {times[-1]:.6g}. They are times as in tlist."
        )
    return np.unique(marks[inside])


def read_args(args: Any) -> dict[str, Any]:
    if args is None:
        return {}
    if not isinstance(args, Mapping):
        raise TypeError(f"args must be a dictionary, got {type(args).__name__}")
    if args.get("_step_func_coeff"):
        raise ValueError(
            'args["_step_func_coeff"] belongs to QuTiP 4, and arrays are now cubic splines. For '
            "step functions, leave it out and pass qutip.QobjEvo(H, tlist=tlist, order=0) as H."
        )
    for key, value in args.items():
        if type(value).__module__.startswith("qutip") and "Feedback" in type(value).__name__:
            raise ValueError(f"args[{key!r}] is solver feedback, which has no noiseless reference")
    return dict(args)


def noise_pairs(noise_ops: Any) -> list[tuple[str, Any, Any]]:
    """Each source's name, operator and process. One pair may stand alone."""
    form = "noise_ops must be a list of (operator, process) pairs"
    if not isinstance(noise_ops, list | tuple):
        advice = " For no classical noise, pass []." if noise_ops is None else ""
        raise TypeError(f"{form}, got {type(noise_ops).__name__}.{advice}")
    if _is_single_pair(noise_ops):
        noise_ops = [noise_ops]
    for index, pair in enumerate(noise_ops):
        if not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise TypeError(f"{form}, but noise_ops[{index}] is not a pair.{_pair_advice(pair)}")
        if not isinstance(pair[1], NoiseProcess):
            raise TypeError(
                f"{form}, but noise_ops[{index}] ends in {type(pair[1]).__name__} instead of a "
                f"process. {_process_advice(*pair)}"
            )
    return [(f"noise_ops[{index}]", op, process) for index, (op, process) in enumerate(noise_ops)]


def _is_single_pair(items: Sequence[Any]) -> bool:
    """Whether `items` is meant as one (operator, process) pair, be the process right or wrong."""
    if any(isinstance(item, NoiseProcess) for item in items):
        return True
    if len(items) != 2 or isinstance(items[1], qutip.Qobj | qutip.QobjEvo):
        return False
    numeric_list = isinstance(items[1], list) and all(map(np.isscalar, items[1]))
    return numeric_list or not isinstance(items[1], list | tuple)


def _pair_advice(item: Any) -> str:
    if isinstance(item, list | tuple) and sum(isinstance(p, list | tuple) for p in item) > 1:
        return " To join lists of pairs, add them: correlated(...) + [(S, process)]."
    if isinstance(item, qutip.Qobj | qutip.QobjEvo | np.ndarray):
        return " Write (S, WhiteNoise(gamma)) for noise on S, or pass collapse operators as c_ops=."
    return ""


def _process_advice(operator: Any, given: Any) -> str:
    """What to write, for something that stands where a noise process should."""
    if isinstance(operator, NoiseProcess):
        return "The operator comes first."
    if isinstance(given, type):
        return f"Call it with its parameters, as in {given.__name__}(...)."
    if isinstance(operator, list | tuple) and any(isinstance(p, NoiseProcess) for p in operator):
        return "To join lists of pairs, add them: correlated(...) + [(S, process)]."
    if isinstance(given, list | tuple) and any(isinstance(p, NoiseProcess) for p in given):
        return "Add the processes that act on one operator: a + b."
    if isinstance(given, np.ndarray | list | tuple):
        return (
            'For paths of the noise, write RecordedNoise(times, paths, kind="field"); for a '
            'tabulated spectrum, SpectralNoise(frequencies, psd, convention="one-sided").'
        )
    if isinstance(given, qutip.BosonicEnvironment):
        return "For its spectrum, write SpectralNoise.from_environment(environment, w_min, w_max)."
    if isinstance(given, str) or (callable(given) and not isinstance(given, qutip.Qobj)):
        return (
            "For a spectrum, write SpectralNoise.from_function(psd, f_min, f_max, convention=...); "
            "for a time-dependent operator, ([S, coefficient], process)."
        )
    return (
        "Write WhiteNoise(gamma) for a Lindblad rate γ², or QuasiStaticNoise(sigma) for a field "
        "that is constant within each shot."
    )


def finite_copy(name: str, given: Any) -> Matrix:
    """A finite complex copy, sparse only if it is large."""
    if isinstance(given, qutip.Qobj):
        large = min(given.shape) > matrices.ALWAYS_DENSE and given.dtype is not qutip.data.Dense
        given = given.to("csr").data_as("csr_matrix") if large else given.full()
    if scipy.sparse.issparse(given) and min(given.shape) > matrices.ALWAYS_DENSE:
        values = scipy.sparse.csr_array(given, dtype=complex, copy=True)
        entries = values.data
    else:
        try:
            entries = values = np.array(matrices.dense(given))
        except (TypeError, ValueError):
            entries = values = np.array(None)
        if values.dtype.kind not in "iufc":
            raise TypeError(
                f"{name} must be a Qobj or an array of numbers, got {type(given).__name__}"
            )
    if not np.isfinite(entries).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return values.astype(complex, copy=False)
