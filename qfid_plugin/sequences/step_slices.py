"""A step's response to noise, computed once for all its repeats and for any noise.

A step is cut into *slices*, in each of which a process acts through its increment ΔX alone. Every
slice is a power of two shorter than the step, so steps of equal length share their slices' edges,
whatever their pulses. Each *level* halves the slices of the level before it.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from .._types import Array
from ..methods.aliased_lines import aliasing, spectral_lines
from ..methods.montecarlo.engines import strang
from ..methods.montecarlo.step_doubling import decays
from ..methods.weak.response import Response
from ..noise.processes.gaussian import WhiteNoise
from ..numerics import matrices
from ..problem.grid import Grid, edge_grid, limit_rotation, require_steps, resolve
from ..problem.operators import Operator
from ..problem.propagation import step_propagators
from ..problem.superoperators import commutator, lindblad_generator
from .step import StepModel, kept
from .train import Noise, Train

Names = tuple[str, ...]
# At level 0, a coupling's change within a slice, times its width, is at most this part of its area.
_COUPLING_CHANGE = 0.15
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


@kept
def generator(step: StepModel) -> Operator:
    """G in dρ/dt = −iGρ, without noise."""
    return lindblad_generator(step.hamiltonian, step.c_ops)


@kept
def resolving_grid(step: StepModel) -> Grid:
    """A grid on which every coefficient is one polynomial in each interval."""
    coefficients = [c for operator in step.operators for c in operator.coefficients]
    return resolve(edge_grid(np.array([0.0, step.duration]), coefficients), coefficients)


@kept
def is_one_kick(step: StepModel, names: Names) -> bool:
    """Whether these couplings are constant and commute with all else, so one slice is exact."""
    couplings = [step.couplings[name] for name in names]
    if not couplings:
        return True
    if any(each.terms or each.unverified for each in couplings):
        return False
    if any(each.opaque for each in (step.hamiltonian, *step.c_ops, *couplings)):
        return False
    kicks = [matrices.traceless(each.constant) for each in couplings]
    drives = [
        matrices.traceless(m) for m in (*step.hamiltonian.parts, *step.hamiltonian.unverified)
    ]
    pairs = [*combinations(kicks, 2), *((kick, drive) for kick in kicks for drive in drives)]
    losses = lindblad_generator(Operator(0 * kicks[0]), step.c_ops).parts if step.c_ops else []
    pairs += [(commutator(kick), loss) for kick in kicks for loss in losses]
    return all(
        matrices.norm(a @ b - b @ a) <= 1e-14 * matrices.norm(a) * matrices.norm(b)
        for a, b in pairs
    )


@kept
def slice_grid(step: StepModel, names: Names, level: int) -> Grid:
    """At level 0, H and the losses change the state by at most about a radian in a slice."""
    grid = Grid(np.array([0.0, step.duration]), np.arange(2))
    if is_one_kick(step, names):
        return grid
    if level:
        return slice_grid(step, names, 0).split(2**level)
    fine = resolving_grid(step).split(4)
    rates = step.hamiltonian.spread(fine.points) * fine.widths + decays(step.problem({}), fine)
    turned = np.r_[0, np.cumsum(rates)]
    require_steps(turned[-1])
    shapes = [c for name in names for c in step.couplings[name].coefficients]
    # Sources act in one order in one slice and in the opposite order in the next.
    grid = grid.split(2)
    while True:
        rough = np.diff(np.interp(grid.points, fine.points, turned)) > 1 + 1e-9
        for shape in shapes:
            rough |= shape.variation(grid.points) * grid.widths > _COUPLING_CHANGE * shape.area
        if not rough.any():
            return grid
        grid = grid.split(1 + rough)


def level_for(step: StepModel, names: Names, dt: float | None) -> int:
    """The first level whose slices are no wider than `dt`."""
    if dt is None:
        return 0
    return max(0, int(np.ceil(np.log2(slice_grid(step, names, 0).widths.max() / dt) - 1e-9)))


def propagators_between(step: StepModel, points: Array) -> tuple[Array, Array]:
    """Like `step_propagators`, between points that need not land on the pulse's edges.

    They are superoperators if the step has losses.
    """
    operator = generator(step) if step.c_ops else step.hamiltonian
    if not operator.terms:
        return step_propagators(operator, points, unitary=not step.c_ops)
    finer = np.union1d(points, resolving_grid(step).points)
    # The error of a step adds up over its repeats.
    factors, which = step_propagators(operator, finer, unitary=not step.c_ops, tolerance=1e-10)
    first = np.searchsorted(finer, points)
    products, lengths = factors[which[first[:-1]]], np.diff(first)
    for offset in range(1, lengths.max()):
        longer = np.flatnonzero(lengths > offset)
        products[longer] = factors[which[first[longer] + offset]] @ products[longer]
    return products, np.arange(len(products))


@kept
def splitting(step: StepModel, names: Names, level: int) -> strang.StrangSplitting:
    """The engine that turns the slices' increments into the step's propagator."""
    grid = slice_grid(step, names, level)
    halves = strang.HalfSteps(*propagators_between(step, grid.split(2).points))
    # A splitting reads only the operators of the sources.
    return strang.prepare(step.problem(dict.fromkeys(names, WhiteNoise(1.0))), grid, halves)


@kept
def mean_kicks(step: StepModel, names: Names, level: int) -> Array:
    """U†SU, averaged over each slice: `(names, slices, dim, dim)`."""
    dim, grid = step.hamiltonian.dim, slice_grid(step, names, level)
    if is_one_kick(step, names):
        kicks = [matrices.dense(matrices.traceless(step.couplings[n].constant)) for n in names]
        return np.reshape(kicks, (-1, 1, dim, dim))
    fine = Grid(np.union1d(grid.points, resolving_grid(step).points), np.arange(0))
    fine = limit_rotation(fine, step.hamiltonian, 1.0)
    nodes = (fine.middles[:, None] + fine.widths[:, None] * _NODES / 2).ravel()
    weights = (fine.widths[:, None] * _WEIGHTS / 2).reshape(-1, 1, 1)
    response = Response.at(step.problem({}), fine, nodes)
    first = len(_NODES) * np.searchsorted(fine.points, grid.points[:-1])
    couplings = [step.couplings[name] for name in names]
    areas = [
        np.add.reduceat(weights * response.kicks(S, S.values(nodes)), first) for S in couplings
    ]
    return np.array(areas) / grid.widths[:, None, None]


def laid_out(train: Train, grids: Sequence[Grid]) -> tuple[Array, list[Array]]:
    """The edges of all slices, and for each distinct step its `(repeats, slices)` numbers."""
    first = np.r_[0, np.cumsum(np.array([grid.steps for grid in grids])[train.order])]
    points, numbers = np.full(first[-1] + 1, train.duration), []
    for (_, at), grid in zip(train.places, grids, strict=True):
        numbers.append(first[at, None] + np.arange(grid.steps))
        points[numbers[-1]] = train.edges[at, None] + grid.points[:-1]
    return points, numbers


def slice_count(train: Train, noise: Noise, level: int = 0) -> int:
    """How many slices the whole train has."""
    return sum(len(at) * slice_grid(s, s.coupled(noise), level).steps for s, at in train.places)


def aliased_infidelity(train: Train, noise: Noise, grids: Sequence[Grid]) -> float:
    """A bound on the error from spectral lines that are too fast for the slices.

    Halving the slices need not reveal it: see `aliased_lines`.
    """
    points, numbers = laid_out(train, grids)
    whole, total = Grid(points, np.array([0, len(points) - 1])), 0.0
    for name, process in noise.items():
        if not (lines := spectral_lines(process, whole)).size:
            continue
        sizes, changes = np.zeros((2, whole.steps))
        for step, grid, at in zip(train.steps, grids, numbers, strict=True):
            if name in step.couplings and not is_one_kick(step, step.coupled(noise)):
                coupling = step.couplings[name]
                sizes[at] = size = coupling.spread(grid.points) / 2
                changes[at] = size * step.hamiltonian.spread(grid.points) * grid.widths + sum(
                    matrices.norm(m) * shape.variation(grid.points) for m, shape in coupling.terms
                )
        total += aliasing(lines, whole, sizes, changes).error[-1]
    return total


def conjugation(unitaries: Array) -> Array:
    """The superoperators ρ ↦ UρU† of a stack of unitaries."""
    products = unitaries[..., :, None, :, None] * unitaries.conj()[..., None, :, None, :]
    return products.reshape(*unitaries.shape[:-2], *[unitaries.shape[-1] ** 2] * 2)
