"""Each noise source's share: its mean infidelity when it acts alone, over the sum of these."""

from collections.abc import Mapping
from typing import Any

from ..methods.lindblad import mean_fidelity
from ..methods.table import solve
from ..methods.weak.response import MAX_DIM
from ..results.result import FidelityResult
from .noisy_program import NoisyProgram

# First order stands in for separate runs if it explains the sampled mean this well.
_AGREEMENT, _STANDARD_ERRORS = 0.02, 3
ROUGH = "rough first order"


def shares(
    model: NoisyProgram, result: FidelityResult, options: Mapping[str, Any]
) -> tuple[dict[str, float], str]:
    """The shares at the end, and how they were found. May raise BaselineUnavailable."""
    names = [source.name for source in model.sources] + ["relaxation"] * bool(model.c_ops)
    alone, method = _infidelities_alone(model, result, options, len(names))
    total = sum(alone) or 1.0
    return {name: float(value / total) for name, value in zip(names, alone, strict=True)}, method


def _infidelities_alone(
    model: NoisyProgram, result: FidelityResult, options: Mapping[str, Any], count: int
) -> tuple[list[float], str]:
    mean = result.infidelity[-1]
    if count <= 1:
        return [mean] * count, "separate runs"
    if result.shares is not None:
        return list(result.shares[:, -1]), "first order"
    relaxation = [1 - mean_fidelity(model.problem([], model.c_ops))[-1]] if model.c_ops else []
    if result.method == "sampled" and model.dynamics.register.dim <= MAX_DIM:
        alone = list(model.first_order.means[:, -1]) + relaxation
        if abs(sum(alone) - mean) <= _AGREEMENT * mean + _STANDARD_ERRORS * result.stderr[-1]:
            return alone, "first order"
    if model.large and result.method == "sampled":
        # A run for each of a large circuit's sources would take many times as long as the estimate.
        return list(model.first_order.means[:, -1]), ROUGH
    sampling = {name: value for name, value in options.items() if name != "method"}
    runs = (solve(model.problem([source], []), "auto", **sampling) for source in model.sources)
    return [run.infidelity[-1] for run in runs] + relaxation, "separate runs"
