"""What each gate, wait, qubit and noise source costs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from ..noise.random.seeds import Seeds
from ..sampling.parallel import serial_blas
from .errors.gate_errors import GateErrors
from .estimator import Estimator

_LISTED_WAITS = 10
_SECONDS = 0.5
_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class Costs:
    """Each location's part of an infidelity, and its standard error."""

    errors: GateErrors
    infidelities: Array
    stderrs: Array

    def by_qubit(self) -> dict[int, float]:
        """A location's cost is split evenly among its qubits."""
        totals = dict.fromkeys(self.errors.qubits, 0.0)
        for location, cost in zip(self.errors.locations, self.infidelities.tolist(), strict=True):
            for qubit in location.qubits:
                totals[qubit] += cost / len(location.qubits)
        return totals

    def summary(self) -> dict[str, list[dict[str, Any]]]:
        """The annotation's entries: all qubits, and the first few waits, by falling cost."""
        qubits = sorted(self.by_qubit().items(), key=lambda item: -item[1])
        ranked = (
            (self.errors.locations[i], self.infidelities[i]) for i in np.argsort(-self.infidelities)
        )
        waits = [(wait, float(cost)) for wait, cost in ranked if wait.is_wait and cost > 0]
        return {
            "costliest_qubits": [{"qubit": qubit, "infidelity": cost} for qubit, cost in qubits],
            "costliest_waits": [
                {
                    "qubit": wait.qubits[0],
                    "start": wait.start,
                    "stop": wait.stop,
                    "infidelity": cost,
                }
                for wait, cost in waits[:_LISTED_WAITS]
            ],
        }

    def rate_map(self, bins: int) -> tuple[Array, Array]:
        """The edges of time bins in seconds, and each qubit's mean cost per second in them."""
        errors = self.errors
        row_of = {qubit: row for row, qubit in enumerate(errors.qubits)}
        spans = [
            (
                row_of[qubit],
                each.start,
                each.stop,
                cost / len(each.qubits) / (each.stop - each.start),
            )
            for each, cost in zip(errors.locations, self.infidelities.tolist(), strict=True)
            if each.stop > each.start
            for qubit in each.qubits
        ]
        rows, starts, stops, rates = np.array(spans).T
        edges = np.linspace(0, errors.duration, min(bins, errors.duration) + 1)
        totals = np.zeros((len(errors.qubits), len(edges)))
        for row, total in enumerate(totals):
            own = rows == row
            times, changes = np.r_[0, starts[own], stops[own]], np.r_[0, rates[own], -rates[own]]
            order = np.argsort(times, kind="stable")
            areas = np.cumsum(changes[order])[:-1] * np.diff(times[order])
            total[:] = np.interp(edges, times[order], np.r_[0, np.cumsum(areas)])
        return edges * errors.dt, np.diff(totals) / np.diff(edges * errors.dt)


