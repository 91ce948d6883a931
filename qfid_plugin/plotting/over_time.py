"""The fidelity or an observable over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .. import _checks
from .._types import Array
from . import style
from .protocols import DistributionLike, ObservableLike, ResultLike

# The baseline comes from a subtraction, and has no digits below this.
_BASELINE_RESOLUTION = 1e-9
_Series = dict[str, Any]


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
        laws = [result.distribution(t).infidelity for t in result.times]
        _draw_bands(ax, result.times, shown(_limits(laws, fractions)), fractions, label, series)
    if result.floor is not None and np.any(
        result.floor > style.LEAST_FLOOR * result.infidelity + 1e-14
    ):
        ax.plot(result.times, shown(result.floor, 1e-14), **style.floor_line(label, series))
    if isinstance(baseline, np.ndarray):
        baseline = shown(1 - baseline, _BASELINE_RESOLUTION)
    _draw_baseline(ax, result.times, baseline, baseline_name, label, series)
    name = "infidelity $1 - F$" if infidelity else "fidelity $F$"
    ax.set_ylabel(f"gate {name}" if result.quantity == "gate" else name)
    ax.set_yscale("log" if infidelity else "linear")
    if not infidelity:
        style.plain_ticks(ax, "y")
    return _finished(ax, result)


def plot_observable(
    result: ResultLike,
    observable: ObservableLike,
    laws: Sequence[DistributionLike],
    ax: Axes | None,
    label: str | None,
    bands: Array,
    baseline: Array | str | None,
    baseline_name: str,
) -> Axes:
    """`laws` holds the observable's distribution at each time."""
    fractions = np.sort(np.ravel(bands))
    ax = style.axes(ax)
    series = style.next_series(ax)
    entry = style.entry(label, f"mean ({observable.method})")
    ax.plot(result.times, observable.mean, label=entry, **series)
    if len(fractions):
        _draw_bands(ax, result.times, _limits(laws, fractions), fractions, label, series)
    _draw_baseline(ax, result.times, baseline, baseline_name, label, series)
    name = f"⟨{observable.name}⟩"
    # Several observables may share the axes.
    ax.set_ylabel(name if ax.get_ylabel() in ("", name) else "expectation value", parse_math=False)
    ax.ticklabel_format(axis="y", useOffset=False)
    return _finished(ax, result)


def _limits(laws: Sequence[DistributionLike], fractions: Array) -> Array:
    """The `(times, 2, bands)` edges of the bands."""
    return np.array([law.ppf([(1 - fractions) / 2, (1 + fractions) / 2]) for law in laws])


def _draw_bands(
    ax: Axes, times: Array, limits: Array, fractions: Array, label: str | None, series: _Series
) -> None:
    for index, fraction in enumerate(fractions):
        ax.fill_between(
            times,
            *limits[:, :, index].T,
            color=series["color"],
            alpha=0.28 / (1 + index),
            linewidth=0,
            label=style.entry(label, f"{100 * fraction:g}% of shots"),
        )


def _draw_baseline(
    ax: Axes,
    times: Array,
    values: Array | str | None,
    name: str,
    label: str | None,
    series: _Series,
) -> None:
    if isinstance(values, str):
        _checks.warn(f"The plot has no Lindblad curve. {values}", UserWarning)
    elif values is not None:
        ax.plot(
            times,
            values,
            color="black" if label is None else series["color"],
            linestyle="--",
            linewidth=1.2,
            label=style.entry(label, name),
        )


def _finished(ax: Axes, result: ResultLike) -> Axes:
    ax.set_xlabel(f"time ({result.time_unit})" if result.time_unit else "time", parse_math=False)
    ax.margins(x=0)
    style.legend(ax)
    return ax
