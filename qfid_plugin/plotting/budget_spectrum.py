"""A noise spectrum over the pulse's sensitivity to it."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._types import Array
from ..noise.base import NoiseProcess, one_sided_psd, summands
from ..noise.processes import QuasiStaticNoise
from ..noise.spectral.spectral_noise import psd_table
from .protocols import BudgetLike

_POINTS = 500
_RIPPLE_SAMPLES = 16
_DECADES_SHOWN = 12


def plot_budget(
    budget: BudgetLike,
    ax: Axes | None,
    index: int,
    process: NoiseProcess,
    worst_band: tuple[float, float] | None,
) -> Axes:
    """Draw the spectrum of the source `index`, as given and as affordable, over the sensitivity.

    Each band is labelled with its share of the infidelity, and the costliest is shaded.
    """
    cuts = np.geomspace(*_range(budget, process), _POINTS * _RIPPLE_SAMPLES)
    # Averaging neighbours keeps a ripple too fine to draw from showing as false structure.
    frequencies = cuts[_RIPPLE_SAMPLES // 2 :: _RIPPLE_SAMPLES]
    sensitivity = budget.sensitivity(cuts, index).reshape(_POINTS, -1).mean(axis=1)
    if ax is None:
        _, ax = plt.subplots(layout="constrained")
    behind = ax.twinx()
    ax.set_zorder(behind.get_zorder() + 1)
    ax.patch.set_visible(False)
    behind.fill_between(frequencies, sensitivity, color="0.87", label="sensitivity")
    behind.plot(frequencies, sensitivity, color="0.55", lw=0.8)
    behind.set_ylabel("sensitivity F(f)")
    _log_scale(behind, sensitivity)

    _draw_spectrum(ax, budget, process, cuts)
    _draw_bands(ax, budget, index, worst_band, cuts[0], cuts[-1])
    ax.set(xscale="log", xlim=cuts[[0, -1]], xlabel="frequency f (cycles per unit time)")
    ax.set_ylabel(f"one-sided spectrum S(f) of noise_ops[{index}]")
    handles = ax.get_legend_handles_labels()[0] + behind.get_legend_handles_labels()[0]
    ax.legend(handles=handles, loc="best")
    return ax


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
        ax.set(yscale="log", ylim=(bottom / 2, top * max(3, (top / bottom) ** 0.12)))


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
        ax.plot([0], [0.5], "<", label=label, transform=ax.transAxes, clip_on=False)
    if psd is None or not psd.any():
        ax.set_yticks([])
        return
    shown = np.where(psd > 0, psd, np.nan)
    (line,) = ax.plot(frequencies, shown, label="noise as given")
    if 0 < budget.scale < np.inf:
        label = f"affordable (scale {budget.scale:.3g})"
        ax.plot(frequencies, budget.scale**2 * shown, "--", c=line.get_color(), lw=1, label=label)
        psd = np.r_[psd, budget.scale**2 * psd]
    _log_scale(ax, psd)


def _draw_bands(
    ax: Axes,
    budget: BudgetLike,
    index: int,
    worst: tuple[float, float] | None,
    low: float,
    high: float,
) -> None:
    if worst is None:
        ax.set_title("no bands: see the budget's notes", fontsize="medium")
        return
    ax.axvspan(*np.clip(worst, low, high), color="C1", alpha=0.15, lw=0, label="costliest band")
    edges = np.clip(budget.band_edges, low, high)
    for left, right, share in zip(edges, edges[1:], budget.band_shares[index], strict=False):
        if share >= 0.005 and right > left:
            middle, above = np.sqrt(left * right), ax.get_xaxis_transform()
            ax.text(middle, 1.01, f"{share:.0%}", transform=above, ha="center", va="bottom")
