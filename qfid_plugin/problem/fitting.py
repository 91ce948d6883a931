"""Fit piecewise polynomials to functions that can only be called, and find their jumps."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy.interpolate import PPoly

from .._types import Array
from .coefficients import Coefficient

# Maps absolute times to `(times, components)` values. Later calls may return more components,
# which count as zero at the earlier times.
Sampler = Callable[[Array], Array]

TOLERANCE = 1e-10
MAX_PIECES = 200_000
_DEGREE = 9
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_POWERS = np.array(
    [
        np.pad(Chebyshev.basis(n, domain=[0, 1]).convert(kind=Polynomial).coef, (0, _DEGREE - n))
        for n in range(_DEGREE + 1)
    ]
).T


def scan_times(times: Array, count: int, extra: Array) -> Array:
    """Where to look for pulses: evenly, at and between the output times, and at `extra`."""
    even = np.linspace(times[0], times[-1], count + 1)
    return np.unique(np.r_[even, times, (times[1:] + times[:-1]) / 2, extra])


def fit(
    name: str, sample: Sampler, scan: Array, values: Array, knots: Array | None = None
) -> list[Coefficient]:
    """Fit each component of `sample` over the span of `scan`, where it takes `values`.

    Pieces start from `knots` and are halved until they match their own Chebyshev nodes and every
    scanned value. A pulse that falls between all of those points cannot be seen.

    The error ∫|f − fit| dt is about `TOLERANCE` times ∫|f| dt; see `_allowed_error`.
    """
    start, stop = scan[0], scan[-1]
    resolution = 8 * np.spacing(max(abs(start), abs(stop)))
    cuts = _jumps(sample, scan, values, resolution) if knots is None else knots
    cuts = np.unique(np.r_[start, cuts[(cuts > start) & (cuts < stop)], stop])
    left, right = cuts[:-1], cuts[1:]
    peak, accepted_area = np.abs(values).max(initial=0.0), 0.0
    lefts: list[Array] = []
    accepted: list[Array] = []
    while len(left):
        if len(left) + sum(map(len, lefts)) > MAX_PIECES + len(cuts):
            raise ValueError(
                f"{name} varies too fast to resolve in {MAX_PIECES} pieces. Use a rotating frame; "
                "or, if it is random or computed in single precision, pass it as an array."
            )
        nodes, found = _sample_nodes(sample, left, right, resolution)
        change = found - found[:, :1]
        series = _TO_CHEBYSHEV @ change
        series[:, 0] += found[:, 0]
        spread = np.abs(change).max(axis=(1, 2), initial=0.0)
        heights = np.abs(found).max(axis=2, initial=0.0)
        peak = max(peak, heights.max())
        # A lower sum, so that a spike which one node hits does not count for the whole piece.
        areas = (np.minimum(heights[:, 1:], heights[:, :-1]) * np.diff(nodes)).sum(axis=1)
        allowed = _allowed_error(
            heights.max(axis=1), right - left, peak, accepted_area + areas.sum(), stop - start
        )
        series[:, 1:][np.abs(series[:, 1:]) < 1e-4 * allowed[:, None, None]] = 0
        # This is what rounding the time alone does to a steep function.
        allowed += resolution * spread / (right - left)
        good = np.abs(series[:, -2:]).max(axis=(1, 2), initial=0.0) <= allowed
        good &= _scan_error(series, left, right, scan, values, resolution) <= 10 * allowed
        narrow = right - left <= 32 * resolution
        series[narrow, 1:] = 0
        good |= narrow
        lefts.append(left[good])
        accepted.append(series[good])
        accepted_area += areas[good].sum()
        # Add each failed piece's most extreme value to the scan, or its halves could miss a
        # narrow pulse that only one of its nodes hit.
        failed = np.flatnonzero(~good)
        deviations = np.abs(found[failed] - found[failed].mean(axis=1, keepdims=True))
        extreme = deviations.max(axis=2, initial=0.0).argmax(axis=1)
        scan, values = (
            np.r_[scan, nodes[failed, extreme]],
            _stacked([values, found[failed, extreme]]),
        )
        middle = (left + right)[failed] / 2
        left = np.column_stack([left[~good], middle]).ravel()
        right = np.column_stack([middle, right[~good]]).ravel()
    return _assemble(np.concatenate(lefts), _stacked(accepted), stop, resolution)


def _allowed_error(
    heights: Array, widths: Array, peak: float, area: float, duration: float
) -> Array:
    """The error that each piece may have, from its height or its share of the whole area.

    The peak alone would not do: beside a brief and strong pulse, a weak one that lasts would be
    lost. The share lets the tails of a pulse be fitted coarsely.
    """
    share = area / np.minimum(duration, 1000 * widths)
    return TOLERANCE * np.minimum(np.maximum(heights, share), peak)


def padded(values: Array, width: int) -> Array:
    """Append zero components up to this width."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, width - values.shape[-1])])


def _stacked(blocks: list[Array]) -> Array:
    width = max(block.shape[-1] for block in blocks)
    return np.concatenate([padded(block, width) for block in blocks])


