"""The validated form of dψ = −i(H dt + Σ S ∘ dX)ψ that every method solves."""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..noise.base import GaussianNoise
from .operators import Operator


class Source(NamedTuple):
    """One independent noise source."""

    operator: Operator
    process: GaussianNoise


@dataclass(frozen=True, eq=False)
class Problem:
    """A state or gate problem. Operators are functions of the time elapsed since `times[0]`.

    Attributes:
        times: The output times, as the user gave them.
        initial: `(dim, k)` orthonormal columns: one state, or the computational basis of a gate.
        target: What the columns should become, or None for their noiseless evolution.
        subspace: Basis indices outside which population counts as leakage, or None.
        dims: QuTiP's tensor structure of the space.
        quantity: `"state"` or `"gate"`.
        names: What messages call the sources, if not `noise_ops[i]`.
    """

    times: Array
    hamiltonian: Operator
    sources: tuple[Source, ...]
    c_ops: tuple[Operator, ...]
    initial: Array
    target: Array | None
    subspace: Array | None
    dims: tuple[int, ...]
    quantity: str = "state"
    names: tuple[str, ...] = ()

    @property
    def elapsed(self) -> Array:
        return self.times - self.times[0]

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def dim(self) -> int:
        return self.initial.shape[0]

    @property
    def columns(self) -> int:
        return self.initial.shape[1]

    @property
    def processes(self) -> list[GaussianNoise]:
        return [source.process for source in self.sources]

    @property
    def operators(self) -> list[Operator]:
        return [self.hamiltonian, *(source.operator for source in self.sources), *self.c_ops]

    def fingerprint(self) -> str:
        """A digest of everything that determines the fidelity, blind to rounding error."""
        ramp = np.cos(np.arange(1.0, self.dim + 1))
        arrays = [self.times, self.initial, self.target, self.subspace]
        arrays += [p.covariance(self.elapsed, self.elapsed[::-1] / 2) for p in self.processes]
        arrays += [p.variance(self.elapsed) for p in self.processes]
        for operator in self.operators:
            arrays += [operator.constant @ ramp, *(matrix @ ramp for matrix, _ in operator.terms)]
            arrays += [np.r_[c.poly.x, c(c.probes)] for c in operator.coefficients]
        digest = hashlib.sha256()
        for array in arrays:
            values = np.ravel(0 if array is None else array).astype(complex)
            peak = np.abs(values).max() or 1.0
            digest.update(f"{peak:.8e}".encode() + (np.round(values / peak, 9) + 0j).tobytes())
        return digest.hexdigest()
