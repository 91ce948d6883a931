"""Which tensor factors are judged, and which are traced out."""

import math
import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ... import _checks
from ..._types import Array


@dataclass(frozen=True)
class Factors:
    """A split of the space into kept factors and the rest, each in its original order."""

    dims: tuple[int, ...]
    kept: tuple[int, ...]

    @classmethod
    def read(cls, keep: Any, dims: tuple[int, ...]) -> "Factors":
        if keep is None:
            return cls(dims, tuple(range(len(dims))))
        chosen = np.array([keep] if isinstance(keep, numbers.Integral) else keep)
        if chosen.ndim != 1 or not len(chosen) or chosen.dtype.kind not in "iu":
            raise TypeError(f"keep must list the indices of tensor factors, got {keep!r}")
        if len(set(chosen.tolist())) < len(chosen) or chosen.min() < 0 or chosen.max() >= len(dims):
            hint = " Build the operators with qutip.tensor." if len(dims) == 1 else ""
            raise ValueError(
                f"keep must hold distinct indices of the tensor factors {list(dims)}, got "
                f"{chosen.tolist()}.{hint}"
            )
        if np.any(np.diff(chosen) < 0):
            _checks.warn(
                f"keep = {chosen.tolist()} is read as {sorted(chosen.tolist())}: as in "
                "Qobj.ptrace, the kept factors stay in their order, which target must have too.",
                UserWarning,
            )
        return cls(dims, tuple(sorted(chosen.tolist())))

    @property
    def traced(self) -> tuple[int, ...]:
        return tuple(i for i in range(len(self.dims)) if i not in self.kept)

    @property
    def kept_dims(self) -> tuple[int, ...]:
        return tuple(self.dims[i] for i in self.kept)

    @property
    def traced_dims(self) -> tuple[int, ...]:
        return tuple(self.dims[i] for i in self.traced)

    @cached_property
    def indices(self) -> Array:
        """The index in the whole space, for each kept basis state and each traced-out one."""
        whole = np.arange(math.prod(self.dims)).reshape(self.dims)
        return whole.transpose(*self.kept, *self.traced).reshape(math.prod(self.kept_dims), -1)

    def product(self, kept: Array, traced: Array | None = None) -> Array:
        """The tensor products of `(..., kept, n)` columns with each column of `traced` in turn.

        By default `traced` is every basis state.
        """
        traced = np.eye(self.indices.shape[1]) if traced is None else traced
        shape = (*kept.shape[:-2], self.indices.size, traced.shape[1] * kept.shape[-1])
        _checks.require_memory(
            32 * math.prod(shape), "The target on the whole space", "Use fewer times or levels"
        )
        columns = np.empty(shape, dtype=complex)
        ordered = np.einsum("...an,be->...aben", kept, traced).reshape(shape)
        columns[..., self.indices.ravel(), :] = ordered
        return columns
