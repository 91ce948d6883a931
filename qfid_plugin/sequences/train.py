"""A sequence as it was read: its distinct steps, their order, and the unitaries between them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import qutip

from .._types import Array
from ..noise.processes.base import NoiseProcess, is_zero
from ..numerics import matrices
from ..numerics.exponentials import running_products
from ..problem.measure import Measure
from ..problem.qutip.argument_reader import Reader
from ..problem.qutip.targets import ket_or_operator, state_columns, success_columns
from ..problem.qutip.validation import NORM_TOLERANCE, check_process, read_subspace
from .step import Step, StepModel, model_of

Noise = Mapping[str, NoiseProcess]


class Outcome(NamedTuple):
    """The mean of 1 − F at the end of a sequence, and its absolute error."""

    infidelity: float
    error: float


@dataclass(frozen=True, eq=False)
class Train:
    """Steps that last, with one instant unitary before each of them and one after the last.

    Attributes:
        steps: The distinct steps.
        order: Which of them is played at each place.
        instants: The distinct instant unitaries. The first is the identity.
        between: Which of those comes before each place, and then which comes last.
        names: Those of all couplings, also of steps that take no time.
        measure: The start, and what the end is compared with.
        cache: What has been computed of the train. None of it depends on the noise.
    """

    steps: tuple[StepModel, ...]
    order: Array
    instants: Array
    between: Array
    names: frozenset[str]
    measure: Measure
    dims: tuple[int, ...]
    cache: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def edges(self) -> Array:
        """When each step starts, and then when the last one ends."""
        # Extended precision lets sequences that reach one time by different steps agree on it.
        durations = np.array([step.duration for step in self.steps], dtype=np.longdouble)
        return np.r_[0, np.cumsum(durations[self.order])].astype(float)

    @property
    def duration(self) -> float:
        return float(self.edges[-1])

    @property
    def has_losses(self) -> bool:
        return any(step.c_ops for step in self.steps)

    @cached_property
    def frames(self) -> Array:
        """The noiseless evolution up to the start of each step, and then that of the whole."""
        factors = self.instants[self.between]
        if self.steps:
            factors[1:] = factors[1:] @ np.array([step.unitary for step in self.steps])[self.order]
        return running_products(factors)

    @cached_property
    def final_measure(self) -> Measure:
        """The measure at the end, with the noiseless outcome as its target if it has no other."""
        return self.measure.against((self.frames[-1] @ self.measure.initial)[None])

    @cached_property
    def noiseless_infidelity(self) -> float:
        """By how much the sequence misses its target without noise and losses."""
        return float(self.final_measure.infidelity(self.frames[-1:] @ self.measure.initial)[0])

    @cached_property
    def places(self) -> list[tuple[StepModel, Array]]:
        """Each distinct step, with the places at which it is played."""
        ranked = np.argsort(self.order, kind="stable")
        bounds = np.cumsum(np.bincount(self.order, minlength=len(self.steps)))
        return list(zip(self.steps, np.split(ranked, bounds), strict=False))


def read_train(
    sequence: Any, psi0: Any, target: Any, subspace: Any = None, *, is_fidelity: bool = True
) -> Train:
    """Check a sequence and what is measured of it. `psi0=None` stands for the gate."""
    if not isinstance(sequence, list | tuple):
        raise TypeError(
            f"sequence must be a list of Steps and unitaries, got {type(sequence).__name__}"
        )
    if not sequence and psi0 is None:
        raise ValueError("sequence is empty")
    reader = Reader([0.0, 1.0])
    steps: dict[StepModel, int] = {}
    unitaries: dict[int, Array] = {}
    # A run of unitaries with no step between them acts as one.
    runs: dict[tuple[int, ...], int] = {(): 0}
    order, between, names, seen = [], [], set[str](), set()
    run: tuple[int, ...] = ()
    for index, item in enumerate(sequence):
        if not isinstance(item, Step):
            if id(item) not in unitaries:
                unitaries[id(item)] = _unitary(reader, f"sequence[{index}]", item)
            run += (id(item),)
            continue
        step = model_of(item)
        if step not in seen:
            reader.check_space(f"sequence[{index}]", step.hamiltonian.dim, step.dims)
            seen.add(step)
            names.update(step.couplings)
        if step.duration:
            order.append(steps.setdefault(step, len(steps)))
            between.append(runs.setdefault(run, len(runs)))
            run = ()
    between.append(runs.setdefault(run, len(runs)))
    measure = _measure(reader, psi0, target, subspace, is_fidelity)
    instants = np.tile(np.eye(measure.dim, dtype=complex), (len(runs), 1, 1))
    for product, keys in zip(instants, runs, strict=True):
        for key in keys:
            product[:] = unitaries[key] @ product
    played = np.array(order, dtype=int)
    train = Train(
        tuple(steps), played, instants, np.array(between), frozenset(names), measure, reader.dims
    )
    lengths = np.array([step.duration for step in steps])[played]
    if len(brief := np.flatnonzero(lengths < 1e-11 * train.duration)):
        lasting = [i for i, item in enumerate(sequence) if isinstance(item, Step) and item.duration]
        raise ValueError(
            f"sequence[{lasting[brief[0]]}] lasts {lengths[brief[0]]:.3g}, which is lost to "
            f"rounding in a sequence of {train.duration:.3g}. Give it as a unitary."
        )
    return train


def _unitary(reader: Reader, name: str, given: Any) -> Array:
    is_matrix = isinstance(given, qutip.Qobj | list | tuple) or hasattr(given, "__array__")
    nested = isinstance(given, list | tuple) and any(isinstance(item, Step) for item in given)
    if nested or not (is_matrix or hasattr(given, "toarray")):
        advice = " Join lists with + or *." if nested else ""
        raise TypeError(f"{name} must be a Step or a unitary, got {type(given).__name__}.{advice}")
    left, singular, right = np.linalg.svd(matrices.dense(reader.matrix(name, given)))
    if np.abs(singular - 1).max() > NORM_TOLERANCE:
        raise ValueError(
            f"{name} must be unitary, but its singular values run from {singular.min():.9g} to "
            f"{singular.max():.9g}. A Hamiltonian belongs in a Step."
        )
    return left @ right


def _measure(reader: Reader, psi0: Any, target: Any, subspace: Any, is_fidelity: bool) -> Measure:
    def on_space(name: str, given: Any) -> Any:
        values = ket_or_operator(name, given)
        reader.check_space(name, values.shape[0], given if isinstance(given, qutip.Qobj) else None)
        return values

    initial = None if psi0 is None else state_columns("psi0", on_space("psi0", psi0))
    dim = int(np.prod(reader.dims)) if initial is None else len(initial)
    inside = None if subspace is None else read_subspace(subspace, dim)
    if initial is None:
        basis = np.eye(dim, dtype=complex)[:, slice(None) if inside is None else inside]
        goal = None if target is None else reader.gate("target", target, basis)[None]
        return Measure(basis, basis.shape[1], goal, inside, "gate")
    if target is None:
        if initial.shape[1] > 1:
            raise ValueError("psi0 is mixed, so it needs a target: a ket or a projector")
        return Measure(initial, 1, None, inside)
    goal = success_columns("target", on_space("target", target), is_fidelity=is_fidelity)
    return Measure(initial, 1, goal[None], inside)


def read_noise(noise: Any, trains: Iterable[Train]) -> dict[str, NoiseProcess]:
    """Check the processes, each of which must be coupled to by some step."""
    if not isinstance(noise, Mapping):
        raise TypeError(
            "noise must be a dictionary from the names of couplings to processes, such as "
            f"{{'detuning': OUFieldNoise(0.5, 20)}}; got {type(noise).__name__}"
        )
    longest: dict[str, float] = {}
    for train in trains:
        # A circuit on several qubits lacks the plain names, and would be left without that noise.
        for name in (n for n in noise if n not in train.names and f"shared {n}" in train.names):
            raise ValueError(
                f"noise[{name!r}] does not say whether the qubits of a circuit share it. Use the "
                f"names {', '.join(repr(n) for n in sorted(train.names) if name in n)}."
            )
        for name in train.names:
            longest[name] = max(longest.get(name, 0.0), train.duration)
    for name, process in noise.items():
        if name not in longest:
            known = ", ".join(map(repr, sorted(longest))) or "nothing"
            raise ValueError(f"No step couples to noise[{name!r}]. The steps couple to {known}.")
        if longest[name] or not isinstance(process, NoiseProcess):
            check_process(f"noise[{name!r}]", process, np.array([0.0, longest[name]]))
    return dict(noise)


def acting(train: Train, noise: Noise) -> dict[str, NoiseProcess]:
    """The processes that are not zero, and that some step couples to for some time."""
    coupled = {name for step in train.steps for name in step.couplings}
    return {n: p for n, p in noise.items() if n in coupled and not is_zero(p, train.duration)}
