"""Noise as a white part plus Markov modes, and the levels that the modes span.

With K = −i[S, ·], h_n the normalised Hermite polynomials of a mode and ρ_n = E[h_n ρ],

    ρ_n' = (L + white·K²/2 − n·rate) ρ_n + strength·K (√n ρ_{n−1} ± √(n+1) ρ_{n+1}),

with + for a fluctuating field and − for a fluctuating phase.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...noise.base import NoiseProcess, summands
from ...noise.processes import OUFieldNoise, OUPhaseNoise, QuasiStaticNoise, WhiteNoise

_BUILT_IN = (WhiteNoise, OUPhaseNoise, OUFieldNoise, QuasiStaticNoise)
_DEFINING_METHODS = ("covariance", "variance", "sample_paths")
# A normal density is below rounding this many standard deviations out, in space and in frequency.
TAIL = 9.0


class Mode(NamedTuple):
    """One Ornstein-Uhlenbeck variable. Unless it `starts_at_zero`, it is stationary."""

    source: int
    strength: float
    rate: float
    phase: bool
    starts_at_zero: bool


def decompose(source: int, process: NoiseProcess) -> tuple[float, list[Mode]]:
    """The rate of the white part, and the modes. Parts of the same shape share one mode."""
    white = 0.0
    variances: dict[tuple[float, bool, bool], float] = defaultdict(float)
    for factor, part in summands(process):
        if factor == 0:
            continue
        _require_built_in(source, part)
        if isinstance(part, WhiteNoise | OUPhaseNoise):
            white += (factor * part.gamma) ** 2
        if isinstance(part, OUPhaseNoise):
            variances[part.k, True, not part.stationary] += (factor * part.gamma) ** 2 * part.k / 2
        elif isinstance(part, OUFieldNoise):
            variances[1 / part.tau, False, False] += (factor * part.sigma) ** 2
        elif isinstance(part, QuasiStaticNoise):
            variances[0.0, False, False] += (factor * part.sigma) ** 2
    return white, [Mode(source, math.sqrt(v), *shape) for shape, v in variances.items() if v > 0]


def _require_built_in(source: int, part: NoiseProcess) -> None:
    """The hierarchy needs Gaussian noise with an exponential covariance, not overridden."""
    kind = type(part)
    for base in _BUILT_IN:
        if issubclass(kind, base) and all(
            getattr(kind, name) is getattr(base, name) for name in _DEFINING_METHODS
        ):
            return
    raise ValueError(
        f"noise_ops[{source}] holds {kind.__name__}, whose covariance momentsolve cannot expand. "
        "It takes WhiteNoise, OUPhaseNoise, OUFieldNoise, QuasiStaticNoise and their sums and "
        "multiples. Use fidsolve, which takes any process, or approximate a spectrum with fit_ou."
    )


@dataclass(frozen=True, eq=False)
class Levels:
    """The truncated hierarchy. Level 0 is the mean state.

    Attributes:
        rates: The decay rate of each level.
        start: Each level's multiple of the initial state.
        couplings: For each source, the `(rows, columns, values)` of the matrix that multiplies K.
    """

    rates: Array
    start: Array
    couplings: list[tuple[Array, Array, Array]]

    def __len__(self) -> int:
        return len(self.rates)


def occupations(depths: Sequence[int], most: float) -> list[tuple[int, ...]] | None:
    """Every n with Σ n_i / depth_i ≤ 1, or None if there are more than `most`."""
    found: list[tuple[tuple[int, ...], float]] = [((), 1.0)]
    for depth in depths:
        counts = [int(room * depth + 1e-9) + 1 for _, room in found]
        if sum(counts) > most:
            return None
        found = [
            ((*head, n), room - n / depth)
            for (head, room), count in zip(found, counts, strict=True)
            for n in range(count)
        ]
    return [numbers for numbers, _ in found]


def levels(modes: Sequence[Mode], kept: list[tuple[int, ...]], sources: int) -> Levels:
    position = {numbers: index for index, numbers in enumerate(kept)}
    table = np.array(kept, dtype=int)
    start = np.ones(len(kept))
    entries: list[tuple[list[int], list[int], list[float]]] = [([], [], []) for _ in range(sources)]
    for axis, mode in enumerate(modes):
        rows, columns, values = entries[mode.source]
        for upper, numbers in enumerate(kept):
            if n := numbers[axis]:
                lower = position[(*numbers[:axis], n - 1, *numbers[axis + 1 :])]
                value = mode.strength * math.sqrt(n)
                rows += [upper, lower]
                columns += [lower, upper]
                values += [value, -value if mode.phase else value]
        own = table[:, axis]
        start *= _hermite_at_zero(own.max())[own] if mode.starts_at_zero else own == 0
    couplings = [(np.array(r, int), np.array(c, int), np.array(v, float)) for r, c, v in entries]
    return Levels(table @ np.array([mode.rate for mode in modes]), start, couplings)


def _hermite_at_zero(depth: int) -> Array:
    values = np.zeros(depth + 1)
    even = np.arange(2, depth + 1, 2)
    values[::2] = np.cumprod(np.r_[1.0, -np.sqrt((even - 1) / even)])
    return values


def node_count(bandwidth: float) -> float:
    """The nodes on each side of 0 that average a function of this bandwidth to rounding."""
    return float(np.ceil(TAIL * (bandwidth + TAIL) / (2 * np.pi)))


def static_nodes(static_modes: Sequence[tuple[Mode, float]], sources: int) -> tuple[Array, Array]:
    """The `(nodes, sources)` fields and the weights that average over quasi-static modes.

    Each mode comes with the bandwidth of Fᵐ as a function of b/σ. The trapezoid rule is then exact
    with a number of nodes linear in the bandwidth, where the levels would grow as its square.
    """
    fields, weights = np.zeros((1, sources)), np.ones(1)
    for mode, bandwidth in static_modes:
        points = np.linspace(-TAIL, TAIL, 2 * int(node_count(bandwidth)) + 1)
        weights = np.outer(weights, np.exp(-(points**2) / 2)).ravel()
        fields = np.repeat(fields, len(points), axis=0)
        fields[:, mode.source] += np.resize(mode.strength * points, len(fields))
        kept = weights > np.exp(-(TAIL**2) / 2)
        fields, weights = fields[kept], weights[kept]
    return fields, weights / weights.sum()
