"""The validated form of dψ = −i(H dt + Σ S ∘ dX)ψ that every method solves."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from .._types import Array
from ..noise.processes.base import NoiseProcess
from .measure import Measure
from .operators import Operator


class Source(NamedTuple):
    """One independent noise source."""

    operator: Operator
    process: NoiseProcess


@dataclass(frozen=True, eq=False)
class Problem:
    """A state or gate problem. Operators are functions of the time elapsed since `times[0]`.

    Attributes:
        times: The output times, as the user gave them.
        measure: The initial state or gate, and what it is compared with.
        dims: QuTiP's tensor structure of the space.
        names: What messages call the sources, if not `noise_ops[i]`.
        target_phases: The Z phases that were added to the user's target, if any.
        notes: What the result should tell the user about the problem.
    """

    times: Array
    hamiltonian: Operator
    sources: tuple[Source, ...]
    c_ops: tuple[Operator, ...]
    measure: Measure
    dims: tuple[int, ...]
    names: tuple[str, ...] = ()
    target_phases: Array | None = None
    notes: tuple[str, ...] = ()

    @property
    def elapsed(self) -> Array:
        return self.times - self.times[0]

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def dim(self) -> int:
        return self.measure.dim

    @property
    def initial(self) -> Array:
        return self.measure.initial

    @property
    def columns(self) -> int:
        """How many state vectors are evolved."""
        return self.initial.shape[1]

    @property
    def processes(self) -> list[NoiseProcess]:
        return [source.process for source in self.sources]

    @property
    def operators(self) -> list[Operator]:
        return [self.hamiltonian, *(source.operator for source in self.sources), *self.c_ops]

    def source_name(self, index: int) -> str:
        return self.names[index] if self.names else f"noise_ops[{index}]"

    def ends_only(self) -> "Problem":
        """The same problem with only its first and last output time."""
        return replace(self, times=self.times[[0, -1]], measure=self.measure.at([0, -1]))
