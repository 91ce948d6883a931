"""Clifford circuits at any width: F ≈ Π cos²|e|, with a complex angle e for each group."""

import copy
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..._types import Array
from ...noise.random.normals import LANES
from ...noise.random.seeds import Seeds
from ...numerics.batching import batches
from ...problem.structure import NotApplicable
from ...sampling.parallel import checkpoint
from ..errors.gate_errors import GateErrors
from ..estimator import effect_of_rotation
from .clifford_frame import PulledBackErrors
from .clifford_relaxation import GroupRelaxation
from .cluster_check import ClusterCheck
from .magnus_series import MagnusSeries

_GROUPS_AT_ONCE = 512
_CHUNK_ENTRIES = 2**21
# A higher order is slower, and is used only if it leaves less than this fraction of the error.
_WORTHWHILE = 0.7
# An order that takes this long for each path is not worth a relative error below this.
_SLOW_SECONDS, _SLOW_TOLERANCE = 2e-3, 0.03


class ProductOfCosines:
    """An `Estimator`. `label` is the initial basis state, or None for the gate fidelity.

    The angles hold the errors' Magnus series up to `order`.
    """

    name = "clifford"
    description = "each noise path's fidelity is a product of cosines of its error angles"
    is_random = False

    def __init__(self, errors: GateErrors, label: str | None, order: int = 1) -> None:
        self._label, self._terms = label, PulledBackErrors(errors, label)
        self._series = MagnusSeries(errors, self._terms, order) if order > 1 else None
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
        nanoseconds += 0 if self._series is None else 12 * self._series.size
        self.seconds = 1e-9 * nanoseconds
        self.chunk = LANES * int(np.clip(_CHUNK_ENTRIES // (LANES * (steps + 512)), 2, 32))

    def with_errors(self, errors: GateErrors) -> "ProductOfCosines":
        changed = copy.copy(self)
        changed._bind(errors)
        return changed

    def on(self, errors: GateErrors) -> "ProductOfCosines":
        return ProductOfCosines(errors, self._label, self._series.order if self._series else 1)

    def __call__(self, seeds: Seeds) -> Array:
        logs = np.full(len(seeds), self._relaxation.log_fidelity)
        for squares, contrast in self._squared_angles(self.errors.noise.increments(seeds)):
            # Single precision is several times faster, and keeps the digits of a small angle.
            sines = np.sin(np.sqrt(squares, dtype=np.float32))
            with np.errstate(divide="ignore"):
                logs += np.log1p(-contrast * sines**2).sum(axis=0, dtype=float)
        return np.array([self._scale * abs(np.expm1(np.minimum(logs, 0))), np.zeros(len(seeds))])

    def _squared_angles(self, increments: Array) -> Iterator[tuple[Array, Array]]:
        """|e|² and the contrast, for a few groups at a time."""
        if self._series is None:
            for real, imaginary, offsets, contrast in self._parts:
                squares = (real @ increments + offsets.real) ** 2
                squares += (imaginary @ increments + offsets.imag) ** 2
                yield squares, contrast
            return
        terms, known = self._terms, len(self._terms.keys)
        squares = np.empty((len(self._series.keys), increments.shape[1]))
        for paths in batches(increments.shape[1], len(terms.groups) // 2 + 1):
            checkpoint()
            angles = self.errors.noise.weights @ increments[:, paths] + self.errors.offsets[:, None]
            sums = self._series(terms.term_angles @ angles)
            sums[:known] += terms.group_angles @ angles
            squares[:, paths] = abs(sums) ** 2
        yield squares, np.r_[self._relaxation.contrast, np.ones(len(squares) - known)][:, None]

    def gradient(self, angles: Array, seeds: Seeds) -> Array:
        real, imaginary = self._terms.group_angles.real, self._terms.group_angles.imag
        return self._scale * (real.T @ (real @ angles) + imaginary.T @ (imaginary @ angles))

    def effect_of(self, angles: Array, infidelity: float) -> float:
        """Errors are taken to add up as their locations' first orders do: within each group."""
        terms = self._terms
        acting = np.flatnonzero(terms.groups)
        owners = np.searchsorted(terms.bounds, acting, side="right") - 1
        counts = np.bincount(owners, minlength=len(angles))
        by_group = np.bincount(terms.groups[acting], angles[owners] / np.sqrt(counts[owners]))
        angle = float(np.linalg.norm(by_group) + angles[counts == 0].sum())
        return effect_of_rotation(angle, infidelity)

    def own_error(self, angles: Array, infidelity: float) -> float:
        return self._error(self._check(angles), angles, infidelity)

    def at_best_order(self, seeds: Seeds, tolerance: float) -> tuple["ProductOfCosines", float]:
        """A higher order is no better where the angles are large, so each is measured."""
        angles = self.errors.angles(seeds)
        check, infidelity = self._check(angles), float(self(seeds)[0].mean())
        best, error = self, self._error(check, angles, infidelity)
        with suppress(NotApplicable):
            for order in (2, 3):
                if best._missed(check, infidelity) <= tolerance * infidelity:
                    break
                higher = copy.copy(self)
                higher._series = MagnusSeries(self.errors, self._terms, order)
                higher._bind(self.errors)
                slow = bool(self.errors.groups) and higher.seconds > _SLOW_SECONDS
                if slow and error <= _SLOW_TOLERANCE * infidelity:
                    break
                mean = float(higher(seeds)[0].mean())
                if (own := higher._error(check, angles, mean)) < _WORTHWHILE * error:
                    best, error, infidelity = higher, own, mean
        return best, error

    def _check(self, angles: Array) -> ClusterCheck:
        return ClusterCheck(self.errors, self._terms, self._relaxation.dephasing, angles)

    def _missed(self, check: ClusterCheck, infidelity: float) -> float:
        return (self._scale - infidelity) * check.relative_fidelity_error(self._series)

    def _error(self, check: ClusterCheck, angles: Array, infidelity: float) -> float:
        error, terms = self._missed(check, infidelity), self._terms
        if self.errors.relaxing:
            relative = self._relaxation.log_error(terms.group_angles @ angles)
            error += (self._scale - infidelity) * relative
        if terms.rounding:
            # Every error may point the wrong way by the angles that were rounded off before it.
            sizes = np.sqrt(np.mean((terms.term_angles @ angles) ** 2, axis=1))
            turned = terms.rounding * float(np.linalg.norm(np.bincount(terms.groups, sizes)))
            error += effect_of_rotation(turned, infidelity)
        return min(error, 1.0)
