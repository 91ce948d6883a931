"""Make a gate-level method as fine as a circuit needs, and measure the error that remains.

The first order of each gate's error is enough for most circuits, and a bound shows when. Where it
does not, as under decoupling, the gates are cut into slices until more slices change little. All
comparisons are made on the same few noise paths.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..noise.processes.base import GaussianNoise
from ..noise.random.seeds import Seeds
from ..problem.structure import NotApplicable
from .errors.gate_errors import GateErrors
from .errors.slices import is_cut, second_order_bounds
from .estimator import Estimator

_STEP_ERROR = 0.01
_PILOT_SECONDS = 0.3
# The relative errors that are worth refining, where that takes a moment and where it takes long.
_CHEAP_TOLERANCE, _COSTLY_TOLERANCE = 0.002, 0.02
_CHEAP_LOCATIONS, _CHEAP_SECONDS = 2000, 0.003
SLICES, _STEP_FACTORS = (2, 4, 8, 16), (2, 4, 8, 16)
# The most slices in all, for the sake of memory.
MOST_SLICES = 80_000
# A difference from the next finer level is most of the error, but comes from few paths.
SAFETY = 2.0
# Twice the relative error of an angle from the steps of `GateResponse`, for a turn of up to 2π.
QUADRATURE = 1e-4
#: An infidelity below this is rounding error.
NEGLIGIBLE = 1e-18


class Refined(NamedTuple):
    """A method, ready to be sampled.

    Attributes:
        first_order: The same method with whole gates, which says what each of them costs.
        infidelity: The mean over a few paths.
        error: The absolute error of that mean, from the orders that `estimator` leaves out.
    """

    estimator: Estimator
    first_order: Estimator
    infidelity: float
    error: float

    def error_of(self, mean: float) -> float:
        """The absolute error of the mean infidelity over all paths."""
        errors = self.first_order.errors
        # The few paths may have been mild ones.
        scale = min(max(mean / max(self.infidelity, NEGLIGIBLE), 1.0), 4.0)
        turns = any(map(is_cut, errors.locations))
        missed = (1 - mean) * (errors.noise.unresolved + _early_decays(errors))
        return scale * self.error + missed + turns * QUADRATURE * mean * (1 - mean)


def refined(estimator: Estimator) -> Refined:
    errors, seeds = estimator.errors, _pilot_seeds(estimator, 64)
    infidelity = float(estimator(seeds)[0].mean())
    # Where the errors of gates cancel, what the steps miss can be much of what is left.
    if (missed := errors.noise.unresolved) > 3 * _STEP_ERROR * infidelity:
        finer = errors.with_steps(tolerance=_STEP_ERROR**2 * infidelity / missed)
        if finer.noise.unresolved < missed / 2:
            estimator, errors = estimator.with_errors(finer), finer
            infidelity = float(estimator(seeds)[0].mean())
    angles = errors.angles(seeds)
    own = estimator.own_error(angles, infidelity)
    bounds = second_order_bounds(errors.locations, _strengths(errors, angles))
    cancels = np.sum(angles**2) / len(seeds) * (1 - infidelity) > 2 * infidelity
    # Without a mean or a skew, the first order times the second averages to zero. What those terms
    # meet instead is of second order too, and at most twice the sum of the squared angles.
    symmetric = not errors.zz and all(isinstance(g.process, GaussianNoise) for g in errors.groups)
    met = min(infidelity, (4 * infidelity) ** 2) if symmetric and not cancels else infidelity
    within_gates = estimator.effect_of(bounds, met)
    cheap = len(errors.locations) <= _CHEAP_LOCATIONS and estimator.seconds <= _CHEAP_SECONDS
    tolerance = _CHEAP_TOLERANCE if cheap else _COSTLY_TOLERANCE
    # A bound is far above the error, so measuring it instead is worth a moment.
    allowed = tolerance * infidelity / (3 if cheap else 1) + NEGLIGIBLE
    found = Refined(estimator, estimator, infidelity, own + within_gates)
    if within_gates > allowed or (cancels and own > allowed):
        with suppress(NotApplicable):
            found = _in_slices(estimator, seeds, tolerance)
    # On a recording, what the steps miss does not average out.
    return _in_finer_steps(found, tolerance) if cancels or errors.recorded_paths else found


def _strengths(errors: GateErrors, angles: Array) -> Array:
    """`NoiseAngles.strengths`, which are those at time 0, raised where the noise has grown."""
    strengths = errors.noise.strengths.copy()
    cut = [i for i, each in enumerate(errors.locations) if each.coupling is None and is_cut(each)]
    first = np.array([errors.locations[i].rows.start for i in cut], dtype=int)
    squares = errors.by_location(np.mean(angles**2, axis=1))[cut]
    grown = squares > 2 * strengths[:, first].sum(axis=0)
    # A π pulse turns the noise, and so keeps only 2/π of its angle.
    strengths[1, first[grown]] = (math.pi / 2) ** 2 * squares[grown]
    return strengths


def _in_finer_steps(found: Refined, tolerance: float) -> Refined:
    """Halve the steps of the noise within gates while that matters.

    What steps miss of slow noise is correlated with what decoupling leaves of it, so its variance
    alone, `NoiseAngles.unresolved`, understates the error.
    """
    estimator, change = found.estimator, 0.0
    seeds = _pilot_seeds(estimator, 256)
    for factor in _STEP_FACTORS:
        errors = estimator.errors
        finer = errors.with_steps(factor=factor)
        if finer.noise.weights.shape == errors.noise.weights.shape:
            break
        coarse, fine = (
            estimator.with_errors(errors.on_paths_of(finer)),
            estimator.with_errors(finer),
        )
        values = fine(seeds)[0]
        differences = values - coarse(seeds)[0]
        change, mean = _size_of_mean(differences), float(values.mean())
        # Most of a difference on one path averages out.
        is_noise = change > 1.5 * abs(differences.mean()) and not errors.recorded_paths
        if change <= max(tolerance, 3 * _STEP_ERROR * is_noise) * mean + NEGLIGIBLE:
            break
        estimator, change = fine, change / 2
    first_order = found.first_order
    if estimator is not found.estimator:
        whole = estimator.errors.whole or estimator.errors
        first_order = (
            estimator if first_order is found.estimator else first_order.with_errors(whole)
        )
    return Refined(estimator, first_order, found.infidelity, found.error + SAFETY * change)


def _pilot_seeds(estimator: Estimator, most: int) -> Seeds:
    errors = estimator.errors
    fitting = 2**24 // (len(errors.offsets) + 1)
    count = int(np.clip(min(_PILOT_SECONDS / estimator.seconds, max(fitting, 16)), 4, most))
    if not (errors.groups or errors.relaxing or estimator.is_random):
        count = 1
    return Seeds.from_argument(0, min(count, errors.recorded_paths or count))


def _in_slices(first_order: Estimator, seeds: Seeds, tolerance: float) -> Refined:
    """Raises NotApplicable if the circuit is too large even for the fewest slices."""
    whole = first_order.errors
    cut = sum(map(is_cut, whole.locations))

    def sliced(estimator: Estimator, slices: int) -> Estimator:
        if slices * cut > MOST_SLICES:
            raise NotApplicable("too many slices")
        return estimator.on(whole.sliced(slices))

    finer, own = sliced(first_order, SLICES[0]).at_best_order(seeds, tolerance / 4)
    chosen = finer.on(whole)
    values, change = chosen(seeds)[0], 0.0
    for slices in SLICES if cut else ():
        try:
            finer = finer if slices == SLICES[0] else sliced(finer, slices)
        except NotApplicable:
            break
        finer_values = finer(seeds)[0]
        change = _size_of_mean(finer_values - values)
        if change <= max(tolerance * finer_values.mean(), own / 10) + NEGLIGIBLE:
            break
        # Twice the slices leave at most a quarter of the error.
        chosen, values, change = finer, finer_values, change / 3
    return Refined(chosen, first_order, float(values.mean()), own + SAFETY * change)


def _size_of_mean(values: Array) -> float:
    return float(abs(values.mean()) + values.std() / math.sqrt(len(values)))


def _early_decays(errors: GateErrors) -> float:
    """The error from a decay's ending the ZZ shift of a neighbour within a stretch of crosstalk."""
    if not (errors.zz and errors.relaxing):
        return 0.0
    squares = errors.by_location(errors.offsets**2).tolist()
    return sum(
        errors.relaxation(location)[:, 0].sum() * min(square, 0.25) / 3
        for location, square in zip(errors.locations, squares, strict=True)
        if location.coupling is not None and location.paulis
    )
