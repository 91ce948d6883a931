"""A sequence written as one `Problem`, which every method of `fidsolve` can solve.

The instant unitaries are moved to the start. A step then has the operators VAV†, where V is the
product of the instant unitaries after it, and the state at the end is the true one.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.interpolate import PPoly

from .. import _checks
from .._types import Array
from ..methods.exact import commuting_noise
from ..noise.processes.gaussian import WhiteNoise
from ..numerics.exponentials import running_products
from ..numerics.matrices import dagger, dense
from ..problem.coefficients import Coefficient, common_knots, taylor_coefficients
from ..problem.model import Problem, Source
from ..problem.operators import Operator
from ..problem.readout import Observable
from ..problem.structure import NotApplicable, commuting_terms, require_gaussian
from ..results.result import FidelityResult
from .step import StepModel, kept
from .train import Noise, Train

# A direction in which the operators have less than this part of their size is rounding error.
_ROUNDING = 1e-13


def later_unitaries(train: Train) -> Array:
    """The product of all instant unitaries, and then of those after each step."""
    return dagger(running_products(dagger(train.instants[train.between[::-1]])))[::-1]


def joined_problem(train: Train, noise: Noise) -> Problem:
    """Its output times are the start and the end."""
    later, measure = later_unitaries(train), train.measure

    def joined(of_step: Callable[[StepModel], Operator | None]) -> Operator:
        return _joined(train, later[1:], [of_step(step) for step in train.steps])

    def collapse(index: int) -> Operator:
        return joined(lambda step: step.c_ops[index] if index < len(step.c_ops) else None)

    def source(name: str) -> Source:
        return Source(joined(lambda step: step.couplings.get(name)), noise[name])

    target = measure.target
    if target is not None:
        target = np.concatenate([later[0] @ target, target])
    return Problem(
        np.array([0.0, train.duration]),
        joined(lambda step: step.hamiltonian),
        tuple(map(source, noise)),
        tuple(map(collapse, range(max(len(step.c_ops) for step in train.steps)))),
        replace(measure, initial=later[0] @ measure.initial, target=target),
        train.dims,
        tuple(noise),
    )


def joined_observable(train: Train, observable: Observable) -> Observable:
    """An observable at the two times of `joined_problem`, whose start is not the true one."""
    if len(train.instants) == 1:
        return observable
    moved = later_unitaries(train)[0]
    parts = [moved @ dense(part) @ dagger(moved) for part in observable.parts] + observable.parts
    weights = np.vstack([observable.weights * [1, 0], observable.weights * [0, 1]])
    return Observable(observable.key, parts, weights)


def commuting_result(train: Train, noise: Noise) -> FidelityResult:
    """The exact method's result, or NotApplicable. Most sequences fail before they are joined."""
    if not all(_commutes_alone(step, step.coupled(noise)) for step in train.steps):
        raise NotApplicable("the noise does not commute with a step")
    require_gaussian(problem := joined_problem(train, noise))
    return commuting_noise.solve(problem)


@kept
def _commutes_alone(step: StepModel, names: tuple[str, ...]) -> bool:
    try:
        commuting_terms(step.problem(dict.fromkeys(names, WhiteNoise(1.0))))
    except NotApplicable:
        return False
    return True


