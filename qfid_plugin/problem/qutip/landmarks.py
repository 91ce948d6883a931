"""Where a function may hide a pulse too brief for an even scan: near the numbers that it holds.

A pulse's start, end or centre is nearly always written in the function, or in a variable that it
reads. These are only hints of where to look. The values always come from calling the function.
"""

import math
import numbers
import re
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from ..._types import Array
from .introspection import referents

_MOST_OBJECTS = 2000
_MOST_LANDMARKS = 256
_SHORT = 32
# The numbers nearest to the function are also combined in pairs, as in `0.3 * T` or `t0 + delay`.
_COMBINED = 12
# As fractions of the run. Never 0, where a function such as sin(x)/x may be undefined.
_DISTANCES = 8.0 ** -np.arange(5, 13)
_LIBRARIES = {"builtins", "numpy", "scipy", "qutip"}
_LITERAL = re.compile(r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)


def probes(function: Any, start: float, stop: float) -> tuple[Array, Array]:
    """Times on both sides of each landmark, ever closer, and the distance of each from it."""
    held = _held_numbers(function)
    a, b = held[:_COMBINED, None], held[:_COMBINED]
    with np.errstate(all="ignore"):
        pairs = np.stack([a * b, a / b, a + b, a - b], axis=-1)
    candidates = np.r_[start, stop, held[:_SHORT], pairs.ravel(), held[_SHORT:]]
    candidates = candidates[(candidates >= start) & (candidates <= stop)]
    landmarks = np.array(list(dict.fromkeys(candidates.tolist()))[:_MOST_LANDMARKS])
    offsets = (stop - start) * np.r_[-_DISTANCES, _DISTANCES]
    times = landmarks[:, None] + offsets
    inside = (times > start) & (times < stop) & (times != landmarks[:, None])
    return times[inside], np.abs(np.broadcast_to(offsets, times.shape)[inside])


def _held_numbers(function: Any) -> Array:
    """The distinct real numbers that can be reached from `function`, nearest first."""
    found: dict[float, None] = {}
    # Holding on to what was seen keeps its id from being used again.
    seen: dict[int, Any] = {}
    queue, tables = deque([function]), deque[Any]()
    while (queue or tables) and len(seen) < _MOST_OBJECTS:
        item = (queue or tables).popleft()
        if id(item) in seen:
            continue
        seen[id(item)] = item
        if issubclass(type(item), numbers.Real):
            with suppress(TypeError, ValueError, OverflowError):
                found[float(item)] = None
        else:
            # A long table waits, or it would crowd out the single numbers beside it.
            parts = list(_parts(item))[:_MOST_LANDMARKS]
            (tables if len(parts) > _SHORT else queue).extend(parts)
    return np.array([number for number in found if number and math.isfinite(number)])


def _parts(item: Any) -> Iterable[Any]:
    kind = type(item)
    if kind is str:
        return map(float, _LITERAL.findall(item[:10_000]))
    if issubclass(kind, np.ndarray):
        return np.asarray(item).flat[:_MOST_LANDMARKS].tolist() if item.dtype.kind in "iuf" else ()
    if kind is CodeType:
        return [constant for constant in item.co_consts if not isinstance(constant, str)]
    if issubclass(kind, ModuleType):
        return ()
    if issubclass(kind, type | FunctionType) and str(item.__module__).split(".")[0] in _LIBRARIES:
        return ()
    if issubclass(kind, type):
        return [member for name, member in vars(item).items() if name != "__doc__"]
    if kind is FunctionType:
        own = [item.__code__, item.__defaults__, item.__kwdefaults__, *(item.__closure__ or ())]
        return own + _named_globals(item)
    return referents(item)


def _named_globals(function: FunctionType) -> list[Any]:
    """What the function reads from its module, and from the modules that it names."""
    codes = [function.__code__]
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    names = [name for code in codes for name in code.co_names]
    named = [function.__globals__.get(name) for name in names]
    modules = [vars(item) for item in named if type(item) is ModuleType]
    return named + [module.get(name) for module in modules for name in names]
