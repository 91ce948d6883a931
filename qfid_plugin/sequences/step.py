"""One pulse or wait of a sequence."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np

from .. import _checks
from .._arguments import CollapseOps, OperatorLike
from .._types import Array
from ..noise.processes.base import NoiseProcess
from ..problem.measure import Measure
from ..problem.model import Problem, Source
from ..problem.operators import Operator
from ..problem.propagation import noiseless
from ..problem.qutip import lindblad_form
from ..problem.qutip.argument_reader import Reader

MAX_DIM = 256
_Function = TypeVar("_Function", bound=Callable[..., Any])


def kept(function: _Function) -> _Function:
    """Keep a function's values in the `cache` of its first argument, a step or a train."""

    @wraps(function)
    def cached(owner: Any, *arguments: Hashable) -> Any:
        if (key := (function.__qualname__, *arguments)) not in owner.cache:
            owner.cache[key] = function(owner, *arguments)
        return owner.cache[key]

    return cast(_Function, cached)


@dataclass(frozen=True, eq=False)
class StepModel:
    """A step as it was read. Its operators are functions of the time since its start.

    Attributes:
        cache: What has been computed of the step. None of it depends on the noise.
    """

    duration: float
    hamiltonian: Operator
    couplings: dict[str, Operator]
    c_ops: tuple[Operator, ...]
    dims: tuple[int, ...]
    cache: dict[Any, Any] = field(default_factory=dict)

    @property
    def operators(self) -> list[Operator]:
        return [self.hamiltonian, *self.couplings.values(), *self.c_ops]

    def coupled(self, names: Iterable[str]) -> tuple[str, ...]:
        """Those of the names that this step has couplings for."""
        return tuple(name for name in names if name in self.couplings)

    def problem(self, noise: Mapping[str, NoiseProcess]) -> Problem:
        """The step alone as a gate, with a source for each process that it couples to."""
        dim, names = self.hamiltonian.dim, self.coupled(noise)
        sources = tuple(Source(self.couplings[name], noise[name]) for name in names)
        measure = Measure(np.eye(dim, dtype=complex), dim, quantity="gate")
        times = np.array([0.0, self.duration])
        return Problem(times, self.hamiltonian, sources, self.c_ops, measure, self.dims, names)

    @cached_property
    def unitary(self) -> Array:
        """The evolution without noise and losses, unitary to rounding."""
        if not self.duration:
            return np.eye(self.hamiltonian.dim, dtype=complex)
        left, _, right = np.linalg.svd(noiseless(self.problem({}))[-1])
        return _checks.read_only(left @ right)


class Step:
    """A pulse or a wait, with its own time from 0. It is immutable.

    What is computed for a step is kept with it, so use the same object for every repeat.

    Args:
        H: The Hamiltonian, in any form that `qutip.sesolve` takes, or as NumPy arrays. An array
            of coefficients is spread evenly from 0 to `duration`.
        duration: How long the step lasts.
        couplings: For each name of a noise process, the Hermitian operator S that it multiplies
            during this step, in the same forms as H. Other processes run on without acting.
        c_ops: Collapse operators that act during this step.

    Examples:
        >>> import numpy as np, qutip, qfid_plugin as qf
        >>> drive = np.pi / 0.1 * qutip.sigmax() / 2
        >>> qf.Step(drive, 0.1, couplings={"detuning": qutip.sigmaz() / 2, "amplitude": drive})
        <Step of duration 0.1 in dimension 2, coupled to 'detuning', 'amplitude'>
    """

    def __init__(
        self,
        H: OperatorLike,
        duration: float,
        couplings: Mapping[str, OperatorLike],
        c_ops: CollapseOps = (),
    ) -> None:
        length = _checks.non_negative("duration", duration)
        if not isinstance(couplings, Mapping) or not all(isinstance(n, str) for n in couplings):
            raise TypeError(
                "couplings must be a dictionary from names to operators, such as "
                f"{{'detuning': Z / 2}}; got {type(couplings).__name__}"
            )
        if not isinstance(c_ops, list | tuple):
            c_ops = [] if c_ops is None else [c_ops]
        if any(map(lindblad_form.is_superoperator, c_ops)):
            raise TypeError("c_ops of a Step must be collapse operators, not superoperators")
        times = [0.0, length or 1.0]
        reader = Reader(times)
        hamiltonian = reader.hermitian("H", H)
        if hamiltonian.dim > MAX_DIM:
            raise ValueError(
                f"H has dimension {hamiltonian.dim}, past the limit of {MAX_DIM} for a Step. "
                "Write the pulses as one Hamiltonian for fidsolve."
            )
        coupled = {
            name: reader.hermitian(f"couplings[{name!r}]", given, lasting=False)
            for name, given in couplings.items()
        }
        collapse = tuple(reader.operator(f"c_ops[{i}]", c) for i, c in enumerate(c_ops))
        self._model = StepModel(length, hamiltonian, coupled, collapse, reader.dims)

    @property
    def duration(self) -> float:
        """How long the step lasts."""
        return self._model.duration

    def __repr__(self) -> str:
        model = self._model
        names = ", ".join(map(repr, model.couplings)) or "no noise"
        size = f"duration {model.duration:.6g} in dimension {model.hamiltonian.dim}"
        return f"<Step of {size}, coupled to {names}{', with losses' * bool(model.c_ops)}>"


def model_of(step: Step) -> StepModel:
    """The step as it was read. This is for the package's own use, so it is no member."""
    return step._model


def unitary_of(step: Step) -> Array:
    """The step's evolution without noise and losses, for the package's own use."""
    return step._model.unitary
