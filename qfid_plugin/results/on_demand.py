"""Fields that an analytic result gets from a sampled run, made when one of them is first read."""

from typing import Any, Generic, TypeVar

_Value = TypeVar("_Value")


class SampledField(Generic[_Value]):
    """A dataclass field that defaults to None, and then defers to its owner's `_sampled_run`.

    Its own value is kept in the owner's `__dict__`, where reading it starts no run.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> _Value | None:
        if instance is None:
            return None
        value = vars(instance)[self._name]
        if value is None and (run := instance._sampled_run) is not None:
            return vars(run)[self._name]
        return value

    def __set__(self, instance: Any, value: _Value | None) -> None:
        vars(instance)[self._name] = value
