"""Where a circuit loses its fidelity, as a map of qubits against time, above the distribution."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator

from .._types import Array

_BLUE = "#0072B2"


def plot_costs(
    title: str, qubits: Sequence[int], edges: Array, rates: Array, *, with_row_below: bool
) -> list[Axes]:
    """The map's axes, and empty ones below it if asked for.

    Args:
        edges: Of the time bins, in seconds.
        rates: `(qubits, bins)`: the infidelity per second.
    """
    heights = [float(np.clip(0.22 * len(qubits), 1.5, 5))] + [2.2] * with_row_below
    figure = plt.figure(figsize=(8, sum(heights) + 1), layout="constrained")
    rows = list(figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0])
    shown = np.maximum(rates, 0) * 1e-6
    # The square root keeps long, cheap waits visible beside short, costly gates.
    norm = PowerNorm(0.5, 0, shown.max() or 1.0)
    extent = (edges[0], edges[-1], len(qubits) - 0.5, -0.5)
    image = rows[0].imshow(
        shown, "magma_r", norm, aspect="auto", interpolation="nearest", extent=extent
    )
    figure.colorbar(image, ax=rows[0], label="infidelity per µs")
    rows[0].set(xlabel="time", ylabel="qubit")
    rows[0].xaxis.set_major_formatter(EngFormatter(unit="s"))
    rows[0].yaxis.set_major_locator(MaxNLocator(20, integer=True, min_n_ticks=1))
    names = dict(enumerate(map(str, qubits)))
    rows[0].yaxis.set_major_formatter(FuncFormatter(lambda row, _: names.get(round(row), "")))
    figure.suptitle(title, x=0.02, horizontalalignment="left", parse_math=False)
    return rows


def plot_shots(
    ax: Axes, infidelities: Array, bands: Array, lindblad: float | None, *, logarithmic: bool
) -> None:
    """A histogram of the final fidelity, or of 1 − F on a logarithmic axis.

    Args:
        bands: The fraction of shots that each shaded band holds.
        lindblad: The memoryless mean infidelity, if it is to be drawn.
    """

    def placed(values: Array) -> Array:
        return np.maximum(values, 1e-16) if logarithmic else 1 - values

    values = placed(infidelities)
    counts, edges = np.histogram(np.log10(values) if logarithmic else values, 60)
    if np.ptp(values) > 0:
        ax.stairs(counts / len(values), 10**edges if logarithmic else edges, color=_BLUE)
    for band in bands:
        low, high = np.quantile(values, [(1 - band) / 2, (1 + band) / 2])
        ax.axvspan(low, high, color=_BLUE, alpha=0.12, linewidth=0, label=f"{band:.0%} of shots")
    ax.axvline(float(placed(infidelities.mean())), color=_BLUE, linewidth=1.8, label="mean")
    if lindblad is not None:
        ax.axvline(
            float(placed(np.array(lindblad))), color="0.25", linestyle="--", label="Lindblad"
        )
    ax.set(xlabel="infidelity" if logarithmic else "fidelity", ylabel="fraction of shots")
    ax.set_xscale("log" if logarithmic else "linear")
    ax.legend(fontsize="small", framealpha=0.85)
