"""`ssesolve`: the sampled trajectories themselves."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._arguments import CollapseOps, NoiseOps, OperatorLike, SeedsLike, StateLike
from .._types import Array, EngineName, SchemeName
from ..methods.montecarlo import sampling
from ..problem.model import Problem
from ..problem.qutip.adapter import state_problem
from ..problem.qutip.e_ops import by_key, is_function_of_state, read_expectation_value
from ..problem.qutip.keywords import explains_keywords
from ..problem.qutip.spaces import as_qobj
from ..problem.readout import (
    INFIDELITY,
    STATES,
    Reading,
    StateReadout,
    States,
    judged_in,
)
from ..results.trajectories import TrajectoryResult
from ..sampling.runner import Named


@explains_keywords
def ssesolve(
    H: OperatorLike,
    psi0: StateLike,
    tlist: ArrayLike,
    noise_ops: NoiseOps,
    *,
    e_ops: OperatorLike | Mapping[Any, OperatorLike] | None = None,
    c_ops: CollapseOps = (),
    args: Mapping[str, Any] | None = None,
    breakpoints: ArrayLike | None = None,
    store_states: bool | None = None,
    engine: EngineName = "auto",
    scheme: SchemeName | None = None,
    ntraj: int | None = None,
    target_stderr: float | None = None,
    seeds: SeedsLike = None,
    dt: float | None = None,
    executor: Executor | None = None,
    progress_bar: bool | None = None,
) -> TrajectoryResult:
    """Trajectories of dψ = −i(H dt + Σ S ∘ dX)ψ, with expectation values and states.

    For the same arguments these are the trajectories of `fidsolve(..., method="sampled")`, and
    its arguments mean the same here. A multiple of the identity in S is left out, since it only
    changes each trajectory's global phase.

    Args:
        psi0: A ket or a density matrix. If it is mixed, or there are `c_ops`, the states are
            density matrices.
        e_ops: Operators, which may depend on time, or functions `f(t, state)`: one, a list or a
            dictionary.
        store_states: Keep every trajectory's states. By default, only if there are no `e_ops`.
        target_stderr: Stop once the mean of each of `e_ops` has this standard error at every time.
            The time step is then chosen for the operators among them too, so the trajectories
            may differ from those of `fidsolve`.

    Examples:
        >>> import qutip, qfid_plugin as qf
        >>> Z, noise = qutip.sigmaz(), qf.OUFieldNoise(sigma=0.3, tau=2.0)
        >>> H, psi0 = qutip.sigmax(), qutip.basis(2, 0)
        >>> run = qf.ssesolve(H, psi0, [0, 1, 2], (Z, noise), e_ops=[Z], ntraj=20, seeds=1)
        >>> run.runs_expect[0].shape, run.noise.shape
        ((20, 3), (20, 1, 3))
    """
    e_ops = by_key(e_ops)
    named: dict[str, Any] = {f"e_ops[{key!r}]": op for key, op in e_ops.items()}
    functions = {name: op for name, op in named.items() if is_function_of_state(op)}
    operators = {name: op for name, op in named.items() if name not in functions}
    given = {"c_ops": c_ops, "args": args, "breakpoints": breakpoints}
    problem = state_problem(
        H, psi0, tlist, noise_ops, e_ops=list(operators.values()), is_fidelity=False, **given
    )
    options = sampling.read_options(
        problem,
        engine=engine,
        scheme=scheme,
        ntraj=ntraj,
        target_stderr=target_stderr,
        seeds=seeds,
        dt=dt,
        executor=executor,
        progress_bar=progress_bar,
        least=1 if target_stderr is None else 2,
    )
    if target_stderr is not None and not named:
        raise ValueError("target_stderr applies to the means of e_ops, but there are none")
    readouts: list[StateReadout] = [
        read_expectation_value(name, op, problem.times, problem.dims, args)
        for name, op in operators.items()
    ]
    keep = not named if store_states is None else bool(store_states)
    if keep or functions:
        readouts.append(States())

    def with_functions(reading: Reading) -> Reading:
        # The user's functions need not pickle, so they run in this process.
        for name, function in functions.items():
            reading.kept[name] = _called(function, reading.kept[STATES], problem)
        if not keep:
            reading.kept.pop(STATES, None)
        return reading

    def expectations(kept: Named) -> Array:
        if unfit := [name for name in named if kept[name].dtype.kind not in "biufc"]:
            raise TypeError(f"target_stderr needs numbers, which {unfit[0]} does not return")
        runs = [np.moveaxis(kept[name], 1, -1) for name in named]
        return np.concatenate([values.reshape(-1, values.shape[-1]) for values in runs])

    entries = problem.dim ** (2 if problem.c_ops or problem.columns > 1 else 1)
    engine_name, plan, sample = sampling.trajectories(
        problem,
        options,
        readouts,
        bytes_each=16 * (keep * entries + 2 * len(named) + 1),
        watched=expectations,
        received=with_functions,
    )
    if (count := len(sample.seeds)) > 1:
        for row, judged in enumerate(judged_in(readouts)):
            values = judged.of(Reading(sample.kept, {}))
            stderr = np.sqrt(values.var(axis=1, ddof=1) / count)
            name = "fidelity" if judged.name == INFIDELITY else f"of {judged.name}"
            plan.check(problem.times, values.mean(axis=1), stderr, count, row, name)
    return TrajectoryResult(
        times=problem.times,
        runs_expect=[sample.kept[name].swapaxes(0, 1) for name in named],
        seeds=sample.seeds,
        engine=engine_name,
        dt=plan.dt,
        step_error=plan.step_error[0],
        _keys=list(e_ops),
        _dims=problem.dims,
        _states=sample.kept.get(STATES),
        _paths=plan.paths,
        _outputs=np.searchsorted(plan.paths.grid, problem.elapsed),
    )


def _called(function: Callable[[float, qutip.Qobj], Any], states: Array, problem: Problem) -> Array:
    """`(times, paths)` values of the function. It sees one trajectory after another."""
    times = problem.times.tolist()
    runs = [
        [function(t, as_qobj(state, problem.dims)) for t, state in zip(times, run, strict=True)]
        for run in states.swapaxes(0, 1)
    ]
    return np.array(runs).swapaxes(0, 1)
