"""The mean channel of a noisy gate."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

from numpy.typing import ArrayLike

from .._arguments import CollapseOps, NoiseOps, OperatorLike, SeedsLike
from .._types import EngineName, SchemeName
from ..methods.channel import channel_table
from ..problem.qutip.adapter import gate_problem
from ..problem.qutip.keywords import explains_keywords
from ..results.channel import ChannelMethod, ChannelResult


@explains_keywords
def channelsolve(
    H: OperatorLike,
    tlist: ArrayLike,
    noise_ops: NoiseOps,
    *,
    c_ops: CollapseOps = (),
    subspace: Sequence[int] | None = None,
    args: Mapping[str, Any] | None = None,
    breakpoints: ArrayLike | None = None,
    method: Literal["auto"] | ChannelMethod = "auto",
    engine: EngineName = "auto",
    scheme: SchemeName | None = None,
    ntraj: int | None = None,
    target_stderr: float | None = None,
    seeds: SeedsLike = None,
    dt: float | None = None,
    executor: Executor | None = None,
    progress_bar: bool | None = None,
) -> ChannelResult:
    """The channel from the first time to the last, averaged over the noise.

    It includes the gate itself. The product of two such channels is not the channel of two gates
    in a row, since it forgets the noise's memory. Arguments not described here are as in
    `fidsolve`.

    Args:
        subspace: Basis indices, at most 32; by default all. The channel is the block on these
            states, in this order, and loses the trace that leaks out of them.
        method: `"exact"` (white or commuting noise), `"quasistatic"` (constant fields),
            `"hierarchy"` (the processes that `momentsolve` takes), `"weak"` (weak Gaussian noise),
            `"sampled"`, or `"auto"` to choose. A forced one that does not hold raises. Without
            classical noise it is always `"exact"`.
        target_stderr: Stop sampling once every element's standard error is this small.

    Examples:
        >>> import numpy as np, qutip, qfid_plugin as qf
        >>> noise = (qutip.sigmaz() / 2, qf.OUFieldNoise(sigma=0.3, tau=2))
        >>> H, decay = np.pi / 2 * qutip.sigmax(), [0.1 * qutip.destroy(2)]
        >>> channel = qf.channelsolve(H, [0, 1], noise, c_ops=decay)
        >>> fidelity = qutip.average_gate_fidelity(channel.superoperator, qutip.sigmax())
        >>> print(channel.method, f"{1 - fidelity:.7f}")
        hierarchy 0.0092411
    """
    problem = gate_problem(
        H, tlist, noise_ops, c_ops=c_ops, subspace=subspace, args=args, breakpoints=breakpoints
    )
    return channel_table.solve(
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
