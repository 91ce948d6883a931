"""How much noise a requirement on the fidelity can afford, and where it goes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._arguments import CollapseOps, NoiseOps, OperatorLike, SeedsLike, StateLike
from .._types import MethodName
from ..methods.frequency_bands import band_fractions
from ..methods.scale_search import ScaleSearch
from ..methods.shapley import source_costs
from ..methods.weak.filter_function import filter_functions
from ..problem.qutip.adapter import gate_problem, state_problem
from ..problem.structure import NotApplicable
from ..results.budget import NoiseBudget

_NOTABLE_LEAKAGE = 0.1


def noise_budget(
    H: OperatorLike,
    psi0: StateLike | None,
    tlist: ArrayLike,
    noise_ops: NoiseOps,
    *,
    fidelity: float,
    confidence: float | None = None,
    c_ops: CollapseOps = (),
    target: StateLike | OperatorLike | None = None,
    subspace: Sequence[int] | None = None,
    args: Mapping[str, Any] | None = None,
    method: MethodName = "auto",
    seeds: SeedsLike = None,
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
    extras: dict[str, Any] = {"c_ops": c_ops, "target": target, "subspace": subspace, "args": args}
    if psi0 is None:
        problem = gate_problem(H, tlist, noise_ops, **extras)
    else:
        problem = state_problem(H, psi0, tlist, noise_ops, **extras)
    if not problem.sources:
        raise ValueError("noise_ops must hold at least one (operator, process) pair")
    options = {"method": method, "seeds": np.random.SeedSequence() if seeds is None else seeds}
    search = ScaleSearch(problem, 1 - required, level, options | sampling)
    scale, scale_error, reason = search.run()
    shown = search.at(scale if 0 < scale < np.inf else 1.0)
    for caught in shown.caught:
        _checks.warn(str(caught.message), caught.category)

    costs, cost_errors = source_costs(search, shown.result, shown.scale, len(problem.sources))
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
    edges, bands = band_fractions(problem, filters, shown.scale, costs, cost_errors, notes)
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
