"""What the public functions of this folder take, as types for editors and type checkers."""

from collections.abc import Sequence
from typing import Any, Literal, Protocol, TypeAlias

from ..._arguments import MatrixLike, StateLike
from ...pulses.program.program import PulseProgram


class QiskitProgram(Protocol):
    """A `QuantumCircuit`, a `Schedule` or a `ScheduleBlock`."""

    @property
    def metadata(self) -> Any: ...

    def assign_parameters(self, *args: Any, **kwargs: Any) -> Any: ...


class ArrayConvertible(Protocol):
    """A `Statevector`, an `Operator` or a `Gate` with a matrix."""

    def __array__(self) -> Any: ...


ProgramLike: TypeAlias = QiskitProgram | PulseProgram
#: A state, or a label such as "01".
QubitStateLike: TypeAlias = str | StateLike | ArrayConvertible
GateLike: TypeAlias = MatrixLike | ArrayConvertible
QubitsLike: TypeAlias = Sequence[int] | Literal["active"] | None
