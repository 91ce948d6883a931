"""Pulses above the fidelity that they lead to."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from .._types import Array
from .style import BLUE, ORANGE, tint

_ROW_INCHES, _FIDELITY_INCHES = 0.9, 3.0
# Past this many spans, their names and edges would hide the pulses.
_MOST_LABELLED = 24
_FRAME_CHANGES = ("_phase", "_frequency")


class InstructionLike(Protocol):
    @property
    def kind(self) -> str: ...
    @property
    def channel(self) -> str: ...
    @property
    def start(self) -> int: ...


class ProgramLike(Protocol):
    """The members of `PulseProgram` that are drawn. A span is (label, start, stop, channels)."""

    @property
    def name(self) -> str: ...
    @property
    def dt(self) -> float: ...
    @property
    def instructions(self) -> Sequence[InstructionLike]: ...
    @property
    def spans(self) -> Sequence[tuple[str, int, int, tuple[str, ...]]]: ...


class SelfPlotting(Protocol):
    """A result that draws its fidelity over time."""

    @property
    def times(self) -> Array: ...
    def plot(
        self, ax: Axes, *, bands: Sequence[float], lindblad: bool, infidelity: bool
    ) -> Axes: ...


def plot_pulses(
    program: ProgramLike,
    played: Mapping[str, Array],
    result: SelfPlotting,
    bands: Sequence[float],
    lindblad: bool,
    infidelity: bool,
) -> list[Axes]:
    heights = [_ROW_INCHES] * len(played) + [_FIDELITY_INCHES]
    figure = plt.figure(figsize=(8, sum(heights) + 0.8), layout="constrained")
    grid = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
    rows = list(grid[:, 0])
    for ax, (channel, samples) in zip(rows, played.items(), strict=False):
        _plot_channel(ax, program, channel, samples)
    result.plot(rows[-1], bands=bands, lindblad=lindblad, infidelity=infidelity)
    rows[-1].xaxis.set_major_formatter(EngFormatter(unit="s"))
    rows[-1].set_xlabel("time")
    rows[-1].set_xlim(result.times[0], result.times[-1])
    if len(program.spans) <= _MOST_LABELLED:
        for edge in {end for _, start, stop, _ in program.spans for end in (start, stop)}:
            for ax in rows:
                ax.axvline(edge * program.dt, color="0.85", linewidth=0.6, zorder=0)
    if played:
        entries = {line.get_label(): line for ax in rows[:-1] for line in ax.lines}
        shown = [line for label, line in entries.items() if not label.startswith("_")]
        figure.legend(
            handles=shown, loc="outside upper right", ncols=3, fontsize="small", frameon=False
        )
    figure.align_ylabels(rows[:-1])
    figure.suptitle(program.name, x=0.02, horizontalalignment="left", parse_math=False)
    return rows


def _plot_channel(ax: Axes, program: ProgramLike, channel: str, samples: Array) -> None:
    starts = np.flatnonzero(np.r_[True, samples[1:] != samples[:-1]])
    times, values = np.r_[starts, len(samples)] * program.dt, samples[np.r_[starts, -1]]
    parts = ((values.real, "real", BLUE, "-"), (values.imag, "imaginary", ORANGE, "--"))
    ax.fill_between(times, values.real, step="post", color=tint(BLUE), linewidth=0)
    for part, name, colour, dashes in parts:
        ax.step(times, part, where="post", color=colour, linestyle=dashes, linewidth=1, label=name)
    own = (step for step in program.instructions if step.channel == channel)
    if changes := [step.start * program.dt for step in own if step.kind.endswith(_FRAME_CHANGES)]:
        ax.plot(changes, np.zeros(len(changes)), "kd", ms=4, clip_on=False, label="frame change")
    peak = np.abs(samples).max()
    ax.set_ylim(-1.15 * peak, 1.8 * peak)
    # Aligned by its right edge, a long name cannot run into the ticks.
    ax.set_ylabel(channel, rotation=0, ha="right", va="center", labelpad=8, parse_math=False)
    ax.tick_params(axis="y", labelsize="small")
    if len(program.spans) <= _MOST_LABELLED:
        for label, start, stop, channels in program.spans:
            if channel in channels:
                middle = (start + stop) / 2 * program.dt
                style = {"ha": "center", "size": "x-small", "clip_on": True, "parse_math": False}
                ax.text(middle, 1.2 * peak, label, None, **style)
