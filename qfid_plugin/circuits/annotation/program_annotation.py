"""The annotation of a program that is solved at the pulse level, and the entries that all share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ... import _checks
from ..._types import Array
from ..._version import __version__
from ...problem.measure import overlap_infidelity
from ...pulses.model.noisy_program import NoisyProgram, check_options, warn_and_keep
from ...pulses.program.program import PulseProgram, Span
from ...results.baseline import BaselineUnavailable
from ...results.distribution import probabilities
from ...results.result import FidelityResult, baseline_of
from ...solvers.fidsolve import gatesolve
from ..estimation.logical_order import Embedding
from .control_shares import ROUGH, shares

VERSION = 1
_SAMPLING_METHODS = ("sampled", "clifford", "statevector")
_SMALL_LOSSY_DIM = 8
QUANTILES = (0.01, 0.05, 0.5, 0.95)


def annotation(
    model: NoisyProgram,
    target: Any,
    quantiles: Sequence[float],
    options: Mapping[str, Any],
    embedding: Embedding | None = None,
) -> dict[str, Any]:
    check_options(options)
    dynamics, warnings = model.dynamics, list(model.warnings)
    levels = np.ravel(probabilities("quantiles", quantiles))
    embedding = embedding or Embedding.of_all(len(dynamics.qubits))
    distance = None if target is None else _target_infidelity(model, target, embedding, warnings)
    if dynamics.duration:
        # With losses, each further output time costs second order a pass through the program.
        costly = bool(model.c_ops) and dynamics.register.dim > _SMALL_LOSSY_DIM
        result = model.solve(costly, **options)
    else:
        # Frame changes alone take no time, so no noise acts on them.
        result = gatesolve(np.zeros((2, 2)), [0, 1], [], subspace=[0, 1])
    lindblad, lindblad_error = _first_order_lindblad(model, result)
    assert result.leakage is not None
    return {
        **result_figures(result, levels, warnings, lindblad),
        "quantity": "gate" if model.initial is None else "state",
        "lindblad_method": "first order" if lindblad_error else "master equation",
        "lindblad_error": lindblad_error,
        "leakage": float(result.leakage[-1]),
        "target_infidelity": distance,
        **_shares(model, result, options, warnings),
        "unused_noise": model.unused,
        "instructions": _breakdown(model, result),
        "duration": dynamics.duration,
        "qubits": list(dynamics.qubits),
        "levels": dynamics.register.dims[::-1],
        "envelope": dynamics.device.envelope,
        "frame": _frame(model),
        "warnings": warnings,
    }


def result_figures(
    result: FidelityResult, levels: Array, warnings: list[str], lindblad: float | None = None
) -> dict[str, Any]:
    """The entries that come from the result alone. `lindblad` stands in for its baseline."""
    baseline = baseline_of(result)
    if lindblad is None:
        if isinstance(solved := baseline.resolved(), str):
            warn_and_keep(warnings, f"The annotation has no Lindblad figure. {solved}")
        else:
            lindblad = float(solved[-1])
    values = result.distribution().ppf(levels).tolist()
    return {
        "version": VERSION,
        "library_version": __version__,
        "quantity": result.quantity,
        "mean": float(result.mean[-1]),
        "infidelity": float(result.infidelity[-1]),
        "std": float(result.std[-1]),
        "quantiles": dict(zip(map(repr, levels.tolist()), values, strict=True)),
        "lindblad": lindblad,
        "lindblad_by_convention": baseline.conventional,
        "lindblad_note": baseline.note,
        "method": result.method,
        "reason": result.reason,
        "error": float(result.error),
        "stderr": float(result.stderr[-1]),
        # Asking an analytic result for this would make it sample.
        "ntraj": result.ntraj if result.method in _SAMPLING_METHODS else None,
    }


def shares_entry(shares: Mapping[str, float], method: str | None) -> dict[str, Any]:
    return {"shares": dict(shares), "shares_method": method}


def instruction_entry(span: Span, change: float, stderr: float) -> dict[str, Any]:
    place = span._asdict() | {"channels": list(span.channels)}
    return place | {"infidelity_change": change, "stderr": stderr}


def _first_order_lindblad(
    model: NoisyProgram, result: FidelityResult
) -> tuple[float | None, float]:
    """A large circuit's Lindblad mean fidelity and its absolute error; otherwise None and 0."""
    plain = model.large and model.dynamics.duration and not (model.c_ops or model.zz)
    if not plain or model.first_order is None:
        return None, 0.0
    loss = model.first_order.white
    # exp(−x) is the limit of many weak channels. A single dephasing one lies x² above it.
    return float(np.exp(-loss)), min(loss**2, float(-np.expm1(-loss)))