def _jumps(sample: Sampler, scan: Array, values: Array, resolution: float) -> Array:
    """Locate isolated jumps by bisection, which takes far fewer calls than halving pieces."""
    changes = np.abs(np.diff(values, axis=0)).max(axis=1, initial=0.0)
    around = np.maximum(np.r_[0, changes[:-1]], np.r_[changes[1:], 0])
    suspects = np.flatnonzero(changes > 8 * around + 1e-7 * np.abs(values).max(initial=0.0))
    low, high = scan[suspects], scan[suspects + 1]
    before, after = values[suspects], values[suspects + 1]
    while np.any(high - low > resolution / 4):
        middle = (low + high) / 2
        found = sample(middle)
        before, after = padded(before, found.shape[1]), padded(after, found.shape[1])
        past = np.abs(found - after).max(axis=1) < np.abs(found - before).max(axis=1)
        low, high = np.where(past, low, middle), np.where(past, middle, high)
        before, after = (
            np.where(past[:, None], before, found),
            np.where(past[:, None], found, after),
        )
    return high


def _sample_nodes(
    sample: Sampler, left: Array, right: Array, resolution: float
) -> tuple[Array, Array]:
    """Each piece's Chebyshev nodes, and the `(pieces, nodes, components)` values there."""
    nodes = left[:, None] + (right - left)[:, None] * (_NODES + 1) / 2
    # Step inside the ends, where a square pulse may already have its next value.
    inset = np.minimum(resolution, (right - left) / 4)
    nodes = np.clip(nodes, (left + inset)[:, None], (right - inset)[:, None])
    values = sample(nodes.ravel())
    return nodes, values.reshape(*nodes.shape, values.shape[-1])


def _scan_error(
    series: Array, left: Array, right: Array, scan: Array, values: Array, resolution: float
) -> Array:
    piece = np.maximum(np.searchsorted(left, scan) - 1, 0)
    inside = (scan > left[piece] + 2 * resolution) & (scan < right[piece] - 2 * resolution)
    piece = piece[inside]
    position = 2 * (scan[inside] - left[piece]) / (right - left)[piece] - 1
    fitted = np.einsum("pn,pnc->pc", chebyshev.chebvander(position, _DEGREE), series[piece])
    errors = np.abs(fitted - padded(values[inside], series.shape[2])).max(axis=1, initial=0.0)
    worst = np.zeros(len(left))
    np.maximum.at(worst, piece, errors)
    return worst


def _assemble(lefts: Array, series: Array, stop: float, resolution: float) -> list[Coefficient]:
    order = np.argsort(lefts)
    knots = np.r_[lefts[order], stop] - lefts.min()
    # Subtracting the start can round a sliver's width to nothing.
    series, knots = series[order][np.diff(knots) > 0], np.unique(knots)
    widths = np.diff(knots)
    powers = (_TO_POWERS @ series) / (widths[:, None] ** np.arange(_DEGREE + 1))[..., None]
    # Halving closes in on a corner, which then shows only as a run of tiny pieces.
    tiny = widths < 1e-8 * knots[-1]
    bounds = np.flatnonzero(np.diff(np.r_[0, tiny, 0])).reshape(-1, 2)
    pinpointed = [knots[low + np.argmin(widths[low:high])] for low, high in bounds]
    coefficients = []
    for component in powers.transpose(2, 1, 0):
        coefficient = Coefficient.from_poly(PPoly(component[::-1], knots), fitted=True)
        edges = np.union1d(coefficient.edges, pinpointed)
        # The two ends of the sliver that holds a jump are one edge.
        edges = edges[np.diff(edges, prepend=-np.inf) > 32 * resolution]
        coefficients.append(replace(coefficient, edges=edges))
    return coefficients


def product(first: Coefficient, second: Coefficient) -> Coefficient:
    """Fitted again, since multiplying the polynomials out overflows on nanosecond pieces."""

    def sample(times: Array) -> Array:
        return (first(times) * second(times))[:, None]

    knots = np.union1d(first.poly.x, second.poly.x)
    ends = knots[[0, -1]]
    fitted = fit("A product of coefficients", sample, ends, sample(ends), knots)[0]
    edges = np.union1d(first.edges, second.edges)
    return replace(fitted, edges=edges, fitted=first.fitted or second.fitted)


def briefest_pulse(coefficient: Coefficient, spacing: float, known: Array, marks: Array) -> float:
    """The width of the briefest isolated pulse that is narrower than `spacing`, or inf.

    A scan finds such a pulse only by chance, so others like it may have been missed.
    Pieces that start at one of the `known` knots were not found by the scan, and do not count.
    Nor do pulses at the times `marks`, which the user pointed to.
    """
    knots, briefest = coefficient.poly.x, np.inf
    narrow = (np.diff(knots) < spacing) & ~np.isin(knots[:-1], known)
    for low, high in np.flatnonzero(np.diff(np.r_[0, narrow, 0])).reshape(-1, 2):
        if knots[high] - knots[low] > 16 * spacing:
            continue
        if np.any((marks > knots[low] - spacing) & (marks < knots[high] + spacing)):
            continue
        around = np.r_[
            knots[low] - spacing / np.array([1, 100]), knots[high] + spacing / np.array([100, 1])
        ]
        outside = coefficient(np.clip(around, 0, knots[-1]))
        inside = coefficient((knots[low:high] + knots[low + 1 : high + 1]) / 2)
        # How far the function goes beyond its values on either side. For a step this is zero.
        excess = (
            np.abs(inside - outside[1]) + np.abs(inside - outside[2]) - abs(outside[1] - outside[2])
        )
        drift = abs(outside[0] - outside[1]) + abs(outside[2] - outside[3])
        if excess.max() > 100 * drift + 1e-6 * max(*np.abs(outside), coefficient.area / knots[-1]):
            briefest = min(briefest, excess @ np.diff(knots[low : high + 1]) / excess.max())
    return briefest if briefest < spacing else np.inf
