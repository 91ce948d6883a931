"""Solvers that return a FidelityResult."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

from numpy.typing import ArrayLike

from .._arguments import CollapseOps, NoiseOps, OperatorLike, SeedsLike, StateLike, TargetLike
from .._types import EngineName, MethodName, SchemeName
from ..methods import with_observables
from ..methods.exact import product_states
from ..methods.table import solve
from ..noise.processes.base import GaussianNoise
from ..problem.qutip.adapter import gate_problem, site_problems, state_problem
from ..problem.qutip.e_ops import by_key, is_function_of_state, read_observables
from ..problem.qutip.keywords import explains_keywords
from ..results.result import FidelityResult


@explains_keywords
def fidsolve(
    H: OperatorLike,
    psi0: StateLike,
    tlist: ArrayLike,
    noise_ops: NoiseOps,
    *,
    c_ops: CollapseOps = (),
    e_ops: OperatorLike | Mapping[Any, OperatorLike] | None = None,
    target: TargetLike | None = None,
    subspace: Sequence[int] | None = None,
    keep: int | Sequence[int] | None = None,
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
) -> FidelityResult:
    """The distribution of F = |⟨φ|ψ⟩|², where dψ = −i(H dt + Σ S ∘ dX)ψ.

    φ is the noiseless state unless `target` is given. F is the square of `qutip.fidelity`.
    The arguments from `engine` on apply if the run is sampled; `result.method` says whether it was.

    Args:
        H: The Hamiltonian, in any form that `qutip.sesolve` takes, or as NumPy arrays.
        psi0: A normalised ket or a density matrix. A mixed one has a fidelity only against a
            `target`; with `e_ops` and no target, the result holds just the observables.
        tlist: Increasing output times. The noise starts at `tlist[0]`.
        noise_ops: `(S, process)` pairs, or one pair. Pairs are independent sources; one source
            acting in several places is one pair with the sum of the operators. S is Hermitian,
            and may depend on time as H may. A dictionary of pairs also names the sources.
        c_ops: Collapse operators or superoperators, as in `qutip.mesolve`. Each noise path then
            has a density matrix, and F = ⟨φ|ρ|φ⟩.
        e_ops: Hermitian operators, which may depend on time: one, a list or a dictionary. The
            result holds the mean, spread and distribution of each one's expectation value. They act
            on the whole space, or on the factors in `keep`.
        target: A ket to compare with, or an operator 0 ≤ P ≤ 1 such as a projector, for which
            F = Tr Pρ. It may be a function of t, or a list with one entry for each time.
        subspace: Basis indices; population outside them is reported as `result.leakage`.
        keep: The tensor factors to judge, as in `Qobj.ptrace`; the others are traced out. `target`
            is then required, and it and `subspace` refer to the kept factors.
        args: Arguments of function and string coefficients.
        breakpoints: Times at which a function coefficient jumps or holds a brief pulse.
        method: `"exact"` (the noise commutes), `"weak"` (an expansion in the noise),
            `"quasistatic"` (one or two constant fields), `"sampled"`, or `"auto"` for the first
            that holds. A forced one that does not hold raises, also for one of `e_ops`.
        engine: What integrates trajectories: `"compiled"` (needs the extra `fast`),
            `"ssesolve"` (QuTiP), `"numpy"`, or `"auto"` for the best of those that are installed.
        scheme: QuTiP's integration scheme: `"platen"` (the default), `"rouchon"` or `"euler"`;
            with `c_ops` also `"milstein"` or `"pred_corr"`.
        ntraj: The number of trajectories; with `target_stderr`, the most to run. By default 1000,
            or one for each path of a `RecordedNoise`.
        target_stderr: Stop once the standard error of the mean is this small at every time, and
            so is that of each of `e_ops`, in the operator's own units.
        seeds: An integer, a `numpy.random.SeedSequence`, or an earlier `result.seeds`.
        dt: The widest time step. By default it is chosen to keep the step error below the
            sampling error. Either way that error is measured, and warns if it is larger.
        executor: A `concurrent.futures.Executor` to run trajectories on.
        progress_bar: By default a bar appears once a run has lasted three seconds.

    Examples:
        >>> import numpy as np, qutip, qfid_plugin as qf
        >>> noise = [(qutip.sigmax(), qf.OUPhaseNoise(gamma=0.2, k=0.1))]
        >>> result = qf.fidsolve(qutip.sigmax(), qutip.basis(2, 0), np.linspace(0, 10, 101), noise)
        >>> print(result.method, f"{result.mean[-1]:.4f}", f"{result.distribution().cdf(0.9):.4f}")
        exact 0.8538 0.4391

        The same run's ⟨Z⟩, and its spread from shot to shot:

        >>> H, psi0, Z = qutip.sigmax(), qutip.basis(2, 0), qutip.sigmaz()
        >>> result = qf.fidsolve(H, psi0, [0, 10], noise, e_ops={"Z": Z})
        >>> print(f"{result.expect['Z'][-1]:.4f} {result.std_expect['Z'][-1]:.4f}")
        0.2888 0.5771
    """
    e_ops = by_key(e_ops)
    problem = state_problem(
        H,
        psi0,
        tlist,
        noise_ops,
        c_ops=c_ops,
        target=target,
        subspace=subspace,
        keep=keep,
        args=args,
        breakpoints=breakpoints,
        e_ops=[op for op in e_ops.values() if not is_function_of_state(op)],
        is_fidelity=not e_ops,
    )
    sampling: dict[str, Any] = {
        "engine": engine,
        "scheme": scheme,
        "ntraj": ntraj,
        "target_stderr": target_stderr,
        "seeds": seeds,
        "dt": dt,
        "executor": executor,
        "progress_bar": progress_bar,
    }
    if not e_ops:
        return solve(problem, method, **sampling)
    read = read_observables(e_ops, problem.times, problem.dims, keep=keep, args=args)
    has_fidelity = target is not None or problem.columns == 1
    return with_observables.solve(problem, read, method, has_fidelity=has_fidelity, **sampling)


@explains_keywords
def gatesolve(
    H: OperatorLike,
    tlist: ArrayLike,
    noise_ops: NoiseOps,
    *,
    target: TargetLike | None = None,
    subspace: Sequence[int] | None = None,
    keep: int | Sequence[int] | None = None,
    rest: StateLike | None = None,
    up_to: Literal["local_z"] | None = None,
    c_ops: CollapseOps = (),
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
) -> FidelityResult:
    """The distribution of F = (|Tr M|² + Tr M†M) / (k(k + 1)), where M = P V† U P.

    This is the average gate fidelity of each noise realisation U against V, over the k states
    that P projects on. A global phase changes nothing, and leakage lowers it. Arguments not
    described here are as in `fidsolve`.

    Args:
        target: The unitary V, on the subspace or on the whole space. By default V is the
            noiseless propagator at each time. It may be a function of t, or a list with one entry
            for each time.
        subspace: The computational basis indices; by default all. The mean population that
            leaves them, with the noiseless part included, is `result.leakage`.
        rest: With `keep`, the initial state, pure or mixed, of the factors that are traced out.
        up_to: `"local_z"` follows `target` with the single-qubit Z phases that best suit the
            noiseless gate at the last time. They are chosen once, as a calibration would choose
            them, and `result.target_phases` holds them.

    Examples:
        A π pulse whose amplitude is off by 5% from shot to shot:

        >>> import numpy as np, qutip, qfid_plugin as qf
        >>> H = np.pi / 2 * qutip.sigmax()
        >>> result = qf.gatesolve(H, [0, 1], (H, qf.QuasiStaticNoise(0.05)))
        >>> print(f"{result.infidelity[-1]:.6f}")
        0.004087
    """
    problem = gate_problem(
        H,
        tlist,
        noise_ops,
        c_ops=c_ops,
        target=target,
        subspace=subspace,
        keep=keep,
        rest=rest,
        up_to=up_to,
        args=args,
        breakpoints=breakpoints,
    )
    return solve(
        problem,
        method,
        engine=engine,
        scheme=scheme,
        ntraj=ntraj,
        target_stderr=target_stderr,
        seeds=seeds,
        dt=dt,
        executor=executor,
        progress_bar=progress_bar,
    )


@explains_keywords
def productsolve(
    sites: Sequence[tuple[OperatorLike, StateLike, OperatorLike]],
    tlist: ArrayLike,
    process: GaussianNoise,
    *,
    args: Mapping[str, Any] | None = None,
    breakpoints: ArrayLike | None = None,
) -> FidelityResult:
    """The exact distribution of F = Π F_i for a register whose sites share one noise source.

    The sites start in a product state and do not interact, so the 2ⁿ states are never built.
    The mean is not the product of the sites' means, because all of them see the same noise.

    Args:
        sites: One `(H, psi0, S)` for each site. S must commute with H. If S depends on time, it
            must be f(t) times a constant operator, with the same f on every site.
        tlist: Increasing output times.
        process: The shared noise, which must be Gaussian.
        args: Arguments of function and string coefficients.
        breakpoints: Times at which a function coefficient jumps or holds a brief pulse.

    Examples:
        >>> import qutip, qfid_plugin as qf
        >>> site = (qutip.sigmax(), qutip.basis(2, 0), qutip.sigmax())
        >>> result = qf.productsolve([site] * 1000, [0, 1], qf.WhiteNoise(0.01))
        >>> print(f"{result.mean[-1]:.4f}")
        0.9129
    """
    return product_states.solve(site_problems(sites, tlist, process, args, breakpoints), process)
