"""What weak noise adds to the mean infidelity, from the Magnus expansion in the toggling frame."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._types import Array
from ...numerics.matrices import dagger
from ...problem.measure import Measure


class WeakNoise:
    """The first order in the noise, and the largest part of the second.

    The first order is E‖e‖² = Σ_sources rᵀCr, with the response kernel r and the covariance C of
    the increments. A robust pulse cancels it for slow noise, and a search on it alone then favours
    pulses whose second order is large. So that order is added for each source's slowest mode.

    Args:
        covariances: For each source, the function that multiplies `(nodes, m)` weights by C.
    """

    def __init__(
        self, measure: Measure, covariances: Sequence[Callable[[Array], Array]], nodes: int
    ) -> None:
        self._covariances, self._k = covariances, measure.k
        # The measure's error coordinates are linear, and as a matrix they have an adjoint.
        units = np.eye(2 * measure.dim * measure.k).view(complex)
        self._matrix = measure.error_coordinates(units.reshape(-1, measure.dim, measure.k))
        # A source's slowest mode is the part of its increments that their sum determines.
        self._modes = np.zeros((len(covariances), nodes, 1, 1))
        for mode, times in zip(self._modes, covariances, strict=True):
            with_sum = times(np.ones((nodes, 1)))
            if with_sum.sum() > 1e-9 * np.abs(with_sum).sum():
                mode[..., 0] = with_sum / np.sqrt(with_sum.sum())

    def __call__(self, toggled: Array) -> tuple[float, Array]:
        """The cost, and the slopes that `TogglingFrame.gradient` takes."""
        first, first_slopes = self.first_order(toggled)
        second, second_slopes = self.second_order(toggled)
        return first + second, first_slopes + second_slopes

    def first_order(self, toggled: Array) -> tuple[float, Array]:
        kernels = self._coordinates(toggled)
        weighted = np.array([times(r) for times, r in zip(self._covariances, kernels, strict=True)])
        return float(np.vdot(kernels, weighted)), self._adjoint(2 * weighted, toggled.shape[-1])

    def second_order(self, toggled: Array) -> tuple[float, Array]:
        """The variance of the second Magnus term Σ z_s z_r N_sr, for standard normal modes z.

        Its mean is left out, since the polish cancels that with a small coherent error.
        """
        sources, nodes, dim, _ = toggled.shape
        kicks = self._modes * toggled
        running = np.cumsum(kicks, axis=1)
        # The kicks before each node, less those after it, with the sources side by side.
        balance = (2 * running - kicks - running[:, -1:]).transpose(1, 2, 0, 3)
        balance = balance.reshape(nodes * dim, sources * dim)
        products = kicks.swapaxes(1, 2).reshape(sources * dim, -1) @ balance
        products = products.reshape(sources, dim, sources, dim).swapaxes(1, 2)
        errors = self._coordinates(-0.25j * (products - dagger(products)))
        pulls = self._adjoint(4 * errors, dim).reshape(sources, sources * dim, dim)
        turned = (balance @ pulls).reshape(toggled.shape)
        return 2 * float(np.vdot(errors, errors)), -0.5j * self._modes * (turned - dagger(turned))

    def _coordinates(self, generators: Array) -> Array:
        """`Measure.error_coordinates` of a stack of Hermitian matrices."""
        kicks = np.ascontiguousarray(generators[..., : self._k])
        return kicks.reshape(*kicks.shape[:-2], -1).view(float) @ self._matrix

    def _adjoint(self, vectors: Array, dim: int) -> Array:
        """The Hermitian Z for which Tr(ZT) is `vectors` times the coordinates of T."""
        halves = np.zeros((*vectors.shape[:-1], dim, dim), dtype=complex)
        columns = (vectors @ self._matrix.T).view(complex)
        halves[..., : self._k] = columns.reshape(*vectors.shape[:-1], dim, self._k) / 2
        return halves + dagger(halves)
