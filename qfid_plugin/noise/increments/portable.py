"""Carry a user's function or process to the workers of a process pool."""

import pickle
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


@dataclass(frozen=True)
class Portable(Generic[Value]):
    """Pickles its value with cloudpickle, which also takes lambdas and a notebook's classes."""

    value: Value

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _unpacked, (cloudpickle.dumps(self.value),)


def _unpacked(packed: bytes) -> Portable[Any]:
    return Portable(pickle.loads(packed))
