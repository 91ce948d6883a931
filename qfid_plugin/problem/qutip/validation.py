"""Checks of a solver's plain arguments: times, matrices, states and noise pairs."""

from typing import Any

import numpy as np
import qutip
import scipy.sparse

from ... import _checks
from ..._types import Array
from ...noise.base import NoiseProcess
from .. import matrices
from ..matrices import Matrix

# Loose enough for amplitudes typed to seven digits; states are then normalised exactly.
NORM_TOLERANCE = 1e-6


def check_process(name: str, process: Any, times: Array) -> None:
    """Catch a user's own process that cannot be a variance, before it reaches a formula."""
    if not isinstance(process, NoiseProcess):
        raise TypeError(
            f"{name} needs a noise process such as WhiteNoise(gamma), got {type(process).__name__}"
        )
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
    indices = np.array(subspace)
    if indices.ndim != 1 or not len(indices) or indices.dtype.kind not in "iu":
        raise TypeError(f"subspace must be a list of basis indices, got {subspace!r}")
    if indices.min() < 0 or indices.max() >= dim or len(set(indices.tolist())) < len(indices):
        raise ValueError(f"subspace must hold distinct indices below {dim}, got {indices.tolist()}")
    return indices


def noise_pairs(noise_ops: Any) -> list[tuple[str, Any, Any]]:
    form = "noise_ops must be a list of (operator, process) pairs"
    if not isinstance(noise_ops, list | tuple):
        raise TypeError(f"{form}, got {type(noise_ops).__name__}")
    if any(isinstance(item, NoiseProcess) for item in noise_ops):
        noise_ops = [noise_ops]
    for index, pair in enumerate(noise_ops):
        if not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise TypeError(f"{form}, but noise_ops[{index}] is not a pair")
        if not isinstance(pair[1], NoiseProcess):
            raise TypeError(
                f"{form}, but noise_ops[{index}] ends in {type(pair[1]).__name__} instead of a "
                "process such as WhiteNoise(gamma)"
            )
    return [(f"noise_ops[{index}]", op, process) for index, (op, process) in enumerate(noise_ops)]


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


def pure_state(name: str, rho: Matrix) -> Array:
    trace = rho.diagonal().sum()
    skew = matrices.norm(rho - matrices.adjoint(rho))
    purity = (abs(rho) ** 2).sum()
    if abs(trace - 1) > NORM_TOLERANCE or skew > NORM_TOLERANCE or purity > 1 + 3 * NORM_TOLERANCE:
        raise ValueError(
            f"{name} must be a state, but is an operator that is not a density matrix of trace 1 "
            f"(its trace is {trace:.6g}). For the fidelity of a gate, use gatesolve."
        )
    column = matrices.dense(rho[:, [int(np.argmax(rho.diagonal().real))]])
    column = column / np.linalg.norm(column)
    if 1 - (matrices.adjoint(column) @ (rho @ column)).real.item() / trace.real > 1e-10:
        raise ValueError(f"{name} must be a pure state, but is mixed: its purity is {purity:.12g}")
    return column
