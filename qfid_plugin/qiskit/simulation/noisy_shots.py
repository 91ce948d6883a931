"""A circuit with its gate-level errors, as circuits for Aer and then as outcomes."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _checks
from ..._types import Array
from ...circuits.errors import paulis
from ...circuits.errors.gate_errors import GateErrors
from ...circuits.errors.locations import Location, Operation
from ...circuits.schedule.gate_operations import OperationMaker
from ...circuits.schedule.gate_pulses import GatePulse
from ...circuits.schedule.gate_warnings import gate_warnings
from ...circuits.schedule.light_cone import light_cone
from ...noise.processes.recorded import recorded_count
from ...noise.random.seeds import Seeds
from ...problem.structure import NotApplicable
from ...pulses.device.device import Device, require_usable
from ...pulses.model.control_noise import ControlNoise
from ...pulses.model.sources import relaxation_rates, zz_couplings
from ..convert.circuit_reader import (
    Conditional,
    Event,
    ScheduledGate,
    Timetable,
    flattened,
    tick_of,
)
from .aer_circuit import AerCircuit
from .aer_conditions import AerCondition, AerConditions
from .aer_runs import MOST_SHOTS_PER_PATH, discarded_weight, outcomes_of

# Aer copies the circuit for each path. One call holds at most this many instructions in all.
_INSTRUCTIONS_PER_CALL = 300_000
# A gate's error is the first term of its Magnus expansion, which needs small angles, in radians.
_SMALL_ANGLE = 0.15
_CALIBRATION_TOLERANCE = 1e-4
# The largest error in a probability that the unknown moment of a decay may cause through zz.
_DECAY_TIMING_ERROR = 0.002
_MOST_CUTS = 2000
# A discarded weight w may change a probability by √w.
_DISCARDED_WEIGHT = 1e-6


class _CircuitBlock(NamedTuple):
    """The circuit, or one branch of a condition. `branches` has those of each of its conditions."""

    events: list[Event]
    start: int
    stop: int
    branches: dict[int, tuple[AerCondition, list[int]]]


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
        events = Timetable(circuit, device, noise, dynamic=True).events
        for message in gate_warnings(flattened(events), device):
            _checks.warn(message, UserWarning)
        events = light_cone(events, (pair for pair, rate in (noise.zz or {}).items() if rate))
        if not events:
            raise ValueError(
                "The circuit measures nothing, so it has no counts. Add measure_all()."
            )
        self.qubits = tuple(sorted({q for event in flattened(events) for q in event.qubits}))
        require_usable(device, self.qubits)
        coupled = zz_couplings(noise, device, self.qubits)[0]
        events, self._final = _split_final_measurements(events, coupled)
        duration = max([0, *(e.stop for e in events), *(e.start for e in self._final)])
        self._blocks: list[_CircuitBlock] = []
        self._conditions = AerConditions(circuit, tick_of(device))
        self._longest_waits = _longest_waits(device, noise, self.qubits)
        self._add_block(events, 0, duration)
        make = OperationMaker(device)
        try:
            self._operations = [self._operations_of(block, make) for block in self._blocks]
        except NotApplicable as error:
            raise ValueError(
                f"Simulator cannot play this circuit: {error}. Decompose it."
            ) from None
        self._errors = GateErrors(
            self._operations[0],
            device,
            noise,
            self.qubits,
            duration,
            ends={each.qubits[0]: each.start for each in self._final},
            alternatives=self._operations[1:],
        )
        self._locations = [self._errors.locations, *self._errors.alternatives]
        self.recorded = recorded_count(group.process for group in self._errors.groups)
        self.random = bool(self._errors.groups)
        self._dynamic = any(not isinstance(e, ScheduledGate) or e.kind != "gate" for e in events)
        self._warn_of_surprises()

    @property
    def pure(self) -> bool:
        """Whether one path leads to one final state, from which Aer can draw many shots."""
        return not (self._dynamic or self._errors.relaxing)

    def _add_block(self, events: list[Event], start: int, stop: int) -> int:
        events = _with_cuts(events, start, stop, self._longest_waits)
        number, block = len(self._blocks), _CircuitBlock(events, start, stop, {})
        self._blocks.append(block)
        for index, event in enumerate(events):
            if isinstance(event, Conditional):
                block.branches[index] = (
                    self._conditions.translated(event),
                    [self._add_block(branch, event.start, event.stop) for branch in event.branches],
                )
        return number

    def _operations_of(self, block: _CircuitBlock, make: OperationMaker) -> list[Operation]:
        """One for each event, between two markers that cut every wait at the block's edges."""
        listed = [Operation("edge", self.qubits, block.start, block.start)]
        for event in block.events:
            if isinstance(event, Conditional):
                listed.append(Operation("condition", self.qubits, event.start, event.stop))
            elif event.kind == "gate":
                listed.append(make(event))
            else:
                listed.append(Operation(event.name, event.qubits, event.start, event.stop))
        return [*listed, Operation("edge", self.qubits, block.stop, block.stop)]

    def _warn_of_surprises(self) -> None:
        errors = self._errors
        if errors.unused and not (errors.groups or errors.zz) and errors.duration:
            unused = ", ".join(errors.unused)
            _checks.warn(f"None of the noise acts in this circuit: {unused}.", UserWarning)
        listed = (each for own in self._operations for each in own)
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
        size = 3 * sum(map(len, self._locations)) + len(self._errors.offsets) // 4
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
        for event in self._final:
            built.measure(event.qubits[0], event.clbits[0])
        return built

    def _write(self, number: int, built: AerCircuit, angles: Array, rng: Any) -> None:
        block, resume = self._blocks[number], 0
        for location in self._locations[number]:
            if location.operation is None:
                # Waits outside the block, and during a condition, belong to other blocks.
                if max(block.start, resume) <= location.start < block.stop:
                    self._write_location(location, built, angles)
                continue
            if not 0 <= (index := location.operation - 1) < len(block.events):
                continue
            event = block.events[index]
            if isinstance(event, Conditional):
                condition, branches = block.branches[index]
                bodies = [built.branch() for _ in branches]
                for branch, body in zip(branches, bodies, strict=True):
                    self._write(branch, body, angles, rng)
                built.conditional(condition, bodies)
                resume = event.stop
            elif event.kind == "measure":
                error = self._readout_error(event)
                misread = rng.random(angles.shape[1]) < error if error else None
                built.measure(event.qubits[0], event.clbits[0], misread)
            elif event.kind == "reset":
                built.reset(event.qubits[0])
            elif event.kind == "gate":
                self._write_location(location, built, angles)

    def _write_location(self, location: Location, built: AerCircuit, angles: Array) -> None:
        """A gate, a wait or a stretch of crosstalk, with its errors."""
        qubits, response = location.qubits, location.response
        gate = np.eye(2 ** len(qubits)) if response is None else response.unitary
        built.noisy_gate(qubits, gate, location.paulis, angles[location.rows])
        if (operators := self._errors.kraus(location)) is not None:
            built.kraus(qubits, operators)

    def _misread(self, outcomes: list[int], rng: np.random.Generator) -> list[int]:
        """With the read-out errors of the final measurements."""
        for event in self._final:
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
            each for own in self._locations for each in own if not paulis.all_commute(each.paulis)
        )
        largest = np.sqrt(max((squares[each.rows].sum() for each in inexact), default=0.0))
        if largest > _SMALL_ANGLE:
            _checks.warn(
                f"The noise turns the qubits by up to {2 * largest:.2g} rad (rms) within one gate. "
                "Simulator takes each gate's error to first order, so that error may be off by "
                f"about {min(largest, 1):.0%}. On a few qubits, estimate follows the pulses."
            )


