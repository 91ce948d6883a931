"""Each noise source's cost, divided among decades of frequency by its filter function."""

import numpy as np

from ..._types import Array
from ...noise.processes.telegraph import gaussian_equivalent
from ...problem.model import Problem
from ..weak.filter_function import FilterFunction

_NEGLIGIBLE_SHARE = 1e-3


def band_fractions(
    problem: Problem,
    filters: list[FilterFunction],
    scale: float,
    costs: Array,
    errors: Array,
    notes: list[str],
) -> tuple[Array, Array]:
    """The edges, and each source's fraction in each band. Adds to `notes`."""
    # Noise that hardly changes during the run is all alike, and shares the first band.
    first = int(np.floor(np.log10(0.1 / problem.duration) + 1e-9))
    edges = np.r_[0, [float(f"1e{first + n}") for n in range(12)], np.inf]
    fractions = np.full((len(costs), len(edges) - 1), np.nan)
    for index, (sensitivity, process) in enumerate(zip(filters, problem.processes, strict=False)):
        # To leading order the mean depends on the covariance alone, whatever the distribution.
        gaussian = gaussian_equivalent(process)
        bands = None if gaussian is None else sensitivity.costs(scale * gaussian, edges)
        name = f"{problem.source_name(index)} has no bands, because"
        if bands is None:
            notes.append(f"{name} its process has no spectrum.")
        elif _explains(bands.sum(), costs[index], errors[index]):
            fractions[index] = bands / (bands.sum() or 1)
        else:
            notes.append(
                f"{name} first order in the noise gives {bands.sum():.2g} where it costs "
                f"{costs[index]:.2g}, so the sensitivity does not show where that comes from."
            )
    above = np.cumsum(np.nan_to_num(fractions)[:, ::-1], axis=1)[:, ::-1].max(axis=0)
    kept = min(max(1, int(np.sum(above > _NEGLIGIBLE_SHARE))), len(edges) - 2)
    merged = np.column_stack([fractions[:, :kept], fractions[:, kept:].sum(axis=1)])
    return np.r_[edges[: kept + 1], np.inf], merged


def _explains(first_order: float, cost: float, error: float) -> bool:
    """Whether first order is near enough to the true cost to say which band it comes from."""
    slack = min(3 * error, first_order) + 1e-20
    return bool(0.5 * first_order - slack <= cost <= 1.25 * first_order + slack)
