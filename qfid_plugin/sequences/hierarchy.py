"""The outcome under white, Ornstein-Uhlenbeck, static and telegraph noise, without sampling.

The levels of the hierarchy (see `methods/hierarchy`) carry the noise's memory from one step to the
next. So each distinct step is one matrix on all the levels, which its repeats share. Each mode is
deepened, and a shaped pulse's time steps are halved, until the outcome stops changing.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from .._types import Array
from ..methods.hierarchy.modes import Levels, Mode, decompose, levels, occupations
from ..numerics import matrices
from ..numerics.batching import batches
from ..numerics.exponentials import expm1
from ..problem.grid import Grid, limit_rotation
from ..problem.operators import Operator
from ..problem.structure import NotApplicable
from ..problem.superoperators import commutator, lindblad_generator, real_liouvillian, real_vectors
from . import step_slices as slices
from .step import StepModel, kept
from .train import Noise, Outcome, Train

# The most levels times entries of a density matrix, and multiplications for one experiment. Past
# them sampling is quicker.
_MAX_SIZE, _MAX_WORK = 800, 4e10
_KEPT_BYTES = 2**28
# Errors, absolute and relative to the rarer outcome: those aimed at, and the largest accepted.
_AIM, _RELATIVE_AIM, _ACCEPTED, _RELATIVE_ACCEPTED = 1e-7, 1e-4, 1e-4, 1e-2
_ROUNDING = 1e-13
#: The depth of each mode, and then how often the time steps of shaped pulses are halved.
Resolution = tuple[int, ...]


class Hierarchies:
    """Solves trains under one noise, sharing the steps' matrices among them."""

    def __init__(self) -> None:
        self._matrices: dict[Any, Array] = {}
        self._levels: dict[Any, Levels | None] = {}
        self._reached: dict[Any, Resolution] = {}
        self._work = 0.0

    def outcome(self, train: Train, noise: Noise) -> Outcome:
        """Raises NotApplicable for other kinds of noise, or if it does not converge in time."""
        try:
            parts = [decompose(i, noise[name], name) for i, name in enumerate(noise)]
        except ValueError:
            raise NotApplicable("the hierarchy has no equations for this noise") from None
        white = dict(zip(noise, (rate for rate, _ in parts), strict=True))
        modes = [mode for _, own in parts for mode in own]
        # Trains of the same steps, which come in order of length, start where the last one ended.
        family = frozenset(train.steps)
        resolution = (*(_first_depth(train, list(noise), mode) for mode in modes), 0)
        resolution = tuple(map(max, resolution, self._reached.get(family, resolution)))
        values: dict[Resolution, float] = {}

        def value(at: Resolution) -> float:
            if at not in values:
                values[at] = self._infidelity(train, white, modes, at)
            return values[at]

        self._work, best, curved = 0.0, None, any(map(_is_curved, train.steps))
        try:
            while True:
                self._reached[family] = resolution
                finer = [*(n + max(2, n // 2) for n in resolution[:-1]), resolution[-1] + curved]
                changes = [
                    value((*resolution[:axis], n, *resolution[axis + 1 :])) - value(resolution)
                    for axis, n in enumerate(finer)
                ]
                rounding = _ROUNDING * _radians(train) + 1e-9 * curved
                lost = value(resolution) + sum(changes)
                best = Outcome(lost, float(np.abs(changes).sum()) + rounding)
                aim = max(min(_AIM, _RELATIVE_AIM * _rarer(lost)), rounding) / len(changes)
                if np.abs(changes).max() <= aim:
                    return best
                resolution = tuple(np.where(np.abs(changes) <= aim, resolution, finer).tolist())
        except NotApplicable:
            accepted = min(_ACCEPTED, _RELATIVE_ACCEPTED * _rarer(best[0])) if best else 0.0
            if best is None or not best.error <= accepted:
                raise
            return best

    def _infidelity(
        self, train: Train, white: dict[str, float], modes: Sequence[Mode], resolution: Resolution
    ) -> float:
        size, depths = train.measure.dim**2, resolution[:-1]
        key = (tuple(white), depths, size)
        if key not in self._levels:
            numbers = occupations(modes, depths, _MAX_SIZE // size)
            fits = numbers is not None and size <= _MAX_SIZE
            self._levels[key] = levels(modes, numbers or [], len(white)) if fits else None
        if (hierarchy := self._levels[key]) is None:
            raise NotApplicable("the hierarchy is too large")
        # A product with a vector waits for memory, which a product of matrices does not.
        self._spend(8 * len(train.order) * (len(hierarchy) * size) ** 2)
        if sum(matrix.nbytes for matrix in self._matrices.values()) > _KEPT_BYTES:
            self._matrices.clear()
        factors = []
        for step in train.steps:
            own = (step, key, resolution[-1] * _is_curved(step))
            if own not in self._matrices:
                self._matrices[own] = self._propagator(step, white, hierarchy, own[-1])
            factors.append(self._matrices[own])
        start, instants, failure = _real_forms(train)
        state = np.outer(hierarchy.start, start)
        for step, instant in zip(train.order.tolist(), train.between.tolist(), strict=False):
            if instant:
                state = state @ instants[instant]
            state = (factors[step] @ state.ravel()).reshape(-1, size)
        return float(state[0] @ instants[train.between[-1]] @ failure)

    def _spend(self, work: float) -> None:
        self._work += work
        if self._work > _MAX_WORK:
            raise NotApplicable("the hierarchy would take longer than sampling")

    def _propagator(
        self, step: StepModel, white: dict[str, float], hierarchy: Levels, halvings: int
    ) -> Array:
        count, grid = len(hierarchy), _time_grid(step, halvings)
        size, curved = count * step.hamiltonian.dim**2, _is_curved(step)
        self._spend(grid.steps * (16 * size**3 + 1e5))
        # Pairs of a matrix on the levels, and a generator on each level's density matrix.
        terms = [(np.eye(count), _real_generator(step))]
        for (name, rate), (rows, columns, values) in zip(
            white.items(), hierarchy.couplings, strict=True
        ):
            if name in step.couplings:
                links = np.zeros((count, count))
                links[rows, columns] = values
                terms.append((links, _real_kick(step, name)))
                if rate:
                    terms.append((rate * np.eye(count), _real_diffusion(step, name)))
        weights = np.hstack([_exponent_weights(each, grid, curved) for _, each in terms])
        basis = np.array([np.kron(links, part) for links, each in terms for part in each.basis])
        decay = np.diag(np.repeat(hierarchy.rates, size // count))
        total = np.eye(size)
        for batch in batches(len(weights), 8 * size**2):
            exponents = np.tensordot(weights[batch], basis, 1) - weights[batch, :1, None] * decay
            total = reduce(lambda done, change: done + change @ done, expm1(exponents), total)
        return total


def _rarer(lost: float) -> float:
    """The probability of failure or of success, whichever is smaller."""
    return min(lost, 1 - lost)


def _exponent_weights(operator: Operator, grid: Grid, curved: bool) -> Array:
    """The weights of `operator.basis` in each factor of the commutator-free Magnus integrator.

    It is of fourth order with two factors for each step, and exact with one if nothing is curved.
    """
    widths = grid.widths[:, None]
    areas = widths * operator.means(grid.points)
    if not curved:
        return areas
    offsets = grid.widths / np.sqrt(12)
    slopes = operator.values(grid.middles + offsets) - operator.values(grid.middles - offsets)
    tilts = widths * slopes / np.sqrt(12)
    return np.stack([areas / 2 - tilts, areas / 2 + tilts], axis=1).reshape(2 * grid.steps, -1)


@kept
def _is_curved(step: StepModel) -> bool:
    return any(c.degree for operator in step.operators for c in operator.coefficients)


@kept
def _time_grid(step: StepModel, halvings: int) -> Grid:
    grid = slices.resolving_grid(step)
    if not _is_curved(step):
        return grid
    return limit_rotation(grid, step.hamiltonian, 0.5).split(2**halvings)


def _real(generator: Operator) -> Operator:
    return generator.map(lambda matrix: matrices.dense(real_liouvillian(matrix)).real)


@kept
def _real_generator(step: StepModel) -> Operator:
    return _real(slices.generator(step))


@kept
def _real_kick(step: StepModel, name: str) -> Operator:
    return _real(step.couplings[name].map(commutator))


@kept
def _real_diffusion(step: StepModel, name: str) -> Operator:
    """What white noise of unit rate does."""
    coupling = step.couplings[name].map(matrices.traceless)
    return _real(lindblad_generator(Operator(0 * coupling.constant), [coupling]))


@kept
def _real_forms(train: Train) -> tuple[Array, Array, Array]:
    """The start, the instant unitaries (to multiply rows by), and the observable 1 − F."""
    measure, dim = train.final_measure, train.measure.dim
    maps = slices.conjugation(train.instants).reshape(-1, dim * dim, dim, dim)
    instants = (maps.real + maps.imag.swapaxes(-1, -2)).reshape(-1, dim * dim, dim * dim)
    start, failure = real_vectors(measure.initial_choi), real_vectors(measure.observable()[0])
    return start, instants.swapaxes(1, 2), failure


@kept
def _radians(train: Train) -> float:
    """How far H turns the state in all, counting at least one radian for each step."""
    grids = [slices.resolving_grid(step) for step in train.steps]
    turns = [
        s.hamiltonian.spread(g.points) @ g.widths for s, g in zip(train.steps, grids, strict=True)
    ]
    return float(np.maximum(turns, 1)[train.order].sum())


def _first_depth(train: Train, names: Sequence[str], mode: Mode) -> int:
    """Deep enough that two depths cannot agree by both missing the same thing.

    A truncated phase adds a false decay, and both depths may have decayed completely. A slow field
    takes values about πσ/√depth apart, and a pulse may be resonant only between them.
    """
    depth, name = 2.0, names[mode.source]
    for step in train.steps:
        if name not in step.couplings:
            continue
        field = mode.strength * step.couplings[name].spread(_time_grid(step, 0).points).max()
        if mode.phase:
            depth = max(depth, (field / mode.rate + 3) ** 2)
        elif mode.rate * (length := _selective_time(step, name, mode.strength)) <= 1:
            depth = max(depth, min(field * length / 4, _MAX_SIZE) ** 2)
    # A few fluctuators have few levels, and all are kept.
    return math.ceil(min(max(depth, min(mode.fluctuators, 4)), 10 * _MAX_SIZE))


def _selective_time(step: StepModel, name: str, strength: float) -> float:
    """The inverse width of the narrowest resonance that a slow field can tune the step through.

    A square pulse has none that is narrower than the closest approach of two of its levels.
    """
    if step.hamiltonian.terms:
        return step.duration
    if slices.is_one_kick(step, (name,)):
        return 0.0
    coupling = step.couplings[name]
    if coupling.terms:
        return step.duration
    fields = strength * np.linspace(-5, 5, 401)[:, None, None]
    energies = np.linalg.eigvalsh(step.hamiltonian.basis[0] + fields * coupling.basis[0])
    return np.pi / max(np.diff(energies).min(initial=np.inf), np.pi / step.duration)