def _joined(train: Train, frames: Array, operators: Sequence[Operator | None]) -> Operator:
    """One operator for each distinct step, as one function of time."""
    dim, places = train.measure.dim, [at for _, at in train.places]
    given = [each or Operator(np.zeros((dim, dim), dtype=complex)) for each in operators]
    shapes = [_shapes(each, step.duration) for each, step in zip(given, train.steps, strict=True)]
    _checks.require_memory(
        64
        * dim**2
        * sum(len(at) * len(each.parts) for at, each in zip(places, given, strict=True)),
        f"A sequence of {len(train.order)} steps in dimension {dim}",
        "Use a shorter sequence",
    )
    moved = [
        frames[at, None] @ each.basis @ dagger(frames[at, None])
        for each, at in zip(given, places, strict=True)
    ]
    basis = spanning_matrices(np.concatenate([m.reshape(-1, dim, dim) for m in moved]))
    counts = np.array([len(knots) for knots, _ in shapes])[train.order]
    first = np.r_[0, np.cumsum(counts)]
    degree = max(len(taylor) for _, taylor in shapes)
    _checks.require_memory(
        32 * degree * first[-1] * len(basis),
        f"A sequence of {first[-1]} polynomial pieces in dimension {dim}",
        "Use a shorter sequence",
    )
    starts, series = np.empty(first[-1]), np.zeros((len(basis), degree, first[-1]))
    for (knots, taylor), at, matrices in zip(shapes, places, moved, strict=True):
        pieces = first[at, None] + np.arange(len(knots))
        starts[pieces] = train.edges[at, None] + knots
        weights = coordinates(matrices, basis)
        series[:, : len(taylor), pieces] = np.einsum("dmk,nmb->bdnk", taylor, weights)
    bounds = np.maximum.accumulate(np.r_[np.minimum(starts, train.duration), train.duration])
    # A sliver of a step's own time may round to nothing in the time of the whole sequence.
    wide = np.diff(bounds) > 0
    fitted = any(each.unverified for each in given)
    whole = piecewise_operator(basis, series[:, ::-1, wide], np.unique(bounds), fitted)
    unverified = [
        frame @ matrix @ dagger(frame)
        for each, at in zip(given, places, strict=True)
        for matrix in each.unverified
        for frame in (frames[at] if len(train.instants) > 1 else frames[:1])
    ]
    return replace(
        whole,
        unverified=tuple(spanning_matrices(np.array(unverified))) if unverified else (),
        opaque=any(each.opaque for each in given),
        deviation=sum(len(at) * each.deviation for each, at in zip(given, places, strict=True)),
    )


def piecewise_operator(basis: Array, series: Array, knots: Array, fitted: bool = False) -> Operator:
    """Σ basis[n]·c_n(t), where `series[n]` holds the polynomials of c_n as `PPoly` does."""
    constant, terms = np.zeros(basis.shape[1:], dtype=complex), []
    for matrix, own in zip(basis, series, strict=True):
        if own[:-1].any() or np.ptp(own[-1]) > _ROUNDING * np.abs(own[-1]).max():
            terms.append((matrix, Coefficient.from_poly(PPoly(own, knots), fitted=fitted)))
        else:
            constant += own[-1, 0] * matrix
    return Operator(constant, tuple(terms))


def _shapes(operator: Operator, duration: float) -> tuple[Array, Array]:
    """Where the pieces start, and the `(powers, parts, pieces)` weights of `operator.basis`."""
    coefficients = operator.coefficients
    knots = common_knots(coefficients) if coefficients else np.zeros(1)
    knots = knots[knots < duration]
    degree = max((c.degree for c in coefficients), default=0)
    taylor = np.zeros((degree + 1, len(coefficients) + 1, len(knots)))
    taylor[0, 0] = 1
    for part, coefficient in enumerate(coefficients, start=1):
        taylor[: coefficient.degree + 1, part] = taylor_coefficients(coefficient.poly, knots)
    return knots, taylor


def spanning_matrices(matrices: Array, most: float = np.inf) -> Array:
    """Orthonormal matrices whose real combinations give all these, however small some are.

    The search stops once it has found `most`.
    """
    rows = _real_rows(matrices)
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    rows = rows / np.where(sizes > 0, sizes, 1)
    # Products of many unitaries gather rounding error.
    smallest, found = _ROUNDING * max(10, len(rows) ** 0.5), np.zeros((0, rows.shape[1]))
    # Gram-Schmidt with pivoting keeps the matrices as they were given, where it can.
    while (
        len(rows) and len(found) < most and (sizes := np.linalg.norm(rows, axis=1)).max() > smallest
    ):
        pivot = rows[np.argmax(sizes > 0.5 * sizes.max())]
        pivot = pivot - (found @ pivot) @ found
        found = np.vstack([found, pivot / np.linalg.norm(pivot)])
        rows = rows - np.outer(rows @ found[-1], found[-1])
    return found.view(complex).reshape(-1, *matrices.shape[1:])


def coordinates(matrices: Array, basis: Array) -> Array:
    """The real weights of `spanning_matrices` in each of some matrices, free of rounding dust."""
    weights = _real_rows(matrices) @ _real_rows(basis).T
    weights[np.abs(weights) < _ROUNDING * np.linalg.norm(weights, axis=-1, keepdims=True)] = 0
    return weights


def _real_rows(matrices: Array) -> Array:
    *lead, dim, _ = matrices.shape
    return np.ascontiguousarray(matrices, dtype=complex).reshape(*lead, dim * dim).view(float)
