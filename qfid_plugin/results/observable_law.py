"""What a result knows of each of its `e_ops`.

An observable A with eigenvalues from `low` to `high` is A = high − (high − low)·(1 − P), with
0 ≤ P ≤ 1. The expectation value of 1 − P is the infidelity G against the target P. So every law of
an infidelity also serves for an observable.

A solver gives a result its observables with two members, when it builds it or through `amended`:

    _observables=tuple(ObservableLaw.of_samples(...) or ObservableLaw.of_law(...) for each),
    _lindblad_expect=LindbladExpectations(a function, or the reason why there is no baseline),

Printing, plots, `merge` and `save` then follow.
"""

import numbers
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import read_only
from .._types import Array
from ..distributions.law import Law
from ..distributions.sampled import SampledLaw
from ..problem.readout import Observable
from ..sampling.fingerprint import observable_fingerprint


@dataclass(frozen=True, eq=False)
class ObservableLaw:
    """The law of one observable's expectation value. Arrays run over the output times.

    Attributes:
        key: Its key in `e_ops`, or its position.
        method: What gave the law.
        low: A lower bound on the operator's eigenvalues.
        high: An upper bound, which is above `low`.
        law: That of G = (high − value) / (high − low).
        bias: The absolute error of the mean, sampling error aside.
        fingerprint: Identifies the operator, so that only runs of the same one are merged.
    """

    key: Hashable
    method: str
    low: Array
    high: Array
    law: Law
    bias: Array
    fingerprint: str

    @classmethod
    def of_law(cls, observable: Observable, method: str, law: Law, error: Array) -> "ObservableLaw":
        """From the law of the infidelity against `observable.target()`, and its absolute error."""
        low, high = observable.bounds
        digest = observable_fingerprint(observable)
        return cls(observable.key, method, low, high, law, (high - low) * error, digest)

    @classmethod
    def of_samples(
        cls, observable: Observable, shortfalls: Array, step_error: Array
    ) -> "ObservableLaw":
        """From what `observable.readout` kept, and the step error in the operator's units."""
        low, high = observable.bounds
        law = SampledLaw(np.clip(shortfalls / (high - low)[:, None], 0, 1))
        return cls.of_law(observable, "sampled", law, step_error / (high - low))

    @property
    def name(self) -> str:
        return self.key if isinstance(self.key, str) else f"e_ops[{self.key!r}]"

    @cached_property
    def mean(self) -> Array:
        return read_only(self.high - (self.high - self.low) * self.law.mean())

    @cached_property
    def std(self) -> Array:
        return read_only((self.high - self.low) * np.sqrt(self.law.variance()))

    @property
    def stderr(self) -> Array:
        if isinstance(self.law, SampledLaw):
            return self.std / np.sqrt(self.law.infidelities.shape[1])
        return np.zeros(len(self.low))

    @property
    def error(self) -> Array:
        return read_only(self.stderr + self.bias)


def pooled_observables(
    first: Sequence[ObservableLaw], second: Sequence[ObservableLaw]
) -> tuple[ObservableLaw, ...]:
    """The laws that hold the paths of two sampled runs."""
    if [(a.key, a.fingerprint) for a in first] != [(b.key, b.fingerprint) for b in second]:
        raise ValueError("other has different e_ops: their operators, keys or order differ")
    joined = []
    for a, b in zip(first, second, strict=True):
        if not (isinstance(a.law, SampledLaw) and isinstance(b.law, SampledLaw)):
            raise ValueError(f"Only sampled results merge, and {a.name} has no trajectories")
        runs = [a.law.infidelities, b.law.infidelities]
        bias = np.average([a.bias, b.bias], axis=0, weights=[run.shape[1] for run in runs])
        joined.append(replace(a, law=SampledLaw(np.hstack(runs)), bias=bias))
    return tuple(joined)


def position(keys: Sequence[Hashable], key: Any) -> int:
    """Where an observable is. Positions serve too, unless integer keys could be mistaken."""
    if not keys:
        raise IndexError("This result has no observables. Pass them to the solver as e_ops.")
    if isinstance(key, Hashable) and key in keys:
        return keys.index(key)
    in_place = all(k == i for i, k in enumerate(keys) if isinstance(k, numbers.Integral))
    is_position = isinstance(key, numbers.Integral)
    if is_position and in_place and -len(keys) <= int(key) < len(keys):
        return int(key) % len(keys)
    refusal = IndexError if is_position else KeyError
    raise refusal(f"e_ops has no entry {key!r}; its entries are {list(keys)}")


class ByObservable(list[Array]):
    """A list in the order of `e_ops`, as QuTiP's `expect` is, that also takes their keys."""

    def __init__(self, keys: Sequence[Hashable], values: Iterable[Array]) -> None:
        super().__init__(values)
        self._keys = keys

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(key if isinstance(key, slice) else position(self._keys, key))
