"""The predicted outcomes of experiments."""

import numpy as np
from matplotlib.axes import Axes

from .._types import Array
from . import style


def plot_outcomes(
    x: Array, mean: Array, error: Array, *, ax: Axes | None, label: str | None, x_name: str
) -> Axes:
    """A curve for each row. If each row stands at one x, one curve through the rows' means."""
    ax = style.axes(ax)
    if len(x) > 1 and np.all(x == x[:, :1]):
        series = style.next_series(ax)
        if x.shape[1] > 1:
            ax.scatter(x, mean, s=8, color=series["color"], alpha=0.3, linewidths=0)
        # The errors are correlated, so averaging does not shrink them.
        curves = [(x[:, 0], mean.mean(axis=1), error.mean(axis=1))]
    else:
        curves = list(zip(x, mean, error, strict=True))
    for row, (places, values, errors) in enumerate(curves):
        series, order = style.next_series(ax), np.argsort(places)
        name = style.entry(label, f"row {row}") if len(curves) > 1 else None
        if name is None and label is not None:
            name = style.entry(None, label)
        ax.plot(places[order], values[order], marker="o", markersize=3, label=name, **series)
        ax.vlines(places, values - errors, values + errors, color=series["color"], linewidth=1)
    ax.set_ylabel("probability")
    if x_name:
        ax.set_xlabel(x_name)
    style.plain_ticks(ax, "y")
    if label is not None or 1 < len(curves) <= 12:
        style.legend(ax)
    return ax
