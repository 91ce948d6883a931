"""Noise as a white part plus Markov modes, and the levels that the modes span.

With K = −i[S, ·], h_n the normalised Hermite polynomials of a mode and ρ_n = E[h_n ρ],

    ρ_n' = (L + white·K²/2 − n·rate) ρ_n + strength·K (√n ρ_{n−1} ± √(n+1) ρ_{n+1}),

with + for a fluctuating field and − for a fluctuating phase. The sum of N equal telegraph
fluctuators is a field mode too, with Krawtchouk polynomials in place of Hermite's: √n becomes
√(n(N − n + 1)/N), so that the hierarchy ends at level N.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...noise.processes.base import GaussianNoise, MappedNoise, NoiseProcess, summands
from ...noise.processes.gaussian import OUFieldNoise, OUPhaseNoise, QuasiStaticNoise, WhiteNoise
from ...noise.processes.telegraph import TelegraphNoise

_BUILT_IN = (WhiteNoise, OUPhaseNoise, OUFieldNoise, QuasiStaticNoise, TelegraphNoise)
_DEFINING_METHODS = ("covariance", "variance", "sample_paths")
# A normal density is below rounding this many standard deviations out, in space and in frequency.
TAIL = 9.0


class Mode(NamedTuple):
    """One Ornstein-Uhlenbeck variable, or a sum of equal telegraph fluctuators.

    Attributes:
        source: The index of the operator that it multiplies.
        strength: For a field, its standard deviation.
        rate: The decay rate of its correlation.
        phase: Whether it is an angle and not a field.
        starts_at_zero: If not, it is stationary.
        fluctuators: Their number, which is infinite for Gaussian noise.
    """

    source: int
    strength: float
    rate: float
    phase: bool = False
    starts_at_zero: bool = False
    fluctuators: float = math.inf

    @property
    def is_static_normal(self) -> bool:
        return self.rate == 0 and self.fluctuators == math.inf

    def largest_field(self, depth: int) -> float:
        """A bound on the norm of the coupling between its levels."""
        return self.strength * math.sqrt(min(4 * depth, self.fluctuators))


def decompose(source: int, process: NoiseProcess, name: str) -> tuple[float, list[Mode]]:
    """The rate of the white part, and the modes. Parts of the same shape share one mode."""
    white = 0.0
    variances: dict[tuple[float, bool, bool], float] = defaultdict(float)
    fluctuators: Counter[tuple[float, float]] = Counter()
    for factor, part in summands(process):
        if factor == 0:
            continue
        _require_built_in(name, part)
        if isinstance(part, WhiteNoise | OUPhaseNoise):
            white += (factor * part.gamma) ** 2
        if isinstance(part, OUPhaseNoise):
            variances[part.k, True, not part.stationary] += (factor * part.gamma) ** 2 * part.k / 2
        elif isinstance(part, OUFieldNoise):
            variances[1 / part.tau, False, False] += (factor * part.sigma) ** 2
        elif isinstance(part, QuasiStaticNoise):
            variances[0.0, False, False] += (factor * part.sigma) ** 2
        elif isinstance(part, TelegraphNoise):
            fluctuators[abs(factor) * part.amplitude, part.rate] += 1
    modes = [Mode(source, math.sqrt(v), *shape) for shape, v in variances.items()]
    for (amplitude, rate), count in fluctuators.items():
        modes.append(Mode(source, amplitude * math.sqrt(count), 2 * rate, fluctuators=count))
    return white, [mode for mode in modes if mode.strength > 0]


def is_built_in(part: NoiseProcess, bases: Sequence[type] = _BUILT_IN) -> bool:
    """Whether it is a Markov process that the hierarchy knows, with its law unchanged."""
    kind = type(part)
    return any(
        issubclass(kind, base)
        and all(
            getattr(kind, name, None) is getattr(base, name, None) for name in _DEFINING_METHODS
        )
        for base in bases
    )


def _require_built_in(name: str, part: NoiseProcess) -> None:
    if is_built_in(part):
        return
    what = "a mapped process" if isinstance(part, MappedNoise) else type(part).__name__
    fitting = ", or approximate a spectrum with fit_ou" if isinstance(part, GaussianNoise) else ""
    raise ValueError(
        f"{name} holds {what}, for which momentsolve has no equations. It takes WhiteNoise, "
        "OUPhaseNoise, OUFieldNoise, QuasiStaticNoise, TelegraphNoise and their sums and "
        f"multiples. Use fidsolve, which takes any process{fitting}."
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


def occupations(
    modes: Sequence[Mode], depths: Sequence[float], most: float
) -> list[tuple[int, ...]] | None:
    """Every n with Σ n_i / depth_i ≤ 1, or None if there are more than `most`.

    Telegraph fluctuators have few levels, and an infinite depth keeps them all.
    """
    found: list[tuple[tuple[int, ...], float]] = [((), 1.0)]
    for mode, depth in zip(modes, depths, strict=True):
        allowed = [math.inf if depth == math.inf else room * depth + 1e-9 for _, room in found]
        counts = [int(min(n, mode.fluctuators)) + 1 for n in allowed]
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
                value = mode.strength * math.sqrt(n * (1 - (n - 1) / mode.fluctuators))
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
