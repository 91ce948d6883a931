"""The Numba kernels. Every inner loop runs over the LANES trajectories of a block, in SIMD.

Vectors are real `(blocks, columns, 2·size, LANES)` arrays, each real part above its imaginary part.
Numba's cache notices changes only in a function's own file: after editing `near_zero` or
LANES, delete this folder's `__pycache__`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ....._types import Array
from .....noise.random.normals import LANES
from .....sampling.progress_bars import show_compilation

try:
    import numba
    from numba.core import event
except ImportError as error:
    #: Why Numba cannot be used, or None if it can.
    IMPORT_ERROR: str | None = str(error)
else:
    IMPORT_ERROR = None

    class _CompilationListener(event.Listener):
        """Compilations nest, one for each function that a kernel calls. A cached one sends none."""

        depth = 0

        def on_start(self, _: event.Event) -> None:
            self.depth += 1
            if self.depth == 1:
                show_compilation(True)

        def on_end(self, _: event.Event) -> None:
            self.depth -= 1
            if not self.depth:
                show_compilation(False)

    event.register("numba:compile", _CompilationListener())

# Taylor coefficients, highest first: on [−π/4, π/4] what they leave out is below rounding.
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(7, 0, -1))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(8, 0, -1))
# π/2 in two parts. The first has 31 bits, so its multiples up to _REDUCIBLE are exact.
_QUARTER_TURN = math.floor(math.pi * 2**29) / 2**30
_QUARTER_TURN_REST = (math.pi / 2 - _QUARTER_TURN) + math.cos(math.pi / 2)
_REDUCIBLE = 1e6


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    if IMPORT_ERROR:
        return function
    # Fused multiply-adds only: the rest of fastmath would reorder sums and assume away NaN.
    options |= {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        # Neither the package's folder nor the user's cache folder can be written.
        return numba.njit(function, **options)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    return kernel(function, forceinline=True)


@inlined
def near_zero(angle: float) -> tuple[float, float]:
    square, cosine, sine = angle * angle, _COSINE[0], _SINE[0]
    for n in range(1, len(_COSINE)):
        cosine = cosine * square + _COSINE[n]
    for n in range(1, len(_SINE)):
        sine = sine * square + _SINE[n]
    return 1 + square * cosine, angle + angle * square * sine


@kernel
def _far_from_zero(phases: Array) -> None:
    for lane in range(LANES):
        angle = phases[2, lane]
        quarters = np.rint(angle * (2 / math.pi))
        cosine, sine = near_zero(angle - quarters * _QUARTER_TURN - quarters * _QUARTER_TURN_REST)
        quadrant = quarters - 4 * np.floor(quarters / 4)
        if (quadrant == 1) | (quadrant == 3):
            cosine, sine = -sine, cosine
        sign = -1.0 if quadrant >= 2 else 1.0
        phases[0, lane], phases[1, lane] = sign * cosine, sign * sine
    for lane in range(LANES):
        if abs(phases[2, lane]) > _REDUCIBLE:
            phases[0, lane], phases[1, lane] = math.cos(phases[2, lane]), math.sin(phases[2, lane])


@inlined
def _set_phases(
    phases: Array, factor: float, noise: Array, source: int, block: int, row: int
) -> None:
    """Set the three rows of `phases` to cos θ, sin θ and θ, for θ = factor · ΔX."""
    large = 0
    for lane in range(LANES):
        angle = factor * noise[source, block, row, lane]
        phases[0, lane], phases[1, lane] = near_zero(angle)
        phases[2, lane] = angle
        large += abs(angle) > math.pi / 4
    if large:
        _far_from_zero(phases)


@kernel
def advance_qubit(
    vectors: Array,
    noise: Array,
    start: int,
    kicks: Array,
    amplitudes: Array,
    matrices: Array,
    spectra: Array,
    readout_at: Array,
    readouts: Array,
    outputs: Array,
) -> None:
    """`advance` for two levels. The last of `matrices` is the identity, so NO_MATRIX finds it."""
    phases = np.empty((3, LANES))
    for block in range(vectors.shape[0]):
        stored = 0
        for step in range(kicks.shape[0]):
            for kick in range(kicks.shape[1]):
                index, spectrum = kicks[step, kick, 0], kicks[step, kick, 1]
                factor = amplitudes[step, kick] * (spectra[spectrum, 0] - spectra[spectrum, 1]) / 2
                _set_phases(phases, factor, noise, kicks[step, kick, 2], block, start + step)
                a, b = matrices[index, 0, 0], matrices[index, 0, 1]
                c, d = matrices[index, 1, 0], matrices[index, 1, 1]
                for k in range(vectors.shape[1]):
                    for lane in range(LANES):
                        x = complex(vectors[block, k, 0, lane], vectors[block, k, 1, lane])
                        y = complex(vectors[block, k, 2, lane], vectors[block, k, 3, lane])
                        phase = complex(phases[0, lane], phases[1, lane])
                        x, y = (a * x + b * y) * phase.conjugate(), (c * x + d * y) * phase
                        vectors[block, k, 0, lane], vectors[block, k, 1, lane] = x.real, x.imag
                        vectors[block, k, 2, lane], vectors[block, k, 3, lane] = y.real, y.imag
            index = readout_at[step]
            if index < 0:
                continue
            for k in range(vectors.shape[1]):
                for i in range(2):
                    a, b = readouts[index, i, 0], readouts[index, i, 1]
                    for lane in range(LANES):
                        x = complex(vectors[block, k, 0, lane], vectors[block, k, 1, lane])
                        y = complex(vectors[block, k, 2, lane], vectors[block, k, 3, lane])
                        z = a * x + b * y
                        outputs[stored, block, k, 2 * i, lane] = z.real
                        outputs[stored, block, k, 2 * i + 1, lane] = z.imag
            stored += 1


@kernel
def _as_real(matrices: Array, index: int, top: int, left: int, real: Array) -> None:
    """Fill `real` with the part of a matrix that starts at row `top` and column `left`."""
    for i in range(real.shape[0] // 2):
        for j in range(real.shape[1] // 2):
            entry = matrices[index, top + i, left + j]
            real[2 * i, 2 * j] = real[2 * i + 1, 2 * j + 1] = entry.real
            real[2 * i, 2 * j + 1], real[2 * i + 1, 2 * j] = -entry.imag, entry.imag


@kernel
def advance(
    vectors: Array,
    noise: Array,
    start: int,
    kicks: Array,
    amplitudes: Array,
    matrices: Array,
    spectra: Array,
    readout_at: Array,
    readouts: Array,
    outputs: Array,
    orders: Array,
    corners: Array,
    height: int,
    width: int,
) -> None:
    """Take steps in place, and write the vectors at the output times among them to `outputs`.

    Args:
        noise: `(sources, blocks, rows, LANES)` increments; the first step takes row `start`.
        kicks: For each step and kick: its matrix, its spectrum and its source.
        readout_at: For each step, the readout that finishes it, or −1 if it is no output.
        orders: Each spectrum's indices by magnitude, so that ±λ share one sine and cosine.
        corners, height, width: The `Panels` outside which `matrices` vanish.
    """
    columns, size = vectors.shape[1], matrices.shape[1]
    phases, spare = np.empty((3, LANES)), np.empty((2 * size, LANES))
    # The product of the phases since the last matrix. It waits for the next one, so that a column
    # is read once for both, however many diagonal sources there are.
    pending = np.empty((2 * size, LANES))
    panels = np.empty((len(corners), 2 * height, 2 * width))
    readout = np.empty((2 * size, 2 * size))
    matrix_held = readout_held = -1
    for block in range(vectors.shape[0]):
        state, stored = vectors[block], 0
        for i in range(2 * size):
            for lane in range(LANES):
                pending[i, lane] = 1 - i % 2
        for step in range(kicks.shape[0]):
            for kick in range(kicks.shape[1]):
                index, spectrum = kicks[step, kick, 0], kicks[step, kick, 1]
                if index >= 0:
                    if index != matrix_held:
                        for p in range(len(panels)):
                            _as_real(matrices, index, corners[p, 0], corners[p, 1], panels[p])
                        matrix_held = index
                    for k in range(columns):
                        _phased(state, k, pending, spare)
                        for p in range(len(panels)):
                            top, left = 2 * corners[p, 0], 2 * corners[p, 1]
                            part = spare[left : left + 2 * width]
                            np.dot(panels[p], part, state[k, top : top + 2 * height])
                elif amplitudes[step, kick] == 0:
                    continue
                same = 1e-15 * abs(spectra[spectrum, orders[spectrum, size - 1]])
                level = -np.inf
                for rank in range(size):
                    i = orders[spectrum, rank]
                    if abs(spectra[spectrum, i]) - level > same:
                        level = abs(spectra[spectrum, i])
                        factor = amplitudes[step, kick] * level
                        _set_phases(
                            phases, factor, noise, kicks[step, kick, 2], block, start + step
                        )
                    sign = -1.0 if spectra[spectrum, i] > 0 else 1.0
                    for lane in range(LANES):
                        z = complex(phases[0, lane], sign * phases[1, lane])
                        if index < 0:
                            z *= complex(pending[2 * i, lane], pending[2 * i + 1, lane])
                        pending[2 * i, lane], pending[2 * i + 1, lane] = z.real, z.imag
            index = readout_at[step]
            if index < 0:
                continue
            if index != readout_held:
                _as_real(readouts, index, 0, 0, readout)
                readout_held = index
            for k in range(columns):
                _phased(state, k, pending, spare)
                np.dot(readout, spare, outputs[stored, block, k])
            stored += 1
        for k in range(columns):
            _phased(state, k, pending, spare)
            for i in range(2 * size):
                for lane in range(LANES):
                    state[k, i, lane] = spare[i, lane]


@kernel
def _phased(state: Array, column: int, phases: Array, out: Array) -> None:
    for i in range(0, out.shape[0], 2):
        for lane in range(LANES):
            z = complex(state[column, i, lane], state[column, i + 1, lane])
            z *= complex(phases[i, lane], phases[i + 1, lane])
            out[i, lane], out[i + 1, lane] = z.real, z.imag


@kernel
def add_squared_distance(vectors: Array, basis: Array, weight: float, totals: Array) -> None:
    """Add one `Distance` of the measure to `(times, blocks, LANES)` totals.

    `vectors` is `(times, blocks, count, 2·length, LANES)`.
    """
    rows = vectors.shape[3]
    overlap, rest, total = np.empty((2, LANES)), np.empty((rows, LANES)), np.empty(LANES)
    for t in range(vectors.shape[0]):
        for block in range(vectors.shape[1]):
            for lane in range(LANES):
                total[lane] = 0.0
            for vector in range(vectors.shape[2]):
                for i in range(rows):
                    for lane in range(LANES):
                        rest[i, lane] = vectors[t, block, vector, i, lane]
                for column in range(basis.shape[2]):
                    _project_out(rest, basis, min(t, len(basis) - 1), column, overlap)
                for i in range(rows):
                    for lane in range(LANES):
                        total[lane] += rest[i, lane] * rest[i, lane]
            for lane in range(LANES):
                totals[t, block, lane] += weight * total[lane]


@kernel
def normalise(outputs: Array, outside: Array, totals: Array, leakage: Array) -> None:
    """Divide `totals` by the states' squared norms, and write the fraction that is `outside`."""
    sums = np.empty((2, LANES))
    for t in range(outputs.shape[0]):
        for block in range(outputs.shape[1]):
            for lane in range(LANES):
                sums[0, lane] = sums[1, lane] = 0.0
            for k in range(outputs.shape[2]):
                for i in range(outputs.shape[3]):
                    leaked = outside[i // 2]
                    for lane in range(LANES):
                        square = outputs[t, block, k, i, lane] ** 2
                        sums[0, lane] += square
                        sums[1, lane] += leaked * square
            for lane in range(LANES):
                inverse = 1 / sums[0, lane]
                infidelity = totals[t, block, lane] * inverse
                totals[t, block, lane] = 1.0 if infidelity > 1 else infidelity
                leakage[t, block, lane] = sums[1, lane] * inverse


@inlined
def _project_out(rest: Array, reference: Array, t: int, column: int, overlap: Array) -> None:
    """Remove from `rest` its part along one reference column, whose amplitude is `overlap`."""
    dim = reference.shape[1]
    for lane in range(LANES):
        overlap[0, lane] = overlap[1, lane] = 0.0
    for i in range(dim):
        bra = reference[t, i, column].conjugate()
        for lane in range(LANES):
            z = bra * complex(rest[2 * i, lane], rest[2 * i + 1, lane])
            overlap[0, lane] += z.real
            overlap[1, lane] += z.imag
    for i in range(dim):
        ket = reference[t, i, column]
        for lane in range(LANES):
            z = ket * complex(overlap[0, lane], overlap[1, lane])
            rest[2 * i, lane] -= z.real
            rest[2 * i + 1, lane] -= z.imag
