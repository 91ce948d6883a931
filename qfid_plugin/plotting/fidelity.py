"""Fidelity over time."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from ..results.result import FidelityResult


def plot_fidelity(result: FidelityResult, ax: Axes | None = None) -> Axes:
    """Draw the mean, the band that holds 90% of shots, and the Lindblad baseline."""
    if ax is None:
        _, ax = plt.subplots(layout="constrained")
    (line,) = ax.plot(result.times, result.mean, label=f"mean ({result.method})")
    low, high = result.quantile([0.05, 0.95])
    ax.fill_between(
        result.times, low, high, color=line.get_color(), alpha=0.2, lw=0, label="90% of shots"
    )
    convention = " (rate by convention)" if result._baseline.conventional else ""
    ax.plot(result.times, result.lindblad, "k--", label=f"Lindblad{convention}")
    ax.set(xlabel="time", ylabel="fidelity")
    ax.legend()
    return ax
