"""The table of engines, and the choice among them."""

import logging
import sys
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from .... import _checks
from ...._types import Array
from ....noise.paths import Paths
from ....problem.grid import Grid
from ....problem.model import Problem
from . import compiled, qutip_engine, strang
from .protocol import Engine
from .split_losses import SplitLossEngine, splits_losses

# Up to this dimension QuTiP's solver may evolve whole propagators, for split losses.
_QUTIP_PROPAGATOR_DIM = 16
_LONG_SECONDS = 10.0
# Between the time to load cached kernels and the time to compile them.
_LOADING_SECONDS = 2.0


class EngineSettings(NamedTuple):
    """What only QuTiP's engine needs to know. See `QutipEngine` for the substeps."""

    scheme: str = "platen"
    substeps: int = 1


def _numpy(problem: Problem, grid: Grid, paths: Paths, settings: EngineSettings) -> Engine:
    return strang.prepare(problem, grid)


def _numba(problem: Problem, grid: Grid, paths: Paths, settings: EngineSettings) -> Engine:
    return compiled.CompiledEngine.of(strang.prepare(problem, grid))


def _interaction_frame(
    problem: Problem, grid: Grid, paths: Paths, settings: EngineSettings
) -> Engine:
    return qutip_engine.in_interaction_frame(problem, grid, paths, *settings)


#: Each engine's builder, under its `EngineName`.
ENGINES: dict[str, Callable[[Problem, Grid, Paths, EngineSettings], Engine]] = {
    "compiled": _numba,
    "numpy": _numpy,
    "ssesolve": _interaction_frame,
}


def build(
    name: str,
    problem: Problem,
    grid: Grid,
    paths: Paths,
    loss_points: Array | None,
    settings: EngineSettings | None = None,
) -> Engine:
    """The engine of this name. With `loss_points` the collapse operators are split off."""

    def prepared(part: Problem, on: Grid) -> Engine:
        return ENGINES[name](part, on, paths, settings or EngineSettings())

    if loss_points is None:
        return prepared(problem, grid)
    return SplitLossEngine.of(problem, grid, loss_points, prepared)


def check(engine: str, scheme: str | None, problem: Problem) -> None:
    """Refuse a scheme that this engine, or this problem, cannot use."""
    if scheme is None:
        return
    if engine not in ("auto", "ssesolve"):
        raise ValueError(
            f"scheme={scheme!r} selects one of QuTiP's schemes, which engine={engine!r} does not "
            "use. Leave out one of the two."
        )
    qutip_engine.check_scheme(scheme, problem)


def choose(problem: Problem, engine: str, scheme: str | None) -> str:
    """The key in ENGINES for the user's `engine` argument; but see `prefers_qutip`."""
    if engine == "compiled" and compiled.import_error():
        raise ImportError(
            f"engine='compiled' needs Numba. {_checks.install_advice('fast')} "
            f"Importing it failed with: {compiled.import_error()}"
        )
    if engine != "auto":
        return engine
    if not _suits_splitting(problem, scheme):
        return "ssesolve"
    return "numpy" if compiled.import_error() else "compiled"


def prefers_qutip(problem: Problem, engine: str, chosen: str) -> bool:
    """Whether QuTiP's solver takes the place of the chosen engine, provided that it is quick."""
    return engine == "auto" and chosen == "numpy" and suits_interaction_frame(problem, "platen")


def has_affordable_propagators(problem: Problem) -> bool:
    """Whether a dense propagator for every step beats QuTiP's sparse solver.

    The limits are where the two cost about the same for 1000 trajectories of a spin chain.
    """
    if any(operator.terms for operator in problem.operators):
        return problem.dim <= 128
    return problem.dim <= (256 if problem.c_ops else 512)


def suits_interaction_frame(problem: Problem, scheme: str) -> bool:
    """Whether QuTiP's solver gains from the interaction frame, where all operators are dense."""
    if splits_losses(problem):
        return problem.dim <= _QUTIP_PROPAGATOR_DIM and scheme in qutip_engine.PURE_SCHEMES
    return has_affordable_propagators(problem)


def _suits_splitting(problem: Problem, scheme: str | None) -> bool:
    return scheme is None and has_affordable_propagators(problem)


def trial_engine(
    problem: Problem, grid: Grid, count: int, loss_points: Array | None = None
) -> Engine:
    """The fastest engine for `count` paths. Losses that are split act at every step by default."""

    def prepared(part: Problem, on: Grid) -> Engine:
        return for_trials(strang.prepare(part, on), count)

    if not splits_losses(problem):
        return prepared(problem, grid)
    points = np.arange(grid.steps + 1) if loss_points is None else loss_points
    return SplitLossEngine.of(problem, grid, points, prepared)


def for_trials(prepared: strang.StrangSplitting, count: int) -> Engine:
    """The compiled engine if `count` trajectories repay loading Numba, otherwise NumPy's."""
    loaded = f"{compiled.__name__}.kernels" in sys.modules
    overhead = _LOADING_SECONDS / 10 if loaded else _LOADING_SECONDS
    if count * prepared.seconds > overhead and not compiled.import_error():
        return compiled.CompiledEngine.of(prepared)
    return prepared


def suggest_numba(engine: str, chosen: str, seconds: float) -> None:
    """Say once that Numba would help, before a run of about `seconds` on the NumPy engine."""
    if seconds > _LONG_SECONDS and engine == "auto" and chosen == "numpy":
        _suggest_once()


@cache
def _suggest_once() -> None:
    logging.getLogger("qfid_plugin").warning(
        "This long run is on the NumPy engine, because Numba could not be imported (%s). "
        "The compiled engine is far faster. %s",
        compiled.import_error(),
        _checks.install_advice("fast"),
    )
