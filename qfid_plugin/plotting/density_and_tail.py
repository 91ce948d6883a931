"""The distribution at chosen times: its density, and its tail."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from .. import _checks
from . import style
from .protocols import DistributionLike, ResultLike

_BINS = 40


def _at_times(result: ResultLike, t: float | Sequence[float] | None) -> list[DistributionLike]:
    if t is None:
        return [result.distribution()]
    times = _checks.real_array("t", t).ravel()
    if not len(times):
        raise ValueError("t must hold at least one time")
    return [result.distribution(time) for time in times]


def plot_distribution(
    result: ResultLike,
    t: float | Sequence[float] | None,
    ax: Axes | None,
    label: str | None,
    sampled: ResultLike | None,
) -> Axes:
    laws = _at_times(result, t)
    if sampled is not None and getattr(sampled, "ntraj", None) is None:
        raise ValueError("sampled must be a result with trajectories, from method='sampled'")
    run = result if sampled is None and result.ntraj else sampled
    drawn = [None if run is None else run.distribution(law.time) for law in laws]
    ax = style.axes(ax)
    tallest, lowest = 0.0, np.inf
    for law, samples in zip(laws, drawn, strict=True):
        series, name = style.next_series(ax), f"t = {law.time:.4g}"
        low, high = law.ppf([max(0.005, 1 / (result.ntraj or np.inf)), 1])
        if high - low < 1e-13:
            ax.axvline(law.mean(), label=style.entry(label, f"{name} (no spread)"), **series)
            continue
        edges = np.linspace(low, high, _BINS + 1)
        x = low + (high - low) * (np.arange(600) + 0.5) / 600
        ax.plot(x, law.pdf(x), label=style.entry(label, f"{name} ({result.method})"), **series)
        heights = np.diff(law.cdf(edges)) / np.diff(edges)
        lowest = min(lowest, max(heights.min(), heights.max() / 1e4))
        if samples is not None and run is not None:
            heights = np.diff(samples.cdf(edges)) / np.diff(edges)
            counted = style.entry(label, f"{name}, {run.ntraj} trajectories")
            ax.stairs(heights, edges, fill=True, color=series["color"], alpha=0.3, label=counted)
        tallest = max(tallest, heights.max())
    if tallest:
        # Densities have integrable peaks of infinite height, so the bins set the scale.
        top = max(1.15 * tallest, 0 if ax.get_autoscaley_on() else ax.get_ylim()[1])
        if len(laws) > 1:
            ax.set_yscale("log")
        ax.set_ylim(*((lowest / 2, 2 * top) if ax.get_yscale() == "log" else (0, top)))
    ax.set(xlabel=f"{result.quantity} fidelity $F$", ylabel="probability density")
    style.plain_ticks(ax, "x")
    style.legend(ax)
    return ax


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
        name = style.entry(label, f"t = {law.time:.4g} ({result.method})")
        ax.plot(law.infidelity.isf(fractions), fractions, label=name, **style.next_series(ax))
    ax.set(xscale="log", yscale="log")
    ax.set(
        xlabel=f"{result.quantity} infidelity $1 - F$", ylabel="fraction of shots that are worse"
    )
    ax.grid(True, alpha=0.3)
    style.legend(ax)
    return ax
