"""A noise spectrum, the pulse's sensitivity to it, and what each band costs."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._types import Array
from ..noise.processes.base import NoiseProcess, one_sided_psd, summands
from ..noise.processes.gaussian import QuasiStaticNoise
from ..noise.spectral.spectral_noise import psd_table
from . import style
from .protocols import BudgetLike
from .units import frequency_unit

_POINTS = 500
_RIPPLE_SAMPLES = 16
_DECADES_SHOWN = 8
_PANEL_HEIGHTS = (5.0, 3.5, 2.5)


def plot_budget(
    budget: BudgetLike, ax: Axes | None, index: int, process: NoiseProcess, name: str
) -> Axes:
    """Divide `ax` into three panels for the source `index`. It becomes the top one."""
    cuts = np.geomspace(*_range(budget, process), _POINTS * _RIPPLE_SAMPLES)
    # Averaging neighbours keeps a ripple too fine to draw from showing as false structure.
    frequencies = cuts[_RIPPLE_SAMPLES // 2 :: _RIPPLE_SAMPLES]
    sensitivity = budget.sensitivity(cuts, index).reshape(_POINTS, -1).mean(axis=1)
    if ax is None:
        ax = plt.subplots(figsize=(6.4, 5.6), layout="constrained")[1]
    top, middle, bottom = _panels(style.axes(ax))

    _draw_spectrum(top, budget, process, cuts)
    top.set_ylabel("one-sided\nspectrum $S(f)$")
    style.legend(
        top,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=2,
        frameon=False,
        borderaxespad=0,
        borderpad=0.2,
        title=name,
        alignment="left",
    )
    if (legend := top.get_legend()) is not None:
        legend.get_title().set(parse_math=False, fontweight="bold")

    middle.plot(frequencies, sensitivity, color="0.25", linewidth=1.2)
    middle.set_ylabel("sensitivity\n$F(f)$")
    _log_scale(middle, sensitivity)

    edges = np.clip(budget.band_edges, cuts[0], cuts[-1])
    _draw_bands(bottom, edges, budget.band_shares[index])
    bottom.set(xscale="log", xlim=cuts[[0, -1]], ylabel="share of\ninfidelity")
    unit = budget.result.time_unit
    label = "frequency f = ω/2π" if unit is None else f"frequency f ({frequency_unit(unit)})"
    bottom.set_xlabel(label, parse_math=False)
    for panel in (top, middle):
        panel.tick_params(axis="x", which="both", labelbottom=False)
        panel.grid(True, axis="x", color="0.9")
    return top


def _panels(ax: Axes) -> tuple[Axes, Axes, Axes]:
    figure, cell = ax.figure, ax.get_subplotspec()
    if cell is None:
        left, bottom, width, height = ax.get_position().bounds
        box = {"left": left, "right": left + width, "bottom": bottom, "top": bottom + height}
        cell = figure.add_gridspec(**box)[0]
    grid = cell.subgridspec(3, 1, height_ratios=_PANEL_HEIGHTS, hspace=0.05)
    ax.set_subplotspec(grid[0])
    return ax, figure.add_subplot(grid[1], sharex=ax), figure.add_subplot(grid[2], sharex=ax)


def _range(budget: BudgetLike, process: NoiseProcess) -> tuple[float, float]:
    duration = np.ptp(budget.result.times)
    low, high = 0.01 / duration, max(30 / duration, 3 * budget.band_edges[-2])
    for _, part in summands(process):
        if (table := psd_table(part)) is not None and table.top:
            low = min(low, max(table.left[0], 1e-4 / duration))
    return low, high


def _log_scale(ax: Axes, values: Array) -> None:
    if np.any(values > 0):
        top = values.max()
        bottom = max(values[values > 0].min(), top * 10.0**-_DECADES_SHOWN)
        ax.set(yscale="log", ylim=(bottom / 3, 3 * top))


def _draw_spectrum(ax: Axes, budget: BudgetLike, process: NoiseProcess, cuts: Array) -> None:
    parts = [part for factor, part in summands(process) if factor]
    # The rows themselves, so that no narrow bump falls between two drawn points.
    rows = [table.left for table in map(psd_table, parts) if table is not None]
    frequencies = np.unique(np.clip(np.concatenate([cuts, *rows]), cuts[0], cuts[-1]))
    psd = one_sided_psd(process, frequencies)
    if psd is None:
        ax.plot([], [], " ", label="this process has no spectrum")
    if any(isinstance(part, QuasiStaticNoise) for part in parts):
        label = "quasi-static noise, at f = 0"
        ax.plot(
            [0], [0.5], "<", color=style.BLUE, label=label, transform=ax.transAxes, clip_on=False
        )
    if psd is None or not psd.any():
        ax.set_yticks([])
        if not ax.lines:
            ax.plot([], [], " ", label="no noise at these frequencies")
        return
    shown = np.where(psd > 0, psd, np.nan)
    ax.plot(frequencies, shown, color=style.BLUE, label="noise as given")
    if 0 < budget.scale < np.inf:
        label = f"affordable (scale {budget.scale:.3g})"
        ax.plot(frequencies, budget.scale**2 * shown, "--", color=style.ORANGE, label=label)
        psd = np.r_[psd, budget.scale**2 * psd]
    _log_scale(ax, psd)


def _draw_bands(ax: Axes, edges: Array, shares: Array) -> None:
    """One bar for each band, with the costliest dark. The outer bands run on past the axis."""
    ax.set_yticks([])
    if not np.any(np.abs(shares) > 0):
        ax.text(
            0.5,
            0.5,
            "no bands: see the budget's notes",
            transform=ax.transAxes,
            ha="center",
            va="center",
        )
        return
    sizes = np.abs(shares)
    colours = [style.BLUE if size == sizes.max() else style.tint(style.BLUE) for size in sizes]
    ax.bar(edges[:-1], sizes, np.diff(edges), align="edge", color=colours, edgecolor="white")
    ax.set_ylim(0, 1.4 * sizes.max())
    for left, right, share in zip(edges, edges[1:], shares, strict=False):
        if abs(share) >= 0.005 and right > left:
            ax.text(np.sqrt(left * right), abs(share), f"{share:.0%}", ha="center", va="bottom")
