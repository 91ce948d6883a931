"""Read the arguments that restrict a pulse, and hold a guess to them."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from ... import _checks
from ..._types import Array
from ..model.limits import Disc, Limits, Parametrisation
from ..search.descent import Deadline, Stage, descend

# Loose enough for a guess that was typed to seven digits.
_ROUNDING = 1e-6


def read_limits(
    fallback: Array,
    segments: int,
    *,
    bounds: Any,
    max_norm: Any,
    phase_only: Any,
    bandwidth: Any,
    slew_rate: Any,
    zero_ends: Any,
) -> tuple[Limits, list[int]]:
    """The limits, and the controls that were given no bound and got ±`fallback` instead."""
    count = len(fallback)
    for name, flag in (("phase_only", phase_only), ("zero_ends", zero_ends)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {flag!r}")
    (lower, upper), discs = _bounds(bounds, count), _discs(max_norm, count)
    for first, second, radius in discs:
        pair = [first, second]
        if lower[pair].max() > -radius or upper[pair].min() < radius:
            raise ValueError(
                f"bounds cut into the disc that max_norm gives the controls {first} and {second}. "
                "Give those controls the bounds None."
            )
        lower[pair], upper[pair] = -radius, radius
    unbounded = np.flatnonzero(np.isinf(upper - lower)).tolist()
    lower = np.where(np.isinf(lower), np.minimum(upper, 0) - fallback, lower)
    upper = np.where(np.isinf(upper), np.maximum(lower, 0) + fallback, upper)

    if phase_only and not discs:
        raise ValueError("phase_only needs max_norm, the constant amplitude of the drive")
    if phase_only and zero_ends:
        raise ValueError("phase_only keeps the amplitude constant, so zero_ends cannot hold")
    if bandwidth is not None:
        bandwidth = _checks.positive("bandwidth", bandwidth)
        if phase_only:
            raise ValueError("bandwidth would change a phase_only amplitude. Use slew_rate.")
        if unbounded:
            raise ValueError(
                "bandwidth needs bounds or max_norm on every control: an unbounded input can undo "
                "any filter"
            )
    if zero_ends and segments < 3:
        raise ValueError(f"zero_ends needs at least three segments, but tlist gives {segments}")
    if zero_ends and (lower.max() > 0 or upper.min() < 0):
        raise ValueError("zero_ends needs bounds that include 0")
    rates = None if slew_rate is None else _slew_rates(slew_rate, count)
    return Limits(
        lower, upper, discs, bool(phase_only), bandwidth, rates, bool(zero_ends)
    ), unbounded


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)


def _limit(name: str, given: Any, absent: float) -> float:
    if given is None or (isinstance(given, numbers.Real) and given == absent):
        return absent
    return _checks.real_number(name, given)


def _bounds(given: Any, count: int) -> tuple[Array, Array]:
    form = f"bounds must be (lowest, highest), or one such pair for each of the {count} controls"
    if given is not None and not _is_list(given):
        raise TypeError(f"{form}; got {given!r}")
    shared = given is None or (len(given) == 2 and not any(map(_is_list, given)))
    pairs = [
        (None, None) if pair is None else pair for pair in ([given] * count if shared else given)
    ]
    if len(pairs) != count or not all(_is_list(pair) and len(pair) == 2 for pair in pairs):
        raise ValueError(f"{form}; got {given!r}")
    lower = np.array([_limit("each of bounds", pair[0], -np.inf) for pair in pairs])
    upper = np.array([_limit("each of bounds", pair[1], np.inf) for pair in pairs])
    if np.any(lower >= upper):
        raise ValueError(f"bounds must have each lowest value below its highest, got {given!r}")
    return lower, upper


def control_indices(name: str, given: Any, count: int) -> list[int]:
    indices = [_checks.integer(name, index, 0) for index in given]
    if max(indices) >= count or len(set(indices)) < len(indices):
        raise ValueError(f"{name} must be distinct indices of the {count} controls, got {indices}")
    return indices


def _discs(given: Any, count: int) -> tuple[Disc, ...]:
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        if count != 2:
            raise ValueError(
                f"max_norm bounds two quadratures, but there are {count} controls. Name each pair, "
                "as in max_norm={(0, 1): 1.0}."
            )
        given = {(0, 1): given}
    if not all(isinstance(key, tuple) and len(key) == 2 for key in given):
        raise TypeError(f"Each key of max_norm must be a pair of controls' indices, got {[*given]}")
    if given:
        control_indices("the keys of max_norm", [i for key in given for i in key], count)
    return tuple(
        Disc(int(first), int(second), _checks.positive("max_norm", radius))
        for (first, second), radius in given.items()
    )


def _slew_rates(given: Any, count: int) -> Array:
    listed = given if _is_list(given) else [given] * count
    rates = np.array([_limit("slew_rate", rate, np.inf) for rate in listed])
    if len(rates) != count or rates.min() <= 0:
        raise ValueError(
            f"slew_rate must be positive: one number, or one for each of the {count} controls; "
            f"got {given!r}"
        )
    return rates


def read_guess(given: Any, segments: int, controls: int) -> Array:
    guess = _checks.real_array("guess", given)
    if guess.shape == (segments,) and controls == 1:
        guess = guess[:, None]
    if guess.shape != (segments, controls):
        raise ValueError(
            f"guess must have the shape (segments, controls) = {(segments, controls)}, with one "
            f"row fewer than tlist has times; got {guess.shape}"
        )
    return guess


def playable_guess(guess: Array, shape: Parametrisation, notes: list[str]) -> Array:
    """The nearest pulse within the limits. A change warns, and is added to `notes`.

    A guess that is too strong is refused, since that is usually a mistake in the units.
    """
    limits = shape.limits
    outside = np.maximum(limits.lower - guess, guess - limits.upper) > _ROUNDING * limits.peaks
    if outside.any():
        segment, control = np.argwhere(outside)[0]
        raise ValueError(
            f"guess[{segment}, {control}] = {guess[segment, control]:.6g} is outside its "
            f"limits, {limits.lower[control]:.6g} to {limits.upper[control]:.6g}"
        )
    for first, second, radius in limits.discs:
        norms = np.hypot(guess[:, first], guess[:, second])
        if norms.max() > (1 + _ROUNDING) * radius:
            raise ValueError(
                f"guess reaches the norm {norms.max():.6g}, past max_norm = {radius:g}"
            )

    def distance(amplitudes: Array) -> tuple[float, Array]:
        misfit = (amplitudes - guess) / limits.peaks
        return float(np.mean(misfit**2)), 2 * misfit / limits.peaks / misfit.size

    variables = shape.variables(guess)
    nearest = shape.amplitudes(variables)
    if limits.bandwidth is not None or shape.slews_too_fast(nearest):
        variables = descend(distance, shape, variables, Stage(300, 1e-3), Deadline())
        nearest = shape.amplitudes(shape.within_slew_rate(variables))
    change = np.abs(nearest - guess).max() / (np.abs(guess).max() or limits.peaks.max())
    if change > _ROUNDING:
        notes.append(
            f"The guess was changed by up to {100 * change:.3g}% of its peak to fit the limits."
        )
        _checks.warn(notes[-1], UserWarning)
    return guess if change < 1e-12 else nearest
