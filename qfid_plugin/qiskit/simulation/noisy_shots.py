"""A circuit with its gate-level errors, as circuits for Aer and then as outcomes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ... import _checks
from ..._types import Array
from ...circuits.errors.gate_errors import GateErrors
from ...circuits.errors.locations import Location
from ...circuits.schedule.measured_circuit import MeasuredCircuit
from ...circuits.schedule.timetable import Conditional, ScheduledGate
from ...noise.random.seeds import Seeds
from ...problem.structure import NotApplicable
from ...pulses.device.device import Device
from ...pulses.model.control_noise import ControlNoise
from ..convert.circuit_reader import CircuitReader, tick_of
from .aer_circuit import AerCircuit
from .aer_conditions import AerConditions
from .aer_runs import MOST_SHOTS_PER_PATH, discarded_weight, outcomes_of, probabilities_of
from .slicing import fine_enough

# Aer copies the circuit for each path. One call holds at most this many instructions in all.
_INSTRUCTIONS_PER_CALL = 300_000
# Up to this many qubits, the state vectors of a few trial paths are cheap.
_TRIAL_QUBITS, _RANDOM_STARTS = 16, 8
_CALIBRATION_TOLERANCE = 1e-4
# A discarded weight w may change a probability by √w.
_DISCARDED_WEIGHT = 1e-6


class NoisyShots:
    """Everything that can be checked about a circuit is checked here, before any shot is run.

    Args:
        readout_error: The probability that a measurement gives the wrong bit.

    Attributes:
        qubits: Those that can influence a measurement. No others are simulated.
        recorded: How many paths the noise's recordings hold, or None without any.
    """

    def __init__(
        self,
        circuit: Any,
        device: Device,
        noise: ControlNoise,
        readout_error: Callable[[ScheduledGate], float],
    ) -> None:
        self.circuit, self._readout_error = circuit, readout_error
        timetable = CircuitReader(circuit, device, noise, dynamic=True).timetable
        try:
            self._measured = measured = MeasuredCircuit(timetable, noise)
        except NotApplicable as error:
            raise ValueError(
                f"Simulator cannot play this circuit: {error}. Decompose it."
            ) from None
        self.qubits, self._errors = measured.qubits, measured.errors
        self.recorded, self.random = self._errors.recorded_paths, bool(self._errors.groups)
        self._conditions = AerConditions(circuit, tick_of(device))
        events = [event for branch in measured.branches for event in branch.events]
        self._translated = {
            id(e): self._conditions.translated(e) for e in events if isinstance(e, Conditional)
        }
        self._dynamic = any(
            isinstance(e, Conditional) or e.kind in ("measure", "reset") for e in events
        )
        self._warn_of_surprises()

    @property
    def pure(self) -> bool:
        """Whether one path leads to one final state, from which Aer can draw many shots."""
        return not (self._dynamic or self._errors.relaxing)

    def _warn_of_surprises(self) -> None:
        errors = self._errors
        if errors.unused and not (errors.groups or errors.zz) and errors.duration:
            unused = ", ".join(errors.unused)
            _checks.warn(f"None of the noise acts in this circuit: {unused}.", UserWarning)
        listed = (each for own in self._measured.operations for each in own)
        misses = ((each.response.miss, each.name) for each in listed if each.response)
        miss, name = max(misses, default=(0.0, ""))
        if miss > _CALIBRATION_TOLERANCE:
            _checks.warn(
                f"Without noise, the pulse of {name!r} is {miss:.2g} from that gate in infidelity. "
                "Simulator plays the exact gate and adds the pulse's response to noise, so its "
                "counts lack that error. noiseless_gate gives the matrix that the pulse makes."
            )

    def outcomes(
        self, aer: Any, paths: int, repeats: int, seed: np.random.SeedSequence
    ) -> list[list[int]]:
        """For each path, the classical bits of `repeats` shots, as integers."""
        noise_seed, own_seed = seed.spawn(2)
        seeds, rng = Seeds.from_argument(noise_seed, paths), np.random.default_rng(own_seed)
        # A mid-circuit read-out error is drawn here, so each such shot needs a circuit of its own.
        copies = repeats if self._dynamic else 1
        if paths > 1 and not self.pure:
            copies = max(copies, math.ceil(repeats / MOST_SHOTS_PER_PATH))
        shots = math.ceil(repeats / copies)
        tried = not self._dynamic and len(self.qubits) <= _TRIAL_QUBITS
        runs = paths if self.pure else paths * repeats
        whole = self._measured.errors
        self._use(
            fine_enough(whole, paths * repeats, paths, runs, self._angle_between if tried else None)
        )
        # A slice on one qubit is multiplied into its neighbours, and adds no instruction.
        listed = (each for own in self._measured.locations for each in own)
        written = sum(each.response is not None or len(each.qubits) > 1 for each in listed)
        size = 3 * written + len(self._errors.offsets) // 4 + 1
        step = max(2, _INSTRUCTIONS_PER_CALL // size)
        drawn: list[int] = []
        for first in range(0, paths * copies, step):
            rows = np.arange(first, min(first + step, paths * copies)) // copies
            angles = self._errors.angles(seeds[rows[0] : rows[-1] + 1])[:, rows - rows[0]]
            if not first:
                self._warn_of_truncation(aer, angles)
            built, aer_seed = self._built(angles, rng), int(rng.integers(2**31))
            found = outcomes_of(aer, built, len(rows), shots, aer_seed, dynamic=self._dynamic)
            drawn += self._misread(self._conditions.own_bits(found), rng)
        return [drawn[start : start + repeats] for start in range(0, len(drawn), copies * shots)]

    def _use(self, errors: GateErrors) -> None:
        """Write the circuit with these errors, which are its own, whole or in slices."""
        self._errors = errors
        self._measured.locations = [errors.locations, *errors.alternatives]

    def _angle_between(self, *models: tuple[GateErrors, Array]) -> float:
        """The rms distance between the roots of the probabilities that two models give a path."""
        from qiskit_aer import AerSimulator

        aer, paths = AerSimulator(method="statevector"), models[0][1].shape[1]
        wires = [self.qubits.index(event.qubits[0]) for event in self._measured.final]
        # T1 and T2 are left out. Random starts stand for the states that their jumps lead to.
        count = paths * (1 + math.ceil(_RANDOM_STARTS / paths) * bool(self._errors.relaxing))
        starts = np.random.default_rng(0).uniform(0, np.pi, (len(self.qubits), 3, count))
        starts[..., :paths] = 0
        roots = []
        for errors, own in models:
            built = AerCircuit(self._conditions.blank_circuit(), self.qubits)
            angles = np.tile(own, count // paths)
            for qubit, start in zip(self.qubits, starts, strict=True):
                built.error([qubit], ("X", "Y", "Z"), start)
            for location in errors.locations:
                _write_unitaries(errors, location, built, angles)
            roots.append(np.sqrt(probabilities_of(aer, built, count, wires)))
        squares = np.sum((roots[0] - roots[1]) ** 2, axis=1)
        return math.sqrt(max(squares[:paths].mean(), squares.mean()))

    def _built(self, angles: Array, rng: np.random.Generator) -> AerCircuit:
        built = AerCircuit(self._conditions.blank_circuit(), self.qubits)
        self._write(0, built, angles, rng)
        # With all gates before all measurements, Aer draws every shot from one final state.
        built.flush_all()
        for event in self._measured.final:
            built.measure(event.qubits[0], event.clbits[0])
        return built

    def _write(self, number: int, built: AerCircuit, angles: Array, rng: Any) -> None:
        """Write the branch that has this number."""
        for step in self._measured.steps(number):
            if isinstance(step, Location):
                _write_unitaries(self._errors, step, built, angles)
                if (operators := self._errors.kraus(step)) is not None:
                    built.kraus(step.qubits, operators)
            elif isinstance(step, Conditional):
                branches = self._measured.branches[number].inner[id(step)]
                bodies = [built.branch() for _ in branches]
                for branch, body in zip(branches, bodies, strict=True):
                    self._write(branch, body, angles, rng)
                built.conditional(self._translated[id(step)], bodies)
            elif step.kind == "measure":
                error = self._readout_error(step)
                misread = rng.random(angles.shape[1]) < error if error else None
                built.measure(step.qubits[0], step.clbits[0], misread)
            else:
                built.reset(step.qubits[0])

    def _misread(self, outcomes: list[int], rng: np.random.Generator) -> list[int]:
        """With the read-out errors of the final measurements."""
        for event in self._measured.final:
            for shot in np.flatnonzero(rng.random(len(outcomes)) < self._readout_error(event)):
                outcomes[shot] ^= 1 << event.clbits[0]
        return outcomes

    def _warn_of_truncation(self, aer: Any, angles: Array) -> None:
        """From a few trial shots: Aer's record of all of them would fill the memory."""
        bond = aer.options.matrix_product_state_max_bond_dimension or math.inf
        coarse = aer.options.matrix_product_state_truncation_threshold > 1e-16
        limited = coarse or bond < 2 ** (len(self.qubits) // 2)
        if aer.options.method != "matrix_product_state" or not limited:
            return
        trial = angles[:, : 16 if self._dynamic else 2]
        built = self._built(trial, np.random.default_rng(0))
        if (weight := discarded_weight(aer, built, trial.shape[1])) > _DISCARDED_WEIGHT:
            _checks.warn(
                f"The matrix product state is truncated: a trial shot discards a weight of "
                f"{weight:.2g}, so a probability may be off by {min(weight, 1) ** 0.5:.2g}. Raise "
                "matrix_product_state_max_bond_dimension, or lower "
                "matrix_product_state_truncation_threshold."
            )


def _write_unitaries(
    errors: GateErrors, location: Location, built: AerCircuit, angles: Array
) -> None:
    """A gate or a wait with its error, a stretch of crosstalk, or a slice."""
    qubits, strings = location.qubits, location.paulis
    if location.response is not None:
        built.noisy_gate(qubits, location.response.unitary, strings, angles[location.rows])
    elif strings and location.coupling is not None:
        built.gate(qubits, errors.unitaries(location, angles)[0])
    elif strings:
        built.error(qubits, strings, angles[location.rows])
