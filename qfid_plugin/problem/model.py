"""The validated form of dψ = −i(H dt + Σ S ∘ dX)ψ that every method solves."""

import hashlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..noise.base import GaussianNoise, NoiseProcess, signature
from ..noise.recorded import recorded_count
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

    def fingerprint(self) -> str:
        """A digest of everything that determines the fidelity, blind to rounding error."""
        ramp = np.cos(np.arange(1.0, self.dim + 1))
        arrays = [self.times, self.initial, self.measure.target, self.measure.subspace]
        gaussian = [p for p in self.processes if isinstance(p, GaussianNoise)]
        arrays += [p.covariance(self.elapsed, self.elapsed[::-1] / 2) for p in gaussian]
        arrays += [p.variance(self.elapsed) for p in gaussian]
        for index, process in enumerate(self.processes):
            if not isinstance(process, GaussianNoise):
                arrays += [np.array(index), *signature(process, self.elapsed)]
        if self.measure.branches > 1:
            arrays.append(np.array(self.measure.k))
        for operator in self.operators:
            arrays += [operator.constant @ ramp, *(matrix @ ramp for matrix, _ in operator.terms)]
            arrays += [np.r_[c.poly.x, c(c.probes)] for c in operator.coefficients]
        digest = hashlib.sha256()
        for array in arrays:
            values = np.ravel(0 if array is None else array).astype(complex)
            peak = np.abs(values).max() or 1.0
            digest.update(f"{peak:.8e}".encode() + (np.round(values / peak, 9) + 0j).tobytes())
        # Two runs on a recording share its paths, so `merge` must be able to tell.
        return "recorded:" * (recorded_count(self.processes) is not None) + digest.hexdigest()
