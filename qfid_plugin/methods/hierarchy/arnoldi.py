"""The HEOM for constant operators, projected on a Krylov subspace by Arnoldi iteration.

The dimension of the subspace depends on the angle through which the state turns and not on the
size of the hierarchy, so this is the fast way through many levels or a large system.
"""

import math

import numpy as np
import scipy.sparse

from ..._types import Array
from ...problem.matrices import expm1
from .exponential import MatrixExponential, propagate
from .modes import Levels
from .system import EPSILON, HeomSystem

_MAX_DIMENSION = 400
_PROBES = 32


class Arnoldi(MatrixExponential):
    """One projection for the whole run."""

    @staticmethod
    def applies(system: HeomSystem) -> bool:
        return not system.static_modes and not any(op.terms for op in system.problem.operators)

    def _norm(self, depth: int) -> float:
        return (
            self.system.hamiltonian_angle
            + self.system.noise_angle(depth)
            + depth * self.system.lifetimes
        )

    def rounding(self, depth: int) -> float:
        # The projection mixes fast levels into slow ones. Norms past the limit never get here.
        return super().rounding(depth) + 4 * EPSILON * min(self._norm(depth), _MAX_DIMENSION)

    def memory(self, levels: int) -> float:
        size, sources = self.system.copies.size, len(self.system.operators)
        small = _MAX_DIMENSION * (10 * _MAX_DIMENSION * len(self.widths) + self.grid.steps)
        return 8.0 * ((7 + 2 * sources) * size**2 + _MAX_DIMENSION * levels * size + small)

    def seconds(self, levels: int, depth: int) -> float:
        if self._norm(depth) > _MAX_DIMENSION / 2:
            return math.inf
        size, maps = float(self.system.copies.size), 1 + len(self.system.operators)
        count = 20 + 0.7 * self._norm(depth)
        each = 3e-5 + maps * size**2 * (1e-9 + 1e-10 * levels) + 1e-9 * levels * size * count
        small = (2 + len(self.widths)) * (1e-4 + 1e-9 * count**3)
        return count * each + small + maps * size**2 * (5e-8 + 7e-11 * size)

    def _states(self, levels: Levels, start: Array, depth: int) -> tuple[Array, float]:
        drift, commutators = self._operators()
        duration, size, count = self.system.problem.duration, drift.shape[-1], len(levels)
        operators = duration * np.concatenate([drift, *commutators])
        decays = duration * np.repeat(levels.rates, size)
        identity = (np.arange(count), np.arange(count), np.ones(count))
        parts = [(r, c + n * count, v) for n, (r, c, v) in enumerate([identity, *levels.couplings])]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        mixing = scipy.sparse.csr_array((values, (rows, columns)), (count, len(parts) * count))

        most, length = min(_MAX_DIMENSION, len(start)), float(np.linalg.norm(start))
        basis, projected = np.empty((most + 1, len(start))), np.zeros((most, most + 1))
        basis[0] = start / length
        check, tolerance = 16 + int(0.6 * self._norm(depth)), self.rounding(depth) / 4
        for used in range(1, most + 1):
            known, latest = basis[:used], basis[used - 1]
            new = (mixing @ (latest.reshape(count, size) @ operators).reshape(-1, size)).ravel()
            new -= decays * latest
            for _ in range(2):
                overlaps = known @ new
                new -= overlaps @ known
                projected[used - 1, :used] += overlaps
            residual = math.sqrt(new @ new)
            if used in (check, most) or residual <= tolerance:
                # The evolution contracts, so the error is at most the integral of the residual.
                error = length * residual * self._last_amplitude(projected[:used, :used])
                if error <= tolerance or residual <= tolerance or used == most:
                    break
                check += 4 + used // 6
            basis[used], projected[used - 1, used] = new / residual, residual
        steps = expm1(projected[:used, :used] * (self.widths / duration)[:, None, None, None])
        amplitudes = propagate(length * np.eye(1, used)[0], steps, self.which)[0, self.grid.outputs]
        return amplitudes @ basis[:used, :size], error

    @staticmethod
    def _last_amplitude(projected: Array) -> float:
        """The largest weight of the last Krylov vector during the run."""
        steps = expm1(projected[None, None] / _PROBES)
        passed = propagate(np.eye(1, len(projected))[0], steps, np.zeros(_PROBES, dtype=int))
        return float(np.abs(passed[0, :, -1]).max())
