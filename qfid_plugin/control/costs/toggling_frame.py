"""The noiseless evolution under a pulse, and the adjoint that turns any cost into its gradient.

Each segment is cut into equal steps, and noise and losses act at their midpoints, the *nodes*.
A cost depends on the pulse through the final propagator, and through the noise operators in the
toggling frame, T = U†SU at each node. It states its derivative with respect to those, and
`TogglingFrame.gradient` carries that back to the amplitudes, exactly, as in GRAPE.

The derivative with respect to the evolution is the *adjoint gradient* A, a matrix at each time.
If a small rotation exp(−iK) is inserted there, with K written in the toggling frame, the cost
changes by Im Tr(KA). A is constant between nodes. Derivatives with respect to T are *slopes*.
"""

import numpy as np

from ..._types import Array
from ...numerics.exponentials import eigensystems, running_products
from ...numerics.matrices import dagger
from ..model.controlled_system import ControlledSystem


class TogglingFrame:
    """U(t)·basis under one pulse.

    Attributes:
        frames: `(nodes, dim, dim)`, as in `Response`.
        final: `(dim, dim)`, at the end of the pulse.
        toggled: T, shaped `(sources, nodes, dim, dim)`.
    """

    def __init__(
        self,
        system: ControlledSystem,
        basis: Array,
        amplitudes: Array,
        widths: Array,
        substeps: int,
    ) -> None:
        self._system, self._substeps = system, substeps
        self._energies, self._vectors = eigensystems(system.drift + system.drive(amplitudes))
        self._half_steps = widths / (2 * substeps)
        # The nodes of a segment, and then its end, in half steps from its start.
        offsets = np.minimum(2 * np.arange(substeps + 1) + 1, 2 * substeps)
        angles = self._energies * self._half_steps[:, None]
        self._phases = np.exp(-1j * offsets[:, None] * angles[:, None])
        inverses = dagger(self._vectors)
        propagators = (self._vectors * self._phases[:, -1:]) @ inverses
        boundaries = running_products(np.concatenate([basis[None], propagators]))
        self.final = boundaries[-1]
        self._in_eigenbasis = self._phases[..., None] * (inverses @ boundaries[:-1])[:, None]
        frames = self._vectors[:, None] @ self._in_eigenbasis[:, :-1]
        self.frames = frames.reshape(-1, *basis.shape)
        toggled = dagger(frames) @ (system.noise_operators(amplitudes)[:, :, None] @ frames)
        self.toggled = toggled.reshape(system.sources, *self.frames.shape)

    def gradient(self, adjoints: Array, slopes: Array | None) -> Array:
        """The derivative of a cost with respect to the `(segments, controls)` amplitudes.

        Args:
            adjoints: A, shaped `(nodes + 1, dim, dim)`: before each node and after the last, at
                fixed T.
            slopes: Hermitian matrices Z, shaped as `toggled`, such that the cost changes by
                Σ Tr(Z dT); or None if it does not depend on T.
        """
        system, segments = self._system, len(self._energies)
        gradient = np.zeros((segments, len(system.controls)))
        if slopes is not None:
            # A rotation turns every later T.
            later = np.cumsum((self.toggled @ slopes).sum(axis=0)[::-1], axis=0)[::-1]
            adjoints = adjoints.copy()
            adjoints[:-1] -= 2 * later
            for gains, slope in zip(system.gains, slopes, strict=True):
                if gains.any():
                    direct = system.overlaps(self.frames @ slope @ dagger(self.frames)).real
                    gradient += gains * direct.reshape(segments, self._substeps, -1).sum(axis=1)
        return gradient + system.overlaps(self._integrated(adjoints)).imag

    def _integrated(self, adjoints: Array) -> Array:
        """∫ U A U† dt over each segment, in closed form in the eigenbasis of its Hamiltonian."""
        energies, substeps, half = self._energies, self._substeps, self._half_steps[:, None, None]
        stretches = substeps * np.arange(len(energies))[:, None] + np.arange(substeps + 1)
        at_ends = self._in_eigenbasis @ adjoints[stretches] @ dagger(self._in_eigenbasis)
        angles = (energies[:, :, None] - energies[:, None]) * (half / 2) + 1e-300
        turn = np.exp(1j * angles)
        total = at_ends.sum(axis=1)
        if substeps > 1:
            # The stretches between two nodes last two half steps.
            total += turn**2 * at_ends[:, 1:-1].sum(axis=1)
        total *= turn * (half * turn.imag / angles)
        return self._vectors @ total @ dagger(self._vectors)
