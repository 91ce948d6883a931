"""Observables side by side: each one's mean, spread and noiseless value."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._types import Array
from . import style

_MOST_NAMES = 24


def plot_observable_means(
    names: Sequence[str] | None,
    mean: Array,
    error: Array,
    spread: Array,
    noiseless: Array,
    ax: Axes | None,
) -> Axes:
    """Without `names`, the observables are numbered."""
    ax, places = style.axes(ax), np.arange(len(mean))
    size = float(np.clip(200 / len(mean), 2, 6))
    pale = style.tint(style.BLUE)
    ax.bar(places, 2 * spread, 0.6, mean - spread, color=pale, label="± spread from shot to shot")
    ax.errorbar(places, mean, error, fmt="o", ms=size, color=style.BLUE, label="mean ± error")
    ax.plot(places, noiseless, "x", ms=size + 1, color=style.ORANGE, label="noiseless", zorder=3)
    # Bars would otherwise pin the limits to their ends.
    ax.use_sticky_edges = False
    if names is None:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    else:
        every = -(-len(names) // _MOST_NAMES)
        crowded = sum(map(len, names[::every])) > 48
        ax.set_xticks(places[::every], names[::every], rotation=90 * crowded, parse_math=False)
    ax.set(xlabel="Observable", ylabel="Expectation value")
    style.legend(ax)
    return ax
