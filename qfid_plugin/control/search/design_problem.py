"""The validated form of a design problem, and its costs on a grid of any duration."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ... import _checks
from ..._types import Array
from ...noise.processes.base import NoiseProcess, gaussian_increments
from ...noise.processes.recorded import recorded_count
from ...noise.processes.telegraph import gaussian_equivalent
from ...problem.measure import Measure
from ..costs.cost import PulseCost
from ..costs.weak_noise_cost import WeakNoise
from ..model.controlled_system import ControlledSystem, spread
from ..model.limits import Limits, Parametrisation
from .tasks import Landscape

MAX_STEPS = 2**15
# The most that the controls, and the whole Hamiltonian, may turn the state in one step.
_CONTROL_ANGLE, _TOTAL_ANGLE = 0.6, 2.5
# Steps are halved until that changes the weak-noise cost of trial pulses by less than this.
_STEP_TOLERANCE = 0.03
_MOST_HALVINGS = 4
_FEWEST_COARSE_SEGMENTS = 24
# Up to here a stored covariance matrix is quicker than the process's own linear-time product.
_DENSE_STEPS = 512
_MOMENT_PATHS, _MOMENT_SEED = 2048, 20240123


@dataclass(frozen=True, eq=False)
class DesignProblem:
    """The checked arguments of `optimize_pulse`.

    Attributes:
        processes: One for each source of `system`.
        bits: As in `Objective`.
        times: The segments' edges as given, less the first.
        durations: The least and the greatest duration, which are equal if it is fixed.
        fraction: The share of worst shots whose mean is minimised; 1 for all.
    """

    system: ControlledSystem
    processes: tuple[NoiseProcess, ...]
    measure: Measure
    bits: Array | None
    limits: Limits
    times: Array
    durations: tuple[float, float]
    fraction: float = 1.0

    @property
    def duration(self) -> float:
        """The allowed duration that is nearest to that of `times`."""
        return self.nearest_duration(self.times[-1])

    def nearest_duration(self, duration: float) -> float:
        return float(np.clip(duration, *self.durations))

    @property
    def is_ideal(self) -> bool:
        """Whether there is neither noise nor loss."""
        return not self.processes and not self.loss_rate

    @property
    def segments(self) -> int:
        return len(self.times) - 1

    @cached_property
    def control_rate(self) -> float:
        """About the fastest that the controls together can turn the state."""
        rates = self.limits.peaks * spread(self.system.controls)
        for first, second, _ in self.limits.discs:
            rates[first], rates[second] = max(rates[first], rates[second]), 0
        return float(np.linalg.norm(rates))

    @cached_property
    def loss_rate(self) -> float:
        dissipator = self.system.dissipator
        return 0.0 if dissipator is None else float(np.abs(dissipator).sum(axis=0).max())

    @cached_property
    def _widest_step(self) -> float:
        total = self.control_rate + float(spread(self.system.drift))
        rates = (self.control_rate + self.loss_rate) / _CONTROL_ANGLE, total / _TOTAL_ANGLE
        return 1 / max(*rates, 1 / self.durations[1])

    @cached_property
    def coarse_edges(self) -> Array:
        """The indices in `times` of fewer segments that can still take the pulse's rough shape."""
        needed = max(_FEWEST_COARSE_SEGMENTS, self.durations[1] / self._widest_step)
        if 2 * needed > self.segments:
            return np.arange(self.segments + 1)
        marks = np.linspace(0, self.times[-1], int(np.ceil(needed)) + 1)
        return np.unique(np.round(np.interp(marks, self.times, range(len(self.times))))).astype(int)

    def grid(self, duration: float, *, coarse: bool = False) -> Array:
        times = self.times[self.coarse_edges] if coarse else self.times
        return times * (duration / self.times[-1])

    def shape(self, duration: float, *, coarse: bool = False) -> Parametrisation:
        return Parametrisation(self.limits, self.grid(duration, coarse=coarse))

    @cached_property
    def substeps(self) -> int:
        """The steps in each of the given segments."""
        return self._resolving_substeps(self.grid(self.durations[1]))

    @cached_property
    def coarse_substeps(self) -> int:
        if len(self.coarse_edges) == len(self.times):
            return self.substeps
        return self._resolving_substeps(self.grid(self.durations[1], coarse=True))

    def _resolving_substeps(self, times: Array) -> int:
        # Without noise and losses, whole segments are exact.
        substeps = 1 if self.is_ideal else int(np.ceil(np.diff(times).max() / self._widest_step))
        if substeps * (len(times) - 1) > MAX_STEPS:
            raise ValueError(
                f"Following drift, c_ops and the controls at their bounds takes "
                f"{substeps * (len(times) - 1)} steps, past the limit of {MAX_STEPS}. Use a "
                "rotating frame, tighter bounds, or leave out levels that are far off resonance."
            )
        _checks.require_memory(
            128 * (2 + len(self.processes)) * substeps * len(times) * self.system.dim**2,
            f"The gradient on {substeps * (len(times) - 1)} steps",
            "Use fewer segments or a smaller system",
        )
        if not self.processes:
            return substeps
        shape, rng = Parametrisation(self.limits, times), np.random.default_rng(_MOMENT_SEED)
        trials = [shape.amplitudes(shape.random(rng, self.control_rate)) for _ in range(4)]

        def trial_cost(count: int) -> float:
            cost = PulseCost(self.lossless, self.measure, None, times, count)
            noise = self._weak_noise(nodes_grid(times, count))[0]
            return sum(noise(cost.frame(trial).toggled)[0] for trial in trials)

        current = trial_cost(substeps)
        for _ in range(_MOST_HALVINGS):
            if 2 * substeps * (len(times) - 1) > MAX_STEPS:
                break
            finer = trial_cost(2 * substeps)
            if abs(finer - current) <= _STEP_TOLERANCE * finer + 1e-20:
                break
            substeps, current = 2 * substeps, finer
        return substeps

    @property
    def lossless(self) -> ControlledSystem:
        return replace(self.system, dissipator=None)

    def noiseless_landscape(self, duration: float) -> Landscape:
        """The coherent error alone."""
        times, system = self.grid(duration), self.lossless
        system = replace(system, fixed=system.fixed[:0], gains=system.gains[:0])
        cost = PulseCost(system, self.measure, self.bits, times, 1)
        return Landscape(cost, Parametrisation(self.limits, times), None)

    def landscape(self, duration: float, *, coarse: bool = False) -> Landscape:
        """The weak-noise cost."""
        times = self.grid(duration, coarse=coarse)
        substeps = self.coarse_substeps if coarse else self.substeps
        noise, mean_fields = self._weak_noise(nodes_grid(times, substeps))
        system = self.system.with_mean_fields(mean_fields) if mean_fields.any() else self.system
        cost = PulseCost(system, self.measure, self.bits, times, substeps)
        return Landscape(
            cost, Parametrisation(self.limits, times), noise if self.processes else None
        )

    def sampled_landscape(self, duration: float) -> Landscape:
        """The cost to evaluate on paths from `draw`."""
        times = self.grid(duration)
        cost = PulseCost(self.system, self.measure, self.bits, times, self.substeps)
        return Landscape(cost, Parametrisation(self.limits, times), None)

    def coherent_error(self, duration: float, amplitudes: Array) -> float:
        error = self.noiseless_landscape(duration).cost.weak(amplitudes, None)[0]
        return float(np.clip(error, 0, 1))

    def available(self, paths: int) -> int:
        """The number of paths, limited to those that a recording holds."""
        return min(paths, recorded_count(self.processes) or paths)

    def draw(self, duration: float, count: int, seed: np.random.SeedSequence) -> Array:
        """ΔX on the steps of the given segments, shaped `(sources, steps, count)`."""
        grid, rng = nodes_grid(self.grid(duration), self.substeps), np.random.default_rng(seed)
        drawn = np.empty((len(self.processes), len(grid) - 1, count))
        for increments, process in zip(drawn, self.processes, strict=True):
            increments[:] = np.diff(process.sample_paths(grid, count, rng)).T
        return drawn

    def _weak_noise(self, grid: Array) -> tuple[WeakNoise, Array]:
        """Also returns the mean field of each source that is to be counted as part of H."""
        products: list[Callable[[Array], Array]] = []
        mean_fields, rng = np.zeros(len(self.processes)), np.random.default_rng(_MOMENT_SEED)
        for source, process in enumerate(self.processes):
            if (gaussian := gaussian_equivalent(process)) is not None:
                product = gaussian_increments(gaussian, grid).covariance_times
            else:
                paths = process.sample_paths(grid, self.available(_MOMENT_PATHS), rng)
                drift = paths[:, -1].mean()
                # Free phases would absorb a mean field, but are calibrated without it.
                if self.bits is None and abs(drift) > 4 * paths[:, -1].std() / len(paths) ** 0.5:
                    mean_fields[source] = drift / grid[-1]
                rows = np.diff(paths - mean_fields[source] * grid) / np.sqrt(len(paths))
                product = partial(_second_moment_times, rows)
            if len(grid) - 1 <= _DENSE_STEPS:
                product = partial(np.matmul, product(np.eye(len(grid) - 1)))
            products.append(product)
        return WeakNoise(self.measure, products, len(grid) - 1), mean_fields


def nodes_grid(times: Array, substeps: int) -> Array:
    """The edges of the steps, whose midpoints are the nodes."""
    return np.interp(
        np.arange((len(times) - 1) * substeps + 1) / substeps, range(len(times)), times
    )


def _second_moment_times(rows: Array, weights: Array) -> Array:
    return rows.T @ (rows @ weights)
