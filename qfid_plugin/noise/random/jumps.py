"""Gillespie's algorithm for a sum of two-level fluctuators, with exact jump times.

The fluctuators share one Poisson clock at their total rate, and each tick flips one of them, chosen
in proportion to its rate. A time step therefore costs the same however many there are.

Each path has its own SplitMix64 generator, whose n-th number is a function of its state and n
alone. The first numbers give the fluctuators' signs and the first jump time; then each jump takes
two, for the fluctuator that flips and for the wait until the next jump. So a path depends on its
seed only, and not on the grid. Changing this order changes what every stored seed means.
"""

from typing import NamedTuple

import numpy as np

from ..._types import Array

SPLITMIX_STEP = np.uint64(0x9E3779B97F4A7C15)
SPLITMIX_FACTORS = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))
_BATCH_ENTRIES = 2**17


class Fluctuators(NamedTuple):
    """The current state of each path. The arrays have one row for each lane of every block.

    Attributes:
        generators: The SplitMix64 states.
        values: `(lanes, fluctuators)`: the present field of each fluctuator.
        field: Their sum.
        next_jump: The time of the next jump.
        cumulative_rates: The running sum of the fluctuators' rates, the same for all lanes.
    """

    generators: Array
    values: Array
    field: Array
    next_jump: Array
    cumulative_rates: Array

    @classmethod
    def start(cls, keys: Array, amplitudes: Array, rates: Array) -> "Fluctuators":
        generators, cumulative = keys.ravel(), np.cumsum(rates)
        drawn = _uniforms(generators, len(rates) + 1)
        values = np.where(drawn[:, :-1] < 0.5, amplitudes, -amplitudes)
        next_jump = np.full(len(generators), np.inf)
        if cumulative[-1] > 0:
            next_jump = -np.log(1 - drawn[:, -1]) / cumulative[-1]
        advanced = generators + SPLITMIX_STEP * np.array([len(rates) + 1], dtype=np.uint64)
        return cls(advanced, values, values.sum(axis=1), next_jump, cumulative)


def _uniforms(generators: Array, count: int) -> Array:
    """The next `count` numbers in [0, 1) of each generator, which is left as it is."""
    words = generators[:, None] + SPLITMIX_STEP * np.arange(1, count + 1, dtype=np.uint64)
    for shift, factor in zip((30, 27), SPLITMIX_FACTORS, strict=True):
        words ^= words >> np.uint64(shift)
        words *= factor
    words ^= words >> np.uint64(31)
    return (words >> np.uint64(11)) * 2.0**-53


def integrate_jumps(
    out: Array,
    edges: Array,
    generators: Array,
    values: Array,
    field: Array,
    next_jump: Array,
    cumulative_rates: Array,
) -> None:
    """Write ∫ b dt between `edges` to `(blocks, steps, LANES)`, and advance the `Fluctuators`."""
    blocks, steps, width = out.shape
    total_rate, end = cumulative_rates[-1], edges[-1]
    np.multiply(field.reshape(blocks, 1, width), np.diff(edges)[:, None], out=out)
    if not np.any(next_jump < end):
        return
    # A jump changes the rest of its own step, and the field in all later ones.
    partial, changes = np.zeros((2, len(field) * steps))
    expected = total_rate * (end - edges[0])
    while len(lanes := np.flatnonzero(next_jump < end)):
        batch = int(min(expected + 2 * expected**0.5, _BATCH_ENTRIES / len(lanes))) + 1
        drawn = _uniforms(generators[lanes], 2 * batch)
        waits = -np.log(1 - drawn[:, 1::2]) / total_rate
        times = np.cumsum(np.c_[next_jump[lanes], waits], axis=1)
        happens = times[:, :-1] < end
        counts = happens.sum(axis=1)
        generators[lanes] += SPLITMIX_STEP * (2 * counts).astype(np.uint64)
        next_jump[lanes] = times[np.arange(len(lanes)), counts]

        lane, when = np.repeat(lanes, counts), times[:, :-1][happens]
        which = np.searchsorted(cumulative_rates[:-1], drawn[:, ::2][happens] * total_rate, "right")
        sizes = _flip(values.reshape(-1), lane * len(cumulative_rates) + which)
        step = np.searchsorted(edges, when, "right") - 1
        np.add.at(field, lane, sizes)
        np.add.at(changes, lane * steps + step, sizes)
        np.add.at(partial, lane * steps + step, sizes * (edges[step + 1] - when))
    added = partial.reshape(-1, steps)
    added[:, 1:] += np.cumsum(changes.reshape(-1, steps)[:, :-1], axis=1) * np.diff(edges)[1:]
    out += added.reshape(blocks, width, steps).swapaxes(1, 2)


def _flip(values: Array, indices: Array) -> Array:
    """Negate these entries one after another, and return by how much each flip changed its own."""
    order = np.argsort(indices, kind="stable")
    distinct, first, counts = np.unique(indices[order], return_index=True, return_counts=True)
    earlier_flips = np.empty_like(order)
    earlier_flips[order] = np.arange(len(order)) - np.repeat(first, counts)
    sizes = values[indices] * np.where(earlier_flips % 2, 2.0, -2.0)
    values[distinct[counts % 2 == 1]] *= -1
    return sizes
