"""What every engine provides. An engine integrates noise paths on one grid."""

from typing import Protocol, TypeVar

from ...._types import Array
from ....noise.paths import Paths, Routines
from ....problem.measure import Measure
from ..parallel import Chunks

Output = TypeVar("Output", covariant=True)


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

    def measuring(self, count: int) -> Batch[tuple[Array, Array]]:
        """A batch that ends in the `(times, count)` infidelity, and the leakage summed over it."""

    def recording(self, count: int) -> Batch[Array]:
        """A batch that ends in `(times, count, dim, columns)` states, or if `mixed` in
        `(times, count, dim·k, dim·k)` Choi matrices."""

    def path_bytes(self, paths: Paths) -> int:
        """How much of a trajectory's noise path a batch keeps between segments."""

    def chunks(self, paths: Paths, most: int, *, states: bool = False) -> Chunks:
        """How to cut up a run that keeps infidelities, or `states`.

        An engine that is slow for each trajectory puts no more than `most` of them in a chunk.
        """


def state_bytes(engine: Engine) -> int:
    """The size of one trajectory's state."""
    measure = engine.measure
    return 16 * ((measure.dim * measure.k) ** 2 if engine.mixed else measure.initial.size)


def infidelity_of(engine: Engine, states: Array) -> Array:
    """The `(times, paths)` infidelity of the engine's states."""
    measure = engine.measure
    return measure.mixed_infidelity(states) if engine.mixed else measure.infidelity(states)
