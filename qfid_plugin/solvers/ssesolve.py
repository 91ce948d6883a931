"""`ssesolve`: the sampled trajectories themselves."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .. import _checks
from .._arguments import CollapseOps, NoiseOps, OperatorLike, SeedsLike, StateLike
from .._types import Array, EngineName, SchemeName
from ..distributions.sampled import SampledLaw
from ..methods.montecarlo import sampling
from ..methods.montecarlo.engines.protocol import infidelity_of
from ..methods.montecarlo.jobs import StatesJob
from ..numerics import matrices
from ..problem.model import Problem
from ..problem.propagation import noiseless
from ..problem.qutip.adapter import state_problem
from ..problem.qutip.argument_reader import Reader
from ..problem.qutip.keywords import explains_keywords
from ..problem.qutip.spaces import as_qobj
from ..problem.qutip.targets import ket_or_operator, state_columns
from ..results.trajectories import TrajectoryResult
from ..sampling.parallel import run_chunks, serial_blas
from ..sampling.progress_bars import progress, setting_up

# Maps `(times, paths, dim, 1 or dim)` states to `(paths, times)` values.
Observable = Callable[[Array], Array]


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

    Examples:
        >>> import qutip, qfid_plugin as qf
        >>> Z, noise = qutip.sigmaz(), qf.OUFieldNoise(sigma=0.3, tau=2.0)
        >>> H, psi0 = qutip.sigmax(), qutip.basis(2, 0)
        >>> run = qf.ssesolve(H, psi0, [0, 1, 2], (Z, noise), e_ops=[Z], ntraj=20, seeds=1)
        >>> run.runs_expect[0].shape, run.noise.shape
        ((20, 3), (20, 1, 3))
    """
    if not isinstance(e_ops, Mapping):
        listed = e_ops if isinstance(e_ops, list | tuple) else [] if e_ops is None else [e_ops]
        e_ops = dict(enumerate(listed))
    given = {"c_ops": c_ops, "args": args, "breakpoints": breakpoints}
    operators = [op for op in e_ops.values() if not _is_function_of_state(op)]
    problem = _read_problem(H, psi0, tlist, noise_ops, e_ops=operators, **given)
    options = sampling.Options.read(
        problem,
        engine=engine,
        scheme=scheme,
        ntraj=ntraj,
        seeds=seeds,
        dt=dt,
        executor=executor,
        progress_bar=progress_bar,
        least=1,
    )
    observables = {
        key: _observable(f"e_ops[{key!r}]", op, problem, args, breakpoints)
        for key, op in e_ops.items()
    }
    keep = not observables if store_states is None else bool(store_states)
    mixed = bool(problem.c_ops) or problem.columns > 1
    shape = (len(problem.times), options.ntraj, problem.dim, problem.dim if mixed else 1)
    _checks.require_memory(
        16.0 * shape[0] * shape[1] * (keep * shape[2] * shape[3] + 2 * len(observables) + 1),
        f"ntraj = {options.ntraj} at {shape[0]} times",
        "Use fewer trajectories, a shorter tlist, or e_ops instead of stored states",
    )
    states = np.empty(shape, dtype=complex) if keep else None
    infidelities = np.empty(shape[:2])
    values: list[list[Array]] = [[] for _ in observables]
    with serial_blas(), progress(options.ntraj, progress_bar) as bar:
        with setting_up(bar):
            name, plan, chunks = sampling.prepare(problem, options, states=True)
        job = StatesJob(plan.engine, plan.paths)
        with closing(run_chunks(job, options.seeds, chunks, executor)) as outputs:
            for place, evolved in outputs:
                sampling.require_finite(evolved, name)
                infidelities[:, place] = infidelity_of(plan.engine, evolved)
                as_columns = mixed and not plan.engine.mixed
                chunk = evolved @ matrices.dagger(evolved) if as_columns else evolved
                if states is not None:
                    states[:, place] = chunk
                for collected, observable in zip(values, observables.values(), strict=True):
                    collected.append(observable(chunk))
                bar.update(chunk.shape[1])
    if options.ntraj > 1:
        law = SampledLaw(infidelities)
        stderr = np.sqrt(law.variance() / options.ntraj)
        plan.check(problem.times, law.mean(), stderr, options.ntraj)
    return TrajectoryResult(
        times=problem.times,
        runs_expect=[np.concatenate(collected) for collected in values],
        seeds=options.seeds,
        engine=name,
        dt=plan.dt,
        step_error=plan.step_error,
        _keys=list(observables),
        _dims=problem.dims,
        _states=states,
        _paths=plan.paths,
        _outputs=np.searchsorted(plan.paths.grid, problem.elapsed),
    )


def _read_problem(H: Any, psi0: Any, tlist: Any, noise_ops: Any, **options: Any) -> Problem:
    """A mixed start has no fidelity to its own evolution, yet the time step needs one to judge.

    It gets F = Tr(Pρ), where P is the noiseless density matrix over its largest eigenvalue.
    """
    columns = state_columns("psi0", ket_or_operator("psi0", psi0))
    if columns.shape[1] == 1:
        return state_problem(H, psi0, tlist, noise_ops, **options)
    problem = state_problem(H, psi0, tlist, noise_ops, target=np.eye(len(columns)), **options)
    target = noiseless(problem) / np.linalg.norm(problem.initial, axis=0).max()
    return replace(problem, measure=replace(problem.measure, target=target))


def _is_function_of_state(given: Any) -> bool:
    return callable(given) and not isinstance(given, qutip.Qobj | qutip.QobjEvo)


def _observable(name: str, given: Any, problem: Problem, args: Any, breakpoints: Any) -> Observable:
    times = problem.times.tolist()
    if _is_function_of_state(given):
        return lambda states: np.array(
            [
                [
                    given(t, as_qobj(state, problem.dims))
                    for t, state in zip(times, run, strict=True)
                ]
                for run in states.swapaxes(0, 1)
            ]
        )
    reader = Reader(problem.times, args, breakpoints)
    reader.operator("H", problem.hamiltonian)
    operator = reader.operator(name, given)
    parts = operator.parts
    weights = operator.values(problem.elapsed).T
    real = all(matrices.norm(m - matrices.adjoint(m)) <= 1e-12 * matrices.norm(m) for m in parts)

    def expectation(matrix: matrices.Matrix, states: Array) -> Array:
        if states.shape[3] > 1:
            return np.einsum("ab,tnba->nt", matrices.dense(matrix), states)
        kets = states.reshape(-1, problem.dim).T
        return np.sum(kets.conj() * (matrix @ kets), axis=0).reshape(states.shape[:2]).T

    def observe(states: Array) -> Array:
        total = np.sum(
            [w * expectation(m, states) for m, w in zip(parts, weights, strict=True)], axis=0
        )
        return total.real if real else total

    return observe
