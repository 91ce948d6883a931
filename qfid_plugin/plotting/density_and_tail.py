"""The distribution at chosen times: its density, and its tail."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .. import _checks
from .._types import Array
from . import style
from .protocols import DistributionLike, ResultLike

_BINS = 40
_CURVE_POINTS = 300
# The fraction of shots that may lie beyond each end of a density's axis.
_LEFT_OUT_LINEAR, _LEFT_OUT_LOG = 5e-3, 1e-3
_MOST_ATOMS_LABELLED = 4


def _at_times(result: ResultLike, t: float | Sequence[float] | None) -> list[DistributionLike]:
    if t is None:
        return [result.distribution()]
    times = _checks.real_array("t", t).ravel()
    if not len(times):
        raise ValueError("t must hold at least one time")
    return [result.distribution(time) for time in times]


def _time_name(result: ResultLike, law: DistributionLike) -> str:
    return f"t = {law.time:.4g}" + (f" {result.time_unit}" if result.time_unit else "")


def plot_distribution(
    result: ResultLike,
    t: float | Sequence[float] | None,
    ax: Axes | None,
    label: str | None,
    run: ResultLike | None,
    log: bool | None,
) -> Axes:
    """The density of `result`, under the histogram of the sampled `run` if there is one."""
    laws = _at_times(result, t)
    drawn = [None if run is None else run.distribution(law.time) for law in laws]
    ax = style.axes(ax)
    if log is None:
        log = len(laws) > 1 or ax.get_yscale() == "log"
    tallest, lowest = 0.0, np.inf
    for law, counted in zip(laws, drawn, strict=True):
        series, name = style.next_series(ax), _time_name(result, law)
        edges = _bin_edges(law, _LEFT_OUT_LOG if log else _LEFT_OUT_LINEAR)
        if edges[-1] - edges[0] < 1e-13:
            ax.axvline(law.mean(), label=style.entry(label, f"{name} (no spread)"), **series)
            continue
        # The points crowd toward the ends, where densities peak.
        x = edges[0] + np.ptp(edges) * np.sin(np.linspace(0, np.pi / 2, _CURVE_POINTS)[1:-1]) ** 2
        density = law.pdf(x)
        entry = style.entry(label, f"{name} ({result.method})")
        ax.plot(x, np.where(density > 0, density, np.nan), label=entry, zorder=3, **series)
        _draw_atoms(ax, law, series)
        heights = _bin_heights(law, edges)
        if run is not None and counted is not None:
            heights = _bin_heights(counted, edges)
            entry = style.entry(label, f"{name}, {run.ntraj} trajectories")
            _draw_histogram(ax, heights, edges, series["color"], entry)
        tallest = max(tallest, heights.max())
        lowest = min(lowest, heights[heights > 1e-5 * heights.max()].min(initial=np.inf))
    if tallest:
        # Densities have integrable peaks of infinite height, so the bins set the scale.
        top = (3 if log else 1.2) * tallest
        bottom = lowest / 2 if log else 0
        if not ax.get_autoscaley_on():
            top = max(top, ax.get_ylim()[1])
            bottom = min(bottom, ax.get_ylim()[0]) or bottom
        ax.set(yscale="log" if log else "linear", ylim=(bottom, top))
    ax.set(xlabel=f"{result.quantity} fidelity $F$", ylabel="probability density")
    style.plain_ticks(ax, "x")
    style.legend(ax)
    return ax


def _bin_edges(law: DistributionLike, left_out: float) -> Array:
    """Bins over nearly all of the law, and right to an end of its support that is close by."""
    left_out = min(max(left_out, law.probability_error**2), 0.5)
    least, low, high, most = law.ppf([0, left_out, 1 - left_out, 1])
    near = 0.1 * (high - low)
    return np.linspace(
        least if low - least < near else low, most if most - high < near else high, _BINS + 1
    )


def _bin_heights(law: DistributionLike, edges: Array) -> Array:
    """The mean density in each bin, without the atoms."""
    with warnings.catch_warnings():
        # An empty bin does not show that the density is zero.
        warnings.simplefilter("ignore", _checks.AccuracyWarning)
        cumulative = law.cdf(edges)
    values, fractions = law.atoms
    cumulative -= (values <= edges[:, None]) @ fractions
    masses = np.diff(cumulative)
    return np.where(masses > 1e-12, masses, 0) / np.diff(edges)


def _draw_histogram(ax: Axes, heights: Array, edges: Array, colour: str, entry: str) -> None:
    """A lone histogram is filled. Several are outlines, since their fills would blend."""
    others = [patch for patch in ax.patches if patch.get_gid() == "qfid-histogram"]
    ax.stairs(
        heights,
        edges,
        fill=not others,
        facecolor=style.tint(colour),
        edgecolor=colour,
        linewidth=0.8,
        label=entry,
        gid="qfid-histogram",
    )
    for patch in others:
        patch.set_fill(False)


def _draw_atoms(ax: Axes, law: DistributionLike, series: dict[str, Any]) -> None:
    """An atom has no density, so its stem's height is its fraction of the axes' height."""
    values, fractions = law.atoms
    if not len(values):
        return
    where: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "color": series["color"]}
    heights = 0.85 * fractions / max(fractions.max(), 0.25)
    ax.vlines(values, 0, heights, linewidth=2.5, zorder=4, **where)
    ax.plot(
        values, heights, "o", zorder=4, clip_on=False, label="value shared by many shots", **where
    )
    for index in np.argsort(-fractions)[:_MOST_ATOMS_LABELLED]:
        ax.text(
            values[index], heights[index] + 0.025, f"{fractions[index]:.1%}", ha="center", **where
        )


def plot_tail(
    result: ResultLike,
    t: float | Sequence[float] | None,
    ax: Axes | None,
    label: str | None,
    down_to: float,
) -> Axes:
    laws = _at_times(result, t)
    if not 0 < _checks.real_number("down_to", down_to) < 0.5:
        raise ValueError(f"down_to must be a probability between 0 and 0.5, got {down_to}")
    for law in laws:
        if law.infidelity.mean() == 0:
            raise ValueError(f"t = {law.time:.6g} has no infidelity, so it has no tail to draw")
    ax = style.axes(ax)
    for law in laws:
        # A law that rests on n draws has the error 1/√n, and ends at 1/n.
        rarest = max(down_to, law.probability_error**2)
        fractions = np.geomspace(rarest, max(0.5, min(0.9, 1 - rarest)), 80)
        name, series = f"{_time_name(result, law)} ({result.method})", style.next_series(ax)
        ax.plot(law.infidelity.isf(fractions), fractions, label=style.entry(label, name), **series)
        floor = 0 if result.floor is None else result.floor[np.searchsorted(result.times, law.time)]
        if floor > style.LEAST_FLOOR * law.infidelity.mean():
            ax.axvline(floor, **style.floor_line(label, series))
    ax.set(xscale="log", yscale="log")
    ax.set(
        xlabel=f"{result.quantity} infidelity $1 - F$", ylabel="fraction of shots that are worse"
    )
    style.sparse_log_ticks(ax)
    ax.grid(True, alpha=0.3)
    style.legend(ax)
    return ax
