"""How much noise a requirement on the fidelity can afford, and where it goes."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._types import Array
from ..methods.scale_search import Search
from ..methods.weak.filter_function import FilterFunction, filter_functions
from ..problem.model import Problem
from ..problem.qutip.adapter import gate_problem, state_problem
from ..problem.structure import NotApplicable
from ..results.budget import NoiseBudget
from ..results.result import FidelityResult

_NEGLIGIBLE_SHARE = 1e-3
_NOTABLE_LEAKAGE = 0.1


def noise_budget(
    H: Any,
    psi0: Any,
    tlist: ArrayLike,
    noise_ops: Any,
    *,
    fidelity: float,
    confidence: float | None = None,
    c_ops: Any = (),
    target: Any = None,
    subspace: Sequence[int] | None = None,
    args: Mapping[str, Any] | None = None,
    method: str = "auto",
    seeds: Any = None,
    **sampling: Any,
) -> NoiseBudget:
    """The largest factor on the noise up to which the fidelity at the last time is good enough.

    The requirement is E[F] ≥ `fidelity`, or P(F ≥ `fidelity`) ≥ `confidence`. The search climbs
    from weak noise and stops at the first failure, so all weaker noise passes too, even where the
    fidelity recovers later. `c_ops` are not scaled. It takes about ten solves, all on the same
    seeds, and up to two more for each source.

    Args:
        H: As in `fidsolve`, like `tlist` and `noise_ops`.
        psi0: The initial state, or None for the gate fidelity of `gatesolve`.
        tlist: Increasing times. The requirement applies at the last.
        noise_ops: `(S, process)` pairs.
        fidelity: The required fidelity, from 0 to 1.
        confidence: The fraction of shots that must reach it; by default the mean must.
        c_ops: As in `fidsolve` or `gatesolve`, like the arguments after it.
        target: The state, or the unitary, to compare with.
        subspace: The computational basis indices.
        args: Arguments of function and string coefficients.
        method: `"auto"`, `"exact"`, `"weak"` or `"sampled"`.
        seeds: The seeds of every sampled solve.
        **sampling: `engine`, `scheme`, `ntraj`, `target_stderr`, `dt`, `executor`, `progress_bar`.

    Examples:
        How much detuning and amplitude noise can a π pulse bear, if 99% of shots must reach 0.999?

        >>> import numpy as np, qutip, qfid_plugin as qf
        >>> H = np.pi / 2 * qutip.sigmax()
        >>> noise = [(qutip.num(2), qf.OUFieldNoise(0.01, 2.0)), (H, qf.QuasiStaticNoise(0.005))]
        >>> budget = qf.noise_budget(H, None, [0, 1], noise, fidelity=0.999, confidence=0.99)
        >>> print(f"{budget.scale:.1f}", budget.shares.round(1), budget.worst_band)
        1.9 [0.1 0.9] (0.0, 0.1)
    """
    required = _checks.real_number("fidelity", fidelity)
    if not 0 <= required <= 1:
        raise ValueError(f"fidelity must be between 0 and 1, got {fidelity}")
    level = None if confidence is None else _checks.real_number("confidence", confidence)
    if level is not None and not 0 < level < 1:
        raise ValueError(f"confidence must be a fraction above 0 and below 1, got {confidence}")
    extras = {"c_ops": c_ops, "target": target, "subspace": subspace, "args": args}
    if psi0 is None:
        problem = gate_problem(H, tlist, noise_ops, **extras)
    else:
        problem = state_problem(H, psi0, tlist, noise_ops, **extras)
    if not problem.sources:
        raise ValueError("noise_ops must hold at least one (operator, process) pair")
    options = {"method": method, "seeds": np.random.SeedSequence() if seeds is None else seeds}
    search = Search(problem, 1 - required, level, options | sampling)
    scale, scale_error, reason = search.run()
    shown = search.at(scale if 0 < scale < np.inf else 1.0)
    for caught in shown.caught:
        _checks.warn(str(caught.message), caught.category)

    costs, cost_errors = _costs(search, shown.result, shown.scale, len(problem.sources))
    total = costs.sum()
    if total <= 1e-13 * search.floor + 1e-20 + 2 * shown.result.stderr[-1]:
        total = np.nan
    notes = ["Noise adds no infidelity that can be measured here."] if np.isnan(total) else []
    leakage = shown.result.leakage
    if target is None and leakage is not None and leakage[-1] > _NOTABLE_LEAKAGE * (1 - required):
        notes.append(
            f"The leakage is {leakage[-1]:.2g}. Without a target the fidelity is against the "
            "noiseless evolution, so whatever leaks without noise costs nothing here."
        )
    try:
        filters = filter_functions(problem.ends_only())
    except NotApplicable as error:
        filters = []
        notes.append(f"There are no bands, because {error}.")
    edges, bands = _bands(problem, filters, shown.scale, costs, cost_errors, notes)
    return NoiseBudget(
        scale=scale,
        scale_error=scale_error,
        fidelity=required,
        confidence=level,
        floor=search.floor,
        reason=reason,
        result=shown.result,
        shares=costs / total,
        share_errors=cost_errors / total * (len(costs) > 1),
        band_edges=edges,
        band_shares=bands * (costs / total)[:, None],
        notes=tuple(notes),
        _processes=tuple(problem.processes),
        _sensitivities=tuple(filters),
    )


def _costs(search: Search, result: FidelityResult, scale: float, count: int) -> tuple[Array, Array]:
    """The mean infidelity that each source adds, and a bound on its standard error.

    Past first order the sources interact. The mean of what one adds alone and what it adds to
    the rest is its Shapley value, as long as they interact in pairs.
    """
    added = result.infidelity[-1] - search.floor
    if result.shares is not None:
        return result.shares[:, -1] * added, np.zeros(count)
    if count == 1:
        return np.array([added]), result.stderr[-1:]

    def solved(on: Array) -> list[tuple[float, float]]:
        runs = [search.solve(scale * row) for row in on]
        return [(run.infidelity[-1], run.stderr[-1]) for run in runs]

    with warnings.catch_warnings():
        # These are weaker versions of a solve whose warnings have been passed on.
        warnings.simplefilter("ignore", _checks.AccuracyWarning)
        alone = np.array(solved(np.eye(count)))
        without = alone[::-1] if count == 2 else np.array(solved(1 - np.eye(count)))
    costs = (alone[:, 0] - search.floor + result.infidelity[-1] - without[:, 0]) / 2
    return costs, np.sqrt(alone[:, 1] ** 2 + without[:, 1] ** 2 + result.stderr[-1] ** 2) / 2


def _bands(
    problem: Problem,
    filters: list[FilterFunction],
    scale: float,
    costs: Array,
    errors: Array,
    notes: list[str],
) -> tuple[Array, Array]:
    """The edges, and each source's fraction in each band. Adds to `notes`."""
    # Noise that hardly changes during the run is all alike, and shares the first band.
    first = int(np.floor(np.log10(0.1 / problem.duration) + 1e-9))
    edges = np.r_[0, [float(f"1e{first + n}") for n in range(12)], np.inf]
    fractions = np.full((len(costs), len(edges) - 1), np.nan)
    for index, (sensitivity, process) in enumerate(zip(filters, problem.processes, strict=False)):
        bands = sensitivity.costs(scale * process, edges)
        name = f"noise_ops[{index}] has no bands, because"
        if bands is None:
            notes.append(f"{name} its process has no spectrum.")
        elif _explains(bands.sum(), costs[index], errors[index]):
            fractions[index] = bands / (bands.sum() or 1)
        else:
            notes.append(
                f"{name} first order in the noise gives {bands.sum():.2g} where it costs "
                f"{costs[index]:.2g}, so the sensitivity does not show where that comes from."
            )
    above = np.cumsum(np.nan_to_num(fractions)[:, ::-1], axis=1)[:, ::-1].max(axis=0)
    kept = min(max(1, int(np.sum(above > _NEGLIGIBLE_SHARE))), len(edges) - 2)
    merged = np.column_stack([fractions[:, :kept], fractions[:, kept:].sum(axis=1)])
    return np.r_[edges[: kept + 1], np.inf], merged


def _explains(first_order: float, cost: float, error: float) -> bool:
    """Whether first order is near enough to the true cost to say which band it comes from."""
    slack = min(3 * error, first_order) + 1e-20
    return bool(0.5 * first_order - slack <= cost <= 1.25 * first_order + slack)
