"""Turn a function, a QuTiP environment or a time series into the rows of a spectrum."""

from collections.abc import Callable
from typing import Any

import numpy as np
import qutip
from scipy.ndimage import maximum_filter1d

from ... import _checks
from ..._checks import require_unmasked
from ..._types import Array

MAX_ROWS = 2**20
_PER_DECADE = 1000
_TOLERANCE = 1e-6
_ASYMMETRY = 1e-3
_LONGEST_SEGMENT = 2**16
_BLOCK_SAMPLES = 2**18


def of_function(
    function: Callable[[Array], Array], low: float, high: float, points: Array
) -> tuple[Array, Array]:
    """Rows between which `Table` follows the function to 1e-6, found by halving."""
    start = low or _lowest_row(function, high, points)
    count = int(_PER_DECADE * (np.log10(high) - np.log10(start))) + _PER_DECADE
    # Rows ever closer to each named point find a feature there, however narrow it is.
    ladder = np.r_[0, np.outer([-1, 1], np.geomspace(1e-12, 1e-2, 41)).ravel()]
    around = np.outer(points, 1 + ladder).ravel()
    rows = np.union1d(np.geomspace(start, high, count), around[(around > start) & (around < high)])
    values = function(rows)
    # Following a Gaussian's tail down to underflow would only add rows. Only a peak nearby
    # excuses that, since a pulse may be blind to one that is decades away.
    floors = 1e-30 * maximum_filter1d(values, _PER_DECADE)
    fresh = np.ones(len(rows) - 1, dtype=bool)
    while fresh.any():
        (index,) = np.nonzero(fresh)
        left, right, first, last = rows[index], rows[index + 1], values[index], values[index + 1]
        middles = left * np.sqrt(right / left)
        actual = function(middles)
        line = first + (last - first) * (middles - left) / (right - left)
        expected = np.where((first > 0) & (last > 0), np.sqrt(first) * np.sqrt(last), line)
        rough = np.abs(actual - expected) > _TOLERANCE * actual + floors[index]
        rough &= right - left > 1e-12 * right
        fresh[index] = rough
        rows = np.insert(rows, index[rough] + 1, middles[rough])
        values = np.insert(values, index[rough] + 1, actual[rough])
        floors = np.insert(floors, index[rough] + 1, floors[index[rough]])
        fresh = np.insert(fresh, index[rough] + 1, True)
        if len(rows) > MAX_ROWS:
            raise ValueError(
                f"psd is too rough to follow with {MAX_ROWS} rows. Tabulate it yourself and pass "
                "the rows to SpectralNoise."
            )
    if low == 0:
        rows, values = np.r_[0, rows], np.r_[function(np.zeros(1)), values]
    return rows, values


def _lowest_row(function: Callable[[Array], Array], high: float, points: Array) -> float:
    """Where a straight line to 0 may begin: below any named point, and any peak at 0."""
    start = min(1e-12 * high, points[points > 0].min(initial=np.inf) / 10)
    for _ in range(20):
        at_zero, first = function(np.array([0, start]))
        if at_zero - first <= _TOLERANCE * at_zero:
            return start
        start /= 1e3
    _checks.warn(
        f"The spectrum is {at_zero:.6g} at 0 but {first:.6g} just above it, and a single point "
        "holds no power. Add noise that is constant in each shot as QuasiStaticNoise."
    )
    return start


