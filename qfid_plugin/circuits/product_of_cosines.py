"""Clifford circuits at any width: F ≈ Π cos²|e|, with a complex angle e for each group."""

import copy

import numpy as np

from .._types import Array
from ..noise.normals import LANES
from ..noise.seeds import Seeds
from .clifford_frame import PulledBackErrors
from .clifford_relaxation import GroupRelaxation
from .cluster_check import relative_fidelity_error
from .gate_errors import GateErrors

_GROUPS_AT_ONCE = 512
_CHUNK_ENTRIES = 2**21


class ProductOfCosines:
    """An `Estimator`. `label` is the initial basis state, or None for the gate fidelity."""

    name = "clifford"
    description = "each noise path's fidelity is a product of cosines of its error angles"
    is_random = False

    def __init__(self, errors: GateErrors, label: str | None) -> None:
        self._terms = PulledBackErrors(errors, label)
        self._relaxation = GroupRelaxation(errors, self._terms)
        # From the entanglement infidelity to the average gate infidelity.
        self._scale = 1.0 if label is not None else 1 / (1 + 0.5 ** len(errors.qubits))
        self.losses = self._scale * self._relaxation.losses
        self._bind(errors)

    def _bind(self, errors: GateErrors) -> None:
        self.errors, by_group = errors, self._terms.group_angles
        turning = np.flatnonzero(np.diff(by_group.indptr))
        by_group, weights = by_group[turning], errors.noise.weights
        real, imaginary = by_group.real @ weights, by_group.imag @ weights
        offsets = (by_group @ errors.offsets)[:, None]
        contrast = self._relaxation.contrast[turning, None].astype(np.float32)
        parts = (slice(i, i + _GROUPS_AT_ONCE) for i in range(0, len(turning), _GROUPS_AT_ONCE))
        self._parts = [(real[p], imaginary[p], offsets[p], contrast[p]) for p in parts]
        steps, products = weights.shape[1], real.nnz + imaginary.nnz
        nanoseconds = 45 * errors.noise.normals + 10 * steps + products + 10 * len(turning) + 5000
        self.seconds = 1e-9 * nanoseconds
        self.chunk = LANES * int(np.clip(_CHUNK_ENTRIES // (LANES * (steps + 512)), 2, 32))

    def with_errors(self, errors: GateErrors) -> "ProductOfCosines":
        changed = copy.copy(self)
        changed._bind(errors)
        return changed

    def __call__(self, seeds: Seeds) -> Array:
        increments = self.errors.noise.increments(seeds)
        logs = np.full(len(seeds), self._relaxation.log_fidelity)
        for real, imaginary, offsets, contrast in self._parts:
            squares = (real @ increments + offsets.real) ** 2
            squares += (imaginary @ increments + offsets.imag) ** 2
            # Single precision is several times faster, and keeps the digits of a small angle.
            sines = np.sin(np.sqrt(squares, dtype=np.float32))
            with np.errstate(divide="ignore"):
                logs += np.log1p(-contrast * sines**2).sum(axis=0, dtype=float)
        return np.array([self._scale * abs(np.expm1(np.minimum(logs, 0))), np.zeros(len(seeds))])

    def gradient(self, angles: Array, seeds: Seeds) -> Array:
        real, imaginary = self._terms.group_angles.real, self._terms.group_angles.imag
        return self._scale * (real.T @ (real @ angles) + imaginary.T @ (imaginary @ angles))

    def own_error(self, angles: Array, infidelity: float) -> float:
        relative = relative_fidelity_error(
            self.errors, self._terms, self._relaxation.dephasing, angles
        )
        if self.errors.relaxing:
            relative += self._relaxation.log_error(self._terms.group_angles @ angles)
        return min((self._scale - infidelity) * relative, 1.0)