def _longest_waits(device: Device, noise: ControlNoise, qubits: Sequence[int]) -> dict[int, int]:
    """In samples, for the qubits whose decay changes the phase that `zz` gives a neighbour.

    A decay is placed at the start of its wait. For a wait t, that errs by at most the smaller of
    ζt/2 and t/T1 in the neighbour's coherence, however many such waits there are.
    """
    couplings, _ = zz_couplings(noise, device, qubits)
    longest = {}
    for qubit in qubits:
        zz = sum(abs(rate) for pair, rate in couplings.items() if qubit in pair)
        if zz and (decay := relaxation_rates(device, qubit)[0]):
            longest[qubit] = math.ceil(2 * _DECAY_TIMING_ERROR / min(zz / 2, decay) / device.dt)
    return longest


def _with_cuts(events: list[Event], start: int, stop: int, longest: dict[int, int]) -> list[Event]:
    """With delays of no length, which cut these qubits' waits into pieces of at most `longest`."""
    free, listed = dict.fromkeys(longest, start), list[Event]()

    def cut(qubit: int, until: int) -> None:
        # A qubit has decayed for certain long before the limit is reached.
        for time in range(free[qubit], until, longest[qubit])[1:_MOST_CUTS]:
            listed.append(ScheduledGate("delay", (qubit,), (), None, time, GatePulse("idle", 0)))

    for event in events:
        for qubit in longest.keys() & (longest if isinstance(event, Conditional) else event.qubits):
            cut(qubit, event.start)
            free[qubit] = event.stop
        listed.append(event)
    for qubit in longest:
        cut(qubit, stop)
    return listed


def _split_final_measurements(
    events: list[Event], coupled: Iterable[tuple[int, int]]
) -> tuple[list[Event], list[ScheduledGate]]:
    """A measurement is final if nothing later uses its qubit or its bit.

    A measured qubit still shifts its neighbours through `zz`, so their later gates count as a use.
    """
    last_gate = {qubit: e.stop for e in flattened(events) if e.kind == "gate" for qubit in e.qubits}
    felt_until: dict[int, int] = defaultdict(int)
    for pair in coupled:
        for qubit, neighbour in (pair, pair[::-1]):
            felt_until[qubit] = max(felt_until[qubit], last_gate.get(neighbour, 0))
    rest: list[Event] = []
    final: list[ScheduledGate] = []
    qubits, clbits = set[int](), set[int]()
    for index, event in reversed(list(enumerate(events))):
        if isinstance(event, Conditional):
            return events[: index + 1] + rest[::-1], final[::-1]
        unused = qubits.isdisjoint(event.qubits) and clbits.isdisjoint(event.clbits)
        if event.kind == "measure" and unused and event.start >= felt_until[event.qubits[0]]:
            final.append(event)
        else:
            rest.append(event)
        qubits.update(event.qubits)
        clbits.update(event.clbits)
    return rest[::-1], final[::-1]
