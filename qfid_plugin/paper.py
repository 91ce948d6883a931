"""Approximations from de Keijzer, Visser, Tse and Kokkelmans (arXiv:2401.11758), for comparison.

None of them is needed to get an answer: `fidsolve` and `momentsolve` solve the same problems
exactly, and the difference from them is the approximation's error.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from . import _checks
from ._types import Array
from .noise.processes.gaussian import OUPhaseNoise
from .problem.qutip.argument_reader import Reader

__all__ = ["closure_mean", "magnus_mean"]


def closure_mean(
    tlist: ArrayLike,
    gamma: float,
    k: float,
    *,
    s0: float = 0.0,
    order: int = 2,
    as_printed: bool = False,
) -> Array:
    """An approximate mean fidelity under Pauli noise, from setting E[X²V] = E[X²]·E[V].

    The noise is `OUPhaseNoise(gamma, k)` on an operator with S² = 1 and [H, S] = 0. The closure
    holds at short times and can later leave [0, 1]; it is not clipped. Its error is its
    difference from `fidsolve(...).mean`, which is exact for this problem.

    Args:
        tlist: Increasing output times. The noise starts from 0 at `tlist[0]`.
        gamma: The strength, as in `OUPhaseNoise`.
        k: The rate of return to zero, as in `OUPhaseNoise`.
        s0: ⟨S⟩ in the initial state.
        order: 1 closes the equations at X², and 2 at X⁴.
        as_printed: Keep the paper's 2γ² in the last row of the second order, where Itô's rule
            gives 3γ². The first order is right as printed.

    Examples:
        >>> import qutip, qfid_plugin as qf
        >>> X, noise = qutip.sigmax(), qf.OUPhaseNoise(0.2, 0.1)
        >>> exact = qf.fidsolve(X, qutip.basis(2, 0), [0, 10], (X, noise)).mean
        >>> for order in (1, 2):
        ...     print(f"{(qf.paper.closure_mean([0, 10], 0.2, 0.1, order=order) - exact)[-1]:.1e}")
        -1.8e-02
        -1.8e-05
    """
    times, noise = Reader(tlist).times, OUPhaseNoise(gamma, k)
    if abs(s0 := _checks.real_number("s0", s0)) > 1 + 1e-12:
        raise ValueError(f"s0 is ⟨S⟩ and must lie in [-1, 1], got {s0}")
    if (order := _checks.integer("order", order, 1)) > 2:
        raise ValueError(f"order must be 1 or 2, got {order}")
    if not isinstance(as_printed, bool | np.bool_):
        raise TypeError(f"as_printed must be True or False, got {as_printed!r}")
    duration = times[-1] - times[0]
    g, r = noise.gamma**2 * duration, noise.k * duration
    ito = (2 if as_printed else 3) * g

    # The paper's components pair up. Only F − |⟨φ|S|ψ⟩|² and X² times it change the fidelity, and
    # its imaginary components are multiplied by i here. Time is in units of the duration.
    def matrix(time: float, _: Array) -> Array:
        pull = r * float(noise.variance(time * duration))
        if order == 1:
            return np.array([[-2 * g, 2 * r], [2 * (g - pull), -r - 2 * g]])
        return np.array(
            [
                [-2 * g, 2 * r, 0, 0],
                [2 * g, -r - 2 * g, -2 * r, 0],
                [g, -4 * g, -2 * r - 2 * g, 2 * r],
                [0, ito, 2 * (ito - pull), -3 * r - 2 * g],
            ]
        )

    def diverged(time: float, values: Array) -> float:
        return 1e6 - abs(values[0])

    diverged.terminal = True  # type: ignore[attr-defined]
    solution = solve_ivp(
        lambda time, values: matrix(time, values) @ values,
        (0, 1),
        np.eye(2 * order)[0],
        method="LSODA",
        jac=matrix,
        t_eval=(times - times[0]) / duration,
        events=diverged,
        rtol=1e-11,
        atol=1e-13,
    )
    if solution.status != 0:
        raise ValueError("The closure diverges before tlist ends. Use fidsolve, which is exact.")
    return 1 - (1 - s0**2) * (1 - solution.y[0]) / 2


def magnus_mean(tlist: ArrayLike, alpha: float, gamma: float, bloch: ArrayLike) -> Array:
    """An approximate mean fidelity for H = α·σ₁ under `WhiteNoise(gamma)` on S = σ₂.

    With u = γ² sin(2αt)/(2α), which the paper leaves undefined, the first Magnus term gives

        2F = 1 + C₁² exp(−2γ²t) + exp(−γ²t) [(C₂² + C₃²) cosh u
             + ((C₂² − C₃²) cos 2αt − 2C₂C₃ sin 2αt) sinh u].

    It is meant for γ² ≪ α. Its error is its difference from `momentsolve(...).mean`.

    Args:
        tlist: Increasing output times. The noise starts at `tlist[0]`.
        alpha: The strength of H, in rad/time.
        gamma: As in `WhiteNoise`.
        bloch: The unit vector C_i = ⟨σ_i⟩ of the initial state, where (σ₁, σ₂, σ₃) is a cyclic
            permutation of (X, Y, Z).

    Examples:
        >>> import qutip, qfid_plugin as qf
        >>> noise = (qutip.sigmay(), qf.WhiteNoise(0.4))
        >>> exact = qf.momentsolve(qutip.sigmax(), qutip.basis(2, 0), [0, 2.3], noise).mean
        >>> rough = qf.paper.magnus_mean([0, 2.3], alpha=1, gamma=0.4, bloch=[0, 0, 1])
        >>> print(f"{rough[-1]:.3f} {exact[-1]:.3f}")
        0.844 0.844
    """
    times, vector = Reader(tlist).times, _checks.real_array("bloch", bloch)
    if vector.shape != (3,) or abs(np.linalg.norm(vector) - 1) > 1e-6:
        raise ValueError(f"bloch must be a unit vector of three components, got {bloch!r}")
    c1, c2, c3 = vector / np.linalg.norm(vector)
    angle = 2 * _checks.real_number("alpha", alpha) * (times - times[0])
    decay = _checks.non_negative("gamma", gamma) ** 2 * (times - times[0])
    u = decay * np.sinc(angle / np.pi)
    turning, steady = (c2**2 - c3**2) * np.cos(angle) - 2 * c2 * c3 * np.sin(angle), c2**2 + c3**2
    # Exponentials in place of cosh and sinh, which would overflow.
    plane = (steady + turning) * np.exp(u - decay) + (steady - turning) * np.exp(-u - decay)
    return (1 + c1**2 * np.exp(-2 * decay) + plane / 2) / 2
