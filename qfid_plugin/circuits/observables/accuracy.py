"""Make the model of the errors as fine as the observables need, and measure what remains.

As in `circuits/refinement.py`, gates are cut into more slices, and their noise into more steps,
until the observables on the same few paths change little. Where slices would widen a cone too far,
a bound on the second order within gates takes their place.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cache

import numpy as np

from ..._types import Array
from ...noise.random.seeds import Seeds
from ...problem.readout import Reading
from ...problem.structure import NotApplicable
from ...pulses.model.control_noise import ControlNoise
from ..errors.gate_errors import GateErrors
from ..errors.gate_response import GateResponse
from ..errors.locations import Operation
from ..errors.slices import is_cut, second_order_bounds
from ..path_sampling import MOST_PATHS
from ..refinement import MOST_SLICES, QUADRATURE, SAFETY, SLICES
from ..schedule.scheduled_circuit import ScheduledCircuit
from .evaluation import ConeEvaluator, PauliSums
from .stages import crosstalk_pieces, noisy_stages

VALUES = "observables"
_PILOT_SECONDS, _FEWEST_PILOT_PATHS = 0.5, 8
# Refining stops at the sampling error, or at these fractions of the noise's effect and of the norm.
_OF_EFFECT, _OF_NORM = 0.002, 1e-6
# A finer model is sampled if a path takes no more than these seconds, or this many times as long
# as with whole gates. One that takes ten times more than that is not even compared.
_CHEAP_SECONDS, _MOST_SLOWDOWN = 0.02, 20
# Where a recording jumps, half the step can leave the same error. A quarter seldom does.
_STEP_FACTORS = (4, 16, 64)
_ROUNDING = 1e-12


class _ResolvedResponse(GateResponse):
    """A gate that gets slices, and steps for the noise on all of its controls.

    A control whose operator is constant needs none to first order. But its timing counts at second
    order, against other errors and T1, and an observable is linear in that term.
    """

    turns = True

    def is_constant(self, control: int) -> bool:
        return False


def resolvable(errors: GateErrors, circuit: ScheduledCircuit, noise: ControlNoise) -> GateErrors:
    """The same model, in which slices and steps reach all that does not commute within a gate."""

    @cache
    def resolved(response: GateResponse) -> GateResponse:
        return _ResolvedResponse(*(getattr(response, each.name) for each in fields(response)))

    def changed(gate: Operation) -> Operation:
        assert gate.response is not None
        decays = len(gate.qubits) > 1 and any(errors.rates[qubit][0] for qubit in gate.qubits)
        is_diagonal = not (gate.response.turns or decays)
        return gate if is_diagonal else gate._replace(response=resolved(gate.response))

    gates = list(map(changed, errors.operations))
    return GateErrors(
        gates, circuit.device, noise, circuit.qubits, circuit.duration, ends=circuit.ends
    )


@dataclass(frozen=True)
class ObservablesJob:
    """The runner's job. All cones read the same angles, and so see the same noise paths."""

    errors: GateErrors
    evaluator: ConeEvaluator

    @property
    def chunk(self) -> int:
        return max(min(self.evaluator.chunk, 2**23 // (len(self.errors.offsets) + 1)), 1)

    def __call__(self, seeds: Seeds) -> Reading:
        return Reading({VALUES: self.evaluator(self.errors.angles(seeds))}, {})

    def values(self, seeds: Seeds) -> Array:
        firsts = range(0, len(seeds), self.chunk)
        return np.hstack([self(seeds[n : n + self.chunk]).kept[VALUES] for n in firsts])


class Refinement:
    """The job to sample, and the absolute `error` that its model leaves in each observable's mean.

    Args:
        whole: The job with whole gates.
        paths: About how many paths will be sampled.
    """

    def __init__(
        self, whole: ObservablesJob, observables: PauliSums, noiseless: Array, paths: int
    ) -> None:
        self.job, self._whole, self._observables = whole, whole, observables
        errors = whole.errors
        self._paths = paths
        self._seeds = self._pilot_seeds()
        self._values = values = whole.values(self._seeds)
        self._allowed = np.maximum.reduce(
            [
                values.std(axis=1) / math.sqrt(paths),
                _OF_EFFECT * abs(values.mean(axis=1) - noiseless),
                _OF_NORM * observables.norms + _ROUNDING,
            ]
        )
        squares = errors.angles(self._seeds[:_FEWEST_PILOT_PATHS]) ** 2
        self._angles = np.sqrt(errors.by_location(squares.mean(axis=1)))
        self._slices = 1
        from_slices = self._add_slices()
        sliced, from_steps = self.job, self._add_steps()
        if self.job is not sliced:
            # Finer steps show more of the noise to the slices.
            self._values = self.job.values(self._seeds)
            from_slices = self._add_slices(from_slices)
        if from_slices is None:
            from_slices = self._within_cones(self._second_order())
        self.error = from_slices + from_steps + self._within_cones(self._pulse_grid())
        # What noise would leak is known only for the whole circuit.
        leaks = any(op.response and op.response.leakage is not None for op in errors.operations)
        self.error += (_ROUNDING + 2 * leaks * errors.noise.unresolved) * observables.norms

    def _pilot_seeds(self) -> Seeds:
        """Fast noise makes the differences scatter, so a longer run gets more of these paths."""
        errors, affordable = self.job.errors, _PILOT_SECONDS / self.job.evaluator.seconds
        count = max(int(min(max(self._paths / 4, 128), affordable)), _FEWEST_PILOT_PATHS)
        count = min(count, errors.recorded_paths or MOST_PATHS)
        return Seeds.from_argument(0, count if errors.groups else 1)

    def _add_slices(self, error: Array | None = None) -> Array | None:
        """The error that the slices leave, or `error` if no finer model can be compared."""
        errors = self.job.errors.whole or self.job.errors
        cut = sum(map(is_cut, errors.locations))
        if not (cut or errors.relaxing):
            return np.zeros(len(self._values))
        affordable = max(_CHEAP_SECONDS, _MOST_SLOWDOWN * self._whole.evaluator.seconds)
        for slices in (n for n in SLICES if n > self._slices and n * cut <= MOST_SLICES):
            sliced = errors.sliced(slices)
            try:
                evaluator = ConeEvaluator(self._observables, noisy_stages(sliced, slices))
            except NotApplicable:
                break
            if evaluator.seconds > 10 * affordable:
                break
            finer = ObservablesJob(sliced, evaluator)
            values = finer.values(self._seeds)
            error = SAFETY * _size_of_means(values - self._values)
            # Only slices feel the timing of a recording, which does not average out.
            needed = errors.recorded_paths and self._slices == 1
            if (np.all(error <= self._allowed) and not needed) or evaluator.seconds > affordable:
                break
            # Twice the slices leave at most half of the error.
            self.job, self._values, self._slices, error = finer, values, slices, error / 2
        return error

    def _add_steps(self) -> Array:
        """The error that the steps of the noise within gates leave."""
        error, start = np.zeros(len(self._values)), self.job.errors
        seeds = self._pilot_seeds()
        for factor in _STEP_FACTORS:
            errors, finer = self.job.errors, start.with_steps(factor=factor)
            if finer.noise.weights.shape == errors.noise.weights.shape:
                break
            coarse = replace(self.job, errors=errors.on_paths_of(finer))
            fine = replace(self.job, errors=finer)
            differences = fine.values(seeds) - coarse.values(seeds)
            error = SAFETY * _size_of_means(differences)
            # Most of a difference on one path averages out, and finer steps would not help that.
            scatter = 3 * differences.std(axis=1) / math.sqrt(len(seeds))
            if np.all(SAFETY * (abs(differences.mean(axis=1)) - scatter) <= self._allowed):
                break
            self.job, error = fine, error / 2
        return error

    def _second_order(self) -> Array:
        """For each location, a bound on the angle by which slices would turn the state."""
        errors = self._whole.errors
        bounds = second_order_bounds(errors.locations, errors.noise.strengths)
        for index, each in enumerate(errors.locations):
            if not each.is_wait:
                relaxation = errors.relaxation(each).sum()
                # Relaxation commutes neither with an error, nor with itself as a gate turns it.
                other = self._angles[index] + (each.coupling is None) * relaxation
                bounds[index] += relaxation * other / crosstalk_pieces(errors, each)
        return bounds

    def _pulse_grid(self) -> Array:
        """The same for the time grid of the pulses, which no comparison shows."""
        errors = self._whole.errors
        sizes = [
            is_cut(each) * angle + (0 if each.operation is None else errors.relaxation(each).sum())
            for each, angle in zip(errors.locations, self._angles.tolist(), strict=True)
        ]
        return QUADRATURE / 2 * np.array(sizes)

    def _within_cones(self, angles: Array) -> Array:
        """How far further rotations by these angles, one for each location, can move each mean."""
        on_qubit: dict[int, list[int]] = {qubit: [] for qubit in self._whole.errors.qubits}
        for index in np.flatnonzero(angles).tolist():
            each = self._whole.errors.locations[index]
            for qubit in each.qubits if each.coupling is None else each.coupling.qubits:
                on_qubit[qubit].append(index)
        cones = self._whole.evaluator.cone_qubits
        totals = {
            qubits: angles[list({index for qubit in qubits for index in on_qubit[qubit]})].sum()
            for qubits in set(cones)
        }
        return abs(self._observables.weights) @ np.minimum([2 * totals[each] for each in cones], 2)


def _size_of_means(differences: Array) -> Array:
    scatter = differences.std(axis=1) / math.sqrt(differences.shape[1])
    return abs(differences.mean(axis=1)) + scatter
