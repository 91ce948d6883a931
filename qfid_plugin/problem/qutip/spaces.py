"""Hilbert spaces that are no plain tensor product, such as those of `qutip.enr_destroy`."""

import math
from functools import cached_property

import qutip

from ..._types import Array


class SpecialDims(tuple[int, ...]):
    """The dims `(size,)` of a space with no tensor factors, which remember what it is to QuTiP.

    Attributes:
        operator: An operator on that space, since QuTiP's `dims` lists cannot rebuild it.
    """

    operator: qutip.Qobj

    @cached_property
    def ket(self) -> qutip.Qobj:
        """A ket on that space."""
        return qutip.qeye_like(self.operator).eigenstates(eigvals=1)[1][0]


def dims_of(given: qutip.Qobj) -> tuple[int, ...]:
    """The sizes of the tensor factors that a ket or an operator acts on, or its `SpecialDims`."""
    listed, size = given.dims[0], given.shape[0]
    zero = qutip.qzero_like(given).to("csr")
    zero = zero @ zero.dag()
    flat = not any(isinstance(factor, list | tuple) for factor in listed)
    # A restricted space that happens to exclude no state still differs from the plain one.
    if flat and math.prod(listed) == size and zero == qutip.qzero(listed):
        return tuple(listed)
    special = SpecialDims((size,))
    special.operator = zero
    return special


def as_qobj(state: Array, dims: tuple[int, ...]) -> qutip.Qobj:
    """A column as a ket, or a matrix as a density matrix, with the dims that `Reader` found."""
    is_ket = state.shape[1] == 1
    if not isinstance(dims, SpecialDims):
        return qutip.Qobj(state, dims=[list(dims), [1] * len(dims) if is_ket else list(dims)])
    result = (dims.ket if is_ket else dims.operator).copy()
    result.data, result.isherm = qutip.data.Dense(state), None
    return result
