"""Pick the engine that integrates trajectories."""

import logging
import sys
from functools import cache

from ....problem.model import Problem
from .. import step_control
from ..jobs import Integrator
from . import compiled
from .strang import Splitting

ENGINES = ("auto", "compiled", "ssesolve")
_INSTALL = "pip install 'qfid_plugin[fast]'"
_LONG_SECONDS = 10.0
# Between loading cached kernels and compiling them.
_LOADING_SECONDS = 2.0


def check(engine: str, scheme: str | None) -> None:
    if engine == "compiled" and scheme is not None:
        raise ValueError(
            f"scheme={scheme!r} selects one of QuTiP's schemes, which engine='compiled' does not "
            "use. Leave out one of the two."
        )


def choose(problem: Problem, engine: str, scheme: str | None) -> str:
    if engine == "compiled" and compiled.obstacle():
        raise ImportError(
            f"engine='compiled' needs Numba, from the extra 'fast': {_INSTALL}. "
            f"Importing it failed with: {compiled.obstacle()}"
        )
    if engine != "auto":
        return engine
    return "compiled" if _gains(problem, scheme) and not compiled.obstacle() else "ssesolve"


def _gains(problem: Problem, scheme: str | None) -> bool:
    return scheme is None and step_control.has_affordable_propagators(problem)


def for_trials(prepared: Splitting, count: int) -> Integrator:
    """Compiled only if `count` trajectories repay loading Numba, which most analytic runs don't."""
    loaded = f"{compiled.__name__}.kernels" in sys.modules
    overhead = _LOADING_SECONDS / 10 if loaded else _LOADING_SECONDS
    if count * prepared.seconds > overhead and not compiled.obstacle():
        return compiled.CompiledEngine.of(prepared)
    return prepared


def suggest_extra(problem: Problem, engine: str, scheme: str | None, seconds: float) -> None:
    """Before a run of about `seconds` on QuTiP's solver."""
    if seconds > _LONG_SECONDS and engine == "auto" and _gains(problem, scheme):
        _suggest_once()


@cache
def _suggest_once() -> None:
    logging.getLogger("qfid_plugin").warning(
        "This long run is on QuTiP's solver, because Numba could not be imported (%s). "
        "The compiled engine is far faster: %s",
        compiled.obstacle(),
        _INSTALL,
    )
