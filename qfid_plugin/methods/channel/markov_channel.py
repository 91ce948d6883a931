"""The channel of Ornstein-Uhlenbeck, quasi-static and telegraph noise, from the hierarchy."""

from ... import _checks
from ...noise.processes.base import summands
from ...problem.model import Problem
from ...problem.structure import NotApplicable
from ..hierarchy import heom
from ..hierarchy.modes import is_built_in
from . import choi
from .choi import MeanChannel

# The change between two depths that ends the search.
_TOLERANCE = 1e-8


def solve(problem: Problem, seconds: float, trusted: float = 1e-6, *, forced: bool) -> MeanChannel:
    """Raises NotApplicable for other noise, or if a depth would take more than about `seconds`.

    `trusted` is the error that may remain when a further depth would take too long.
    """
    for index, process in enumerate(problem.processes):
        if not all(is_built_in(part) for factor, part in summands(process) if factor):
            raise NotApplicable(f"the hierarchy has no equations for {problem.source_name(index)}")
    images, error = heom.mean_images(problem, choi.hermitian_starts(problem), _TOLERANCE, seconds)
    if not error <= trusted:
        if not forced:
            raise NotApplicable("the hierarchy would be too large")
        _checks.warn(
            f"The hierarchy had not converged at the greatest depth that fits: it is off by "
            f"{error:.1g} or more. Use method='sampled'."
        )
    return MeanChannel(
        choi.choi_of_images(images, choi.inside(problem)),
        error + choi.propagation_error(problem, choi.NOISELESS_ERROR),
        "The noise is a sum of Markov processes, so the hierarchical equations of motion hold.",
    )
