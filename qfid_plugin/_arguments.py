"""What the public functions take, as types for editors and type checkers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from ._types import Array
from .noise.processes.base import NoiseProcess


class QobjLike(Protocol):
    """A `qutip.Qobj` or `qutip.QobjEvo`. QuTiP's own annotations are too incomplete to use."""

    def dag(self) -> Any: ...


class SparseLike(Protocol):
    """A SciPy sparse matrix or array."""

    def toarray(self) -> Any: ...


MatrixLike: TypeAlias = QobjLike | SparseLike | Array | Sequence[Sequence[complex]]
CoefficientLike: TypeAlias = complex | str | Callable[..., Any] | Array | Sequence[complex]
#: A matrix, a function that returns one, or QuTiP's nested list of `[matrix, coefficient]` terms.
#: Checkers see such mixed lists as lists of `object`, so their entries cannot be narrowed.
OperatorLike: TypeAlias = MatrixLike | Callable[..., Any] | list[Any] | tuple[Any, ...]
#: A ket or a density matrix.
StateLike: TypeAlias = MatrixLike | Sequence[complex]
#: A state, a projector or a gate; or a function of t that returns one; or one for each time.
TargetLike: TypeAlias = StateLike | Callable[..., Any] | Sequence[StateLike]
NoiseSource: TypeAlias = tuple[OperatorLike, NoiseProcess]
NoiseOps: TypeAlias = (
    NoiseSource | Sequence[NoiseSource] | Mapping[str, NoiseSource] | list[list[Any]]
)
CollapseOps: TypeAlias = OperatorLike | Sequence[OperatorLike] | None
SeedsLike: TypeAlias = (
    int | np.integer[Any] | np.random.SeedSequence | Sequence[int | np.random.SeedSequence] | None
)
