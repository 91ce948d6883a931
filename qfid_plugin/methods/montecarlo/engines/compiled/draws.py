"""Numba versions of the routines that draw noise paths."""

import math

import numpy as np

from ....._types import Array
from .....noise.random.jumps import SPLITMIX_FACTORS, SPLITMIX_STEP
from .....noise.random.normals import LANES, PAIRS
from .kernels import inlined, kernel, near_zero

Word = np.uint64
# Up to this many rates are compared in SIMD lanes, which beats a bisection's mispredictions.
_COUNTED = 256

# The series of 2·atanh, highest first: for a mantissa in [√½, √2) it reaches rounding.
_ATANH = tuple(2 / (2 * n + 1) for n in range(9, -1, -1))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@inlined
def _log(value: float) -> float:
    """For a positive normal number. Unlike `math.log` it runs in SIMD lanes."""
    bits = np.float64(value).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    square, series = ratio * ratio, _ATANH[0]
    for n in range(1, len(_ATANH)):
        series = series * square + _ATANH[n]
    return float(np.int32(exponent) * math.log(2) + ratio * series)


@inlined
def _uniform(a: Word, b: Word, c: Word, counter: Word) -> tuple[float, Word, Word, Word, Word]:
    """A number in [0, 1) from NumPy's SFC64 generator, and its next state."""
    word = a + b + counter
    return (
        float(np.int64(word >> np.uint64(11)) * 2.0**-53),
        b ^ (b >> np.uint64(11)),
        c + (c << np.uint64(3)),
        ((c << np.uint64(24)) | (c >> np.uint64(40))) + word,
        counter + np.uint64(1),
    )


@kernel
def draw(states: Array, out: Array) -> None:
    """`noise.normals.draw`, with the generators of a block side by side in SIMD lanes."""
    for block in range(out.shape[0]):
        # Constant strides let the compiler see that the lanes do not overlap.
        words = states[block].ravel()
        for row in range(out.shape[1]):
            for pair in range(PAIRS):
                i, j, k, n = pair, PAIRS + pair, 2 * PAIRS + pair, 3 * PAIRS + pair
                first, a, b, c, counter = _uniform(words[i], words[j], words[k], words[n])
                second, words[i], words[j], words[k], words[n] = _uniform(a, b, c, counter)
                radius = math.sqrt(-2 * _log(1 - first))
                # A quarter of the angle is near zero; doubling twice gives the whole.
                cosine, sine = near_zero((second - 0.5) * (math.pi / 2))
                cosine, sine = (cosine - sine) * (cosine + sine), 2 * cosine * sine
                out[block, row, pair] = radius * (cosine - sine) * (cosine + sine)
                out[block, row, PAIRS + pair] = radius * 2 * cosine * sine


@kernel
def recur(
    rows: Array, memory: Array, direct: Array, recall: Array, decay: Array, gain: Array
) -> None:
    """`noise.routines.recur`, compiled."""
    for block in range(rows.shape[0]):
        for step in range(rows.shape[1]):
            a, b, c, d = direct[step], recall[step], decay[step], gain[step]
            for lane in range(LANES):
                normal, past = rows[block, step, lane], memory[block, lane]
                rows[block, step, lane] = a * normal + b * past
                memory[block, lane] = c * past + d * normal


@inlined
def _splitmix(generators: Array, lane: int) -> float:
    """The next number in [0, 1) of a lane's SplitMix64 generator."""
    generators[lane] += SPLITMIX_STEP
    word = generators[lane]
    word = (word ^ (word >> np.uint64(30))) * SPLITMIX_FACTORS[0]
    word = (word ^ (word >> np.uint64(27))) * SPLITMIX_FACTORS[1]
    return float(np.int64((word ^ (word >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53)


@kernel
def integrate_jumps(
    out: Array,
    edges: Array,
    generators: Array,
    values: Array,
    field: Array,
    next_jump: Array,
    cumulative_rates: Array,
) -> None:
    """`noise.jumps.integrate_jumps`, compiled."""
    total_rate, due = cumulative_rates[-1], np.empty(LANES, dtype=np.int64)
    for block in range(out.shape[0]):
        first = block * LANES
        fields, jumps = field[first : first + LANES], next_jump[first : first + LANES]
        for step in range(out.shape[1]):
            end, width, count = edges[step + 1], edges[step + 1] - edges[step], 0
            for lane in range(LANES):
                out[block, step, lane] = fields[lane] * width
                count += jumps[lane] < end
            if not count:
                continue
            # Listing the lanes without a branch avoids a misprediction for each jump.
            count = 0
            for lane in range(LANES):
                due[count] = lane
                count += jumps[lane] < end
            while count:
                listed, count = count, 0
                for place in range(listed):
                    lane = due[place]
                    tick = _splitmix(generators, first + lane) * total_rate
                    which = _flipping(cumulative_rates, tick)
                    change = -2 * values[first + lane, which]
                    values[first + lane, which] = change / 2
                    fields[lane] += change
                    out[block, step, lane] += change * (end - jumps[lane])
                    jumps[lane] -= _log(1 - _splitmix(generators, first + lane)) / total_rate
                    due[count] = lane
                    count += jumps[lane] < end


@inlined
def _flipping(cumulative_rates: Array, tick: float) -> int:
    """How many sums, the last aside, are at most `tick`."""
    low, high = 0, len(cumulative_rates) - 1
    while high - low > _COUNTED:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if cumulative_rates[middle] <= tick else (low, middle)
    passed = low
    # An unsigned index needs no check for wrapping around, which would keep the loop scalar.
    for index in range(high - low):
        passed += cumulative_rates[np.uint64(low + index)] <= tick
    return passed
