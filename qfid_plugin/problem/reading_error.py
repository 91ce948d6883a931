"""How far the Hamiltonian that the methods solve may be from the user's.

If two Hamiltonians differ by δH, their states differ by at most δ = ∫‖δH‖dt. Two things add to it:
the fit and the merging of coefficients, and moving a pulse edge onto a grid point that is too close
to tell from it. Noise operators and losses need no such count: their error is a fraction of their
own size, which the witness holds below 1e-7.
"""

import numpy as np

from .. import _checks
from .._types import Array
from ..numerics import matrices
from .grid import edge_grid, time_resolution
from .model import Problem

# Below the first angle δ is lost among the integrators' errors. Above the second it warns.
_NEGLIGIBLE, _NOTABLE = 1e-9, 1e-3
# An infidelity below this counts as zero, and has no relative error.
_ZERO = 1e-14


def state_error(problem: Problem) -> float:
    """δ, or 0 if it is negligible."""
    hamiltonian, total = problem.hamiltonian, problem.hamiltonian.deviation
    if any(len(coefficient.edges) for coefficient in hamiltonian.coefficients):
        everything = [c for operator in problem.operators for c in operator.coefficients]
        points, same = edge_grid(problem.times, everything).points, time_resolution(problem.times)
        for matrix, coefficient in hamiltonian.terms:
            knots = coefficient.poly.x[1:-1]
            after = np.clip(np.searchsorted(points, knots), 1, len(points) - 1)
            moved = np.minimum(points[after] - knots, knots - points[after - 1])
            total += matrices.norm(matrix) * (coefficient.jumps * moved)[moved <= 4 * same].sum()
    return float(total) if total > _NEGLIGIBLE else 0.0


def warn_of_state_error(problem: Problem) -> None:
    if (angle := state_error(problem)) > _NOTABLE:
        _checks.warn(
            f"H is only resolved to about {angle:.1g} rad over the run: a pulse is too brief for "
            "the precision of tlist, or the terms turn too far. Start tlist at 0, give such a "
            "pulse a finite length, or use a rotating frame."
        )


def relative_error(problem: Problem, angle: float, infidelity: Array) -> float:
    """The most by which the state error `angle` changes any infidelity, relative to it."""
    if problem.measure.target is None:
        # The reference moves with the state, so only the frame in which the noise acts is off.
        return 2 * angle
    least = infidelity[infidelity > _ZERO].min(initial=1.0)
    return float(min(2 * angle / np.sqrt(least) + angle**2 / least, 1.0))
