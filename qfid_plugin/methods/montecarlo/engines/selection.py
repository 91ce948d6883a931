"""The table of engines, and the choice among them."""

import logging
import sys
from collections.abc import Callable
from functools import cache

from .... import _checks
from ....noise.paths import Paths
from ....problem.grid import Grid
from ....problem.model import Problem
from . import compiled, qutip_engine, strang
from .protocol import Engine

_LONG_SECONDS = 10.0
# Between the time to load cached kernels and the time to compile them.
_LOADING_SECONDS = 2.0


def _numpy(problem: Problem, grid: Grid, paths: Paths, scheme: str) -> Engine:
    return strang.prepare(problem, grid)


def _numba(problem: Problem, grid: Grid, paths: Paths, scheme: str) -> Engine:
    return compiled.CompiledEngine.of(strang.prepare(problem, grid))


def _qutip(problem: Problem, grid: Grid, paths: Paths, scheme: str) -> Engine:
    if has_affordable_propagators(problem):
        return qutip_engine.in_interaction_frame(problem, grid, paths.variances, scheme, 1)
    return qutip_engine.in_lab_frame(problem, grid, paths.variances, scheme)


#: Each engine's builder. Only QuTiP's reads the paths' variances and the scheme.
#: Users choose among `EngineName`; the NumPy engine runs trial paths when Numba does not.
ENGINES: dict[str, Callable[[Problem, Grid, Paths, str], Engine]] = {
    "compiled": _numba,
    "numpy": _numpy,
    "ssesolve": _qutip,
}


def builder(name: str, problem: Problem, scheme: str = "platen") -> Callable[[Grid, Paths], Engine]:
    """The function that prepares this engine for a grid and its paths."""
    return lambda grid, paths: ENGINES[name](problem, grid, paths, scheme)


def check(engine: str, scheme: str | None, problem: Problem) -> None:
    """Refuse a scheme that this engine, or this problem, cannot use."""
    if scheme is None:
        return
    if engine == "compiled":
        raise ValueError(
            f"scheme={scheme!r} selects one of QuTiP's schemes, which engine='compiled' does not "
            "use. Leave out one of the two."
        )
    qutip_engine.check_scheme(scheme, problem)


def choose(problem: Problem, engine: str, scheme: str | None) -> str:
    """The key in ENGINES for the user's `engine` argument."""
    if engine == "compiled" and compiled.import_error():
        raise ImportError(
            f"engine='compiled' needs Numba. {_checks.install_advice('fast')} "
            f"Importing it failed with: {compiled.import_error()}"
        )
    if engine != "auto":
        return engine
    usable = _suits_splitting(problem, scheme) and not compiled.import_error()
    return "compiled" if usable else "ssesolve"


def has_affordable_propagators(problem: Problem) -> bool:
    """Whether a dense propagator for every step beats QuTiP's sparse solver.

    The limits are where the two cost about the same for 1000 trajectories of a spin chain. QuTiP
    is slower with collapse operators, which moves the limit up.
    """
    constant = not any(operator.terms for operator in problem.operators)
    largest = (1024 if problem.c_ops else 512) if constant else 128
    return strang.vector_size(problem) <= largest


def _suits_splitting(problem: Problem, scheme: str | None) -> bool:
    return scheme is None and has_affordable_propagators(problem)


def for_trials(prepared: strang.StrangSplitting, count: int) -> Engine:
    """The compiled engine if `count` trajectories repay loading Numba, otherwise NumPy's."""
    loaded = f"{compiled.__name__}.kernels" in sys.modules
    overhead = _LOADING_SECONDS / 10 if loaded else _LOADING_SECONDS
    if count * prepared.seconds > overhead and not compiled.import_error():
        return compiled.CompiledEngine.of(prepared)
    return prepared


def suggest_numba(problem: Problem, engine: str, scheme: str | None, seconds: float) -> None:
    """Say once that Numba would help, before a run of about `seconds` on QuTiP's solver."""
    if seconds > _LONG_SECONDS and engine == "auto" and _suits_splitting(problem, scheme):
        _suggest_once()


@cache
def _suggest_once() -> None:
    logging.getLogger("qfid_plugin").warning(
        "This long run is on QuTiP's solver, because Numba could not be imported (%s). "
        "The compiled engine is far faster. %s",
        compiled.import_error(),
        _checks.install_advice("fast"),
    )
