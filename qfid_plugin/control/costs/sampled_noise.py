"""The infidelity on fixed noise paths, at every order in the noise, with its derivatives."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...methods.montecarlo.engines.strang import source_order
from ...numerics.batching import batches
from ...numerics.exponentials import eigensystems
from ...numerics.matrices import dagger
from .objective import Objective

# Eigenvalues of T whose gap turns the state by less than this count as equal.
_DEGENERATE_ANGLE = 1e-7


@dataclass(frozen=True, eq=False)
class SampledNoise:
    """The mean infidelity of the worst shots on fixed paths.

    In the toggling frame a path is a product of kicks exp(−iTΔX), one for each source and node.

    Attributes:
        increments: ΔX, shaped `(sources, nodes, paths)`.
        weights: The probability that each path stands for.
        fraction: The share of shots that counts: 1 for the mean, less for the conditional value
            at risk.
    """

    increments: Array
    weights: Array
    fraction: float

    def infidelities(self, toggled: Array, final: Array, objective: Objective) -> Array:
        """1 − F on every path."""
        kicks, paths = _Kicks(toggled), self.increments.shape[2]
        values = np.empty(paths)
        for batch in batches(paths, toggled[..., 0].size):
            phases = kicks.phases(self.increments[..., batch])
            values[batch] = objective.infidelities(kicks.forward(phases, final, objective.k))[0]
        return values

    def shares(self, infidelities: Array) -> Array:
        """Each path's weight in the mean of the worst `fraction` of shots."""
        if self.fraction == 1:
            return self.weights
        order = np.argsort(-infidelities, kind="stable")
        shares = np.empty_like(self.weights)
        shares[order] = np.diff(
            np.minimum(np.cumsum(self.weights[order]), self.fraction), prepend=0
        )
        return shares / self.fraction

    def __call__(
        self, toggled: Array, final: Array, objective: Objective
    ) -> tuple[float, Array, Array]:
        """The cost, its slopes and its final adjoint gradient, for `TogglingFrame.gradient`."""
        kicks = _Kicks(toggled)
        phases = kicks.phases(self.increments)
        states = kicks.forward(phases, final, objective.k)
        infidelities, costates = objective.infidelities(states)
        shares = self.shares(infidelities)
        counted = np.flatnonzero(shares) if self.fraction < 1 else slice(None)
        pairs = np.stack([states, 2 * shares * costates], axis=1)[..., counted]
        slopes, adjoint = kicks.backward(
            phases[..., counted], self.increments[..., counted], final, pairs
        )
        return float(shares @ infidelities), slopes, adjoint


class _Kicks:
    """The kicks in the order of time, each diagonal in the eigenbasis of its T."""

    def __init__(self, toggled: Array) -> None:
        self._shape = toggled.shape
        sources, nodes = toggled.shape[:2]
        self._places = source_order(nodes, sources).ravel(), np.repeat(np.arange(nodes), sources)
        self._values, self._vectors = eigensystems(toggled[self._places])
        self._links = dagger(self._vectors)
        self._links[1:] = self._links[1:] @ self._vectors[:-1]

    def phases(self, increments: Array) -> Array:
        """`(kicks, dim, 1, paths)`."""
        angles = -self._values[:, :, None, None] * increments[self._places][:, None, None]
        phases = np.empty(angles.shape, dtype=complex)
        np.cos(angles, out=phases.real)
        np.sin(angles, out=phases.imag)
        return phases

    def forward(self, phases: Array, final: Array, k: int) -> Array:
        """The final states, shaped `(dim, k, paths)`."""
        dim, paths = len(final), phases.shape[-1]
        states = np.repeat(np.eye(dim, k, dtype=complex)[..., None], paths, axis=2)
        for link, phase in zip(self._links, phases, strict=True):
            states = _applied(link, states)
            states *= phase
        return _applied(final @ self._vectors[-1], states)

    def backward(
        self, phases: Array, increments: Array, final: Array, pairs: Array
    ) -> tuple[Array, Array]:
        """Slopes and adjoint gradient, from the final `(dim, 2, k, paths)` states and costates."""
        dim, angles = len(final), increments[self._places]
        after, weighted = np.empty_like(self._links), np.empty_like(self._links)
        inverses, undone = dagger(self._links), phases.conj()[:, :, None]
        pairs = _applied(dagger(final @ self._vectors[-1]), pairs)
        for kick in reversed(range(len(inverses))):
            states, bras = pairs[:, 0], pairs[:, 1].conj().reshape(dim, -1).T
            after[kick] = states.reshape(dim, -1) @ bras
            weighted[kick] = (states * angles[kick]).reshape(dim, -1) @ bras
            pairs *= undone[kick]
            pairs = _applied(inverses[kick], pairs)
        start = pairs[:, 0].reshape(dim, -1) @ dagger(pairs[:, 1].reshape(dim, -1))
        before = self._links @ np.concatenate([start[None], after[:-1]]) @ inverses
        # The derivative of a matrix exponential is a divided difference in its eigenbasis.
        gaps = self._values[:, :, None] - self._values[:, None]
        equal = np.abs(gaps) * np.abs(angles).max(axis=1)[:, None, None] < _DEGENERATE_ANGLE
        local = np.where(equal, weighted, (before - after) / (1j * np.where(equal, 1, gaps)))
        turned = self._vectors @ local @ dagger(self._vectors)
        slopes = np.empty(self._shape, dtype=complex)
        slopes[self._places] = (turned - dagger(turned)) / 2j
        return slopes, self._vectors[-1] @ after[-1] @ dagger(self._vectors[-1])


def _applied(matrix: Array, states: Array) -> Array:
    """A matrix times the first axis of `states`."""
    return (matrix @ states.reshape(len(matrix), -1)).reshape(states.shape)
