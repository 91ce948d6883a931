"""A designed pulse, beside the distribution of the infidelity before and after its design."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._types import Array
from . import style

# Infidelities below this are rounding error, and are drawn here.
_LEAST_INFIDELITY = 1e-16
# A pulse fills its axes, so the legends go above them.
_ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}


class Judged(NamedTuple):
    """A piecewise-constant pulse, with its infidelity in each shot."""

    name: str
    times: Array
    amplitudes: Array
    infidelities: Array


def plot_design(
    before: Judged,
    after: Judged,
    quantity: str,
    axes: Sequence[Axes] | None,
    labels: Sequence[str] | None,
    time_unit: str | None,
) -> tuple[Axes, Axes]:
    count = after.amplitudes.shape[1]
    names = [f"control {index}" for index in range(count)] if labels is None else labels
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"labels must list one name for each of the {count} controls")
    if axes is None:
        axes = plt.subplots(1, 2, figsize=(10, 3.8), width_ratios=(3, 2), layout="constrained")[1]
    if not isinstance(axes, Sequence | np.ndarray) or len(axes) != 2:
        raise TypeError(
            "axes must be two Matplotlib axes: for the pulse, and for the distributions"
        )
    left, right = (style.axes(ax) for ax in axes)
    _plot_pulse(left, before, after, names, time_unit)
    _plot_tails(right, (after, before), quantity)
    return left, right


def _plot_pulse(
    ax: Axes, before: Judged, after: Judged, names: Sequence[str], unit: str | None
) -> None:
    for name, old, new in zip(names, before.amplitudes.T, after.amplitudes.T, strict=True):
        series = style.next_series(ax)
        series.update(drawstyle="steps-post")
        ax.plot(after.times, np.r_[new, new[-1]], label=style.entry(name, after.name), **series)
        series.update(gid=None, linewidth=1.0, alpha=0.45)
        ax.plot(before.times, np.r_[old, old[-1]], label=style.entry(name, before.name), **series)
    ax.set_xlabel("time" if unit is None else f"time ({unit})", parse_math=False)
    ax.set_ylabel("amplitude" if unit is None else f"amplitude (rad/{unit})", parse_math=False)
    style.legend(ax, ncols=min(len(names), 3), **_ABOVE)


def _plot_tails(ax: Axes, pulses: Sequence[Judged], quantity: str) -> None:
    for pulse in pulses:
        worst_first = np.maximum(np.sort(pulse.infidelities)[::-1], _LEAST_INFIDELITY)
        series = style.next_series(ax)
        series.update(label=f"{pulse.name}, mean {worst_first.mean():.1e}")
        if len(worst_first) == 1:
            ax.axvline(worst_first[0], **series)
            continue
        # The best few shots would stretch the axis by decades.
        ranks = np.unique(np.geomspace(1, 0.9 * len(worst_first), 200).astype(int))
        ax.plot(worst_first[ranks - 1], ranks / len(worst_first), **series)
    ax.set(xscale="log", yscale="log" if len(pulses[0].infidelities) > 1 else "linear")
    ax.set(xlabel=f"{quantity} infidelity $1 - F$", ylabel="fraction of shots that are worse")
    ax.grid(True, alpha=0.3)
    style.sparse_log_ticks(ax)
    style.legend(ax, **_ABOVE)
