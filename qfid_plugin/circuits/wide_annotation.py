"""The annotation of a circuit that is solved at the gate level."""

from collections.abc import Mapping
from typing import Any

from .._types import Array
from ..results.result import FidelityResult
from .annotation.program_annotation import result_figures, shares_entry
from .gate_level import GateLevelSolver
from .location_costs import Costs, attributed

# Past this difference between the first order and the mean, the shares are called rough.
_AGREEMENT = 0.1


def costs_of(solver: GateLevelSolver, result: FidelityResult) -> tuple[Costs, dict[str, Any]]:
    """Each location's cost, and the annotation's entries on the sources' shares."""
    assert result.seeds is not None
    infidelity = float(result.infidelity[-1])
    costs, shares, first_order = attributed(solver.first_order, result.seeds, infidelity)
    rough = abs(first_order - infidelity) > _AGREEMENT * infidelity + 3 * costs.stderrs.sum()
    return costs, shares_entry(shares, "rough first order" if rough else "first order")


def gate_level_annotation(
    solver: GateLevelSolver, result: FidelityResult, levels: Array, warnings: list[str]
) -> dict[str, Any]:
    errors = solver.first_order.errors
    costs, shares = costs_of(solver, result)
    figures = result_figures(result, levels, warnings)
    error = solver.memoryless.stderr + min(result.error, 1) * (1 - (figures["lindblad"] or 1))
    leaks = any(each.response and each.response.leakage is not None for each in errors.operations)
    return {
        **figures,
        "lindblad_method": "gate level",
        "lindblad_error": error,
        "leakage": None if leaks else 0.0,
        **shares,
        "unused_noise": errors.unused,
        "instructions": _instructions(costs),
        **costs.summary(),
    }


def _instructions(costs: Costs) -> list[Mapping[str, Any]]:
    errors, rows = costs.errors, list[Mapping[str, Any]]()
    figures = zip(
        errors.locations, costs.infidelities.tolist(), costs.stderrs.tolist(), strict=True
    )
    for location, cost, stderr in figures:
        if location.stop > location.start:
            label = "idle" if location.is_wait else "zz"
            rows.append(
                {
                    "label": label
                    if location.operation is None
                    else errors.operations[location.operation].name,
                    "start": location.start,
                    "stop": location.stop,
                    "channels": [f"d{qubit}" for qubit in location.qubits],
                    "infidelity_change": cost,
                    "stderr": stderr,
                }
            )
    return rows