def checked(name: str, function: Any) -> Callable[[Array], Array]:
    """A user's spectrum, vectorised if need be, that raises unless its values are densities."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of frequency, got {type(function).__name__}")

    def evaluate(frequencies: Array) -> Array:
        with np.errstate(all="ignore"):
            try:
                returned = function(frequencies.copy())
                values = np.broadcast_to(returned, frequencies.shape)
            except (TypeError, ValueError):
                values = np.array(returned := [function(f) for f in frequencies])
        require_unmasked(f"what {name} returns", returned)
        if values.dtype.kind not in "iuf" or values.shape != frequencies.shape:
            raise TypeError(f"{name} must return one real number for each frequency")
        bad = np.flatnonzero(~np.isfinite(values) | (values < 0))
        if len(bad):
            cutoff = "" if frequencies[bad[0]] else ". Give it a low cutoff above 0"
            raise ValueError(
                f"{name} must be finite and not negative, but is {values[bad[0]]} at frequency "
                f"{frequencies[bad[0]]:.6g}{cutoff}"
            )
        return values.astype(float)

    return evaluate


def of_environment(environment: Any, low: float, high: float, points: Array) -> tuple[Array, Array]:
    """Rows of the two-sided angular spectrum of an environment, if it is classical."""
    if not isinstance(environment, qutip.BosonicEnvironment):
        raise TypeError(
            f"environment must be a qutip.BosonicEnvironment, got {type(environment).__name__}"
        )
    exponents = getattr(environment, "exponents", ())
    points = np.r_[points, [abs(np.imag(term.exponent)) for term in exponents]]

    def both_sides(w: Array) -> Array:
        if environment.T:
            # QuTiP's exp(ω/T) − 1 loses its digits at small ω, except where it is a whole number
            # of rounding units.
            unit = np.finfo(float).eps * environment.T
            w = np.where(w < 1e-8 * environment.T, unit * np.maximum(np.rint(w / unit), 1), w)
        # QuTiP sizes its Fourier transform by the outermost frequencies, so keep those fixed.
        values = np.real(environment.power_spectrum(np.r_[-high, -w, w, high]))
        return values[1:-1].reshape(2, -1)

    def symmetric(w: Array) -> Array:
        # A transform or a spline may dip below zero by its own error.
        values = both_sides(w).mean(axis=0)
        return np.where(values > -1e-6 * peak, np.maximum(values, 0), values)

    probes = np.union1d(np.geomspace(low or 1e-12 * high, high, 4000), points[points <= high])
    absorbed, emitted = both_sides(probes)
    if not np.isfinite([absorbed, emitted]).all():
        raise ValueError("environment.power_spectrum must be finite between w_min and w_max")
    peak = max(absorbed.max(), emitted.max())
    excess = np.abs(emitted - absorbed) - _ASYMMETRY * np.abs(emitted + absorbed) - 1e-12 * peak
    if excess.max() > 0:
        worst = np.argmax(excess)
        raise ValueError(
            "environment is not classical: classical noise has S(−ω) = S(ω), but at "
            f"ω = {probes[worst]:.6g} they are {absorbed[worst]:.6g} and {emitted[worst]:.6g}. "
            "Use qutip.brmesolve or HEOM for a quantum bath."
        )
    return of_function(checked("environment.power_spectrum", symmetric), low, high, points)


def of_trace(samples: Array, sample_rate: float, nperseg: Any) -> tuple[Array, Array]:
    """Welch's one-sided estimate from 0 to half the sample rate, about the overall mean."""
    from scipy.signal import welch

    if samples.ndim != 1 or len(samples) < 16:
        raise ValueError(f"samples must be a series of at least 16 values, got {samples.shape}")
    if nperseg is None:
        nperseg = int(np.clip(len(samples) // 8, 16, _LONGEST_SEGMENT))
    length = _checks.integer("nperseg", nperseg, 8)
    if length > min(len(samples), MAX_ROWS // 2):
        raise ValueError(
            f"nperseg must be at most {min(len(samples), MAX_ROWS // 2)} here, got {nperseg}"
        )
    # Segments keep their own means, which are the slow noise. Padding keeps straight lines between
    # rows from widening a peak, and this overlap lets all inner samples count alike.
    mean, overlap, padded = samples.mean(), 3 * length // 4, (4 if length <= 4096 else 2) * length
    stride = length - overlap
    segments = (len(samples) - overlap) // stride
    psd = np.zeros(padded // 2 + 1)
    # SciPy holds all its segments at once, so a long trace goes in blocks of them.
    for first in range(0, segments, size := max(_BLOCK_SAMPLES // stride, 1)):
        count = min(size, segments - first)
        block = samples[first * stride : (first + count) * stride + overlap] - mean
        frequencies, part = welch(
            block, sample_rate, "hann", length, overlap, padded, detrend=False
        )
        psd += part * (count / segments)
    # The end bins are half as wide as the others, so SciPy leaves them at half their density.
    psd[[0, -1]] *= 2
    return frequencies, psd
