"""Noisy trajectories on QuTiP's Bloch sphere."""

import matplotlib.pyplot as plt
import numpy as np
import qutip
from matplotlib.lines import Line2D

from .. import _checks
from .._types import Array


def plot_bloch(states: Array | None, bloch: qutip.Bloch | None, count: int) -> qutip.Bloch:
    """`states` holds kets or density matrices, shaped `(times, trajectories, 2, 1 or 2)`."""
    if states is None:
        raise ValueError("The run kept no states to draw. Solve with store_states=True.")
    if states.shape[2] != 2:
        raise ValueError(f"A Bloch sphere shows a qubit, but the dimension is {states.shape[2]}")
    shown = min(_checks.integer("count", count, 0), states.shape[1])
    rho = states if states.shape[3] == 2 else states * states.conj().swapaxes(2, 3)
    coherence, inversion = 2 * rho[..., 1, 0], rho[..., 0, 0] - rho[..., 1, 1]
    vectors = np.array([coherence.real, coherence.imag, inversion.real])
    if bloch is None:
        # On a figure of its own making, QuTiP redraws in Jupyter and loses the legend.
        figure = plt.figure(figsize=(5, 5))
        bloch = qutip.Bloch(figure, figure.add_subplot(projection="3d", azim=-60, elev=30))
        bloch.sphere_color, bloch.sphere_alpha, bloch.frame_alpha = "#DDDDDD", 0.08, 0.1
    for index in range(shown):
        bloch.add_points(vectors[:, :, index], meth="l", colors=["#56B4E9"], alpha=0.5)
    bloch.add_points(vectors.mean(axis=2), meth="l", colors=["black"])
    bloch.render()
    bloch.axes.legend(
        [Line2D([], [], color=colour) for colour in ("#56B4E9", "black")],
        [f"{shown} noisy trajectories", f"mean of {states.shape[1]}"],
        fontsize="small",
        frameon=False,
        loc="upper center",
        bbox_to_anchor=(0.5, 0.02),
        ncols=2,
    )
    return bloch
