"""Read operators and states in every form that QuTiP takes, and check that they share a space."""

import numbers
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import qutip

from ..._types import Array
from ...numerics import matrices
from ...numerics.matrices import Matrix
from ..coefficients import Coefficient, common_knots
from ..grid import time_resolution
from ..model import Source
from ..operators import Operator, Term
from .forms import is_term, is_term_list
from .function_scan import Timeline
from .spaces import dims_of
from .targets import ket_or_operator, state_columns
from .time_dependence import bind_args, read_coefficient, read_operator_function
from .unused_args import warn_of_unused_args
from .validation import (
    NORM_TOLERANCE,
    check_process,
    finite_copy,
    noise_pairs,
    read_args,
    read_breakpoints,
    read_times,
)
from .witness import Witness


class Reader:
    """Reads the arguments of one call, and checks that they act on one space."""

    def __init__(self, tlist: Any, args: Any = None, breakpoints: Any = None) -> None:
        self.times = read_times(tlist)
        self._timeline = Timeline(self.times, read_breakpoints(breakpoints, self.times))
        self._args = read_args(args)
        self.witness = Witness(self.times, self._args)
        # Each entry holds on to what it read, so that no other object can take over its id.
        self._coefficients: dict[int, tuple[Any, Coefficient]] = {}
        self.new_space()

    def new_space(self) -> None:
        """Forget the dimensions seen so far."""
        self._size: tuple[str, int] | None = None
        self._structure: tuple[str, list[Any], tuple[int, ...]] | None = None

    @property
    def dims(self) -> tuple[int, ...]:
        """The sizes of the tensor factors. A space with none, such as ENR, has `SpecialDims`."""
        assert self._size is not None
        return self._structure[2] if self._structure else (self._size[1],)

    def dynamics(
        self, H: Any, noise_ops: Any, c_ops: Any
    ) -> tuple[Operator, tuple[Source, ...], tuple[Operator, ...]]:
        """The Hamiltonian, the noise sources and the collapse operators."""
        hamiltonian = self.hermitian("H", H)
        sources = tuple(
            Source(self.hermitian(f"the operator in {name}", operator, lasting=False), process)
            for name, operator, process in noise_pairs(noise_ops)
        )
        for source in sources:
            check_process("noise_ops", source.process, self.times)
        if not isinstance(c_ops, list | tuple):
            c_ops = [] if c_ops is None else [c_ops]
        collapse = tuple(self.operator(f"c_ops[{i}]", op) for i, op in enumerate(c_ops))
        return hamiltonian, sources, collapse

    def hermitian(self, name: str, given: Any, *, lasting: bool = True) -> Operator:
        """A Hermitian operator.

        `lasting` marks one in units of a rate, such as H, whose anti-Hermitian part is also
        judged by its effect over the whole run.
        """
        duration = self.times[-1] - self.times[0]
        resolution = time_resolution(self.times) / duration
        return self.operator(name, given).hermitian(name, duration * lasting, resolution)

    def operator(self, name: str, given: Any) -> Operator:
        if isinstance(given, Operator):
            self.check_space(name, given.dim)
            return given
        if isinstance(given, qutip.QobjEvo):
            given = self._unpack(name, given)
        elif not is_term_list(given):
            given = [given]
        constants: list[Matrix] = []
        terms: list[Term] = []
        # The user's own functions and `[matrix, coefficient]` terms, for the witness.
        functions, products = [], []
        for index, item in enumerate(given):
            label = name if len(given) == 1 else f"term {index} of {name}"
            if is_term(item):
                matrix = self.matrix(label, item[0])
                if isinstance(item[1], numbers.Number):
                    constants.append(self.matrix(label, matrix * item[1]))
                else:
                    label = f"the coefficient of {label}"
                    terms.append((matrix, self._coefficient(label, item[1])))
                    products.append((matrix, item[1]))
            elif callable(item) and not isinstance(item, qutip.Qobj):
                terms += self._function_terms(label, item)
                functions.append(item)
            else:
                constants.append(self.matrix(label, item))
        assert self._size is not None
        constant = (
            sum(constants[1:], constants[0]) if constants else 0 * matrices.identity(self._size[1])
        )
        operator = Operator.from_terms(constant, terms, opaque=bool(functions))
        if not terms:
            return operator
        knots = common_knots([coefficient for _, coefficient in terms])
        return self.witness.checked(name, operator, knots, constant, products, functions)

    def check_args(self, others: Sequence[Any]) -> None:
        """Warn of keys that neither the operators so far nor any of the `others` read."""
        users = list(self.witness.seen)
        for other in others:
            items = other if is_term_list(other) else [other]
            users += [(item[1] if is_term(item) else item, self.times) for item in items]
        warn_of_unused_args(self._args, users)

    def _coefficient(self, name: str, given: Any) -> Coefficient:
        """Read once, though a drive's coefficient is often both in H and in `noise_ops`."""
        if id(given) not in self._coefficients:
            found = read_coefficient(name, given, self._timeline, self._args)
            self._coefficients[id(given)] = given, found
        return self._coefficients[id(given)][1]

    def _unpack(self, name: str, given: qutip.QobjEvo) -> list[Any]:
        if "feedback" in repr(given):
            raise ValueError(f"{name} uses solver feedback, which has no noiseless reference")
        updated = qutip.QobjEvo(given, args=self._args, compress=False)
        items = updated.to_list()
        if all(isinstance(item, qutip.Qobj) or is_term(item) for item in items):
            return items
        return [updated]

    def _function_terms(self, name: str, function: Any) -> list[Term]:
        check = partial(self.matrix, f"what {name} returns")
        return read_operator_function(name, bind_args(function, self._args), check, self._timeline)

    def matrix(self, name: str, given: Any) -> Matrix:
        if isinstance(given, qutip.Qobj) and not given.isoper:
            raise TypeError(f"{name} must be an operator, got a Qobj of type {given.type!r}")
        matrix = finite_copy(name, given)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
            raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}")
        self.check_space(name, matrix.shape[0], given if isinstance(given, qutip.Qobj) else None)
        return matrix

    def state(self, name: str, given: Any) -> Array:
        """A pure state as one normalised column."""
        values = ket_or_operator(name, given)
        self.check_space(name, values.shape[0], given if isinstance(given, qutip.Qobj) else None)
        columns = state_columns(name, values)
        if columns.shape[1] > 1:
            purity = (abs(values) ** 2).sum()
            raise ValueError(
                f"{name} must be a pure state, but is mixed: its purity is {purity:.12g}"
            )
        return columns

    def gate(self, name: str, given: Any, basis: Array) -> Array:
        """What a unitary, on the whole space or on the subspace, makes of the columns `basis`."""
        if isinstance(given, qutip.Qobj) and not given.isoper:
            raise TypeError(f"{name} must be a unitary, got a Qobj of type {given.type!r}")
        matrix = matrices.dense(finite_copy(name, given))
        dim, size = basis.shape
        if matrix.shape not in ((size, size), (dim, dim)):
            raise ValueError(
                f"{name} has shape {matrix.shape}, but the subspace has dimension {size} "
                f"and H has dimension {dim}"
            )
        if size == dim:
            self.matrix(name, given)
        columns = basis @ matrix if len(matrix) == size else matrix @ basis
        left, singular, right = np.linalg.svd(columns, full_matrices=False)
        if np.abs(singular - 1).max() > NORM_TOLERANCE:
            raise ValueError(
                f"{name} must be unitary, but its singular values run from "
                f"{singular.min():.9g} to {singular.max():.9g}"
            )
        return left @ right

    def check_space(
        self, name: str, size: int, structure: qutip.Qobj | tuple[int, ...] | None = None
    ) -> None:
        """Require one space. `structure` is the argument if a Qobj, or a tuple of its dims."""
        self._size = self._size or (name, size)
        if size != self._size[1]:
            raise ValueError(
                f"{name} has dimension {size}, but {self._size[0]} has dimension {self._size[1]}"
            )
        if structure is None:
            return
        listed = list(structure) if isinstance(structure, tuple) else structure.dims[0]
        if listed == [size]:
            return
        if self._structure is None:
            dims = structure if isinstance(structure, tuple) else dims_of(structure)
            self._structure = name, listed, dims
        if listed != self._structure[1]:
            raise ValueError(
                f"{name} has tensor dimensions {listed}, but {self._structure[0]} "
                f"has {self._structure[1]}"
            )
