"""The measure as a function of the final states, with its derivatives and its free Z phases."""

import numpy as np

from ..._types import Array
from ...numerics.matrices import dagger
from ...problem.local_phases import local_z_phases
from ...problem.measure import Measure


class Objective:
    """1 − F = ⟨Ψ|W|Ψ⟩, where W is the measure's observable and Ψ the final columns.

    `bits` holds the qubits' values in each initial column if the target may take Z phases. Those
    are undone on the final frame instead, which leaves W fixed.

    A *final frame* is `(dim, dim)`, and its first k columns are Ψ.
    """

    def __init__(self, measure: Measure, bits: Array | None) -> None:
        self.k, self._goal, self._bits = measure.k, measure.goal[0], bits
        self._observable = measure.observable()[0] / measure.k
        #: `(qubits, dim)`: the diagonals of the operators that generate the free phases.
        self._numbers = None if bits is None else (np.abs(measure.initial) @ bits).T
        self._rows = np.abs(measure.initial).argmax(axis=0)

    def infidelities(self, states: Array) -> tuple[Array, Array]:
        """1 − F for `(dim, k, paths)` states, and the costates WΨ."""
        flat = states.reshape(len(self._observable), -1)
        costates = self._observable @ flat
        return (flat.conj() * costates).real.sum(axis=0), costates.reshape(states.shape)

    def coherent_error(self, final: Array) -> tuple[float, Array]:
        """1 − F without noise or losses, and its adjoint gradient."""
        states = final[:, : self.k]
        costates = (self._observable @ states.ravel()).reshape(states.shape)
        return float(np.vdot(states, costates).real), self._adjoint_gradient(final, costates)

    def _adjoint_gradient(self, final: Array, costates: Array) -> Array:
        adjoint = np.zeros_like(final)
        adjoint[: self.k] = 2 * dagger(costates) @ final
        return adjoint

    def calibrated(self, final: Array) -> Array:
        """The final frame, after the Z rotations that bring it nearest to the target."""
        if self._bits is None or self._numbers is None:
            return final
        overlaps = (final[:, : self.k] * self._goal.conj()).sum(axis=1)[self._rows]
        return (
            np.exp(-1j * local_z_phases(overlaps[None], self._bits) @ self._numbers)[:, None]
            * final
        )

    def calibration_gradient(self, final: Array, adjoint: Array) -> Array | float:
        """What is added to a cost's final adjoint gradient because the phases follow the pulse.

        The phases make the coherent error stationary, not the cost. The implicit function theorem
        says how they move.
        """
        if self._numbers is None:
            return 0.0
        slope = self._numbers @ np.diagonal(final @ adjoint @ dagger(final)).imag
        numbers, states = np.repeat(self._numbers, self.k, axis=1), final[:, : self.k].ravel()
        costates, moved = self._observable @ states, numbers * states
        pushed = moved @ self._observable.T
        hessian = 2 * (moved.conj() @ pushed.T - (moved * costates.conj()) @ numbers.T).real
        response = np.linalg.lstsq(hessian, slope, rcond=1e-12)[0]
        # The coherent error's slope along `response` is the observable i[N, W].
        commutator = 1j * response @ (numbers * costates - pushed)
        return -self._adjoint_gradient(final, commutator.reshape(-1, self.k))
