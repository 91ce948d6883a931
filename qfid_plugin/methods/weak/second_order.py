"""The weak-noise method with losses, targets, mixed states and traced-out factors.

To second order, 1 − F = G₀ + Σ (b_i z_i + μ_i z_i²) with z standard normal: a generalised
chi-squared law. `dyson_series` computes it, and `second_order_error` measures its error.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ... import _checks
from ..._types import Array
from ...distributions.quadratic_form import QuadraticFormLaw
from ...noise.paths import affordable_steps
from ...problem.grid import Grid, edge_grid, graded, resolve, step_grid
from ...problem.model import Problem
from ...problem.structure import NotApplicable, active_sources
from ...problem.superoperators import decay_exponents
from ...results.result import FidelityResult
from ..aliased_lines import resolve_lines
from ..lindblad import lindblad
from ..montecarlo.step_doubling import missed_fast_noise
from .acceptance import TRUSTED_ERROR, Errors, require_accuracy, require_dimension
from .dyson_series import SUPEROPERATOR_DIM, CellModel, Cells, QuadraticForms
from .first_order_error import coarser_trial_grid, higher_order_errors
from .second_order_error import TRIALS, TrialErrors, higher_orders, scales

_LEAST_CELLS = 8
# The most that the fastest loss may take in a cell, as an exponent.
_CELL_DECAY = 0.1
_STEP_ANGLE = 2.0
_DISCRETISATION_TOLERANCE = 1.5e-3
_MOST_HALVINGS = 5
# Estimated seconds: the most to spend, and what is always worth spending to avoid sampling.
_MOST_SECONDS, _CHEAP_SECONDS = 120.0, 0.3
_FLOPS = 1.5e10
# What Python itself takes for a cell, in seconds, however small the matrices.
_CELL_SECONDS = 3e-4
# The fraction of a source's effect that its modes may leave out: at first, and on a second try.
_OMITTED, _LEAST_OMITTED = 1e-4, 1e-6
# Errors on the first cells that finer ones will not mend, and that they are unlikely to. Only a
# small system, up to this dimension × k, is worth the attempt then.
_CLEAR_FAILURE, _LIKELY_FAILURE, _SMALL_SIDE = 0.3, 0.025, 16
# Past this error, more modes will not help.
_NEAR_MISS = 0.05
# The expansion finds 1 − F by subtraction. Below this, sampled state vectors do better.
_LEAST_INFIDELITY = 1e-10


def solve(problem: Problem, *, forced: bool) -> FidelityResult:
    """Raises NotApplicable if the error passes 1%, or when `forced`, if it is hopeless."""
    require_dimension(problem)
    if not active_sources(problem):
        raise NotApplicable("there is no classical noise to expand in")
    cells = _first_cells(problem)
    cells = cells._replace(grid=resolve_lines(problem, cells.grid))
    budget = _Budget(problem, cells, forced)
    budget.require(cells.halved(problem), 2 * len(problem.sources))
    if not forced and problem.measure.target is None:
        _decline_if_strong(problem, cells.grid)
    coarse_model, coarse = budget.expand(cells)
    if not problem.c_ops and coarse[0].offset[-1] + coarse[0].added[-1] < _LEAST_INFIDELITY:
        raise NotApplicable("the infidelity is too small for second order to keep its digits")
    errors = _trial_errors(problem, coarse_model, coarse)
    # Clear failures end here. The rest may be due to the first, coarse cells.
    costly = not forced and problem.dim * problem.measure.k > _SMALL_SIDE
    if max(errors.mean.max(), errors.quantiles.max(), errors.std[-1]) > _CLEAR_FAILURE or (
        costly and max(errors.std[-1], errors.quantiles[-1]) > _LIKELY_FAILURE
    ):
        require_accuracy("second", _worst(errors), forced=forced, warn=False)
    for halvings in range(1, _MOST_HALVINGS + 1):
        model, forms = budget.expand(coarse_model.cells.halved(problem))
        discretisation = _change(coarse[0], forms[0]) / 3 + model.cells.ordering_error(problem)
        settled = discretisation <= _DISCRETISATION_TOLERANCE or halvings == _MOST_HALVINGS
        if settled or not budget.allows(model.cells.halved(problem), model.rotations.shape[1]):
            break
        coarse_model, coarse = model, forms
    if not _worst(errors).plus(discretisation).trusted:
        errors = _trial_errors(problem, model, forms)
    worst, cell_error = (
        _worst(errors).plus(discretisation),
        _cell_error(coarse, model, forms, problem),
    )
    if TRUSTED_ERROR < worst.overall <= _NEAR_MISS and worst.mean <= _NEAR_MISS / 2:
        # The modes that were left out scatter the trials, far more than they change the law.
        with suppress(NotApplicable):
            model, forms = budget.expand(model.cells, _LEAST_OMITTED)
            errors = _trial_errors(problem, model, forms)
            worst = _worst(errors).plus(discretisation)
    error = require_accuracy("second", worst, forced=forced)
    mean_error = errors.mean * scales(forms[0])[0] + cell_error
    # The midpoint rules err as the square of the step, which Richardson extrapolation removes.
    forms = [
        fine._replace(offset=np.clip((4 * fine.offset - rough.offset) / 3, 0, 1))
        for fine, rough in zip(forms, coarse, strict=True)
    ]
    return _result(problem, model, forms, error, mean_error)


def _decline_if_strong(problem: Problem, resolving: Grid) -> None:
    """Spare a stiff problem the expansion, if cheap trials without the losses already fail."""
    if (coarser := coarser_trial_grid(problem, resolving)) is not None:
        errors = higher_order_errors(replace(problem, c_ops=()), coarser)
        if errors.overall > 3 * TRUSTED_ERROR:
            require_accuracy("second", errors, forced=False)


def _first_cells(problem: Problem) -> Cells:
    coefficients = [c for operator in problem.c_ops for c in operator.coefficients]
    ends = graded(Grid(problem.elapsed, np.arange(len(problem.times))), 2)
    ends = ends.limited(problem.duration / _LEAST_CELLS)
    if problem.c_ops:
        fine = resolve(edge_grid(ends.points, coefficients), coefficients)
        decay = np.r_[0, np.cumsum(decay_exponents(problem, fine))]
        if decay[-1] / _CELL_DECAY * _CELL_SECONDS > _MOST_SECONDS:
            raise NotApplicable("the losses are too fast for second order in the noise")
        # Cells are cut into equal parts of the loss, which a brief loss has all in one place.
        levels = Grid(decay[fine.outputs], ends.outputs)
        cut = levels.split(np.maximum(np.ceil(levels.widths / _CELL_DECAY), 1))
        inner = np.interp(np.setdiff1d(cut.points, levels.points), decay, fine.points)
        points = np.union1d(ends.points, inner)
        ends = Grid(points, points.searchsorted(problem.elapsed))
    # Keeping the start as it is keeps the resolution of the times.
    grid = step_grid(replace(problem, times=problem.times[0] + ends.points), angle=_STEP_ANGLE)
    return Cells(
        grid.split(1 + (np.diff(grid.outputs) == 1).repeat(np.diff(grid.outputs))), ends.outputs
    )


class _Budget:
    """Refuses work that is too large, or, unless forced, much slower than sampling."""

    def __init__(self, problem: Problem, cells: Cells, forced: bool) -> None:
        self._problem = problem
        self._most_steps = affordable_steps(problem.processes, problem.duration)
        dim, k = problem.dim, problem.measure.k
        state = 2 * k * k * dim if problem.c_ops else problem.columns
        sampling = 1000 * 4 * cells.grid.steps * 8 * dim**2 * state / _FLOPS
        cheap = _CHEAP_SECONDS * (10 if problem.c_ops else 1)
        self._seconds = _MOST_SECONDS if forced else min(max(sampling, cheap), _MOST_SECONDS)

    def allows(self, cells: Cells, modes: int) -> bool:
        problem, steps = self._problem, cells.grid.steps
        dim, blocks, times = problem.dim, problem.measure.k**2, len(problem.times)
        loss = 0.0 if not problem.c_ops else dim if dim <= SUPEROPERATOR_DIM else 64
        in_cell = blocks * dim**3 * (4 * modes * (times + 2) + 8 * loss * (modes + times / 2))
        trials = (
            TRIALS * len(problem.sources) * dim**2 * (dim if problem.c_ops else problem.columns)
        )
        flops = cells.size * (in_cell + 2 * times * (modes * dim) ** 2) + 10 * times * modes**3
        flops += steps * (4 * trials + 100 * dim**3)
        kept = cells.size * (blocks * modes + bool(problem.c_ops) * (dim**2 + 3 * TRIALS))
        kept += steps * (6 + len(problem.c_ops)) + 6 * times * blocks
        size = 16 * dim**2 * kept + 32 * times * (modes**2 + 1024)
        fits = size <= _checks.memory_limit() / 2 and steps <= self._most_steps
        return fits and flops / _FLOPS + cells.size * _CELL_SECONDS <= self._seconds

    def require(self, cells: Cells, modes: int) -> None:
        if not self.allows(cells, modes):
            raise NotApplicable(
                f"second order in the noise would be too costly for {len(self._problem.times)} "
                f"output times at this size"
            )

    def expand(
        self, cells: Cells, omitted: float = _OMITTED
    ) -> tuple[CellModel, list[QuadraticForms]]:
        model = CellModel.of(self._problem, cells, omitted)
        self.require(cells, model.rotations.shape[1])
        return model, model.expand()


def _trial_errors(problem: Problem, model: CellModel, forms: list[QuadraticForms]) -> TrialErrors:
    errors, (grid, outputs) = higher_orders(problem, model, forms), model.cells
    missed = missed_fast_noise(problem, replace(grid, outputs=grid.outputs[outputs]))[0]
    missed = missed / scales(forms[0])[0]
    return errors._replace(mean=errors.mean + missed, quantiles=errors.quantiles + missed)


def _worst(errors: TrialErrors) -> Errors:
    return Errors(float(errors.mean.max()), float(np.max(errors[:3])), float(errors.leakage.max()))


def _change(coarse: QuadraticForms, fine: QuadraticForms) -> float:
    """The largest relative change of the mean or the standard deviation."""
    mean = np.abs(fine.offset - coarse.offset) + np.abs(fine.added - coarse.added)
    return float(np.max(np.array([mean, np.abs(fine.std - coarse.std)]) / scales(fine)))


def _cell_error(
    coarse: list[QuadraticForms], model: CellModel, forms: list[QuadraticForms], problem: Problem
) -> Array:
    """The absolute error of the mean at each time that the width of the cells leaves."""
    rough, fine = coarse[0], forms[0]
    change = np.abs(fine.offset - rough.offset) + np.abs(fine.added - rough.added)
    return change + model.cells.ordering_error(problem) * (np.abs(fine.added) + fine.std)


def _result(
    problem: Problem, model: CellModel, forms: list[QuadraticForms], error: float, mean_error: Array
) -> FidelityResult:
    offset, linear, quadratic = forms[0]
    if not linear.size:
        linear, quadratic = np.zeros((len(offset), 1)), np.zeros((len(offset), 1, 1))
    weights, axes = np.linalg.eigh(quadratic)
    bounds = np.cumsum([0, *(modes.shapes.shape[1] for modes in model.modes)])
    sums = np.cumsum(np.c_[0 * offset, np.diagonal(quadratic, axis1=1, axis2=2)], axis=1)
    added = np.diff(sums[:, bounds], axis=1).T
    total = added.sum(axis=0)
    leakage = None
    if problem.measure.subspace is not None:
        leakage = np.clip(forms[1].offset + forms[1].added, 0, 1) if forms[1:] else 0 * offset
    return FidelityResult(
        times=problem.times,
        quantity=problem.measure.quantity,
        method="weak",
        reason=(
            "The noise is weak: second order gives the infidelity's mean, its spread, and its "
            f"quantiles from 1% to 99%, to about {100 * error:.2g}%."
        ),
        error=error,
        leakage=leakage,
        shares=np.divide(added, total, out=np.zeros_like(added), where=np.abs(total) > 1e-15),
        _law=QuadraticFormLaw(offset, np.einsum("ta,tab->tb", linear, axes), weights),
        _baseline=lindblad.baseline(problem),
        _mean_error=mean_error,
    )
