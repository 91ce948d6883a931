"""How much noise a requirement on the fidelity can afford, and where it goes."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._arguments import CollapseOps, NoiseOps, OperatorLike, SeedsLike, StateLike, TargetLike
from .._types import Array, EngineName, MethodName, SchemeName
from ..methods.budget.frequency_bands import band_fractions
from ..methods.budget.scale_search import ScaleSearch
from ..methods.budget.shapley import mean_error, source_costs
from ..methods.weak.filter_function import filter_functions
from ..noise.processes.gaussian import WhiteNoise
from ..problem.qutip.adapter import gate_problem, state_problem
from ..problem.qutip.argument_reader import Reader
from ..problem.qutip.keywords import explains_keywords
from ..problem.structure import NotApplicable
from ..results.budget import NoiseBudget

_NOTABLE_LEAKAGE = 0.1
_MASTER_EQUATION_ERROR = 1e-9


@explains_keywords
def noise_budget(
    H: OperatorLike,
    psi0: StateLike | None,
    tlist: ArrayLike,
    noise_ops: NoiseOps,
    *,
    fidelity: float,
    confidence: float | None = None,
    c_ops: CollapseOps = (),
    target: TargetLike | None = None,
    subspace: Sequence[int] | None = None,
    keep: int | Sequence[int] | None = None,
    rest: StateLike | None = None,
    up_to: Literal["local_z"] | None = None,
    args: Mapping[str, Any] | None = None,
    breakpoints: ArrayLike | None = None,
    method: MethodName = "auto",
    engine: EngineName = "auto",
    scheme: SchemeName | None = None,
    ntraj: int | None = None,
    target_stderr: float | None = None,
    seeds: SeedsLike = None,
    dt: float | None = None,
    executor: Executor | None = None,
    progress_bar: bool | None = None,
) -> NoiseBudget:
    """The largest factor on the noise up to which the fidelity at the last time is good enough.

    The requirement is E[F] ≥ `fidelity`, or P(F ≥ `fidelity`) ≥ `confidence`. The search climbs
    from weak noise and stops at the first failure, so all weaker noise passes too, even where the
    fidelity recovers later. `c_ops` are not scaled. It takes about ten solves, all on the same
    seeds, and up to two more for each source. Arguments not described here are as in `fidsolve`,
    or as in `gatesolve` if `psi0` is None.

    Args:
        psi0: The initial state, or None for the gate fidelity of `gatesolve`.
        tlist: Increasing times. The requirement applies at the last.
        noise_ops: `(S, process)` pairs, or a dictionary of them whose keys name the sources.
        fidelity: The required fidelity, from 0 to 1.
        confidence: The fraction of shots that must reach it; by default the mean must.
        seeds: The seeds of every sampled solve.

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
    shared: dict[str, Any] = {
        "c_ops": c_ops,
        "target": target,
        "subspace": subspace,
        "keep": keep,
        "args": args,
        "breakpoints": breakpoints,
    }
    if psi0 is None:
        problem = gate_problem(H, tlist, noise_ops, rest=rest, up_to=up_to, **shared)
    elif rest is None and up_to is None:
        problem = state_problem(H, psi0, tlist, noise_ops, **shared)
    else:
        raise ValueError(
            f"{'up_to' if rest is None else 'rest'} applies to a gate, so it needs psi0=None. "
            "For a state, psi0 covers the whole system, and target is taken as it is."
        )
    if not problem.sources:
        raise ValueError("noise_ops must hold at least one (operator, process) pair")
    options = {
        "method": method,
        "engine": engine,
        "scheme": scheme,
        "ntraj": ntraj,
        "target_stderr": target_stderr,
        "seeds": np.random.SeedSequence() if seeds is None else seeds,
        "dt": dt,
        "executor": executor,
        "progress_bar": progress_bar,
    }
    search = ScaleSearch(problem, 1 - required, level, options)
    scale, scale_error, reason = search.run()
    shown = search.at(scale if 0 < scale < np.inf else 1.0)
    for caught in shown.caught:
        _checks.warn(str(caught.message), caught.category)

    costs, cost_errors = source_costs(search, shown.result, shown.scale, len(problem.sources))
    total, notes = costs.sum(), list(problem.notes)
    rounding = _MASTER_EQUATION_ERROR if problem.c_ops else 1e-12 * search.floor + 1e-20
    if abs(total) <= rounding + 2 * mean_error(shown.result):
        total = np.nan
        notes.append("Noise adds no infidelity that can be measured here.")
    elif total < 0:
        notes.append(
            f"The noise lowers the mean infidelity by {-total:.2g}, because the noiseless "
            "evolution misses its aim. The shares are fractions of that gain."
        )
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
        share_errors=cost_errors / abs(total) * (len(costs) > 1),
        band_edges=edges,
        band_shares=bands * (costs / total)[:, None],
        notes=tuple(notes),
        _added=float(total),
        _processes=tuple(problem.processes),
        _sensitivities=tuple(filters),
    )


@explains_keywords
def filter_function(
    H: OperatorLike,
    tlist: ArrayLike,
    operator: OperatorLike,
    frequencies: ArrayLike,
    *,
    psi0: StateLike | None = None,
    subspace: Sequence[int] | None = None,
    args: Mapping[str, Any] | None = None,
    breakpoints: ArrayLike | None = None,
) -> Array:
    """The filter function F(f): how much a field b(t) on `operator` costs at each frequency.

    To first order, the term b(t)·operator in H adds ∫₀^∞ S(f) F(f) df to the infidelity at the last
    time, where S is the one-sided spectrum of b. The infidelity is against the noiseless evolution.
    F is even in f, and has the shape of `frequencies`. Its error is about 1e-6 of its peak, so
    values far down its tail have fewer digits.

    Args:
        H: The Hamiltonian, as in `fidsolve`.
        tlist: Increasing times, from the start of the pulse to its end.
        operator: The Hermitian noise operator. It may depend on time as H may.
        frequencies: In cycles per unit time.
        psi0: A pure initial state; by default F is that of the average gate fidelity.
        subspace: For a gate, the computational basis indices; by default all.
        args: Arguments of function and string coefficients.
        breakpoints: Times at which a function coefficient jumps or holds a brief pulse.

    Examples:
        A Ramsey wait of T = 2 under detuning has F = sin²(πfT) / (2πf)²:

        >>> import qutip, qfid_plugin as qf
        >>> Z, plus = qutip.sigmaz(), (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
        >>> print(qf.filter_function(0 * Z, [0, 2], Z / 2, [0, 0.25, 0.5], psi0=plus).round(4))
        [1.     0.4053 0.    ]
    """
    values = _checks.real_array("frequencies", frequencies)
    if psi0 is not None and subspace is not None:
        raise ValueError("subspace applies to a gate, so it needs psi0=None")
    # Reading them here makes an error name this function's own arguments.
    reader = Reader(tlist, args, breakpoints)
    hamiltonian = reader.hermitian("H", H)
    # The kernel does not depend on the process.
    source = (reader.hermitian("operator", operator, lasting=False), WhiteNoise(1.0))
    reader.check_args([])
    if psi0 is None:
        problem = gate_problem(hamiltonian, tlist, [source], subspace=subspace)
    else:
        problem = state_problem(hamiltonian, reader.state("psi0", psi0), tlist, [source])
    try:
        (function,) = filter_functions(problem.ends_only())
    except NotApplicable as error:
        raise ValueError(f"There is no filter function for this H, because {error}.") from None
    return function(np.abs(values).ravel()).reshape(values.shape)
