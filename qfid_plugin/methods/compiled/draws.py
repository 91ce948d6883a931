"""The Numba twins of the routines that draw noise paths."""

import math

import numpy as np

from ..._types import Array
from ...noise.normals import LANES
from .kernels import inlined, kernel, near_zero

_PAIRS = LANES // 2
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


@kernel
def draw(states: Array, out: Array) -> None:
    """`noise.normals.draw`, with NumPy's SFC64 generator written out so that it is inlined."""
    words = np.empty((2, _PAIRS), dtype=np.int64)
    for block in range(out.shape[0]):
        a, b, c, counter = states[block, 0], states[block, 1], states[block, 2], states[block, 3]
        for row in range(out.shape[1]):
            for half in range(2):
                for lane in range(_PAIRS):
                    word = a + b + counter
                    counter += np.uint64(1)
                    a, b = b ^ (b >> np.uint64(11)), c + (c << np.uint64(3))
                    c = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
                    words[half, lane] = word >> np.uint64(11)
            for lane in range(_PAIRS):
                radius = math.sqrt(-2 * _log(1 - words[0, lane] * 2.0**-53))
                # A quarter of the angle is near zero; doubling twice gives the whole.
                cosine, sine = near_zero((words[1, lane] * 2.0**-53 - 0.5) * (math.pi / 2))
                cosine, sine = (cosine - sine) * (cosine + sine), 2 * cosine * sine
                out[block, row, lane] = radius * (cosine - sine) * (cosine + sine)
                out[block, row, _PAIRS + lane] = radius * 2 * cosine * sine
        states[block, 0], states[block, 1], states[block, 2], states[block, 3] = a, b, c, counter


@kernel
def recur(
    rows: Array, memory: Array, direct: Array, recall: Array, decay: Array, gain: Array
) -> None:
    """`noise.increments.recur`, compiled."""
    for block in range(rows.shape[0]):
        for step in range(rows.shape[1]):
            a, b, c, d = direct[step], recall[step], decay[step], gain[step]
            for lane in range(LANES):
                normal, past = rows[block, step, lane], memory[block, lane]
                rows[block, step, lane] = a * normal + b * past
                memory[block, lane] = c * past + d * normal
