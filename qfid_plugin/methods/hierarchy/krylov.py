"""The hierarchy for constant operators, projected on the few directions that the state visits.

Arnoldi's method finds them. Their number depends on how far the state turns and not on the size
of the hierarchy, so this is the fast way through many levels or a large system.
"""

import math

import numpy as np
import scipy.sparse

from ..._types import Array
from .exponential import Exponential, expm1, march
from .modes import Levels
from .system import EPSILON, System

_MOST_DIRECTIONS = 400
_PROBES = 32


class Krylov(Exponential):
    """One projection for the whole run."""

    @staticmethod
    def applies(system: System) -> bool:
        return not system.strong and not any(op.terms for op in system.problem.operators)

    def _norm(self, depth: int) -> float:
        return self.system.turning + self.system.stirring(depth) + depth * self.system.lifetimes

    def rounding(self, depth: int) -> float:
        # The projection mixes fast levels into slow ones. Norms past the limit never get here.
        return super().rounding(depth) + 4 * EPSILON * min(self._norm(depth), _MOST_DIRECTIONS)

    def memory(self, levels: int) -> float:
        size, sources = self.system.copies.size, len(self.system.operators)
        small = _MOST_DIRECTIONS * (10 * _MOST_DIRECTIONS * len(self.widths) + self.grid.steps)
        return 8.0 * ((7 + 2 * sources) * size**2 + _MOST_DIRECTIONS * levels * size + small)

    def seconds(self, levels: int, depth: int) -> float:
        if self._norm(depth) > _MOST_DIRECTIONS / 2:
            return math.inf
        size, maps = float(self.system.copies.size), 1 + len(self.system.operators)
        count = 20 + 0.7 * self._norm(depth)
        each = 3e-5 + maps * size**2 * (1e-9 + 1e-10 * levels) + 1e-9 * levels * size * count
        small = (2 + len(self.widths)) * (1e-4 + 1e-9 * count**3)
        return count * each + small + maps * size**2 * (5e-8 + 7e-11 * size)

    def _states(self, levels: Levels, start: Array, depth: int) -> tuple[Array, float]:
        drift, kicks = self._operators()
        duration, size, count = self.system.problem.duration, drift.shape[-1], len(levels)
        operators = duration * np.concatenate([drift, *kicks])
        decays = duration * np.repeat(levels.rates, size)
        identity = (np.arange(count), np.arange(count), np.ones(count))
        parts = [(r, c + n * count, v) for n, (r, c, v) in enumerate([identity, *levels.couplings])]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        mixing = scipy.sparse.csr_array((values, (rows, columns)), (count, len(parts) * count))

        most, length = min(_MOST_DIRECTIONS, len(start)), float(np.linalg.norm(start))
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
            leak = math.sqrt(new @ new)
            if used in (check, most) or leak <= tolerance:
                # The evolution contracts, so the error is at most the integral of what leaks out.
                error = length * leak * self._last_amplitude(projected[:used, :used])
                if error <= tolerance or leak <= tolerance or used == most:
                    break
                check += 4 + used // 6
            basis[used], projected[used - 1, used] = new / leak, leak
        steps = expm1(projected[:used, :used] * (self.widths / duration)[:, None, None, None])
        amplitudes = march(length * np.eye(1, used)[0], steps, self.which)[0, self.grid.outputs]
        return amplitudes @ basis[:used, :size], error

    @staticmethod
    def _last_amplitude(projected: Array) -> float:
        """The largest weight of the last direction during the run."""
        steps = expm1(projected[None, None] / _PROBES)
        passed = march(np.eye(1, len(projected))[0], steps, np.zeros(_PROBES, dtype=int))
        return float(np.abs(passed[0, :, -1]).max())
