"""A circuit with its gate-level errors, as circuits for Aer and then as outcomes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ... import _checks
from ..._types import Array
from ...circuits.errors import paulis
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
from .aer_runs import MOST_SHOTS_PER_PATH, discarded_weight, outcomes_of

# Aer copies the circuit for each path. One call holds at most this many instructions in all.
_INSTRUCTIONS_PER_CALL = 300_000
# A gate's error is the first term of its Magnus expansion, which needs small angles, in radians.
_SMALL_ANGLE = 0.15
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
        size = 3 * sum(map(len, self._measured.locations)) + len(self._errors.offsets) // 4
        step = max(2, _INSTRUCTIONS_PER_CALL // size)
        drawn: list[int] = []
        for first in range(0, paths * copies, step):
            rows = np.arange(first, min(first + step, paths * copies)) // copies
            angles = self._errors.angles(seeds[rows[0] : rows[-1] + 1])[:, rows - rows[0]]
            if not first:
                self._warn_of_large_errors(angles)
                self._warn_of_truncation(aer, angles)
            built, aer_seed = self._built(angles, rng), int(rng.integers(2**31))
            found = outcomes_of(aer, built, len(rows), shots, aer_seed, dynamic=self._dynamic)
            drawn += self._misread(self._conditions.own_bits(found), rng)
        return [drawn[start : start + repeats] for start in range(0, len(drawn), copies * shots)]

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
                self._write_location(step, built, angles)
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

    def _write_location(self, location: Location, built: AerCircuit, angles: Array) -> None:
        """A gate, a wait or a stretch of crosstalk, with its errors."""
        qubits, response = location.qubits, location.response
        gate = np.eye(2 ** len(qubits)) if response is None else response.unitary
        built.noisy_gate(qubits, gate, location.paulis, angles[location.rows])
        if (operators := self._errors.kraus(location)) is not None:
            built.kraus(qubits, operators)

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

    def _warn_of_large_errors(self, angles: Array) -> None:
        squares = np.mean(angles**2, axis=1)
        inexact = (
            each
            for own in self._measured.locations
            for each in own
            if not paulis.all_commute(each.paulis)
        )
        largest = np.sqrt(max((squares[each.rows].sum() for each in inexact), default=0.0))
        if largest > _SMALL_ANGLE:
            _checks.warn(
                f"The noise turns the qubits by up to {2 * largest:.2g} rad (rms) within one gate. "
                "Simulator takes each gate's error to first order, so that error may be off by "
                f"about {min(largest, 1):.0%}. On a few qubits, estimate follows the pulses."
            )