def _frame(model: NoisyProgram) -> dict[str, Any]:
    dynamics, device = model.dynamics, model.dynamics.device
    return {
        "approximation": "rotating wave",
        "basis": device.basis,
        "phase_sign": device.phase_sign,
        "carriers": [device._channels[f"d{qubit}"].carrier for qubit in dynamics.qubits],
        "final_phases": dynamics.frame_phases,
        "phase_noise_error": model.frame_error,
    }


def _shares(
    model: NoisyProgram, result: FidelityResult, options: Mapping[str, Any], warnings: list[str]
) -> dict[str, Any]:
    if not model.dynamics.duration:
        return shares_entry({}, None)
    try:
        found, method = shares(model, result, options)
    except BaselineUnavailable as error:
        message = f"The annotation has no shares: that of T1 and T2 is unknown. {error}"
        warn_and_keep(warnings, message)
        return shares_entry({}, None)
    if method == ROUGH and model.first_order is not None:
        warn_and_keep(
            warnings,
            "The shares are rough: they are of first order, which gives a mean infidelity of "
            f"{model.first_order.means[:, -1].sum():.3g} against {result.infidelity[-1]:.3g}.",
        )
    return shares_entry(found, method)


def _breakdown(model: NoisyProgram, result: FidelityResult) -> list[dict[str, Any]]:
    """How much the mean infidelity changed while each instruction ran."""
    rows, infidelity = [], result.infidelity
    if model.dynamics.duration and len(infidelity) < len(model.output_samples):
        assert model.first_order is not None
        infidelity = model.first_order.means.sum(axis=0) + model.floor_over_time()
    for span in _with_gaps(model.dynamics.program):
        first, last = np.searchsorted(model.output_samples, [span.start, span.stop])
        stderr = 0.0
        if result.method == "sampled" and result.samples is not None:
            changes = result.samples[:, last] - result.samples[:, first]
            stderr = float(changes.std(ddof=1) / np.sqrt(len(changes)))
        change = float(infidelity[last] - infidelity[first])
        rows.append(instruction_entry(span, change, stderr))
    return rows


def _with_gaps(program: PulseProgram) -> list[Span]:
    spans, covered = [], 0
    for span in sorted(program.spans, key=lambda span: span.start):
        if span.start > covered:
            spans.append(Span("idle", covered, span.start))
        spans.append(span)
        covered = max(covered, span.stop)
    return spans + [Span("idle", covered, program.duration)] * (covered < program.duration)


def _target_infidelity(
    model: NoisyProgram, target: Any, embedding: Embedding, warnings: list[str]
) -> float:
    """1 − F between the noiseless program and an ideal gate, on `psi0` if there is one."""
    register, actual = model.dynamics.register, model.dynamics.columns
    basis = np.eye(register.dim)[:, register.computational]
    ideal = basis[:, embedding.outputs] @ embedding.read(target)
    start = np.eye(len(embedding.inputs))
    if model.initial is not None:
        start = basis[:, embedding.inputs].T @ model.initial
        if abs(np.linalg.norm(start) - 1) > 1e-9:
            raise ValueError("target acts on computational states, and psi0 lies outside them")

    def distance(columns: Array) -> float:
        return overlap_infidelity(columns[:, embedding.inputs] @ start, ideal @ start)

    parity = (-1.0) ** np.sum(list(register.levels.values()), axis=0)
    mirrored = distance(parity[:, None] * actual.conj() * parity[register.computational])
    if distance(actual) > 10 * mirrored + 1e-3:
        warnings.append(
            f"The program is {distance(actual):.2g} from target in infidelity, but would be "
            f"{mirrored:.2g} from it on a Device with phase_sign="
            f"{-model.dynamics.device.phase_sign:+d}. Circuits use +1."
        )
        _checks.warn(warnings[-1])
    return distance(actual)
