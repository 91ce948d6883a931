"""The infidelity under losses without classical noise, and its adjoint gradients."""

import numpy as np
import scipy.linalg

from ... import _checks
from ..._types import Array
from ...numerics.matrices import dagger
from ...problem.measure import Measure


class LossCost:
    """Lindblad evolution by Strang splitting: the dissipator acts for a whole step at each node.

    The state runs forward and the measure's observable backward, both as k² Hermitian blocks.
    """

    def __init__(self, dissipator: Array, measure: Measure, basis: Array, widths: Array) -> None:
        distinct, self._which = np.unique(np.round(widths / widths.max(), 9), return_inverse=True)
        _checks.require_memory(
            len(distinct) * dissipator.nbytes + 48 * len(widths) * (measure.k * measure.dim) ** 2,
            f"c_ops on {len(widths)} steps",
            "Use fewer segments of equal length, or a smaller system",
        )
        self._channels = scipy.linalg.expm(np.multiply.outer(distinct * widths.max(), dissipator))
        self._initial = dagger(basis) @ measure.hermitian_blocks(measure.initial_choi) @ basis
        self._observable = measure.hermitian_blocks(measure.observable()[0]) / measure.k

    def __call__(self, frames: Array, final: Array) -> tuple[float, Array]:
        """The infidelity, and the adjoint gradients before each node and after the last."""
        path = np.concatenate([frames, final[None]])
        links = path.copy()
        links[1:] = path[1:] @ dagger(path[:-1])
        inverses, blocks = dagger(links), len(self._initial)
        # Both are taken on arriving at each node, and at the end.
        states = np.empty((len(path), *self._initial.shape), dtype=complex)
        observables = np.empty_like(states)
        channels = [self._channels[index] for index in self._which.tolist()]
        state, observable = self._initial, self._observable
        for node, channel in enumerate(channels):
            states[node] = state = links[node] @ state @ inverses[node]
            state = (state.reshape(blocks, -1) @ channel.T).reshape(state.shape)
        states[-1], observables[-1] = links[-1] @ state @ inverses[-1], observable
        backward = self._channels.conj()
        for node, index in reversed(list(enumerate(self._which.tolist()))):
            observable = inverses[node + 1] @ observable @ links[node + 1]
            observable = (observable.reshape(blocks, -1) @ backward[index]).reshape(state.shape)
            observables[node] = observable
        adjoints = 2 * dagger(path) @ (states @ observables).sum(axis=1) @ path
        return float(np.vdot(self._observable, states[-1]).real), adjoints
