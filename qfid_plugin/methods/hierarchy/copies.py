"""m copies of the system under the same noise, whose mean state holds the first m moments.

States are real vectors, as in `problem.superoperators`. Maps act on stacks of states shaped
`(count, rows, size)`, with one operator of a `(count, dim, dim)` stack for each count.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np
import scipy.sparse

from ..._types import Array
from ...numerics.matrices import Matrix, dagger
from ...problem.operators import Operator
from ...problem.superoperators import (
    DenseLiouvillian,
    hermitian_matrices,
    lindblad_generator,
    real_liouvillian,
    real_vectors,
)

Map = Callable[[Array], Array]


class Copies(ABC):
    """The joint state of the copies.

    Attributes:
        size: The length of a state.
        products: The multiplications that a map spends on each entry of a state.
        side: The side of the matrices that a map holds.
    """

    size: int
    products: int
    side: int

    def __init__(self, dim: int, order: int) -> None:
        self.dim, self.order = dim, order

    @abstractmethod
    def state(self, columns: Array) -> Array:
        """Every copy in the state ΨΨ†, for these `(dim, branches)` columns Ψ."""

    @abstractmethod
    def generator(self, hamiltonians: Array, collapse: Sequence[Array] = ()) -> Map:
        """The Liouvillian, summed over the copies."""

    @abstractmethod
    def sparse_generator(self, hamiltonian: Array, collapse: Sequence[Array] = ()) -> Matrix:
        """`generator` for one `(dim, dim)` operator of each kind, as a sparse matrix."""

    @abstractmethod
    def grades(self) -> Array:
        """For each entry of a state, how many of its 2m indices are not the first basis state."""

    @abstractmethod
    def _unpacked(self, states: Array) -> Array: ...

    @abstractmethod
    def _measured(self, states: Array, observables: Array, copies: int) -> Array:
        """Tr₁[(observable ⊗ 1)·state], for unpacked states of this many copies."""

    def transposed(self, action: Map) -> Array:
        """The matrices M with action(y) = y @ M."""
        return action(np.eye(self.size)[None])

    def moments(self, states: Array, observables: Array) -> Array:
        """E[⟨observable⟩ʲ] for j = 1 … m, shaped `(m, count)`, from `(count, size)` states."""
        results, current = [], self._unpacked(states)
        one = np.eye(self.dim)[None]
        for copies in range(self.order, 0, -1):
            rest = current = self._measured(current, observables, copies)
            for left in range(copies - 1, 0, -1):
                rest = self._measured(rest, one, left)
            results.append(rest.real.ravel())
        return np.array(results)


def _dense_liouvillian(hamiltonians: Array, collapse: Sequence[Array]) -> DenseLiouvillian:
    operators = np.stack(np.broadcast_arrays(hamiltonians, *collapse), axis=1)
    return DenseLiouvillian.of(operators[:, 1:], hamiltonian=operators[:, 0])


def _sparse_liouvillian(hamiltonian: Array, collapse: Sequence[Array]) -> Matrix:
    generator = lindblad_generator(Operator(hamiltonian), [Operator(c) for c in collapse])
    return real_liouvillian(generator.constant)


@lru_cache(maxsize=64)
def _raising(dim: int, copies: int) -> tuple[Array, Array]:
    """`(dim, fewer)` tables: the symmetric state with one more copy in a, and its amplitude."""
    fewer = list(combinations_with_replacement(range(dim), copies - 1))
    position = {s: i for i, s in enumerate(combinations_with_replacement(range(dim), copies))}
    index = [[position[tuple(sorted((*s, a)))] for s in fewer] for a in range(dim)]
    counts = [[s.count(a) + 1 for s in fewer] for a in range(dim)]
    return np.array(index), np.sqrt(np.array(counts) / copies)


class PureCopies(Copies):
    """From a pure state and without collapse operators, copies stay in the symmetric subspace."""

    def __init__(self, dim: int, order: int) -> None:
        super().__init__(dim, order)
        self.side = comb(dim + order - 1, order)
        self.size, self.products = self.side**2, 4 * self.side

    def state(self, columns: Array) -> Array:
        joint = ket = columns[:, 0]
        for copies in range(2, self.order + 1):
            index, amplitude = _raising(self.dim, copies)
            fewer, joint = joint, np.zeros(index.max() + 1, dtype=complex)
            joint[index] = ket[:, None] * fewer / amplitude
        return real_vectors(joint[:, None] * joint.conj())

    def _summed(self, operators: Array) -> Array:
        if self.order == 1:
            return operators
        index, amplitude = _raising(self.dim, self.order)
        total = np.zeros((len(operators), self.side, self.side), dtype=complex)
        terms = self.order * operators[..., None] * (amplitude[:, None] * amplitude)
        np.add.at(total.transpose(1, 2, 0), (index[:, None], index), np.moveaxis(terms, 0, -1))
        return total

    def generator(self, hamiltonians: Array, collapse: Sequence[Array] = ()) -> Map:
        side, summed = self.side, self._summed(hamiltonians)
        even, odd = np.ascontiguousarray(summed.real), np.ascontiguousarray(summed.imag)

        def commutator(states: Array) -> Array:
            plain = states.reshape(len(states), -1, side)
            turned = states.reshape(-1, side, side).swapaxes(1, 2).reshape(plain.shape)
            right = (turned @ even - plain @ odd).reshape(-1, side, side)
            left = (turned @ odd + plain @ even).reshape(-1, side, side)
            return (right - left.swapaxes(1, 2)).reshape(len(even), -1, self.size)

        return commutator

    def sparse_generator(self, hamiltonian: Array, collapse: Sequence[Array] = ()) -> Matrix:
        return _sparse_liouvillian(self._summed(hamiltonian[None])[0], ())

    def grades(self) -> Array:
        states = combinations_with_replacement(range(self.dim), self.order)
        away = np.array([self.order - state.count(0) for state in states])
        return np.add.outer(away, away).ravel()

    def _unpacked(self, states: Array) -> Array:
        return hermitian_matrices(states)

    def _measured(self, states: Array, observables: Array, copies: int) -> Array:
        if copies == 1:
            return np.einsum("...ab,...ba->...", states, observables)
        index, amplitude = _raising(self.dim, copies)
        split = states[:, index[:, :, None, None], index] * np.multiply.outer(amplitude, amplitude)
        return np.einsum("...asbr,...ba->...sr", split, observables)


class SingleCopy(PureCopies):
    """For the mean alone. Maps are products of `(dim, dim)` matrices, and any state will do."""

    def __init__(self, dim: int, losses: int = 0) -> None:
        super().__init__(dim, 1)
        self.products *= 1 + 2 * losses

    def state(self, columns: Array) -> Array:
        return real_vectors(columns @ dagger(columns))

    def generator(self, hamiltonians: Array, collapse: Sequence[Array] = ()) -> Map:
        if not collapse:
            return super().generator(hamiltonians)
        liouvillian = _dense_liouvillian(hamiltonians, collapse)

        def action(states: Array) -> Array:
            side_by_side = hermitian_matrices(states).swapaxes(1, 2).copy()
            return real_vectors(liouvillian.apply(side_by_side).swapaxes(1, 2))

        return action

    def sparse_generator(self, hamiltonian: Array, collapse: Sequence[Array] = ()) -> Matrix:
        return _sparse_liouvillian(hamiltonian, collapse)


class MixedCopies(Copies):
    """From a mixed state or with collapse operators, the state is the tensor ρ ⊗ … ⊗ ρ."""

    def __init__(self, dim: int, order: int) -> None:
        super().__init__(dim, order)
        self.side = dim**2
        self.size, self.products = self.side**order, self.side + order

    def state(self, columns: Array) -> Array:
        joint = single = real_vectors(columns @ dagger(columns))
        for _ in range(self.order - 1):
            joint = np.outer(joint, single).ravel()
        return joint

    def generator(self, hamiltonians: Array, collapse: Sequence[Array] = ()) -> Map:
        matrix = _dense_liouvillian(hamiltonians, collapse).real_superoperator()
        matrix = matrix.swapaxes(1, 2).copy()
        axes = (self.side,) * self.order

        def liouvillian(states: Array) -> Array:
            last = (states.reshape(len(states), -1, self.side) @ matrix).reshape(-1, *axes)
            # States are symmetric, so acting on another copy only permutes the result.
            total = sum((last.swapaxes(copy, -1) for copy in range(1, self.order)), last)
            return total.reshape(len(matrix), -1, self.size)

        return liouvillian

    def sparse_generator(self, hamiltonian: Array, collapse: Sequence[Array] = ()) -> Matrix:
        total = single = _sparse_liouvillian(hamiltonian, collapse)
        for _ in range(self.order - 1):
            total = scipy.sparse.kronsum(total, single, format="csr")
        return scipy.sparse.csr_array(total)

    def grades(self) -> Array:
        away, total = np.arange(self.dim) > 0, np.zeros(1, dtype=int)
        for _ in range(2 * self.order):
            total = np.add.outer(total, away).ravel()
        return total

    def _unpacked(self, states: Array) -> Array:
        return states

    def _measured(self, states: Array, observables: Array, copies: int) -> Array:
        split = states.reshape(len(states), -1, self.side)
        return (split @ real_vectors(observables)[:, :, None])[..., 0]
