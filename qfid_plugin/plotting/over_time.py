"""Fidelity over time."""

import numpy as np
from matplotlib.axes import Axes

from .. import _checks
from .._types import Array
from . import style
from .protocols import ResultLike

# The baseline comes from a subtraction, and has no digits below this.
_BASELINE_RESOLUTION = 1e-9


def plot_fidelity(
    result: ResultLike,
    ax: Axes | None,
    label: str | None,
    bands: Array,
    baseline: Array | str | None,
    baseline_name: str,
    infidelity: bool,
) -> Axes:
    """`baseline` is the Lindblad fidelity, or why there is none, or None to leave it out."""
    fractions = np.sort(np.ravel(bands))
    ax = style.axes(ax)
    series = style.next_series(ax)

    def shown(values: Array, least: float = 0.0) -> Array:
        return np.where(values > least, values, np.nan) if infidelity else 1 - values

    ax.plot(
        result.times,
        shown(result.infidelity),
        label=style.entry(label, f"mean ({result.method})"),
        **series,
    )
    if len(fractions):
        laws = (result.distribution(t).infidelity for t in result.times)
        limits = np.array([law.ppf([(1 - fractions) / 2, (1 + fractions) / 2]) for law in laws])
        for index, fraction in enumerate(fractions):
            ax.fill_between(
                result.times,
                *shown(limits[:, :, index]).T,
                color=series["color"],
                alpha=0.28 / (1 + index),
                linewidth=0,
                label=style.entry(label, f"{100 * fraction:g}% of shots"),
            )
    if result.floor is not None and np.any(
        result.floor > style.LEAST_FLOOR * result.infidelity + 1e-14
    ):
        ax.plot(result.times, shown(result.floor, 1e-14), **style.floor_line(label, series))
    if isinstance(baseline, str):
        _checks.warn(f"The plot has no Lindblad curve. {baseline}", UserWarning)
    elif baseline is not None:
        ax.plot(
            result.times,
            shown(1 - baseline, _BASELINE_RESOLUTION),
            color="black" if label is None else series["color"],
            linestyle="--",
            linewidth=1.2,
            label=style.entry(label, baseline_name),
        )
    name = "infidelity $1 - F$" if infidelity else "fidelity $F$"
    ax.set_xlabel(f"time ({result.time_unit})" if result.time_unit else "time", parse_math=False)
    ax.set_ylabel(f"gate {name}" if result.quantity == "gate" else name)
    ax.set_yscale("log" if infidelity else "linear")
    if not infidelity:
        style.plain_ticks(ax, "y")
    ax.margins(x=0)
    style.legend(ax)
    return ax
