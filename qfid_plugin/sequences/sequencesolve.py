"""The fidelity of a sequence."""

from typing import Any

from ..methods.table import solve
from ..results.result import FidelityResult
from .joined import joined_problem
from .train import read_noise, read_train


def sequencesolve(
    sequence: Any,
    psi0: Any,
    noise: Any,
    *,
    target: Any = None,
    subspace: Any = None,
    method: Any = "auto",
    **sampling: Any,
) -> FidelityResult:
    """The distribution of the fidelity at the start and the end of a sequence."""
    train = read_train(sequence, psi0, target, subspace)
    return solve(joined_problem(train, read_noise(noise, [train])), method, **sampling)
