"""How far second order in the noise is from the truth, measured on a few trial paths.

Each path is integrated in full, as +X and as −X, and compared with its own second-order value.
The paths are a stratified sample, so that few of them still reach far into both tails.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...noise.processes.base import gaussian_increments
from ...numerics.batching import batches
from ...numerics.matrices import dagger
from ...problem.measure import Measure
from ...problem.model import Problem
from ..montecarlo.engines.selection import trial_engine
from ..montecarlo.jobs import evolve
from .dyson_series import CellModel, Expectation, QuadraticForms

_TRIAL_SEED = 20240124
_CANDIDATES = 1024
_STRATA = np.array([0, 0.5, 0.8, 0.94, 0.98, 1])
_EACH = 6
#: How many paths are integrated.
TRIALS = 3 * _EACH * (len(_STRATA) - 1) + 1
# The same path this much weaker gives its term of first order.
_FAINT = 1e-2
# Density matrices give 1 − F by subtraction, so smaller differences are rounding.
ROUNDING = 1e-11
# Rounding is a hundredth of this, so that no smaller value can be held to 1% of itself.
_UNRESOLVED = 1e-9
_SLIGHT = 1e-2
# Leakage below this fraction of the infidelity is not compared.
_UNSEEN_LEAKAGE = 1e-5


class TrialErrors(NamedTuple):
    """Relative errors at each time. `quantiles` covers those from 1% to 99%."""

    mean: Array
    std: Array
    quantiles: Array
    leakage: Array


def scales(law: QuadraticForms) -> Array:
    """What the errors of the mean and of the standard deviation are relative to, at each time.

    That is their own size, except at times when they are next to nothing, as at the start of a
    run. There a relative error has no meaning, and must not rule the method out.
    """
    mean, std = np.abs(law.offset + law.added), law.std
    rounding = ROUNDING + min(_UNRESOLVED, _SLIGHT**2 * std.max())
    return rounding + np.array([mean, np.maximum(std, _SLIGHT * np.minimum(mean, std.max()))])


def higher_orders(problem: Problem, model: CellModel, forms: list[QuadraticForms]) -> TrialErrors:
    """Each estimate includes two of its own standard errors."""
    generator, law = np.random.default_rng(_TRIAL_SEED), forms[0]
    candidates = generator.normal(size=(law.linear.shape[1], _CANDIDATES))
    population = law.changes(candidates)
    mean, std = scales(law)
    chosen = _stratified(np.abs(population - law.added[:, None]).max(axis=0) / std[:, None])
    normals = candidates[:, chosen]
    increments = _paths_through(problem, model, normals, generator)
    true = _integrated(problem, model, increments)
    plus, minus, faint = np.split(true[..., 1:] - true[..., :1], 3, axis=-1)
    expanded = np.array([form.changes(normals) for form in forms])
    predicted = expanded[0]
    # The modes that were left out add a term of first order that is independent of the rest. It
    # only adds its variance, but left in, it would drown the sums over so few paths in scatter.
    even, odd = (expanded[:, 0] + sign * expanded[:, 1] for sign in (1, -1))
    left_out = faint[: len(forms)] / _FAINT - (odd + _FAINT * even) / 2
    missed, leaked = (
        np.array([plus[i] - left_out[i], minus[i] + left_out[i]]) - expanded[i]
        for i in (0, len(forms) - 1)
    )
    scatter = _largest_mean(left_out[:1] ** 2)
    widening = _std_change(law.std, scatter)

    variance_change = missed * (2 * (predicted - law.added[:, None]) + missed)
    levels = np.quantile(population, [0.01, 0.03, 0.25, 0.5, 0.75, 0.97, 0.99], axis=(0, 2))
    lowest, low, lower, median, upper, high, highest = levels
    from_median = predicted - median[:, None]
    centre = np.exp(-((from_median / (upper - lower + ROUNDING)[:, None]) ** 2))
    rounding = mean - np.abs(law.offset + law.added)
    quantiles = [_fitted(missed, centre)[0] / (np.abs(law.offset + median) + rounding)]
    for inner, outer in ((low, lowest), (high, highest)):
        shift = _tail_shift(missed, from_median, outer - median, abs(outer - inner))
        quantiles.append(shift / np.maximum(law.offset + outer, mean))
    leakage = np.zeros(len(mean))
    if len(forms) > 1:
        seen = np.abs(forms[1].offset + forms[1].added) + _UNSEEN_LEAKAGE * mean + ROUNDING
        leakage = _largest_mean(leaked) / seen
    return TrialErrors(
        _largest_mean(missed) / mean,
        _std_change(law.std, _largest_mean(variance_change) + scatter) / std,
        np.max(quantiles, axis=0) + widening * np.minimum(3 / mean, 1 / std),
        leakage,
    )


def _std_change(std: Array, variance_change: Array) -> Array:
    """How far a standard deviation moves if its variance changes by this much, either way."""
    larger = np.sqrt(std**2 + variance_change) - std
    return np.maximum(larger, std - np.sqrt(np.maximum(std**2 - variance_change, 0)))


def _stratified(deviations: Array) -> Array:
    """Equally many candidates from each stratum of their `(times, candidates)` deviations."""
    ranked = np.argsort(np.maximum(deviations[-1], 0.8 * deviations.max(axis=0)))
    places = (np.arange(_EACH) + 0.5) / _EACH
    fractions = _STRATA[:-1, None] + np.diff(_STRATA)[:, None] * places
    return ranked[(fractions.ravel() * len(ranked)).astype(int)]


def _largest_mean(values: Array) -> Array:
    """How large the mean of `(2, times, paths)` values may be."""
    strata = values.mean(axis=0).reshape(values.shape[1], -1, _EACH)
    variance = strata.var(axis=2, ddof=1) @ np.diff(_STRATA) ** 2 / _EACH
    return np.abs(strata.mean(axis=2) @ np.diff(_STRATA)) + 2 * np.sqrt(variance)


def _fitted(values: Array, shape: Array) -> tuple[Array, Array]:
    """How large κ may be in the least-squares fit values ≈ κ·shape, and the variance about it."""
    norm = (shape**2).sum(axis=(0, 2)) + 1e-300
    factor = (values * shape).sum(axis=(0, 2)) / norm
    residuals = values - factor[:, None] * shape
    stderr = np.linalg.norm((residuals * shape).sum(axis=0), axis=1) / norm
    variance = ((residuals * shape) ** 2).sum(axis=(0, 2)) / ((shape**4).sum(axis=(0, 2)) + 1e-300)
    return np.abs(factor) + 2 * stderr, variance


def _tail_shift(missed: Array, from_median: Array, reach: Array, e_fold: Array) -> Array:
    """How far a quantile may move, which lies `reach` from the median.

    What is missed grows at most as the square of the distance. Its scatter widens the tail too,
    by its variance over twice the distance in which the tail falls by the factor e.
    """
    distance = from_median * (reach / (reach**2 + 1e-100))[:, None]
    shift, variance = _fitted(missed, np.maximum(distance, 0) ** 2)
    return shift + np.minimum(variance / (2 * e_fold + ROUNDING), np.sqrt(variance))


def _paths_through(
    problem: Problem, model: CellModel, normals: Array, generator: np.random.Generator
) -> Array:
    """`(sources, steps, paths)` increments: none; then X with these modes, −X, and faint X."""
    paths, first = [], 0
    for process, (shapes, projectors) in zip(problem.processes, model.modes, strict=True):
        law = gaussian_increments(process, model.cells.grid.points)
        free = law.colour(generator.normal(size=(law.n_normals, normals.shape[1])))
        own, first = normals[first : first + shapes.shape[1]], first + shapes.shape[1]
        path = free + shapes @ (own - projectors.T @ free)
        paths.append(np.hstack([np.zeros((len(path), 1)), path, -path, _FAINT * path]))
    return np.array(paths)


def _integrated(problem: Problem, model: CellModel, increments: Array) -> Array:
    """The `(1 or 2, times, paths)` infidelity and leakage, to all orders in the noise."""
    grid, outputs = model.cells
    if not problem.c_ops:
        engine = trial_engine(problem, replace(grid, outputs=grid.outputs[outputs]), TRIALS)
        states = evolve(engine, increments)
        return np.array([engine.measure.infidelity(states), engine.measure.leakage(states)])
    # Whole propagators cost d columns a step, and the losses then act once in each cell.
    everything = Measure(np.eye(problem.dim, dtype=complex), problem.dim)
    unitary = replace(problem, times=grid.points[grid.outputs], c_ops=(), measure=everything)
    engine = trial_engine(unitary, grid, TRIALS)
    values = []
    for batch in batches(increments.shape[2], model.expectations[0].inputs.size):
        so_far = dagger(engine.measure.goal)[:, None] @ evolve(engine, increments[..., batch])
        rotations = so_far[1:] @ dagger(so_far[:-1])
        values.append([_with_losses(model, each, rotations) for each in model.expectations])
    return np.concatenate(values, axis=2)


def _with_losses(model: CellModel, expectation: Expectation, rotations: Array) -> Array:
    """The `(times, paths)` values under `(cells, paths, dim, dim)` unitaries."""
    paths, dim = rotations.shape[1:3]
    states = np.broadcast_to(expectation.inputs, (paths, *expectation.inputs.shape))
    values = [_traces(expectation.observables[0], states)]
    for cell, inverse in enumerate(dagger(rotations)):
        states = model.lose(cell, states)
        for _ in range(2):
            states = dagger((states.reshape(paths, -1, dim) @ inverse).reshape(states.shape))
        states = model.lose(cell, states)
        if cell + 1 == model.cells.outputs[len(values)]:
            values.append(_traces(expectation.observables[len(values)], states))
    return np.array(values)


def _traces(observables: Array, states: Array) -> Array:
    return (states.reshape(len(states), -1) @ observables.conj().ravel()).real
