"""Each noise source's share: its mean infidelity when it acts alone, over the sum of these."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...methods.lindblad.lindblad import mean_fidelity
from ...methods.table import solve
from ...methods.weak.response import MAX_DIM
from ...pulses.model.noisy_program import NoisyProgram
from ...results.result import FidelityResult

# First order stands in for separate runs if it explains the sampled mean this well.
_AGREEMENT, _STANDARD_ERRORS = 0.02, 3
ROUGH = "rough first order"


def shares(
    model: NoisyProgram, result: FidelityResult, options: Mapping[str, Any]
) -> tuple[dict[str, float], str]:
    """The shares at the end, and how they were found. May raise BaselineUnavailable."""
    names = [source.name for source in model.sources]
    names += ["relaxation"] * bool(model.c_ops) + ["zz"] * bool(model.zz)
    alone, method = [result.infidelity[-1]] * len(names), "separate runs"
    if len(names) > 1:
        fixed = _deterministic_parts(model, result)
        alone, method = _sources_alone(model, result, options, sum(fixed))
        alone += fixed
    total = sum(alone) or 1.0
    return {name: float(value / total) for name, value in zip(names, alone, strict=True)}, method


def _deterministic_parts(model: NoisyProgram, result: FidelityResult) -> list[float]:
    """The infidelity from T1 and T2 alone, and from `zz` alone, for those that are present."""
    if model.c_ops and model.zz:
        relaxation = 1 - mean_fidelity(model.problem([], model.c_ops, zz=False))[-1]
        return [relaxation, solve(model.problem([], []), "auto").infidelity[-1]]
    return [result.floor[-1]] if (model.c_ops or model.zz) and result.floor is not None else []


def _sources_alone(
    model: NoisyProgram, result: FidelityResult, options: Mapping[str, Any], floor: float
) -> tuple[list[float], str]:
    mean = result.infidelity[-1]
    # Above a low floor a source adds what it would cost alone.
    if result.shares is not None and floor <= _AGREEMENT and not model.zz:
        return list(np.maximum(result.shares[:, -1] * (mean - floor), 0)), "first order"
    cheap = result.method == "exact" or not model.sources
    small = model.dynamics.register.dim <= MAX_DIM
    if not cheap and (small or model.large) and model.first_order is not None:
        alone = list(model.first_order.means[:, -1])
        allowed = _AGREEMENT * mean + _STANDARD_ERRORS * result.stderr[-1]
        if (result.method == "weak" and sum(alone) <= _AGREEMENT) or abs(
            sum(alone) + floor - mean
        ) <= allowed:
            return alone, "first order"
        if model.large:
            # A run for each source would take many times as long as the estimate.
            return alone, ROUGH
    sampling = {name: value for name, value in options.items() if name != "method"}
    problems = (model.problem([source], [], zz=False) for source in model.sources)
    return [solve(each, "auto", **sampling).infidelity[-1] for each in problems], "separate runs"
