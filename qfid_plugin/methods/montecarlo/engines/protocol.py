"""What every engine provides. An engine integrates noise paths on one grid."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from ...._types import Array
from ....noise.paths import Paths, Routines
from ....problem.measure import Measure
from ....sampling.parallel import Chunks

Output = TypeVar("Output", covariant=True)
#: Is given a slice of the output times, and the `(times, paths, ...)` states at those times.
Observer = Callable[[slice, Array], None]


class Batch(Protocol[Output]):
    """Trajectories that are integrated together, one segment of their paths at a time."""

    def advance(self, steps: slice, increments: Array) -> None:
        """Take these steps, with `(sources, blocks, steps, LANES)` increments ΔX."""

    def finish(self) -> Output:
        """The result, once all steps have been taken."""


class Engine(Protocol):
    """A problem prepared for one grid. It holds plain arrays, so that it pickles."""

    @property
    def measure(self) -> Measure:
        """What is judged, with its target."""

    @property
    def outputs(self) -> Array:
        """The number of steps before each output time."""

    @property
    def mixed(self) -> bool:
        """Whether its states are Choi matrices (density matrices, for k = 1)."""

    @property
    def seconds(self) -> float:
        """Roughly what one trajectory costs. It sizes chunks, so it must not be measured."""

    @property
    def routines(self) -> Routines:
        """The inner loops that draw its paths."""

    def observing(self, count: int, observe: Observer) -> Batch[None]:
        """A batch that shows its states to `observe`, in order of time, and keeps none."""

    def measuring(self, count: int) -> Batch[tuple[Array, Array]]:
        """A batch that ends in the `(times, count)` infidelity, and the leakage summed over it."""

    def recording(self, count: int) -> Batch[Array]:
        """A batch that ends in the states, shaped `(times, count, *state_shape)`."""

    def path_bytes(self, paths: Paths) -> int:
        """How much of a trajectory's noise path a batch keeps between segments."""

    def chunks(self, paths: Paths, most: int, *, states: bool = False) -> Chunks:
        """How to cut up a run that keeps infidelities, or `states`.

        An engine that is slow for each trajectory puts no more than `most` of them in a chunk.
        """


def state_shape(engine: Engine) -> tuple[int, ...]:
    """`(dim, columns)` for state vectors, or `(dim·k, dim·k)` for a Choi matrix."""
    measure = engine.measure
    return (measure.dim * measure.k,) * 2 if engine.mixed else measure.initial.shape


def state_bytes(engine: Engine) -> int:
    """The size of one trajectory's state."""
    rows, columns = state_shape(engine)
    return 16 * rows * columns


def infidelity_of(engine: Engine, states: Array, times: slice | None = None) -> Array:
    """The `(times, paths)` infidelity of the engine's states, at all output times or at these."""
    measure = engine.measure if times is None else engine.measure.at(times)
    return measure.mixed_infidelity(states) if engine.mixed else measure.infidelity(states)


def leakage_of(engine: Engine, states: Array) -> Array:
    """The `(times, paths)` leakage of the engine's states."""
    measure = engine.measure
    return measure.mixed_leakage(states) if engine.mixed else measure.leakage(states)
