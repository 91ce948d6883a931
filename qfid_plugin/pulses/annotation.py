"""The plain-JSON summary that `annotate` attaches to a program."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._types import Array
from .._version import __version__
from ..problem.measure import overlap_infidelity
from ..problem.qutip.argument_reader import Reader
from ..results.baseline import BaselineUnavailable
from ..results.distribution import probabilities
from ..results.result import FidelityResult, baseline_of
from ..solvers.fidsolve import gatesolve
from .control_shares import ROUGH, shares
from .noisy_program import NoisyProgram, as_array, check_options
from .program import PulseProgram, Span

VERSION = 1
QUANTILES = (0.01, 0.05, 0.5, 0.95)


def annotation(
    model: NoisyProgram, target: Any, quantiles: Sequence[float], options: Mapping[str, Any]
) -> dict[str, Any]:
    check_options(options)
    dynamics, warnings = model.dynamics, list(model.warnings)
    levels = np.ravel(probabilities("quantiles", quantiles)).tolist()
    distance = None if target is None else _target_infidelity(model, target, warnings)
    if dynamics.duration:
        result = model.solve(**options)
    else:
        # Frame changes alone take no time, so no noise acts on them.
        result = gatesolve(np.zeros((2, 2)), [0, 1], [], subspace=[0, 1])
    lindblad, lindblad_error = _lindblad(model, result)
    if isinstance(lindblad, str):
        warnings.append(f"The annotation has no Lindblad figure. {lindblad}")
        _checks.warn(warnings[-1], UserWarning)
    assert result.leakage is not None
    values = result.distribution().ppf(levels).tolist()
    return {
        "version": VERSION,
        "library_version": __version__,
        "quantity": "gate" if model.initial is None else "state",
        "mean": float(result.mean[-1]),
        "infidelity": float(result.infidelity[-1]),
        "std": float(result.std[-1]),
        "quantiles": dict(zip(map(repr, levels), values, strict=True)),
        "lindblad": None if isinstance(lindblad, str) else float(lindblad[-1]),
        "lindblad_method": "first order" if lindblad_error else "master equation",
        "lindblad_error": lindblad_error,
        "lindblad_by_convention": baseline_of(result).conventional,
        "leakage": float(result.leakage[-1]),
        "target_infidelity": distance,
        "method": result.method,
        "reason": result.reason,
        "error": float(result.error),
        "stderr": float(result.stderr[-1]),
        "ntraj": result.ntraj,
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


def _lindblad(model: NoisyProgram, result: FidelityResult) -> tuple[Array | str, float]:
    """The Lindblad mean fidelity or why there is none, and its absolute error if approximated."""
    if not (model.large and model.dynamics.duration):
        return baseline_of(result).resolved(), 0.0
    loss = model.first_order.white
    # exp(−x) is the limit of many weak channels. A single dephasing one lies x² above it.
    return np.exp([-loss]), min(loss**2, float(-np.expm1(-loss)))


def _frame(model: NoisyProgram) -> dict[str, Any]:
    dynamics, device = model.dynamics, model.dynamics.device
    return {
        "approximation": "rotating wave",
        "basis": device.basis,
        "phase_sign": device.phase_sign,
        "carriers": [device._channels[f"d{qubit}"].carrier for qubit in dynamics.qubits],
        "final_phases": dynamics.frame_phases,
        "phase_noise_error": max((source.error for source in model.sources), default=0.0),
    }


def _shares(
    model: NoisyProgram, result: FidelityResult, options: Mapping[str, Any], warnings: list[str]
) -> dict[str, Any]:
    found: tuple[Any, Any] = ({}, None)
    if model.dynamics.duration:
        try:
            found = shares(model, result, options)
        except BaselineUnavailable as error:
            warnings.append(f"The annotation has no shares: that of T1 and T2 is unknown. {error}")
            _checks.warn(warnings[-1], UserWarning)
    if found[1] == ROUGH:
        warnings.append(
            "The shares are rough: they are of first order, which gives a mean infidelity of "
            f"{model.first_order.means[:, -1].sum():.3g} against {result.infidelity[-1]:.3g}."
        )
        _checks.warn(warnings[-1], UserWarning)
    return {"shares": found[0], "shares_method": found[1]}


def _breakdown(model: NoisyProgram, result: FidelityResult) -> list[dict[str, Any]]:
    """How much the mean infidelity changed while each instruction ran."""
    rows, infidelity = [], result.infidelity
    if model.dynamics.duration and len(infidelity) < len(model.output_samples):
        infidelity = model.first_order.means.sum(axis=0)
    for span in _with_gaps(model.dynamics.program):
        first, last = np.searchsorted(model.output_samples, [span.start, span.stop])
        stderr = 0.0
        if result.samples is not None:
            changes = result.samples[:, last] - result.samples[:, first]
            stderr = float(changes.std(ddof=1) / np.sqrt(len(changes)))
        change = float(infidelity[last] - infidelity[first])
        place = span._asdict() | {"channels": list(span.channels)}
        rows.append(place | {"infidelity_change": change, "stderr": stderr})
    return rows


def _with_gaps(program: PulseProgram) -> list[Span]:
    spans, covered = [], 0
    for span in sorted(program.spans, key=lambda span: span.start):
        if span.start > covered:
            spans.append(Span("idle", covered, span.start))
        spans.append(span)
        covered = max(covered, span.stop)
    return spans + [Span("idle", covered, program.duration)] * (covered < program.duration)


def _target_infidelity(model: NoisyProgram, target: Any, warnings: list[str]) -> float:
    """1 − F between the noiseless program and an ideal gate, on `psi0` if there is one."""
    register, actual = model.dynamics.register, model.dynamics.columns
    basis = np.eye(register.dim)[:, register.computational]
    matrix = as_array(target)
    if np.shape(matrix) != (basis.shape[1],) * 2:
        raise ValueError(
            f"target must be a gate on the {len(register.qubits)} simulated qubits, a matrix of "
            f"side {basis.shape[1]}; got shape {np.shape(matrix)}"
        )
    ideal = Reader([0, 1]).gate("target", matrix, basis)
    start = np.eye(basis.shape[1])
    if model.initial is not None:
        start = basis.T @ model.initial
        if abs(np.linalg.norm(start) - 1) > 1e-9:
            raise ValueError("target acts on computational states, and psi0 lies outside them")

    def distance(columns: Array) -> float:
        return overlap_infidelity(columns @ start, ideal @ start)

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
