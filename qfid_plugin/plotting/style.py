"""What all figures share: axes, series that differ in greyscale too, and literal labels."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.ticker import (
    LogFormatterSciNotation,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    NullLocator,
)

# Alternating dark and light, from Okabe and Ito's colour-blind-safe set.
BLUE, ORANGE = "#0072B2", "#E69F00"
_COLOURS = (BLUE, ORANGE, "#007A58", "#CC79A7", "#444444", "#56B4E9")
_DASHES = ("-", "-.", ":", (0, (6, 1.2, 1, 1.2, 1, 1.2)), (0, (8, 2)))
# A floor below this fraction of the mean infidelity is not drawn.
LEAST_FLOOR = 1e-3
_SERIES = "qfid-series"
# Marks a label as the user's text. It also stops Matplotlib hiding one that starts with "_".
_LITERAL = "\u200b"


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be Matplotlib axes, got {type(ax).__name__}")
    return ax


def next_series(ax: Axes) -> dict[str, Any]:
    """Line properties that differ from those of the series already on these axes."""
    index = sum(str(line.get_gid()).startswith(_SERIES) for line in ax.lines)
    colour, dashes = _COLOURS[index % len(_COLOURS)], _DASHES[index % len(_DASHES)]
    return {"color": colour, "linestyle": dashes, "linewidth": 1.8, "gid": f"{_SERIES}-{index}"}


def tint(colour: str) -> tuple[float, float, float]:
    """An opaque pale version of a colour."""
    red, green, blue = (0.75 + 0.25 * part for part in to_rgb(colour))
    return red, green, blue


def floor_line(label: str | None, series: dict[str, Any]) -> dict[str, Any]:
    """The properties of the line that marks a series' infidelity without noise."""
    name = entry(label, "without noise")
    return {"color": series["color"], "linestyle": (0, (1, 1.5)), "linewidth": 1.2, "label": name}


def entry(label: str | None, text: str) -> str:
    """A legend entry that shows the user's label, and any names and units in `text`, as typed."""
    return _LITERAL + (text if label is None else f"{label}: {text}")


def legend(ax: Axes, **placement: Any) -> None:
    for text in ax.legend(fontsize="small", framealpha=0.85, **placement).get_texts():
        if text.get_text().startswith(_LITERAL):
            text.set_text(text.get_text().removeprefix(_LITERAL))
            text.set_parse_math(False)


def sparse_log_ticks(ax: Axes) -> None:
    """Over a short logarithmic x axis, Matplotlib's own labels would run into each other."""
    decades = np.ptp(np.log10(ax.get_xlim()))
    ax.xaxis.set_minor_formatter(NullFormatter())
    if decades < 0.8:
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        ax.xaxis.set_minor_locator(NullLocator())
        ax.xaxis.set_major_formatter("{x:.8g}")
    elif decades < 2:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf)))


def plain_ticks(ax: Axes, axis: Any) -> None:
    """Write 0.99999 in full, not as an offset from 1."""
    ax.ticklabel_format(axis=axis, useOffset=False, style="plain")
    if axis == "x":
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
