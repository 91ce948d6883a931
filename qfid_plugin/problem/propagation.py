"""Evolution without noise, by the fourth-order Magnus integrator."""

from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg

from .. import _checks
from .._types import Array
from ..numerics.batching import batches, distinct_rows
from ..numerics.exponentials import apply_in_turn, exp_hermitian, exp_hermitian_at
from .grid import Grid, edge_grid, limit_rotation, require_steps, resolve
from .measure import Measure
from .model import Problem
from .operators import Operator

MAX_DENSE_DIM = 4096
# An error of the noiseless propagators changes an infidelity against them only in proportion.
_TOLERANCE = 1e-7
_REFERENCE_TOLERANCE = 5e-10
_MAX_HALVINGS = 14
_GAUSS_OFFSET = 0.5 / np.sqrt(3)
# The adapter, each method that is tried, the floor and the baseline all ask for the same states.
_LATEST_NOISELESS: WeakKeyDictionary[Operator, tuple[object, Array]] = WeakKeyDictionary()


def _magnus_weights(operator: Operator, points: Array) -> tuple[Array, Array]:
    """Per step, the weights of A and B in the fourth-order propagator exp(−i(A + i[A, B]))."""
    widths = np.diff(points)[:, None]
    middles = (points[1:] + points[:-1]) / 2
    offsets = _GAUSS_OFFSET * widths[:, 0]
    slopes = operator.values(middles + offsets) - operator.values(middles - offsets)
    return widths * operator.means(points), np.sqrt(3) / 12 * widths * slopes


def step_propagators(
    generator: Operator, points: Array, *, unitary: bool = True, tolerance: float = _TOLERANCE
) -> tuple[Array, Array]:
    """The distinct propagators of dv/dt = −iG(t)v over the steps, and which one each step uses.

    They are exact where G is constant within a step. Otherwise fourth-order substeps are halved
    until the product over all steps is good to about `tolerance`.
    """
    areas, slopes = _magnus_weights(generator, points)
    if not any(coefficient.degree for coefficient in generator.coefficients):
        first, which = distinct_rows(areas)
        return _exponentials(generator, areas[first], 0 * slopes[first], unitary), which
    propagators = _allocate(len(areas), generator.dim)
    allowed = tolerance * (np.diff(points) / (points[-1] - points[0]) + 1 / len(areas)) + 1e-14
    turned = generator.spread(points) * np.diff(points)
    needed = np.ceil(np.log2(np.maximum(turned, 1))).astype(int)
    require_steps(np.sum(2.0**needed))
    pending = np.any([c.variation(points) > 0 for c in generator.coefficients], axis=0)
    if len(steady := np.flatnonzero(~pending)):
        first, which = distinct_rows(areas[steady])
        rows = steady[first]
        propagators[steady] = _exponentials(generator, areas[rows], 0 * slopes[rows], unitary)[
            which
        ]
    for level in range(needed.min(), needed.max() + _MAX_HALVINGS):
        steps = np.flatnonzero(pending & (needed <= level))
        for batch in batches(len(steps), generator.dim**2 << level):
            chosen = steps[batch]
            finer = _product(generator, points[chosen], points[chosen + 1], level, unitary)
            change = np.abs(finer - propagators[chosen]).max(axis=(1, 2))
            pending[chosen] = change / 15 > allowed[chosen] + 1e-16 * 2**level
            propagators[chosen] = finer
        if not pending.any():
            return propagators, np.arange(len(areas))
    _checks.warn(
        "The noiseless evolution did not converge: a coefficient is too rough to integrate."
    )
    return propagators, np.arange(len(areas))


def _allocate(count: int, dim: int) -> Array:
    _checks.require_memory(
        16 * count * dim**2,
        f"{count} propagators of dimension {dim}",
        "Use a smaller system, a larger dt or a rotating frame",
    )
    return np.zeros((count, dim, dim), dtype=complex)


def _exponentials(generator: Operator, areas: Array, slopes: Array, unitary: bool) -> Array:
    propagators = _allocate(len(areas), generator.dim)
    for batch in batches(len(areas), generator.dim**2):
        exponents = generator.combine(areas[batch])
        if slopes.any():
            tilts = generator.combine(slopes[batch])
            exponents += 1j * (exponents @ tilts - tilts @ exponents)
        propagators[batch] = (
            exp_hermitian(exponents) if unitary else scipy.linalg.expm(-1j * exponents)
        )
    return propagators


def _product(generator: Operator, left: Array, right: Array, level: int, unitary: bool) -> Array:
    """The propagator of each interval, as a product of 2^level substeps."""
    parts = 2**level
    cuts = left[:, None] + (right - left)[:, None] * np.arange(parts + 1) / parts
    cuts[:, -1] = right
    points = np.unique(cuts)
    rows = np.minimum(np.searchsorted(points, cuts[:, :-1].ravel()), len(points) - 2)
    # Substeps narrower than rounding have collapsed, and must not count twice.
    real = (np.diff(cuts) > 0).reshape(-1, 1)
    areas, slopes = (real * weights[rows] for weights in _magnus_weights(generator, points))
    factors = _exponentials(generator, areas, slopes, unitary)
    for _ in range(level):
        factors = factors[1::2] @ factors[::2]
    return factors


def evolve(
    hamiltonian: Operator, initial: Array, grid: Grid, tolerance: float = _TOLERANCE
) -> Array:
    """The columns `initial` at the grid's output points, the first of which is the start."""
    states = np.empty((len(grid.outputs), *initial.shape), dtype=complex)
    states[0] = current = initial
    for batch in batches(grid.steps, hamiltonian.dim**2 // 4):
        propagators, which = step_propagators(
            hamiltonian, grid.points[batch.start : batch.stop + 1], tolerance=tolerance
        )
        passed = apply_in_turn(propagators, which, current)
        wanted = (grid.outputs > batch.start) & (grid.outputs <= batch.stop)
        states[wanted], current = passed[grid.outputs[wanted] - batch.start - 1], passed[-1]
    return states


def noiseless(problem: Problem) -> Array:
    """The problem's initial columns at each output time, to about 1e-9 or better."""
    key = (problem.times.tobytes(), problem.initial.tobytes())
    latest = _LATEST_NOISELESS.get(problem.hamiltonian)
    if latest is None or latest[0] != key:
        latest = _LATEST_NOISELESS[problem.hamiltonian] = key, _checks.read_only(_evolved(problem))
    return latest[1]


def _evolved(problem: Problem) -> Array:
    hamiltonian = problem.hamiltonian
    if problem.dim > MAX_DENSE_DIM:
        raise ValueError(
            f"H has dimension {problem.dim}; its noiseless evolution, which target, subspace and "
            f"the Lindblad baseline need, is limited to dimension {MAX_DENSE_DIM}"
        )
    if not hamiltonian.terms:
        return exp_hermitian_at(hamiltonian.basis[0], problem.elapsed, problem.initial)
    grid = resolve(edge_grid(problem.times, hamiltonian.coefficients), hamiltonian.coefficients)
    if any(coefficient.degree for coefficient in hamiltonian.coefficients):
        grid = limit_rotation(grid, hamiltonian, 64.0)
    return evolve(hamiltonian, problem.initial, grid, _REFERENCE_TOLERANCE)


def bound_measure(problem: Problem) -> Measure:
    """The problem's measure, with the noiseless evolution as its target if it has no other."""
    measure = problem.measure
    return measure.against(noiseless(problem)) if measure.target is None else measure
