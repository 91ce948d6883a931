"""What is judged: the one place that knows what the fidelity F is.

The system starts in k orthonormal columns Ψ: one for a state, the computational basis for a gate.
A mixed start is a sum over *branches* r, each a set of k columns scaled by √p_r. The target is k
columns Φ_e for each *outcome* e that counts as success: each state of a traced-out factor, or each
eigenvector of a projector. With M = Φ_e†Ψ_r,

    F = Σ_{r,e} (|Tr M|² + Tr M†M) / (k(k + 1)).

That is the average gate fidelity, and for k = 1 it is Tr(Pρ) with P = Σ Φ_e Φ_e†. It is linear in
the channel, which every method relies on.

For state vectors 1 − F is evaluated as a sum of squares, so that 1e-14 keeps its digits. With
collapse operators the columns become the Choi matrix ρ[(a, i), (b, j)] = E(Σ_r Ψ_ri Ψ_rj†)[a, b].
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from .._types import Array
from ..numerics.matrices import dagger, squared_norm


class Distance(NamedTuple):
    """One term of 1 − F: weight · Σ‖x − BB†x‖² / ‖Ψ‖², over the vectors x in the state Ψ.

    Attributes:
        weight: The term's factor.
        basis: B, shaped `(times or 1, length, count)`, with orthogonal columns. The vectors x are
            the columns of Ψ laid end to end, and cut into pieces of this length.
    """

    weight: float
    basis: Array


@dataclass(frozen=True, eq=False)
class Measure:
    """Initial columns, and what they are compared with.

    Functions of states take stacks whose first axis is the output time. They need a target; see
    `against`.

    Attributes:
        initial: `(dim, branches·k)` orthogonal columns, branch by branch, of total squared norm k.
        k: 1 for a state, or the dimension of a gate's computational space.
        target: `(times or 1, dim, outcomes·k)` orthogonal columns, outcome by outcome, or None
            for the noiseless evolution of `initial`. Only for k = 1 may their norms be below 1.
        subspace: Basis indices outside which population counts as leakage, or None.
        quantity: `"state"` or `"gate"`.
    """

    initial: Array
    k: int = 1
    target: Array | None = None
    subspace: Array | None = None
    quantity: Literal["state", "gate"] = "state"

    @property
    def dim(self) -> int:
        return self.initial.shape[0]

    @property
    def branches(self) -> int:
        return self.initial.shape[1] // self.k

    @cached_property
    def is_overlap(self) -> bool:
        """Whether a pure state or a gate is compared with another one, on the whole space."""
        if self.target is None:
            return True
        single = self.branches == 1 and self.target.shape[2] == self.k
        return single and bool(np.abs(squared_norm(self.target) - self.k).max() < 1e-12 * self.k)

    @property
    def outside(self) -> Array:
        """A mask of the basis states that count as leaked."""
        if self.subspace is None:
            return np.zeros(self.dim, dtype=bool)
        return ~np.isin(np.arange(self.dim), self.subspace)

    def against(self, noiseless: Array) -> "Measure":
        """Take the `(times, dim, columns)` noiseless columns as the target, unless there is one.

        For a mixed start, P is then the noiseless density matrix over its largest eigenvalue. That
        F is no fidelity, but it shows what the noise does, and so serves to choose a time step.
        """
        if self.target is not None:
            return self
        largest = np.linalg.norm(self.initial, axis=0).max()
        return replace(self, target=noiseless / largest if self.branches > 1 else noiseless)

    def at(self, times: slice | list[int]) -> "Measure":
        """This measure at some of the output times."""
        if self.target is None or len(self.target) == 1:
            return self
        return replace(self, target=self.target[times])

    @property
    def goal(self) -> Array:
        """`target`, where it is known to be there."""
        assert self.target is not None, "bind the noiseless evolution with `against` first"
        return self.target

    @cached_property
    def distances(self) -> tuple[Distance, ...]:
        """1 − F for state vectors, as weighted squared distances from subspaces."""
        goal, k = self.goal, self.k
        if k == 1:
            # These lengths make 1 − BB† the square root of 1 − P.
            kept = (goal.real**2 + goal.imag**2).sum(axis=1, keepdims=True)
            lost = np.where(kept > 1 - 1e-13, 0.0, 1 - kept)
            return (Distance(1.0, goal / np.sqrt(1 + np.sqrt(lost))),)
        whole_gates = _end_to_end(goal, k * self.dim) / np.sqrt(k)
        coherent = Distance(k / (k + 1), whole_gates)
        if goal.shape[2] == self.dim:
            return (coherent,)
        return coherent, Distance(1 / (k + 1), goal)

    def infidelity(self, states: Array) -> Array:
        """1 − F for `(times, ..., dim, columns)` states. A drift in their norm is divided out."""
        total = np.zeros(states.shape[:-2])
        for weight, basis in self.distances:
            # With the vectors as rows, each output time takes one product, not one for each path.
            rows = states.swapaxes(-1, -2).reshape(len(states), -1, basis.shape[1])
            missed = rows - rows @ basis.conj() @ basis.swapaxes(1, 2)
            total += weight * _squared_lengths(missed, total.shape)
        return np.minimum(total / _squared_lengths(states, total.shape), 1.0)

    def leakage(self, states: Array) -> Array:
        """The population outside `subspace`, averaged over the columns of `(..., dim, columns)`."""
        return squared_norm(states[..., self.outside, :]) / squared_norm(states)

    @property
    def initial_choi(self) -> Array:
        """The `(dim·k, dim·k)` matrix that `initial` stands for. Its trace is k."""
        flat = _flattened(self.initial, self.k)
        return flat @ dagger(flat)

    def observable(self) -> Array:
        """`(times or 1, dim·k, dim·k)` matrices W, with 1 − F = Tr(Wρ) / Tr ρ for a Choi matrix."""
        goal, k = self.goal, self.k
        flat = _flattened(goal, k)
        success = flat @ dagger(flat) + np.kron(goal @ dagger(goal), np.eye(k))
        return np.eye(self.dim * k) - success / (k + 1)

    def mixed_infidelity(self, choi: Array) -> Array:
        """1 − F for `(times, ..., dim·k, dim·k)` Choi matrices."""
        size, observable = self.dim * self.k, self.observable().conj()
        forms = np.stack(np.broadcast_arrays(observable, np.eye(size)), axis=-1)
        traces = choi.reshape(len(choi), -1, size**2) @ forms.reshape(len(forms), size**2, 2)
        return np.clip(traces[..., 0].real / traces[..., 1].real, 0.0, 1.0).reshape(choi.shape[:-2])

    def mixed_leakage(self, choi: Array) -> Array:
        """`leakage` for `(..., dim·k, dim·k)` Choi matrices."""
        populations = np.diagonal(choi, axis1=-2, axis2=-1).real
        leaked = populations[..., np.repeat(self.outside, self.k)].sum(axis=-1)
        return np.clip(leaked / populations.sum(axis=-1), 0.0, 1.0)

    def hermitian_blocks(self, choi: Array) -> Array:
        """Hermitian `(..., dim·k, dim·k)` matrices as `(..., k², dim, dim)` Hermitian ones.

        The map keeps inner products, and a channel acts on each block as on a density matrix.
        """
        lead, dim, k = choi.shape[:-2], self.dim, self.k
        blocks = np.moveaxis(choi.reshape(*lead, dim, k, dim, k), (-3, -1), (-4, -3))
        mixed = (0.5 + 0.5j) * blocks + (0.5 - 0.5j) * blocks.swapaxes(-4, -3)
        return mixed.reshape(*lead, k * k, dim, dim)

    def overlaps(self, state: Array) -> Array:
        """The `(k, k)` matrices M of one final state, for each branch and outcome."""
        products = (dagger(self.goal[-1]) @ state).reshape(-1, self.k, self.branches, self.k)
        return products.swapaxes(1, 2).reshape(-1, self.k, self.k)

    def amplitudes(self, states: Array, goal: Array) -> Array:
        """Vectors m_j, one for each row j of `(times, rows, columns)` states: F = ‖Σ_j m_j‖².

        `goal` is the target in the same basis as `states`.
        """
        k, rows = self.k, states.shape[1]
        bras = goal.conj().reshape(len(goal), rows, -1, 1, k, 1)
        overlaps = bras * states.reshape(len(states), rows, 1, -1, 1, k)
        overlaps = overlaps.reshape(len(overlaps), rows, -1, k * k)
        if k > 1:
            traces = overlaps[..., :: k + 1].sum(axis=-1, keepdims=True)
            overlaps = np.concatenate([traces, overlaps], axis=-1) / np.sqrt(k * (k + 1))
        return overlaps.reshape(len(overlaps), rows, -1)

    @property
    def error_components(self) -> int:
        """How many `error_coordinates` there are."""
        return self.k * (2 * self.dim - self.k)

    def error_coordinates(self, kicks: Array) -> Array:
        """Real vectors e such that Ψ → exp(−iA)Ψ costs 1 − F = ‖e‖², to leading order in A.

        `kicks` holds `(count, dim, k)` values of AΨ, in a basis whose first k vectors are Ψ. This
        is for an overlap with the noiseless evolution, where F has its maximum of 1.
        """
        count, k = len(kicks), self.k
        inside, outside = kicks[:, :k], kicks[:, k:].reshape(count, k * (self.dim - k)) / np.sqrt(k)
        inside = inside - np.trace(inside, axis1=1, axis2=2)[:, None, None] / k * np.eye(k)
        # The real and imaginary parts of a Hermitian block are orthogonal, so their sum holds both.
        packed = (inside.real + inside.imag).reshape(count, k * k) / np.sqrt(k + 1)
        return np.hstack([packed, outside.real, outside.imag])


def overlap_infidelity(columns: Array, target: Array) -> float:
    """1 − F between two states or two gates, each given as `(dim, k)` orthonormal columns."""
    return float(Measure(columns, target.shape[1], target[None]).infidelity(columns[None])[0])


def _end_to_end(columns: Array, length: int) -> Array:
    """Join neighbouring columns into columns of this length."""
    if length == columns.shape[-2]:
        return columns
    return columns.swapaxes(-1, -2).reshape(*columns.shape[:-2], -1, length).swapaxes(-1, -2)


def _flattened(columns: Array, k: int) -> Array:
    """Each set of k columns as one vector with the Choi matrix's index (a, i)."""
    *lead, dim, _ = columns.shape
    return columns.reshape(*lead, dim, -1, k).swapaxes(-1, -2).reshape(*lead, dim * k, -1)


def _squared_lengths(values: Array, shape: tuple[int, ...]) -> Array:
    """Σ|x|² over each of the consecutive runs of values that make an array of this shape."""
    parts = np.ascontiguousarray(values, dtype=complex).reshape(*shape, -1).view(float)
    return np.einsum("...a,...a->...", parts, parts)
