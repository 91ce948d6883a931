"""Merge two finished runs of one problem."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..distributions.sampled import SampledLaw
from ..noise.random.seeds import Seeds
from .fingerprint import is_recorded, same_problem

#: A result's fields, by name.
Members = Mapping[str, Any]
# The fields that are averaged, with each run's number of paths as its weight.
_AVERAGED = ("error", "leakage", "step_error")


def pooled(first: Members, second: Members) -> dict[str, Any]:
    """The fields of the result that holds the paths of both."""
    runs = (first, second)
    if not all(isinstance(run["_law"], SampledLaw) and run["seeds"] is not None for run in runs):
        raise ValueError("Only sampled results merge; an analytic one has no trajectories")
    seeds, counts = _joined_seeds(first, second), [len(run["seeds"]) for run in runs]
    means = {
        name: np.average([run[name] for run in runs], axis=0, weights=counts)
        for name in _AVERAGED
        if first[name] is not None
    }
    engines = {engine for run in runs if run["engine"] for engine in run["engine"].split(" and ")}
    return {
        **first,
        **means,
        "error": float(means["error"]),
        "engine": " and ".join(sorted(engines)) or None,
        "dt": max((run["dt"] for run in runs if run["dt"] is not None), default=None),
        "seeds": seeds,
        "notes": first["notes"] + second["notes"],
        "_fingerprint": max(first["_fingerprint"], second["_fingerprint"], key=len),
        "_floor": second["_floor"] if first["_floor"] is None else first["_floor"],
        "_law": SampledLaw(np.hstack([run["_law"].infidelities for run in runs])),
    }


def _joined_seeds(first: Members, second: Members) -> Seeds:
    """Raises unless the runs are independent samples of one problem."""
    fingerprints = first["_fingerprint"], second["_fingerprint"]
    if not same_problem(*fingerprints):
        raise ValueError("other solves a different problem: its operators, noise or times differ")
    if (
        any(map(is_recorded, fingerprints))
        and np.isin(first["seeds"].indices(), second["seeds"].indices()).any()
    ):
        raise ValueError("other ran the same recorded paths, so its trajectories are not new")
    if first["method"] != second["method"]:
        raise ValueError(f"other comes from method {second['method']!r}, not {first['method']!r}")
    seeds = Seeds.joined(first["seeds"].runs + second["seeds"].runs)
    if seeds.has_repeats():
        raise ValueError("other shares seeds with this run, so its trajectories are not new")
    return seeds
