"""How many steps may lie between the points at which a split dissipator acts.

Those points sample the losses as a quadrature does, and may alias a fast period of H together with
any fixed fraction of their spacing. So each spacing is compared, without noise, with a Lindblad
solve that splits nothing. What the noise adds to that error is left to step doubling.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...numerics.batching import batches
from ...problem.grid import Grid, edge_grid
from ...problem.model import Problem
from ...problem.propagation import bound_measure, evolve, noiseless
from ...results.baseline import BaselineUnavailable
from ..lindblad import lindblad
from .engines.split_losses import Losses, LossyStates

# Until the sampling error is known: the error allowed, as a fraction of what the losses cost.
_FIRST_TOLERANCE = 1e-3
# The reference is no better than this.
_REFERENCE_ERROR = 1e-9
_LEAST_INTERVALS = 8
# More loss points than this are tried only if fewer are not enough.
_MANY_POINTS = 300


class LossPoints(NamedTuple):
    """Where on a grid the dissipator acts.

    Attributes:
        indices: Those grid points, or None if the losses are not split off.
        stride: The most steps from one to the next.
        error: What they add to the noiseless infidelity, at each output time.
    """

    grid: Grid
    indices: Array | None
    stride: int
    error: Array


class LossSpacing:
    """Measures loss points for one problem."""

    def __init__(self, problem: Problem, *, split: bool) -> None:
        self._split, self._quiet = split, replace(problem, sources=())
        #: The infidelity without noise, if the losses are split and a Lindblad solve is affordable.
        self.floor: Array | None = None
        if split:
            self._measure = bound_measure(problem)
            with suppress(BaselineUnavailable):
                self.floor = 1 - lindblad.mean_fidelity(self._quiet)

    def choose(
        self, grid: Grid, allowed: Array | None = None, stride: float = np.inf, most_steps: int = 0
    ) -> LossPoints:
        """The widest spacing, up to `stride`, that keeps within `allowed` as all finer ones do.

        If acting at every step is not enough, the grid is refined, to no more than `most_steps`.
        """
        if self.floor is None:
            indices = np.arange(grid.steps + 1) if self._split else None
            return LossPoints(grid, indices, 1, np.zeros(len(grid.outputs)))
        if allowed is None:
            # The small terms keep this above the reference's error where the losses cost nothing.
            lost = np.abs(self.floor - self._measure.infidelity(noiseless(self._quiet)))
            allowed = _FIRST_TOLERANCE * (lost + 0.01 * lost.max() + 0.01 * np.abs(self.floor))
        allowed = allowed + _REFERENCE_ERROR
        while True:
            candidates = _candidates(self._quiet, grid, stride)
            few = {n: points for n, points in candidates.items() if len(points) <= _MANY_POINTS}
            chosen, *wider = self._measured(grid, few or candidates)
            if 0 < len(few) < len(candidates) and np.any(chosen.error > allowed):
                chosen, *wider = self._measured(grid, candidates)
            excess = np.max(chosen.error / allowed)
            parts = min(np.ceil(1.2 * np.sqrt(excess)), 8, most_steps // grid.steps)
            if not (excess > 1 and parts > 1):
                break
            grid, stride = grid.split(int(parts)), 1
        for candidate in wider:
            if np.any(np.maximum(chosen.error, candidate.error) > allowed):
                break
            chosen = candidate
        return chosen

    def _measured(self, grid: Grid, by_stride: dict[int, Array]) -> list[LossPoints]:
        assert self.floor is not None
        candidates = list(by_stride.values())
        infidelities = np.empty((len(candidates), len(grid.outputs)))

        def follower(row: Array, points: Array) -> LossyStates:
            def observe(times: slice, choi: Array) -> None:
                row[times] = self._measure.at(times).mixed_infidelity(choi)[:, 0]

            return LossyStates(Losses.of(self._quiet, grid, points), 1, observe)

        states = [follower(*pair) for pair in zip(infidelities, candidates, strict=True)]
        latest = np.eye(self._quiet.dim, dtype=complex)
        for batch in batches(grid.steps, latest.size):
            indices = np.arange(batch.start, batch.stop + 1)
            part = Grid(grid.points[indices], indices - batch.start)
            propagators = evolve(self._quiet.hamiltonian, latest, part)
            latest, fresh = propagators[-1], (indices > batch.start) | (indices == 0)
            for state, points in zip(states, candidates, strict=True):
                state.follow(propagators[fresh & np.isin(indices, points), None])
        errors = np.maximum(np.abs(infidelities - self.floor) - _REFERENCE_ERROR, 0)
        return [LossPoints(grid, *row) for row in zip(candidates, by_stride, errors, strict=True)]


def _candidates(problem: Problem, grid: Grid, widest: float) -> dict[int, Array]:
    """Points 1, 2, 4, ... steps apart. They include the outputs and the edges of `c_ops`."""
    edges = edge_grid(problem.times, [c for op in problem.c_ops for c in op.coefficients]).points
    fixed = np.union1d(grid.outputs, np.searchsorted(grid.middles, edges))
    candidates, stride = {1: np.arange(grid.steps + 1)}, 2
    widest = min(widest, grid.steps / _LEAST_INTERVALS)
    while stride <= widest and len(candidates[stride // 2]) > len(fixed):
        evenly = [np.linspace(a, b, 1 - (a - b) // stride) for a, b in pairwise(fixed.tolist())]
        candidates[stride] = np.unique(np.concatenate(evenly).round().astype(int))
        stride *= 2
    return candidates
