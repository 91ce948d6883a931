"""Cut gates into slices where the higher orders of their errors would show in the counts.

Decoupling cancels the first Magnus term of each gate, while the second adds up from pulse to pulse.
Terms that turn the state by an rms angle θ change a probability p by at most 2θ√(p(1 − p)) + θ².
N shots have the standard error √(p(1 − p)/N), so θ ≤ 1/(2√N) keeps every probability within one
standard error, whatever p is. θ is bounded from the size of the noise in each gate. That bound lets
all terms add up, so where it is too large, θ is measured on trial paths if the circuit allows.
"""

import math
from collections.abc import Callable

import numpy as np

from ... import _checks
from ..._types import Array
from ...circuits.errors import paulis
from ...circuits.errors.gate_errors import GateErrors
from ...circuits.errors.locations import Location
from ...circuits.errors.slices import is_cut, second_order_bounds
from ...noise.random.seeds import Seeds
from .aer_circuit import is_written_exactly

_SLICES = (2, 4, 8, 16)
# The size of the noise is taken from this many paths, and the strongest of them are tried.
_PILOT_PATHS, _TRIAL_PATHS = 32, 8
# A second-order term is the product of two normal angles. Its rms is at most √3 times theirs.
_RMS_OF_PRODUCT = math.sqrt(3)
# Slices may make a run this many times as long, or this many seconds longer.
_SLOWDOWN, _SPARE_SECONDS = 3.0, 20.0
# The most slices in all, for the sake of memory.
_MOST_SLICES = 200_000

#: The angle θ between two models of a circuit, each given with its angles on the same paths.
Comparison = Callable[[tuple[GateErrors, Array], tuple[GateErrors, Array]], float]


def fine_enough(
    whole: GateErrors, shots: int, paths: int, runs: int, compare: Comparison | None
) -> GateErrors:
    """The errors in the fewest slices that these shots need. Warns if that would take too long.

    Args:
        runs: How many times Aer plays the circuit.
        compare: None if the circuit cannot be tried.
    """
    if not (cut := sum(map(is_cut, _locations(whole)))):
        return whole
    count = min(_PILOT_PATHS, whole.recorded_paths or _PILOT_PATHS) if whole.groups else 1
    seeds, allowed = Seeds.from_argument(0, count), 0.5 / math.sqrt(shots)
    parts = _angles_by_kind(whole, seeds)
    # Amplitude noise alone has no second order.
    tried = np.argsort(-np.sum(parts[1] ** 2, axis=0))[:_TRIAL_PATHS]
    chosen, angle = whole, _second_order_bound(whole, np.mean(parts**2, axis=2))
    bound = angle
    usual = _seconds(whole, paths, runs)
    budget = max(_SLOWDOWN * usual, usual + _SPARE_SECONDS)
    for slices in _SLICES:
        if angle <= allowed or slices * cut > _MOST_SLICES:
            break
        finer = whole.sliced(slices)
        # The slices leave terms of third order, so twice as many leave a quarter or less.
        left = bound / slices**2
        if compare is not None and _seconds(finer, len(tried), len(tried)) <= budget:
            change = compare(*((each, each.angles(seeds)[:, tried]) for each in (chosen, finer)))
            angle, left = min(angle, 4 / 3 * change), min(left, change / 3)
        if angle <= allowed or _seconds(finer, paths, runs) > budget:
            break
        chosen, angle = finer, left
    if angle > allowed:
        _checks.warn(
            f"A probability may be off by up to {min(angle, 1):.2g}, where {shots} shots have a "
            f"standard error of at most {allowed:.2g}. The higher orders of the errors within "
            "gates add up, and following them further would take too long. A shorter or narrower "
            "circuit, or a larger shots_per_path, leaves more time for them. On a few qubits, "
            "estimate follows the pulses."
        )
    return chosen


def _locations(errors: GateErrors) -> list[Location]:
    return [each for own in (errors.locations, *errors.alternatives) for each in own]


def _angles_by_kind(errors: GateErrors, seeds: Seeds) -> Array:
    """`(2, rows, paths)`: the angles from amplitude noise, and those from the other sources."""
    noise = errors.noise
    increments = noise.increments(seeds)
    drives = np.zeros((len(increments), 1), bool)
    for name, rows in noise.sources.items():
        drives[rows] = name.startswith("amplitude")
    return np.array([noise.weights @ (increments * mask) for mask in (drives, ~drives)])


def _second_order_bound(errors: GateErrors, squares: Array) -> float:
    """θ of all that whole gates leave out, as if every branch were taken.

    Args:
        squares: The mean squares of `_angles_by_kind`.
    """
    sizes, strengths, splitting = np.sqrt(squares.sum(axis=0)), errors.noise.strengths.copy(), 0.0
    for each in _locations(errors):
        if each.coupling is None and is_cut(each):
            # The strengths are those at time 0, and the noise may have grown since.
            first = each.rows.start
            strengths[:, first] = np.maximum(strengths[:, first], squares[:, each.rows].sum(axis=1))
            assert each.response is not None
            if not is_written_exactly(each.response.unitary, each.paulis):
                splitting += _splitting_error(each.paulis, sizes[each.rows])
    branches = (errors.locations, *errors.alternatives)
    magnus = sum(second_order_bounds(own, strengths).sum() for own in branches)
    return float((_RMS_OF_PRODUCT if errors.groups else 1) * (magnus + splitting))


def _splitting_error(strings: tuple[str, ...], angles: Array) -> float:
    """What it costs to rotate about these strings in turn: a·b for each pair that anticommutes."""
    clash = [[not paulis.all_commute((first, second)) for first in strings] for second in strings]
    return float(angles @ np.array(clash) @ angles / 2)


def _seconds(errors: GateErrors, paths: int, runs: int) -> float:
    """Roughly how long the shots take. It is a formula, so that runs are reproducible."""
    # Past this width the state is a matrix product, or the fixed costs no longer count.
    amplitudes, total = 2.0 ** min(len(errors.qubits), 20), 0.0
    for each in _locations(errors):
        total += 1e-4 + 5e-7 * paths * bool(each.paulis)
        if (width := len(each.qubits)) > 1:
            gates = 1 if each.coupling else 3 + len(each.paulis)
            total += runs * gates * (3e-6 + 5e-10 * amplitudes * 2**width)
        elif errors.relaxes(each):
            total += 3 * runs * (3e-6 + 1e-9 * amplitudes)
    return total
