"""Exact moments of the fidelity without sampling."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from .. import _checks
from .._arguments import CollapseOps, NoiseOps, OperatorLike, StateLike, TargetLike
from ..methods.hierarchy import heom
from ..problem.qutip.adapter import state_problem
from ..problem.qutip.keywords import explains_keywords
from ..results.moments import MomentResult


@explains_keywords
def momentsolve(
    H: OperatorLike,
    psi0: StateLike,
    tlist: ArrayLike,
    noise_ops: NoiseOps,
    *,
    order: int = 2,
    c_ops: CollapseOps = (),
    target: TargetLike | None = None,
    keep: int | Sequence[int] | None = None,
    args: Mapping[str, Any] | None = None,
    breakpoints: ArrayLike | None = None,
    rtol: float = 1e-8,
) -> MomentResult:
    """E[Fⁿ] for n up to `order`, where F = |⟨φ|ψ⟩|² and dψ = −i(H dt + Σ S ∘ dX)ψ.

    The moments are numerically exact at any noise strength, whether or not S commutes with H. They
    come from the hierarchical equations of motion (HEOM), deepened until they converge. Arguments
    not described here are as in `fidsolve`, which gives the whole distribution.

    Args:
        noise_ops: `(S, process)` pairs of white, OU phase, OU field, quasi-static or telegraph
            noise, or of their sums and multiples.
        order: The highest moment, at most 16. The variance needs 2; 1 is much cheaper.
        rtol: The error to reach, relative to the largest infidelity during the run, and for the
            variance to the largest mean square. Missing it raises an `AccuracyWarning`. For a
            mixed `psi0`, the rounding error is only kept below `rtol` itself.

    Raises:
        ValueError: A process is of another kind, or the problem is too large.

    Examples:
        >>> import qutip, qfid_plugin as qf
        >>> noise = (qutip.sigmaz(), qf.OUPhaseNoise(gamma=0.4, k=0.1))
        >>> result = qf.momentsolve(qutip.sigmax(), qutip.basis(2, 0), [0, 5], noise)
        >>> print(f"{result.mean[-1]:.8f} {result.variance[-1]:.8f}")
        0.73674002 0.05624500
    """
    order, rtol = _checks.integer("order", order, 1), _checks.positive("rtol", rtol)
    if order > heom.MAX_ORDER:
        raise ValueError(
            f"order must be at most {heom.MAX_ORDER}, got {order}. "
            "For the whole distribution use fidsolve."
        )
    if rtol > 1e-2:
        raise ValueError(f"rtol must be at most 0.01, got {rtol}")
    problem = state_problem(
        H,
        psi0,
        tlist,
        noise_ops,
        c_ops=c_ops,
        target=target,
        keep=keep,
        args=args,
        breakpoints=breakpoints,
    )
    return heom.solve(problem, order, rtol)