@serial_blas()
def attributed(
    estimator: Estimator, seeds: Seeds, infidelity: float
) -> tuple[Costs, dict[str, float], float]:
    """Share out an infidelity among the locations and the sources, as first order does.

    To first order it is |e|², where e is the sum of all locations' errors. Each gets the product
    of its own error with e, so errors that add up cost more, and errors that cancel cost nothing.
    Also returns the first-order infidelity.
    """
    errors, noise = estimator.errors, estimator.errors.noise
    seconds = 2 * estimator.seconds + 3e-8 * len(errors.offsets)
    seeds = seeds[: int(np.clip(_SECONDS / seconds, 32, 8192)) if errors.groups else 2]
    sums = np.zeros((2, len(errors.locations)))
    by_step, crosstalk = np.zeros(noise.weights.shape[1]), 0.0
    size = min(estimator.chunk, max(_ENTRIES // (len(errors.offsets) + 1), 16))
    for first in range(0, len(seeds), size):
        own = seeds[first : first + size]
        increments = noise.increments(own)
        angles = noise.weights @ increments + errors.offsets[:, None]
        gradient = estimator.gradient(angles, own)
        costs = errors.by_location(angles * gradient)
        sums += costs.sum(axis=1), (costs**2).sum(axis=1)
        by_step += np.sum(increments * (noise.weights.T @ gradient), axis=1)
        crosstalk += float(errors.offsets @ gradient.sum(axis=1))
    means, squares = sums / len(seeds)
    stderrs = np.sqrt(np.maximum(squares - means**2, 0) / (len(seeds) - 1))
    sources = {
        n: by_step[rows].sum() / len(seeds)
        for n, rows in noise.sources.items()
        if n not in errors.unused
    }
    sources |= {"relaxation": estimator.losses.sum()} if errors.relaxing else {}
    sources |= {"zz": crosstalk / len(seeds)} if errors.zz else {}
    total = float(means.sum() + estimator.losses.sum())
    # Where the first order cancels to rounding error, there is nothing to share out.
    scale = infidelity / total if total > 1e-9 * infidelity else 0.0
    shares = {name: float(cost / total) if scale else 0.0 for name, cost in sources.items()}
    return Costs(errors, scale * (means + estimator.losses), scale * stderrs), shares, total


@serial_blas()
def without_interference(errors: GateErrors, seeds: Any) -> tuple[Costs, dict[str, dict[str, Any]]]:
    """For any circuit: each location's cost alone, and two figures that need no propagation.

    The memoryless estimate multiplies the process fidelities of all gates and waits. The bound adds
    their angles, which no arrangement of these errors can exceed, for any initial state.
    """
    rows = len(errors.offsets) + 1
    count = errors.recorded_paths or int(np.clip(4 * _ENTRIES / rows, 128, 2**15))
    paths, size = Seeds.from_argument(seeds, max(count, 2)), max(_ENTRIES // rows, 16)
    relaxed, shrinking = np.zeros(len(errors.locations)), 0.0
    for index, location in enumerate(errors.locations):
        if errors.relaxes(location):
            decay, dephasing = errors.relaxation(location).T
            fidelities = (1 + np.exp(-decay) + 2 * np.exp(-(decay + dephasing) / 2)) / 4
            relaxed[index] = 1 - fidelities.prod()
            # How far the evolution without a jump can be from the identity.
            shrinking += np.sum(decay + dephasing / 4) / 2
    sums, totals, bounds = np.zeros((2, len(errors.locations))), [], []
    for first in range(0, len(paths), size):
        angles = errors.angles(paths[first : first + size])
        squares = errors.by_location(angles**2)
        alone = np.sin(np.sqrt(squares)) ** 2
        sums += alone.sum(axis=1), (alone**2).sum(axis=1)
        totals.append(alone.sum(axis=0))
        single = np.array([len(location.qubits) == 1 for location in errors.locations])[:, None]
        norms = np.where(single, np.sqrt(squares), errors.by_location(abs(angles)))
        amplitudes = np.cos(np.minimum(norms.sum(axis=0), np.pi / 2)) - shrinking
        bounds.append(1 - np.maximum(amplitudes, 0) ** 2)
    means, mean_squares = sums / len(paths)
    infidelities = means + relaxed - means * relaxed
    fidelity = float(np.exp(np.log1p(-np.minimum(infidelities, 1 - 1e-16)).sum()))

    def stderr(values: list[Array]) -> float:
        return float(np.concatenate(values).std(ddof=1) / math.sqrt(len(paths)))

    figures = {
        "memoryless": {
            "infidelity": 1 - fidelity,
            "stderr": fidelity * stderr(totals),
            "meaning": "an estimate that takes the errors of all gates and waits as independent",
        },
        "coherent_bound": {
            "infidelity": float(np.concatenate(bounds).mean()),
            "stderr": stderr(bounds),
            "meaning": "an upper bound on the mean, reached if all errors add coherently",
        },
    }
    stderrs = np.sqrt(np.maximum(mean_squares - means**2, 0) / (len(paths) - 1))
    return Costs(errors, infidelities, stderrs), figures
